"""A derived quantity with every name looked up: a tree of terms, each of which knows whom it is about."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from aggdesign.study.language.equations import Equations
from aggdesign.study.language.expressions import Call, Expression, Number
from aggdesign.study.language.parser import NAME, names_in, parse_expression

CURVE_FUNCTIONS = {"auc": 3, "cmax": 3, "cmin": 3, "tmax": 3, "at": 2, "time_above": 4}
"""Each function of a curve, with its number of arguments. The first is the curve."""
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_DOTTED_NAME = re.compile(rf"(?<![\w.]){NAME}(?:\.{NAME})+")
_DOT = "ǀdotǀ"
"""Stands for the dot of a name such as iiv_var.CL, which the parser would not take."""


class Setting(NamedTuple):
    """Whom a term is about.

    Attributes:
        arm: The index of the arm. It is 0 also in a study without arms.
        covariates: Values that take the place of the arm's, sorted by name.
    """

    arm: int = 0
    covariates: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, eq=False)
class ModelValue:
    """An expression of a subject's parameters, covariates, and definitions that do not change with time."""

    expression: Expression
    setting: Setting


@dataclass(frozen=True, eq=False)
class PopulationValue:
    """A parameter that no single subject has, such as iiv_var.CL."""

    name: str


@dataclass(frozen=True, eq=False)
class Arithmetic:
    """An expression whose names stand for other terms."""

    expression: Expression
    inputs: Mapping[str, "Term"]


@dataclass(frozen=True, eq=False)
class CurveFeature:
    """One of `CURVE_FUNCTIONS`, of an expression of the model's names, with its further arguments."""

    function: str
    curve: Expression
    setting: Setting
    arguments: tuple["Term", ...]

    @property
    def is_endless(self) -> bool:
        """Whether its interval runs to `inf`."""
        end = self.arguments[-1]
        return isinstance(end, Arithmetic) and end.expression == ENDLESS.expression


@dataclass(frozen=True, eq=False)
class SubjectMean:
    """The mean of a term over the random effects and the covariates."""

    term: "Term"


Term = ModelValue | PopulationValue | Arithmetic | CurveFeature | SubjectMean

ENDLESS = Arithmetic(Number(math.inf), {})
"""The end of an interval that runs to `inf`."""


@lru_cache(maxsize=1024)
def parse_derived(text: str) -> Expression:
    """The tree of a derived quantity's text. `as_typed` gives back a name that had a dot."""
    undotted = _DOTTED_NAME.sub(lambda match: match[0].replace(".", _DOT), text)
    return parse_expression(undotted, CURVE_FUNCTIONS)


def as_typed(text: str) -> str:
    """A name from `parse_derived`, or a message about one, as the user wrote it."""
    return text.replace(_DOT, ".")


def terms_in(term: Term, within_means: bool = True) -> list[Term]:
    """The term and all that it is made of, each once. A mean's own parts count only `within_means`."""
    found: dict[Term, None] = {}
    pending = [term]
    while pending:
        part = pending.pop()
        if part in found:
            continue
        found[part] = None
        if isinstance(part, Arithmetic):
            pending += part.inputs.values()
        elif isinstance(part, CurveFeature):
            pending += part.arguments
        elif isinstance(part, SubjectMean) and within_means:
            pending.append(part.term)
    return list(found)


def calls_in(expression: Expression) -> Iterator[Call]:
    """Every operator and function in an expression."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Call):
            yield node
            pending += node.arguments


@lru_cache(maxsize=128)
def changing_names(system: Equations) -> frozenset[str]:
    """The independent variable, the states, and the definitions that read any of them."""
    changing = {system.independent, *system.states, *(term.name for term in system.dose_terms)}
    for name, statement in system.of_kind("define").items():
        if not changing.isdisjoint(names_in(statement.expression)):
            changing.add(name)
    return frozenset(changing)
