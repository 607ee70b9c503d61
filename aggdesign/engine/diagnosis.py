"""Why a subject has no prediction, in the model's own terms."""

import math
from collections.abc import Iterator

from aggdesign.core.errors import AggdesignError, ComputationError, InputError
from aggdesign.engine.compiler.formula import Formula
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.compiler.system import System
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.engine.runtime import faults
from aggdesign.engine.workspace import Workspace
from aggdesign.study.design.schedule import SampleEvent
from aggdesign.study.language.equations import Statement
from aggdesign.study.language.expressions import DoseTerm
from aggdesign.study.language.parser import names_in

_CAUSES = {
    faults.STUCK: (
        "The solver could not get past {when}: a state grows without bound, or a rate jumps back and forth"
    ),
    faults.TOO_FAST: "From {when} a rate constant is too large, or not finite",
    faults.NO_STEADY_STATE: "Repeated doses reach no steady state: a state that is observed keeps growing",
    faults.CROWDED: "At {when} too many doses are under way at once",
    faults.NO_CHANNEL: "At {when} too many transit doses are under way at once",
}
_START = 1e-20
"""A solver that sticks before this time has not left 0."""
_LOOK_AHEAD = (1e-10, 1e-7)
"""A solver sticks just short of the trouble, so that is also sought this far on, as shares of the time."""
_AFTER_START = (1e-6, 1e-12)
"""A hazard may be infinite at 0, so its sign is sought at these shares of the sample's time."""
_LARGEST_EXPONENT = 700.0
_NEGATIVE_HAZARD = "gives a negative hazard"
_AS_EXPONENTIAL = "Write it as exp(...) of a logarithm"
_POSITIVE_KINDS = ("dur", "infusion_rate", "mtt")
_NOT_NEGATIVE_KINDS = ("lag", "transits", *_POSITIVE_KINDS)


def failure(system: System, space: Workspace, sample: SampleEvent) -> AggdesignError:
    """The error for a subject who has no prediction.

    Args:
        system: The system that was solved.
        space: A workspace in which that subject alone has just been solved, up to this sample.
        sample: The first sample without a value.

    Returns:
        An `InputError` if a statement or a state of the model is to blame, and else a `ComputationError`.
    """
    work = space.work
    rows = system.input_rows
    inputs = space.first_subject(work.inputs, rows.first_gate)
    origin = 0.0 if rows.origin is None else inputs[rows.origin]
    direction = 1.0 if rows.direction is None else inputs[rows.direction]
    time = origin + direction * work.fault_time if work.fault else sample.time
    when = f"{system.equations.independent} = {time:g}"
    given = _parameters_and_covariates(system, inputs)
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in given.items())
    with_values = f" ({listed})" if listed else ""

    if work.fault == faults.NEGATIVE:
        name = _lowest_guarded_state(system, space)
        cause = f"'{name}' is negative at {when}, and the model takes its power, root or logarithm"
        return InputError(cause + with_values, "Check the signs in its equation", "equations")

    why_at_that_time = _outside_the_study(system, origin, direction, time)

    def culprit_at(states: list[float]) -> tuple[Statement, str] | None:
        values = given | {name: states[index] for name, index in system.state_index.items()}
        values[system.equations.independent] = states[CLOCK]
        values |= _dose_terms(system, inputs, clock=(states[CLOCK] - origin) * direction)
        return _first_bad_statement(system, values, sample)

    is_stuck_at_start = bool(system.signature.integrals) and time < _START
    for share in _AFTER_START if is_stuck_at_start else ():
        states = space.first_subject(work.y, work.states)
        states[CLOCK] = share * sample.time
        if (culprit := culprit_at(states)) and culprit[1] == _NEGATIVE_HAZARD:
            when = f"{system.equations.independent} = {states[CLOCK]:g}"
            cause = f"'{culprit[0].text}' {_NEGATIVE_HAZARD} at {when}"
            return InputError(cause + with_values, _AS_EXPONENTIAL, "equations")

    for states in _suspect_states(space, time):
        if culprit := culprit_at(states):
            statement, problem = culprit
            cause = f"'{statement.text}' {problem} at {when}"
            fix = "Guard it with ifelse or max, or keep the parameters and times where it is defined"
            if problem == _NEGATIVE_HAZARD:
                fix = _AS_EXPONENTIAL
            elif is_stuck_at_start:
                cause = (
                    f"'{statement.text}' {problem} at {when}, and the hazard cannot be integrated from there"
                )
                fix = f"Near 0 a hazard may be about as steep as {system.equations.independent}^-0.8"
            return InputError(cause + with_values, why_at_that_time or fix, "equations")

    if work.fault in _CAUSES:
        cause = _CAUSES[work.fault].format(when=when)
    elif sample.since is not None and dict(system.signature.outputs)[sample.output]:
        interval = f"from {sample.since:g} to {sample.time:g}"
        cause = f"'{sample.output}' falls {interval}, so its gain has no logarithm"
        return InputError(
            cause + with_values, "Collect a cumulative amount, or remove transform", "equations"
        )
    else:
        cause = f"'{sample.output}' or one of its derivatives is not finite at {when}"
    message = f"{cause}{with_values}."
    if why_at_that_time:
        message += f" {why_at_that_time}."
    outputs = tuple(name for name, _ in system.signature.outputs)
    if work.fault == faults.NO_STEADY_STATE and traits_of(system.equations, outputs).cumulative:
        message += " A cumulative amount can be observed over an interval, as { from = 0, to = 4 }."
    return ComputationError(message)


def _lowest_guarded_state(system: System, space: Workspace) -> str:
    states = space.first_subject(space.work.y, space.work.states)
    guarded = {name: states[index] for name, index in system.state_index.items() if index in system.guarded}
    return min(guarded, key=guarded.__getitem__)


def _suspect_states(space: Workspace, time: float) -> Iterator[list[float]]:
    """The states where the solver stopped and, if it was stuck, just beyond. The clock is the model's."""
    work = space.work
    states = space.first_subject(work.y, work.states)
    states[CLOCK] = time
    yield states
    if work.fault != faults.STUCK:
        return
    slopes = space.first_subject(work.stages, work.states)
    slopes[CLOCK] = 1.0
    for share in _LOOK_AHEAD:
        step = share * (abs(time) or 1.0)
        yield [state + step * slope for state, slope in zip(states, slopes, strict=True)]


def _outside_the_study(system: System, origin: float, direction: float, time: float) -> str:
    """Why the solver was at a time that the schedule does not have, and what to do about it; or nothing."""
    name = system.equations.independent
    if direction < 0:
        return (
            "A sample precedes the initial values, so the model is solved backwards. For a course that only "
            f"begins at 0, multiply its rate by ({name} > 0)"
        )
    if origin < 0 or (system.routes.runs_up and time < 0):
        return (
            "A steady state stands for doses at all earlier times. If the equations only hold from 0, write "
            f"max({name}, 0) for {name}, or give the doses one by one"
        )
    return ""


def _parameters_and_covariates(system: System, inputs: list[float]) -> dict[str, float]:
    """By name and on their natural scale, from a subject's rows of inputs."""
    columns = system.signature.inputs
    occasion = inputs[system.input_rows.occasion]
    values: dict[str, float] = {}
    for column, value in zip(columns, inputs, strict=False):
        if column.occasion in (None, occasion):
            values[column.name] = values.get(column.name, 0.0) + value
    links = {column.name: column.link for column in columns}
    for name, link in links.items():
        if link != "identity":
            exponential = math.exp(min(values[name], _LARGEST_EXPONENT))
            values[name] = exponential if link == "log" else exponential / (1 + exponential)
    return values | {name: inputs[row] for name, row in system.input_rows.covariates.items()}


def _dose_terms(system: System, inputs: list[float], clock: float) -> dict[str, float]:
    """The values of last_dose() and since_dose(), when the solver's clock is at this time."""
    rows = system.input_rows
    values = {DoseTerm("last_dose", state).name: inputs[row] for state, row in rows.last_amounts.items()}
    for state, row in rows.last_times.items():
        is_dosed = inputs[rows.last_amounts[state]] > 0
        values[DoseTerm("since_dose", state).name] = clock - inputs[row] if is_dosed else 0.0
    return values


def _first_bad_statement(
    system: System, values: dict[str, float], sample: SampleEvent
) -> tuple[Statement, str] | None:
    """The first statement that makes a bad value out of good ones, and what is wrong with that value.

    Definitions are added to `values` on the way.
    """
    is_transformed = dict(system.signature.outputs)[sample.output] is not None
    for statement in system.equations.statements:
        names = tuple(dict.fromkeys(names_in(statement.expression)))
        if not all(math.isfinite(values.get(name, math.nan)) for name in names):
            continue
        value = Formula(statement.expression, names).at([values[name] for name in names])
        is_definition = statement.kind == "define"
        if is_definition:
            values[statement.name] = value
        if math.isnan(value):
            return statement, "is not a number"
        if math.isinf(value):
            return statement, "is infinite"
        if value < 0 and is_definition and statement.name in system.signature.hazards:
            return statement, _NEGATIVE_HAZARD
        if value < 0 and statement.kind in _NOT_NEGATIVE_KINDS:
            return statement, "is negative"
        if value == 0 and statement.kind in _POSITIVE_KINDS:
            return statement, "is 0"
        if value < 0 and is_transformed and is_definition and statement.name == sample.output:
            return statement, "is negative, so it has no logarithm,"
    return None
