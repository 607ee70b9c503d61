"""Where a design's sampling windows may lie: within the limits on times, apart, and clear of every dose."""

import math
from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.region import Range, decimal, hull, permitted
from aggdesign.search.variables.spacing import GAP_SLACK
from aggdesign.search.variables.ties import number_of, ranges_of
from aggdesign.study import Study
from aggdesign.study.time_text import time_text

LOW = 0
HIGH = 1
"""The rows of an array of limits."""
_DIGITS = 3
"""Of a limit's distance from its planned time."""


class WindowLimits:
    """The windows of a design, and the room that each has.

    A series is the samples of one output in one arm, joined with those that `same_times` ties to them.
    It has a window for each of its distinct times, so replicates share one. Limits are arrays
    (2, windows): the low ends, then the high ends.

    Args:
        study: Its [optimize] table holds the limits on times.
        design: The planned samples.
        span: Bounds the samples for which [optimize] gives no range.

    Attributes:
        times: The planned time of each window, (windows,).
        window_of: For each group, the window of each sample.
        neighbours: Each window with the next of its series.
        rooms: The limits that each window could reach if its neighbours took no time.
        warnings: Of samples that get no window, and of limits that could not be kept.
    """

    def __init__(self, study: Study, design: Design, span: Range) -> None:
        self.study = study
        self.design = design
        self.warnings: list[WarningText] = []
        numbers: dict[tuple[Hashable, float], int] = {}
        self.window_of: list[Ints] = []
        for group in design:
            keys = zip(self._series_of(group), group.times.tolist(), strict=True)
            self.window_of.append(np.array([number_of(key, numbers) for key in keys]))
        self.times = np.array([time for _, time in numbers])
        self.neighbours = _neighbours([series for series, _ in numbers], self.times)
        self.rooms = np.array([np.full(len(numbers), -np.inf), np.full(len(numbers), np.inf)])
        for group, windows in zip(design, self.window_of, strict=True):
            low, high = self._rooms_of(group, span)
            np.maximum.at(self.rooms[LOW], windows, low)
            np.minimum.at(self.rooms[HIGH], windows, high)
        self._stop_at_neighbours()
        self._warn_of_close_samples()

    def _warn(self, kind: WarningKind, text: str) -> None:
        warning = WarningText(kind, text)
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _series_of(self, group: Group) -> list[Hashable]:
        tied = self.study.optimize.same_times
        arm = None if "arms" in tied else group.origin
        return [(arm, None if "outputs" in tied else output) for output in group.outputs.tolist()]

    def _ranges(self, group: Group, span: Range) -> list[Range]:
        settings = self.study.optimize
        ranges = [span] * len(group.times)
        if settings.times:
            try:
                ranges = ranges_of(group, settings)
            except InputError as error:
                text = f"optimize.times: {error.cause}, so its windows keep to all together."
                self._warn(WarningKind.SUSPECT_INPUT, text)
                ranges = [hull(settings.times)] * len(group.times)
        if settings.allowed_times:
            first = min(settings.allowed_times)
            last = max(settings.allowed_times)
            ranges = [(max(low, first), min(high, last)) for low, high in ranges]
            self._warn(
                WarningKind.SAMPLING_TIMES,
                "optimize.allowed_times lists the times that may be planned. A window also holds the times "
                f"between them, but keeps within {time_text(first)} to {time_text(last)}.",
            )
        return ranges

    def _rooms_of(self, group: Group, span: Range) -> Floats:
        """The earliest and the latest time for each sample, whatever the other samples do."""
        settings = self.study.optimize.unchecked(allowed_times=None)
        ranges = self._ranges(group, span)
        regions = {pair: permitted(*pair, settings) for pair in set(ranges)}
        rooms = _between_doses(group)
        forbidden = []
        for sample, time in enumerate(group.times.tolist()):
            stretches = regions[ranges[sample]].stretches
            around = [(low, high) for low, high in stretches if low <= time <= high]
            if not around:
                forbidden.append(time)
            low, high = around[0] if around else (time, time)
            rooms[LOW, sample] = max(rooms[LOW, sample], low)
            rooms[HIGH, sample] = min(rooms[HIGH, sample], high)
        name = self.study.arm_names[group.origin]
        if forbidden:
            self._warn(
                WarningKind.SAMPLING_TIMES,
                f"In {name}, the limits on times in [optimize] forbid sampling at {times_of(forbidden)}, so "
                "there is no window there. Move those samples, or widen the limits.",
            )
        if troughs := sorted(_steady_times(group) & set(group.times.tolist())):
            self._warn(
                WarningKind.SAMPLING_TIMES,
                f"In {name}, the trough at {times_of(troughs)} has no window, because the steady state only "
                "begins with the dose there. To give it one, plan it at the end of that dosing interval.",
            )
        return rooms

    def _stop_at_neighbours(self) -> None:
        for earlier, later in self.neighbours:
            free = self._free_between(earlier, later)
            self.rooms[HIGH, earlier] = min(self.rooms[HIGH, earlier], decimal(self.times[earlier] + free))
            self.rooms[LOW, later] = max(self.rooms[LOW, later], decimal(self.times[later] - free))
        self.rooms = self._around_times(self.rooms)

    def _free_between(self, earlier: int, later: int) -> float:
        """How much of the time between two neighbours their windows may take up."""
        return max(self.times[later] - self.times[earlier] - self.study.optimize.min_gap, 0.0)

    def _warn_of_close_samples(self) -> None:
        gap = self.study.optimize.min_gap
        for group in self.design:
            for output, times in group.arm.sample_times.items():
                if any(later - earlier < gap * GAP_SLACK for earlier, later in pairwise(sorted(times))):
                    self._warn(
                        WarningKind.SAMPLING_TIMES,
                        f"In {self.study.arm_names[group.origin]}, some samples of {output} are planned "
                        f"closer than optimize.min_gap = {time_text(gap)}, so their windows are too.",
                    )

    def fitted(self, reaches: Floats) -> Floats:
        """The limits of windows that would reach this far before and after their times, if nothing hindered.

        Neighbours that would overlap share the time between them in proportion to their reaches.

        Args:
            reaches: The distances before, then after, (2, windows).
        """
        before, after = reaches.copy()
        for earlier, later in self.neighbours:
            free = self._free_between(earlier, later)
            onward = min(after[earlier], self.rooms[HIGH, earlier] - self.times[earlier])
            backward = min(before[later], self.times[later] - self.rooms[LOW, later])
            if onward + backward > free:
                after[earlier] = free * onward / (onward + backward)
                before[later] = free * backward / (onward + backward)
        return np.clip([self.times - before, self.times + after], *self.rooms)

    def rounded(self, limits: Floats) -> Floats:
        """Limits with few digits, for a protocol. They only move inwards, and not off the edge of a room."""
        rounded = limits.copy()
        for side, window in np.argwhere((limits != self.rooms) & (limits != self.times)):
            rounded[side, window] = _rounded_towards(limits[side, window], self.times[window])
        return self._around_times(rounded)

    def as_decimals(self, limits: Floats) -> Floats:
        """The same limits, with 0.1 + 0.2 as 0.3."""
        return self._around_times(np.vectorize(decimal)(limits))

    def _around_times(self, limits: Floats) -> Floats:
        """With no limit that rounding error has carried past its planned time."""
        return np.array([np.minimum(limits[LOW], self.times), np.maximum(limits[HIGH], self.times)])


def _neighbours(series_of: list[Hashable], times: Floats) -> list[tuple[int, int]]:
    """Each window with the next in time of its series."""
    by_series: dict[Hashable, list[int]] = {}
    for window in np.argsort(times, kind="stable").tolist():
        by_series.setdefault(series_of[window], []).append(window)
    return [pair for windows in by_series.values() for pair in pairwise(windows)]


def _rounded_towards(limit: float, time: float) -> float:
    places = _DIGITS - 1 - math.floor(math.log10(abs(limit - time)))
    steps = decimal(limit * 10.0**places)
    whole = math.floor(steps) if limit > time else math.ceil(steps)
    return round(whole / 10.0**places, places)


def _steady_times(group: Group) -> set[float]:
    return {dose.time for dose in group.arm.doses if dose.steady_state}


def _between_doses(group: Group) -> Floats:
    """The dose or change of occasion before each sample, and the one after it.

    A sample at the time of a dose is taken before it. One at the start of an occasion belongs to that.
    At steady state, the dose that would follow the last interval counts too, though the arm omits it.
    """
    doses = {time for dose in group.arm.doses for time in dose.times}
    doses |= {decimal(dose.times[-1] + (dose.every or 0.0)) for dose in group.arm.doses if dose.steady_state}
    occasion_starts = set(group.arm.occasions[1:])
    moments = np.array(sorted({-np.inf, np.inf, *doses, *occasion_starts}))
    after = np.searchsorted(moments, group.times)
    after += np.isin(group.times, list(occasion_starts - doses))
    is_trough = np.isin(group.times, list(_steady_times(group)))
    earliest = np.where(is_trough, group.times, moments[after - 1])
    return np.array([earliest, moments[after]])
