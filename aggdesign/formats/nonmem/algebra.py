"""SymPy expressions of a NONMEM model: expanded, tried at random points, and written as equations."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import sympy

from aggdesign.core.arrays import Floats
from aggdesign.formats.nonmem.control_stream import Run, untranslatable

POINTS = 60
"""The number of random points at which expressions are tried."""

Sampler = Callable[[Mapping[str, Any]], list[Floats]]
"""From other values for some names, the value of each expression, of shape (POINTS,)."""

_FUNCTIONS = {
    "exp": "exp",
    "log": "log",
    "Abs": "abs",
    "floor": "floor",
    "sin": "sin",
    "cos": "cos",
    "loggamma": "lgamma",
    "Min": "min",
    "Max": "max",
    "And": "min",
    "Or": "max",
}
"""The study file's name for each of SymPy's. A condition is 1 or 0 there."""


class _Precedence(IntEnum):
    """How tightly a text holds together, from the loosest."""

    COMPARISON = 1
    SUM = 2
    PRODUCT = 3
    POWER = 4
    ATOM = 5


def expanded(run: Run, expression: Any) -> Any:
    """In terms of parameters, data columns and states alone."""
    for symbol in reversed(run.definitions):
        if symbol in expression.free_symbols:
            expression = expression.xreplace({symbol: run.definitions[symbol]})
    return expression


def sampler(run: Run, expressions: list[Any]) -> Sampler:
    """A function that evaluates these expanded expressions at fixed random states, ETAs and data rows.

    Trying them finds the form of an expression however it is written, which algebra often would not.
    """
    symbols = sorted({symbol for expression in expressions for symbol in expression.free_symbols}, key=str)
    function = sympy.lambdify(symbols, expressions, ["scipy", "numpy"], dummify=True)
    rng = np.random.default_rng(0)
    rows = None if run.data is None else run.data.iloc[rng.integers(len(run.data), size=POINTS)]

    def draw(name: str) -> Any:
        if name in run.values:
            return run.values[name]
        if name in run.etas:
            return rng.normal(0, 0.2, POINTS)
        if name not in run.columns:  # a state, or the time
            return np.exp(rng.uniform(-1, 5, POINTS))
        if rows is None or name not in rows:
            return rng.integers(1, 100, POINTS).astype(float)
        return rows[name].to_numpy(float)

    drawn = {symbol.name: draw(symbol.name) for symbol in symbols}

    def evaluate(changes: Mapping[str, Any]) -> list[Floats]:
        with np.errstate(all="ignore"):
            arguments = [_at_every_point(changes.get(name, value)) for name, value in drawn.items()]
            values = function(*arguments)
        return [_at_every_point(value) for value in values]

    return evaluate


def text_of(expression: Any) -> str:
    """In the study file's language. A function that the language lacks is refused."""
    text, _ = _text_and_precedence(expression)
    return text


def _at_every_point(value: Any) -> Floats:
    return np.broadcast_to(value, POINTS).astype(float)


def _operand(expression: Any, needed: _Precedence) -> str:
    """In brackets, if it holds together less tightly than its place needs."""
    text, precedence = _text_and_precedence(expression)
    return f"({text})" if precedence < needed else text


def _text_and_precedence(expression: Any) -> tuple[str, _Precedence]:
    if expression.is_Symbol:
        return expression.name, _Precedence.ATOM
    if expression in (sympy.true, sympy.false):
        return "1" if expression else "0", _Precedence.ATOM
    if expression.is_number and expression.is_real and expression.is_Atom:
        precedence = _Precedence.ATOM if expression >= 0 else _Precedence.SUM
        return f"{float(expression):.15g}", precedence
    if expression.is_Add:
        terms = [_operand(term, _Precedence.SUM) for term in expression.as_ordered_terms()]
        return " + ".join(terms).replace("+ -", "- "), _Precedence.SUM
    if _is_negated_product(expression):
        return "-" + _operand(-expression, _Precedence.PRODUCT), _Precedence.SUM
    if expression.is_Mul or _is_reciprocal(expression):
        return _product_text(expression), _Precedence.PRODUCT
    if expression.is_Pow and expression.exp == sympy.S.Half:
        return f"sqrt({text_of(expression.base)})", _Precedence.ATOM
    if expression.is_Pow:
        base = _operand(expression.base, _Precedence.ATOM)
        exponent = _operand(expression.exp, _Precedence.ATOM)
        return f"{base}^{exponent}", _Precedence.POWER
    if expression.is_Relational:
        left = _operand(expression.lhs, _Precedence.SUM)
        right = _operand(expression.rhs, _Precedence.SUM)
        return f"{left} {expression.rel_op} {right}", _Precedence.COMPARISON

    name = type(expression).__name__
    if name == "Not":
        return f"1 - {_operand(expression.args[0], _Precedence.PRODUCT)}", _Precedence.SUM
    if name == "Piecewise":
        return _piecewise_text(expression), _Precedence.ATOM
    if name not in _FUNCTIONS:
        raise untranslatable(f"{expression} uses a function that study files do not have")
    arguments = ", ".join(map(text_of, expression.args))
    return f"{_FUNCTIONS[name]}({arguments})", _Precedence.ATOM


def _is_negated_product(expression: Any) -> bool:
    if not expression.is_Mul or not expression.could_extract_minus_sign():
        return False
    coefficient, _ = expression.as_coeff_Mul()
    return bool(coefficient < 0)


def _is_reciprocal(expression: Any) -> bool:
    """SymPy has no division, only negative powers."""
    return bool(expression.is_Pow and expression.exp.is_number and expression.exp < 0)


def _product_text(expression: Any) -> str:
    factors = sympy.Mul.make_args(expression)
    above = [_operand(factor, _Precedence.POWER) for factor in factors if not _is_reciprocal(factor)]
    below = [_operand(1 / factor, _Precedence.POWER) for factor in factors if _is_reciprocal(factor)]
    numerator = " * ".join(above) or "1"
    return " / ".join([numerator, *below])


def _piecewise_text(expression: Any) -> str:
    """Nested ifelse(), which is 0 where no condition holds."""
    text = "0"
    for value, condition in reversed(expression.args):
        if condition == sympy.true:
            text = text_of(value)
        else:
            text = f"ifelse({text_of(condition)}, {text_of(value)}, {text})"
    return text
