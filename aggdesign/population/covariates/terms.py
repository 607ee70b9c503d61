"""The parts of a model's equations through which subjects' covariates act, such as a clearance by weight."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

from aggdesign.study.language.equations import Equations
from aggdesign.study.language.evaluation import Values, tree_value
from aggdesign.study.language.expressions import Call, Expression, Name
from aggdesign.study.language.parser import names_in

_SWITCHES = frozenset({"<", "<=", ">", ">=", "==", "!=", "min", "max", "abs", "floor", "ifelse"})


class _Level(IntEnum):
    """What an expression differs between. It has the highest level of its parts."""

    CONSTANT = 0
    SUBJECTS = 1
    TIMES = 2


@dataclass(frozen=True, eq=False)
class Terms:
    """The largest expressions that differ between subjects, and that neither time nor a state enters.

    Attributes:
        expressions: Those expressions.
        definitions: The model's variables that they need, each after those that it uses.
        names: The parameters and covariates that they need.
        factors: Those of the names that only multiply or divide a whole expression.
        has_switch: Whether any has a jump or a kink in the covariates.
    """

    expressions: tuple[Expression, ...]
    definitions: tuple[tuple[str, Expression], ...]
    names: frozenset[str]
    factors: frozenset[str]
    has_switch: bool

    def values(self, given: Values) -> list[Any]:
        """The value of each expression, from those of the `names`."""
        known = dict(given)
        for name, expression in self.definitions:
            known[name] = tree_value(expression, known)
        return [tree_value(expression, known) for expression in self.expressions]


@lru_cache(maxsize=128)
def terms_of(system: Equations, outputs: tuple[str, ...], varying: frozenset[str]) -> Terms:
    """The terms of a model with these outputs, where these covariates differ between subjects."""
    walk = _Walk(dict.fromkeys(system.free_names, _Level.CONSTANT) | dict.fromkeys(varying, _Level.SUBJECTS))
    for statement in system.statements:
        level = walk.level_of(statement.expression)
        if statement.kind == "define":
            walk.levels[statement.name] = level
        if level == _Level.SUBJECTS and (statement.kind != "define" or statement.name in outputs):
            walk.found[statement.expression] = None
    names = {name for expression in walk.found for name in names_in(expression)}
    definitions = []
    for name, statement in reversed(list(system.of_kind("define").items())):
        if name in names:
            definitions.append((name, statement.expression))
            names.update(names_in(statement.expression))
    free_names = frozenset(names).intersection(system.free_names)
    factors = free_names - _shaping_names(walk.found, definitions)
    return Terms(tuple(walk.found), tuple(reversed(definitions)), free_names, factors, walk.has_switch)


def _shaping_names(terms: Iterable[Expression], definitions: Sequence[tuple[str, Expression]]) -> set[str]:
    """The names that do more to the terms than scale them. Each definition precedes those that it uses."""
    shaping = {name for term in terms for name in _beyond_factors(term)}
    for name, expression in definitions:
        shaping.update(names_in(expression) if name in shaping else _beyond_factors(expression))
    return shaping


def _beyond_factors(expression: Expression) -> Iterable[str]:
    if not isinstance(expression, Call):
        return ()
    if expression.function not in ("*", "/", "neg"):
        return names_in(expression)
    return [name for argument in expression.arguments for name in _beyond_factors(argument)]


class _Walk:
    """Collects terms. A name that has no level yet is a state, the time, or something else that moves."""

    def __init__(self, levels: Mapping[str, _Level]) -> None:
        self.levels = dict(levels)
        self.found: dict[Expression, None] = {}
        self.has_switch = False

    def level_of(self, expression: Expression) -> _Level:
        """Its level. Any terms within it are entered in `found`."""
        if isinstance(expression, Name):
            return self.levels.get(expression.name, _Level.TIMES)
        if not isinstance(expression, Call):
            return _Level.CONSTANT
        levels = [self.level_of(argument) for argument in expression.arguments]
        if expression.function in _SWITCHES and max(levels) == _Level.SUBJECTS:
            self.has_switch = True
        if max(levels) == _Level.TIMES:
            pairs = zip(expression.arguments, levels, strict=True)
            self.found |= {argument: None for argument, level in pairs if level == _Level.SUBJECTS}
        return max(levels)
