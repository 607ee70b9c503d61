"""Fitting many trials: each from its own random stream, in batches, on any number of cores."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import numpy as np

from aggdesign.assess.simulation.separated import Separated, can_separate
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import ComputationError
from aggdesign.core.parallel import run_tasks
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.covariance import (
    is_definite,
    sandwich_curvature,
    sandwich_standard_errors,
    standard_errors,
)
from aggdesign.estimate.derived import derived_standard_errors
from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.runaway import runaway_at
from aggdesign.estimate.separation import separation_at
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

if TYPE_CHECKING:
    from aggdesign.population.derived import Quantities

Intervals = Literal["information", "hessian", "sandwich"]
"""Where a replicate's standard errors come from. The expected information costs nothing more."""
Trials = Callable[[np.random.Generator], tuple[IndividualData, Floats]]
"""Draws a trial, and the values that its fit starts from."""
Batch = TypeVar("Batch")

# How a fit ended. Saved runs hold these numbers.
CONVERGED = 0
NOT_CONVERGED = 1
FAILED = 2
SEPARATED = 3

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
        derived_errors: The standard errors of the study's derived quantities, as in `errors`, (fits,
            quantities). Saved runs do not hold them, so that one run serves any `[derived]` table.
    """

    rows: Floats
    derived_errors: Floats

    @classmethod
    def of_rows(cls, rows: Floats) -> "Replicates":
        """Those of a saved run."""
        return cls(rows, np.empty((len(rows), 0)))

    def taken(self, chosen: Bools | Ints) -> "Replicates":
        """Some of the fits, by a mask or by their places."""
        return Replicates(self.rows[chosen], self.derived_errors[chosen])

    def with_blocks(
        self, estimates: Floats, errors: Floats, at_bound: Floats, starts: Floats
    ) -> "Replicates":
        """The same fits with the figures of other quantities, each (fits, quantities)."""
        leading = self.rows[:, : len(_LEADING)]
        return Replicates.of_rows(np.column_stack([leading, estimates, errors, at_bound, starts]))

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
        """(fits,): 0 if it converged, 1 if not, 2 if it failed, and 3 if an estimate is infinite."""
        return self._column("status")

    @property
    def has_estimates(self) -> Bools:
        """Whether the fit gave a finite estimate of every parameter, (fits,)."""
        return np.isin(self.status, (CONVERGED, NOT_CONVERGED))

    def separated(self, names: Sequence[str]) -> Separated:
        """The fits in which an estimate is infinite. `names` are those of the parameters."""
        fits = self.taken(self.status == SEPARATED)
        return Separated.of(fits.numbers, names, np.isnan(fits.estimates))

    @property
    def ofv(self) -> Floats:
        """The objective at the estimates, as -2 log-likelihood, (fits,). NaN where the fit failed."""
        return self._column("ofv")

    @property
    def estimates(self) -> Floats:
        """(fits, parameters). NaN where the fit failed, and for those that are infinite."""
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


class TrialFit(NamedTuple):
    """The fit of one trial.

    Attributes:
        minimum: Where it ended.
        hessian: Of the objective there, or its expectation, (parameters, parameters).
        scores: Each subject's gradient, if the standard errors are the sandwich's.
        infinite: The parameters that have no finite estimate, if there are any. The objective is still that
            of the maximum likelihood. With complete separation or no events, the Hessian is NaN.
    """

    minimum: Minimum
    hessian: Floats
    scores: Floats | None
    infinite: Bools | None = None

    @property
    def status(self) -> int:
        """CONVERGED, NOT_CONVERGED or SEPARATED."""
        if self.infinite is not None:
            return SEPARATED
        return CONVERGED if self.minimum.converged else NOT_CONVERGED


@dataclass(frozen=True, eq=False)
class Refitter:
    """Turns replicate numbers into rows. A worker keeps one, so the objective is set up once there.

    Attributes:
        study: A resolved study, for its derived quantities.
        population: The fitted model.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        trials: Where the trials come from.
        intervals: The kind of standard errors.
        has_coverage: If not, derived quantities get standard errors only in a fit that may leave them
            undetermined, as those can cost more than the fit.
    """

    study: Study
    population: Population
    method: Method
    integration: Integration
    trials: Trials
    intervals: Intervals = "information"
    has_coverage: bool = True

    @cached_property
    def _template(self) -> Objective:
        trial, _ = self.trials(stream(self.integration.seed, 0))
        data = self.method.data_from(self.population.model, trial)
        return self.method.objective(self.population, data, self.integration)

    @cached_property
    def quantities(self) -> "Quantities":
        """The study's derived quantities."""
        from aggdesign.population.derived import Quantities

        return Quantities(self.study, self.population, tuple(self.study.derived))

    def check(self) -> Warnings:
        """Raise what would fail every replicate, before any is run; else give the method's warnings."""
        trial, start = self.trials(stream(self.integration.seed, 0))
        return self._objective(trial).check(start)

    def __call__(self, numbers: Sequence[int]) -> Replicates:
        """The fits of these replicates. A fit that fails gets a row too."""
        count = len(numbers)
        size = len(self.population.names)
        status = np.full(count, FAILED)
        ofv = np.full(count, np.nan)
        estimates, errors, at_bound, starts = np.full((len(_BLOCKS), count, size), np.nan)
        hessians = np.full((count, size, size), np.nan)
        derived_errors = np.full((count, len(self.study.derived)), np.nan)
        for row, number in enumerate(numbers):
            trial, starts[row] = self.trials(stream(self.integration.seed, number))
            fit = self.fit(trial, starts[row])
            if fit is None:
                continue
            minimum, hessians[row], scores, infinite = fit
            if infinite is not None:
                status[row] = SEPARATED
                ofv[row] = minimum.ofv
                estimates[row] = np.where(infinite, np.nan, minimum.theta)
                continue
            free = ~minimum.at_bound
            if scores is not None:
                try:
                    errors[row] = sandwich_standard_errors(hessians[row], scores, free)
                except np.linalg.LinAlgError:
                    continue
            status[row] = fit.status
            ofv[row] = minimum.ofv
            estimates[row] = minimum.theta
            at_bound[row] = minimum.at_bound
            derived_errors[row] = self._derived_errors(minimum.theta, hessians[row], scores, free)
        if not self._has_sandwich:
            errors = standard_errors(hessians, at_bound == 0)  # It is quicker for all at once.
        rows = np.column_stack([numbers, status, ofv, estimates, errors, at_bound, starts])
        return Replicates(rows, derived_errors)

    def fit(self, trial: IndividualData, start: Floats) -> TrialFit | None:
        """The fit of one trial from these values. None if it fails."""
        try:
            objective = self._objective(trial)
            minimum = minimise(objective, start, _TOLERANCE)
            if not math.isfinite(minimum.ofv):
                return None
            if separation := separation_at(objective, minimum, trial.schedules):
                no_hessian = np.full((len(start), len(start)), np.nan)
                return TrialFit(minimum, no_hessian, None, separation.parameters)
            runaway = runaway_at(objective, minimum) if can_separate(self.population.model) else None
            curvature = self._hessian(objective, minimum)
            return TrialFit(minimum, curvature, self._scores(objective, minimum.theta, trial), runaway)
        except (ComputationError, np.linalg.LinAlgError):
            return None

    def restored(self, saved: Replicates) -> Replicates:
        """Saved fits with their `derived_errors`. Each trial is drawn again, but is not fitted again."""
        derived_errors = np.full((len(saved), len(self.study.derived)), np.nan)
        for row in np.flatnonzero(saved.has_estimates):
            trial, _ = self.trials(stream(self.integration.seed, int(saved.numbers[row])))
            theta = saved.estimates[row].copy()
            free = ~saved.at_bound[row]
            with suppress(ComputationError, np.linalg.LinAlgError):
                objective = self._objective(trial)
                curvature = objective(theta).curvature
                if self._takes_differences and objective.is_smooth(theta):
                    curvature = hessian(objective, theta, free, central=self.intervals != "information")
                scores = self._scores(objective, theta, trial)
                derived_errors[row] = self._derived_errors(theta, curvature, scores, free)
        return Replicates(saved.rows, derived_errors)

    @property
    def _has_sandwich(self) -> bool:
        """An objective that takes related observations as independent has no other standard errors."""
        return self.intervals == "sandwich" or self._template.is_composite

    @property
    def _takes_differences(self) -> bool:
        """Beyond classical models, the curvature of a likelihood only steers the search."""
        only_steers = self.method.needs_individuals and not self.population.model.is_classical
        return self.intervals != "information" or (only_steers and self.has_coverage)

    def _scores(self, objective: Objective, theta: Floats, trial: IndividualData) -> Floats | None:
        """Each subject's gradient, if the standard errors need it."""
        return objective.scores(theta, trial) if self._has_sandwich else None

    def _derived_errors(self, theta: Floats, curvature: Floats, scores: Floats | None, free: Bools) -> Floats:
        """By the delta method at one fit's estimates. NaN for a quantity that does not exist there."""
        if not self.study.derived or (not self.has_coverage and is_definite(curvature[np.ix_(free, free)])):
            return np.full(len(self.study.derived), np.nan)
        if scores is not None:
            curvature = sandwich_curvature(curvature, scores, free)
        return derived_standard_errors(self.quantities.at(theta, is_quick=True), theta, curvature, free)

    def _objective(self, trial: IndividualData) -> Objective:
        return self._template.with_data(self.method.data_from(self.population.model, trial))

    def _hessian(self, objective: Objective, minimum: Minimum) -> Floats:
        """By differences, unless the expected one is asked for or the objective has a kink."""
        if not self._takes_differences or minimum.at_kink:
            return minimum.curvature
        if self.intervals == "information":
            return hessian(objective, minimum.theta, ~minimum.at_bound, False, minimum.evaluation)
        return hessian(objective, minimum.theta, ~minimum.at_bound)


def refit(
    refitter: Callable[[Sequence[int]], Batch],
    numbers: Sequence[int],
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[Batch]:
    """The fits of these replicates, a batch at a time as they finish, in any order."""
    size = _batch_size(len(numbers), scheduler)
    batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
    with closing(run_tasks(refitter, batches, jobs, scheduler)) as finished:
        for _, fits in finished:
            yield fits


def restore(
    refitter: Refitter, saved: Replicates, jobs: int | None, scheduler: str | None
) -> Iterator[Replicates]:
    """Saved fits with the standard errors of any derived quantities, in batches as `refit` gives them."""
    if not refitter.study.derived:
        yield saved
        return
    size = _batch_size(len(saved), scheduler)
    batches = [Replicates.of_rows(saved.rows[start : start + size]) for start in range(0, len(saved), size)]
    with closing(run_tasks(refitter.restored, batches, jobs, scheduler)) as finished:
        for _, fits in finished:
            yield fits


def _batch_size(count: int, scheduler: str | None) -> int:
    wanted_batches = _CLUSTER_BATCHES if scheduler else _LOCAL_BATCHES
    return min(max(count // wanted_batches, 1), _MOST_IN_A_BATCH)


def in_order(batches: Sequence[Replicates]) -> Replicates:
    """Batches as one table in order of number, each replicate once."""
    rows = np.concatenate([batch.rows for batch in batches])
    fits = Replicates(rows, np.concatenate([batch.derived_errors for batch in batches]))
    _, first_rows = np.unique(fits.numbers, return_index=True)
    return fits.taken(first_rows)
