"""Warnings for schedules that take a model to times which its author may not have had in mind."""

from collections.abc import Iterator, Sequence

from aggdesign.engine.compiler.traits import traits_of
from aggdesign.study.design.schedule import DoseEvent, Schedule, start_of
from aggdesign.study.language.equations import Equations


def clock_warnings(
    equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]
) -> Iterator[str]:
    """None for the usual model, whose states rest until a dose and whose rates do not read the time."""
    traits = traits_of(equations, outputs)
    time = equations.independent
    if any(one.has_early_samples for one in schedules) and (moving := traits.moving_before_zero):
        yield (
            f"A sample precedes the initial values, so {_listed(moving)} is solved backwards from them to "
            f"its time. For a course that only begins at 0, multiply the rate by ({time} > 0)."
        )
    if any(start_of(one.events) < 0 for one in schedules) and (moving := traits.moving_before_zero):
        yield (
            f"A dose is given before time 0, so the initial value of {_listed(moving)} holds at the first "
            "dose, not at 0."
        )
    if traits.may_not_hold_before_zero and any(map(_has_steady_state, schedules)):
        yield (
            f"The equations change with {time}, and a steady state stands for doses at all earlier times, so "
            f"they are also used before {time} = 0. If they only hold from 0, write max({time}, 0) for "
            f"{time}, or give the doses one by one."
        )


def _has_steady_state(schedule: Schedule) -> bool:
    return any(type(event) is DoseEvent and event.steady_interval for event in schedule.events)


def _listed(states: Sequence[str]) -> str:
    names = ", ".join(f"'{name}'" for name in states)
    return names if len(states) == 1 else f"each of {names}"
