"""How the gradient of a moment objective varies from trial to trial: the middle of the sandwich."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.generators.expected import Observed
from aggdesign.likelihood.moments.gaussian import Moments, terms
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.study.datasets import Summary

_MOST_SUBJECTS = 256
"""Of the generator's subjects, the first so many are averaged over."""


class Stratum(NamedTuple):
    """The expected data of subjects who share a schedule and their covariates.

    Attributes:
        size: Its subjects in one trial.
        summaries: One, or under a limit of quantification one for each set of samples that is quantified.
        subjects: The generator's, which those summarise.
    """

    size: float
    summaries: list[Summary]
    subjects: Observed


def gradient_covariance(objective: MomentObjective, theta: Floats, strata: Sequence[Stratum]) -> Floats:
    """The covariance (p, p) of a whole trial's gradient of the -2 log-likelihood, under the generator.

    Args:
        objective: Bound to the strata's summaries.
        theta: Where the gradient is taken, on the natural scale.
        strata: The expected data.
    """
    predicted = _predicted(objective, theta)
    total = np.zeros((len(theta), len(theta)))
    for stratum in strata:
        summaries = [summary for summary in stratum.summaries if id(summary) in predicted]
        for summary in summaries:
            is_observed = ~np.isnan(summary.mean)
            total += summary.subjects * _of_one_subject(predicted[id(summary)], stratum.subjects, is_observed)
        if summaries and summaries[0].subjects < stratum.size:  # Chance decides who is in which summary.
            sizes = np.array([summary.subjects for summary in summaries])
            means = np.array([_mean_gradient(predicted[id(summary)], summary) for summary in summaries])
            of_stratum = sizes @ means
            total += (means.T * sizes) @ means - np.outer(of_stratum, of_stratum) / stratum.size
    return total


def expected_gradients(
    objective: MomentObjective, theta: Floats, parts: Sequence[Sequence[Summary]]
) -> Floats:
    """The share of the gradient that comes of each part of the objective's summaries, (parts, p)."""
    predicted = _predicted(objective, theta)
    gradients = np.zeros((len(parts), len(theta)))
    for gradient, summaries in zip(gradients, parts, strict=True):
        for summary in summaries:
            if id(summary) in predicted:
                gradient += summary.subjects * _mean_gradient(predicted[id(summary)], summary)
    return gradients


def _predicted(objective: MomentObjective, theta: Floats) -> dict[int, Moments]:
    """The model's moments, by the `id` of each summary that holds an observation."""
    return {
        id(summary): Moments(*(part[row] for part in moments))
        for batch, moments in objective.predicted(theta)
        for summary, row in zip(batch.summaries, batch.rows.tolist(), strict=True)
    }


def _mean_gradient(moments: Moments, summary: Summary) -> Floats:
    """That of one of the summary's subjects."""
    width = len(moments.mean)
    size = len(summary.mean)
    residuals = np.full((1, width), np.nan)
    residuals[0, :size] = summary.mean - moments.mean[:size]
    scatter = np.zeros((1, width, width))
    scatter[0, :size, :size] = summary.covariance
    one_row = Moments(*(part[None] for part in moments))
    return terms(one_row, np.zeros(1, np.int64), np.ones(1), residuals, scatter).gradient[0]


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
