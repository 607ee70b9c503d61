"""What a set of schedules asks of a model, beyond its own equations."""

from collections.abc import Sequence
from typing import NamedTuple

from aggdesign.engine.traits import Traits, traits_of
from aggdesign.errors import InputError
from aggdesign.study.equations import Equations
from aggdesign.study.schedule import DoseEvent, DoseForm, SampleEvent, Schedule, SwitchEvent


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


def form_of(equations: Equations, state: str, form: DoseForm) -> DoseForm:
    """How a dose enters this state, with "default" settled by the equations."""
    if form != "default":
        return form
    if state in equations.of_kind("dur"):
        return "modelled"
    return "modelled rate" if state in equations.of_kind("infusion_rate") else "bolus"


def routes_of(equations: Equations, outputs: tuple[str, ...], schedules: Sequence[Schedule]) -> Routes:
    """Raises if a schedule asks for what the equations cannot give."""
    doses = [[event for event in one.events if type(event) is DoseEvent] for one in schedules]
    distinct = {dose for listed in doses for dose in listed}
    stated = {(dose.state, dose.form) for dose in distinct}
    forms = {(state, form_of(equations, state, form)) for state, form in stated}
    for state, form in sorted(forms):
        _check_form(equations, state, form)
    transit = equations.of_kind("mtt")
    counts = (
        sum(4 if dose.steady_interval else 1 for dose in listed if dose.state in transit) for listed in doses
    )
    traits = traits_of(equations, outputs)
    if any(dose.adds for dose in distinct) and not traits.adds_up:
        raise InputError("One steady state is added to another, and this model's amounts do not add up")
    switched = {event.state for one in schedules for event in one.events if type(event) is SwitchEvent}
    return Routes(
        dosed=tuple(sorted({state for state, _ in forms})),
        infused=tuple(sorted({state for state, form in forms if form != "bolus"})),
        channels=min(max(counts, default=0), 4),
        by_rate=tuple(sorted(state for state, form in forms if form == "modelled rate")),
        recorded=tuple(sorted({kind for dose in distinct if dose.record for kind in dose.record.kinds})),
        switched=tuple(sorted(switched)),
        backward=_backward(traits, schedules),
        runs_up=any(dose.steady_interval for dose in distinct) and traits.follows_clock,
    )


def early_samples(schedule: Schedule) -> list[tuple[SampleEvent, float]]:
    """The samples that precede the initial values, each with the time at which those hold."""
    if not any(event.time < 0 for event in schedule.events):
        return []
    return [
        (event, start)
        for start, events in schedule.periods()
        for event in events
        if type(event) is SampleEvent and event.time < start
    ]


def _backward(traits: Traits, schedules: Sequence[Schedule]) -> tuple[str, ...]:
    return traits.moving_before_zero if any(map(early_samples, schedules)) else ()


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
