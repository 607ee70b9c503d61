"""Which stretches of an arm's time are drawn, a panel each: its whole course, or its sampled intervals."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from aggdesign.assess.bands import span_of
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.dosing import administrations
from aggdesign.study.design.samples import PlannedSample

_MOST_DOSES_OF_SHORT_COURSE = 4
_LEAST_SAMPLED_SHARE = 0.5
"""Even a short course is split if its sampled intervals make up less of it than this, as with a washout."""
_MOST_LEGIBLE_DOSES = 30
"""Up to this many doses, a course with too many sampled intervals is drawn whole."""
_PRE_DOSE_SHARE = 0.05
"""A sample this near to the end of its dosing interval is a trough."""
_LONGEST_INTERVAL = 12
"""An interval is drawn to its end unless it is this many times as long as the latest time after a dose."""
_SHORTENED = 1.5
"""It is then drawn to this multiple of that time."""


class Mark(NamedTuple):
    """A sample as it is drawn.

    Attributes:
        sample: As planned.
        window: Its earliest and latest time. None if it has no window.
    """

    sample: PlannedSample
    window: tuple[float, float] | None = None

    @property
    def first(self) -> float:
        """The earliest time that it takes up."""
        start = self.sample.time if self.sample.start is None else self.sample.start
        return min(start, *(self.window or (start,)))

    @property
    def last(self) -> float:
        """The latest."""
        return max(self.sample.time, *(self.window or (self.sample.time,)))


class Stretch(NamedTuple):
    """The times of one panel, all absolute.

    Attributes:
        low: Where it begins.
        high: Where it ends.
        marks: The samples in it.
        dose: The time of the dose that its axis counts from. None for a whole course.
    """

    low: float
    high: float
    marks: Sequence[Mark]
    dose: float | None = None

    @property
    def origin(self) -> float:
        """The time that is drawn at 0."""
        return self.dose or 0.0


def stretches_of(study: Study, arm: Arm, marks: Sequence[Mark]) -> list[Stretch]:
    """One for each sampled dosing interval of a long regimen, or else one for the whole course."""
    whole = _whole_course(study, arm, marks)
    doses = dose_times(study, arm)
    given = bisect_right(doses, whole.high)
    if given < 2:
        return [whole]
    intervals = _intervals(doses, _by_dose(arm, doses, marks))
    if study.generator is not None and study.generator.profiles:  # An export may end at the last sample.
        intervals = [stretch._replace(high=min(stretch.high, whole.high)) for stretch in intervals]
    sampled = sum(stretch.high - stretch.low for stretch in intervals)
    is_short = given <= _MOST_DOSES_OF_SHORT_COURSE
    return [whole] if is_short and sampled >= _LEAST_SAMPLED_SHARE * (whole.high - whole.low) else intervals


def at_most(count: int, study: Study, arm: Arm, stretches: Sequence[Stretch]) -> list[Stretch]:
    """No more than `count`: the whole course if it is legible, or else those with the most samples.

    Among equals the first and the last come first, since they show how far the drug accumulates.
    """
    if len(stretches) <= count:
        return list(stretches)
    whole = _whole_course(study, arm, [mark for stretch in stretches for mark in stretch.marks])
    if bisect_right(dose_times(study, arm), whole.high) <= _MOST_LEGIBLE_DOSES:
        return [whole]
    ends = (0, len(stretches) - 1)
    ranked = sorted(
        range(len(stretches)), key=lambda index: (-len(stretches[index].marks), index not in ends)
    )
    return [stretches[index] for index in sorted(ranked[:count])]


def dose_times(study: Study, arm: Arm) -> list[float]:
    """When the arm's subjects are dosed, in order."""
    return [dose.time for dose in administrations(arm, study.model) if not dose.is_implied]


def _whole_course(study: Study, arm: Arm, marks: Sequence[Mark]) -> Stretch:
    low, high = span_of(study, arm)
    return Stretch(
        min(low, *(mark.first for mark in marks)), max(high, *(mark.last for mark in marks)), marks
    )


def _by_dose(arm: Arm, doses: Sequence[float], marks: Sequence[Mark]) -> dict[int, list[Mark]]:
    """The marks under the index of the dose that they are drawn with.

    A trough goes before the dose that follows it, as a pre-dose sample. It closes the interval before only
    if that alone has other samples, and its visit does not begin with the following dose.
    """
    groups: dict[int, list[Mark]] = {}
    troughs = []
    for mark in marks:
        sample = mark.sample
        if sample.start is not None:
            groups.setdefault(max(bisect_right(doses, sample.start) - 1, 0), []).append(mark)
            continue
        following = bisect_left(doses, sample.time)
        if 0 < following < len(doses) and _is_trough(arm, sample, doses[following - 1], doses[following]):
            troughs.append((following, mark))
        else:
            groups.setdefault(max(following - 1, 0), []).append(mark)
    sampled = set(groups)
    for following, mark in troughs:
        closes = following - 1 in sampled and following not in sampled
        opens_visit = _visit_time(arm, mark.sample) == doses[following]
        groups.setdefault(following - 1 if closes and not opens_visit else following, []).append(mark)
    return dict(sorted(groups.items()))


def _visit_time(arm: Arm, sample: PlannedSample) -> float | None:
    return None if sample.visit is None else arm.visits[sample.visit].at


def _is_trough(arm: Arm, sample: PlannedSample, previous: float, following: float) -> bool:
    visit_time = _visit_time(arm, sample)
    if visit_time in (previous, following):
        return visit_time == following or sample.time == following
    return following - sample.time <= _PRE_DOSE_SHARE * (following - previous)


def _intervals(doses: Sequence[float], groups: dict[int, list[Mark]]) -> list[Stretch]:
    """The last dose is taken to have the interval of the one before it."""
    latest = max(mark.last - doses[index] for index, marks in groups.items() for mark in marks)
    longest = _LONGEST_INTERVAL * latest if latest > 0 else math.inf
    stretches = []
    for index, marks in groups.items():
        dose = doses[index]
        end = doses[index + 1] if index + 1 < len(doses) else dose + (dose - doses[index - 1])
        if end - dose > longest:
            end = dose + _SHORTENED * latest
        low = min(dose, *(mark.first for mark in marks))
        stretches.append(Stretch(low, max(end, *(mark.last for mark in marks)), marks, dose))
    return stretches
