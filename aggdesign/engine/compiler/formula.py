"""One expression of named numbers, with its gradient. It is interpreted by NumPy, not compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.engine.compiler.derivatives import Differentiator
from aggdesign.engine.compiler.graph import Graph, Node
from aggdesign.engine.compiler.scope import Scope
from aggdesign.study.language.expressions import Expression
from aggdesign.study.language.parser import names_in

_NUMPY = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"}
_SPECIAL: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b),
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "taint": lambda x, a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, x),
}


def operation(name: str) -> Callable[..., Any]:
    """What a node of this name does to arrays."""
    return _SPECIAL.get(name) or getattr(np, _NUMPY.get(name, name))


class Formula:
    def __init__(self, expression: Expression, names: Sequence[str]) -> None:
        for name in names_in(expression):
            if name not in names:
                raise InputError(f"There is no parameter '{name}'", suggestion(name, names))
        self._graph = graph = Graph()
        self._value = Scope(graph, {name: graph.input(row) for row, name in enumerate(names)}).translate(
            expression
        )
        along = Differentiator(graph).along
        self._slopes = [along(self._value, row) for row in range(len(names))]

    def at(self, point: Sequence[float]) -> float:
        return float(self.value(np.array([point], dtype=np.float64))[0])

    def value(self, points: Floats) -> Floats:
        """At each row of points, whose columns follow the names."""
        return self._evaluate([self._value], points)[:, 0]

    def gradient(self, points: Floats) -> Floats:
        return self._evaluate(self._slopes, points)

    def _evaluate(self, roots: list[Node], points: Floats) -> Floats:
        values: dict[Node, Floats] = {}
        with np.errstate(all="ignore"):
            for node in self._graph.reachable(roots):
                name, *arguments = self._graph.nodes[node]
                if name in ("number", "input"):
                    values[node] = (
                        points[:, arguments[0]] if name == "input" else np.full(len(points), arguments[0])
                    )
                else:
                    values[node] = operation(name)(*map(values.__getitem__, arguments))
        return np.column_stack([values[root] for root in roots])
