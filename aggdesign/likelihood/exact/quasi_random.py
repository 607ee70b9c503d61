"""Quasi-random subjects in independent scrambles, of which each stratum and part has a stream of its own."""

from functools import lru_cache

import numpy as np

from aggdesign.core.arrays import Floats, Ints

SCRAMBLES = 16
_BITS = 30


def subject_normals(
    rows: range, dimension: int, seed: int, stream: tuple[int, ...], scrambles: int
) -> Floats:
    """Some rows of each scramble, (scrambles, rows, dimension).

    A stream shifts the binary digits of the same Sobol points, which is far quicker than scrambling anew.
    """
    from scipy.special import ndtri

    shifts = np.random.default_rng([seed, *stream]).integers(2**_BITS, size=(scrambles, 1, dimension))
    exponent = (rows.stop - 1).bit_length()
    corners = _corners(exponent, dimension, seed, scrambles)[:, rows.start : rows.stop]
    return ndtri(((corners ^ shifts) + 0.5) / 2**_BITS)


@lru_cache(maxsize=4)
def _corners(exponent: int, dimension: int, seed: int, scrambles: int) -> Ints:
    from scipy.stats import qmc

    generators = [np.random.default_rng([seed, scramble]) for scramble in range(scrambles)]
    points = [
        qmc.Sobol(dimension, bits=_BITS, rng=generator).random_base2(exponent) for generator in generators
    ]
    return (np.array(points) * 2**_BITS).astype(np.int32)
