"""A model's names and expressions, translated into graph nodes."""

from collections.abc import Mapping

from aggdesign.engine.compiler.functions import COMPARISONS, call, is_whole
from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node
from aggdesign.study.language.expressions import Call, Expression, Name, Number

CLOCK = 0
"""The state that holds the independent variable."""


class Scope:
    """Translates expressions, given the nodes that names stand for."""

    def __init__(self, graph: Graph, names: Mapping[str, Node], first_gate: int | None = None) -> None:
        """With `first_gate`, a comparison of time with a fixed moment becomes an input from that row on.

        The solver stops at that moment and switches the input, so no step straddles the jump.
        """
        self.graph, self.names, self.first_gate = graph, dict(names), first_gate
        self.moments: list[Node] = []
        self.guarded: set[int] = set()
        """States under a root or a logarithm. Rounding may take them just below 0; a model may not."""

    def translate(self, expression: Expression) -> Node:
        if isinstance(expression, Number):
            return self.graph.number(expression.value)
        if isinstance(expression, Name):
            return self.names[expression.name]
        return self._call(expression, [self.translate(argument) for argument in expression.arguments])

    def _call(self, expression: Call, arguments: list[Node]) -> Node:
        function = expression.function
        if function == "sqrt" or (function == "^" and not is_whole(self.graph, arguments[1])):
            arguments[0] = self.not_negative(arguments[0])
        if function in COMPARISONS[:4] and (gate := self._gate(*arguments)) is not None:
            return gate if function[0] == ">" else self.graph.sub(ONE, gate)
        return call(self.graph, function, arguments)

    def not_negative(self, node: Node) -> Node:
        """A product or ratio of states, with each state held at 0 or above."""
        g = self.graph
        name, *arguments = g.nodes[node]
        if name == "state" and arguments[0] != CLOCK:
            self.guarded.add(arguments[0])
            return g.larger(node, ZERO)
        if name in ("mul", "div") and g.varies[node] and len(g.reachable([node])) < 200:
            return g.apply(name, *map(self.not_negative, arguments))
        return node

    def _gate(self, a: Node, b: Node) -> Node | None:
        """The node for a > b, where a - b is a straight line in time."""
        g = self.graph
        if self.first_gate is None:
            return None
        line = g.affine([g.sub(a, b)])[0]
        if line is None or set(line) - {None} != {CLOCK}:
            return None
        moment = g.neg(g.div(line.get(None, ZERO), line[CLOCK]))
        if max(g.leaves([moment], "input"), default=-1) >= self.first_gate:
            return None
        if moment not in self.moments:
            self.moments.append(moment)
        passed = g.input(self.first_gate + self.moments.index(moment))
        return g.select(g.apply("le", ZERO, line[CLOCK]), passed, g.sub(ONE, passed))
