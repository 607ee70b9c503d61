"""Information that is already in hand, from earlier studies, from fits, and from the data so far."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from aggdesign.assess.trials import population_of, total_information
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Fim, InformationRequest, Integration, Method
from aggdesign.population.domains import Domain, Scale, domains_of
from aggdesign.population.population import entries
from aggdesign.study import Model, Study
from aggdesign.study.resolved import DataSoFar, PriorSource, contents_of
from aggdesign.study.settings.uncertainty import Estimates

_CONTRADICTION = 3.0
"""In standard errors. Nearer than this, a fit's estimate and the study's value may well be of one truth."""
_SAMPLES_AT_A_DRAW = 64
"""Monte Carlo draws for the data so far, at each of many sets of values."""
_IF_OF_FIT = (
    "Its standard errors are used as they are, though they hold only near its estimates. Take the estimates "
    "as the study's values or, with the data at hand, use `interim`."
)
_IF_OF_INTERIM = (
    "Their relative errors are taken to hold at the study's values too. For those subjects' own information "
    "at these values, name a study file with their design as the prior instead."
)

_Named = tuple[Sequence[str], Floats]
"""Parameters, and their information matrix."""


def prior_information(
    study: Study, names: Sequence[str], method: Method, fim: Fim, integration: Integration
) -> Floats | None:
    """The information in all the sources that `optimize.prior` lists.

    Parameters are matched by name. Those that only the source estimates stay unknown, which takes their share
    out of the information.

    Args:
        study: A resolved study.
        names: The parameters that the information is wanted for.
        method: Gives the information of a source that is a study, at that study's own values.
        fim: Whether that is "block" or "full".
        integration: The method's seed, and its draws or nodes.

    Returns:
        A matrix (names, names) on the natural scale, or None where there is no prior.
    """
    if not study.optimize.prior:
        return None
    return prior_by_model(study, [study.model], names, method, fim, integration)[0]


def prior_by_model(
    study: Study,
    models: Sequence[Model],
    names: Sequence[str],
    method: Method,
    fim: Fim,
    integration: Integration,
) -> Floats:
    """`prior_information` if each of these models is true, (models, names, names); zeros without a prior.

    The models differ from the study's in their values. Only the information of the data so far follows those.
    """
    totals = np.zeros((len(models), len(names), len(names)))
    if not study.optimize.prior:
        return totals
    of_data = integration
    if len(models) > 1:
        of_data = replace(integration, samples=_SAMPLES_AT_A_DRAW)
    for title, source in zip(study.optimize.prior_names, contents_of(study).priors, strict=True):
        own = of_data if isinstance(source, DataSoFar) else integration
        information_at = _information_of(source, study.model, method, fim, own)
        for total, model in zip(totals, models, strict=True):
            estimated, information = information_at(model)
            shared = [name for name in estimated if name in names]
            if not shared:
                cause = f"'{title}' estimates {', '.join(estimated)}, and this model estimates none of them"
                raise InputError(cause, "Use the same parameter names in both", place="optimize.prior")
            places = [names.index(name) for name in shared]
            total[np.ix_(places, places)] += _marginal(information, np.isin(estimated, shared))
    return totals


def prior_warnings(study: Study) -> Warnings:
    """That the information includes a prior, and where a fit among those is at odds with the study."""
    if not study.optimize.prior:
        return ()
    titles = study.optimize.prior_names
    warnings = [WarningText(WarningKind.DATA_HANDLING, f"The information includes that of {listed(titles)}.")]
    domains = domains_of(study.model)
    for fit in contents_of(study).priors:
        if isinstance(fit, Estimates) and (far := _contradicted(fit, domains)):
            pairs = [f"{name} is {domains[name].value:.3g} against {fit.by_name[name]:.3g}" for name in far]
            consequence = _IF_OF_INTERIM if fit.so_far else _IF_OF_FIT
            text = (
                f"optimize.prior: the study's values are far from the estimates of {fit.title}: "
                f"{'; '.join(pairs)}. {consequence}"
            )
            warnings.append(WarningText(WarningKind.SUSPECT_INPUT, text, far))
    return tuple(warnings)


def _information_of(
    source: PriorSource, nominal: Model, method: Method, fim: Fim, integration: Integration
) -> Callable[[Model], _Named]:
    """A source's information, as a function of the model that is taken as true."""
    if isinstance(source, DataSoFar):
        from aggdesign.assess.so_far import SubjectsSoFar  # It imports the exact information.

        subjects = SubjectsSoFar(source.read_for(nominal), nominal)
        names = [entry.name for entry in entries(nominal) if entry.estimated]
        return lambda model: (names, subjects.information(model, method, fim, integration))
    if isinstance(source, Study):
        method.check(source.model)
        population = population_of(source)
        request = InformationRequest(population, population.theta, fim, integration)
        of_study = (population.names, total_information(source, method, request))
        return lambda model: of_study
    if source.so_far:
        return lambda model: _of_fit(source, _errors_at(source, domains_of(model)))
    of_fit = _of_fit(source, np.array(source.se))
    return lambda model: of_fit


def _of_fit(fit: Estimates, errors: Floats) -> _Named:
    """The inverse of the covariance that its correlations make with these standard errors."""
    return fit.names, np.linalg.inv(fit.correlations) / np.outer(errors, errors)


def _errors_at(summary: Estimates, domains: Mapping[str, Domain]) -> Floats:
    """The errors of the data that an interim summed up, at other values: the relative ones stay the same.

    Subjects who give CL = 1 to within 0.1 would give CL = 3 to within about 0.3.
    """
    errors = np.array(summary.se)
    for index, name in enumerate(summary.names):
        if scale := _own_scale(name, summary, domains):
            errors[index] *= scale.slopes(summary.by_name).item() / scale.slopes({}).item()
    return errors


def _contradicted(fit: Estimates, domains: Mapping[str, Domain]) -> list[str]:
    """The parameters with a relative scale on which the study's value is far from the fit's estimate."""
    far = []
    for name, error in zip(fit.names, fit.se, strict=True):
        scale = _own_scale(name, fit, domains)
        if scale and scale.is_relative.item():
            distance = math.fabs(scale.step_to(fit.by_name).item())
            if distance > _CONTRADICTION * error * scale.slopes(fit.by_name).item():
                far.append(name)
    return far


def _own_scale(name: str, fit: Estimates, domains: Mapping[str, Domain]) -> Scale | None:
    return Scale([name], domains) if name in domains and Scale.serves(name, domains, fit.by_name) else None


def _marginal(information: Floats, kept: Bools) -> Floats:
    """The information about the kept parameters while the others are unknown: a Schur complement."""
    diagonal = np.diag(information)[~kept]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    cross = information[np.ix_(kept, ~kept)] / scale
    others = information[np.ix_(~kept, ~kept)] / np.outer(scale, scale)
    lost = cross @ np.linalg.pinv(others, 1e-12, hermitian=True) @ cross.T
    return information[np.ix_(kept, kept)] - lost
