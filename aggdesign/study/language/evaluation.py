"""The value of an expression in a design, such as a dose by weight. Only its parsed tree is walked."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import Fault
from aggdesign.study.language.expressions import Expression, Name, Number
from aggdesign.study.language.parser import names_in, parse_expression

Values = Mapping[str, Any]
"""For each name, a number or an array with one number a subject."""


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """It gives 1 or 0, and NaN where either side is NaN."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0 * compare(a, b))


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "ifelse": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b)),
    "lgamma": np.vectorize(_log_gamma, otypes=[float]),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p) - np.log1p(-p),
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "abs", "floor", "sin", "cos")},
}


@lru_cache(maxsize=1024)
def parsed(text: str) -> Expression:
    """The tree of an expression. Equal texts share one."""
    return parse_expression(text)


def names_used(given: float | str | None) -> tuple[str, ...]:
    """The distinct names in a key that holds a number or an expression."""
    return tuple(dict.fromkeys(names_in(parsed(given)))) if isinstance(given, str) else ()


def value_of(given: float | str, values: Values) -> Any:
    """A number as it is, or an expression's value. An invalid operation gives NaN or infinity."""
    if not isinstance(given, str):
        return given
    return tree_value(parsed(given), values)


def tree_value(expression: Expression, values: Values) -> Any:
    """As `value_of`, for an expression that is already parsed."""
    with np.errstate(all="ignore"):
        return _value(expression, values)


def _value(expression: Expression, values: Values) -> Any:
    if isinstance(expression, Number):
        return np.float64(expression.value)
    if isinstance(expression, Name):
        return values[expression.name]
    arguments = [_value(argument, values) for argument in expression.arguments]
    return _OPERATIONS[expression.function](*arguments)


def _checked(text: str) -> str:
    try:
        parsed(text)
    except InputError as error:
        raise Fault(*error.args) from None  # Pydantic then adds the key to its place.
    return text


ExpressionText = Annotated[str, AfterValidator(_checked)]
"""The type of a key that holds an expression."""


def number_or_text(given: Any) -> str:
    """Tells the two forms of a key apart, so that a fault is reported for the one that was meant."""
    return "<expression>" if isinstance(given, str) else "<number>"
