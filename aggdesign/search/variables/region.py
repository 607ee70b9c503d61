"""The times that one sample may take, and the placing of several samples a least gap apart."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.study import Optimize

MOST_STRETCHES = 10_000
_MOST_ORDERS = 20_000


def decimal(value: float) -> float:
    """The value without the noise of binary arithmetic: 0.1 + 0.2 becomes 0.3."""
    return float(f"{value:.14g}")


class Region:
    """Closed stretches of time, in order. An allowed time is a stretch of no length."""

    def __init__(self, stretches: Iterable[tuple[float, float]]) -> None:
        self.stretches = list(stretches)
        self.lows = np.array([low for low, _ in self.stretches], dtype=np.float64)
        self.highs = np.array([high for _, high in self.stretches], dtype=np.float64)
        self.is_list = bool((self.lows == self.highs).all())

    def stretch(self, times: Floats) -> np.ndarray:
        """The index of the stretch nearest to each time."""
        return np.searchsorted((self.highs[:-1] + self.lows[1:]) / 2, times)

    def nearest(self, times: Floats) -> Floats:
        index = self.stretch(times)
        return np.minimum(np.maximum(times, self.lows[index]), self.highs[index])

    def earliest(self, time: float) -> float:
        """The first time from this one on; infinite when there is none."""
        index = bisect_left(self.stretches, time, key=lambda stretch: stretch[1])
        return max(time, self.stretches[index][0]) if index < len(self.stretches) else math.inf

    def latest(self, time: float) -> float:
        index = bisect_right(self.stretches, time, key=lambda stretch: stretch[0])
        return min(time, self.stretches[index - 1][1]) if index else -math.inf

    def within(self, other: "Region") -> "Region":
        """The times that are in both."""
        return Region(
            (max(low, start), min(high, end))
            for low, high in self.stretches
            for start, end in other.stretches
            if start <= high and end >= low
        )

    def cut(self, breaks: Sequence[float], delay: float) -> "Region":
        """Split at moments where the curve may jump or bend. What follows one starts `delay` later."""
        pieces = []
        for low, high in self.stretches:
            for moment in breaks[bisect_left(breaks, low) : bisect_left(breaks, high)]:
                if low <= moment:
                    pieces.append((low, moment))
                    low = min(decimal(moment + delay), high)
            pieces.append((low, high))
        return Region(pieces)


def union(ranges: Iterable[tuple[float, float]]) -> Region:
    """The times that are in any of these ranges."""
    stretches: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if stretches and low <= stretches[-1][1]:
            stretches[-1] = stretches[-1][0], max(high, stretches[-1][1])
        else:
            stretches.append((low, high))
    return Region(stretches)


def permitted(low: float, high: float, settings: Optimize) -> Region:
    """What `allowed_times` and `avoid_times` leave of a range. The ends of an avoided stretch remain."""
    stretches = [(low, high)]
    if settings.allowed_times:
        stretches = [(time, time) for time in sorted(set(settings.allowed_times)) if low <= time <= high]
    gaps, free_from = [], -math.inf
    for start, end in sorted(_avoided(low, high, settings)):
        if start >= free_from:
            gaps.append((free_from, start))
        free_from = max(free_from, end)
    gaps.append((free_from, math.inf))
    if settings.allowed_times:
        free = Region(gaps)
        return Region(stretch for stretch in stretches if free.earliest(stretch[0]) == stretch[0])
    return Region((max(low, start), min(high, end)) for start, end in gaps if start <= high and end >= low)


def _avoided(low: float, high: float, settings: Optimize) -> list[tuple[float, float]]:
    period = settings.avoid_every
    stretches = [(start, end) for start, end in settings.avoid_times if start < end]
    if period is None:
        return stretches
    if any(end - start > period for start, end in stretches):
        return [(-math.inf, math.inf)]
    if (high - low) / period * len(stretches) > MOST_STRETCHES:
        cause = f"This makes more than {MOST_STRETCHES} stretches to avoid"
        raise InputError(cause, "Check its unit", place="optimize.avoid_every")
    return [
        (decimal(start + repeat * period), decimal(end + repeat * period))
        for start, end in stretches
        for repeat in range(math.floor((low - end) / period), math.ceil((high - start) / period) + 1)
    ]


def spread_apart(times: Sequence[float], regions: Sequence[Region], gap: float) -> list[float] | None:
    """Times near these, in their order, within their regions and `gap` apart; None if that order has none."""
    order = sorted(range(len(times)), key=times.__getitem__)
    placed, limit = list(times), -math.inf
    for index in order:
        placed[index] = regions[index].earliest(max(placed[index], limit))
        limit = decimal(placed[index] + gap)
    limit = math.inf
    for index in reversed(order):
        placed[index] = regions[index].latest(min(placed[index], limit))
        limit = decimal(round(placed[index] - gap, 12))
    return placed if limit > -math.inf else None


def any_placement(regions: Sequence[Region], gap: float) -> list[float] | None:
    """One time in each region, all `gap` apart; None when no order of the samples allows it.

    Samples are placed as early as they can be, the most urgent first, with backtracking.
    """
    dead_ends: dict[tuple[int, ...], float] = {}
    placed = [0.0] * len(regions)
    urgent_first = tuple(sorted(range(len(regions)), key=lambda index: regions[index].highs[-1]))
    stack = [(urgent_first, -math.inf, -1, 0.0)]
    while stack:
        waiting, limit, last, time = stack.pop()
        if last >= 0:
            placed[last] = time
        if not waiting:
            return placed
        if dead_ends.get(waiting, math.inf) <= limit:
            continue
        dead_ends[waiting] = limit
        if len(dead_ends) > _MOST_ORDERS:
            cause = "No order of the samples was found that keeps min_gap within these ranges"
            raise InputError(cause, "Widen the ranges or lower min_gap", place="optimize.times")
        options = {id(regions[index]): index for index in reversed(waiting)}
        starts = {index: regions[index].earliest(limit) for index in options.values()}
        soonest = min(starts.values())
        deadlines = (regions[index].highs[-1] for index in waiting)
        crowded = any(decimal(soonest + k * gap) > deadline for k, deadline in enumerate(deadlines))
        if crowded or math.inf in starts.values():
            continue
        for index, start in starts.items():
            if start < soonest + gap:
                rest = tuple(other for other in waiting if other != index)
                stack.append((rest, decimal(start + gap), index, start))
    return None
