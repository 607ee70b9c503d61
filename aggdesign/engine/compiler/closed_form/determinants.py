"""Determinants of a matrix of rates, with the terms that cancel taken out before any is computed.

Two compartments have the determinant (k10 + k12) k21 - k12 k21. Computed as it stands, it loses a digit of
k10 k21 for every factor of 10 by which k12 exceeds k10. A fit drives k12 that far where the data have no use
for it, and rounding would pass for a better fit. So the products are multiplied out first.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

Block = Sequence[Sequence[Node]]
"""A square matrix, by rows."""
_Powers = frozenset[tuple[Node, int]]
"""A product, as each factor with its power."""
_Polynomial = dict[_Powers, float]
"""A sum, as each product with its coefficient."""

_MOST_TERMS = 64
"""A product that would have more is not multiplied out."""
_ROUNDING = 1e-14
"""Coefficients cancel if they leave less than this share, as those of x / 3 and x * (1 / 3) may."""


def determinant(graph: Graph, block: Block) -> Node:
    """By Laplace's expansion, which passes over the entries that are 0."""

    @cache
    def of_last_rows(columns: tuple[int, ...]) -> Node:
        if not columns:
            return ONE
        row = block[-len(columns)]
        total = ZERO
        for place, column in enumerate(columns):
            if row[column] != ZERO:
                term = graph.mul(row[column], of_last_rows(columns[:place] + columns[place + 1 :]))
                total = graph.sub(total, term) if place % 2 else graph.add(total, term)
        return total

    return of_last_rows(tuple(range(len(block))))


class Expander:
    """Multiplies out the sums, products and quotients of a graph, to find terms that cancel."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._polynomials: dict[Node, _Polynomial] = {}
        self._with_cancellation: set[Node] = set()

    def keep_whole(self, node: Node) -> None:
        """From now on take this node as one factor, whatever it is made of."""
        self._polynomials[node] = _factor(node)
        self._with_cancellation.discard(node)

    def terms(self, node: Node) -> list[Node]:
        """What is left of the node once it is multiplied out. They add up to it."""
        polynomial = self._expanded(node)
        return [self._term(powers, polynomial[powers]) for powers in sorted(polynomial, key=sorted)]

    def simplified(self, node: Node) -> Node:
        """The sum of its `terms` if any cancelled, and otherwise the node as it is."""
        self._expanded(node)
        return self._graph.total(self.terms(node)) if node in self._with_cancellation else node

    def _expanded(self, root: Node) -> _Polynomial:
        for node in self._graph.reachable([root], stop=self._polynomials.__contains__):
            if node in self._polynomials:
                continue
            terms = self._multiplied_out(node)
            if terms is None:
                self.keep_whole(node)
                continue
            sums: _Polynomial = {}
            for powers, coefficient in terms:
                total = sums.get(powers, 0.0) + coefficient
                sums[powers] = 0.0 if abs(total) < _ROUNDING * abs(coefficient) else total
            self._polynomials[node] = {powers: total for powers, total in sums.items() if total}
            if not all(sums.values()) or self._with_cancellation.intersection(self._graph.arguments(node)):
                self._with_cancellation.add(node)
        return self._polynomials[root]

    def _multiplied_out(self, node: Node) -> Iterable[tuple[_Powers, float]] | None:
        """Its terms, from those of its arguments, with like ones still apart. None if it stays whole."""
        graph = self._graph
        number = graph.constant(node)
        if number is not None:
            return [(frozenset(), number)]
        arguments = graph.arguments(node)
        match graph.kind(node), [self._polynomials[argument] for argument in arguments]:
            case "neg", [a]:
                return _negated(a).items()
            case "add", [a, b]:
                return [*a.items(), *b.items()]
            case "sub", [a, b]:
                return [*a.items(), *_negated(b).items()]
            case "mul", [a, b] if len(a) * len(b) <= _MOST_TERMS:
                return _products(a, b)
            case "div", [a, b]:
                return _products(a, _inverse(b if len(b) == 1 else _factor(arguments[1])))
        return None

    def _term(self, powers: _Powers, coefficient: float) -> Node:
        graph = self._graph
        above = graph.product(node for node, power in sorted(powers) for _ in range(power))
        below = graph.product(node for node, power in sorted(powers) for _ in range(-power))
        return graph.mul(graph.number(coefficient), graph.div(above, below))


def _factor(node: Node) -> _Polynomial:
    return {frozenset([(node, 1)]): 1.0}


def _negated(polynomial: _Polynomial) -> _Polynomial:
    return {powers: -coefficient for powers, coefficient in polynomial.items()}


def _inverse(one_term: _Polynomial) -> _Polynomial:
    ((powers, coefficient),) = one_term.items()
    return {frozenset((node, -power) for node, power in powers): 1 / coefficient}


def _products(a: _Polynomial, b: _Polynomial) -> list[tuple[_Powers, float]]:
    return [(_merged(left, right), a[left] * b[right]) for left in a for right in b]


def _merged(left: _Powers, right: _Powers) -> _Powers:
    powers = Counter(dict(left))
    powers.update(dict(right))
    return frozenset((node, power) for node, power in powers.items() if power)
