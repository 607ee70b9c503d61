"""The operators and functions of the equation language, as graph nodes."""

import math

from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

INEQUALITIES = ("<", "<=", ">", ">=")
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "eq"}
_GRAPH_METHODS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "neg": "neg", "abs": "absolute"}
_HIGHEST_MULTIPLIED_POWER = 16

_STIRLING_COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_SHIFT = 10


def call(graph: Graph, function: str, arguments: list[Node]) -> Node:
    """The node for an operator or a function, named as the parser names it.

    A NaN that is compared stays NaN, so that no branch hides a failure.
    """
    if function in _GRAPH_METHODS:
        return getattr(graph, _GRAPH_METHODS[function])(*arguments)
    if function in _COMPARISONS:
        return _compare(graph, function, *arguments)
    if function in ("min", "max"):
        return _extreme(graph, function, arguments)
    if function == "ifelse":
        condition = arguments[0]
        return graph.unless_nan(graph.select(*arguments), condition, condition)
    if function == "^":
        return _power(graph, *arguments)
    if function == "log10":
        return graph.mul(graph.apply("log", *arguments), graph.number(1 / math.log(10)))
    if function == "lgamma":
        return log_gamma(graph, *arguments)
    if function == "expit":
        return _expit(graph, *arguments)
    if function == "logit":
        return _logit(graph, *arguments)
    return graph.apply(function, *arguments)


def is_whole(graph: Graph, exponent: Node) -> bool:
    """Whether it is a literal whole number, so that a negative base has this power."""
    value = graph.constant(exponent)
    return value is not None and value % 1 == 0


def log_gamma(graph: Graph, x: Node) -> Node:
    """ln Γ(x), accurate to 1e-14 and differentiable like any other node. NaN unless x > 0.

    Stirling's series is taken at z = x + 10, and Γ(z) = x (x + 1) ... (x + 9) Γ(x) leads back to x.
    """
    z = graph.add(x, graph.number(_STIRLING_SHIFT))
    inverse_square = graph.div(ONE, graph.mul(z, z))
    series = ZERO
    for coefficient in reversed(_STIRLING_COEFFICIENTS):
        series = graph.add(graph.mul(series, inverse_square), graph.number(coefficient))
    z_less_half = graph.sub(z, graph.number(0.5))
    leading = graph.sub(graph.mul(z_less_half, graph.apply("log", z)), z)
    rising_factorial = graph.product(graph.add(x, graph.number(k)) for k in range(_STIRLING_SHIFT))
    log_rising_factorial = graph.apply("log", rising_factorial)
    log_gamma_z = graph.total([leading, graph.number(0.5 * math.log(2 * math.pi)), graph.div(series, z)])
    value = graph.sub(log_gamma_z, log_rising_factorial)
    return graph.select(graph.apply("lt", ZERO, x), value, graph.number(math.nan))


def _expit(graph: Graph, x: Node) -> Node:
    """1 / (1 + exp(-x)). The exponent is never positive, so no derivative overflows in either tail."""
    odds = graph.apply("exp", graph.neg(graph.absolute(x)))
    numerator = graph.select(graph.apply("lt", x, ZERO), odds, ONE)
    return graph.div(numerator, graph.add(ONE, odds))


def _logit(graph: Graph, p: Node) -> Node:
    return graph.sub(graph.apply("log", p), graph.apply("log", graph.sub(ONE, p)))


def _compare(graph: Graph, comparison: str, a: Node, b: Node) -> Node:
    if comparison in (">", ">="):
        a, b = b, a
    holds = graph.apply(_COMPARISONS[comparison], a, b)
    if comparison == "!=":
        holds = graph.sub(ONE, holds)
    return graph.unless_nan(holds, a, b)


def _extreme(graph: Graph, function: str, arguments: list[Node]) -> Node:
    choose = graph.smaller if function == "min" else graph.larger
    extreme = arguments[0]
    for argument in arguments[1:]:
        extreme = graph.unless_nan(choose(extreme, argument), extreme, argument)
    return extreme


def _power(graph: Graph, base: Node, exponent: Node) -> Node:
    """A small whole power is multiplied out."""
    value = graph.constant(exponent)
    if value is None or value % 1 != 0 or abs(value) > _HIGHEST_MULTIPLIED_POWER:
        return graph.apply("pow", base, exponent)
    product = graph.product([base] * int(abs(value)))
    return product if value >= 0 else graph.div(ONE, product)
