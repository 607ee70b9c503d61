"""The likelihood of means with variances but no covariances, which treats the times as independent.

A mean reported without a spread counts as one observation with variance V / n.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.moments.gaussian import Moments


class Marginals(NamedTuple):
    """Arrays are (groups, samples) or (groups, parameters, samples), scaled by the predicted SD."""

    ofv: float
    residual_weights: Floats
    variance_weights: Floats
    residuals: Floats
    excess: Floats
    mean_slopes: Floats
    variance_slopes: Floats
    correlations: Floats

    @classmethod
    def of(
        cls, moments: Moments, rows: Ints, counts: Floats, residuals: Floats, variances: Floats
    ) -> "Marginals":
        predicted = np.einsum("gii->gi", moments.variance)[rows]
        seen = ~np.isnan(residuals) & ~((predicted < LEAST_VARIANCE) & (residuals == 0) & ~(variances > 0))
        with np.errstate(all="ignore"):
            scale = np.where(seen, predicted, np.inf) ** -0.5
            residuals, given = np.where(seen, residuals * scale, 0.0), np.nan_to_num(variances) * scale**2
            n = counts[:, None] * seen
            logs = np.where(np.isnan(variances), seen, n)
            squares = n * (residuals**2 + given)
            ofv = float((logs * np.log(np.where(seen, predicted, 1.0)) + squares).sum())
            slopes = np.einsum("gaii->gai", moments.variance_slopes)[rows] * scale[:, None] ** 2
            correlations = moments.variance[rows] * scale[:, :, None] * scale[:, None, :]
            return cls(
                ofv,
                n,
                logs,
                residuals,
                squares - logs,
                moments.mean_slopes[rows] * scale[:, None],
                slopes,
                correlations,
            )

    def gradient(self) -> Floats:
        of_mean = np.einsum("gai,gi->a", self.mean_slopes, self.residual_weights * self.residuals)
        return -2 * of_mean - np.einsum("gai,gi->a", self.variance_slopes, self.excess)

    def information(self) -> Floats:
        return self._spread(np.broadcast_to(np.eye(self.residuals.shape[1]), self.correlations.shape))

    def score_covariance(self) -> Floats:
        """What the model says, allowing for the correlation between times that the likelihood ignores."""
        return 4 * self._spread(self.correlations)

    def _spread(self, correlations: Floats) -> Floats:
        means = self.mean_slopes * np.sqrt(self.residual_weights)[:, None]
        spreads = self.variance_slopes * np.sqrt(self.variance_weights)[:, None]
        both = means @ correlations @ means.swapaxes(
            1, 2
        ) + 0.5 * spreads @ correlations**2 @ spreads.swapaxes(1, 2)
        return both.sum(axis=0)
