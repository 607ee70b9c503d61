"""What an estimator converges to as a study grows: its fit to the expected data (Välitalo 2021)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from aggdesign.assess.checks.units import unit_slips
from aggdesign.assess.trials import enlarged, population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
from aggdesign.estimate.covariance import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.optimiser.restarts import Minima, minimise_from_several
from aggdesign.estimate.sandwich import standard_errors
from aggdesign.generators.expected import ExpectedData, expected_data
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.population.population import Population
from aggdesign.study import Study

STARTS = 8
CLOSE = 2.0
"""Another minimum this near the best, in the objective of one trial, is the better one in many trials."""
_TOLERANCE = 1e-4  # of the objective of one trial: a hundredth of a standard error


@dataclass(frozen=True, eq=False)
class PseudoTrueFit:
    """A fit to expected data. `ofv` and `hessian` are those of a trial of the study's size."""

    objective: Objective
    minimum: Minimum
    weight: float
    """The study's subjects over those that `objective` sees."""
    expected: ExpectedData | None
    """None for a method that sees individuals, which is fitted to one large quasi-random trial."""
    tied: bool = False
    """Whether another minimum is as good, or nearly."""
    warnings: tuple[str, ...] = ()

    @property
    def population(self) -> Population:
        return self.objective.population

    @property
    def theta(self) -> Floats:
        return self.minimum.theta

    @property
    def ofv(self) -> float:
        return self.weight * self.minimum.ofv

    @property
    def free(self) -> Bools:
        return ~self.minimum.at_bound

    @cached_property
    def hessian(self) -> Floats:
        """Of `ofv`, in every parameter. Its block of free parameters is twice their information."""
        return self.weight * hessian(self.objective, self.theta, np.ones_like(self.free))

    @property
    def errors(self) -> Floats:
        """Standard errors by the Hessian: NaN at a bound, and infinite where it is flat."""
        return standard_errors(self.hessian[None], self.free[None])[0]


def pseudo_true_fit(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    jobs: int | None = None,
    starts: int | None = None,
    scheduler: str | None = None,
) -> PseudoTrueFit:
    """Fit the model to its expected data: from its own values, and under a generator from others too."""
    population = population_of(study)
    samples = integration.samples if method.is_first_order else None
    starts = starts or (1 if study.generator is None else STARTS)
    expected, weight = None, 1.0
    if method.needs_individuals:
        objective, weight, notes = _on_large_trial(study, method, population, integration, 16, 1024)
    else:
        expected = expected_data(study, seed=integration.seed, samples=samples, jobs=jobs)
        objective, notes = method.objective(population, [expected.data], integration), expected.warnings
    notes += objective.check(population.theta) + unit_slips(study, population)

    if expected is None and starts > 1:  # the starts are tried on a smaller trial
        small, share, _ = _on_large_trial(study, method, population, integration, 2, 256)
        minima = minimise_from_several(small, population.theta, starts, integration.seed, jobs, scheduler)
        near = [minima.best, *_rivals(minima, share, 5 * CLOSE)]
        minima = _ranked(
            [minimise(objective, one.theta, _TOLERANCE / weight) for one in near], minima, weight
        )
    elif expected is None:
        minima = Minima(minimise(objective, population.theta, _TOLERANCE / weight), (), (), 1)
    else:
        minima = minimise_from_several(objective, population.theta, starts, integration.seed, jobs, scheduler)
    if not math.isfinite(minima.best.ofv):
        raise ComputationError(f"The model could not be fitted to the expected data: {minima.best.message}.")
    rivals = _rivals(minima, weight, CLOSE)
    notes += tuple(_warnings(population.names, minima.best, rivals, weight))
    return PseudoTrueFit(objective, minima.best, weight, expected, bool(rivals), tuple(dict.fromkeys(notes)))


def _on_large_trial(
    study: Study, method: Method, population: Population, integration: Integration, times: int, least: int
) -> tuple[Objective, float, tuple[str, ...]]:
    counts = enlarged(study, times, least)
    trial = TrialSimulator(study).quasi(counts, integration.seed, 0)
    weight = sum(arm.subjects for arm in study.arms) / sum(counts)
    return method.objective(population, [trial], integration), weight, trial.notes


def _rivals(minima: Minima, weight: float, within: float) -> list[Minimum]:
    return [one for one in (*minima.ties, *minima.others) if weight * (one.ofv - minima.best.ofv) < within]


def _ranked(found: Sequence[Minimum], first_round: Minima, weight: float) -> Minima:
    """The polished minima, best first. Among equals the earlier one wins; it is nearer the file's values."""
    lowest = min(one.ofv for one in found)
    best = next((one for one in found if weight * (one.ofv - lowest) < 0.05), found[0])
    others = tuple(one for one in found if _differences(one, best).any())
    return Minima(best, others, (), first_round.reached)


def _differences(one: Minimum, other: Minimum) -> Bools:
    return ~np.isclose(one.theta, other.theta, rtol=0.1, atol=0) & ~(one.at_bound & other.at_bound)


def _warnings(names: Sequence[str], best: Minimum, rivals: Sequence[Minimum], weight: float) -> Iterator[str]:
    if not best.converged:
        yield f"The fit to the expected data did not converge ({best.message}), so its values are uncertain."
    if best.at_bound.any():
        held = ", ".join(
            f"{name} = {value:.3g}"
            for name, value in compress(zip(names, best.theta, strict=True), best.at_bound)
        )
        yield f"On the expected data the fit ends at a bound: {held}."
    for rival in rivals[:2]:
        gap = max(weight * (rival.ofv - best.ofv), 0.0)
        triples = compress(zip(names, rival.theta, best.theta, strict=True), _differences(rival, best))
        changes = ", ".join(f"{name} = {there:.3g} for {here:.3g}" for name, there, here in triples)
        verdict = "ties with the best" if gap < 0.05 else f"is only {gap:.2f} above the best"
        yield (
            f"Another minimum {verdict} on the expected data ({changes or 'nearly the same values'}). "
            "A real fit may end at either; these results describe one. Bounds can rule the other out."
        )
