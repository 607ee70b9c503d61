"""Stochastic simulation and estimation: simulate trials, fit each, and summarise the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, get_args

import numpy as np

from aggdesign.assess.simulation.empirical import (
    RESAMPLES,
    Interval,
    bootstrap_d,
    check_resamples,
    d_warnings,
)
from aggdesign.assess.simulation.outcome import Outcome, reference_warnings, summarise_fits
from aggdesign.assess.simulation.replicates import Intervals, Refitter, Replicates, columns, in_order, refit
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.reference import Reference, reference_values
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.parallel import job_count
from aggdesign.core.progress import notice, progress_bar
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

MOST_REPLICATES = 1_000_000
ROBUST_RANGE = (0.5, 2.0)
_RECHECKED = 2
_SAME_OBJECTIVE = 1.0


class Store(Protocol):
    """Where replicates are kept as they finish."""

    def open(self, identity: Mapping[str, Any], columns: Sequence[str]) -> Floats:
        """The rows saved so far. It refuses a run with another identity."""

    def append(self, rows: Floats) -> None: ...


@dataclass(frozen=True)
class Plan:
    """How an SSE is run and summarised."""

    replicates: int
    robust: bool = False
    intervals: Intervals = "information"
    converged_only: bool = False
    resamples: int = RESAMPLES

    def __post_init__(self) -> None:
        if not (isinstance(self.replicates, int | np.integer) and 2 <= self.replicates <= MOST_REPLICATES):
            fix = f"Give a whole number between 2 and {MOST_REPLICATES:,}"
            raise InputError(f"An SSE cannot have {self.replicates} replicates", fix, place="replicates")
        if self.intervals not in get_args(Intervals):
            fix = suggestion(self.intervals, get_args(Intervals))
            raise InputError(f"There are no intervals called '{self.intervals}'", fix, place="intervals")
        check_resamples(self.resamples)


@dataclass(frozen=True, eq=False)
class _Simulated:
    """Trials of the study as written."""

    study: Study
    start: Floats

    @cached_property
    def simulator(self) -> TrialSimulator:
        return TrialSimulator(self.study)

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        return self.simulator.draw(rng), self.start


@dataclass(frozen=True, eq=False)
class _Perturbed:
    """Trials whose true values are each uniform on 50% to 200% of the study's, within their bounds."""

    study: Study
    population: Population

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        population, space = self.population, space_of(self.population)
        low, high = np.clip(
            np.sort(np.outer(ROBUST_RANGE, population.theta), axis=0), space.least, space.most
        )
        for _ in range(10_000):
            truth = np.asarray(rng.uniform(low, high))
            if not space.blocks or np.linalg.eigvalsh(population.omega(truth))[0] >= 0:
                study = self.study.at_values(dict(zip(population.names, truth.tolist(), strict=True)))
                return TrialSimulator(study).draw(rng), truth
        cause = (
            "Values from 50% to 200% of these variances and covariances hardly ever form a covariance matrix"
        )
        raise InputError(cause, "Weaken the correlations, or leave out --robust", "model.covariances")


def simulate_outcome(
    study: Study,
    method: Method,
    integration: Integration,
    plan: Plan,
    reference: Reference | None = None,
    store: Store | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Outcome:
    """Run the SSE. Fits start at the true values; under a generator, at those the estimator converges to."""
    job_count(jobs)
    population = population_of(study)
    if plan.robust and (study.generator is not None or study.reference):
        cause = (
            "Robustness mode draws the model's own true values, so it allows no [generator] or [reference]"
        )
        raise InputError(cause, "Remove that table, or leave out --robust", file=study.source)
    saved = np.empty((0, len(columns(population.names))))
    if store is not None:
        identity = {"method": method.name, "seed": integration.seed, "samples": integration.samples}
        saved = store.open(
            identity | {"robust": plan.robust, "intervals": plan.intervals}, columns(population.names)
        )

    simulated, notes = _Simulated(study, population.theta), list(study.warnings)
    if study.generator is not None:
        limit = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
        simulated, notes = _Simulated(study, limit.theta), [*notes, *limit.warnings]
    reference = reference or reference_values(study, method, integration, jobs)
    trials = _Perturbed(study, population) if plan.robust else simulated
    refitter = Refitter(population, method, integration, trials, plan.intervals)
    notes += [*replace(refitter).check(), *simulated.simulator.warnings]

    notes += _outdated(refitter, saved)
    fits = _complete(refitter, saved[saved[:, 0] < plan.replicates], plan.replicates, store, jobs, scheduler)
    names = population.names
    outcome = summarise_fits(study, names, "simulated", reference, fits, plan.robust, plan.converged_only)
    draws = bootstrap_d(outcome.estimates[:, outcome.counted], plan.resamples, integration.seed)
    criterion = Interval.of(draws[0], draws[1:])
    usable = int(np.isfinite(outcome.estimates[:, 0]).sum())
    notes += [*outcome.warnings, *reference_warnings(names, reference)]
    notes += d_warnings(criterion, names, outcome.counted, usable)
    outcome = replace(outcome, empirical_d=criterion, warnings=tuple(dict.fromkeys(notes)))
    return outcome.with_method_biases(method, simulated.start)


def _outdated(refitter: Refitter, saved: Floats) -> list[str]:
    """A warning if the first saved replicates are not what a fit gives today, as after a corrected fault."""
    then = Replicates(saved[np.isfinite(saved[:, 2])][:_RECHECKED])
    if not len(then):
        return []
    now = Replicates(replace(refitter)(then.rows[:, 0].astype(np.int64).tolist()))
    moved = np.abs(now.estimates - then.estimates) > now.errors
    if not moved.any() and (np.abs(now.ofv - then.ofv) < _SAME_OBJECTIVE).all():
        return []
    return [
        "The saved replicates differ from those that this version of aggdesign computes for the same trials. "
        "They are used as they were saved; give a new folder to compute them all anew."
    ]


def _complete(
    refitter: Refitter,
    saved: Floats,
    count: int,
    store: Store | None,
    jobs: int | None,
    scheduler: str | None,
) -> Replicates:
    """The saved replicates, and the rest of the first `count`."""
    missing = np.setdiff1d(np.arange(count), saved[:, 0]).tolist()
    if len(saved):
        notice(
            f"{count - len(missing)} of {count} replicates are already saved; {len(missing)} are left to run."
        )
    batches = [saved]
    with progress_bar("Fitting trials", count, count - len(missing)) as advance:
        for rows in refit(refitter, missing, jobs, scheduler):
            if store is not None:
                store.append(rows)
            batches.append(rows)
            advance(len(rows))
    return in_order(batches)
