"""Collections, for a source that knows only samples at single times: a gain is the difference of two."""

from collections.abc import Callable
from dataclasses import replace

from aggdesign.core.arrays import Floats
from aggdesign.generators.cohort import Cohort
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, Event, SampleEvent, Schedule

_ORDER_AT_ONE_TIME: dict[type, int] = {ChangeEvent: 0, SampleEvent: 1, DoseEvent: 2}


def with_gains(cohort: Cohort, at_points: Callable[[Cohort], Floats]) -> Floats:
    """A cohort's curves (subjects, samples), from a function that gives those of a cohort without collections."""
    samples = cohort.schedule.samples
    collected = [sample.column for sample in samples if sample.since is not None]
    if not collected:
        return at_points(cohort)
    values = at_points(replace(cohort, schedule=as_points(cohort.schedule)))
    curves = values[:, : len(samples)].copy()
    curves[:, collected] -= values[:, len(samples) :]
    return curves


def as_points(schedule: Schedule) -> Schedule:
    """An arm's schedule with each collection as its end. The starts follow, as further columns."""
    samples = schedule.samples
    steady = {event.time for event in schedule.events if type(event) is DoseEvent and event.steady_interval}
    events: list[Event] = [
        event._replace(since=None) if isinstance(event, SampleEvent) else event for event in schedule.events
    ]
    starts = [(sample.since, sample.output) for sample in samples if sample.since is not None]
    for column, (time, output) in enumerate(starts, len(samples)):
        events.append(SampleEvent(time, output, column, time in steady))
    events.sort(key=lambda event: (event.time, _ORDER_AT_ONE_TIME[type(event)]))
    return schedule._replace(events=tuple(events))
