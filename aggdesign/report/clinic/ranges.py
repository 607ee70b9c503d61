"""The values that a quantity can take, which decide the scale of its 95% interval."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from aggdesign.assess.simulation.outcome import Z95
from aggdesign.report.clinic.signs import Signs, is_never_negative, model_signs, term_signs
from aggdesign.study import Study
from aggdesign.study.language.expressions import Call, Expression, Name, Number
from aggdesign.study.model.derived_terms import (
    COMPARISONS,
    Arithmetic,
    CurveFeature,
    ModelValue,
    SubjectMean,
    Term,
)

_LARGEST_EXPONENT = 700.0


class Scale(NamedTuple):
    """Where a quantity's values lie, and so how its interval is made and worded.

    Attributes:
        link: The scale on which the interval is symmetric: "log" from `low`, "logit", or "identity".
        low: The least possible value.
        high: The greatest.
        is_ratio: Whether a percentage of its value means anything. That of a time of day does not.
        is_share: Whether it is a share of subjects, which is shown as a percentage.
    """

    link: str = "identity"
    low: float = -math.inf
    high: float = math.inf
    is_ratio: bool = False
    is_share: bool = False

    def interval(self, value: float, error: float) -> tuple[float, float]:
        """The 95% interval of an estimate with this value and standard error, by the delta method."""
        margin = Z95 * error
        if self.link == "logit" and 0 < value < 1:
            odds = value / (1 - value)
            factor = _exp(margin / (value * (1 - value)))
            ends = (odds / (odds + factor), 1 - 1 / (1 + odds * factor))
        elif self.link == "log" and value > self.origin:
            above = value - self.origin
            factor = _exp(margin / above)
            ends = (self.origin + above / factor, self.origin + above * factor)
        else:
            ends = (value - margin, value + margin)
        return max(ends[0], min(self.low, value)), min(ends[1], max(self.high, value))

    @property
    def origin(self) -> float:
        """What a log scale counts from: 0 for a ratio, and else the least possible value."""
        return 0.0 if self.is_ratio else self.low


def parameter_scale(study: Study, name: str) -> Scale:
    """That of a typical value: by its distribution, within its bounds."""
    parameter = study.model.parameters[name]
    low = -math.inf if parameter.lower is None else parameter.lower
    high = math.inf if parameter.upper is None else parameter.upper
    if parameter.link == "identity" and low >= 0:
        return Scale("log", low, high, is_ratio=True)
    return Scale(parameter.link, low, high, is_ratio=parameter.link == "log")


def derived_scales(study: Study, terms: Mapping[str, Term]) -> dict[str, Scale]:
    """That of each derived quantity, from its term."""
    of_model = model_signs(study)
    known: dict[Term, Signs] = {}
    return {
        name: _derived_scale(study, term, term_signs(term, of_model, known)) for name, term in terms.items()
    }


def is_share(study: Study, term: Term) -> bool:
    """Whether a quantity is the share of subjects who meet a condition."""
    return isinstance(term, SubjectMean) and _is_condition(study, term.term, {})


def of_one_subject(term: Term) -> Term:
    """The term without any mean over subjects around it."""
    return of_one_subject(term.term) if isinstance(term, SubjectMean) else term


def number_of(term: Term) -> float | None:
    """The value of a term that is a plain number."""
    match term:
        case Arithmetic(Number(value)):
            return float(value)
    return None


def _derived_scale(study: Study, term: Term, signs: Signs) -> Scale:
    if is_share(study, term):
        return Scale("logit", 0.0, 1.0, is_share=True)
    match of_one_subject(term):
        case CurveFeature("tmax", arguments=(first, last)):
            start = number_of(first)
            return Scale() if start is None else Scale("log", start, number_of(last) or math.inf)
        case CurveFeature("time_above", arguments=(_, first, last)):
            start = number_of(first)
            end = number_of(last)
            return Scale("log", 0.0, math.inf if start is None or end is None else end - start)
        case CurveFeature("at" | "cmax" | "cmin", Name(name)) | ModelValue(Name(name)) if _is_chance(
            study, name
        ):
            return Scale("logit", 0.0, 1.0)
        case CurveFeature("at" | "cmax" | "cmin", Name(name)) if categories := _cumulative(study, name):
            return Scale("identity", 0.0, float(len(categories)))
        case ModelValue(Name(name)) if name in study.model.parameters:
            if study.model.parameters[name].link == "logit":
                return Scale("logit", 0.0, 1.0)
        case Arithmetic(Call("expit")):
            return Scale("logit", 0.0, 1.0)
    return Scale("log", is_ratio=True) if is_never_negative(signs) else Scale()


def _is_chance(study: Study, name: str) -> bool:
    """Whether an output's distribution takes this variable as a probability."""
    outputs = study.model.outputs
    is_response = name in outputs and outputs[name].form.variable == "probability"
    return is_response or any(name in _cumulative(study, output) for output in outputs)


def _cumulative(study: Study, name: str) -> tuple[float | str, ...]:
    """Those of an output that is a score."""
    output = study.model.outputs.get(name)
    return (output and output.cumulative) or ()


def _is_condition(study: Study, term: Term, known: dict[Term, bool]) -> bool:
    """Whether a term is 1 or 0 for every subject. `known` keeps the terms that are done."""
    if term not in known:
        known[term] = False
        if isinstance(term, Arithmetic):
            conditions = {name for name, part in term.inputs.items() if _is_condition(study, part, known)}
            known[term] = _gives_one_or_zero(term.expression, conditions)
        elif isinstance(term, ModelValue):
            known[term] = _gives_one_or_zero(term.expression, _defined_conditions(study))
        elif isinstance(term, CurveFeature) and term.function in ("at", "cmax", "cmin"):
            known[term] = _gives_one_or_zero(term.curve, _defined_conditions(study))
    return known[term]


def _defined_conditions(study: Study) -> set[str]:
    conditions: set[str] = set()
    for name, statement in study.model.system.of_kind("define").items():
        if _gives_one_or_zero(statement.expression, conditions):
            conditions.add(name)
    return conditions


def _gives_one_or_zero(expression: Expression, conditions: set[str]) -> bool:
    match expression:
        case Number(value):
            return value in (0, 1)
        case Name(name):
            return name in conditions
        case (
            Call("*" | "min" | "max", [*parts]) | Call("ifelse", [_, *parts]) | Call("-", [Number(1), *parts])
        ):
            return all(_gives_one_or_zero(part, conditions) for part in parts)
    return expression.function in COMPARISONS


def _exp(exponent: float) -> float:
    """Without overflow."""
    return math.exp(min(exponent, _LARGEST_EXPONENT))
