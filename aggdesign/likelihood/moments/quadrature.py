"""Means and covariances by Gauss-Hermite quadrature over the random effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.moments.sampled import SampledRule
from aggdesign.population.covariates.hermite import gauss_hermite

_NEGLIGIBLE_WEIGHT = 1e-20


@dataclass(frozen=True, eq=False)
class QuadratureRule(SampledRule):
    """The moments of the predictions on a grid of weighted points, in the place of draws.

    Attributes:
        nodes: The number of nodes for each random effect.
    """

    nodes: int = 5

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """The tensor-product grid, (points, effects), and its weights.

        Outcomes take so many nodes that the farthest, which count for nothing, may not be solvable.
        """
        points, weights = gauss_hermite(self.nodes, self.population.effects)
        if self.population.model.is_classical:
            return points, weights
        kept = weights > _NEGLIGIBLE_WEIGHT
        return points[kept], weights[kept] / weights[kept].sum()

    def at(self, theta: Floats) -> Self:
        """The grid is symmetric, so it needs no mirrored points at any `theta`."""
        return self

    def redrawn(self, theta: Floats) -> list[Self]:
        """None, as nothing is drawn."""
        return []
