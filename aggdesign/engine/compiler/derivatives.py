"""Exact derivatives of a graph's nodes, with the finite limits where a formula is singular."""

import math
from collections.abc import Sequence

from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

TINY = 1e-290


class Differentiator:
    """Direction i is input row i. The derivative of a state is another leaf: its sensitivity."""

    def __init__(self, graph: Graph, moves_with: Sequence[set[int]] = ()) -> None:
        """`moves_with` lists, for each state, the directions in which its sensitivity is not always 0."""
        self.graph, self.moves_with = graph, moves_with
        self._known: dict[int, dict[Node, Node]] = {}
        self._unbounded: dict[Node, bool] = {}

    def component(self, node: Node, directions: tuple[int, ...]) -> Node:
        for direction in directions:
            node = self.along(node, direction)
        return node

    def along(self, root: Node, direction: int) -> Node:
        """A negative direction, -1 - s, is the partial derivative in state s."""
        known = self._known.setdefault(direction, {})
        for node in self.graph.reachable([root], known.__contains__):
            if node not in known:
                known[node] = self._rule(node, direction, known)
        return known[root]

    def _rule(self, node: Node, direction: int, known: dict[Node, Node]) -> Node:
        g = self.graph
        name, *arguments = g.nodes[node]
        if name == "input":
            return ONE if arguments[0] == direction else ZERO
        if name == "state":
            if direction in self.moves_with[arguments[0]]:
                return g.state(arguments[0], tuple(sorted((*arguments[1], direction))))
            return ONE if arguments[0] == -1 - direction else ZERO
        if name in ("number", "step", "lt", "le", "eq", "floor", "frozen"):
            return ZERO
        slopes = [known[argument] for argument in arguments]
        if not any(slopes):
            return ZERO
        if name in ("add", "sub", "neg"):
            return getattr(g, name)(*slopes)
        if name == "select":
            return g.select(arguments[0], slopes[1], slopes[2])
        if name == "taint":
            return slopes[0]
        if name == "mul":
            return g.add(g.mul(slopes[0], arguments[1]), g.mul(arguments[0], slopes[1]))
        if name == "div":
            found = g.mul(g.sub(slopes[0], g.mul(node, slopes[1])), g.div(ONE, arguments[1]))
            return self._flat_at_infinity(arguments[1], found)
        found = g.mul(self._partial(node), slopes[0]) if slopes[0] else ZERO
        if name == "pow" and slopes[1]:
            logarithm = self._away_from_zero(arguments[0], ZERO, g.apply("log", g.absolute(arguments[0])))
            found = g.add(found, g.mul(g.mul(node, logarithm), slopes[1]))
        return self._flat_at_infinity(arguments[0], found) if name in ("exp", "pow") else found

    def _partial(self, node: Node) -> Node:
        """The derivative of a function in its first argument."""
        g = self.graph
        name, x, *rest = g.nodes[node]
        if name in ("exp", "expm1"):
            return g.apply("exp", x)
        if name == "log":
            return g.div(ONE, x)
        if name == "sqrt":
            return self._away_from_zero(x, ZERO, g.div(g.number(0.5), node))
        if name == "pow":
            return self._away_from_zero(x, g.apply("eq", rest[0], ONE), g.mul(rest[0], g.div(node, x)))
        return g.apply("cos", x) if name == "sin" else g.neg(g.apply("sin", x))

    def _away_from_zero(self, x: Node, limit: Node, formula: Node) -> Node:
        g = self.graph
        return g.select(g.apply("lt", g.absolute(x), g.number(TINY)), limit, formula)

    def _flat_at_infinity(self, x: Node, slope: Node) -> Node:
        """1 / (1 + EC50 / C) and exp(n * log(C)) are 0 at C = 0, whatever the parameters."""
        g = self.graph
        if x not in self._unbounded:
            parts = (g.nodes[node] for node in g.reachable([x]))
            self._unbounded[x] = any(
                name in ("div", "log") and self._may_vanish(rest[-1]) for name, *rest in parts
            )
        if not self._unbounded[x]:
            return slope
        return g.select(g.apply("eq", g.absolute(x), g.number(math.inf)), ZERO, slope)

    def _may_vanish(self, node: Node) -> bool:
        """False for a parameter on the log scale, and for sums that hold one."""
        g = self.graph
        if g.nodes[node][0] == "add":
            return all(g.varies[part] for part in g.arguments(node))
        return g.nodes[node][0] not in ("exp", "number")
