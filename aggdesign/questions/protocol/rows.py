"""The rows of a schedule, with each window in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aggdesign.assess.wording import counted
from aggdesign.core.arrays import Floats, Ints
from aggdesign.study import Study
from aggdesign.study.clinic.clock import MINUTE, Clock
from aggdesign.study.clinic.labels import ArmTimes
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.settings.protocol import DAY

NO_WINDOW = "on time"
"""Stands for the window of a sample that may be neither early nor late."""


class ProtocolRow(NamedTuple):
    """One sample of the schedule. Its times are absolute, in the study's unit.

    Attributes:
        arm: The arm's label.
        visit: The visit's name, or the day for a sample outside any visit.
        output: What is observed.
        time: When it is planned. For a collection, its end.
        low: The earliest time at which it may be taken.
        high: The latest.
        label: As in "Day 29, pre-dose".
        clock: As in "08:00".
        window: The window in words, as in "± 15 min" or "within 30 min before dose".
        window_clock: The window by the clock, as in "08:45 to 09:15". Empty if there is no window.
        start: When a collection starts. None for a sample at one time.
    """

    arm: str
    visit: str
    output: str
    time: float
    low: float
    high: float
    label: str
    clock: str
    window: str
    window_clock: str
    start: float | None = None


def rows_of(study: Study, window_of: Sequence[Ints], limits: Floats) -> Iterator[ProtocolRow]:
    """Arm after arm, in the order in which the clinic acts.

    Args:
        study: Its arms are the schedule.
        window_of: For each arm, the window of each sample of its plan.
        limits: The low and the high end of each window, (2, windows).
    """
    for name, arm, windows in zip(study.arm_names, study.arms, window_of, strict=True):
        times = ArmTimes(study, arm)
        for sample, window in sorted(zip(arm.plan, windows, strict=True), key=lambda pair: _order(pair[0])):
            low, high = limits[:, window].tolist()
            when = times.of(sample)
            yield ProtocolRow(
                arm=name,
                visit=when.visit,
                output=sample.output,
                time=sample.time,
                low=low,
                high=high,
                label=when.label,
                clock=when.clock,
                window=_window_text(times, sample, low, high),
                window_clock=_clock_range(times.clock, sample.time, low, high),
                start=sample.start,
            )


def _order(sample: PlannedSample) -> tuple[float, float]:
    return sample.time if sample.start is None else sample.start, sample.time


def _window_text(times: ArmTimes, sample: PlannedSample, low: float, high: float) -> str:
    if sample.start is not None:
        return "whole interval"
    before = _reach_text(times.clock, sample.time - low) if low < sample.time else ""
    after = _reach_text(times.clock, high - sample.time) if high > sample.time else ""
    event = times.event_at(sample.time)
    if event and not after:
        return f"within {before} before {event}" if before else f"just before {event}"
    if before and after:
        return f"± {before}" if before == after else f"{before} earlier to {after} later"
    if before or after:
        return f"up to {before} earlier" if before else f"up to {after} later"
    return NO_WINDOW


def _reach_text(clock: Clock, reach: float) -> str:
    """A visit's window is in days, whatever the study's unit."""
    days, rest = divmod(round(reach * clock.unit), DAY)
    return counted(days, "day") if days and not rest else clock.length_text(reach)


def _clock_range(clock: Clock, time: float, low: float, high: float) -> str:
    if low == high:
        return ""
    if clock.day(low) == clock.day(time) == clock.day(high):
        is_brief = any(0 < round(reach * clock.unit) < MINUTE for reach in (time - low, high - time))
        return f"{clock.time_of_day(low, is_brief)} to {clock.time_of_day(high, is_brief)}"
    return f"{clock.day_and_time(low)} to {clock.day_and_time(high)}"
