"""The times that one sample may take."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from operator import itemgetter

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.study import Optimize
from aggdesign.study.settings.sample_limits import SampleLimits

Range = tuple[float, float]
"""From a low time to a high one, both included."""

_MOST_STRETCHES = 10_000
_LOW_END = itemgetter(0)
_HIGH_END = itemgetter(1)


def decimal(value: float) -> float:
    """The value without the rounding error of binary arithmetic: 0.1 + 0.2 becomes 0.3."""
    return float(f"{value:.14g}")


class Region:
    """Closed stretches of time, in order. An allowed time is a stretch of no length.

    Attributes:
        stretches: The low and the high end of each.
        lows: The low ends, (stretches,).
        highs: The high ends, likewise.
        is_list: Whether every stretch is a single time.
    """

    def __init__(self, stretches: Iterable[Range]) -> None:
        self.stretches = list(stretches)
        self.lows = np.array([low for low, _ in self.stretches], dtype=np.float64)
        self.highs = np.array([high for _, high in self.stretches], dtype=np.float64)
        self.is_list = bool((self.lows == self.highs).all())

    def stretch(self, times: Floats) -> Ints:
        """The index of the stretch nearest to each time."""
        watersheds = (self.highs[:-1] + self.lows[1:]) / 2
        return np.searchsorted(watersheds, times)

    def nearest(self, times: Floats) -> Floats:
        """The time in the region that is closest to each of these."""
        index = self.stretch(times)
        return np.minimum(np.maximum(times, self.lows[index]), self.highs[index])

    def earliest(self, time: float) -> float:
        """The first time from this one on; infinite when there is none."""
        index = bisect_left(self.stretches, time, key=_HIGH_END)
        if index == len(self.stretches):
            return math.inf
        low, _ = self.stretches[index]
        return max(time, low)

    def latest(self, time: float) -> float:
        """The last time up to this one; minus infinity when there is none."""
        index = bisect_right(self.stretches, time, key=_LOW_END)
        if index == 0:
            return -math.inf
        _, high = self.stretches[index - 1]
        return min(time, high)

    def within(self, other: "Region") -> "Region":
        """The times that are in both."""
        return Region(
            (max(low, start), min(high, end))
            for low, high in self.stretches
            for start, end in other.stretches
            if start <= high and end >= low
        )

    def cut(self, breaks: Sequence[float], delay: float) -> "Region":
        """Split at sorted moments where the curve may jump or bend. What follows one starts `delay` later."""
        pieces = []
        for low, high in self.stretches:
            for moment in breaks[bisect_left(breaks, low) : bisect_left(breaks, high)]:
                if low <= moment:
                    pieces.append((low, moment))
                    low = min(decimal(moment + delay), high)
            pieces.append((low, high))
        return Region(pieces)


def hull(ranges: Sequence[Range]) -> Range:
    """The shortest range that holds all of these."""
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def union(ranges: Iterable[Range]) -> Region:
    """The times that are in any of these ranges."""
    stretches: list[Range] = []
    for low, high in sorted(ranges):
        if stretches and low <= stretches[-1][1]:
            last_low, last_high = stretches.pop()
            stretches.append((last_low, max(high, last_high)))
        else:
            stretches.append((low, high))
    return Region(stretches)


def permitted(low: float, high: float, settings: Optimize) -> Region:
    """What the `allowed_times` and `avoid_times` of [optimize] leave of a range."""
    allowed = tuple(sorted(set(settings.allowed_times or ())))
    return region_of(SampleLimits(0, False, low, high, allowed), settings)


def region_of(limits: SampleLimits, settings: Optimize, fixed_times: Iterable[float] = ()) -> Region:
    """The times that a sample may take. The ends of an avoided stretch remain.

    Args:
        limits: The sample's own.
        settings: Gives `avoid_times`, which a fixed sample does not keep to.
        fixed_times: Those of the fixed samples from which it must keep its `min_gap`.
    """
    low = limits.low
    high = limits.high
    if limits.fixed:
        return Region([(low, high)])
    avoided = _avoided(low, high, settings)
    if gap := limits.min_gap:
        avoided += [(decimal(round(time - gap, 12)), decimal(time + gap)) for time in fixed_times]
    not_avoided = _outside(avoided)
    if not limits.allowed:
        return Region([(low, high)]).within(not_avoided)
    listed = limits.allowed[bisect_left(limits.allowed, low) : bisect_right(limits.allowed, high)]
    return Region((time, time) for time in listed if not_avoided.earliest(time) == time)


def is_avoided(time: float, settings: Optimize) -> bool:
    """Whether a time lies strictly inside `avoid_times`."""
    return any(start < time < end for start, end in _avoided(time, time, settings))


def _outside(ranges: Iterable[Range]) -> Region:
    """All time that is not strictly inside one of these ranges."""
    stretches = []
    free_from = -math.inf
    for start, end in sorted(ranges):
        if start >= free_from:
            stretches.append((free_from, start))
        free_from = max(free_from, end)
    stretches.append((free_from, math.inf))
    return Region(stretches)


def _avoided(low: float, high: float, settings: Optimize) -> list[Range]:
    """`avoid_times`, repeated by `avoid_every` as far as is needed to cover a range."""
    period = settings.avoid_every
    stretches = [(start, end) for start, end in settings.avoid_times if start < end]
    if period is None:
        return stretches
    if any(end - start > period for start, end in stretches):
        return [(-math.inf, math.inf)]
    if (high - low) / period * len(stretches) > _MOST_STRETCHES:
        cause = f"This makes more than {_MOST_STRETCHES} stretches to avoid"
        raise InputError(cause, "Check its unit", place="optimize.avoid_every")
    repeated = []
    for start, end in stretches:
        first = math.floor((low - end) / period)
        last = math.ceil((high - start) / period)
        for repeat in range(first, last + 1):
            repeated.append((decimal(start + repeat * period), decimal(end + repeat * period)))
    return repeated
