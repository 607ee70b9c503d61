"""Gauss and Hermite's rule for a part's random effects, with the nodes that each posterior needs."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import USUAL
from aggdesign.likelihood.integration_error import positive_diagonal

MOST_NODES = 40_000
_FEWEST = 3
_FOR_CURVATURE = 0.35  # nodes a unit of depth, for an effect that the data say nothing about
_OF_TAILS = 0.7
_STEP = 2**0.25  # between the numbers of nodes in use. With few of them, designs share their solutions.
_MOST_FOR_AN_EFFECT = 20_000
_MARGIN = 0.3  # in z, between the drawn subjects and the edge of the nodes
_RAREST_DRAWN = 3e-6
_DEEPEST_CUT = 10.0
_RIDGE = 1e-3  # on a unit diagonal: what an arm all but cannot estimate need not stop moving
_LEFT_OUT = 6.0  # An outcome that is left out is this much rarer than the rule's error, on the log scale.


class Rule(NamedTuple):
    """The nodes for each effect, and the depth: the error is meant to be about exp(-depth)."""

    counts: tuple[int, ...]
    depth: float

    @property
    def points(self) -> tuple[Floats, Floats]:
        """z (nodes, effects), and its weights. Both are empty if there would be more than `MOST_NODES`."""
        return _points(self)

    @property
    def narrowest(self) -> int:
        """The effect that has the most nodes. `points` are in its order."""
        return self.counts.index(max(self.counts))

    @property
    def size(self) -> float:
        """The number of nodes. It is infinite if they are too many."""
        return len(self.points[1]) or math.inf

    @property
    def least_chance(self) -> float:
        """Outcomes that are less likely are left out."""
        return math.exp(-1.5 * min(self.depth, _DEEPEST_CUT) - _LEFT_OUT)

    @property
    def radius(self) -> float:
        """Nodes that lie further out are left out."""
        from scipy.special import chdtri

        return math.sqrt(chdtri(len(self.counts), self.least_chance / 50))

    @property
    def drawn_radius(self) -> float:
        """Drawn subjects who lie further out are left out. The nodes cannot be trusted with their scores."""
        from scipy.special import chdtri

        return min(self.radius - _MARGIN, math.sqrt(chdtri(len(self.counts), _RAREST_DRAWN)))


def rule_for(part: Part, depth: float) -> Rule:
    """The rule that should reach this depth.

    For a normal likelihood that adds h to the precision, the error of n nodes falls as (h / (h + 2))^n. The
    subjects with the largest h count most, even rare ones: nodes too far apart make their scores huge.
    """
    of_pilots = part.precisions().diagonal(axis1=1, axis2=2)
    added = np.maximum((of_pilots[:USUAL] ** 2).mean(axis=0) ** 0.5, _OF_TAILS * of_pilots.max(axis=0))
    with np.errstate(all="ignore"):
        needed = 1 + depth * (_FOR_CURVATURE + 1 / np.log1p(2 / added))
    needed = np.clip(np.nan_to_num(needed, nan=np.inf), _FEWEST, _MOST_FOR_AN_EFFECT)
    counts = np.rint(_STEP ** np.ceil(np.log(needed) / np.log(_STEP)))
    return Rule(tuple(map(int, counts)), depth)


def relative_size(change: Floats, matrix: Floats) -> float:
    """The largest relative change in the information about any combination of the parameters."""
    if not np.isfinite(change).all():
        return 0.0  # No finer rule would mend it.
    scale = positive_diagonal(matrix) ** -0.5
    scales = np.outer(scale, scale)
    ratios = np.linalg.solve(matrix * scales + _RIDGE * np.eye(len(matrix)), change * scales)
    return float(np.abs(np.linalg.eigvals(ratios)).max(initial=0))


@lru_cache(maxsize=256)
def _points(rule: Rule) -> tuple[Floats, Floats]:
    nodes = np.zeros((1, 0))
    weights = np.ones(1)
    for count in rule.counts:
        own_nodes, own_weights = _hermite(count)
        is_kept = np.abs(own_nodes) < rule.radius
        squares = np.add.outer((nodes**2).sum(axis=1), own_nodes[is_kept] ** 2)
        earlier, own = np.nonzero(squares < rule.radius**2)
        if len(own) > MOST_NODES or count >= _MOST_FOR_AN_EFFECT:
            return nodes[:0], weights[:0]
        nodes = np.column_stack([nodes[earlier], own_nodes[is_kept][own]])
        weights = weights[earlier] * own_weights[is_kept][own]
    order = np.argsort(nodes[:, rule.narrowest], kind="stable")
    return nodes[order], weights[order] / weights.sum()


@lru_cache(maxsize=128)
def _hermite(count: int) -> tuple[Floats, Floats]:
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(count)
    return nodes, weights / weights.sum()
