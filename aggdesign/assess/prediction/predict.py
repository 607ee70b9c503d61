"""What an SSE would find, without running one."""

from dataclasses import dataclass, replace

import numpy as np

from aggdesign.assess.prediction.by_correction import corrected_formula
from aggdesign.assess.prediction.by_formula import (
    Estimands,
    Rejection,
    formula_for,
    formula_outcome,
    tested_formula,
)
from aggdesign.assess.prediction.enrolment import is_mixed
from aggdesign.assess.simulation.derived import with_derived_fits
from aggdesign.assess.simulation.outcome import Outcome, reference_warnings, summarise_fits
from aggdesign.assess.simulation.replicates import Refitter, Replicates, in_order, refit
from aggdesign.assess.simulation.separated import can_separate
from aggdesign.assess.trials import Pool, enlarged
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.reference import Reference, reference_values
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice, progress_bar
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.derived import derived_standard_errors
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

SCRAMBLES = 8
"""The independent quasi-random trials in the pool. Their scatter gives the Monte Carlo error."""
REFITS = 500
"""So many stand in where the formula fails."""
_STEADY_SD = 0.035
"""In a mixed population, as many again follow while an SD has a larger relative Monte Carlo error."""
_MOST_ROUNDS = 4
_MOST_SUBJECTS_REFITTED = 50_000
"""Further rounds are for small trials, which differ the most and cost the least."""
_STEADY_SD_NEAR_SEPARATION = 0.05
"""The same for responses, counts and events. Trials that nearly separate give their estimates a long tail."""
_MOST_ROUNDS_NEAR_SEPARATION = 2
FEWEST_REFITS = 20
MOST_REFITS = 100_000


@dataclass(frozen=True, eq=False)
class _Resampled:
    """Trials drawn from the pool, each with the values that its fit starts from."""

    pool: Pool
    start: Floats

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        return self.pool.draw(rng), self.start


class _Refits:
    """Fits to resampled trials, made when they are first asked for."""

    def __init__(self, refitter: Refitter, jobs: int | None, scheduler: str | None) -> None:
        self.refitter = refitter
        self.jobs = jobs
        self.scheduler = scheduler
        self.batches: list[Replicates] = []

    def at_least(self, count: int) -> Replicates:
        """All the fits so far, after making any of the first `count` that are missing."""
        done = sum(map(len, self.batches))
        with progress_bar("Refitting resampled trials", count, done) as advance:
            for fits in refit(self.refitter, range(done, count), self.jobs, self.scheduler):
                self.batches.append(fits)
                advance(len(fits))
        return in_order(self.batches)


def predict_outcome(
    study: Study,
    method: Method,
    integration: Integration = Integration(),  # noqa: B008  (it is frozen)
    reference: Reference | None = None,
    refits: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Outcome:
    """The distribution of the estimates that the study's design will give.

    It is by the sandwich formula if refits of resampled trials bear that out, and else by more such refits.
    For responses, counts and events, the refits also correct the formula.

    Args:
        study: A resolved study.
        method: The estimator.
        integration: The seed and the draws.
        reference: What bias is measured against. The default is the study's `reference_values`.
        refits: Skips the formula, and makes this many.
        jobs: The processes that share the fits.
        scheduler: A Dask scheduler that runs them instead.
    """
    if refits is not None and not FEWEST_REFITS <= refits <= MOST_REFITS:
        fix = f"Give between {FEWEST_REFITS} and {MOST_REFITS:,}, or leave it out"
        raise InputError(f"A prediction cannot rest on {refits} refits", fix, place="refits")
    pseudo_true = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
    population = pseudo_true.population
    reference = reference or reference_values(study, method, integration, jobs)
    pool = _pool(study, method, integration.seed)
    refitter = Refitter(
        study, population, method, integration, _Resampled(pool, pseudo_true.theta), has_coverage=False
    )
    fits = _Refits(refitter, jobs, scheduler)
    warnings = [*study.warnings, *pseudo_true.warnings, *pool.subjects.notes]

    estimands = Estimands(study, pseudo_true)
    if refits is not None:
        outcome = _from_refits(estimands, reference, fits.at_least(refits))
    elif isinstance(verdict := _by_formula(estimands, method, pool, fits, reference), Outcome):
        outcome = verdict
    else:
        notice(f"The large-sample formula does not hold here; refitting {REFITS} resampled trials instead.")
        outcome = _from_enough_refits(estimands, reference, fits)
        text = (
            f"The large-sample formula fails here: {verdict.reason}. These figures are from "
            f"{len(outcome.replicates)} refits of resampled trials."
        )
        warnings.append(WarningText(WarningKind.APPROXIMATION, text, verdict.parameters))
    warnings += [*outcome.warnings, *reference_warnings(outcome.all_names, reference)]

    outcome = _as_predicted(outcome, pseudo_true.theta, pseudo_true.standard_errors)
    if outcome.derived and estimands.derived:
        errors = derived_standard_errors(
            estimands.derived, pseudo_true.theta, pseudo_true.hessian, pseudo_true.free
        )
        outcome = replace(outcome, derived=_as_predicted(outcome.derived, estimands.derived.values, errors))
    outcome = replace(outcome, ambiguous=pseudo_true.tied, warnings=tuple(dict.fromkeys(warnings)))
    taken_as_true = population.theta if study.generator is None else pseudo_true.theta
    return outcome.with_method_biases(study, method, taken_as_true)


def _pool(study: Study, method: Method, seed: int) -> Pool:
    """It is smaller where subjects are costly to simulate, or their scores need conditional modes."""
    simulator = TrialSimulator(study)
    is_costly = method.needs_individuals or simulator.source.affordable < SCRAMBLES * 2048
    least = 1024 if is_mixed(study) or can_separate(study.model) else 256
    counts = enlarged(study, times=8, least=least) if is_costly else enlarged(study, times=32, least=2048)
    # Scramble 0 is that of the pseudo-true fit.
    scrambles = [simulator.quasi(counts, seed, 1 + index) for index in range(SCRAMBLES)]
    return Pool(study, scrambles, counts)


def _by_formula(
    estimands: Estimands, method: Method, pool: Pool, fits: _Refits, reference: Reference
) -> Outcome | Rejection:
    found = formula_for(estimands, method, pool, fits.refitter.integration.seed)
    if isinstance(found, Rejection):
        return found
    formula, scores = found
    drawn_by = corrected_formula if can_separate(estimands.study.model) else tested_formula
    verdict = drawn_by(estimands, formula, pool, scores, fits.at_least)
    if isinstance(verdict, Rejection):
        return verdict
    return formula_outcome(estimands, verdict, reference, in_order(fits.batches))


def _from_refits(estimands: Estimands, reference: Reference, fits: Replicates) -> Outcome:
    population = estimands.pseudo_true.population
    outcome = summarise_fits(estimands.study, population.names, "resampled", reference, fits)
    return with_derived_fits(outcome, estimands.study, population)


def _from_enough_refits(estimands: Estimands, reference: Reference, fits: _Refits) -> Outcome:
    """From REFITS of them, or more where rare trials weigh heavily, until the readable SDs are steady."""
    study = estimands.study
    rounds = 1
    steady = _STEADY_SD
    if can_separate(study.model):
        rounds = _MOST_ROUNDS_NEAR_SEPARATION
        steady = _STEADY_SD_NEAR_SEPARATION
    elif is_mixed(study):
        subjects = sum(arm.subjects for arm in study.arms)
        rounds = min(_MOST_ROUNDS, max(_MOST_SUBJECTS_REFITTED // (REFITS * subjects), 1))
    for number in range(1, rounds + 1):
        outcome = _from_refits(estimands, reference, fits.at_least(number * REFITS))
        sd = outcome.statistic("sd")
        is_precise = sd < np.abs(outcome.statistic("mean")) / 2
        if not (outcome.statistic("sd_mcse") > steady * sd)[is_precise].any():
            break
    return outcome


def _as_predicted(outcome: Outcome, converges_to: Floats, standard_errors: Floats) -> Outcome:
    """With the figures of the pseudo-true fit. The formula gives no coverage, so no prediction has any."""
    statistics = {
        key: value
        for key, value in outcome.statistics.items()
        if not key.startswith(("coverage", "intervals"))
    }
    statistics["converges_to"] = converges_to
    statistics["se_hessian"] = standard_errors
    return replace(outcome, statistics=statistics)
