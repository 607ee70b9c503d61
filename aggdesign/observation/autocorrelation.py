"""The correlation in time between one subject's residual errors."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints


class Correlation(NamedTuple):
    """Correlation matrices, and their derivatives in the half-life. Both are (..., samples, samples)."""

    matrix: Floats
    slope: Floats


def autocorrelation(times: Floats, series: Ints, half_lives: Floats) -> Correlation:
    """The correlation 2^(-|Δt| / half-life) between the samples of each series.

    The arguments are (..., samples). A half-life of 0 means independent errors. Otherwise two samples of a
    series at one time share their error, so the matrix can be singular.
    """
    gaps = np.abs(times[..., :, None] - times[..., None, :])
    is_same_series = series[..., :, None] == series[..., None, :]
    is_linked = is_same_series & (half_lives[..., None] > 0)
    half_life = np.where(is_linked, half_lives[..., None], 1.0)
    decay = math.log(2) * gaps / half_life
    matrix = np.where(is_linked, np.exp(-decay), np.eye(times.shape[-1]))
    return Correlation(matrix, matrix * decay / half_life)
