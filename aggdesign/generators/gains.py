"""Collections, for a source that knows only samples at single times: a gain is the difference of two."""

from aggdesign.core.arrays import Floats
from aggdesign.study.design.collections import split_collections
from aggdesign.study.design.schedule import SampleEvent, Schedule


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
    """The schedule with each collection as its end. The starts follow, as further columns."""
    samples = schedule.samples
    collected = [sample.column for sample in samples if sample.since is not None]
    if not collected:
        return schedule
    column_of_start = {~column: place for place, column in enumerate(collected, len(samples))}
    events = (
        event._replace(column=column_of_start.get(event.column, event.column), since=None)
        if isinstance(event, SampleEvent)
        else event
        for event in split_collections(schedule).events
    )
    return schedule._replace(events=tuple(events))
