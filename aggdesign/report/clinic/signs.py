"""Whether a quantity can be negative at any values of the parameters, as far as its equations show.

A quantity that cannot has its interval on the log scale.
"""

from collections.abc import Mapping

from aggdesign.study import Parameter, Study
from aggdesign.study.language.equations import Equations
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.model.derived_terms import (
    COMPARISONS,
    Arithmetic,
    CurveFeature,
    ModelValue,
    PopulationValue,
    SubjectMean,
    Term,
)

Signs = frozenset[int]
"""Those that a value may have, besides 0."""

_ZERO: Signs = frozenset()
_PLUS: Signs = frozenset({1})
_MINUS: Signs = frozenset({-1})
_EITHER = _PLUS | _MINUS
_NEVER_NEGATIVE = ("exp", "expit", *COMPARISONS)


def model_signs(study: Study) -> dict[str, Signs]:
    """Of the model's parameters, covariates, states and definitions.

    A state stays at 0 or above if it starts there, and if it cannot fall while it is empty.
    """
    model = study.model
    system = model.system
    given = dict.fromkeys([model.independent, *(term.name for term in system.dose_terms)], _PLUS)
    for name, parameter in model.parameters.items():
        given[name] = _of_parameter(parameter)
    for arm in study.arms:
        for covariates in (arm.regimen.covariates, *(change.covariates for change in arm.regimen.changes)):
            for name, value in covariates:
                given[name] = given.get(name, _PLUS) | _of_number(value)
    states = dict.fromkeys(system.states, _PLUS)
    while falling := [
        name for name in states if states[name] == _PLUS and _falls(system, given | states, name)
    ]:
        states |= dict.fromkeys(falling, _EITHER)
    return _with_definitions(system, given | states)


def is_never_negative(signs: Signs) -> bool:
    """Whether these signs leave out the minus."""
    return signs <= _PLUS


def term_signs(term: Term, of_model: Mapping[str, Signs], known: dict[Term, Signs]) -> Signs:
    """Those of a derived quantity, given the `model_signs`. `known` keeps the terms that are done."""
    if term in known:
        return known[term]
    signs = _EITHER
    match term:
        case SubjectMean(inner) | CurveFeature("tmax", arguments=(inner, _)):
            signs = term_signs(inner, of_model, known) or _PLUS
        case CurveFeature("time_above"):
            signs = _PLUS
        case ModelValue(expression) | CurveFeature(curve=expression):
            signs = _signs_of(expression, of_model)
        case PopulationValue(name) if name.partition(".")[0].endswith("_var"):
            signs = _PLUS
        case Arithmetic(expression, inputs):
            signs = _signs_of(
                expression, {key: term_signs(part, of_model, known) for key, part in inputs.items()}
            )
    known[term] = signs
    return signs


def _signs_of(expression: Expression, known: Mapping[str, Signs]) -> Signs:
    """Those that an expression may have. A name that is not `known` may have either."""
    if isinstance(expression, Number):
        return _of_number(expression.value)
    if isinstance(expression, Name):
        return known.get(expression.name, _EITHER)
    return _of_call(expression, [_signs_of(argument, known) for argument in expression.arguments])


def _of_call(call: Call, arguments: list[Signs]) -> Signs:
    first, *others = arguments
    match call:
        case Call("neg"):
            return _product(first, _MINUS)
        case Call("-"):
            return first | _product(others[0], _MINUS)
        case Call("*" | "/"):
            return _product(first, others[0])
        case Call("max") if any(map(is_never_negative, arguments)):
            return _PLUS
        case Call("+" | "min" | "max"):
            return first.union(*others)
        case Call("ifelse"):
            return others[0] | others[1]
        case Call("^", (_, Number(exponent))) if exponent % 2 == 1:
            return first
        case Call("^" | "sqrt" | "abs"):
            return _PLUS if first else _ZERO
        case Call("log" | "log10", (Number(value),)):
            return _of_number(value - 1)
    return _PLUS if call.function in _NEVER_NEGATIVE else _EITHER


def _falls(system: Equations, known: Mapping[str, Signs], state: str) -> bool:
    """Whether a state may start below 0, or fall from 0."""
    signs = _with_definitions(system, {**known, state: _ZERO})
    return any(
        not is_never_negative(_signs_of(statement.expression, signs))
        for statement in system.statements
        if statement.name == state and statement.kind in ("rate", "initial")
    )


def _with_definitions(system: Equations, known: Mapping[str, Signs]) -> dict[str, Signs]:
    signs = dict(known)
    for name, statement in system.of_kind("define").items():
        signs[name] = _signs_of(statement.expression, signs)
    return signs


def _of_parameter(parameter: Parameter) -> Signs:
    """A bound holds only for the typical value, and not for a subject's."""
    if parameter.link != "identity":
        return _PLUS
    if parameter.iiv is not None or parameter.iov is not None:
        return _EITHER
    if "value" in parameter.fixed:
        return _of_number(parameter.value)
    return _PLUS if parameter.lower is not None and parameter.lower >= 0 else _EITHER


def _of_number(value: float) -> Signs:
    if not value:
        return _ZERO
    return _PLUS if value > 0 else _MINUS


def _product(first: Signs, second: Signs) -> Signs:
    return frozenset(a * b for a in first for b in second)
