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
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.covariance import sandwich_standard_errors, standard_errors
from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.population.population import Population
from aggdesign.study.datasets import IndividualData

Intervals = Literal["information", "hessian", "sandwich"]
"""Where a replicate's standard errors come from. The expected information costs nothing more."""
Trials = Callable[[np.random.Generator], tuple[IndividualData, Floats]]
"""Draws a trial, and the values that its fit starts from."""

# How a fit ended. Saved runs hold these numbers.
CONVERGED = 0
NOT_CONVERGED = 1
FAILED = 2

_TOLERANCE = 1e-5
"""Estimates are then within 0.003 standard errors of the minimum."""
_MOST_IN_A_BATCH = 32
_LOCAL_BATCHES = 64
_CLUSTER_BATCHES = 1024

# A row has these columns, and then a block of one column a parameter under each of these prefixes.
_LEADING = ("replicate", "status", "ofv")
_BLOCKS = ("", "se.", "at_bound.", "start.")


def stream(seed: int, replicate: int) -> np.random.Generator:
    """A replicate's random numbers, which depend on nothing but the seed and its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def columns(names: Sequence[str]) -> list[str]:
    """The heads of a table of fits of these parameters, as saved runs have them."""
    return [*_LEADING, *(prefix + name for prefix in _BLOCKS for name in names)]


@dataclass(frozen=True, eq=False)
class Replicates:
    """The fits of many trials. Values of parameters are on their natural scale.

    Attributes:
        rows: One for each fit, laid out as `columns` says.
    """

    rows: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def _column(self, name: str) -> Floats:
        return self.rows[:, _LEADING.index(name)]

    def _block(self, prefix: str) -> Floats:
        size = (self.rows.shape[1] - len(_LEADING)) // len(_BLOCKS)
        first = len(_LEADING) + _BLOCKS.index(prefix) * size
        return self.rows[:, first : first + size]

    @property
    def numbers(self) -> Floats:
        """Each replicate's number from 0, which with the seed determines its trial, (fits,)."""
        return self._column("replicate")

    @property
    def status(self) -> Floats:
        """0 for a fit that converged, 1 for one that did not, and 2 for one that failed, (fits,)."""
        return self._column("status")

    @property
    def ofv(self) -> Floats:
        """The objective at the estimates, as -2 log-likelihood, (fits,). NaN where the fit failed."""
        return self._column("ofv")

    @property
    def estimates(self) -> Floats:
        """(fits, parameters). NaN where the fit failed."""
        return self._block("")

    @property
    def errors(self) -> Floats:
        """Standard errors: NaN at a bound, and infinite where the data do not determine the parameter."""
        return self._block("se.")

    @property
    def at_bound(self) -> Bools:
        """Whether each estimate ended at a bound, (fits, parameters)."""
        return self._block("at_bound.") == 1

    @property
    def starts(self) -> Floats:
        """Where each fit started, (fits, parameters). In robustness mode, these are its true values."""
        return self._block("start.")


@dataclass(frozen=True, eq=False)
class Refitter:
    """Turns replicate numbers into rows. A worker keeps one, so the objective is set up once there.

    Attributes:
        population: The fitted model.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        trials: Where the trials come from.
        intervals: The kind of standard errors.
    """

    population: Population
    method: Method
    integration: Integration
    trials: Trials
    intervals: Intervals = "information"

    @cached_property
    def _template(self) -> Objective:
        trial, _ = self.trials(stream(self.integration.seed, 0))
        data = self.method.data_from(self.population.model, trial)
        return self.method.objective(self.population, data, self.integration)

    def check(self) -> Warnings:
        """Raise what would fail every replicate, before any is run; else give the method's warnings."""
        trial, start = self.trials(stream(self.integration.seed, 0))
        return self._objective(trial).check(start)

    def __call__(self, numbers: Sequence[int]) -> Floats:
        """The rows of these replicates. A fit that fails gets a row too."""
        count = len(numbers)
        size = len(self.population.names)
        status = np.full(count, FAILED)
        ofv = np.full(count, np.nan)
        estimates, errors, at_bound, starts = np.full((len(_BLOCKS), count, size), np.nan)
        hessians = np.full((count, size, size), np.nan)
        for row, number in enumerate(numbers):
            trial, starts[row] = self.trials(stream(self.integration.seed, number))
            try:
                objective = self._objective(trial)
                minimum = minimise(objective, starts[row], _TOLERANCE)
                if not math.isfinite(minimum.ofv):
                    continue
                hessians[row] = self._hessian(objective, minimum)
                if self.intervals == "sandwich":
                    scores = objective.scores(minimum.theta, trial)
                    errors[row] = sandwich_standard_errors(hessians[row], scores, ~minimum.at_bound)
            except (ComputationError, np.linalg.LinAlgError):
                continue
            status[row] = CONVERGED if minimum.converged else NOT_CONVERGED
            ofv[row] = minimum.ofv
            estimates[row] = minimum.theta
            at_bound[row] = minimum.at_bound
        if self.intervals != "sandwich":
            errors = standard_errors(hessians, at_bound == 0)  # It is quicker for all at once.
        return np.column_stack([numbers, status, ofv, estimates, errors, at_bound, starts])

    def _objective(self, trial: IndividualData) -> Objective:
        return self._template.with_data(self.method.data_from(self.population.model, trial))

    def _hessian(self, objective: Objective, minimum: Minimum) -> Floats:
        """By differences, unless the expected one is asked for or the objective has a kink."""
        if self.intervals == "information" or minimum.at_kink:
            return minimum.curvature
        return hessian(objective, minimum.theta, ~minimum.at_bound)


def refit(
    refitter: Refitter, numbers: Sequence[int], jobs: int | None, scheduler: str | None
) -> Iterator[Floats]:
    """The rows of these replicates, a batch at a time as they finish, in any order."""
    wanted_batches = _CLUSTER_BATCHES if scheduler else _LOCAL_BATCHES
    size = min(max(len(numbers) // wanted_batches, 1), _MOST_IN_A_BATCH)
    batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
    with closing(run_tasks(refitter, batches, jobs, scheduler)) as finished:
        for _, rows in finished:
            yield rows


def in_order(batches: Sequence[Floats]) -> Replicates:
    """Batches as one table in order of number, each replicate once."""
    fits = Replicates(np.concatenate(batches))
    _, first_rows = np.unique(fits.numbers, return_index=True)
    return Replicates(fits.rows[first_rows])
