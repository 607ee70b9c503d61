"""Stochastic simulation and estimation: simulate trials, fit each, and summarise the estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, get_args

import numpy as np

from aggdesign.assess.simulation.derived import with_derived_fits
from aggdesign.assess.simulation.empirical import (
    RESAMPLES,
    Interval,
    bootstrap_d,
    check_resamples,
    d_warnings,
)
from aggdesign.assess.simulation.outcome import Outcome, reference_warnings, summarise_fits
from aggdesign.assess.simulation.replicates import (
    Intervals,
    Refitter,
    Replicates,
    columns,
    in_order,
    refit,
    restore,
)
from aggdesign.assess.simulation.robust import PerturbedTrials, check_robust, true_values
from aggdesign.assess.simulation.trial_fits import SimulatedTrials
from aggdesign.assess.trials import population_of
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.reference import Reference, reference_values
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.parallel import job_count
from aggdesign.core.progress import notice, progress_bar
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study

MOST_REPLICATES = 1_000_000
_RECHECKED = 2
"""So many saved replicates are fitted again, to see whether they still come out the same."""
_SAME_OBJECTIVE = 1.0


class Store(Protocol):
    """Where replicates are kept as they finish."""

    def open(self, identity: Mapping[str, Any], columns: Sequence[str]) -> Floats:
        """The rows saved so far. It refuses a run with another identity."""

    def append(self, rows: Floats) -> None:
        """Keep a batch of rows, (fits, columns)."""


@dataclass(frozen=True)
class Plan:
    """How an SSE is run and summarised.

    Attributes:
        replicates: The number of trials.
        robust: Whether each trial has true values of its own, within `robust.ROBUST_RANGE`.
        intervals: The standard errors behind the coverage.
        converged_only: Whether the statistics leave out fits that did not converge.
        resamples: Of the bootstrap for the empirical D-criterion.
    """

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
    """Run the SSE. Fits start at the true values; under a generator, at the pseudo-true ones.

    Args:
        study: A resolved study.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        plan: How many trials there are, and how they are summarised.
        reference: What bias is measured against. The default is the study's `reference_values`.
        store: Keeps each fit, and supplies those that an earlier run has made.
        jobs: The processes that share the fits.
        scheduler: A Dask scheduler that runs them instead.
    """
    job_count(jobs)  # It refuses a wrong number before any work is done.
    population = population_of(study)
    names = population.names
    if plan.robust:
        check_robust(study)
    saved = saved_fits(store, names, method, integration, plan)

    warnings = list(study.warnings)
    start = population.theta
    if study.generator is not None:
        pseudo_true = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
        start = pseudo_true.theta
        warnings += pseudo_true.warnings
    reference = reference or reference_values(study, method, integration, jobs)
    simulated = SimulatedTrials(study, start)
    trials = PerturbedTrials(study, population) if plan.robust else simulated
    refitter = Refitter(study, population, method, integration, trials, plan.intervals)
    # The checks work on copies, so that the refitter that goes to the workers holds no objective yet.
    warnings += replace(refitter).check()
    warnings += simulated.simulator.warnings
    outcome = fitted_outcome(refitter, saved, plan, reference, store, jobs, scheduler)
    warnings += [*outcome.warnings, *reference_warnings((*names, *study.derived), reference)]
    outcome = replace(outcome, warnings=tuple(dict.fromkeys(warnings)))
    return outcome.with_method_biases(study, method, start)


def fitted_outcome(
    refitter: Refitter,
    saved: Replicates,
    plan: Plan,
    reference: Reference,
    store: Store | None,
    jobs: int | None,
    scheduler: str | None,
    label: str = "Fitting trials",
    truths: Mapping[str, Floats] | None = None,
) -> Outcome:
    """Fit the trials that are not `saved`, and summarise them all.

    `label` is that of the progress bar. In robustness mode, `truths` has each name's true value in every
    trial. The default is where the fits start.
    """
    study = refitter.study
    names = refitter.population.names
    warnings = list(_outdated_warning(replace(refitter), saved))
    fits = _complete(refitter, saved, plan.replicates, store, jobs, scheduler, label)
    if plan.robust and truths is None:
        truths = true_values(study, fits.starts)
    outcome = summarise_fits(study, names, "simulated", reference, fits, truths, plan.converged_only)
    draws = bootstrap_d(outcome.estimates[:, outcome.counted], plan.resamples, refitter.integration.seed)
    criterion = Interval.of_draws(draws)
    summarised = int(np.isfinite(outcome.estimates[:, 0]).sum())
    outcome = with_derived_fits(outcome, study, refitter.population)
    warnings += [*outcome.warnings, *d_warnings(criterion, names, outcome.counted, summarised)]
    return replace(outcome, empirical_d=criterion, warnings=tuple(warnings))


def saved_fits(
    store: Store | None, names: Sequence[str], method: Method, integration: Integration, plan: Plan
) -> Replicates:
    """Those that the store holds. It refuses a run with other settings."""
    if store is None:
        return Replicates.of_rows(np.empty((0, len(columns(names)))))
    identity = {
        "method": method.name,
        "seed": integration.seed,
        "samples": integration.samples,
        "nodes": integration.nodes,  # A run that lacks the key had none.
        "robust": plan.robust,
        "intervals": plan.intervals,
    }
    return Replicates.of_rows(store.open(identity, columns(names)))


def _outdated_warning(refitter: Refitter, saved: Replicates) -> Iterator[WarningText]:
    """A warning if the first saved replicates are not what a fit gives today, as after a corrected fault."""
    old = saved.taken(np.flatnonzero(np.isfinite(saved.ofv))[:_RECHECKED])
    if not len(old):
        return
    new = refitter(old.numbers.astype(np.int64).tolist())
    estimate_moved = np.abs(new.estimates - old.estimates) > new.errors
    same_objective = np.abs(new.ofv - old.ofv) < _SAME_OBJECTIVE
    if estimate_moved.any() or not same_objective.all():
        yield WarningText(
            WarningKind.DATA_HANDLING,
            "The saved replicates differ from those that this version of aggdesign computes for the same "
            "trials. They are used as they were saved; give a new folder to compute them all anew.",
        )


def _complete(
    refitter: Refitter,
    saved: Replicates,
    count: int,
    store: Store | None,
    jobs: int | None,
    scheduler: str | None,
    label: str,
) -> Replicates:
    """The first `count` replicates: those that are saved, and the rest, which are fitted and stored."""
    missing = np.setdiff1d(np.arange(count), saved.numbers).tolist()
    done = count - len(missing)
    if done:
        notice(f"{done} of {count} replicates are already saved; {len(missing)} are left to run.")
    batches = []
    with progress_bar("Reading saved trials", done) as advance:
        # It works on a copy, as the checks do.
        for fits in restore(replace(refitter), saved.taken(saved.numbers < count), jobs, scheduler):
            batches.append(fits)
            advance(len(fits))
    with progress_bar(label, count, done) as advance:
        for fits in refit(refitter, missing, jobs, scheduler):
            if store is not None:
                store.append(fits.rows)
            batches.append(fits)
            advance(len(fits))
    return in_order(batches)
