"""Where a term jumps as a subject's random effects change: at the comparisons that it is made from."""

from collections.abc import Iterator
from itertools import chain, islice, product
from typing import NamedTuple

from aggdesign.study import Model
from aggdesign.study.language.expressions import Call, Expression
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    Term,
    calls_in,
    changing_names,
    terms_in,
)

_SIDES_OF_ZERO = {">": (-1,), "<=": (-1,), "<": (1,), ">=": (1,), "==": (-1, 1), "!=": (-1, 1)}
_MOST_BRANCHES = 8


class Switch(NamedTuple):
    """A comparison turns where `difference` changes sign. At exactly 0 it has the sign `side_of_zero`.

    One that `is_floor` turns at every whole number, and not only at 0.
    """

    difference: Term
    side_of_zero: int
    is_floor: bool


def switches_in(term: Term, model: Model) -> list[Switch]:
    """Those of its own expressions, and of the model's equations that hold for a subject at all times."""
    system = model.system
    switches = []
    of_model: dict[tuple[object, ...], Switch] = {}
    for part in terms_in(term, within_means=False):
        if isinstance(part, Arithmetic):
            for difference, side, is_floor in _differences(part.expression):
                inputs = {name: part.inputs[name] for name in names_in(difference)}
                switches.append(Switch(Arithmetic(difference, inputs), side, is_floor))
        elif isinstance(part, ModelValue | CurveFeature):
            own = part.expression if isinstance(part, ModelValue) else part.curve
            needed = influences(system, names_in(own))
            expressions = [own, *(item.expression for item in system.statements if item.name in needed)]
            for difference, side, is_floor in chain.from_iterable(map(_differences, expressions)):
                if changing_names(system).isdisjoint(names_in(difference)):
                    switch = Switch(ModelValue(difference, part.setting), side, is_floor)
                    of_model[difference, side, is_floor, part.setting] = switch
    return [*switches, *of_model.values()]


def names_behind_term(term: Term, model: Model) -> set[str]:
    """The parameters, covariates and variables that one subject's value of the term depends on."""
    names: list[str] = []
    for part in terms_in(term, within_means=False):
        if isinstance(part, ModelValue | CurveFeature):
            names += names_in(part.expression if isinstance(part, ModelValue) else part.curve)
    return influences(model.system, names)


def _differences(expression: Expression) -> Iterator[tuple[Expression, int, bool]]:
    for call in calls_in(expression):
        if call.function == "floor":
            yield call.arguments[0], 1, True
        for side in _SIDES_OF_ZERO.get(call.function, ()):
            yield from ((branch, side, False) for branch in _branches(Call("-", call.arguments)))


def _branches(expression: Expression) -> list[Expression]:
    """The smooth expressions that abs, min and max choose from.

    A narrow window such as `abs(x - 1) < 0.1` has two crossings close together, but each branch has one.
    """
    if not isinstance(expression, Call):
        return [expression]
    of_arguments = [_branches(argument) for argument in expression.arguments]
    branches: list[Expression]
    if expression.function == "abs":
        branches = [*of_arguments[0], *(Call("neg", (branch,)) for branch in of_arguments[0])]
    elif expression.function in ("min", "max"):
        branches = [branch for of_argument in of_arguments for branch in of_argument]
    else:
        combinations = islice(product(*of_arguments), _MOST_BRANCHES + 1)
        branches = [Call(expression.function, arguments) for arguments in combinations]
    return branches if len(branches) <= _MOST_BRANCHES else [expression]
