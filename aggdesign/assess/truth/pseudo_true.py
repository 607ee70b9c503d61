"""What an estimator converges to as a study grows: its fit to the expected data (Välitalo 2021)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.checks.units import check_units
from aggdesign.assess.trials import MOST_SUBJECTS, enlarged, population_of, total_information
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.covariance import standard_errors
from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.optimiser.restarts import Minima, minimise_from_several
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.generators.expected import ExpectedData, expected_data
from aggdesign.generators.registry import source_for
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.defaults import information_method
from aggdesign.likelihood.method import InformationRequest, Integration, Method, Objective
from aggdesign.population.population import Population
from aggdesign.study import Study

STARTS = 8
_MOST_MINIMA_NAMED = 2

_LEAST_SUBJECTS = 1024
# More are taken while one evaluation needs no more predictions than this, as these roughly count them.
_WORK = 1_500_000
_USUAL_NODES = 5
_SAMPLES_OF_A_HAZARD = 30
_COST_OF_STATES = 10

# Differences in the objective of one trial of the study's size.
CLOSE = 2.0
"""Another minimum this near the best is the better one in many trials."""
_WORTH_POLISHING = 5 * CLOSE
"""A minimum of the smaller trial that is this near its best is tried on the large one too."""
_TIE = 0.05
_TOLERANCE = 1e-4
"""A hundredth of a standard error."""
_QUICK_TOLERANCE = 1e-2
"""A tenth of one."""


@dataclass(frozen=True, eq=False)
class PseudoTrueFit:
    """A fit to expected data. `ofv` and `hessian` are those of a trial of the study's size.

    Attributes:
        objective: Of the expected data, or of the large trial that stands for them.
        minimum: Its best minimum.
        weight: The study's subjects over those in `objective`.
        expected: None for a method that needs individuals, which is fitted to one large quasi-random trial.
        tied: Whether another minimum is as good, or nearly.
        warnings: About the data and the fit.
        information: The exact information of the study, where `theta` is known to be true.
    """

    objective: Objective
    minimum: Minimum
    weight: float
    expected: ExpectedData | None
    tied: bool = False
    warnings: Warnings = ()
    information: Floats | None = None

    @property
    def population(self) -> Population:
        """The fitted model's, whose `names` give the order of every array here."""
        return self.objective.population

    @property
    def theta(self) -> Floats:
        """The pseudo-true values on their natural scale, (parameters,)."""
        return self.minimum.theta

    @property
    def ofv(self) -> float:
        """The expected objective (-2 log-likelihood) at those values."""
        return self.weight * self.minimum.ofv

    @property
    def free(self) -> Bools:
        """The parameters that are not at a bound."""
        return ~self.minimum.at_bound

    @cached_property
    def hessian(self) -> Floats:
        """Of `ofv`, in every parameter. Its block of free parameters is twice their information."""
        if self.information is not None:
            return 2 * self.information
        return self.weight * hessian(self.objective, self.theta, np.ones_like(self.free))

    @property
    def standard_errors(self) -> Floats:
        """By the Hessian: NaN at a bound, and infinite where it is flat."""
        return standard_errors(self.hessian[None], self.free[None])[0]


class _ExpectedObjective(NamedTuple):
    """An objective on expected data or their stand-in. The fields are those of `PseudoTrueFit`."""

    objective: Objective
    weight: float
    expected: ExpectedData | None
    warnings: Warnings


def pseudo_true_fit(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    jobs: int | None = None,
    starts: int | None = None,
    scheduler: str | None = None,
    data_of: Study | None = None,
) -> PseudoTrueFit:
    """Fit the model to the data that the study's design is expected to give.

    Args:
        study: Its generator, or else its model, gives the data.
        method: The estimator.
        integration: The seed and the draws.
        jobs: The processes that share the simulation and the starts.
        starts: The number of starting points. The default is STARTS under a generator, and otherwise only the
            model's own values.
        scheduler: A Dask scheduler that runs the starts instead.
        data_of: Another study with the same arms, whose very data are fitted. A study's own data record only
            the covariates that its model uses, at points that suit that model.

    Raises:
        ComputationError: If no start gives a finite objective.
    """
    population = population_of(study)
    start = population.theta
    if data_of is None and _converges_to_model(study, method, population, integration):
        return _at_model_values(study, method, population, integration)
    data_of = data_of or study
    starts = starts or (1 if study.generator is None else STARTS)
    if method.needs_individuals:
        problem = _on_large_trial(
            data_of, method, population, integration, times=16, least=_least_subjects(data_of)
        )
    else:
        problem = _on_expected_moments(data_of, method, population, integration, jobs)
    objective, weight, expected, data_warnings = problem
    warnings = [*data_warnings, *objective.check(start), *check_units(study, population)]

    if not method.needs_individuals:
        minima = minimise_from_several(objective, start, starts, integration.seed, jobs, scheduler)
    elif starts > 1:  # the starts are tried on a smaller trial
        small = _on_large_trial(data_of, method, population, integration, times=2, least=256)
        first_round = minimise_from_several(small.objective, start, starts, integration.seed, jobs, scheduler)
        candidates = [first_round.best, *_competing_minima(first_round, small.weight, _WORTH_POLISHING)]
        polished = [minimise(objective, candidate.theta, _TOLERANCE / weight) for candidate in candidates]
        minima = _ranked(polished, first_round.reached, weight)
    else:
        minima = Minima(minimise(objective, start, _TOLERANCE / weight), others=(), ties=(), reached=1)
    if not math.isfinite(minima.best.ofv):
        raise ComputationError(f"The model could not be fitted to the expected data: {minima.best.message}.")

    competing = _competing_minima(minima, weight, CLOSE)
    warnings += _fit_warnings(population.names, minima.best)
    for other in competing[:_MOST_MINIMA_NAMED]:
        warnings.append(_competing_warning(population.names, minima.best, other, weight))
    return PseudoTrueFit(
        objective=objective,
        minimum=minima.best,
        weight=weight,
        expected=expected,
        tied=bool(competing),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def pseudo_true_near(study: Study, method: Method, integration: Integration, start: Floats) -> PseudoTrueFit:
    """A quick `pseudo_true_fit`, for when there are many to make: one search, on a smaller trial."""
    population = population_of(study)
    if method.needs_individuals:
        problem = _on_large_trial(study, method, population, integration, times=2, least=256)
    else:
        problem = _on_expected_moments(study, method, population, integration, 1)
    minimum = minimise(problem.objective, start, _QUICK_TOLERANCE / problem.weight)
    return PseudoTrueFit(problem.objective, minimum, problem.weight, problem.expected)


def _converges_to_model(
    study: Study, method: Method, population: Population, integration: Integration
) -> bool:
    """Whether a true model is fitted by its true likelihood. A classical one keeps the figures of its fit."""
    if study.generator is not None or study.model.is_classical or not method.needs_individuals:
        return False
    is_exact = method.cost in ("adaptive-quadrature", "importance-sampling") and integration.nodes is None
    return is_exact or not population.effects


def _at_model_values(
    study: Study, method: Method, population: Population, integration: Integration
) -> PseudoTrueFit:
    """No fit is needed. The objective serves only to check the model, and to be given other data."""
    theta = population.theta
    objective, weight, _, warnings = _on_large_trial(
        study, method, population, integration, times=2, least=256
    )
    warnings += objective.check(theta)
    ofv, gradient, curvature = objective(theta)
    space = space_of(population)
    at_bound = (theta == space.least) | (theta == space.most)
    minimum = Minimum(theta, ofv, True, at_bound, 0, "the model is true", gradient, curvature)
    request = InformationRequest(population, theta, "full", Integration(integration.seed))
    information = total_information(study, information_method(study.model), request)
    return PseudoTrueFit(objective, minimum, weight, None, warnings=warnings, information=information)


def _on_expected_moments(
    study: Study, method: Method, population: Population, integration: Integration, jobs: int | None
) -> _ExpectedObjective:
    # A first-order method draws nothing itself, so the user's number of draws is that of the subjects.
    samples = integration.samples if method.is_first_order else None
    expected = expected_data(study, seed=integration.seed, samples=samples, jobs=jobs, censored=True)
    objective = method.objective(population, [expected.data], integration)
    return _ExpectedObjective(objective, 1.0, expected, expected.warnings)


def _least_subjects(study: Study) -> int:
    """Of a large trial. Sobol points even out a count or an event far less well than a continuous error."""
    generated = study.generator.errors(study.model) if study.generator else study.model.outputs
    if all(output.form.is_continuous for output in generated.values()):
        return _LEAST_SUBJECTS
    is_followed = any(output.form.is_followed for output in generated.values())
    samples = max(len(arm.plan) for arm in study.arms) + (_SAMPLES_OF_A_HAZARD if is_followed else 0)
    work = samples * _USUAL_NODES ** population_of(study).effects
    if study.model.system.states:
        work *= _COST_OF_STATES
    return max(min(_WORK // work, MOST_SUBJECTS, source_for(study).affordable), _LEAST_SUBJECTS)


def _on_large_trial(
    study: Study, method: Method, population: Population, integration: Integration, times: int, least: int
) -> _ExpectedObjective:
    counts = enlarged(study, times, least)
    trial = TrialSimulator(study).quasi(counts, integration.seed, 0)
    weight = sum(arm.subjects for arm in study.arms) / sum(counts)
    return _ExpectedObjective(method.objective(population, [trial], integration), weight, None, trial.notes)


def _competing_minima(minima: Minima, weight: float, within: float) -> list[Minimum]:
    """Those that are `within` this of the best, in the objective of one trial."""
    others = (*minima.ties, *minima.others)
    return [other for other in others if weight * (other.ofv - minima.best.ofv) < within]


def _ranked(polished: Sequence[Minimum], reached: int, weight: float) -> Minima:
    """The best, and those that differ from it. Of ties the earlier wins, as nearer the file's values."""
    lowest = min(minimum.ofv for minimum in polished)
    at_lowest = [minimum for minimum in polished if weight * (minimum.ofv - lowest) < _TIE]
    best = at_lowest[0] if at_lowest else polished[0]
    others = tuple(minimum for minimum in polished if _differs(minimum, best).any())
    return Minima(best, others, ties=(), reached=reached)


def _differs(minimum: Minimum, best: Minimum) -> Bools:
    """The parameters that are over 10% from the best's, unless both are at a bound."""
    is_close = np.isclose(minimum.theta, best.theta, rtol=0.1, atol=0)
    return ~is_close & ~(minimum.at_bound & best.at_bound)


def _fit_warnings(names: Sequence[str], best: Minimum) -> Iterator[WarningText]:
    if not best.converged:
        text = f"The fit to the expected data did not converge ({best.message}), so its values are uncertain."
        yield WarningText(WarningKind.NOT_CONVERGED, text)
    if best.at_bound.any():
        held = [
            f"{names[index]} = {best.theta[index]:.3g}" for index in np.flatnonzero(best.at_bound).tolist()
        ]
        text = f"On the expected data the fit ends at a bound: {', '.join(held)}."
        yield WarningText(WarningKind.AT_BOUND, text, compress(names, best.at_bound))


def _competing_warning(names: Sequence[str], best: Minimum, other: Minimum, weight: float) -> WarningText:
    differs = _differs(other, best)
    changes = ", ".join(
        f"{names[index]} = {other.theta[index]:.3g} for {best.theta[index]:.3g}"
        for index in np.flatnonzero(differs).tolist()
    )
    gap = weight * (other.ofv - best.ofv)
    verdict = "ties with the best" if gap < _TIE else f"is only {gap:.2f} above the best"
    text = (
        f"Another minimum {verdict} on the expected data ({changes or 'nearly the same values'}). "
        "A real fit may end at either; these results describe one. Bounds can rule the other out."
    )
    return WarningText(WarningKind.SEVERAL_MINIMA, text, compress(names, differs))
