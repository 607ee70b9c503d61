"""What a set of schedules asks of a model, beyond its own equations."""

from collections.abc import Container, Sequence
from functools import lru_cache
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.study.design.schedule import DoseEvent, DoseForm, Schedule, SwitchEvent, form_of
from aggdesign.study.language.equations import Equations


class Routes(NamedTuple):
    """A model is compiled with only the parts that are asked for, so that the others cost nothing."""

    dosed: tuple[str, ...]
    infused: tuple[str, ...]
    channels: int
    """Transit doses that can be under way into one state at once."""
    by_rate: tuple[str, ...] = ()
    """The states that are infused at their rate()."""
    recorded: tuple[str, ...] = ()
    """The kinds of dosing statement that read the record which a dose came from."""
    switched: tuple[str, ...] = ()
    """The states that are turned off at some time."""
    backward: tuple[str, ...] = ()
    """The states that are solved backwards, to samples before the initial values hold."""
    runs_up: bool = False
    """Whether a steady state needs each earlier dose at its own time."""


def routes_of(equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]) -> Routes:
    """Raises if a schedule asks for what the equations cannot give."""
    # A series of doses differs only in time, so one of each is enough.
    distinct = {
        event[1:]: event
        for one in schedules
        for event in one.events
        if type(event) is DoseEvent or type(event) is SwitchEvent
    }
    routes = _dosing_routes(equations, outputs, frozenset(map(_demand_of, distinct.values())))
    if transit := equations.of_kind("mtt"):
        most = max((_transit_doses(one, transit) for one in schedules), default=0)
        routes = routes._replace(channels=min(most, 4))
    if any(one.has_early_samples for one in schedules):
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
    forms = {(one.state, form_of(equations, one.state, one.form)) for one in demands if one.form}
    for state, form in sorted(forms):
        _check_form(equations, state, form)
    if any(one.adds for one in demands) and not traits_of(equations, outputs).adds_up:
        raise InputError("One steady state is added to another, and this model's amounts do not add up")
    return Routes(
        dosed=tuple(sorted({state for state, _ in forms})),
        infused=tuple(sorted({state for state, form in forms if form != "bolus"})),
        channels=0,
        by_rate=tuple(sorted(state for state, form in forms if form == "modelled rate")),
        recorded=tuple(sorted({kind for one in demands for kind in one.recorded})),
        switched=tuple(sorted(one.state for one in demands if one.form is None)),
        runs_up=any(one.steady for one in demands) and traits_of(equations, outputs).follows_clock,
    )


def _transit_doses(schedule: Schedule, states: Container[str]) -> int:
    """A steady state counts as several."""
    doses = (event for event in schedule.events if type(event) is DoseEvent and event.state in states)
    return sum(4 if dose.steady_interval else 1 for dose in doses)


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
