"""Each subject's own gradient of the objective, for subjects who share their predicted moments."""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.moments.censored import censored_terms
from aggdesign.likelihood.moments.gaussian import Moments

_SUBJECTS_AT_ONCE = 256
"""Each has a copy of the moments."""


def subject_scores(moments: Moments, values: Floats) -> Floats:
    """Each subject's gradient of ln det V + rᵀ V⁻¹ r, with r their residuals, (subjects, parameters).

    Args:
        moments: Those of one schedule, without the axis of schedules.
        values: On the error's scale, (subjects, samples). The same ones are NaN for every subject.
    """
    variances = moments.variance.diagonal()
    kept = np.flatnonzero(~np.isnan(values[0]) & ~(variances < LEAST_VARIANCE))
    scale = variances[kept] ** -0.5
    scales = np.outer(scale, scale)
    precision = np.linalg.inv(moments.variance[np.ix_(kept, kept)] * scales)
    variance_slopes = moments.variance_slopes[:, kept[:, None], kept] * scales
    mean_slopes = moments.mean_slopes[:, kept] * scale
    weighted_residuals = (values[:, kept] - moments.mean[kept]) * scale @ precision
    through_determinant = (variance_slopes * precision).sum(axis=(1, 2))
    through_precision = ((weighted_residuals @ variance_slopes) * weighted_residuals).sum(axis=2).T
    through_mean = 2 * weighted_residuals @ mean_slopes.T
    return through_determinant - through_precision - through_mean


def censored_scores(moments: Moments, values: Floats, sides: Ints) -> Floats:
    """As `subject_scores`, where the values that `sides` mark are limits of quantification."""
    one_row = Moments(*(part[None] for part in moments))
    scores = []
    for start in range(0, len(values), _SUBJECTS_AT_ONCE):
        some = slice(start, start + _SUBJECTS_AT_ONCE)
        residuals = values[some] - moments.mean
        rows = np.zeros(len(residuals), np.int64)
        scores.append(censored_terms(one_row, rows, residuals, sides[some], len(rows)).gradient)
    return np.concatenate(scores)
