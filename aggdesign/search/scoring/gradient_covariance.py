"""How the gradient of a moment objective varies from trial to trial: the middle of the sandwich."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.generators.expected import Observed
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.study.datasets import Summary

_MOST_SUBJECTS = 256
"""Of the generator's subjects, the first so many are averaged over."""


def gradient_covariance(
    objective: MomentObjective, theta: Floats, summaries: Sequence[Summary], subjects: Sequence[Observed]
) -> Floats:
    """The covariance (p, p) of a whole trial's gradient of the -2 log-likelihood, under the generator.

    Args:
        objective: Bound to `summaries`.
        theta: Where the gradient is taken, on the natural scale.
        summaries: The expected data.
        subjects: For each summary, the generator's subjects that it summarises.
    """
    subjects_of = dict(zip(map(id, summaries), subjects, strict=True))
    total = np.zeros((len(theta), len(theta)))
    for batch, batch_moments in objective.predicted(theta):
        for summary, row in zip(batch.summaries, batch.rows.tolist(), strict=True):
            moments = Moments(*(part[row] for part in batch_moments))
            is_observed = ~np.isnan(summary.mean)
            total += summary.subjects * _of_one_subject(moments, subjects_of[id(summary)], is_observed)
    return total


def _of_one_subject(moments: Moments, subjects: Observed, is_observed: Bools) -> Floats:
    """The covariance of one subject's gradient, with the normal residual error integrated exactly.

    For residuals r from the model's mean m, whose covariance is V, a parameter's gradient is a constant
    less rᵀ A r + 2 bᵀ r, where A = V⁻¹ V′ V⁻¹ and b = V⁻¹ m′. Write r = d + e, for a subject's own
    deviation d and residual errors e. The gradient then has three uncorrelated parts: its mean given the
    subject, a term that is linear in e, and one that is quadratic in e.
    """
    has_variance = moments.variance.diagonal()[: len(is_observed)] > LEAST_VARIANCE
    kept = np.flatnonzero(is_observed & has_variance)
    precision = np.linalg.inv(moments.variance[np.ix_(kept, kept)])
    quadratic = precision @ moments.variance_slopes[:, kept[:, None], kept] @ precision  # A
    linear = moments.mean_slopes[:, kept] @ precision  # b
    deviations = subjects.means[:_MOST_SUBJECTS, kept] - moments.mean[kept]
    sds = subjects.sds[:_MOST_SUBJECTS, kept]
    if subjects.correlation is None:
        correlation = np.eye(len(kept))
    else:
        correlation = subjects.correlation[np.ix_(kept, kept)]
    count = len(sds)
    parameters = len(linear)

    # A d + b, which is (subjects, parameters, samples).
    slopes = (deviations @ quadratic.reshape(-1, len(kept)).T).reshape(count, parameters, -1) + linear
    from_deviations = np.einsum("sai,si->sa", slopes + linear, deviations)
    from_errors = ((sds @ (quadratic * correlation)) * sds).sum(axis=2).T
    subject_means = from_deviations + from_errors
    subject_means -= subject_means.mean(axis=0)
    between_subjects = subject_means.T @ subject_means

    scaled = (slopes * sds[:, None]).swapaxes(0, 1)
    linear_in_errors = 4 * (scaled @ correlation).reshape(parameters, -1) @ scaled.reshape(parameters, -1).T

    mean_error_covariance = sds.T @ sds / count * correlation
    product = quadratic @ mean_error_covariance
    quadratic_in_errors = 2 * np.einsum("aij,bji->ab", product, product)
    return (between_subjects + linear_in_errors) / count + quadratic_in_errors
