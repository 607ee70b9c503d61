"""What a set of schedules asks of a model, beyond its own equations."""

from collections.abc import Container, Sequence
from functools import lru_cache
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.study.design.schedule import DoseEvent, DoseForm, SampleEvent, Schedule, SwitchEvent, form_of
from aggdesign.study.design.steady_states import needs_superposition
from aggdesign.study.language.equations import Equations

_USUAL_CHANNELS = 4
"""The most that a model starts with. The solver asks for more if it runs out."""


class Routes(NamedTuple):
    """The parts that a model is compiled with. Those that are not asked for cost nothing.

    Attributes:
        dosed: The states that get doses.
        infused: The states that get infusions.
        channels: How many transit doses can be under way into one state at once.
        by_rate: The states that are infused at their rate().
        recorded: The kinds of dosing statement that read the record which a dose came from.
        switched: The states that are turned off at some time.
        backward: The states that are solved backwards, to samples before the initial values hold.
        runs_up: Whether a steady state needs each earlier dose at its own time.
        collected: The outputs that are observed as their gain over an interval.
    """

    dosed: tuple[str, ...]
    infused: tuple[str, ...]
    channels: int
    by_rate: tuple[str, ...] = ()
    recorded: tuple[str, ...] = ()
    switched: tuple[str, ...] = ()
    backward: tuple[str, ...] = ()
    runs_up: bool = False
    collected: tuple[str, ...] = ()


def routes_of(equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]) -> Routes:
    """The routes that serve all these schedules.

    Raises:
        InputError: If a schedule asks for what the equations cannot give.
    """
    # A series of doses differs only in its first field, the time, so one of each is enough.
    distinct: dict[object, DoseEvent | SwitchEvent] = {}
    collected = set()
    may_be_early = False
    for schedule in schedules:
        for event in schedule.events:
            if type(event) is SampleEvent:
                may_be_early |= event.time < 0
                if event.since is not None:
                    collected.add(event.output)
            elif type(event) is DoseEvent or type(event) is SwitchEvent:
                distinct[event[1:]] = event
    demands = frozenset(map(_demand_of, distinct.values()))
    routes = _dosing_routes(equations, outputs, demands)
    if any(demand.adds for demand in demands):
        _check_superposition(equations, outputs, schedules)
    if collected:
        routes = routes._replace(collected=tuple(sorted(collected)))
    if transit_states := equations.of_kind("mtt"):
        most_doses = max((_transit_doses(schedule, transit_states) for schedule in schedules), default=0)
        routes = routes._replace(channels=min(most_doses, _USUAL_CHANNELS))
    if (may_be_early or collected) and any(schedule.has_early_samples for schedule in schedules):
        routes = routes._replace(backward=traits_of(equations, outputs).moving_before_zero)
    return routes


class _Demand(NamedTuple):
    """All that matters here of a dose or a switch."""

    state: str
    form: DoseForm | None
    """None for a switch."""
    steady: bool = False
    adds: bool = False
    recorded: tuple[str, ...] = ()


def _demand_of(event: DoseEvent | SwitchEvent) -> _Demand:
    if isinstance(event, SwitchEvent):
        return _Demand(event.state, None)
    recorded = event.record.kinds if event.record else ()
    return _Demand(event.state, event.form, event.steady_interval > 0, event.adds, recorded)


@lru_cache(maxsize=128)
def _dosing_routes(equations: Equations, outputs: tuple[str, ...], demands: frozenset[_Demand]) -> Routes:
    forms = {(dose.state, form_of(equations, dose.state, dose.form)) for dose in demands if dose.form}
    for state, form in sorted(forms):
        _check_form(equations, state, form)
    has_steady_state = any(demand.steady for demand in demands)
    return Routes(
        dosed=tuple(sorted({state for state, _ in forms})),
        infused=tuple(sorted({state for state, form in forms if form != "bolus"})),
        channels=0,
        by_rate=tuple(sorted(state for state, form in forms if form == "modelled rate")),
        recorded=tuple(sorted({kind for demand in demands for kind in demand.recorded})),
        switched=tuple(sorted(demand.state for demand in demands if demand.form is None)),
        runs_up=has_steady_state and traits_of(equations, outputs).follows_clock,
    )


def _check_superposition(
    equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]
) -> None:
    if traits_of(equations, outputs).adds_up:
        return
    if any(needs_superposition(schedule.events) for schedule in schedules):
        cause = "One steady state is added to another, and this model's amounts do not add up"
        fix = "Give both at one time with one interval, or with count, for long enough to reach steady state"
        raise InputError(cause, fix)


def _transit_doses(schedule: Schedule, states: Container[str]) -> int:
    """The number of doses into these states. A steady state counts as several."""
    doses = (event for event in schedule.events if type(event) is DoseEvent and event.state in states)
    return sum(_USUAL_CHANNELS if dose.steady_interval else 1 for dose in doses)


def _check_form(equations: Equations, state: str, form: DoseForm) -> None:
    if state not in equations.states:
        raise InputError(f"A dose goes to '{state}', which is not a state of the model")
    if form == "modelled" and state not in equations.of_kind("dur"):
        raise InputError(f"A dose to '{state}' has a modelled duration", f"Add dur({state}) = ...")
    if form == "modelled rate" and state not in equations.of_kind("infusion_rate"):
        raise InputError(f"A dose to '{state}' has a modelled rate", f"Add rate({state}) = ...")
    if form != "bolus" and state in equations.of_kind("mtt"):
        fix = "Give it as a bolus, or infuse a state of its own"
        raise InputError(f"A dose to '{state}' is infused, but mtt({state}) describes a bolus", fix)
