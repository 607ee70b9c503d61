"""The closed form of a small linear system y' = A y: a sum of exponentials, by Sylvester's formula.

With distinct eigenvalues λ₁ ... λₙ,

    exp(A h) = Σₖ exp(λₖ h) adj(A - λₖ I) / Πₘ≠ₖ (λₘ - λₖ).

This is the polyexponential or analytical solution of a compartment model, derived from the equations. It is
exact, for a step of any length. Each entry needs only the eigenvalues of the states on its own path, and
those come from groups of at most three states, by the roots of a quadratic or a cubic.

The formula loses digits where eigenvalues are close, so each subject's are checked. For one who fails a
check, the solver uses the matrix exponential.
"""

import math
from itertools import combinations
from typing import NamedTuple

from aggdesign.engine.compiler.closed_form.determinants import Expander, determinant
from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

Matrix = list[dict[int, Node]]
"""The rows of A, each with its entries by column. An entry that is left out is 0."""

MOST_STATES = 9
LEAST_GAP = 3e-3
"""Eigenvalues that are relatively closer than this would lose digits in second derivatives."""
_LARGEST_GROUP = 3
_CANCELLATION = 1e-7
"""The least size of a sum of exponentials, relative to its terms."""
_LEAST_DETERMINANT = 1e-8
"""Relative to its terms. Below that, the slowest eigenvalue has lost half of its digits."""
_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = 1e-11


class ClosedForm(NamedTuple):
    """The solution over one step, whose length is the graph's `step` leaf.

    Attributes:
        advanced: Each state after the step.
        shortest_step: Steps up to this long take the matrix exponential instead. It is infinite unless the
            subject's eigenvalues are real and well apart.
    """

    advanced: list[Node]
    shortest_step: Node


def closed_form(
    graph: Graph, matrix: Matrix, sources: list[set[int]], distances: dict[int, dict[int, int]]
) -> ClosedForm | None:
    """The closed form, or None where the system is too large, or has an eigenvalue twice on one path.

    Args:
        graph: The graph that holds the matrix.
        matrix: A.
        sources: For each state, itself and every state that it depends on.
        distances: The `transfers_to` each state that must keep its digits however small it is.
    """
    groups = _exchanging_groups(sources)
    if len(matrix) > MOST_STATES or max(map(len, groups)) > _LARGEST_GROUP:
        return None
    builder = _Builder(graph, matrix)
    eigenvalues_of = {group: builder.eigenvalues(group) for group in groups}
    is_short_step = graph.apply("lt", graph.mul(fastest_rate(graph, matrix, sources), graph.step()), ONE)
    advanced = []
    for target, upstream in enumerate(sources):
        terms = []
        for source in sorted(upstream):
            path = sorted(state for state in upstream if source in sources[state])
            eigenvalues = [value for group in groups if group[0] in path for value in eigenvalues_of[group]]
            if len(set(eigenvalues)) < len(eigenvalues):
                return None
            builder.require_apart(eigenvalues, transfers=distances.get(target, {}).get(source, 0))
            entry = builder.entry(target, source, path, eigenvalues, is_short_step)
            terms.append(graph.mul(entry, graph.state(source)))
        advanced.append(graph.total(terms))
    return ClosedForm(advanced, builder.shortest_step())


def fastest_rate(graph: Graph, matrix: Matrix, sources: list[set[int]]) -> Node:
    """A bound on the size of every eigenvalue: the largest absolute row sum within any group."""
    bound = ZERO
    for group in _exchanging_groups(sources):
        for i in group:
            row_sum = graph.total(graph.absolute(matrix[i].get(j, ZERO)) for j in group)
            bound = graph.larger(row_sum, bound)
    return bound


def transfers_to(matrix: Matrix, state: int) -> dict[int, int]:
    """The fewest transfers to a state from each of its sources."""
    transfers = {state: 0}
    queue = [state]
    for target in queue:
        for source, rate in matrix[target].items():
            if source not in transfers and rate != ZERO:
                transfers[source] = transfers[target] + 1
                queue.append(source)
    return transfers


def _exchanging_groups(sources: list[set[int]]) -> list[tuple[int, ...]]:
    """The groups of states that exchange with each other: the strongly connected components."""
    groups = set()
    for state, upstream in enumerate(sources):
        group = sorted(other for other in upstream if state in sources[other])
        groups.add(tuple(group))
    return sorted(groups)


class _Builder:
    """Makes the parts of the formula, and collects the conditions under which they can be trusted."""

    def __init__(self, graph: Graph, matrix: Matrix) -> None:
        self._graph = graph
        self._matrix = matrix
        self._expander = Expander(graph)
        self._conditions: list[Node] = []
        self._shortest_step = ZERO

    def shortest_step(self) -> Node:
        """The step that the formula needs to exceed. It is infinite if any condition fails."""
        graph = self._graph
        all_hold = graph.product(dict.fromkeys(self._conditions))
        return graph.select(all_hold, self._shortest_step, graph.number(math.inf))

    def require_apart(self, eigenvalues: list[Node], transfers: int) -> None:
        """Require eigenvalues, and steps, at which the exponentials of one entry do not cancel.

        After a short step h, an amount n transfers away is of the order of hⁿ / n!, which is what remains
        when the exponentials cancel.
        """
        graph = self._graph
        for a, b in combinations(sorted(eigenvalues), 2):
            least_gap = graph.mul(graph.number(LEAST_GAP), graph.larger(graph.absolute(a), graph.absolute(b)))
            gap = graph.absolute(graph.sub(a, b))
            self._conditions.append(graph.apply("lt", least_gap, gap))
            if transfers > 1:
                least_gap_times_step = (_CANCELLATION * math.factorial(transfers)) ** (1 / transfers)
                step = graph.div(graph.number(least_gap_times_step), gap)
                self._shortest_step = graph.larger(step, self._shortest_step)

    def entry(
        self, target: int, source: int, path: list[int], eigenvalues: list[Node], is_short_step: Node
    ) -> Node:
        """One entry of exp(A h), from the states on the path from source to target and their eigenvalues."""
        graph = self._graph
        # The weights add up to the identity, so 1 may be taken off each exponential to keep early digits.
        if ZERO in eigenvalues:
            offset = ONE
        elif len(eigenvalues) > 1:
            offset = is_short_step
        else:
            offset = ZERO
        entry = ZERO
        for eigenvalue in eigenvalues:
            if eigenvalue != ZERO:
                weight = self._weight(target, source, path, eigenvalues, eigenvalue)
                entry = graph.add(entry, graph.mul(weight, self._exponential(eigenvalue, offset)))
        return graph.add(entry, offset) if target == source else entry

    def _exponential(self, eigenvalue: Node, offset: Node) -> Node:
        """exp(λ h) - offset."""
        graph = self._graph
        exponent = graph.mul(eigenvalue, graph.step())
        if offset == ZERO:
            return graph.apply("exp", exponent)
        return graph.apply("expm1", exponent, offset)

    def _weight(
        self, target: int, source: int, path: list[int], eigenvalues: list[Node], eigenvalue: Node
    ) -> Node:
        """One entry of adj(A - eigenvalue I), over the product of the gaps to the other eigenvalues."""
        graph = self._graph
        rows = [i for i in path if i != source]
        columns = [j for j in path if j != target]
        minor = determinant(graph, [[self._shifted(i, j, eigenvalue) for j in columns] for i in rows])
        minor = self._expander.simplified(minor)
        cofactor = graph.neg(minor) if (path.index(source) + path.index(target)) % 2 else minor
        gaps = graph.product(graph.sub(other, eigenvalue) for other in eigenvalues if other != eigenvalue)
        return graph.div(cofactor, gaps)

    def _shifted(self, i: int, j: int, eigenvalue: Node) -> Node:
        """An entry of A - λ I."""
        entry = self._matrix[i].get(j, ZERO)
        return self._graph.sub(entry, eigenvalue) if i == j else entry

    def eigenvalues(self, group: tuple[int, ...]) -> list[Node]:
        """Those of one to three states that exchange with each other, fastest first."""
        graph = self._graph
        trace = graph.total(self._matrix[i].get(i, ZERO) for i in group)
        if len(group) == 1:
            return [trace]
        pair_products = graph.total(self._principal_minor(pair) for pair in combinations(group, 2))
        if len(group) == 2:
            roots = self._quadratic_roots(trace, pair_products)
        else:
            roots = self._cubic_roots(trace, pair_products, self._principal_minor(group))
        for root in roots:
            if root != ZERO:
                self._expander.keep_whole(root)
        return roots

    def _principal_minor(self, states: tuple[int, ...]) -> Node:
        """The determinant of these rows and columns of A. The terms that are left of it must not cancel."""
        graph = self._graph
        minor = determinant(graph, [[self._matrix[i].get(j, ZERO) for j in states] for i in states])
        size = graph.total(graph.absolute(term) for term in self._expander.terms(minor))
        minor = self._expander.simplified(minor)
        least = graph.mul(graph.number(_LEAST_DETERMINANT), size)
        self._conditions.append(graph.apply("le", least, graph.absolute(minor)))
        return minor

    def _cubic_roots(self, total: Node, pair_products: Node, product: Node) -> list[Node]:
        """The roots of x³ - total x² + pair_products x - product, which must be real and negative."""
        graph = self._graph

        def newton_step(x: Node) -> Node:
            quadratic = graph.add(graph.mul(graph.sub(x, total), x), pair_products)
            slope = graph.add(quadratic, graph.mul(x, graph.sub(graph.add(x, x), total)))
            cubic = graph.sub(graph.mul(quadratic, x), product)
            return graph.sub(x, graph.div(cubic, slope))

        # From the sum of the roots, Newton's method rises to the fastest.
        estimate = total
        for _ in range(_NEWTON_STEPS):
            estimate = newton_step(estimate)
        # Only two more steps are differentiated. They make two derivatives exact.
        estimate = graph.apply("frozen", estimate)
        fastest = newton_step(newton_step(estimate))
        change = graph.absolute(graph.sub(fastest, estimate))
        allowed_change = graph.mul(graph.number(-_NEWTON_TOLERANCE), fastest)
        self._conditions.append(graph.apply("lt", change, allowed_change))

        product_of_others = graph.div(product, fastest)
        total_of_others = graph.div(graph.sub(pair_products, product_of_others), fastest)
        return [fastest, *self._quadratic_roots(total_of_others, product_of_others)]

    def _quadratic_roots(self, total: Node, product: Node) -> list[Node]:
        """The roots with this sum and product. The slow one comes from the product, to keep its digits."""
        graph = self._graph
        mean = graph.mul(graph.number(0.5), total)
        discriminant = graph.sub(graph.mul(mean, mean), product)
        fast = graph.sub(mean, graph.apply("sqrt", discriminant))
        are_real_and_distinct = graph.apply("lt", fast, mean)
        mean_is_negative = graph.apply("lt", mean, ZERO)
        self._conditions += [are_real_and_distinct, mean_is_negative]
        return [fast, graph.div(product, fast)]
