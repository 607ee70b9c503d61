"""What limits of quantification take from the information: samples beyond them count for nothing."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population

_NEGLIGIBLE_CHANCE = 1e-12


def patterns(
    population: Population,
    theta: Floats,
    mean: Floats,
    variance: Floats,
    outputs: Ints,
    residual_variance: Floats | None = None,
) -> Iterator[tuple[Floats, Floats]]:
    """The sets of samples that a subject may have within their limits, and the chance of each.

    Within a subject, samples are lost in the order of their chances, as along a falling curve.

    Args:
        population: The model.
        theta: Its parameters.
        mean: (rows, samples): the observations' means over subjects, on the scale of the errors.
        variance: Their variances, residual error included.
        outputs: Each sample's output, in the same shape.
        residual_variance: Their residual part, which counts as additive where an output states its `sd`.
            By default all of such an output's variance does.

    Yields:
        (rows, samples) with 1 for a sample that is quantified, and (rows,) with the chance of just those.
    """
    table = population.error_table
    additive = observation_model(population, theta).constant_variances()[outputs]
    if table.has_sd.any():
        stated = variance if residual_variance is None else residual_variance
        additive = np.where(table.has_sd[outputs], stated, additive)
    is_transformed = table.is_transformed[outputs]
    chances = _chances_above(table.limits[outputs], mean, variance, additive, is_transformed)
    if np.isfinite(table.upper_limits).any():
        too_high = _chances_above(table.upper_limits[outputs], mean, variance, additive, is_transformed)
        chances = np.maximum(chances - too_high, 0.0)
    levels = np.sort(chances, axis=1)
    shares = np.diff(levels, prepend=0.0)
    for level, share in zip(levels.T, shares.T, strict=True):
        if share.max() > _NEGLIGIBLE_CHANCE:
            is_quantified = chances >= level[:, None]
            yield is_quantified.astype(np.float64), np.ascontiguousarray(share)


def _chances_above(
    limits: Floats, means: Floats, variances: Floats, additive: Floats, is_transformed: Bools
) -> Floats:
    """The additive error is taken as normal and, on the natural scale, the rest as lognormal."""
    from scipy.special import exprel, ndtr

    with np.errstate(all="ignore"):
        is_lognormal = ~is_transformed & (means > 0) & (limits > 0)
        stretch = np.where(is_lognormal, exprel(np.log(limits / means)), 1.0)
        sds = np.sqrt(additive + np.maximum(variances - additive, 0.0) * stretch**2)
        chances = np.nan_to_num(ndtr((means - limits) / sds))
    return np.where(np.isinf(limits), limits < 0, chances)
