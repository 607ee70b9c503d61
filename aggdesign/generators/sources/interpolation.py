"""Exported curves between their time points: cubic, free of overshoot, logarithmic where they fall."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aggdesign.core.arrays import Floats, all_along


class Curves:
    """Subjects' curves on shared time points.

    Each interval is a cubic Hermite piece. Its slopes come from a spline that restarts at every kink, and
    are limited so that the piece is monotone wherever the points are (Hyman 1983). A falling interval is
    interpolated on the log scale, so a sparse exponential tail is exact.
    """

    def __init__(self, times: Floats, values: Floats, kinks: Sequence[float] = ()) -> None:
        self.times, self.values = times, values
        corners = {
            int(index) for kink in kinks for index in np.flatnonzero(np.isclose(times, kink, rtol=1e-4))
        }
        self.start, self.end = _slopes(times, values, corners)
        positive = all_along(values > 0, 0)
        first = int(np.argmax(positive))
        stop = first + int(np.argmin(np.append(positive[first:], False)))
        self.falling = np.zeros(self.start.shape, dtype=np.bool_)
        if stop - first >= 2:
            inner, logs = slice(first, stop - 1), np.log(values[:, first:stop])
            start, end = _slopes(times[first:stop], logs, {corner - first for corner in corners})
            self.falling[:, inner] = falling = np.diff(logs) < 0
            np.copyto(self.start[:, inner], start, where=falling)
            np.copyto(self.end[:, inner], end, where=falling)

    def __call__(self, times: Floats) -> Floats:
        """(subjects, times), for times within the points."""
        interval = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        width = self.times[interval + 1] - self.times[interval]
        part = np.clip((times - self.times[interval]) / width, 0.0, 1.0)
        falling, left, right = (
            self.falling[:, interval],
            self.values[:, interval],
            self.values[:, interval + 1],
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            rise = np.where(falling, np.log(right / left), right - left)
        bend = (1 - part) * self.start[:, interval] - part * self.end[:, interval]
        change = part**2 * (3 - 2 * part) * rise + width * part * (1 - part) * bend
        return np.where(falling, left * np.exp(np.where(falling, change, 0.0)), left + change)


def _slopes(times: Floats, values: Floats, corners: set[int]) -> tuple[Floats, Floats]:
    """The slope at the start and at the end of each interval."""
    last = len(times) - 1
    edges = sorted({0, last, *(corner for corner in corners if 0 < corner < last)})
    pieces = [_limited(times[low : high + 1], values[:, low : high + 1]) for low, high in pairwise(edges)]
    return np.hstack([piece[:, :-1] for piece in pieces]), np.hstack([piece[:, 1:] for piece in pieces])


def _limited(times: Floats, values: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    slopes = CubicSpline(times, values, axis=1)(times, 1)
    secants = np.diff(values) / np.diff(times)
    before, after = np.hstack([secants[:, :1], secants]), np.hstack([secants, secants[:, -1:]])
    monotone = np.sign(after) * 3 * np.minimum(np.abs(before), np.abs(after))
    turning = before * after < 0
    one, other = np.where(turning, before, 0.0), np.where(turning, after, monotone)
    return np.clip(slopes, np.minimum(one, other), np.maximum(one, other))
