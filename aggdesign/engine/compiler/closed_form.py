"""Closed forms for small linear systems: exp(A h) as a sum of exponentials, by Sylvester's formula."""

import math
from itertools import combinations
from typing import NamedTuple

from aggdesign.engine.compiler.graph import ONE, ZERO, Graph, Node

Matrix = list[dict[int, Node]]
MOST_STATES = 9
LEAST_GAP = 3e-3
"""Eigenvalues that are relatively closer than this would lose digits in second derivatives."""
_CANCELLATION = 1e-7  # The least size of a sum of exponentials, relative to its terms.


class Modes(NamedTuple):
    advanced: list[Node]
    """Each state after one step."""
    shortest: Node
    """Steps up to this long take the matrix exponential instead.

    It is infinite unless the subject's eigenvalues are real and well apart.
    """


def cycles(sources: list[set[int]]) -> list[tuple[int, ...]]:
    """The groups of states that exchange with each other."""
    return sorted({tuple(sorted(j for j in found if i in sources[j])) for i, found in enumerate(sources)})


def fastest_rate(g: Graph, matrix: Matrix, sources: list[set[int]]) -> Node:
    """A bound on the size of every eigenvalue."""
    bound = ZERO
    for group in cycles(sources):
        for i in group:
            bound = g.larger(g.total(g.absolute(matrix[i].get(j, ZERO)) for j in group), bound)
    return bound


def distances(matrix: Matrix, state: int) -> dict[int, int]:
    """The fewest transfers to `state` from each of its sources."""
    found, pending = {state: 0}, [state]
    for i in pending:
        for j, rate in matrix[i].items():
            if j not in found and rate != ZERO:
                found[j] = found[i] + 1
                pending.append(j)
    return found


def closed_form(
    g: Graph, matrix: Matrix, sources: list[set[int]], relative: dict[int, dict[int, int]]
) -> Modes | None:
    """None where the system is too large, or has an eigenvalue twice on one path.

    `relative` has the `distances` of states that must keep their digits. After a short step h, an amount n
    transfers away is of the order of h^n / n!, which is what remains when the exponentials cancel.
    """
    groups = cycles(sources)
    if len(matrix) > MOST_STATES or max(map(len, groups)) > 3:
        return None
    checks: dict[Node, None] = {}
    roots = {
        group: _eigenvalues(g, [[matrix[i].get(j, ZERO) for j in group] for i in group], checks)
        for group in groups
    }
    brief = g.apply("lt", g.mul(fastest_rate(g, matrix, sources), g.step()), ONE)
    advanced, shortest = [], ZERO
    for i, found in enumerate(sources):
        terms = []
        for j in sorted(found):
            path = sorted(k for k in found if j in sources[k])
            values = [value for group in groups if group[0] in path for value in roots[group]]
            if len(set(values)) < len(values):
                return None
            transfers = relative.get(i, {}).get(j, 0)
            for a, b in combinations(sorted(values), 2):
                least = g.mul(g.number(LEAST_GAP), g.larger(g.absolute(a), g.absolute(b)))
                checks[g.apply("lt", least, g.absolute(g.sub(a, b)))] = None
                if transfers > 1:
                    reach = (_CANCELLATION * math.factorial(transfers)) ** (1 / transfers)
                    shortest = g.larger(g.div(g.number(reach), g.absolute(g.sub(a, b))), shortest)
            # The weights add up to the identity, so 1 may be taken off each exponential to keep early digits.
            less = ONE if ZERO in values else brief if len(values) > 1 else ZERO
            entry = g.total(
                g.mul(_weight(g, matrix, path, (i, j), values, value), _exponential(g, value, less))
                for value in values
                if value != ZERO
            )
            terms.append(g.mul(g.add(entry, less if i == j else ZERO), g.state(j)))
        advanced.append(g.total(terms))
    return Modes(advanced, g.select(g.product(checks), shortest, g.number(math.inf)))


def _exponential(g: Graph, value: Node, less: Node) -> Node:
    exponent = g.mul(value, g.step())
    return g.apply("exp", exponent) if less == ZERO else g.apply("expm1", exponent, less)


def _weight(
    g: Graph, matrix: Matrix, path: list[int], entry: tuple[int, int], values: list[Node], own: Node
) -> Node:
    """One entry of the product of (A - λ) / (own - λ) over the other eigenvalues."""
    column = {k: ONE if k == entry[1] else ZERO for k in path}
    others = [value for value in values if value != own]
    for value in others:
        column = {
            k: g.total(
                g.mul(g.sub(matrix[k].get(m, ZERO), value if m == k else ZERO), column[m]) for m in path
            )
            for k in path
        }
    return g.div(column[entry[0]], g.product(g.sub(own, value) for value in others))


def _eigenvalues(g: Graph, a: list[list[Node]], checks: dict[Node, None]) -> list[Node]:
    if len(a) == 1:
        return a[0]

    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Node:
        (i, j), (k, m) = rows, columns
        return g.sub(g.mul(a[i][k], a[j][m]), g.mul(a[i][m], a[j][k]))

    trace = g.total(a[i][i] for i in range(len(a)))
    pairs = g.total(minor(pair, pair) for pair in combinations(range(len(a)), 2))
    if len(a) == 2:
        return _quadratic_roots(g, trace, pairs, checks)
    terms = [g.mul(a[0][k], minor((1, 2), tuple(m for m in range(3) if m != k))) for k in range(3)]
    determinant = g.add(g.sub(terms[0], terms[1]), terms[2])

    def newton(x: Node) -> Node:
        inner = g.add(g.mul(g.sub(x, trace), x), pairs)
        slope = g.add(inner, g.mul(x, g.sub(g.add(x, x), trace)))
        return g.sub(x, g.div(g.sub(g.mul(inner, x), determinant), slope))

    # From the trace, Newton's method rises to the fastest root. Two more steps make two derivatives exact.
    before = trace
    for _ in range(12):
        before = newton(before)
    before = g.apply("frozen", before)
    fastest = newton(newton(before))
    checks[g.apply("lt", g.absolute(g.sub(fastest, before)), g.mul(g.number(-1e-11), fastest))] = None
    product = g.div(determinant, fastest)
    return [fastest, *_quadratic_roots(g, g.div(g.sub(pairs, product), fastest), product, checks)]


def _quadratic_roots(g: Graph, total: Node, product: Node, checks: dict[Node, None]) -> list[Node]:
    half = g.mul(g.number(0.5), total)
    fast = g.sub(half, g.apply("sqrt", g.sub(g.mul(half, half), product)))
    checks[g.apply("lt", fast, half)] = checks[g.apply("lt", half, ZERO)] = None
    return [fast, g.div(product, fast)]
