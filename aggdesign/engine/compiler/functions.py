"""The operators and functions of the equation language, as graph nodes."""

import math
from functools import reduce

from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "neg": "neg", "abs": "absolute"}
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 10


def call(g: Graph, function: str, arguments: list[Node]) -> Node:
    """A NaN that is compared stays NaN, so that no branch hides a failure."""
    if function in _ARITHMETIC:
        return getattr(g, _ARITHMETIC[function])(*arguments)
    if function in COMPARISONS:
        a, b = arguments[::-1] if function[0] == ">" else arguments
        found = g.apply("eq" if function in ("==", "!=") else "le" if "=" in function else "lt", a, b)
        return g.apply("taint", g.sub(ONE, found) if function == "!=" else found, a, b)
    if function in ("min", "max"):
        choose = g.smaller if function == "min" else g.larger
        return reduce(lambda a, b: g.apply("taint", choose(a, b), a, b), arguments)
    if function == "ifelse":
        return g.apply("taint", g.select(*arguments), arguments[0], arguments[0])
    if function == "^":
        return power(g, *arguments)
    if function == "log10":
        return g.mul(g.apply("log", arguments[0]), g.number(1 / math.log(10)))
    return log_gamma(g, arguments[0]) if function == "lgamma" else g.apply(function, *arguments)


def is_whole(g: Graph, exponent: Node) -> bool:
    value = g.constant(exponent)
    return value is not None and value % 1 == 0


def power(g: Graph, base: Node, exponent: Node) -> Node:
    value = g.constant(exponent)
    if value is None or value % 1 or abs(value) > 16:
        return g.apply("pow", base, exponent)
    product = g.product([base] * int(abs(value)))
    return product if value >= 0 else g.div(ONE, product)


def log_gamma(g: Graph, x: Node) -> Node:
    """Stirling's series after a shift, accurate to 1e-14 and differentiable like any other node."""
    z = g.add(x, g.number(_SHIFT))
    inverse_square, series = g.div(ONE, g.mul(z, z)), ZERO
    for coefficient in reversed(_STIRLING):
        series = g.add(g.mul(series, inverse_square), g.number(coefficient))
    leading = g.sub(g.mul(g.sub(z, g.number(0.5)), g.apply("log", z)), z)
    rising = g.apply("log", g.product(g.add(x, g.number(k)) for k in range(_SHIFT)))
    value = g.sub(g.total([leading, g.number(0.5 * math.log(2 * math.pi)), g.div(series, z)]), rising)
    return g.select(g.apply("lt", ZERO, x), value, g.number(math.nan))
