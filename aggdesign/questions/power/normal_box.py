"""The chance that correlated normal variables all lie within limits of their own."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from aggdesign.core.arrays import Floats
from aggdesign.population.draws import normal_draws

_POINTS = 2**14
_RIDGE = 1e-10
"""It lets one variable follow from the others."""
_LEAST_CHANCE = 1e-15


def chance_within(lows: Floats, highs: Floats, correlations: Floats) -> float:
    """For standard normal variables, by Genz's (1992) separation of variables. Limits may be infinite.

    It is exact for one variable. SciPy's own draws new points at each call, and a search for the least
    sample size needs a function that gives the same answer twice.
    """
    if (lows >= highs).any():
        return 0.0
    size = len(lows)
    root = np.linalg.cholesky(correlations + _RIDGE * np.eye(size))
    points = _points(size)
    chances = np.ones(len(points))
    normals = np.zeros_like(points)
    for index in range(size):
        mean = normals @ root[index]
        below = ndtr((lows[index] - mean) / root[index, index])
        inside = ndtr((highs[index] - mean) / root[index, index]) - below
        chances *= inside
        quantiles = below + points[:, index] * inside
        normals[:, index] = ndtri(np.clip(quantiles, _LEAST_CHANCE, 1 - _LEAST_CHANCE))
    return float(chances.mean())


@cache
def _points(size: int) -> Floats:
    """Sobol points in the unit cube. The first variable's chance is the same at all of them."""
    return np.full((1, 1), 0.5) if size == 1 else np.asarray(ndtr(normal_draws(_POINTS, size, 0, 0)))
