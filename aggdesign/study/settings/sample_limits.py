"""The limits that hold for each sample, from the sample itself, its visit, its arm and `[optimize]`.

The nearest range wins. `allowed_times` and `avoid_times` then narrow it, whichever it is. Nothing limits a
fixed sample, but free ones keep `min_gap` from it.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.settings.optimize import Optimize
from aggdesign.study.time_text import time_texts

_Range = tuple[float, float]


class SampleLimits(NamedTuple):
    """Where one sample may be taken. All times are absolute.

    Attributes:
        number: The sample's index in its arm's `plan`.
        fixed: It stays where it is. `low` and `high` are then its time.
        low: The earliest time.
        high: The latest time.
        allowed: The only times that it may take, in order, of which some may lie outside its range. Empty
            if any time will do.
        min_gap: Its least distance from another sample of its output, unless both are fixed.
        key: The path of the key that gives the range, such as "arms[1].times". Empty if none does, so that
            the range is the span of its visit's samples, of the allowed times, or of the study's samples.
        visit: The index of the sample's visit among the arm's. None for one of the arm's own samples.
    """

    number: int
    fixed: bool
    low: float
    high: float
    allowed: tuple[float, ...] = ()
    min_gap: float = 0.0
    key: str = ""
    visit: int | None = None

    @property
    def is_stated(self) -> bool:
        """Whether the study says where the sample may be, so that no default stands in."""
        return bool(self.key or self.allowed)

    @property
    def is_general(self) -> bool:
        """Whether the sample is free, with a range that is the whole study's and not of its own."""
        return not self.fixed and self.visit is None and self.key in ("", "optimize.times")

    @property
    def kind(self) -> Hashable:
        """What two samples of one output share if they could swap their times to no effect."""
        return self.fixed, self.low, self.high, self.allowed, self.visit

    def held_at(self, time: float) -> "SampleLimits":
        """The limits of the same sample, were it fixed at this time."""
        return self._replace(fixed=True, low=time, high=time, allowed=())


class _Stay(NamedTuple):
    """How far a visit reaches: from `start` to its last sample, and at most to `end`."""

    start: float
    last_sample: float
    end: float


def limits_of(arms: Sequence[Arm], settings: Optimize) -> tuple[tuple[SampleLimits, ...], ...]:
    """For each arm, the limits of each sample of its `plan`.

    A sample of a visit that has no range stays in that visit. Without `times` or `allowed_times` that is
    from `at` to the visit's last sample. With them it may be later, up to the next dose or the next visit.

    Raises:
        InputError: `times` has the wrong number of ranges, or leaves a visit no time.
    """
    times = [0.0, *(sample.time for arm in arms for sample in arm.plan)]
    span = (min(times), max(times))
    return tuple(_ArmLimits(arm, index, settings, span).of_plan() for index, arm in enumerate(arms))


class _ArmLimits:
    """What the samples of one arm have in common. `span` is the range of last resort."""

    def __init__(self, arm: Arm, index: int, settings: Optimize, span: _Range) -> None:
        self.arm = arm
        self.index = index
        self.place = f"arms[{index + 1}]"
        self.times = arm.times or settings.times or ()
        self.times_key = f"{self.place}.times" if arm.times else "optimize.times"
        self.allowed = tuple(sorted(set(arm.allowed_times or settings.allowed_times or ())))
        self.min_gap = settings.min_gap if arm.min_gap is None else arm.min_gap
        self.span = (self.allowed[0], self.allowed[-1]) if self.allowed else span
        self.counts = Counter(sample.output for sample in arm.plan)
        self.stays = _stays_of(arm)

    def of_plan(self) -> tuple[SampleLimits, ...]:
        """The limits of each sample."""
        return tuple(self._of(number, sample) for number, sample in enumerate(self.arm.plan))

    def _of(self, number: int, sample: PlannedSample) -> SampleLimits:
        if sample.fixed:
            key = f"{self.place}.{sample.place}"
            return SampleLimits(number, True, sample.time, sample.time, (), self.min_gap, key, sample.visit)
        if sample.range is not None:
            limits = sample.range
            key = self._key_of_range(sample)
        else:
            limits = self._typed_range(number) if self.times else self.span
            key = self.times_key if self.times else ""
            if sample.visit is not None:
                limits = self._within_visit(sample, self.stays[sample.visit], limits)
        return SampleLimits(number, False, *limits, self.allowed, self.min_gap, key, sample.visit)

    def _key_of_range(self, sample: PlannedSample) -> str:
        if sample.visit is not None:
            entry = self.arm.visits[sample.visit].samples[sample.output][sample.position]
            if getattr(entry, "range", None) is None:
                return f"{self.place}.visits[{sample.visit + 1}].times"
        return f"{self.place}.{sample.place}.range"

    def _typed_range(self, number: int) -> _Range:
        """`times` has one range for all samples, one for each, or one for each of an output's."""
        ranges = len(self.times)
        samples = len(self.arm.plan)
        if ranges in (1, samples) or set(self.counts.values()) == {ranges}:
            return self.times[number % ranges]
        cause = f"There are {ranges} ranges, and arm {self.index + 1} has {samples} samples"
        raise InputError(cause, "Give one range for all samples, or one for each", self.times_key)

    def _within_visit(self, sample: PlannedSample, stay: _Stay, limits: _Range) -> _Range:
        if not self.times:
            latest = min(stay.end, self.allowed[-1]) if self.allowed else stay.last_sample
            return stay.start, max(latest, stay.last_sample)
        low = max(limits[0], stay.start)
        high = min(limits[1], stay.end)
        if low > high:
            start, first, last = time_texts([stay.start, *limits])
            cause = (
                f"This sample's visit starts at {start}, and {self.times_key}, which counts from time 0, "
                f"allows it only {first} to {last}"
            )
            fix = "Give the visit its own times = [low, high], which count from its at"
            raise InputError(cause, fix, f"{self.place}.{sample.place}")
        return low, high


def _stays_of(arm: Arm) -> list[_Stay]:
    """Each visit ends at the next dose or the next visit, unless its own samples go further."""
    if not arm.visits:
        return []
    times = [[visit.at] for visit in arm.visits]
    for sample in arm.plan:
        if sample.visit is not None:
            times[sample.visit].append(sample.time)
    starts = sorted(map(min, times))
    doses = sorted(time for dose in arm.doses for time in dose.times)
    stays = []
    for visit, of_visit in zip(arm.visits, times, strict=True):
        last_sample = max(of_visit)
        next_dose = max(bisect_right(doses, visit.at), bisect_left(doses, last_sample))
        next_visit = bisect_right(starts, visit.at)
        end = min([math.inf, *doses[next_dose : next_dose + 1], *starts[next_visit : next_visit + 1]])
        stays.append(_Stay(min(of_visit), last_sample, max(end, last_sample)))
    return stays
