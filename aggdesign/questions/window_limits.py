"""Where a design's sampling windows may lie: within the limits on times, apart, and clear of every dose."""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.region import Range, decimal, permitted
from aggdesign.search.variables.spacing import GAP_SLACK
from aggdesign.search.variables.ties import number_of
from aggdesign.study import Study
from aggdesign.study.settings.sample_limits import SampleLimits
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
    (2, windows): the low ends, then the high ends. A fixed sample has a window too, and a collection none.

    Args:
        study: Its [optimize] table holds `avoid_times` and `same_times`.
        design: The planned samples, in the order of each arm's `plan`.
        limits: For each group, those of each sample.
        span: Bounds the samples for which the study gives no range.

    Attributes:
        times: The planned time of each window, (windows,).
        window_of: For each group, the window of each sample.
        neighbours: Each window with the next of its series.
        rooms: The limits that each window could reach if its neighbours took no time.
        warnings: Of samples that get no window, and of limits that could not be kept.
    """

    def __init__(
        self, study: Study, design: Design, limits: Sequence[Sequence[SampleLimits]], span: Range
    ) -> None:
        self.study = study
        self.design = design
        self.warnings: list[WarningText] = []
        numbers: dict[tuple[Hashable, float], int] = {}
        self.window_of: list[Ints] = [
            np.array([number_of(key, numbers) for key in self._keys_of(group)]) for group in design
        ]
        self.times = np.array([time for _, time in numbers])
        self.neighbours = _neighbours([series for series, _ in numbers], self.times)
        self.rooms = np.array([np.full(len(numbers), -np.inf), np.full(len(numbers), np.inf)])
        self._gaps = np.zeros(len(numbers))
        self._is_fixed = np.ones(len(numbers), dtype=np.bool_)
        for group, of_group, windows in zip(design, limits, self.window_of, strict=True):
            low, high = self._rooms_of(group, of_group, span)
            np.maximum.at(self.rooms[LOW], windows, low)
            np.minimum.at(self.rooms[HIGH], windows, high)
            np.maximum.at(self._gaps, windows, [of_sample.min_gap for of_sample in of_group])
            np.logical_and.at(self._is_fixed, windows, [sample.fixed for sample in group.arm.plan])
        self._stop_at_neighbours()
        for group, of_group in zip(design, limits, strict=True):
            self._warn_of_close_samples(group, of_group[0].min_gap)

    def _warn(self, kind: WarningKind, text: str) -> None:
        warning = WarningText(kind, text)
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _series_of(self, group: Group) -> list[Hashable]:
        tied = self.study.optimize.same_times
        arm = None if "arms" in tied else group.origin
        return [(arm, None if "outputs" in tied else output) for output in group.outputs.tolist()]

    def _keys_of(self, group: Group) -> Iterator[tuple[Hashable, float]]:
        """Each sample's series and time. A collection does not move, so it is no other sample's neighbour."""
        for series, sample in zip(self._series_of(group), group.arm.plan, strict=True):
            yield (series if sample.start is None else (group.origin, sample.output)), sample.time

    def _range_of(self, group: Group, limits: SampleLimits, span: Range) -> Range:
        """A pre-dose sample that is fixed at the start of its range may still be taken before that dose."""
        sample = group.arm.plan[limits.number]
        if sample.start is not None:
            return sample.time, sample.time
        if sample.fixed:
            low, high = sample.range or span
            is_pre_dose = low == sample.time and any(low in dose.times for dose in group.arm.doses)
            return (span[0] if is_pre_dose else low), high
        low, high = (limits.low, limits.high) if limits.key else span
        if not limits.allowed:
            return low, high
        first = limits.allowed[0]
        last = limits.allowed[-1]
        self._note_allowed_times(group, first, last)
        return max(low, first), min(high, last)

    def _note_allowed_times(self, group: Group, first: float, last: float) -> None:
        self._warn(
            WarningKind.SAMPLING_TIMES,
            f"{_key(group, 'allowed_times')} lists the times that may be planned. A window also holds the "
            f"times between them, but keeps within {time_text(first)} to {time_text(last)}.",
        )

    def _rooms_of(self, group: Group, limits: Sequence[SampleLimits], span: Range) -> Floats:
        """The earliest and the latest time for each sample, whatever the other samples do."""
        settings = self.study.optimize.unchecked(allowed_times=None)
        ranges = [self._range_of(group, of_sample, span) for of_sample in limits]
        regions = {pair: permitted(*pair, settings) for pair in set(ranges)}
        rooms = _between_doses(group)
        forbidden = []
        for number, sample in enumerate(group.arm.plan):
            time = sample.time
            stretches = regions[ranges[number]].stretches
            around = [(low, high) for low, high in stretches if low <= time <= high]
            if not around and sample.start is None:
                forbidden.append(time)
            low, high = around[0] if around else (time, time)
            rooms[LOW, number] = max(rooms[LOW, number], low)
            rooms[HIGH, number] = min(rooms[HIGH, number], high)
        name = self.study.arm_names[group.origin]
        if forbidden:
            self._warn(
                WarningKind.SAMPLING_TIMES,
                f"In {name}, the limits on times in {_owner(group)} forbid sampling at "
                f"{times_of(forbidden)}, so there is no window there. Move those samples, or widen the "
                "limits.",
            )
        points = {sample.time for sample in group.arm.plan if sample.start is None}
        if troughs := sorted(_steady_times(group) & points):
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
        is_exempt = self._is_fixed[earlier] and self._is_fixed[later]
        gap = 0.0 if is_exempt else max(self._gaps[earlier], self._gaps[later])
        return max(self.times[later] - self.times[earlier] - gap, 0.0)

    def _warn_of_close_samples(self, group: Group, gap: float) -> None:
        for output in group.arm.sample_times:
            samples = sorted((item.time, item.fixed) for item in group.arm.plan if item.output == output)
            distances = [
                later - earlier
                for (earlier, is_fixed), (later, is_next_fixed) in pairwise(samples)
                if not (is_fixed and is_next_fixed)
            ]
            if min(distances, default=gap) < gap * GAP_SLACK:
                self._warn(
                    WarningKind.SAMPLING_TIMES,
                    f"In {self.study.arm_names[group.origin]}, some samples of {output} are planned "
                    f"closer than {_key(group, 'min_gap')} = {time_text(gap)}, so their windows are too.",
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


def _key(group: Group, key: str) -> str:
    """The path of the key that holds for this group: its arm's own, or else that of [optimize]."""
    return f"optimize.{key}" if getattr(group.arm, key) is None else f"arms[{group.origin + 1}].{key}"


def _owner(group: Group) -> str:
    """Where the limits on this group's times are typed."""
    arm = group.arm
    has_own = arm.times or arm.allowed_times or any(sample.range for sample in arm.plan)
    return "the arm and [optimize]" if has_own else "[optimize]"


def _steady_times(group: Group) -> set[float]:
    return {dose.time for dose in group.arm.doses if dose.steady_state}


def _between_doses(group: Group) -> Floats:
    """The dose, or change of occasion or covariates, before each sample, and the one after it.

    A sample at the time of a dose is taken before it. One at the start of an occasion belongs to that.
    At steady state, the dose that would follow the last interval counts too, though the arm omits it.
    """
    doses = {time for dose in group.arm.doses for time in dose.times}
    doses |= {decimal(dose.times[-1] + (dose.every or 0.0)) for dose in group.arm.doses if dose.steady_state}
    occasion_starts = {*group.arm.occasions[1:], *group.arm.joint_covariates.change_times}
    moments = np.array(sorted({-np.inf, np.inf, *doses, *occasion_starts}))
    after = np.searchsorted(moments, group.times)
    after += np.isin(group.times, list(occasion_starts - doses))
    is_trough = np.isin(group.times, list(_steady_times(group)))
    earliest = np.where(is_trough, group.times, moments[after - 1])
    return np.array([earliest, moments[after]])
