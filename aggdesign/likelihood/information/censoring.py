"""What a limit of quantification takes from the information: samples below it count for nothing."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population

_NEGLIGIBLE_CHANCE = 1e-12


def patterns(
    population: Population, theta: Floats, mean: Floats, variance: Floats, outputs: Ints
) -> Iterator[tuple[Floats, Floats]]:
    """The sets of samples that a subject may have above their limits, and the chance of each.

    Within a subject, samples drop below the limit in the order of their chances, as along a falling curve.

    Args:
        population: The model.
        theta: Its parameters.
        mean: (rows, samples): the observations' means over subjects, on the scale of the errors.
        variance: Their variances, residual error included.
        outputs: Each sample's output, in the same shape.

    Yields:
        (rows, samples) with 1 for a sample that is quantified, and (rows,) with the chance of just those.
    """
    chances = observation_model(population, theta).chances_quantified(mean, variance, outputs)
    levels = np.sort(chances, axis=1)
    shares = np.diff(levels, prepend=0.0)
    for level, share in zip(levels.T, shares.T, strict=True):
        if share.max() > _NEGLIGIBLE_CHANCE:
            is_quantified = chances >= level[:, None]
            yield is_quantified.astype(np.float64), np.ascontiguousarray(share)
