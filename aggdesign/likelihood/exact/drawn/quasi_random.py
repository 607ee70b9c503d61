"""Quasi-random subjects in independent scrambles, of which each stratum and part has a stream of its own."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints

SCRAMBLES = 16
_BITS = 30
_IN_EFFECTS = 1.5  # the variance that is added to the draws, in all
_IN_SAMPLES = 1.5
_LEAST_PRECISION = 1e-6


class Drawn(NamedTuple):
    """Subjects' normal numbers, (scrambles, subjects, dimension), and their weights, which average 1."""

    normals: Floats
    weights: Floats


def drawn_subjects(rows: range, widenings: Floats, seed: int, stream: int, scrambles: int) -> Drawn:
    """Some rows of each scramble, with an SD of `widenings` in each dimension.

    A stream shifts the binary digits of the same Sobol points, which is far quicker than scrambling anew.
    """
    from scipy.special import ndtri

    dimension = len(widenings)
    shifts = np.random.default_rng([seed, stream, dimension]).integers(
        2**_BITS, size=(scrambles, 1, dimension)
    )
    corners = _corners((rows.stop - 1).bit_length(), dimension, seed, scrambles)[:, rows.start : rows.stop]
    standard = ndtri(((corners ^ shifts) + 0.5) / 2**_BITS)
    return Drawn(standard * widenings, widenings.prod() * np.exp(standard**2 @ (1 - widenings**2) / 2))


def widenings_for(effects: int, samples: int) -> Floats:
    """For a subject's z, and then its observations' quantiles.

    Much of the information comes from the tails. Drawn wider and weighted, they are seen more often, and what
    is averaged falls to 0 at the edges, which suits Sobol points.
    """
    of_effects = 1 + _IN_EFFECTS / effects
    of_samples = 1 + _IN_SAMPLES / (effects + samples)
    return np.sqrt([of_effects] * effects + [of_samples] * samples)


def rotation_for(slopes: Floats) -> Floats:
    """An orthogonal matrix whose first rows span what the data tell of z. Sobol's first axes are best.

    Args:
        slopes: (samples, effects): those of each observation's mean in z, in its SDs.
    """
    scores = np.vstack([slopes.T @ slopes + _LEAST_PRECISION * np.eye(slopes.shape[1]), slopes])
    return np.linalg.qr(scores, mode="complete")[0].T


@lru_cache(maxsize=4)
def _corners(exponent: int, dimension: int, seed: int, scrambles: int) -> Ints:
    from scipy.stats import qmc

    generators = [np.random.default_rng([seed, scramble]) for scramble in range(scrambles)]
    points = [
        qmc.Sobol(dimension, bits=_BITS, rng=generator).random_base2(exponent) for generator in generators
    ]
    return (np.array(points) * 2**_BITS).astype(np.int32)
