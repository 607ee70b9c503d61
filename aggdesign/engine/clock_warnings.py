"""Warnings for schedules that take a model to times which its author may not have had in mind."""

from collections.abc import Iterator, Sequence

from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.study.design.schedule import DoseEvent, Schedule, start_of
from aggdesign.study.language.equations import Equations


def clock_warnings(
    equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]
) -> Iterator[WarningText]:
    """Warn where these schedules use the equations before time 0, and that changes the outputs.

    There is no warning for the usual model, whose states rest until a dose and whose rates do not read the
    time.
    """
    traits = traits_of(equations, outputs)
    time = equations.independent
    if any(schedule.has_early_samples for schedule in schedules) and traits.moving_before_zero:
        moving = _listed(traits.moving_before_zero)
        yield WarningText(
            WarningKind.SUSPECT_INPUT,
            f"A sample precedes the initial values, so {moving} is solved backwards from them to "
            f"its time. For a course that only begins at 0, multiply the rate by ({time} > 0).",
        )
    if any(start_of(schedule.events) < 0 for schedule in schedules) and traits.moving_before_zero:
        moving = _listed(traits.moving_before_zero)
        yield WarningText(
            WarningKind.SUSPECT_INPUT,
            f"A dose is given before time 0, so the initial value of {moving} holds at the first "
            "dose, not at 0.",
        )
    if traits.may_not_hold_before_zero and any(map(_has_steady_state, schedules)):
        yield WarningText(
            WarningKind.SUSPECT_INPUT,
            f"The equations change with {time}, and a steady state stands for doses at all earlier times, so "
            f"they are also used before {time} = 0. If they only hold from 0, write max({time}, 0) for "
            f"{time}, or give the doses one by one.",
        )


def _has_steady_state(schedule: Schedule) -> bool:
    return any(type(event) is DoseEvent and event.steady_interval for event in schedule.events)


def _listed(states: Sequence[str]) -> str:
    names = ", ".join(f"'{name}'" for name in states)
    return names if len(states) == 1 else f"each of {names}"
