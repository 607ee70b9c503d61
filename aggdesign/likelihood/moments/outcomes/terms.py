"""One summary's composite likelihood: each of its means, and then its spreads given those means.

The means count as if they were independent, which leaves each one's likelihood exact where it can be. Their
correlation enters the standard errors, through `score_covariance`.

Observed covariances S, with denominator n, add (n - 1) [ln det Σ + tr(Σ⁻¹ S)] + Σᵢ Sᵢᵢ / Σᵢᵢ. Here Σ is the
predicted covariance, scaled to the observed means by `MeanTerms.gain`. Where only SDs are known, it is taken
as diagonal. For a normal error and one time, the sum with the mean's term is that of `gaussian.py`.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.linear_algebra import EXACTLY_EQUAL, LEAST_VARIANCE
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.outcomes.means import Reported, mean_terms
from aggdesign.study.datasets import Summary

_LEAST_MEAN = 1e-100  # A smaller chance or count is 0, as its square is divided by.
_LEAST_ROOM = 1e-14  # A mean that is within this share of its largest value has reached it.
_ROUNDING = 1e-9  # A difference below this share of its terms is 0.


class OutcomeTerms:
    """A summary against the moments that are predicted for one of its subjects.

    Args:
        summary: The observed means and spreads.
        moments: Of its schedule, without the axis of schedules.
        largest: Each sample's greatest possible observation, as in `Reported`.

    Attributes:
        is_impossible: Marks the summary's means that the model cannot give, (samples,).
        kept: The samples that have a mean, and are not certain. Private arrays are of these alone.
    """

    def __init__(self, summary: Summary, moments: Moments, largest: Floats) -> None:
        observed = summary.mean[: len(largest)]
        mean = moments.mean[: len(largest)]
        variance = moments.variance.diagonal()[: len(largest)]
        is_discrete = ~np.isnan(largest)
        is_at_an_end = is_discrete & ((mean < _LEAST_MEAN) | (mean > largest * (1 - _LEAST_ROOM)))
        is_certain = is_at_an_end | (variance < LEAST_VARIANCE)
        allowance = np.where(is_discrete, 2 * _LEAST_ROOM * np.fmax(mean, 1), EXACTLY_EQUAL)
        with np.errstate(invalid="ignore"):
            differs = np.abs(observed - mean) > allowance
        self.is_impossible: Bools = (is_certain & differs) | (observed > largest * (1 + _LEAST_ROOM))
        self.kept = kept = np.flatnonzero(~np.isnan(observed) & ~is_certain)

        self._mean = mean[kept]
        self._mean_slopes = moments.mean_slopes[:, kept]
        self._covariance = moments.variance[np.ix_(kept, kept)]
        self._covariance_slopes = moments.variance_slopes[:, kept[:, None], kept]
        self._variance = self._covariance.diagonal()
        self._variance_slopes = np.einsum("aii->ai", self._covariance_slopes)
        self._sizes = summary.sizes[kept]
        self._reported = Reported(
            np.fmin(observed, largest)[kept], self._sizes, self._mean, self._variance, largest[kept]
        )
        self._has_covariances = summary.covariance is not None and len(kept) > 1
        if summary.covariance is not None and self._has_covariances:
            self._scatter = summary.covariance[np.ix_(kept, kept)]
            self._has_spread = self._sizes > 1
        else:
            self._scatter = np.diag(summary.variance[kept])
            self._has_spread = (self._sizes > 1) & ~np.isnan(summary.variance[kept]) & (largest[kept] != 1)

    def loss(self) -> tuple[float, Floats]:
        """-2 log-likelihood, and its gradient (parameters,)."""
        if self.is_impossible.any():
            return math.inf, np.zeros(len(self._mean_slopes))
        terms = mean_terms(self._reported)
        ofv = terms.loss.sum()
        gradient = self._mean_slopes @ terms.loss_mean + self._variance_slopes @ terms.loss_variance

        used = self._has_spread & (terms.gain > 0)
        if not used.any():
            return float(ofv), gradient
        pairs = np.ix_(used, used)
        variances = (self._variance * terms.gain)[used]
        scatter = self._scatter[pairs] / np.sqrt(np.outer(variances, variances))
        correlation, slopes = self._relative_spreads(used, terms.log_gain_mean, terms.log_gain_variance)
        precision = np.linalg.inv(correlation)
        log_determinant = 2 * np.log(np.linalg.cholesky(correlation).diagonal()).sum()
        # Sizes differ only where the matrices are diagonal, so that any row's is that of all its entries.
        degrees = self._sizes[used] - 1
        ofv += degrees[0] * log_determinant + degrees @ np.log(variances)
        ofv += degrees @ (precision * scatter).sum(axis=1) + scatter.trace()
        in_spreads = degrees[:, None] * (precision - precision @ scatter @ precision)
        in_spreads -= np.diag(scatter.diagonal())
        return float(ofv), gradient + np.tensordot(slopes, in_spreads, 2)

    def information(self) -> Floats:
        """Half the expected Hessian of the loss, (parameters, parameters)."""
        of_scatter = self._dispersion_slopes @ self._dispersion_slopes.T / 2
        return self.information_in_means() + of_scatter + self.information_in_spreads()

    def information_in_means(self) -> Floats:
        """The part of it that comes through the predicted means."""
        return self._mean_slopes * (self._sizes / self._variance) @ self._mean_slopes.T

    def information_in_spreads(self) -> Floats:
        """The part that comes of the reported SDs and covariances."""
        _, products = self._expected_spreads
        degrees = self._sizes[self._has_spread] - 1
        return np.einsum("aij,bji->ab", products * degrees[:, None], products) / 2

    @property
    def correlation(self) -> Floats:
        """Between a subject's observations of the kept samples."""
        return self._covariance / np.sqrt(np.outer(self._variance, self._variance))

    def scores(self, values: Floats) -> Floats:
        """What subjects with these observations (subjects, samples) add to the gradient, to first order."""
        residuals = self._standardised(values)
        everywhere = np.ones(len(self.kept), np.bool_)
        of_means = residuals @ self._mean_weights.T
        of_dispersion = self._squares(residuals) / self._sizes @ self._dispersion_slopes.T
        return of_means + of_dispersion + self._spread_scores(residuals, everywhere, 1 - 1 / self._sizes)

    def score_covariance(self, simulate: Callable[[], tuple[Floats, Floats]]) -> Floats:
        """That of the gradient from study to study. A mean with fewer subjects has some of a larger one's.

        Args:
            simulate: Gives subjects' observations (subjects, samples), and their shares. It is called only if
                spreads inform the fit, as their precision depends on third and fourth moments.
        """
        correlation = self.correlation
        alone = self._dispersion_slopes * ~self._has_spread
        overlap = np.minimum.outer(self._sizes, self._sizes) / np.maximum.outer(self._sizes, self._sizes)
        total = 2 * alone @ (overlap * correlation**2) @ alone.T
        simulated = simulate() if self._expected_spreads[1].any() else None
        levels = np.unique(self._sizes)
        for level, subjects in zip(levels, np.diff(levels, prepend=0.0), strict=True):
            present = self._sizes >= level
            weights = self._mean_weights * present
            if simulated is not None:
                # What is linear in the observations joins the means' part, whose covariance is exact.
                values, shares = simulated
                residuals = self._standardised(values)
                scores = self._spread_scores(residuals, present, np.ones(len(present)))
                roots = np.sqrt(shares)[:, None]
                design = roots * np.column_stack([residuals, np.ones(len(residuals))])
                linear = np.linalg.lstsq(design, roots * scores)[0]
                rest = roots * scores - design @ linear
                weights = weights + linear[:-1].T
                total += subjects * rest.T @ rest
            total += subjects * weights @ correlation @ weights.T
        return total

    def _relative_spreads(
        self, used: Bools, log_gain_mean: Floats, log_gain_variance: Floats
    ) -> tuple[Floats, Floats]:
        """Σ of these samples and its derivatives, both over the products of its SDs."""
        log_gain_slopes = self._mean_slopes * log_gain_mean + self._variance_slopes * log_gain_variance
        sds = np.sqrt(self._variance)
        counted = 1.0 if self._has_covariances else np.eye(len(sds))
        correlation = self.correlation * counted
        slopes = self._covariance_slopes / np.outer(sds, sds) * counted
        slopes += correlation * (log_gain_slopes[:, :, None] + log_gain_slopes[:, None]) / 2
        slopes[np.abs(slopes) < _ROUNDING * np.abs(log_gain_slopes[:, :, None])] = 0.0
        return correlation[np.ix_(used, used)], slopes[:, used][:, :, used]

    @cached_property
    def _log_gain_mean(self) -> Floats:
        """Where the means are as predicted. The gain is then 1 whatever the variance."""
        return mean_terms(self._reported._replace(observed=self._mean)).log_gain_mean

    @cached_property
    def _expected_spreads(self) -> tuple[Floats, Floats]:
        """Σ⁻¹ and Σ⁻¹ dΣ for standardised observations, where the means are as predicted."""
        no_slope = np.zeros(len(self.kept))
        correlation, slopes = self._relative_spreads(self._has_spread, self._log_gain_mean, no_slope)
        precision = np.linalg.inv(correlation)
        return precision, precision @ slopes

    @cached_property
    def _dispersion_slopes(self) -> Floats:
        """Of the log of each variance, less what follows from its mean, (parameters, samples)."""
        through_mean = self._mean_slopes * self._log_gain_mean
        slopes = self._variance_slopes / self._variance + through_mean
        is_rounding = np.abs(slopes) < _ROUNDING * np.abs(through_mean)
        return np.where(is_rounding | (self._reported.largest == 1), 0.0, slopes)

    @property
    def _mean_weights(self) -> Floats:
        """A subject's score through the means, for each standardised residual, (parameters, samples)."""
        return -2 * self._mean_slopes / np.sqrt(self._variance)

    def _standardised(self, values: Floats) -> Floats:
        return (values[:, self.kept] - self._mean) / np.sqrt(self._variance)

    def _log_gains(self, residuals: Floats) -> Floats:
        return -residuals * np.sqrt(self._variance) * self._log_gain_mean

    def _squares(self, residuals: Floats) -> Floats:
        """What is expected of each squared residual, less what it is."""
        return 1 + self._log_gains(residuals) - residuals**2

    def _spread_scores(self, residuals: Floats, present: Bools, shares: Floats) -> Floats:
        """Subjects' scores through the spreads of the `present` samples, which count by their shares."""
        used = self._has_spread
        precision, products = self._expected_spreads
        products = products * (present * shares)[used, None]
        own = residuals[:, used]
        expected = (1 + self._log_gains(residuals)[:, used]) @ np.einsum("aii->ia", products)
        return expected - np.einsum("asi,si->sa", own @ products, own @ precision)
