"""What an SSE would find, without running one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.assess.prediction.asymptotic import Check, Linearised, usable_hessian
from aggdesign.assess.simulation.outcome import (
    Outcome,
    describe,
    listed,
    percent,
    reference_warnings,
    summarise_fits,
)
from aggdesign.assess.simulation.replicates import CONVERGED, Refitter, Replicates, in_order, refit, stream
from aggdesign.assess.trials import Pool, enlarged
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit, pseudo_true_fit
from aggdesign.assess.truth.reference import Reference, reference_values
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.progress import notice, progress_bar
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration, Method
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

SCRAMBLES = 8
CHECKS = (32, 64, 128)
"""The formula is judged after this many refits, until the verdict is clear."""
REFITS = 500
MOST_REFITS = 100_000
SD_TOLERANCE = 0.10
SCATTER_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class _Resampled:
    pool: Pool
    start: Floats

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        return self.pool.draw(rng), self.start


class _Refits:
    """Fits to resampled trials, made when they are first asked for."""

    def __init__(self, refitter: Refitter, jobs: int | None, scheduler: str | None) -> None:
        self.refitter, self.jobs, self.scheduler = refitter, jobs, scheduler
        self.batches: list[Floats] = []

    def first(self, count: int) -> Replicates:
        done = sum(map(len, self.batches))
        with progress_bar("Refitting resampled trials", count, done) as advance:
            for rows in refit(self.refitter, range(done, count), self.jobs, self.scheduler):
                self.batches.append(rows)
                advance(len(rows))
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
    """By the sandwich formula if refits of resampled trials bear it out, and else by more such refits.

    Giving `refits` skips the formula and makes that many.
    """
    if refits is not None and not 20 <= refits <= MOST_REFITS:
        fix = f"Give between 20 and {MOST_REFITS:,}, or leave it out"
        raise InputError(f"A prediction cannot rest on {refits} refits", fix, place="refits")
    limit = pseudo_true_fit(study, method, integration, jobs, scheduler=scheduler)
    reference = reference or reference_values(study, method, integration, jobs)
    pool, names = _pool(study, method, integration.seed), limit.population.names
    fits = _Refits(
        Refitter(limit.population, method, integration, _Resampled(pool, limit.theta)), jobs, scheduler
    )
    notes = [*study.warnings, *limit.warnings, *pool.subjects.notes]

    verdict = _tested_formula(limit, method, pool, fits, integration.seed) if refits is None else ""
    if isinstance(verdict, Check):
        outcome = _from_formula(study, verdict, reference, in_order(fits.batches))
    else:
        if verdict:
            notice(
                f"The large-sample formula does not hold here; refitting {REFITS} resampled trials instead."
            )
            notes.append(
                f"The large-sample formula fails here: {verdict}. These figures are from {REFITS} "
                "refits of resampled trials."
            )
        outcome = summarise_fits(study, names, "resampled", reference, fits.first(refits or REFITS))
    kept = {
        key: value
        for key, value in outcome.statistics.items()
        if not key.startswith(("coverage", "intervals"))
    }
    notes += [*outcome.warnings, *reference_warnings(names, reference)]
    statistics = kept | {"converges_to": limit.theta, "se_hessian": limit.errors}
    warnings = tuple(dict.fromkeys(notes))
    outcome = replace(outcome, statistics=statistics, ambiguous=limit.tied, warnings=warnings)
    return outcome.with_method_biases(
        method, limit.population.theta if study.generator is None else limit.theta
    )


def _pool(study: Study, method: Method, seed: int) -> Pool:
    """A score costs a search for the subject's random effects only where the method sees individuals."""
    simulator = TrialSimulator(study)
    costly = method.needs_individuals or simulator.source.affordable < SCRAMBLES * 2048
    counts = enlarged(study, 8, 256) if costly else enlarged(study, 32, 2048)
    return Pool(study, [simulator.quasi(counts, seed, 1 + index) for index in range(SCRAMBLES)], counts)


def _tested_formula(
    limit: PseudoTrueFit, method: Method, pool: Pool, refits: _Refits, seed: int
) -> Check | str:
    """The formula with the refits that confirm it, or else the reason why it fails."""
    names, hessian = limit.population.names, usable_hessian(limit)
    if hessian is None:
        return "the objective has no clear minimum on the expected data"
    objective = limit.objective.with_data(method.data_from(limit.population.model, pool.subjects))
    scores = objective.scores(limit.theta, pool.subjects)
    if not np.isfinite(scores).all():
        return "the objective is not finite for some simulated subjects"
    formula = Linearised(limit, hessian, *pool.gradient_moments(scores), seed=seed)
    for count in CHECKS:
        fits = refits.first(count)
        if stalled := (fits.status != CONVERGED).sum():
            return f"{stalled} of {count} test fits did not converge"
        gradients = np.array(
            [scores[pool.choose(stream(seed, number))].sum(axis=0) for number in range(count)]
        )
        check = Check(formula, fits.estimates, formula.estimates(gradients))
        ratio, error = check.log_ratio()
        doubt = 0.0 if count == CHECKS[-1] else error
        wrong = (np.abs(ratio) > SD_TOLERANCE + 2 * doubt) | ~(check.scatter <= SCATTER_TOLERANCE + 2 * doubt)
        if wrong.any():
            return _disagreement(names, wrong, ratio, count)
        if (np.abs(ratio) + doubt < 1.5 * SD_TOLERANCE).all() and (check.scatter < SCATTER_TOLERANCE).all():
            break
    return check


def _disagreement(names: Sequence[str], wrong: Bools, ratio: Floats, count: int) -> str:
    worst = int(np.argmax(np.where(wrong, np.abs(ratio), -1)))
    how = f" (the SD of {names[worst]} was {np.exp(ratio[worst]):.3g} times the formula's)"
    return (
        f"{count} test fits departed from it in {listed(names, wrong)}"
        + how * (abs(ratio[worst]) > SD_TOLERANCE).item()
    )


def _from_formula(study: Study, check: Check, reference: Reference, fits: Replicates) -> Outcome:
    """The formula's distribution, moved by the small-sample bias that the refits show."""
    formula, names = check.formula, check.formula.limit.population.names
    space, draws = space_of(formula.limit.population), formula.draws
    inside = (draws > space.least) & (draws < space.most)
    shift = check.remainder.mean(axis=0) / np.maximum(inside.mean(axis=0), 0.5)
    draws = np.clip(draws + shift * inside, space.least, space.most)
    found = describe(draws, reference.of(names))
    found = {key: value for key, value in found.items() if not key.endswith("_mcse")}

    of_mean, of_sd = (share * found["sd"] for share in formula.monte_carlo_errors())
    of_mean = np.hypot(of_mean, check.remainder.std(axis=0, ddof=1) / np.sqrt(len(fits)))
    of_rmse = np.hypot(found["bias"] * of_mean, found["sd"] * of_sd) / np.maximum(found["rmse"], 1e-300)
    found |= {"mean_mcse": of_mean, "bias_mcse": of_mean, "sd_mcse": of_sd, "rmse_mcse": of_rmse}
    found |= {
        f"relative_{key}": percent(found[key], found["reference"]) for key in ("bias_mcse", "rmse_mcse")
    }
    shaky = of_sd > SD_TOLERANCE * found["sd"]
    heavy = (
        f"A few extreme subjects weigh heavily on {listed(names, shaky)}: the predicted SD has a Monte Carlo "
        f"error above {SD_TOLERANCE:.0%}, and rare trials will be far off. Confirm with `sse`."
    )
    return Outcome(
        study=study.description(),
        names=names,
        basis="asymptotic",
        reference=reference,
        statistics=found,
        covariance=np.atleast_2d(np.cov(draws.T)),
        counted=inside.mean(axis=0) >= 0.5,
        replicates=fits,
        estimates=draws,
        warnings=(heavy,) if shaky.any() else (),
    )
