"""Gauss-Hermite product rules without their negligible nodes, and the order in which they are tried."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.covariates.hermite import gauss_hermite

MOST_QUADRATURE_EFFECTS = 4
"""With more random effects in a subject, `saem` is the usual estimator in the place of `quadrature`."""
MOST_POINTS = 120_000
"""In a product rule, before it is pruned."""
FEWEST_NODES = 3
"""Unless the user sets them."""
_LADDER = (3, 5, 7, 9, 13, 17, 23, 31, 45, 65, 95, 141)
_LEAST_GROWTH = 1.25
_LEAST_SQUARED_RADIUS = 25.0


class Rule(NamedTuple):
    """A rule for the integral of a function that is near the standard normal density.

    Attributes:
        points: (points, effects).
        log_weights: Of the function's values there, without the 2π term, (points,).
    """

    points: Floats
    log_weights: Floats


@lru_cache(maxsize=32)
def rule_with(nodes: int, effects: int) -> Rule:
    """The product rule without its far corners. Its arrays are shared, and must not be changed.

    The radius grows with the nodes, so a comparison of two rules shows the error of pruning too.
    """
    if nodes == 1:
        return Rule(np.zeros((1, effects)), np.zeros(1))
    points, weights = gauss_hermite(nodes, effects)
    squares = (points**2).sum(axis=1)
    kept = (squares <= _LEAST_SQUARED_RADIUS + nodes) | (effects == 1)
    return Rule(points[kept], np.log(weights[kept] / weights[kept].sum()) + squares[kept] / 2)


def finer_than(nodes: int, effects: int) -> list[int]:
    """The larger numbers of nodes that so many random effects can have, in the order in which to try them."""
    return [more for more in _LADDER if more >= _LEAST_GROWTH * nodes and more**effects <= MOST_POINTS]


def coarser_than(nodes: int) -> int:
    """The number of nodes that would have been tried before so many, or else 1."""
    return max((fewer for fewer in _LADDER if nodes >= _LEAST_GROWTH * fewer), default=1)
