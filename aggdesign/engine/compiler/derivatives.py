"""Exact derivatives of a graph's nodes, with the finite limits where a formula is singular."""

import math
from collections.abc import Sequence

from aggdesign.engine.compiler.graph import COMPARISON_NODES, ONE, ZERO, Graph, Node
from aggdesign.engine.inputs import Component

TINY = 1e-290
"""Below this size, the argument of a power, a root or a logarithm counts as 0."""

_WITHOUT_SLOPE = ("number", "step", "floor", "frozen", *COMPARISON_NODES)


def _direction_of_state(state: int) -> int:
    """Partial derivatives in the states take the negative directions, as the inputs have the others."""
    return -1 - state


class Differentiator:
    """Forward-mode differentiation, which adds the derivatives to the graph and remembers them.

    Direction i is input row i. The derivative of a state is another leaf: its sensitivity. So the derivative
    of a rate is the right side of a forward sensitivity equation.

    Args:
        graph: The graph to extend.
        moves_with: For each state, the directions in which its sensitivity is not always 0.
    """

    def __init__(self, graph: Graph, moves_with: Sequence[set[int]] = ()) -> None:
        self.graph = graph
        self.moves_with = moves_with
        self._derivatives: dict[int, dict[Node, Node]] = {}
        self._may_be_infinite: dict[Node, bool] = {}

    def component(self, node: Node, directions: Component) -> Node:
        """The derivative in each of the directions in turn; with none, the node itself."""
        for direction in directions:
            node = self.along(node, direction)
        return node

    def along(self, root: Node, direction: int) -> Node:
        """The total derivative in one input, through the states too."""
        derivatives = self._derivatives.setdefault(direction, {})
        for node in self.graph.reachable([root], stop=derivatives.__contains__):
            if node not in derivatives:
                derivatives[node] = self._derivative(node, direction, derivatives)
        return derivatives[root]

    def in_state(self, root: Node, state: int) -> Node:
        """The partial derivative in one state: an entry of the Jacobian, if the root is a rate."""
        return self.along(root, _direction_of_state(state))

    def _derivative(self, node: Node, direction: int, derivatives: dict[Node, Node]) -> Node:
        """The chain rule for one node, given the derivatives of its arguments."""
        graph = self.graph
        kind, *arguments = graph.nodes[node]
        if kind == "input":
            return ONE if arguments[0] == direction else ZERO
        if kind == "state":
            state, component = arguments
            if direction in self.moves_with[state]:
                return graph.state(state, tuple(sorted((*component, direction))))
            return ONE if direction == _direction_of_state(state) else ZERO
        if kind in _WITHOUT_SLOPE:
            return ZERO
        slopes = [derivatives[argument] for argument in arguments]
        if slopes.count(ZERO) == len(slopes):
            return ZERO
        if kind in ("add", "sub", "neg"):
            return getattr(graph, kind)(*slopes)
        if kind == "select":
            return graph.select(arguments[0], slopes[1], slopes[2])
        if kind == "unless_nan":
            return slopes[0]
        if kind == "mul":
            return graph.add(graph.mul(slopes[0], arguments[1]), graph.mul(arguments[0], slopes[1]))
        if kind == "div":
            divisor = arguments[1]
            numerator = graph.sub(slopes[0], graph.mul(node, slopes[1]))
            slope = graph.mul(numerator, graph.div(ONE, divisor))
            return self._flat_at_infinity(divisor, slope)
        return self._function_derivative(node, slopes)

    def _function_derivative(self, node: Node, slopes: list[Node]) -> Node:
        """For a function of one argument, or a power, given the slopes of its arguments."""
        graph = self.graph
        kind, x, *_ = graph.nodes[node]
        slope = ZERO
        if slopes[0] != ZERO:
            slope = graph.mul(self._partial(node), slopes[0])
        if kind == "pow" and slopes[1] != ZERO:
            logarithm = self._away_from_zero(x, ZERO, graph.apply("log", graph.absolute(x)))
            through_exponent = graph.mul(graph.mul(node, logarithm), slopes[1])
            slope = graph.add(slope, through_exponent)
        if kind in ("exp", "pow"):
            return self._flat_at_infinity(x, slope)
        return slope

    def _partial(self, node: Node) -> Node:
        """The derivative of a function in its first argument."""
        graph = self.graph
        kind, x, *others = graph.nodes[node]
        if kind in ("exp", "expm1"):
            return graph.apply("exp", x)
        if kind == "log":
            return graph.div(ONE, x)
        if kind == "sqrt":
            return self._away_from_zero(x, ZERO, graph.div(graph.number(0.5), node))
        if kind == "pow":
            [exponent] = others
            at_zero = graph.apply("eq", exponent, ONE)
            return self._away_from_zero(x, at_zero, graph.mul(exponent, graph.div(node, x)))
        if kind == "sin":
            return graph.apply("cos", x)
        return graph.neg(graph.apply("sin", x))  # Only the cosine is left.

    def _away_from_zero(self, x: Node, at_zero: Node, formula: Node) -> Node:
        """The formula, except where x is 0 and the formula is singular."""
        graph = self.graph
        is_zero = graph.apply("lt", graph.absolute(x), graph.number(TINY))
        return graph.select(is_zero, at_zero, formula)

    def _flat_at_infinity(self, x: Node, slope: Node) -> Node:
        """The slope, or 0 where x is infinite.

        1 / (1 + EC50 / C) and exp(n * log(C)) are 0 at C = 0, whatever the parameters.
        """
        graph = self.graph
        if x not in self._may_be_infinite:
            self._may_be_infinite[x] = any(
                graph.kind(part) in ("div", "log") and self._may_vanish(graph.arguments(part)[-1])
                for part in graph.reachable([x])
            )
        if not self._may_be_infinite[x]:
            return slope
        is_infinite = graph.apply("eq", graph.absolute(x), graph.number(math.inf))
        return graph.select(is_infinite, ZERO, slope)

    def _may_vanish(self, node: Node) -> bool:
        """False for a parameter on the log scale, and for sums that hold one."""
        graph = self.graph
        if graph.kind(node) == "add":
            return all(graph.varies[part] for part in graph.arguments(node))
        return graph.kind(node) not in ("exp", "number")
