"""Steady states that hold together, such as an infusion and a regimen of tablets."""

from collections.abc import Iterable, Sequence

from aggdesign.study.design.schedule import DoseEvent, Event


def joined(doses: Iterable[DoseEvent]) -> list[DoseEvent]:
    """An arm's doses with the steady states first. Those at one time add to the first of them."""
    times: set[float] = set()
    events = sorted(doses, key=lambda dose: (not dose.steady_interval, dose.adds))
    for place, dose in enumerate(events):
        if not dose.steady_interval:
            break
        if dose.time in times:
            events[place] = dose._replace(adds=True)
        times.add(dose.time)
    return events


def steady_group(events: Sequence[Event], place: int) -> list[DoseEvent]:
    """The steady-state dose at this place, and those right after it that add to it at the same time."""
    group: list[DoseEvent] = []
    for event in map(events.__getitem__, range(place, len(events))):
        if type(event) is not DoseEvent or (group and not (event.adds and event.time == group[0].time)):
            break
        group.append(event)
    return group


def is_one_regimen(group: Sequence[DoseEvent]) -> bool:
    """Whether the doses of a `steady_group` can be repeated together, which is exact in any model.

    They can if they share their interval. An infusion at a given rate that has always run fits any interval.
    """
    return len({dose.steady_interval for dose in group if not (dose.is_endless and dose.form == "rate")}) <= 1


def needs_superposition(events: Sequence[Event]) -> bool:
    """Whether a steady state is added to amounts that were found without it. Only linear models allow it."""
    place = 0
    while place < len(events):
        event = events[place]
        if type(event) is DoseEvent and event.steady_interval:
            group = steady_group(events, place)
            if event.adds or not is_one_regimen(group):
                return True
            place += len(group)
        else:
            place += 1
    return False
