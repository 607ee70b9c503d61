"""The likelihood of means with variances but no covariances, which treats the times as independent.

A mean reported without a spread counts as one observation with variance V / n.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.moments.gaussian import Moments


class Marginals(NamedTuple):
    """That likelihood for some groups of subjects, with what its derivatives need.

    Arrays are (groups, samples) unless stated, and each sample is scaled by its predicted SD.

    Attributes:
        ofv: -2 log-likelihood of all the groups.
        mean_weights: The number of subjects behind each mean; 0 for a sample that is left out.
        variance_weights: The same, but 1 where no spread was reported.
        residuals: The observed means less the predicted.
        excess: The sum of squares about the predicted mean, less what the model expects of it.
        mean_slopes: The derivatives of the predicted means, (groups, parameters, samples).
        variance_slopes: Those of the predicted variances, likewise.
        correlations: Predicted between the samples, (groups, samples, samples).
    """

    ofv: float
    mean_weights: Floats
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
        """Set observed summaries against predicted moments.

        Args:
            moments: Predicted for each schedule.
            rows: Each group's schedule, (groups,).
            counts: Each group's number of subjects, (groups,).
            residuals: The observed means less the predicted, (groups, samples). NaN leaves a sample out.
            variances: The observed variances, (groups, samples). NaN where none was reported.
        """
        predicted = np.einsum("gii->gi", moments.variance)[rows]
        is_certain = (predicted < LEAST_VARIANCE) & (residuals == 0) & ~(variances > 0)
        used = ~np.isnan(residuals) & ~is_certain
        with np.errstate(all="ignore"):
            scale = np.where(used, predicted, np.inf) ** -0.5
            scaled_residuals = np.where(used, residuals * scale, 0.0)
            scaled_variances = np.nan_to_num(variances) * scale**2
            mean_weights = counts[:, None] * used
            variance_weights = np.where(np.isnan(variances), used, mean_weights)
            squares = mean_weights * (scaled_residuals**2 + scaled_variances)
            log_variances = np.log(np.where(used, predicted, 1.0))
            return cls(
                ofv=float((variance_weights * log_variances + squares).sum()),
                mean_weights=mean_weights,
                variance_weights=variance_weights,
                residuals=scaled_residuals,
                excess=squares - variance_weights,
                mean_slopes=moments.mean_slopes[rows] * scale[:, None],
                variance_slopes=np.einsum("gaii->gai", moments.variance_slopes)[rows] * scale[:, None] ** 2,
                correlations=moments.variance[rows] * scale[:, :, None] * scale[:, None, :],
            )

    def gradient(self) -> Floats:
        """Of `ofv`, (parameters,)."""
        through_means = np.einsum("gai,gi->a", self.mean_slopes, self.mean_weights * self.residuals)
        through_variances = np.einsum("gai,gi->a", self.variance_slopes, self.excess)
        return -2 * through_means - through_variances

    def information(self) -> Floats:
        """Half the expected Hessian of `ofv`: the information, were the times really independent."""
        independent = np.broadcast_to(np.eye(self.residuals.shape[1]), self.correlations.shape)
        return self._half_gradient_covariance(independent)

    def score_covariance(self) -> Floats:
        """That of the gradient, allowing for the correlation between times that the likelihood ignores."""
        return 4 * self._half_gradient_covariance(self.correlations)

    def _half_gradient_covariance(self, correlations: Floats) -> Floats:
        """The covariance of half the gradient, for normal observations with these correlations."""
        of_means = self.mean_slopes * np.sqrt(self.mean_weights)[:, None]
        of_variances = self.variance_slopes * np.sqrt(self.variance_weights)[:, None]
        from_means = of_means @ correlations @ of_means.swapaxes(1, 2)
        from_variances = 0.5 * of_variances @ correlations**2 @ of_variances.swapaxes(1, 2)
        return (from_means + from_variances).sum(axis=0)
