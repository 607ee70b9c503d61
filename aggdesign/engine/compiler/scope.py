"""A model's names and expressions, translated into graph nodes."""

from collections.abc import Mapping

from aggdesign.engine.compiler.functions import INEQUALITIES, call, is_whole
from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node
from aggdesign.study.language.expressions import Call, Expression, Name, Number

CLOCK = 0
"""The index of the state that holds the independent variable."""

_LARGEST_GUARDED_PRODUCT = 200  # nodes


class Scope:
    """Translates expressions, given the nodes that names stand for.

    Args:
        graph: Where the nodes are made.
        names: The node of each name that the expressions may use.
        first_gate: If given, a comparison such as `t > T` becomes a *gate*: an input, in this row or a later
            one, that is 1 once its *breakpoint* T has passed. The solver stops there and switches the
            input, so no step straddles the jump.

    Attributes:
        breakpoints: The time of each gate, in the order of their rows.
        dose_rows: The inputs that say whether there has been a dose. Until then since_dose() stands still.
        guarded: States under a root or a logarithm. Rounding may take them just below 0; a model may not.
    """

    def __init__(self, graph: Graph, names: Mapping[str, Node], first_gate: int | None = None) -> None:
        self.graph = graph
        self.names = dict(names)
        self.first_gate = first_gate
        self.breakpoints: list[Node] = []
        self.dose_rows: set[int] = set()
        self.guarded: set[int] = set()

    def translate(self, expression: Expression) -> Node:
        """The expression's node. Its gates and guarded states are recorded on the way."""
        if isinstance(expression, Number):
            return self.graph.number(expression.value)
        if isinstance(expression, Name):
            return self.names[expression.name]
        return self._call(expression, [self.translate(argument) for argument in expression.arguments])

    def _call(self, expression: Call, arguments: list[Node]) -> Node:
        function = expression.function
        is_fractional_power = function == "^" and not is_whole(self.graph, arguments[1])
        if function == "sqrt" or is_fractional_power:
            arguments[0] = self.not_negative(arguments[0])
        if function in INEQUALITIES:
            gated = self._gate(function, *arguments)
            if gated is not None:
                return gated
        return call(self.graph, function, arguments)

    def not_negative(self, node: Node) -> Node:
        """A product or ratio of states, with each state held at 0 or above. Other nodes stay as they are."""
        graph = self.graph
        kind = graph.kind(node)
        if kind == "state" and graph.leaf_index(node) != CLOCK:
            self.guarded.add(graph.leaf_index(node))
            return graph.larger(node, ZERO)
        holds_states = kind in ("mul", "div") and graph.varies[node]
        if holds_states and len(graph.reachable([node])) < _LARGEST_GUARDED_PRODUCT:
            return graph.apply(kind, *map(self.not_negative, graph.arguments(node)))
        return node

    def _gate(self, inequality: str, a: Node, b: Node) -> Node | None:
        """The node for an inequality in terms of a gate, if a - b is a straight line in time."""
        graph = self.graph
        if self.first_gate is None:
            return None
        [line] = graph.affine([graph.sub(a, b)])
        if line is None or set(line) - {None} != {CLOCK}:
            return None
        intercept = line.get(None, ZERO)
        slope = line[CLOCK]
        crossing = graph.neg(graph.div(intercept, slope))
        reads_a_gate = max(graph.leaves([crossing], "input"), default=-1) >= self.first_gate
        if reads_a_gate:
            return None
        if crossing not in self.breakpoints:
            self.breakpoints.append(crossing)
        has_passed = graph.input(self.first_gate + self.breakpoints.index(crossing))
        is_rising = graph.apply("le", ZERO, slope)
        is_greater = graph.select(is_rising, has_passed, graph.sub(ONE, has_passed))
        holds = is_greater if inequality in (">", ">=") else graph.sub(ONE, is_greater)
        if self.dose_rows.isdisjoint(graph.leaves([slope], "input")):
            return holds
        return graph.select(slope, holds, call(graph, inequality, [intercept, ZERO]))
