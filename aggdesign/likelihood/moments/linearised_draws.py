"""Means and covariances from the model linearised at each draw (Välitalo 2021, equations 15 and 16)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.moments.sampled import Factors, SampledRule
from aggdesign.population.draws import smooth_root


@dataclass(frozen=True, eq=False)
class LinearisedRule(SampledRule):
    """Each draw η gives the mean f(η) - L η and the covariance L Ω Lᵀ, with L the slopes of f there.

    The moments are the averages of those over the draws. Their derivatives need the model's second ones.
    """

    order: ClassVar[int] = 2

    def factors(self, theta: Floats, solution: Floats, outputs: Ints, each: bool = False) -> Factors:
        """The spread has a row for each draw and each random effect."""
        points, weights = self.points
        moves = self.moves(theta)
        predictions = self.predictions(solution, moves)
        slopes = self._slopes_in_points(theta, solution, moves)
        mean = np.tensordot(weights, predictions, 1) - np.tensordot(weights[:, None] * points, slopes, 2)
        slopes *= np.sqrt(weights)[:, None, None, None]
        spread = slopes.reshape(-1, *predictions.shape[1:])
        residual_variance = self.residual_variance(theta, predictions, outputs, weights, each)
        return Factors(mean, spread, residual_variance)

    def _slopes_in_points(self, theta: Floats, solution: Floats, moves: Floats) -> Floats:
        """The slope of each prediction in the standard normal points, then its derivatives in `theta`.

        Returns:
            (draws, effects, 1 + parameters, samples).
        """
        population = self.population
        draws, samples = solution.shape[:2]
        root, root_slopes = smooth_root(population, theta)
        in_etas = solution[:, :, 1 : 1 + population.effects]
        second_derivatives = solution[:, :, population.signature.second]
        in_points_and_phi = np.einsum("sijd,jk->skdi", second_derivatives, root, optimize=True)
        through_phi = moves[:, None] @ in_points_and_phi
        through_root = np.einsum("sij,ajk->skai", in_etas, root_slopes, optimize=True)
        slopes = np.empty((draws, population.effects, 1 + len(theta), samples))
        slopes[:, :, 0] = (in_etas @ root).swapaxes(1, 2)
        slopes[:, :, 1:] = through_phi + through_root
        return slopes
