"""Collections: samples of what an output gains over an interval, as urine does."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from operator import attrgetter

from aggdesign.core.errors import InputError
from aggdesign.study.design.schedule import DoseEvent, Event, ResetEvent, SampleEvent, Schedule, SwitchEvent

_TIME = attrgetter("time")


def check_collections(schedule: Schedule) -> None:
    """Refuse a collection within which a reset or a steady state replaces the amounts."""
    split_collections(schedule)


def split_collections(schedule: Schedule) -> Schedule:
    """The schedule with a further sample at the start of each collection.

    That sample's column is `~column` of its collection, and so is negative.

    Raises:
        InputError: As `check_collections` does.
    """
    events: list[Event] = []
    first = 0  # The first event after the latest reset.
    for event in schedule.events:
        if type(event) is ResetEvent:
            first = len(events) + 1
        elif type(event) is SampleEvent and event.since is not None:
            _check_reset(event, event.since, events, first)
            place = _place_of_start(event.output, event.since, events, first)
            _check_steady_states(event, event.since, events[place:])
            follower = events[place] if place < len(events) else None
            at_trough = _is_steady_state(follower) and _TIME(follower) == event.since
            events.insert(place, SampleEvent(event.since, event.output, ~event.column, at_trough))
        events.append(event)
    return schedule._replace(events=tuple(events))


def _is_steady_state(event: Event | None) -> bool:
    return type(event) is DoseEvent and event.steady_interval > 0


def _place_of_start(output: str, start: float, events: Sequence[Event], first: int) -> int:
    """Among the events at its time it precedes the doses, and follows the output's samples and any switch."""
    low = bisect_left(events, start, first, key=_TIME)
    high = bisect_right(events, start, first, key=_TIME)
    for place in range(low, high):
        event = events[place]
        if type(event) is SwitchEvent or (type(event) is SampleEvent and event.output == output):
            low = place + 1
    doses = [place for place in range(low, high) if type(events[place]) is DoseEvent]
    replacing = [place for place in doses if _is_steady_state(events[place]) and not _adds(events[place])]
    return replacing[-1] if replacing else min(doses, default=high)


def _adds(event: Event) -> bool:
    return type(event) is DoseEvent and event.adds


def _check_reset(sample: SampleEvent, start: float, events: Sequence[Event], first: int) -> None:
    """A reset that comes first, or that turns the clock back, only says when the initial values hold."""
    if first < 2:
        return
    reset = events[first - 1].time
    if start < reset and events[first - 2].time <= reset:
        cause = f"{_described(sample, start)} spans the reset at {reset:g}, which empties every state"
        raise InputError(cause, "Start it at the reset or later")


def _check_steady_states(sample: SampleEvent, start: float, within: Sequence[Event]) -> None:
    times = [event.time for event in within if _is_steady_state(event) and event.time > start]
    if times or sample.at_trough:
        time = min(times, default=sample.time)
        cause = f"{_described(sample, start)} begins before the steady-state dose at {time:g}, and reaches it"
        fix = "A steady state stands for all earlier doses: start the collection at that dose or later"
        raise InputError(cause, fix)


def _described(sample: SampleEvent, start: float) -> str:
    return f"The collection of '{sample.output}' from {start:g} to {sample.time:g}"
