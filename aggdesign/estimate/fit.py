"""`fit`: the search, the covariance step, and what the user should know about both."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.covariance import covariance_step
from aggdesign.estimate.derived import derived_of, derived_uncertainty
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.identifiability import Status
from aggdesign.estimate.optimiser.minimise import Minimum
from aggdesign.estimate.optimiser.restarts import Minima, minimise_from_several
from aggdesign.estimate.separation import Separation, separation_at
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.conditional.broken_rules import broken_rules
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.population.population import population_for
from aggdesign.study import Model, Study
from aggdesign.study.datasets import AggregateData, Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import SampleEvent, Schedule

ERRORS = ("sandwich", "r", "s", "none")
"""The kinds of standard errors. `estimate.covariance` gives their formulas."""
MOST_STARTS = 1000
_WEAK_RSE = 50.0
"""The relative standard error, in percent, from which a parameter is called weakly identified."""
_MOST_MONTE_CARLO_ERROR = 0.5
"""In standard errors. More gets a warning."""
_MOST_TIES_NAMED = 2
_NOTABLE_DIFFERENCE = 0.05
"""The relative difference between two minima for which a parameter is named."""


class _Data:
    """The data sets of a fit, sorted into individual records and summaries."""

    def __init__(self, data: Sequence[Dataset]) -> None:
        self.individuals = [dataset for dataset in data if isinstance(dataset, IndividualData)]
        self.summaries = [
            summary for dataset in data if isinstance(dataset, AggregateData) for summary in dataset.summaries
        ]
        self.lacks_covariances = any(summary.covariance is None for summary in self.summaries)

    def lacks_continuous_covariances(self, model: Model) -> bool:
        """Whether a summary without covariances has a continuous output."""
        return any(
            model.outputs[sample.output].form.is_continuous
            for summary in self.summaries
            if summary.covariance is None
            for sample in summary.schedule.samples
        )

    def schedules(self) -> list[Schedule]:
        """Those of the summaries, then those of the individuals."""
        schedules = [summary.schedule for summary in self.summaries]
        for dataset in self.individuals:
            schedules += dataset.schedules
        return schedules

    def default_estimator(self, objective: Objective) -> str:
        """The sandwich, unless the data are all summaries with covariances, fitted by their likelihood."""
        population = objective.population
        is_too_few = not self.summaries and self.subjects() <= len(population.names)
        if is_too_few and not population.model.is_classical:  # Their scores would give errors near 0.
            return "r"
        return "sandwich" if self.individuals or self.lacks_covariances or objective.is_composite else "r"

    def subjects(self) -> int:
        """Summaries of one cohort count once, by the largest of them."""
        by_size = sorted(self.summaries, key=lambda summary: summary.subjects)
        largest = {_cohort_of(summary): summary.subjects for summary in by_size}
        return round(sum(largest.values()) + sum(len(dataset.values) for dataset in self.individuals))

    def observations(self) -> int:
        """A summary's mean counts once for each of its subjects."""
        summarised = sum(summary.sizes[np.isfinite(summary.mean)].sum() for summary in self.summaries)
        recorded = sum(float(np.isfinite(dataset.values).sum()) for dataset in self.individuals)
        return round(summarised + recorded)


def schedules_of(data: Sequence[Dataset]) -> list[Schedule]:
    """Those of all the data sets."""
    return _Data(data).schedules()


def _cohort_of(summary: Summary) -> tuple[object, ...]:
    """Equal for summaries of one study that differ only in their samples."""
    regimen = [event for event in summary.schedule.events if not isinstance(event, SampleEvent)]
    return (summary.source, summary.name, summary.schedule.covariates, *regimen)


def fit(
    study: Study,
    data: Sequence[Dataset],
    method: Method,
    integration: Integration,
    estimate: bool,
    errors: str | None,
    starts: int,
    jobs: int | None,
    scheduler: str | None,
) -> Fit:
    """Estimate the model's parameters by maximum likelihood, from all the data sets together.

    Args:
        study: Its model is fitted, starting from its values.
        data: Individual records, summaries, or both.
        method: The approximation of the likelihood.
        integration: The method's seed, and its draws or nodes.
        estimate: False gives the objective and the residuals at the model's own values.
        errors: The kind of standard errors, one of ERRORS. None chooses by the kind of data.
        starts: The number of starting points.
        jobs: The processes that share the starts.
        scheduler: A Dask scheduler that runs them instead.

    Raises:
        ComputationError: If the objective is not finite where the fit ends.
    """
    _check_options(errors, starts)
    sorted_data = _Data(data)
    population = population_for(study.model, sorted_data.schedules())
    objective = method.objective(population, data, integration)
    names = population.names
    theta = population.theta
    warnings = [
        *study.warnings,
        *(text for dataset in data for text in dataset.notes),
        *objective.check(theta),
    ]
    estimate = estimate and bool(names)
    if not errors:
        errors = sorted_data.default_estimator(objective) if estimate else "none"

    best = separation = None
    if estimate:
        minima = minimise_from_several(objective, theta, starts, integration.seed, jobs, scheduler)
        best = minima.best
        theta = best.theta
        separation = separation_at(objective, best, sorted_data.schedules())
        warnings += _search_warnings(names, minima, separation)
    warnings += objective.caveats(theta)
    node_error = objective.node_error(theta)  # The evaluations behind the caveats are still kept.
    warnings += broken_rules(population, sorted_data.individuals, theta)
    ofv = objective(theta).ofv
    if not np.isfinite(ofv):
        raise ComputationError(f"The fit failed: {best.message if best else ''}.")

    errors, uncertainty = _standard_errors(objective, theta, best, errors, separation)
    converged, verdict = _verdict(best, uncertainty.status, separation)
    warnings += [*uncertainty.warnings, *uncertainty.zero_warnings()]
    of_derived = derived_uncertainty(derived_of(study, population, theta), uncertainty)
    if of_derived is not None:
        warnings += [*of_derived.warnings, *of_derived.zero_warnings()]
    if estimate and not sorted_data.individuals and sorted_data.lacks_continuous_covariances(study.model):
        warnings.append(_without_covariances_warning(uncertainty))
    monte_carlo = objective.integration_error(theta) if names else None
    if estimate and monte_carlo and monte_carlo.estimates > _MOST_MONTE_CARLO_ERROR:
        text = f"The Monte Carlo error is up to {monte_carlo.estimates:.2g} standard errors. Raise --samples."
        warnings.append(WarningText(WarningKind.MONTE_CARLO_ERROR, text))

    return Fit(
        study=study.at_values(dict(zip(names, theta.tolist(), strict=True))),
        given=study,
        seed=integration.seed,
        method=method.name,
        objective=objective,
        data=tuple(data),
        uncertainty=uncertainty,
        derived_uncertainty=of_derived,
        errors=errors,
        ofv=ofv,
        converged=converged,
        verdict=verdict,
        at_bound=tuple(compress(names, best.at_bound)) if best else (),
        subjects=sorted_data.subjects(),
        observations=sorted_data.observations(),
        monte_carlo=monte_carlo,
        quadrature=node_error,
        separated=tuple(compress(names, separation.parameters)) if separation else (),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _check_options(errors: str | None, starts: int) -> None:
    if errors not in (None, *ERRORS):
        cause = f"There are no standard errors called '{errors}'"
        raise InputError(cause, f"Choose from: {', '.join(ERRORS)}", "errors")
    if not 1 <= starts <= MOST_STARTS:
        raise InputError(f"A fit cannot have {starts} starts", f"Give 1 to {MOST_STARTS}", "starts")


def _standard_errors(
    objective: Objective, theta: Floats, best: Minimum | None, kind: str, separation: Separation | None
) -> tuple[str, Uncertainty]:
    """The kind of standard errors that were really computed, and those. `best` is None without a search."""
    names = objective.population.names
    if kind == "none" or not names:
        return kind, Uncertainty.not_computed(names, theta)
    if best is None:
        step = covariance_step(objective, theta, np.ones(len(names), np.bool_), kind)
    elif separation:
        step = covariance_step(objective, theta, ~best.at_bound & ~separation.held, kind, best.at_kink)
        step = step._replace(covariance=separation.without_errors(step.covariance))
    else:
        step = covariance_step(objective, theta, ~best.at_bound, kind, best.at_kink)
    return step.estimator, Uncertainty.from_covariance(names, theta, step.covariance)


def _verdict(best: Minimum | None, status: Status, separation: Separation | None) -> tuple[bool | None, str]:
    """Whether the fit converged, and why it ended. The covariance step can overrule the search."""
    if best is None:
        return None, ""
    if separation:
        return False, "the likelihood has no finite maximum, because of separation or a lack of events"
    if best.converged and status is Status.NOT_A_MINIMUM:
        return False, "it ended where the objective is flat or falls in some direction"
    return best.converged, best.message


def _search_warnings(
    names: Sequence[str], minima: Minima, separation: Separation | None
) -> Iterator[WarningText]:
    best = minima.best
    if separation:  # It explains why the search did not end at one minimum.
        yield separation.warning(names)
        yield from _bound_warnings(names, best.theta, best.at_bound & ~separation.parameters)
        return
    if not best.converged:
        yield WarningText(
            WarningKind.NOT_CONVERGED,
            f"The fit did not converge: {best.message}. Try other starting values, more starts, or fewer "
            "parameters.",
        )
    yield from _bound_warnings(names, best.theta, best.at_bound)
    for tie in minima.ties[:_MOST_TIES_NAMED]:
        differs = np.abs(tie.theta - best.theta) > _NOTABLE_DIFFERENCE * np.abs(best.theta)
        moved = {names[index]: tie.theta[index] for index in np.flatnonzero(differs).tolist()}
        yield WarningText(
            WarningKind.SEVERAL_MINIMA,
            f"Another minimum fits equally well, with {_listed_values(moved) or 'nearly the same values'}. "
            "Bounds can rule it out.",
            moved,
        )
    if minima.others:
        gap = minima.others[0].ofv - best.ofv
        text = f"Some starts ended at other local minima, the best of them {gap:.2f} higher."
        yield WarningText(WarningKind.SEVERAL_MINIMA, text)


def _bound_warnings(names: Sequence[str], theta: Floats, at_bound: Bools) -> Iterator[WarningText]:
    if held := {names[index]: theta[index] for index in np.flatnonzero(at_bound).tolist()}:
        yield WarningText(
            WarningKind.AT_BOUND,
            f"The fit ends at a bound: {_listed_values(held)}. Those have no standard errors; the others' "
            "take them as known.",
            held,
        )


def _listed_values(values: dict[str, float]) -> str:
    return listed([f"{name} = {value:.3g}" for name, value in values.items()])


def _without_covariances_warning(uncertainty: Uncertainty) -> WarningText:
    """For a fit to summaries alone, of which some give only means and SDs."""
    weak = [
        name
        for name, rse in zip(uncertainty.names, uncertainty.relative_errors, strict=True)
        if name.startswith(("iiv_", "iov_")) and not rse < _WEAK_RSE
    ]
    if weak:
        advice = f"Weakly identified, with an RSE over {_WEAK_RSE:.0f}% or none: {listed(weak)}."
    else:
        advice = "Read their standard errors with care."
    text = (
        "Without covariances between times, the random effects and the residual error are hard to tell "
        f"apart. {advice}"
    )
    return WarningText(WarningKind.IMPRECISE, text, weak)
