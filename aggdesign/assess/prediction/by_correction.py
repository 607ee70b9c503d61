"""A prediction for responses, counts and events: the formula, corrected by refits of resampled trials."""

from collections.abc import Callable, Iterable
from itertools import compress

import numpy as np

from aggdesign.assess.prediction.asymptotic import DRAWS, ROUNDING, LargeSampleFormula
from aggdesign.assess.prediction.by_formula import (
    SCATTER_TOLERANCE,
    Estimands,
    FormulaDraws,
    Rejection,
    gradients_of_refits,
    rests_on_tails,
    unsound_refits,
)
from aggdesign.assess.prediction.correction import Correction, LinkScale
from aggdesign.assess.simulation.replicates import Replicates
from aggdesign.assess.trials import Pool
from aggdesign.core.arrays import Floats
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.wording import listed

ROUNDS = (256, 500)
"""The refits after which the correction is judged."""
_STEADY_SD = 0.045
"""More refits follow while the SD of an estimate with an RSE under 50% has a larger relative error."""
_REFITS_A_PARAMETER = 12
_MOST_KURTOSIS = 200.0
"""Beyond it, a parameter's SD rests on steps longer than any that was refitted."""
_DRAWS_WITHOUT_DERIVED = 4 * DRAWS
_RESAMPLES = 32
_RANDOM_STREAM = 3
"""Sets these draws apart from others that come from the same seed."""


def corrected_formula(
    estimands: Estimands,
    formula: LargeSampleFormula,
    pool: Pool,
    scores: Floats,
    refits: Callable[[int], Replicates],
) -> FormulaDraws | Rejection:
    """The estimates of many trials from the corrected formula, or else the reason why it fails.

    The arguments are those of `tested_formula`.
    """
    population = estimands.pseudo_true.population
    size = len(population.names)
    scale = LinkScale(space_of(population), estimands.pseudo_true.theta, formula.hessian)
    rng = np.random.default_rng([formula.seed, _RANDOM_STREAM])
    draws = DRAWS if estimands.derived else _DRAWS_WITHOUT_DERIVED
    many_steps = scale.steps(
        formula.matched(np.array([scores[pool.choose(rng)].sum(0) for _ in range(draws)]))
    )

    for count in ROUNDS if ROUNDS[0] >= _REFITS_A_PARAMETER * size else ROUNDS[1:]:
        fits = refits(count)
        if rejection := unsound_refits(fits, population.names):
            return rejection
        steps = scale.steps(gradients_of_refits(pool, scores, formula.seed, count))
        refitted = scale.of(fits.estimates)
        if not np.isfinite(refitted).all():
            return Rejection(f"some of {count} test fits ended at the edge of a parameter's range")
        correction = Correction(scale, steps, refitted)
        if wrong := _not_followed(estimands, correction, refitted):
            return Rejection(f"{count} test fits departed from it in {', '.join(wrong)}", wrong)
        donors = np.arange(draws) % count
        estimates = correction.estimates(many_steps, donors)
        if wild := tuple(compress(population.names, rests_on_tails(estimates, _MOST_KURTOSIS))):
            return Rejection(f"its most extreme estimates would decide the SD of {listed(wild)}", wild)

        resamples = (
            Correction(scale, steps[rows], refitted[rows]).estimates(many_steps[:DRAWS], donors[:DRAWS])
            for rows in rng.integers(count, size=(_RESAMPLES, count))
        )
        of_mean, of_sd = _errors(estimands.slopes, resamples)
        sd = estimates.std(axis=0)
        is_precise = sd < np.abs(estimates.mean(axis=0)) / 2
        if not (of_sd[:size] > _STEADY_SD * sd)[is_precise].any():
            break
    return FormulaDraws(formula, estimates, of_mean, of_sd)


def _not_followed(estimands: Estimands, correction: Correction, refitted: Floats) -> tuple[str, ...]:
    """The quantities in which the regression misses too much of the refits' scatter."""
    size = refitted.shape[1]
    sds = np.maximum(refitted.std(axis=0), 0.5)  # One that rarely leaves its bound has next to none.
    missed = correction.residuals.std(axis=0)
    if estimands.derived:
        derived = estimands.at(correction.scale.natural(refitted))[:, size:]
        expected = estimands.at(correction.scale.natural(refitted - correction.residuals))[:, size:]
        sds = np.append(sds, np.maximum(derived.std(axis=0), ROUNDING * np.abs(derived).max(axis=0)))
        missed = np.append(missed, (derived - expected).std(axis=0))
    return tuple(compress(estimands.names, ~(missed <= SCATTER_TOLERANCE * sds)))


@np.errstate(all="ignore")
def _errors(slopes: Floats, resamples: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Of each quantity's mean and SD, by the bootstrap of the refits. Derived ones are taken as linear."""
    linear = (resample @ slopes.T for resample in resamples)
    of_mean, of_sd = np.std([(values.mean(axis=0), values.std(axis=0)) for values in linear], axis=0, ddof=1)
    return of_mean, of_sd
