"""Expressions as one shared graph, in which equal subexpressions are the same node.

Nodes are numbered as they are made, and their numbers decide the order of operands and instructions. So
building the same expressions in another order may change the last digit of a prediction.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

Node = int
ZERO = 0
ONE = 1
LEAVES = ("number", "input", "state", "step")
COMPARISON_NODES = ("lt", "le", "eq")

AffineForm = dict[int | None, Node]
"""The coefficient of each state, by its index, and the constant term under None."""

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
"""Operations that are worked out at once where their arguments are numbers."""

_LINEAR_IN = {"add": (0, 1), "sub": (0, 1), "neg": (0,), "div": (0,), "select": (1, 2), "unless_nan": (0,)}


def linear_places(kind: str, varying: list[int]) -> tuple[int, ...]:
    """The places of the arguments in which an operation is linear, while the others are held.

    A product is linear in one factor at a time, so it gets the first of the places that are `varying`.
    """
    if kind == "mul":
        return tuple(varying[:1])
    return _LINEAR_IN.get(kind, ())


class Graph:
    """Builds nodes, and simplifies them on the way. A node always comes after its arguments.

    Besides arithmetic and the usual functions, there are these operations:

        lt, le, eq               1 if the comparison holds, and otherwise 0
        select(condition, a, b)  a unless the condition is 0, and then b
        unless_nan(x, a, b)      x, or NaN if a or b is NaN
        frozen(x)                x, with a derivative of 0
        expm1(x, offset)         exp(x) - offset, for an offset of 0 or 1

    Attributes:
        nodes: Each node's kind, followed by its arguments or, for a leaf, by what identifies it.
        varies: Whether each node changes between events. The others are computed once a subject.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[bool] = []
        self._node_of: dict[tuple[Any, ...], Node] = {}
        self.number(0.0)  # ZERO
        self.number(1.0)  # ONE

    def _intern(self, key: tuple[Any, ...], varies: bool) -> Node:
        node = self._node_of.setdefault(key, len(self.nodes))
        if node == len(self.nodes):
            self.nodes.append(key)
            self.varies.append(varies)
        return node

    def number(self, value: float) -> Node:
        """The leaf for a literal number."""
        return self._intern(("number", float(value)), False)

    def input(self, row: int) -> Node:
        """The leaf for a row of a subject's inputs, which only an event can change."""
        return self._intern(("input", row), False)

    def state(self, index: int, component: tuple[int, ...] = ()) -> Node:
        """The leaf for a state or, given the directions of a derivative, for that sensitivity of it."""
        return self._intern(("state", index, component), True)

    def step(self) -> Node:
        """The leaf for the time by which a closed form advances the states."""
        return self._intern(("step",), True)

    def kind(self, node: Node) -> str:
        """The name of the node's operation, or one of `LEAVES`."""
        return self.nodes[node][0]

    def leaf_index(self, node: Node) -> int:
        """The row of an input, or the index of a state."""
        return self.nodes[node][1]

    def constant(self, node: Node) -> float | None:
        """The value of a literal number; None for any other node."""
        key = self.nodes[node]
        return key[1] if key[0] == "number" else None

    def arguments(self, node: Node) -> tuple[Node, ...]:
        """The nodes that an operation acts on. A leaf has none."""
        key = self.nodes[node]
        return () if key[0] in LEAVES else key[1:]

    def apply(self, kind: str, *arguments: Node) -> Node:
        """Any operation, by name. It is not simplified, but on numbers alone it gives a number."""
        nodes = self.nodes
        if nodes[arguments[0]][0] == nodes[arguments[-1]][0] == "number" and kind in _FOLDED:
            try:
                return self.number(_FOLDED[kind](*(nodes[node][1] for node in arguments)))
            except (ArithmeticError, ValueError):
                pass  # The compiled code gives NaN or infinity, and the diagnosis explains it.
        varies = any(map(self.varies.__getitem__, arguments))
        return self._intern((kind, *arguments), varies)

    def add(self, a: Node, b: Node) -> Node:
        """a + b, which is the same node as b + a."""
        if a == ZERO:
            return b
        if b == ZERO:
            return a
        return self.apply("add", min(a, b), max(a, b))

    def sub(self, a: Node, b: Node) -> Node:
        """a - b. 1 - x / (x + y) becomes y / (x + y), which keeps its digits where y is small."""
        if a == ONE and self.kind(b) == "div":
            part, whole = self.arguments(b)
            if self.kind(whole) == "add" and part in self.arguments(whole):
                first, second = self.arguments(whole)
                rest = second if first == part else first
                return self.div(rest, whole)
        if b == ZERO:
            return a
        if a == ZERO:
            return self.neg(b)
        return self.apply("sub", a, b)

    def neg(self, a: Node) -> Node:
        """-a. Two negations cancel."""
        if self.kind(a) == "neg":
            return self.arguments(a)[0]
        return self.apply("neg", a)

    def mul(self, a: Node, b: Node) -> Node:
        """a * b, which is the same node as b * a. A literal 0 gives 0, even times NaN."""
        if b < a:
            a, b = b, a
        if a == ZERO:
            return ZERO
        if a == ONE:
            return b
        return self.apply("mul", a, b)

    def div(self, a: Node, b: Node) -> Node:
        """a / b. A literal 0 over anything gives 0."""
        if a == ZERO or b == ONE:
            return a
        return self.apply("div", a, b)

    def select(self, condition: Node, a: Node, b: Node) -> Node:
        """a unless the condition is 0, and then b. A NaN in the other branch does no harm."""
        if a == b:
            return b
        known = self.constant(condition)
        if known is None:
            return self.apply("select", condition, a, b)
        return b if known == 0 else a

    def unless_nan(self, x: Node, a: Node, b: Node) -> Node:
        """x, or NaN if a or b is NaN. It keeps a comparison or a branch from hiding a failure."""
        return self.apply("unless_nan", x, a, b)

    def total(self, terms: Iterable[Node]) -> Node:
        """The sum, from left to right."""
        return reduce(self.add, terms, ZERO)

    def product(self, factors: Iterable[Node]) -> Node:
        """The product, from left to right."""
        return reduce(self.mul, factors, ONE)

    def absolute(self, a: Node) -> Node:
        """|a|, with a slope of 1 at 0."""
        return self.select(self.apply("lt", a, ZERO), self.neg(a), a)

    def larger(self, a: Node, b: Node) -> Node:
        """The maximum. It is a in a tie, or if either is NaN."""
        return self.select(self.apply("lt", a, b), b, a)

    def smaller(self, a: Node, b: Node) -> Node:
        """The minimum. It is a in a tie, or if either is NaN."""
        return self.select(self.apply("lt", b, a), b, a)

    def reachable(self, roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
        """The roots and all they are made of, arguments first. Nodes that `stop` picks are not opened."""
        seen = set()
        pending = list(roots)
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                if stop is None or not stop(node):
                    pending += self.arguments(node)
        return sorted(seen)

    def leaves(self, roots: Iterable[Node], kind: str) -> set[int]:
        """The rows of the inputs, or the indices of the states, that the roots use."""
        return {self.nodes[node][1] for node in self.reachable(roots) if self.nodes[node][0] == kind}

    def affine(self, roots: Iterable[Node]) -> list[AffineForm | None]:
        """Each root as a constant plus multiples of the states, or None if it has no such form."""
        roots = list(roots)
        forms: dict[Node, AffineForm | None] = {}
        for node in self.reachable(roots, stop=lambda node: not self.varies[node]):
            forms[node] = self._affine(node, forms) if self.varies[node] else {None: node}
        return [forms[root] for root in roots]

    def _affine(self, node: Node, forms: dict[Node, Any]) -> AffineForm | None:
        """The form of a node that varies, given those of its arguments."""
        kind, *arguments = self.nodes[node]
        if kind == "state":
            return {self.leaf_index(node): ONE}
        varying = [place for place, argument in enumerate(arguments) if self.varies[argument]]
        places = linear_places(kind, varying)
        if not set(varying) <= set(places):
            return None
        if any(forms[arguments[place]] is None for place in places):
            return None
        # A linear operation acts on each coefficient by itself.
        operation = getattr(self, kind)
        terms = dict.fromkeys(term for place in places for term in forms[arguments[place]])
        form = {}
        for term in terms:
            operands = list(arguments)
            for place in places:
                operands[place] = forms[arguments[place]].get(term, ZERO)
            form[term] = operation(*operands)
        return form
