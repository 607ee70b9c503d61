"""Graphs that NumPy interprets, for expressions that are not worth compiling."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.engine.compiler.derivatives import Differentiator
from aggdesign.engine.compiler.graph import LEAVES, Graph, Node
from aggdesign.engine.compiler.scope import Scope
from aggdesign.study.language.expressions import Expression
from aggdesign.study.language.parser import names_in

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b),
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "unless_nan": lambda x, a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, x),
}
"""Those that NumPy does not have under the same name."""


def operation(kind: str) -> Callable[..., Any]:
    """What a node of this kind does to arrays."""
    return _OPERATIONS.get(kind) or getattr(np, kind)


def interpret(graph: Graph, roots: Sequence[Node], leaf_value: Callable[[str, Any], Any]) -> list[Any]:
    """The values of the roots. An invalid operation gives NaN or infinity, with no warning.

    Args:
        graph: The graph that holds the roots.
        roots: The nodes to work out.
        leaf_value: Gives a leaf's number or array, from its kind and its literal value, row or index.
    """
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in graph.reachable(roots):
            kind, *arguments = graph.nodes[node]
            if kind in LEAVES:
                values[node] = leaf_value(kind, arguments[0])
            else:
                values[node] = operation(kind)(*map(values.__getitem__, arguments))
    return [values[root] for root in roots]


class Formula:
    """One expression of named numbers, with its exact gradient.

    Args:
        expression: The parsed expression.
        names: The names that it may use, in the order of a point's coordinates.

    Raises:
        InputError: If it uses another name.
    """

    def __init__(self, expression: Expression, names: Sequence[str]) -> None:
        for name in names_in(expression):
            if name not in names:
                raise InputError(f"There is no parameter '{name}'", suggestion(name, names))
        self._graph = Graph()
        inputs = {name: self._graph.input(row) for row, name in enumerate(names)}
        self._value = Scope(self._graph, inputs).translate(expression)
        differentiator = Differentiator(self._graph)
        self._slopes = [differentiator.along(self._value, row) for row in range(len(names))]

    def at(self, point: Sequence[float]) -> float:
        """The value at one point."""
        return float(self.value(np.array([point], dtype=np.float64))[0])

    def value(self, points: Floats) -> Floats:
        """The values, shape (points,), at points of shape (points, names)."""
        return self._evaluate([self._value], points)[:, 0]

    def gradient(self, points: Floats) -> Floats:
        """The derivatives in each name, in the shape of the points: (points, names)."""
        return self._evaluate(self._slopes, points)

    def _evaluate(self, roots: list[Node], points: Floats) -> Floats:
        def leaf_value(kind: str, key: Any) -> Floats:
            return points[:, key] if kind == "input" else np.full(len(points), key)

        return np.column_stack(interpret(self._graph, roots, leaf_value))
