"""Collections, for a source that knows only samples at single times: a gain is the difference of two."""


from aggdesign.core.arrays import Floats
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, Event, SampleEvent, Schedule

_ORDER_AT_ONE_TIME: dict[type, int] = {ChangeEvent: 0, SampleEvent: 1, DoseEvent: 2}


def with_gains(schedule: Schedule, points: Floats) -> Floats:
    """The curves (subjects, samples) on a schedule, from those on its `as_points`."""
    samples = schedule.samples
    collected = [sample.column for sample in samples if sample.since is not None]
    if not collected:
        return points
    curves = points[:, : len(samples)].copy()
    curves[:, collected] -= points[:, len(samples) :]
    return curves


def as_points(schedule: Schedule) -> Schedule:
    """An arm's schedule with each collection as its end. The starts follow, as further columns."""
    samples = schedule.samples
    if all(sample.since is None for sample in samples):
        return schedule
    steady = {event.time for event in schedule.events if type(event) is DoseEvent and event.steady_interval}
    events: list[Event] = [
        event._replace(since=None) if isinstance(event, SampleEvent) else event for event in schedule.events
    ]
    starts = [(sample.since, sample.output) for sample in samples if sample.since is not None]
    for column, (time, output) in enumerate(starts, len(samples)):
        events.append(SampleEvent(time, output, column, time in steady))
    events.sort(key=lambda event: (event.time, _ORDER_AT_ONE_TIME[type(event)]))
    return schedule._replace(events=tuple(events))
