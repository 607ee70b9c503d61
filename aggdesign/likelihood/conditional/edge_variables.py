"""The quantities whose crossing of a level bends or breaks a subject's predictions.

A prediction is smooth in the random effects except where a lag or an infusion's end passes a sampling time,
or where a comparison in the equations changes its answer at one. Each such quantity is made an output of a
second model, so that the engine gives it with its derivatives like any prediction.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from aggdesign.engine.inputs import Signature
from aggdesign.engine.predictor import Predictor, predictor_for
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
_AMOUNT, _RATE = "amount of the dose", "rate of the dose"
_RECENT_DOSES = 3  # Earlier doses are taken to have begun and ended by the time of a sample.

Levels = tuple[float, ...] | None
"""The values at which a quantity makes an edge. None stands for every whole number."""


class EdgeVariables(NamedTuple):
    """The second model."""

    predictor: Predictor
    switches: dict[str, Levels]
    """The outputs that are read at every sample."""
    timings: frozenset[str]
    """The outputs that are read at a dose, such as "start of depot"."""


@lru_cache(maxsize=128)
def edge_variables(equations: Equations, signature: Signature) -> EdgeVariables | None:
    """Those that a random effect moves. None if the predictions are smooth in all of them."""
    random = {item.name for item in signature.inputs[: signature.curved]}
    needed = influences(equations, (name for name, _ in signature.outputs))

    def is_random(expression: Expression) -> bool:
        return not random.isdisjoint(influences(equations, names_in(expression)))

    used = [statement for statement in equations.statements if statement.name in needed]
    found = dict(pair for statement in used for pair in _switches(statement.expression))
    moving = [expression for expression in found if is_random(expression)]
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
    added = [Statement("define", name, expression, name, 0) for name, expression in outputs.items()]
    second_model = replace(
        equations,
        statements=(*equations.statements, *added),
        free_names=(*equations.free_names, _AMOUNT, _RATE),
    )
    second_signature = replace(signature, outputs=tuple((name, None) for name in outputs), relative=())
    return EdgeVariables(
        predictor=predictor_for(second_model, second_signature),
        switches={name: found[expression] for name, expression in switches.items()},
        timings=frozenset(timings),
    )


def _switches(expression: Expression) -> Iterator[tuple[Expression, Levels]]:
    if not isinstance(expression, Call):
        return
    if expression.function in ("<", "<=", ">", ">=", "min", "max"):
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
    yield f"start of {state}", lag
    if duration := given("dur"):
        yield f"modelled end of {state}", Call("+", (lag, duration))
    amount = Call("*", (given("f") or Number(1.0), Name(_AMOUNT)))
    if given("f"):
        yield f"rate end of {state}", Call("+", (lag, Call("/", (amount, Name(_RATE)))))
    if rate := given("infusion_rate"):
        yield f"modelled rate end of {state}", Call("+", (lag, Call("/", (amount, rate))))


def edge_schedule(variables: EdgeVariables, schedule: Schedule) -> tuple[Schedule, list[Levels]]:
    """The schedule on which the second model is read, and the levels of each of its samples."""
    waits = _waits(schedule)
    events: list[Event] = []
    levels: list[Levels] = []
    in_force = ChangeEvent(0.0, schedule.covariates)
    for index, event in enumerate(schedule.events):
        if isinstance(event, SampleEvent):
            for name, own in variables.switches.items():
                events.append(event._replace(output=name, column=len(levels)))
                levels.append(own)
            continue
        events.append(event)
        if isinstance(event, ChangeEvent):
            in_force = event
        if not isinstance(event, DoseEvent) or index not in waits:
            continue
        dose = event._replace(form=form_of(variables.predictor.equations, event.state, event.form))
        covariates = (*in_force.covariates, (_AMOUNT, dose.amount), (_RATE, dose.value or 1.0))
        events.append(ChangeEvent(dose.time, covariates, in_force.occasion))
        for name, own in _dose_levels(variables, dose, waits[index]):
            events.append(SampleEvent(dose.time, name, len(levels)))
            levels.append(own)
    return Schedule(tuple(events), (*schedule.covariates, (_AMOUNT, 1.0), (_RATE, 1.0))), levels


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
            for place, dose in (pair for doses in recent.values() for pair in doses):
                waits[place].add(event.time - dose.time)
                waits[place].add(event.time - dose.time + dose.steady_interval)
    return waits


def _dose_levels(
    variables: EdgeVariables, dose: DoseEvent, waits: set[float]
) -> Iterator[tuple[str, Levels]]:
    start = f"start of {dose.state}"
    end = f"{dose.form} end of {dose.state}"
    starts = set(waits)
    if end in variables.timings:
        yield end, tuple(waits)
    elif dose.form in ("rate", "duration"):
        length = dose.value if dose.form == "duration" else dose.amount / dose.value
        starts |= {wait - length for wait in waits}
    if start in variables.timings:
        yield start, tuple(starts)
