"""Fitting many trials: each from its own random stream, in batches, on any number of cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.parallel import run_tasks
from aggdesign.estimate.covariance import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.sandwich import standard_errors
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.population.population import Population
from aggdesign.study.datasets import IndividualData

Intervals = Literal["information", "hessian", "sandwich"]
Trials = Callable[[np.random.Generator], tuple[IndividualData, Floats]]
"""Draws a trial, and the values that its fit starts from."""

CONVERGED, NOT_CONVERGED, FAILED = 0, 1, 2
_TOLERANCE = 1e-5  # Estimates are then within 0.003 standard errors of the minimum.
_LEADING = ("replicate", "status", "ofv")
_BLOCKS = ("", "se.", "at_bound.", "start.")


def stream(seed: int, replicate: int) -> np.random.Generator:
    """A replicate's random numbers, which depend on nothing but the seed and its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def columns(names: Sequence[str]) -> list[str]:
    return [*_LEADING, *(prefix + name for prefix in _BLOCKS for name in names)]


@dataclass(frozen=True, eq=False)
class Replicates:
    """One row a fit, laid out as `columns` says."""

    rows: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def _block(self, index: int) -> Floats:
        size = (self.rows.shape[1] - len(_LEADING)) // len(_BLOCKS)
        first = len(_LEADING) + index * size
        return self.rows[:, first : first + size]

    @property
    def status(self) -> Floats:
        return self.rows[:, 1]

    @property
    def ofv(self) -> Floats:
        return self.rows[:, 2]

    @property
    def estimates(self) -> Floats:
        """NaN where the fit failed."""
        return self._block(0)

    @property
    def errors(self) -> Floats:
        """Standard errors: NaN at a bound, and infinite where the data do not determine the parameter."""
        return self._block(1)

    @property
    def at_bound(self) -> Bools:
        return self._block(2) == 1

    @property
    def starts(self) -> Floats:
        return self._block(3)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Turns replicate numbers into rows. A worker keeps one, so the objective is set up once there."""

    population: Population
    method: Method
    integration: Integration
    trials: Trials
    intervals: Intervals = "information"

    @cached_property
    def _template(self) -> Objective:
        trial = self.trials(stream(self.integration.seed, 0))[0]
        data = self.method.data_from(self.population.model, trial)
        return self.method.objective(self.population, data, self.integration)

    def check(self) -> tuple[str, ...]:
        """Raise what would fail every replicate, before any is run; else give the method's warnings."""
        trial, start = self.trials(stream(self.integration.seed, 0))
        return self._objective(trial).check(start)

    def __call__(self, numbers: Sequence[int]) -> Floats:
        size = len(self.population.names)
        batch = Replicates(np.full((len(numbers), len(_LEADING) + len(_BLOCKS) * size), np.nan))
        estimates, errors, at_bound, starts = map(batch._block, range(len(_BLOCKS)))
        hessians = np.full((len(numbers), size, size), np.nan)
        for row, number in enumerate(numbers):
            batch.rows[row, :2] = number, FAILED
            trial, starts[row] = self.trials(stream(self.integration.seed, number))
            try:
                objective = self._objective(trial)
                minimum = minimise(objective, starts[row], _TOLERANCE)
                if not math.isfinite(minimum.ofv):
                    continue
                hessians[row] = self._precision(objective, trial, minimum)
            except (ComputationError, np.linalg.LinAlgError):
                continue
            batch.rows[row, 1:3] = CONVERGED if minimum.converged else NOT_CONVERGED, minimum.ofv
            estimates[row], at_bound[row] = minimum.theta, minimum.at_bound
        errors[:] = standard_errors(hessians, at_bound == 0)
        return batch.rows

    def _objective(self, trial: IndividualData) -> Objective:
        return self._template.with_data(self.method.data_from(self.population.model, trial))

    def _precision(self, objective: Objective, trial: IndividualData, minimum: Minimum) -> Floats:
        """Twice the inverse covariance of one fit's free parameters."""
        if self.intervals == "information":
            return minimum.curvature
        theta, free = minimum.theta, ~minimum.at_bound
        matrix = minimum.curvature.copy() if minimum.at_kink else hessian(objective, theta, free)
        if self.intervals == "sandwich":
            scores, block = objective.scores(theta, trial)[:, free], np.ix_(free, free)
            size = np.linalg.norm(scores, axis=0) + 1e-300
            spread = np.linalg.pinv((scores / size).T @ (scores / size), hermitian=True) / np.outer(
                size, size
            )
            matrix[block] = 2 * matrix[block] @ spread @ matrix[block]
        return matrix


def refit(
    refitter: Refitter, numbers: Sequence[int], jobs: int | None, scheduler: str | None
) -> Iterator[Floats]:
    """The rows of these replicates, a batch at a time as they finish."""
    size = min(max(len(numbers) // (1024 if scheduler else 64), 1), 32)
    batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
    with closing(run_tasks(refitter, batches, jobs, scheduler)) as finished:
        for _, rows in finished:
            yield rows


def in_order(batches: Sequence[Floats]) -> Replicates:
    """Batches as one table, each replicate once."""
    rows = np.concatenate(batches)
    return Replicates(rows[np.unique(rows[:, 0], return_index=True)[1]])
