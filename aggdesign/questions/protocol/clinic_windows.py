"""Windows as a protocol states them: round amounts, the same either way where there is room."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.questions.protocol.grid import WEEK
from aggdesign.questions.window_limits import HIGH, LOW, WindowLimits
from aggdesign.search.design import Design, Group
from aggdesign.study import Study
from aggdesign.study.clinic.clock import HOUR, MINUTE, Clock
from aggdesign.study.clinic.dosing import administrations
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.settings.protocol import DAY
from aggdesign.study.settings.sample_limits import SampleLimits

_AMOUNTS = (
    *(0, 1, 2, 5, 10, 15, 30),
    *(minutes * MINUTE for minutes in (1, 2, 3, 5, 10, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 4, 6, 12)),
    *(days * DAY for days in (1, 2, 3, 7)),
)
"""The seconds by which a window may reach either way."""
_SHARE_OF_ELAPSED = 0.2
"""A window reaches at most this share of the time since the dose."""
_SHARE_OF_DISTANCE = 0.4
"""And this share of the way to the next sample, so that two windows never meet."""
_WORKABLE = (5 * MINUTE, 3 * MINUTE, 2 * MINUTE)
"""Every window reaches the first of these that the efficiency allows, unless something is too near."""
_WITHIN_FIRST_WEEK = 4 * HOUR
"""The longest reach for a sample that is timed in hours, and not by its day."""
_INTO_NIGHT = HOUR
"""The reach that a window may have although it then passes into the night."""
_BEFORE_DOSE = 30 * MINUTE
_BEFORE_RARE_DOSE = 2 * HOUR
"""For a dose that comes a week or more after the one before."""
_SLACK = 1e-3
"""In seconds. It covers the rounding error of late times."""


class ClinicWindows(WindowLimits):
    """All that is drawn from a subject at one time shares a window, and so do arms with the same schedule.

    Windows also stop at closed hours and at the end of an infusion. `min_gap` is between the planned times.

    Args:
        study: With its planned times, and a clock.
        design: Its groups, whose arms may have a steady state that begins earlier than the study's.
        limits: For each group, those of each sample.
    """

    def __init__(self, study: Study, design: Design, limits: Sequence[Sequence[SampleLimits]]) -> None:
        self.clock = Clock.of(study)
        self._schedules = list(dict.fromkeys(map(_schedule_of, design)))
        times = np.concatenate([group.times for group in design])
        reach = _AMOUNTS[-1] / self.clock.unit
        reach = min(reach, max(np.abs(times).max(), np.ptp(times), _BEFORE_RARE_DOSE / self.clock.unit))
        without_gap = [[of_sample._replace(min_gap=0.0) for of_sample in of_group] for of_group in limits]
        super().__init__(study, design, without_gap, (times.min() - reach, times.max() + reach))
        self.longest = np.full(len(self.times), np.inf)
        for group, windows in zip(design, self.window_of, strict=True):
            self._keep_to_dosing(group, windows.tolist())
        for earlier, later in self.neighbours:
            share = _SHARE_OF_DISTANCE * (self.times[later] - self.times[earlier])
            for window, side in ((earlier, HIGH), (later, LOW)):
                if self.rooms[side, window] != self.times[window]:
                    self.longest[window] = min(self.longest[window], share)
        self._keep_to_hours()
        self._until_night = [self._seconds_to_night(time) for time in self.times.tolist()]
        self.rooms = self._at(np.minimum(np.abs(self.rooms - self.times), self.longest))

    def _series_of(self, group: Group) -> list[Hashable]:
        """An arm that only leaves out some draws of another, as a placebo arm may, has its windows too."""
        draws, doses = _schedule_of(group)
        fuller = [other for other, its_doses in self._schedules if its_doses == doses and draws <= other]
        return [(max(fuller, key=len), doses)] * len(group.times)

    def _note_allowed_times(self, group: Group, first: float, last: float) -> None:
        """It goes without saying that a protocol's window holds more than the planned time."""

    def _keep_to_dosing(self, group: Group, windows: Sequence[int]) -> None:
        """A sample at the end of an infusion is taken before it ends, as one at a dose is before that."""
        arm = self.study.arms[group.origin]
        doses = administrations(arm, self.study.model)
        moments = {dose.time for dose in doses} | {end for dose in doses for end in dose.ends}
        starts = [dose.time for dose in doses if not dose.is_implied]
        stops = [dose.time for dose in doses if dose.is_stop]
        ends = sorted([-math.inf, *stops, *(end for dose in doses for end in dose.ends), math.inf])
        for sample, window in zip(arm.plan, windows, strict=True):
            time = sample.time
            following = bisect_left(ends, time - _SLACK / self.clock.unit)
            self.rooms[HIGH, window] = min(self.rooms[HIGH, window], max(ends[following], time))
            self.rooms[LOW, window] = max(self.rooms[LOW, window], (ends[following - 1] + time) / 2)
            if time in moments:
                longest = self._before_dose(time, starts)
            else:
                longest = self._after_dose(self._elapsed(sample, starts, group))
            self.longest[window] = min(self.longest[window], longest)

    def _after_dose(self, elapsed: float) -> float:
        seconds = elapsed * self.clock.unit
        longest = max(_SHARE_OF_ELAPSED * seconds, min(_WORKABLE[0], _SHARE_OF_DISTANCE * seconds))
        if seconds < WEEK - _SLACK:
            longest = min(longest, _WITHIN_FIRST_WEEK)
        return longest / self.clock.unit

    def _before_dose(self, time: float, starts: Sequence[float]) -> float:
        index = bisect_left(starts, time)
        if index == 0:
            return _BEFORE_DOSE / self.clock.unit
        elapsed = time - starts[index - 1]
        usual = _BEFORE_RARE_DOSE if elapsed * self.clock.unit >= WEEK else _BEFORE_DOSE
        return min(usual / self.clock.unit, _SHARE_OF_ELAPSED * elapsed)

    def _elapsed(self, sample: PlannedSample, starts: Sequence[float], group: Group) -> float:
        """The time since the latest dose, or until the first. Without doses, since the visit or time 0."""
        if starts:
            return abs(sample.time - starts[max(bisect_left(starts, sample.time) - 1, 0)])
        origin = 0.0 if sample.visit is None else group.arm.visits[sample.visit].at
        return abs(sample.time - origin) or _BEFORE_DOSE / _SHARE_OF_ELAPSED / self.clock.unit

    def _keep_to_hours(self) -> None:
        for window, time in enumerate(self.times.tolist()):
            opens, closes = self.clock.open_around(time)
            self.rooms[LOW, window] = max(self.rooms[LOW, window], opens)
            self.rooms[HIGH, window] = min(self.rooms[HIGH, window], closes)

    def _seconds_to_night(self, time: float) -> float:
        """Where the study gives no hours, how far a window of less than a day may reach either way."""
        if self.clock.hours:
            return math.inf
        morning, evening = self.clock.or_daytime().open_around(time)
        return max(min(time - morning, evening - time) * self.clock.unit, _INTO_NIGHT)

    def least_windows(self) -> Iterator[Floats]:
        """The limits below which no window should go, from what a clinic wants to the narrowest."""
        rooms = np.abs(self.rooms - self.times)
        for seconds in _WORKABLE:
            yield self._at(np.minimum(rooms, seconds / self.clock.unit))
        yield self.narrowest()

    def narrowest(self) -> Floats:
        """The limits of the least windows that are worth stating."""
        return self.rounded(np.array([self.times, self.times]))

    def rounded(self, limits: Floats) -> Floats:
        """The side that the efficiency limits most sets both. None is narrower than a minute for its sake."""
        reaches = np.abs(limits - self.times)
        rooms = np.abs(self.rooms - self.times)
        is_short = reaches < rooms - _SLACK / self.clock.unit
        amounts = np.where(is_short, reaches, np.inf).min(axis=0)
        least = (1 if self.clock.unit <= MINUTE else MINUTE) / self.clock.unit
        return self._at(np.minimum(rooms, np.maximum(amounts, least)))

    def _at(self, reaches: Floats) -> Floats:
        """The limits that reach the longest round amounts within these, (2, windows)."""
        unit = self.clock.unit
        limits = np.array([self.times, self.times])
        for side, window in np.ndindex(reaches.shape):
            reach = float(reaches[side, window]) * unit
            if reach < DAY - _SLACK:
                reach = min(reach, self._until_night[window])
            amount = _AMOUNTS[bisect_right(_AMOUNTS, reach + _SLACK) - 1]
            if amount:
                seconds = self.times[window] * unit + (amount if side == HIGH else -amount)
                limits[side, window] = round(seconds, 6) / unit
        return np.clip(limits, *self.rooms)


def _schedule_of(group: Group) -> tuple[frozenset[float], frozenset[float]]:
    """The times of its draws, and of its doses."""
    return frozenset(group.times.tolist()), frozenset(time for dose in group.arm.doses for time in dose.times)
