"""The normal likelihood of means and covariances (Välitalo 2021, equation 14), and its information."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import long_kernel
from aggdesign.core.linear_algebra import (
    LEAST_VARIANCE,
    cholesky,
    invert,
    log_determinant,
    multiply_long_rows,
)
from aggdesign.likelihood.method import Fim
from aggdesign.observation.residual import Samples, autocorrelation
from aggdesign.population.population import Population


class Moments(NamedTuple):
    """A subject's predicted means and covariances, and their derivatives in theta. Each schedule is a row."""

    mean: Floats
    variance: Floats
    mean_slopes: Floats
    """(schedules, parameters, samples)."""
    variance_slopes: Floats


def add_noise(
    moments: Moments, population: Population, theta: Floats, samples: Samples, noise: Floats
) -> Moments:
    """Add residual error in place. `noise` is (schedules, draws, 1 + parameters, samples).

    It holds each draw's weighted residual variance and its derivatives. Draws matter only where errors are
    autocorrelated; otherwise their sum will do.
    """
    if not population.autocorrelated:
        total = noise.sum(axis=1)
        np.einsum("gii->gi", moments.variance)[...] += total[:, 0]
        np.einsum("gaii->gai", moments.variance_slopes)[...] += total[:, 1:]
        return moments
    correlation, slope = autocorrelation(
        samples.times, samples.series, population.errors(theta)[samples.outputs, 3]
    )
    sds = np.sqrt(noise[:, :, 0])
    products = sds.swapaxes(1, 2) @ sds
    half = np.einsum(
        "gsai,gsj->gaij", noise[:, :, 1:] / (2 * np.where(sds > 0, sds, np.inf))[:, :, None], sds
    )
    own = population.errors_basis[:, samples.outputs, 3].swapaxes(0, 1)[..., None]
    moments.variance[...] += products * correlation
    moments.variance_slopes[...] += (half + half.swapaxes(2, 3)) * correlation[:, None] + own * (
        products * slope
    )[:, None]
    return moments


def information_in(moments: Moments, typical: int, fim: Fim, kept: Floats | None = None) -> Floats:
    """One subject's information on each schedule. Samples whose entry in `kept` is 0 are left out."""
    count, size = moments.mean_slopes.shape[:2]
    slopes = moments.variance_slopes
    if fim == "block":
        slopes = slopes * (np.arange(size) >= typical)[:, None, None]
    residuals = np.where(moments.mean == -np.inf, np.nan, 0.0)
    if kept is not None:
        residuals[kept == 0] = np.nan
    found = terms(
        moments._replace(variance_slopes=slopes), np.arange(count), np.ones(count), residuals, None, count
    )
    information = np.where(np.isfinite(found[0])[:, None, None], found[2], np.nan)
    if fim == "block":
        information[:, :typical, typical:] = information[:, typical:, :typical] = 0.0
    return information


def terms(
    moments: Moments, rows: Ints, counts: Floats, residuals: Floats, scatters: Floats | None, sums: int = 1
) -> tuple[Floats, Floats, Floats]:
    """The objective, its gradient and the information, of groups of subjects who share a row of `moments`.

    A residual is the observed mean less the predicted, or NaN for a sample that is left out. `scatters` are
    the observed covariances. The groups are added up in `sums` equal runs.
    """
    size, width = moments.mean_slopes.shape[1:]
    found = np.zeros(sums), np.zeros((sums, size)), np.zeros((sums, size, size))
    spreads = np.empty((0, width, width)) if scatters is None else scatters
    variance, of_mean, of_variance = (
        moments.variance,
        np.ascontiguousarray(moments.mean_slopes),
        moments.variance_slopes,
    )
    scratch = np.empty((size + 4, width, width)), np.empty((2 * size + 3, width)), np.empty(width, np.int64)
    _add_terms(variance, of_mean, of_variance, residuals, spreads, rows, counts, *found, *scratch)
    return found


@long_kernel
def _add_terms(
    variance: Floats,
    mean_slopes: Floats,
    variance_slopes: Floats,
    residuals: Floats,
    scatters: Floats,
    rows: Ints,
    counts: Floats,
    ofv: Floats,
    gradient: Floats,
    information: Floats,
    work: Floats,
    lines: Floats,
    kept: Ints,
) -> None:
    size = mean_slopes.shape[1]
    factor, precision, given, pull = work[size], work[size + 1], work[size + 2], work[size + 3]
    scale, residual, weighted = lines[2 * size], lines[2 * size + 1], lines[2 * size + 2]
    for group in range(len(rows)):
        row, count, out, m, total = rows[group], counts[group], group // (len(rows) // len(ofv)), 0, 0.0
        for i in range(residuals.shape[1]):
            if residuals[group, i] != residuals[group, i]:
                continue
            if not variance[row, i, i] < LEAST_VARIANCE:
                kept[m], scale[m] = i, 1 / math.sqrt(variance[row, i, i])
                residual[m], total = residuals[group, i] * scale[m], total + math.log(variance[row, i, i])
                m += 1
            elif abs(residuals[group, i]) > 1e-130 or (
                len(scatters) and scatters[group, i, i] > LEAST_VARIANCE
            ):
                total = math.inf
        for i in range(m):
            for j in range(m):
                factor[i, j] = variance[row, kept[i], kept[j]] * scale[i] * scale[j]
        definite = cholesky(factor, m)
        for i in range(m):
            definite &= factor[i, i] > 1e-6  # Anything less is singular but for rounding.
        if not definite:
            ofv[out] = math.inf
            continue
        invert(factor, precision, m)
        total += log_determinant(factor, m)
        # pull = W - W (S + r r') W is the derivative of the objective in the covariance matrix.
        for i in range(m):
            weighted[i] = 0.0
            for j in range(m):
                weighted[i] += precision[i, j] * residual[j]
                given[i, j] = (
                    scatters[group, kept[i], kept[j]] * scale[i] * scale[j] if len(scatters) else 0.0
                )
                total += precision[i, j] * given[i, j]
            total += weighted[i] * residual[i]
        if len(scatters):
            multiply_long_rows(precision, given, factor, m, m, m)
            multiply_long_rows(precision, factor, pull, m, m, m)
        for i in range(m):
            for j in range(m):
                pull[i, j] = (
                    precision[i, j] - weighted[i] * weighted[j] - (pull[i, j] if len(scatters) else 0.0)
                )
        ofv[out] += count * total
        for a in range(size):
            slope = 0.0
            for i in range(m):
                lines[a, i] = mean_slopes[row, a, kept[i]] * scale[i]
                slope -= 2 * lines[a, i] * weighted[i]
                for j in range(m):
                    given[i, j] = variance_slopes[row, a, kept[i], kept[j]] * scale[i] * scale[j]
                    slope += pull[i, j] * given[i, j]
            gradient[out, a] += count * slope
            multiply_long_rows(precision, given, work[a], m, m, m)
            for i in range(m):
                entry = 0.0
                for j in range(m):
                    entry += precision[i, j] * lines[a, j]
                    given[j, i] = work[a, i, j]
                lines[size + a, i] = entry
            for b in range(a + 1):
                entry = 0.0
                for i in range(m):
                    entry += lines[size + a, i] * lines[b, i]
                    for j in range(m):
                        entry += 0.5 * given[i, j] * work[b, i, j]
                information[out, a, b] += count * entry
                information[out, b, a] = information[out, a, b]
