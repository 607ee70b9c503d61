"""SymPy expressions of a NONMEM model: expanded, tried at random points, and written as equations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from aggdesign.core.arrays import Floats
from aggdesign.formats.nonmem.control_stream import Run, untranslatable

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
}
POINTS = 60


def expanded(run: Run, expression: Any) -> Any:
    """In terms of parameters, data columns and states alone."""
    for symbol in reversed(run.definitions):
        if symbol in expression.free_symbols:
            expression = expression.xreplace({symbol: run.definitions[symbol]})
    return expression


def sampler(run: Run, expressions: list[Any]) -> Callable[[Mapping[str, Any]], list[Floats]]:
    """Evaluates at fixed random states, effects and data rows. Its argument overrides some names."""
    symbols = sorted({symbol for expression in expressions for symbol in expression.free_symbols}, key=str)
    function, rng = (
        sympy.lambdify(symbols, expressions, ["scipy", "numpy"], dummify=True),
        np.random.default_rng(0),
    )
    rows = None if run.data is None else run.data.iloc[rng.integers(len(run.data), size=POINTS)]

    def drawn(name: str) -> Any:
        if name in run.values:
            return run.values[name]
        if name in run.etas:
            return rng.normal(0, 0.2, POINTS)
        if name in run.columns:
            return (
                rng.integers(1, 100, POINTS).astype(float)
                if rows is None or name not in rows
                else rows[name].to_numpy(float)
            )
        return np.exp(rng.uniform(-1, 5, POINTS))

    usual = {symbol.name: drawn(symbol.name) for symbol in symbols}

    def at(changes: Mapping[str, Any]) -> list[Floats]:
        with np.errstate(all="ignore"):
            found = function(
                *(
                    np.broadcast_to(changes.get(name, value), POINTS).astype(float)
                    for name, value in usual.items()
                )
            )
        return [np.broadcast_to(value, POINTS).astype(float) for value in found]

    return at


def text_of(x: Any, floor: int = 0) -> str:
    """In the study file's language. `floor` is the precedence of the operator around it."""
    text, precedence = _written(x)
    return f"({text})" if precedence < floor else text


def _written(x: Any) -> tuple[str, int]:
    name = type(x).__name__
    if x.is_Symbol:
        return x.name, 9
    if x in (sympy.true, sympy.false):
        return str(int(bool(x))), 9
    if x.is_number and x.is_real and x.is_Atom:
        return f"{float(x):.15g}", 9 if x >= 0 else 2
    if x.is_Add:
        return " + ".join(text_of(term, 2) for term in x.as_ordered_terms()).replace("+ -", "- "), 2
    if x.is_Mul and x.could_extract_minus_sign() and x.as_coeff_Mul()[0] < 0:
        return "-" + text_of(-x, 3), 2
    if x.is_Mul or (x.is_Pow and x.exp.is_number and x.exp < 0):
        factors = sympy.Mul.make_args(x)
        below = [1 / y for y in factors if y.is_Pow and y.exp.is_number and y.exp < 0]
        above = [y for y in factors if not (y.is_Pow and y.exp.is_number and y.exp < 0)]
        return " / ".join(
            [" * ".join(text_of(y, 4) for y in above) or "1", *(text_of(y, 4) for y in below)]
        ), 3
    if x.is_Pow:
        return (
            (f"sqrt({text_of(x.base)})", 9)
            if x.exp == sympy.S.Half
            else (f"{text_of(x.base, 6)}^{text_of(x.exp, 6)}", 5)
        )
    if x.is_Relational:
        return f"{text_of(x.lhs, 2)} {x.rel_op} {text_of(x.rhs, 2)}", 1
    if name in ("And", "Or"):
        return f"{'min' if name == 'And' else 'max'}({', '.join(map(text_of, x.args))})", 9
    if name == "Not":
        return f"1 - {text_of(x.args[0], 3)}", 2
    if name == "Piecewise":
        text = "0"
        for value, condition in reversed(x.args):
            text = (
                text_of(value)
                if condition == sympy.true
                else f"ifelse({text_of(condition)}, {text_of(value)}, {text})"
            )
        return text, 9
    if name not in _FUNCTIONS:
        raise untranslatable(f"{x} uses a function that study files do not have")
    return f"{_FUNCTIONS[name]}({', '.join(map(text_of, x.args))})", 9
