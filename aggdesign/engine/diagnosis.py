"""Why a subject has no prediction, in the model's own terms."""

import math

from aggdesign.core.errors import AggdesignError, ComputationError, InputError
from aggdesign.engine.compiler.formula import Formula
from aggdesign.engine.compiler.system import System
from aggdesign.engine.runtime import work as codes
from aggdesign.engine.workspace import Workspace
from aggdesign.study.design.schedule import SampleEvent
from aggdesign.study.language.equations import Statement
from aggdesign.study.language.parser import names_in

_CAUSES = {
    codes.STUCK: (
        "The solver could not get past {when}: a state grows without bound, or a rate jumps back and forth"
    ),
    codes.TOO_FAST: "From {when} a rate constant is too large, or not finite",
    codes.NO_STEADY_STATE: "Repeated doses reach no steady state: a state that is observed keeps growing",
    codes.CROWDED: "At {when} too many doses are under way at once",
    codes.NO_CHANNEL: "At {when} too many transit doses are under way at once",
}


def failure(system: System, space: Workspace, sample: SampleEvent) -> AggdesignError:
    """The error for the one subject who was last solved in this workspace, up to this sample."""
    work, equations = space.work, system.equations
    inputs = space.first_lane(work.inputs, system.first_gate)
    origin = 0.0 if system.origin_row is None else inputs[system.origin_row]
    direction = 1.0 if system.direction_row is None else inputs[system.direction_row]
    time = origin + direction * work.fault_time if work.fault else sample.time
    given = _given(system, inputs)
    aside = _outside_the_study(system, origin, direction, time)
    when = f"{equations.independent} = {time:g}"
    values = ", ".join(f"{name} = {value:.4g}" for name, value in given.items())
    tail = f" ({values})" if values else ""
    states = space.first_lane(work.y, work.states)
    if work.fault == codes.NEGATIVE:
        name = min(
            (name for name, state in system.index.items() if state in system.guarded),
            key=lambda name: states[system.index[name]],
        )
        cause = f"'{name}' is negative at {when}, and the model takes its power, root or logarithm{tail}"
        return InputError(cause, "Check the signs in its equation", "equations")
    slopes = space.first_lane(work.stages, work.states)
    nudges = [share * (abs(time) or 1.0) for share in (1e-10, 1e-7)] if work.fault == codes.STUCK else []
    beyond = [
        [time + h, *(y + h * slope for y, slope in zip(states[1:], slopes[1:], strict=True))] for h in nudges
    ]
    for point in ([time, *states[1:]], *beyond):
        known = (
            given
            | {name: point[state] for name, state in system.index.items()}
            | {equations.independent: point[0]}
        )
        if found := _first_fault(system, known, sample):
            statement, problem = found
            fix = "Guard it with ifelse or max, or keep the parameters and times where it is defined"
            cause = f"'{statement.text}' {problem} at {when}{tail}"
            return InputError(cause, aside or fix, "equations")
    cause = _CAUSES.get(work.fault, f"'{sample.output}' or one of its derivatives is not finite at {{when}}")
    return ComputationError(cause.format(when=when) + tail + "." + (f" {aside}." if aside else ""))


def _outside_the_study(system: System, origin: float, direction: float, time: float) -> str:
    """Why the solver was at a time that the schedule does not have, and what to do about it."""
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


def _given(system: System, inputs: list[float]) -> dict[str, float]:
    """The parameters on their natural scale, and the covariates."""
    linked: dict[str, float] = {}
    for item, value in zip(system.signature.inputs, inputs, strict=False):
        if item.occasion in (None, inputs[system.occasion_row]):
            linked[item.name] = linked.get(item.name, 0.0) + value
    for name, link in {item.name: item.link for item in system.signature.inputs}.items():
        if link != "identity":
            odds = math.exp(min(linked[name], 700.0))
            linked[name] = odds if link == "log" else odds / (1 + odds)
    return linked | {name: inputs[row] for name, row in system.covariate_rows.items()}


def _first_fault(
    system: System, known: dict[str, float], sample: SampleEvent
) -> tuple[Statement, str] | None:
    """The first statement that makes a bad value out of good ones."""
    logged = dict(system.signature.outputs)[sample.output] is not None
    for statement in system.equations.statements:
        names = tuple(dict.fromkeys(names_in(statement.expression)))
        if not all(math.isfinite(known.get(name, math.nan)) for name in names):
            continue
        value = Formula(statement.expression, names).at([known[name] for name in names])
        if statement.kind == "define":
            known[statement.name] = value
        if not math.isfinite(value):
            return statement, "is not a number" if math.isnan(value) else "is infinite"
        if value < 0 and statement.kind in ("lag", "dur", "infusion_rate", "mtt", "transits"):
            return statement, "is negative"
        if value == 0 and statement.kind in ("dur", "infusion_rate", "mtt"):
            return statement, "is 0"
        if value < 0 and logged and statement.name == sample.output and statement.kind == "define":
            return statement, "is negative, so it has no logarithm,"
    return None
