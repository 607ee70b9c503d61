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

    Args:
        times: Ascending, (points,).
        values: (subjects, points).
        kinks: Times at which the curves may bend, such as an infusion's end. One counts only at a point.

    Attributes:
        is_logged: The intervals that are interpolated on the log scale, (subjects, intervals).
        start_slopes: The slope at the start of each interval, on that interval's scale.
        end_slopes: The slope at its end.
    """

    def __init__(self, times: Floats, values: Floats, kinks: Sequence[float] = ()) -> None:
        self.times = times
        self.values = values
        corners: set[int] = set()
        for kink in kinks:
            corners.update(np.flatnonzero(np.isclose(times, kink, rtol=1e-4)).tolist())
        self.start_slopes, self.end_slopes = _slopes(times, values, corners)
        self.is_logged = np.zeros(self.start_slopes.shape, dtype=np.bool_)
        self._log_where_falling(corners)

    def __call__(self, times: Floats) -> Floats:
        """The curves (subjects, times), for times within the points."""
        interval = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        width = self.times[interval + 1] - self.times[interval]
        fraction = np.clip((times - self.times[interval]) / width, 0.0, 1.0)
        is_logged = self.is_logged[:, interval]
        left = self.values[:, interval]
        right = self.values[:, interval + 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            rise = np.where(is_logged, np.log(right / left), right - left)
        bend = (1 - fraction) * self.start_slopes[:, interval] - fraction * self.end_slopes[:, interval]
        change = fraction**2 * (3 - 2 * fraction) * rise + width * fraction * (1 - fraction) * bend
        factor = np.exp(np.where(is_logged, change, 0.0))
        return np.where(is_logged, left * factor, left + change)

    def _log_where_falling(self, corners: set[int]) -> None:
        """Within the first run of points at which every curve is positive."""
        positive = all_along(self.values > 0, 0)
        first = int(np.argmax(positive))
        stop = first + int(np.argmin(np.append(positive[first:], False)))
        if stop - first < 2:
            return
        logs = np.log(self.values[:, first:stop])
        start_slopes, end_slopes = _slopes(
            self.times[first:stop], logs, {corner - first for corner in corners}
        )
        falling = np.diff(logs) < 0
        intervals = slice(first, stop - 1)
        self.is_logged[:, intervals] = falling
        np.copyto(self.start_slopes[:, intervals], start_slopes, where=falling)
        np.copyto(self.end_slopes[:, intervals], end_slopes, where=falling)


def _slopes(times: Floats, values: Floats, corners: set[int]) -> tuple[Floats, Floats]:
    """The slope at the start and at the end of each interval. They differ at the points in `corners`."""
    last = len(times) - 1
    cuts = sorted({0, last, *(corner for corner in corners if 0 < corner < last)})
    runs = [slice(low, high + 1) for low, high in pairwise(cuts)]
    by_run = [_limited_slopes(times[run], values[:, run]) for run in runs]
    at_starts = np.hstack([slopes[:, :-1] for slopes in by_run])
    at_ends = np.hstack([slopes[:, 1:] for slopes in by_run])
    return at_starts, at_ends


def _limited_slopes(times: Floats, values: Floats) -> Floats:
    """A spline's slope at each point, within the bounds that keep the pieces from overshooting.

    At a turning point it lies between the two secants, and elsewhere between 0 and three times the lesser.
    """
    from scipy.interpolate import CubicSpline

    slopes = CubicSpline(times, values, axis=1)(times, 1)
    secants = np.diff(values) / np.diff(times)
    before = np.hstack([secants[:, :1], secants])
    after = np.hstack([secants, secants[:, -1:]])
    steepest = np.sign(after) * 3 * np.minimum(np.abs(before), np.abs(after))
    is_turning = before * after < 0
    first_bound = np.where(is_turning, before, 0.0)
    second_bound = np.where(is_turning, after, steepest)
    return np.clip(slopes, np.minimum(first_bound, second_bound), np.maximum(first_bound, second_bound))
