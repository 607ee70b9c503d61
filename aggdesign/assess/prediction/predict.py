"""What an SSE would find, without running one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.assess.prediction.asymptotic import FormulaCheck, LargeSampleFormula, usable_hessian
from aggdesign.assess.simulation.outcome import Outcome, describe, percent, reference_warnings, summarise_fits
from aggdesign.assess.simulation.replicates import CONVERGED, Refitter, Replicates, in_order, refit, stream
from aggdesign.assess.trials import Pool, enlarged
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.truth.reference import Reference, reference_values
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice, progress_bar
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

SCRAMBLES = 8
"""The independent quasi-random trials in the pool. Their scatter gives the Monte Carlo error."""
CHECKS = (32, 64, 128)
"""The formula is judged after this many refits, until the verdict is clear."""
REFITS = 500
"""So many stand in where the formula fails."""
FEWEST_REFITS = 20
MOST_REFITS = 100_000
SD_TOLERANCE = 0.10
"""How far the formula's SD may be from that of the refits, on the log scale."""
SCATTER_TOLERANCE = 0.5
"""The greatest `FormulaCheck.scatter` that passes."""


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
        self.batches: list[Floats] = []

    def at_least(self, count: int) -> Replicates:
        """All the fits so far, after making any of the first `count` that are missing."""
        done = sum(map(len, self.batches))
        with progress_bar("Refitting resampled trials", count, done) as advance:
            for rows in refit(self.refitter, range(done, count), self.jobs, self.scheduler):
                self.batches.append(rows)
                advance(len(rows))
        return in_order(self.batches)


class _Rejection(NamedTuple):
    """Why the large-sample formula does not hold, and in which parameters if that is known."""

    reason: str
    parameters: tuple[str, ...] = ()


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
    refitter = Refitter(population, method, integration, _Resampled(pool, pseudo_true.theta))
    fits = _Refits(refitter, jobs, scheduler)
    warnings = [*study.warnings, *pseudo_true.warnings, *pool.subjects.notes]

    verdict = _tested_formula(pseudo_true, method, pool, fits, integration.seed) if refits is None else None
    if isinstance(verdict, _Rejection):
        notice(f"The large-sample formula does not hold here; refitting {REFITS} resampled trials instead.")
        text = (
            f"The large-sample formula fails here: {verdict.reason}. These figures are from {REFITS} refits "
            "of resampled trials."
        )
        warnings.append(WarningText(WarningKind.APPROXIMATION, text, verdict.parameters))
    if isinstance(verdict, FormulaCheck):
        outcome = _from_formula(study, verdict, reference, in_order(fits.batches))
    else:
        outcome = summarise_fits(
            study, population.names, "resampled", reference, fits.at_least(refits or REFITS)
        )
    warnings += [*outcome.warnings, *reference_warnings(population.names, reference)]

    # The formula gives no coverage, so a prediction has none on either basis.
    statistics = {
        key: value
        for key, value in outcome.statistics.items()
        if not key.startswith(("coverage", "intervals"))
    }
    statistics["converges_to"] = pseudo_true.theta
    statistics["se_hessian"] = pseudo_true.standard_errors
    outcome = replace(
        outcome, statistics=statistics, ambiguous=pseudo_true.tied, warnings=tuple(dict.fromkeys(warnings))
    )
    taken_as_true = population.theta if study.generator is None else pseudo_true.theta
    return outcome.with_method_biases(method, taken_as_true)


def _pool(study: Study, method: Method, seed: int) -> Pool:
    """It is smaller where subjects are costly to simulate, or their scores need conditional modes."""
    simulator = TrialSimulator(study)
    is_costly = method.needs_individuals or simulator.source.affordable < SCRAMBLES * 2048
    counts = enlarged(study, times=8, least=256) if is_costly else enlarged(study, times=32, least=2048)
    # Scramble 0 is that of the pseudo-true fit.
    scrambles = [simulator.quasi(counts, seed, 1 + index) for index in range(SCRAMBLES)]
    return Pool(study, scrambles, counts)


def _tested_formula(
    pseudo_true: PseudoTrueFit, method: Method, pool: Pool, refits: _Refits, seed: int
) -> FormulaCheck | _Rejection:
    """The formula with the refits that confirm it, or else the reason why it fails."""
    population = pseudo_true.population
    hessian = usable_hessian(pseudo_true)
    if hessian is None:
        return _Rejection("the objective has no clear minimum on the expected data")
    objective = pseudo_true.objective.with_data(method.data_from(population.model, pool.subjects))
    scores = objective.scores(pseudo_true.theta, pool.subjects)
    if not np.isfinite(scores).all():
        return _Rejection("the objective is not finite for some simulated subjects")
    means, covariances = pool.gradient_moments(scores)
    formula = LargeSampleFormula(pseudo_true, hessian, means, covariances, seed)

    for count in CHECKS:
        fits = refits.at_least(count)
        if unconverged := (fits.status != CONVERGED).sum():
            return _Rejection(f"{unconverged} of {count} test fits did not converge")
        # A replicate's random stream gives the very subjects that its refit had.
        trials = [pool.choose(stream(seed, number)) for number in range(count)]
        gradients = np.array([scores[rows].sum(axis=0) for rows in trials])
        check = FormulaCheck(formula, fits.estimates, formula.estimates(gradients))
        log_ratio, standard_error = check.log_ratio()
        margin = 0.0 if count == CHECKS[-1] else standard_error  # The last round must decide.

        sd_is_wrong = np.abs(log_ratio) > SD_TOLERANCE + 2 * margin
        follows_refits = check.scatter <= SCATTER_TOLERANCE + 2 * margin
        wrong = sd_is_wrong | ~follows_refits
        if wrong.any():
            return _disagreement(population.names, wrong, log_ratio, count)
        sd_is_right = np.abs(log_ratio) + margin < 1.5 * SD_TOLERANCE
        if sd_is_right.all() and (check.scatter < SCATTER_TOLERANCE).all():
            break
    return check


def _disagreement(names: Sequence[str], wrong: Bools, log_ratio: Floats, count: int) -> _Rejection:
    parameters = tuple(compress(names, wrong))
    reason = f"{count} test fits departed from it in {', '.join(parameters)}"
    worst = int(np.argmax(np.where(wrong, np.abs(log_ratio), -1)))
    if abs(log_ratio[worst]) > SD_TOLERANCE:
        reason += f" (the SD of {names[worst]} was {np.exp(log_ratio[worst]):.3g} times the formula's)"
    return _Rejection(reason, parameters)


def _from_formula(study: Study, check: FormulaCheck, reference: Reference, fits: Replicates) -> Outcome:
    """The formula's distribution, moved by the small-sample bias that the refits show."""
    population = check.formula.pseudo_true.population
    space = space_of(population)
    draws = check.formula.draws
    off_bound = (draws > space.least) & (draws < space.most)
    share_off_bound = off_bound.mean(axis=0)
    # Draws at a bound stay there, so the others must carry the whole shift of the mean.
    shift = check.remainder.mean(axis=0) / np.maximum(share_off_bound, 0.5)
    draws = np.clip(draws + shift * off_bound, space.least, space.most)

    # `describe` takes the draws for independent trials, so its Monte Carlo errors do not apply.
    described = describe(draws, reference.of(population.names))
    statistics = {key: value for key, value in described.items() if not key.endswith("_mcse")}
    statistics |= _monte_carlo_errors(check, statistics)
    return Outcome(
        study=study.description(),
        names=population.names,
        basis="asymptotic",
        reference=reference,
        statistics=statistics,
        covariance=np.atleast_2d(np.cov(draws.T)),
        counted=share_off_bound >= 0.5,
        replicates=fits,
        estimates=draws,
        warnings=tuple(_heavy_tail_warning(population.names, statistics)),
    )


def _monte_carlo_errors(check: FormulaCheck, statistics: dict[str, Floats]) -> dict[str, Floats]:
    """Of the formula's statistics: from the pool's scrambles, and for the mean from the refits too."""
    sd = statistics["sd"]
    share_for_mean, share_for_sd = check.formula.monte_carlo_errors()
    of_shift = check.remainder.std(axis=0, ddof=1) / np.sqrt(len(check.refits))
    of_mean = np.hypot(share_for_mean * sd, of_shift)
    of_sd = share_for_sd * sd
    of_rmse = np.hypot(statistics["bias"] * of_mean, sd * of_sd) / np.maximum(statistics["rmse"], 1e-300)
    return {
        "mean_mcse": of_mean,
        "bias_mcse": of_mean,
        "sd_mcse": of_sd,
        "rmse_mcse": of_rmse,
        "relative_bias_mcse": percent(of_mean, statistics["reference"]),
        "relative_rmse_mcse": percent(of_rmse, statistics["reference"]),
    }


def _heavy_tail_warning(names: Sequence[str], statistics: dict[str, Floats]) -> Iterator[WarningText]:
    unstable = list(compress(names, statistics["sd_mcse"] > SD_TOLERANCE * statistics["sd"]))
    if unstable:
        yield WarningText(
            WarningKind.MONTE_CARLO_ERROR,
            f"A few extreme subjects weigh heavily on {', '.join(unstable)}: the predicted SD has a Monte "
            f"Carlo error above {SD_TOLERANCE:.0%}, and rare trials will be far off. Confirm with `sse`.",
            unstable,
        )
