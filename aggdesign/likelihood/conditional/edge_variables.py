"""The quantities whose crossing of a level bends or breaks a subject's predictions.

A prediction is smooth in the random effects except where a lag or an infusion's end passes a sampling time,
or where a comparison in the equations changes its answer at one. Each such quantity is made an output of a
second model, so that the engine gives it with its derivatives like any prediction.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain, combinations
from typing import NamedTuple

from aggdesign.engine.inputs import Signature
from aggdesign.engine.predictor import Predictor, predictor_for
from aggdesign.study.design.collections import split_collections
from aggdesign.study.design.schedule import (
    ChangeEvent,
    DoseEvent,
    Event,
    ResetEvent,
    SampleEvent,
    Schedule,
    form_of,
)
from aggdesign.study.language.equations import Equations, Kind, Statement
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences

# Covariates of the second model. With their spaces, they are no user's names.
_AMOUNT = "amount of the dose"
_RATE = "rate of the dose"
_RECENT_DOSES = 3  # Earlier doses are taken to have begun and ended by the time of a sample.
_COMPARISONS = ("<", "<=", ">", ">=", "min", "max")

Levels = tuple[float, ...] | None
"""The values at which a quantity makes an edge. None stands for every whole number."""


class EdgeVariables(NamedTuple):
    """The second model, whose outputs are the edge variables.

    Attributes:
        predictor: Takes the same phi as the first model.
        switches: The outputs that are read at every sample, with their levels.
        timings: The outputs that are read at a dose, such as "start of depot". Their levels are the times
            from the dose to the samples.
    """

    predictor: Predictor
    switches: dict[str, Levels]
    timings: frozenset[str]


@lru_cache(maxsize=128)
def edge_variables(equations: Equations, signature: Signature) -> EdgeVariables | None:
    """The edge variables that a random effect moves. None if the predictions are smooth in all of them."""
    random_inputs = {item.name for item in signature.inputs[: signature.curved]}
    needed = influences(equations, (name for name, _ in signature.outputs), through_doses=False)

    def is_random(expression: Expression) -> bool:
        return not random_inputs.isdisjoint(influences(equations, names_in(expression), through_doses=False))

    levels_of: dict[Expression, Levels] = {}
    for statement in equations.statements:
        if statement.name in needed:
            levels_of.update(_switches(statement.expression))
    moving = filter(is_random, levels_of)
    switches = {f"switch {number}": expression for number, expression in enumerate(moving)}
    timings = {
        name: expression
        for state in equations.states
        if state in needed
        for name, expression in _timings(equations, state)
        if is_random(expression)
    }
    outputs = switches | timings
    if not outputs:
        return None

    definitions = [Statement("define", name, expression, name, 0) for name, expression in outputs.items()]
    second_model = replace(
        equations,
        statements=(*equations.statements, *definitions),
        free_names=(*equations.free_names, _AMOUNT, _RATE),
    )
    second_signature = replace(signature, outputs=tuple((name, None) for name in outputs), relative=())
    return EdgeVariables(
        predictor=predictor_for(second_model, second_signature),
        switches={name: levels_of[expression] for name, expression in switches.items()},
        timings=frozenset(timings),
    )


def _switches(expression: Expression) -> Iterator[tuple[Expression, Levels]]:
    """Each quantity within an expression that makes it bend or jump, with the levels at which it does."""
    if not isinstance(expression, Call):
        return
    if expression.function in _COMPARISONS:
        for pair in combinations(expression.arguments, 2):
            yield Call("-", pair), (0.0,)
    elif expression.function == "abs":
        yield expression.arguments[0], (0.0,)
    elif expression.function == "floor":
        yield expression.arguments[0], None
    for argument in expression.arguments:
        yield from _switches(argument)


def _timings(equations: Equations, state: str) -> Iterator[tuple[str, Expression]]:
    """How long after its record a dose into the state starts, and each kind of infusion ends."""

    def given(kind: Kind) -> Expression | None:
        statement = equations.of_kind(kind).get(state)
        return None if statement is None else statement.expression

    lag = given("lag") or Number(0.0)
    bioavailability = given("f")
    amount = Call("*", (bioavailability or Number(1.0), Name(_AMOUNT)))

    def end_at(rate: Expression) -> Expression:
        return Call("+", (lag, Call("/", (amount, rate))))

    yield f"start of {state}", lag
    if duration := given("dur"):
        yield f"modelled end of {state}", Call("+", (lag, duration))
    if bioavailability:
        yield f"rate end of {state}", end_at(Name(_RATE))
    if modelled_rate := given("infusion_rate"):
        yield f"modelled rate end of {state}", end_at(modelled_rate)


def edge_schedule(variables: EdgeVariables, schedule: Schedule) -> tuple[Schedule, list[Levels]]:
    """The schedule on which the second model is read, and the levels of each of its samples."""
    schedule = split_collections(schedule)  # A gain bends where the output does, at either end.
    waits = _waits(schedule)
    events: list[Event] = []
    levels_by_column: list[Levels] = []
    in_force = ChangeEvent(0.0, schedule.covariates)
    readings: list[Event] = []  # Of doses' timings. They wait, so that steady states that add stay together.
    for index, event in enumerate(schedule.events):
        if readings and not (isinstance(event, DoseEvent) and event.adds and event.time == readings[0].time):
            events += readings
            readings = []
        if isinstance(event, SampleEvent):
            for name, levels in variables.switches.items():
                events.append(event._replace(output=name, column=len(levels_by_column), since=None))
                levels_by_column.append(levels)
            continue
        events.append(event)
        if isinstance(event, ChangeEvent):
            in_force = event
        if isinstance(event, DoseEvent) and index in waits:
            dose = event._replace(form=form_of(variables.predictor.equations, event.state, event.form))
            covariates = (*in_force.covariates, (_AMOUNT, dose.amount), (_RATE, dose.value or 1.0))
            readings.append(ChangeEvent(dose.time, covariates, in_force.occasion))
            for name, levels in _dose_levels(variables, dose, waits[index]):
                readings.append(SampleEvent(dose.time, name, len(levels_by_column)))
                levels_by_column.append(levels)
    first_covariates = (*schedule.covariates, (_AMOUNT, 1.0), (_RATE, 1.0))
    return Schedule((*events, *readings), first_covariates), levels_by_column


def _waits(schedule: Schedule) -> dict[int, set[float]]:
    """For each dose, by its place among the events, the times from it to the samples that soon follow."""
    waits: dict[int, set[float]] = defaultdict(set)
    recent: dict[str, list[tuple[int, DoseEvent]]] = defaultdict(list)
    for index, event in enumerate(schedule.events):
        if isinstance(event, ResetEvent):
            recent.clear()
        elif isinstance(event, DoseEvent) and event.amount:
            recent[event.state] = [*recent[event.state], (index, event)][-_RECENT_DOSES:]
            if event.steady_interval:
                waits[index].add(event.steady_interval)  # to a sample at the trough
        elif isinstance(event, SampleEvent):
            for place, dose in chain.from_iterable(recent.values()):
                waits[place].add(event.time - dose.time)
                waits[place].add(event.time - dose.time + dose.steady_interval)
    return waits


def _dose_levels(
    variables: EdgeVariables, dose: DoseEvent, waits: set[float]
) -> Iterator[tuple[str, Levels]]:
    """The timings that are read at this dose, with their levels."""
    start = f"start of {dose.state}"
    end = f"{dose.form} end of {dose.state}"
    start_levels = set(waits)
    if end in variables.timings:
        yield end, tuple(waits)
    elif dose.form in ("rate", "duration"):
        # An infusion of a fixed length ends at a sample if it starts that much earlier.
        length = dose.value if dose.form == "duration" else dose.amount / dose.value
        start_levels |= {wait - length for wait in waits}
    if start in variables.timings:
        yield start, tuple(start_levels)
