"""Expressions as one shared graph, in which equal subexpressions are the same node."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

Node = int
ZERO, ONE = 0, 1
LEAVES = ("number", "input", "state", "step")

_FOLDED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "neg": operator.neg,
    "pow": math.pow,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "floor", "sin", "cos")},
}


class Graph:
    """A node is a number; it always comes after its arguments.

    Besides arithmetic there are `select(condition, a, b)`; `frozen(x)`, which has no derivative;
    `taint(x, a, b)`, which is x unless a or b is NaN; and `expm1(x, flag)`, which is exp(x) - flag.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[bool] = []
        """Whether each node changes between events. The others are computed once a subject."""
        self._known: dict[tuple[Any, ...], Node] = {}
        self.number(0.0)
        self.number(1.0)

    def _intern(self, key: tuple[Any, ...], varies: bool) -> Node:
        node = self._known.setdefault(key, len(self.nodes))
        if node == len(self.nodes):
            self.nodes.append(key)
            self.varies.append(varies)
        return node

    def number(self, value: float) -> Node:
        return self._intern(("number", float(value)), False)

    def input(self, row: int) -> Node:
        return self._intern(("input", row), False)

    def state(self, index: int, component: tuple[int, ...] = ()) -> Node:
        return self._intern(("state", index, component), True)

    def step(self) -> Node:
        return self._intern(("step",), True)

    def constant(self, node: Node) -> float | None:
        return self.nodes[node][1] if self.nodes[node][0] == "number" else None

    def arguments(self, node: Node) -> tuple[Node, ...]:
        return () if self.nodes[node][0] in LEAVES else self.nodes[node][1:]

    def apply(self, name: str, *arguments: Node) -> Node:
        nodes = self.nodes
        if nodes[arguments[0]][0] == nodes[arguments[-1]][0] == "number" and name in _FOLDED:
            try:
                return self.number(_FOLDED[name](*(nodes[node][1] for node in arguments)))
            except (ArithmeticError, ValueError):
                pass
        return self._intern((name, *arguments), any(map(self.varies.__getitem__, arguments)))

    def add(self, a: Node, b: Node) -> Node:
        return b if a == ZERO else a if b == ZERO else self.apply("add", min(a, b), max(a, b))

    def sub(self, a: Node, b: Node) -> Node:
        if a == ONE and self.nodes[b][0] == "div":  # 1 - x / (x + y) loses all its digits where y is small.
            part, whole = self.arguments(b)
            if self.nodes[whole][0] == "add" and part in (terms := self.arguments(whole)):
                return self.div(terms[terms[0] == part], whole)
        return a if b == ZERO else self.neg(b) if a == ZERO else self.apply("sub", a, b)

    def neg(self, a: Node) -> Node:
        return self.nodes[a][1] if self.nodes[a][0] == "neg" else self.apply("neg", a)

    def mul(self, a: Node, b: Node) -> Node:
        a, b = (a, b) if a < b else (b, a)
        return ZERO if a == ZERO else b if a == ONE else self.apply("mul", a, b)

    def div(self, a: Node, b: Node) -> Node:
        return a if a == ZERO or b == ONE else self.apply("div", a, b)

    def select(self, condition: Node, a: Node, b: Node) -> Node:
        if a == b or (known := self.constant(condition)) == 0:
            return b
        return self.apply("select", condition, a, b) if known is None else a

    def total(self, terms: Iterable[Node]) -> Node:
        return reduce(self.add, terms, ZERO)

    def product(self, factors: Iterable[Node]) -> Node:
        return reduce(self.mul, factors, ONE)

    def absolute(self, a: Node) -> Node:
        return self.select(self.apply("lt", a, ZERO), self.neg(a), a)

    def larger(self, a: Node, b: Node) -> Node:
        return self.select(self.apply("lt", a, b), b, a)

    def smaller(self, a: Node, b: Node) -> Node:
        return self.select(self.apply("lt", b, a), b, a)

    def reachable(self, roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
        """The roots and all they are made of, arguments first. Nodes that `stop` picks are not opened."""
        found, pending = set(), list(roots)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                if stop is None or not stop(node):
                    pending += self.arguments(node)
        return sorted(found)

    def leaves(self, roots: Iterable[Node], kind: str) -> set[int]:
        """The rows of the inputs, or the indices of the states, that the roots use."""
        return {self.nodes[node][1] for node in self.reachable(roots) if self.nodes[node][0] == kind}

    def affine(self, roots: Iterable[Node]) -> list[dict[int | None, Node] | None]:
        """Each root as coefficients of the states, with its constant term under None; None if not affine."""
        roots, forms = list(roots), dict[Node, dict[int | None, Node] | None]()
        for node in self.reachable(roots, lambda node: not self.varies[node]):
            forms[node] = self._affine(node, forms) if self.varies[node] else {None: node}
        return [forms[root] for root in roots]

    def _affine(self, node: Node, forms: dict[Node, Any]) -> dict[int | None, Node] | None:
        name, *arguments = self.nodes[node]
        if name == "state":
            return {arguments[0]: ONE}
        moving = [place for place, argument in enumerate(arguments) if self.varies[argument]]
        allowed = {"add": (0, 1), "sub": (0, 1), "neg": (0,), "div": (0,), "select": (1, 2), "taint": (0,)}
        places = tuple(moving[:1]) if name == "mul" else allowed.get(name, ())
        if not set(moving) <= set(places) or any(forms[arguments[place]] is None for place in places):
            return None
        build = getattr(self, name, lambda *given: self.apply(name, *given))
        keys = dict.fromkeys(key for place in places for key in forms[arguments[place]])
        return {
            key: build(*(forms[x].get(key, ZERO) if i in places else x for i, x in enumerate(arguments)))
            for key in keys
        }
