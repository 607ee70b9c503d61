"""The normal likelihood of means and covariances (Välitalo 2021, equation 14), and its information.

A group of n subjects with mean residual r and observed covariance S adds n (ln det V + tr(W S) + rᵀ W r) to
the objective, where V is the predicted covariance and W its inverse. It is a working likelihood: it takes the
variance of any distribution of errors.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, long_kernel
from aggdesign.core.linear_algebra import (
    EXACTLY_EQUAL,
    LEAST_VARIANCE,
    cholesky,
    invert,
    log_determinant,
    multiply_long_rows,
)
from aggdesign.likelihood.method import Fim
from aggdesign.observation.model import observation_model
from aggdesign.population.population import Population
from aggdesign.population.samples import Samples

_LEAST_PIVOT = 1e-6  # With a smaller one, a correlation matrix is singular but for rounding.

# The scratch `matrices` holds these, then W dV for each parameter.
_FACTOR, _PRECISION, _SPARE, _IN_VARIANCE, _PARAMETER_MATRICES = range(5)
# The scratch `vectors` holds these, then the mean's slope in each parameter.
_SCALE, _RESIDUAL, _WEIGHTED_RESIDUAL, _WEIGHTED_SLOPE, _PARAMETER_VECTORS = range(5)


class Moments(NamedTuple):
    """A subject's predicted means and covariances on the scale of the errors, with a row a schedule.

    Attributes:
        mean: (schedules, samples).
        variance: (schedules, samples, samples).
        mean_slopes: (schedules, parameters, samples): the derivatives in theta.
        variance_slopes: (schedules, parameters, samples, samples).
    """

    mean: Floats
    variance: Floats
    mean_slopes: Floats
    variance_slopes: Floats


class GaussianTerms(NamedTuple):
    """Sums over groups of subjects.

    Attributes:
        ofv: (sums,): -2 log-likelihood without the 2π term. It is infinite where V is singular.
        gradient: (sums, parameters).
        information: (sums, parameters, parameters): half the expected Hessian.
    """

    ofv: Floats
    gradient: Floats
    information: Floats


class _Scratch(NamedTuple):
    """Room for one group. `kept` lists the samples that count, and the others hold only theirs."""

    matrices: Floats
    vectors: Floats
    kept: Ints


def add_residual_error(
    moments: Moments, population: Population, theta: Floats, samples: Samples, residual: Floats
) -> Moments:
    """Add residual error to the covariances between subjects, in place.

    Args:
        moments: Those of the predictions.
        population: The model.
        theta: Its parameters.
        samples: Those of each row of the moments.
        residual: (schedules, draws, 1 + parameters, samples): each draw's residual variance times its weight,
            then the derivatives of that. Where errors are independent, the sum over draws will do.
    """
    if not population.autocorrelated:
        total = residual.sum(axis=1)
        np.einsum("gii->gi", moments.variance)[...] += total[:, 0]
        np.einsum("gaii->gai", moments.variance_slopes)[...] += total[:, 1:]
        return moments
    model = observation_model(population, theta)
    correlation = model.correlation(samples)
    sds = np.sqrt(residual[:, :, 0])
    products = sds.swapaxes(1, 2) @ sds
    moments.variance[...] += products * correlation.matrix

    sd_slopes = residual[:, :, 1:] / (2 * np.where(sds > 0, sds, np.inf))[:, :, None]
    half = np.einsum("gsai,gsj->gaij", sd_slopes, sds)
    through_sds = (half + half.swapaxes(2, 3)) * correlation.matrix[:, None]
    is_half_life = model.half_life_basis(samples.outputs).swapaxes(0, 1)[..., None]
    through_half_lives = is_half_life * (products * correlation.slope)[:, None]
    moments.variance_slopes[...] += through_sds + through_half_lives
    return moments


def information_in(moments: Moments, typical: int, fim: Fim, kept: Floats | None = None) -> Floats:
    """One subject's information on each schedule: (schedules, parameters, parameters), NaN if V is singular.

    Args:
        moments: The predicted moments.
        typical: How many parameters, the first, are typical values.
        fim: With "block", the covariances say nothing about those.
        kept: (schedules, samples). Samples whose entry is 0 are left out.
    """
    count, size = moments.mean_slopes.shape[:2]
    if fim == "block":
        is_variance_parameter = np.arange(size) >= typical
        slopes = moments.variance_slopes * is_variance_parameter[:, None, None]
        moments = moments._replace(variance_slopes=slopes)
    residuals = np.where(moments.mean == -np.inf, np.nan, 0.0)
    if kept is not None:
        residuals[kept == 0] = np.nan
    sums = terms(moments, np.arange(count), np.ones(count), residuals, None, count)
    information = np.where(np.isfinite(sums.ofv)[:, None, None], sums.information, np.nan)
    if fim == "block":
        information[:, :typical, typical:] = information[:, typical:, :typical] = 0.0
    return information


def terms(
    moments: Moments, rows: Ints, counts: Floats, residuals: Floats, scatters: Floats | None, sums: int = 1
) -> GaussianTerms:
    """The objective, its gradient and the information, of groups of subjects.

    Args:
        moments: The predicted moments.
        rows: (groups,): the row of the moments that each group's subjects share.
        counts: (groups,): its number of subjects.
        residuals: (groups, samples): the observed mean less the predicted, or NaN to leave a sample out.
        scatters: (groups, samples, samples): the observed covariances. None if all are 0.
        sums: The groups are added up in so many equal runs.
    """
    size, width = moments.mean_slopes.shape[1:]
    totals = GaussianTerms(np.zeros(sums), np.zeros((sums, size)), np.zeros((sums, size, size)))
    if scatters is None:
        scatters = np.empty((0, width, width))
    scratch = _Scratch(
        np.empty((_PARAMETER_MATRICES + size, width, width)),
        np.empty((_PARAMETER_VECTORS + size, width)),
        np.empty(width, np.int64),
    )
    mean_slopes = np.ascontiguousarray(moments.mean_slopes)
    variance_slopes = moments.variance_slopes
    _add_terms(
        moments.variance, mean_slopes, variance_slopes, rows, counts, residuals, scatters, totals, scratch
    )
    return totals


@long_kernel
def _add_terms(
    variance: Floats,
    mean_slopes: Floats,
    variance_slopes: Floats,
    rows: Ints,
    counts: Floats,
    residuals: Floats,
    scatters: Floats,
    totals: GaussianTerms,
    scratch: _Scratch,
) -> None:
    """Add each group to its sum; see `terms`. Samples are scaled to unit variance, and m of them count."""
    matrices, vectors, kept = scratch
    has_scatters = len(scatters) > 0
    factor = matrices[_FACTOR]
    precision = matrices[_PRECISION]
    scatter = matrices[_SPARE]
    in_variance = matrices[_IN_VARIANCE]
    scale = vectors[_SCALE]
    residual = vectors[_RESIDUAL]
    weighted = vectors[_WEIGHTED_RESIDUAL]
    for group in range(len(rows)):
        row = rows[group]
        out = group // (len(rows) // len(totals.ofv))
        m = 0
        ofv = 0.0
        for i in range(residuals.shape[1]):
            if math.isnan(residuals[group, i]):
                continue
            if not variance[row, i, i] < LEAST_VARIANCE:
                kept[m] = i
                scale[m] = 1 / math.sqrt(variance[row, i, i])
                residual[m] = residuals[group, i] * scale[m]
                ofv += math.log(variance[row, i, i])
                m += 1
                continue
            has_varied = has_scatters and scatters[group, i, i] > LEAST_VARIANCE
            if has_varied or abs(residuals[group, i]) > EXACTLY_EQUAL:
                ofv = math.inf
        for i in range(m):
            for j in range(m):
                factor[i, j] = variance[row, kept[i], kept[j]] * scale[i] * scale[j]
        is_definite = cholesky(factor, m)
        for i in range(m):
            is_definite &= factor[i, i] > _LEAST_PIVOT
        if not is_definite:
            totals.ofv[out] = math.inf
            continue
        invert(factor, precision, m)
        ofv += log_determinant(factor, m)
        for i in range(m):
            weighted[i] = 0.0
            for j in range(m):
                weighted[i] += precision[i, j] * residual[j]
                scatter[i, j] = (
                    scatters[group, kept[i], kept[j]] * scale[i] * scale[j] if has_scatters else 0.0
                )
                ofv += precision[i, j] * scatter[i, j]
            ofv += weighted[i] * residual[i]
        totals.ofv[out] += counts[group] * ofv
        # The derivative of the objective in V is W - W (S + r rᵀ) W.
        if has_scatters:
            multiply_long_rows(precision, scatter, factor, m, m, m)
            multiply_long_rows(precision, factor, in_variance, m, m, m)
        for i in range(m):
            for j in range(m):
                of_scatter = in_variance[i, j] if has_scatters else 0.0
                in_variance[i, j] = precision[i, j] - weighted[i] * weighted[j] - of_scatter
        _add_derivatives(mean_slopes[row], variance_slopes[row], counts[group], m, scratch, totals, out)


@inlined
def _add_derivatives(
    mean_slopes: Floats,
    variance_slopes: Floats,
    count: float,
    m: int,
    scratch: _Scratch,
    totals: GaussianTerms,
    out: int,
) -> None:
    """Add one group's gradient, and its information dμᵀ W dμ + ½ tr(W dV W dV), to the sum `out`."""
    matrices, vectors, kept = scratch
    precision = matrices[_PRECISION]
    in_variance = matrices[_IN_VARIANCE]
    spare = matrices[_SPARE]  # dV, and then dV W
    scale = vectors[_SCALE]
    for a in range(len(mean_slopes)):
        mean_slope = vectors[_PARAMETER_VECTORS + a]
        product = matrices[_PARAMETER_MATRICES + a]
        slope = 0.0
        for i in range(m):
            mean_slope[i] = mean_slopes[a, kept[i]] * scale[i]
            slope -= 2 * mean_slope[i] * vectors[_WEIGHTED_RESIDUAL, i]
            for j in range(m):
                spare[i, j] = variance_slopes[a, kept[i], kept[j]] * scale[i] * scale[j]
                slope += in_variance[i, j] * spare[i, j]
        totals.gradient[out, a] += count * slope
        multiply_long_rows(precision, spare, product, m, m, m)
        for i in range(m):
            entry = 0.0
            for j in range(m):
                entry += precision[i, j] * mean_slope[j]
                spare[j, i] = product[i, j]
            vectors[_WEIGHTED_SLOPE, i] = entry
        for b in range(a + 1):
            other_slope = vectors[_PARAMETER_VECTORS + b]
            other_product = matrices[_PARAMETER_MATRICES + b]
            entry = 0.0
            for i in range(m):
                entry += vectors[_WEIGHTED_SLOPE, i] * other_slope[i]
                for j in range(m):
                    entry += 0.5 * spare[i, j] * other_product[i, j]
            totals.information[out, a, b] += count * entry
            totals.information[out, b, a] = totals.information[out, a, b]
