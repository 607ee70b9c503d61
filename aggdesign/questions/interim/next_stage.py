"""The study of the subjects still to come: at what is now known, with the data so far as its prior."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.wording import listed
from aggdesign.population.domains import domains_of
from aggdesign.population.uncertainty import drawn_values
from aggdesign.questions.interim.knowledge import Knowledge, knowledge_from
from aggdesign.questions.interim.scenarios import fitted_scenarios
from aggdesign.search.criteria.registry import criterion_named
from aggdesign.search.problem import Problem
from aggdesign.study import Study
from aggdesign.study.resolved import DataSoFar, ResolvedStudy, contents_of, uncertainty_of
from aggdesign.study.settings.uncertainty import Estimates

_STATED_DRAWS = 1024
_RIDGE = 1e-10
"""Relative. It gives singular information a covariance, in which a study file can hold it."""
_SAME_FIT = 0.05
"""Estimates within this many standard errors of each other are taken to be of the same data."""


class NextStage(NamedTuple):
    """A study to design, and what it rests on.

    Attributes:
        study: Not yet resolved. Its last prior sums up the data so far, and its uncertainty is theirs.
        fits: Of the study's model, and then of any scenarios' models.
        knowledge: What the data say.
        warnings: Where that is little, or where the study's own settings were replaced.
    """

    study: Study
    fits: tuple[Fit, ...]
    knowledge: Knowledge
    warnings: Warnings

    def with_data(self, resolved: Study) -> Study:
        """Its study once resolved, with the data in the place of the prior that sums them up."""
        contents = contents_of(resolved)
        data = DataSoFar(tuple((fit.study.model, fit.data) for fit in self.fits))
        return ResolvedStudy.of(resolved, replace(contents, priors=(*contents.priors[:-1], data)))


def next_stage(problem: Problem, fit: Callable[[Study], Fit]) -> NextStage:
    """The problem's study as the data so far leave it. `fit` fits a study's model to those data."""
    study = problem.study
    own = fit(study)
    stated = _stated_sds(study, own.uncertainty.names, problem.seed)
    knowledge = knowledge_from(own, study.model, stated, problem)
    title = f"the {counted(round(own.subjects), 'subject')} so far"
    earlier = [prior for prior in study.optimize.prior if not _is_of_interim(prior)]
    settings = study.optimize.replace(
        criterion=problem.criterion,
        prior=(*earlier, _in_hand(knowledge, title)),
        uncertainty=_uncertainty(knowledge, stated, title),
    )
    others = fitted_scenarios(problem, own, fit)
    if others.fits:
        settings = settings.replace(scenarios=others.scenarios)
    return NextStage(
        study=study.description().unchecked(model=knowledge.model, optimize=settings),
        fits=(own, *others.fits),
        knowledge=knowledge,
        warnings=(
            *_of_weak(knowledge, own),
            *_of_stated(knowledge, stated),
            *_of_priors(study, own),
            *others.warnings,
        ),
    )


def over_uncertainty(problem: Problem) -> Problem:
    """The problem with its criterion averaged over the uncertainty. For D, that has the name ED."""
    if problem.criterion_type is criterion_named("D"):
        return replace(problem, criterion=criterion_named("ED").name)
    return replace(problem, over_uncertainty="uncertainty" not in problem.criterion_type.keys)


def _is_of_interim(stated: object) -> bool:
    return isinstance(stated, Estimates) and stated.so_far


def _stated_sds(study: Study, estimated: Sequence[str], seed: int) -> dict[str, float]:
    """The spread that the study's own uncertainty gives each value. Earlier data do not count twice."""
    spreads = uncertainty_of(study, "optimize")
    if not spreads:
        return {}
    values = study.model.values
    draws = drawn_values(spreads, domains_of(study.model), _STATED_DRAWS, seed, "optimize.uncertainty")
    names = [name for name in draws[0] if not (_is_of_interim(spreads) and name in estimated)]
    sds = {name: np.sqrt(np.mean([(draw[name] - values[name]) ** 2 for draw in draws])) for name in names}
    return {name: float(sd) for name, sd in sds.items() if sd > 0}


def _in_hand(knowledge: Knowledge, title: str) -> Estimates:
    values = np.array([knowledge.model.values[name] for name in knowledge.names])
    least = np.where(values == 0, 1.0, values) ** -2
    roots = np.sqrt(np.maximum(knowledge.information.diagonal(), least))
    scales = np.outer(roots, roots)
    covariance = np.linalg.inv(knowledge.information / scales + _RIDGE * np.eye(len(roots))) / scales
    return _estimates(title, knowledge.names, knowledge.model.values, covariance)


def _uncertainty(knowledge: Knowledge, stated: Mapping[str, float], title: str) -> Estimates:
    """That of the estimates, and beside it what the study states for parameters that are not estimated."""
    fixed = [name for name in stated if name not in knowledge.names]
    size = len(knowledge.drawn)
    covariance = np.diag([0.0] * size + [stated[name] ** 2 for name in fixed])
    covariance[:size, :size] = knowledge.covariance
    return _estimates(title, (*knowledge.drawn, *fixed), knowledge.model.values, covariance)


def _estimates(
    title: str, names: Sequence[str], values: Mapping[str, float], covariance: Floats
) -> Estimates:
    errors = np.sqrt(covariance.diagonal())
    correlations = (covariance + covariance.T) / (2 * np.outer(errors, errors))
    np.fill_diagonal(correlations, 1.0)
    return Estimates(
        title=title,
        so_far=True,
        names=names,
        values=[values[name] for name in names],
        se=errors.tolist(),
        correlations=correlations.tolist(),
    )


def _of_weak(knowledge: Knowledge, fit: Fit) -> Iterator[WarningText]:
    if not knowledge.weak:
        return
    values = knowledge.model.values
    estimates = fit.study.model.values
    used = [f"{name} = {values[name]:.3g} (estimate {estimates[name]:.3g})" for name in knowledge.weak]
    text = (
        f"The data so far hardly determine {listed(knowledge.weak)}. So the study's own values serve as a "
        f"weak prior, and the design is for a wide spread about {listed(used)}."
    )
    yield WarningText(WarningKind.APPROXIMATION, text, knowledge.weak)


def _of_stated(knowledge: Knowledge, stated: Mapping[str, float]) -> Iterator[WarningText]:
    if replaced := [name for name in stated if name in knowledge.names and name not in knowledge.weak]:
        text = f"optimize.uncertainty plays no part for {listed(replaced)}: the data so far take its place."
        yield WarningText(WarningKind.UNUSED_SETTING, text, replaced)


def _of_priors(study: Study, fit: Fit) -> Iterator[WarningText]:
    """Of priors that may hold the same subjects as the data."""
    estimates = fit.study.model.values
    for prior in contents_of(study).priors:
        if not isinstance(prior, Estimates):
            continue
        if prior.so_far:
            text = (
                f"optimize.prior: these data take the place of {prior.title}, from an earlier interim, so "
                "that no subject counts twice. The data must hold every subject so far."
            )
            yield WarningText(WarningKind.DATA_HANDLING, text)
        elif prior.values and all(
            abs(estimates.get(name, np.inf) - value) < _SAME_FIT * error
            for name, value, error in zip(prior.names, prior.values, prior.se, strict=True)
        ):
            text = (
                f"optimize.prior: {prior.title} has the same estimates as the data so far. If it is a fit of "
                "these data, their subjects count twice: remove it."
            )
            yield WarningText(WarningKind.SUSPECT_INPUT, text)
