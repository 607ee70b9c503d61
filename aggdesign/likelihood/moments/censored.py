"""The M3 method for a subject whose observations are jointly normal, with the predicted moments.

Their likelihood is the density of what was measured, times the chance that the rest then lie beyond their
limits. Expectation propagation gives that chance: each limit is replaced by an observation with an error of
its own. It is exact for one censored value, and close for more. With those stand-ins held fixed, the gradient
is that of an ordinary normal likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel, subroutine
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.normal_tail import log_cdf
from aggdesign.likelihood.moments.gaussian import GaussianTerms, Moments, terms

_MOST_SWEEPS = 40
_SETTLED = 1e-7
_LEAST_PRECISION = 1e-12
"""A limit whose stand-in is less precise than this, for a sample of variance 1, says nothing."""
_MOST_SHRINKAGE = 1 - 1e-8
"""The share of a sample's variance that its limit may remove. Beyond it, only rounding error is left."""


class _Scratch(NamedTuple):
    """Room for one subject. Each sample is less its value or its limit, and over its SD.

    Attributes:
        covariance: Of the samples, given what has been taken in so far, (samples, samples).
        mean: Likewise, (samples,).
        precision: Of each limit's stand-in, which is the factor exp(shift x - precision x² / 2).
        shift: Its other coefficient.
        log_scale: The logarithm of the constant that makes its integral the limit's chance.
        column: A copy of one column of `covariance`.
        sds: The predicted ones, or 0 for a sample that is left out. That of a sample above its limit
            is negative, which turns it into one below.
    """

    covariance: Floats
    mean: Floats
    precision: Floats
    shift: Floats
    log_scale: Floats
    column: Floats
    sds: Floats


def censored_terms(
    moments: Moments, rows: Ints, residuals: Floats, sides: Ints, sums: int = 1
) -> GaussianTerms:
    """The objective, its gradient and the information, of single subjects.

    Args:
        moments: The predicted moments.
        rows: (subjects,): the row of the moments of each.
        residuals: (subjects, samples): the value or the limit less the predicted mean, or NaN to leave a
            sample out.
        sides: (subjects, samples): as `IndividualData.sides`.
        sums: The subjects are added up in so many equal runs.
    """
    subjects, width = residuals.shape
    own = Moments(*(part[rows] for part in moments))
    stand_ins = residuals.copy()
    ofv = np.empty(subjects)
    scratch = _Scratch(np.empty((width, width)), *np.empty((len(_Scratch._fields) - 1, width)))
    _replace_limits(own.variance, stand_ins, sides, ofv, scratch)
    normal = terms(own, np.arange(subjects), np.ones(subjects), stand_ins, None, sums)
    total = ofv.reshape(sums, -1).sum(axis=1)
    return normal._replace(ofv=np.where(np.isfinite(normal.ofv + total), total, math.inf))


@kernel
def _replace_limits(
    variances: Floats, residuals: Floats, all_sides: Ints, ofv: Floats, work: _Scratch
) -> None:
    """Fill in each subject's objective. Put the stand-ins in `residuals`, and their errors in `variances`."""
    for subject in range(len(ofv)):
        variance = variances[subject]
        residual = residuals[subject]
        sides = all_sides[subject]
        _standardise(variance, residual, sides, work)
        ofv[subject] = _take_in_measured(sides, work) - 2.0 * _take_in_limits(sides, work)
        for i in range(len(residual)):
            if not sides[i]:
                continue
            if work.precision[i] > _LEAST_PRECISION:
                residual[i] += work.sds[i] * work.shift[i] / work.precision[i]
                variance[i, i] += variance[i, i] / work.precision[i]
            elif sides[i] * residual[i] > 0 or work.sds[i] != 0:  # It is sure to be beyond its limit.
                residual[i] = math.nan


@subroutine
def _standardise(variance: Floats, residual: Floats, sides: Ints, work: _Scratch) -> None:
    """Start the scratch afresh, from the predicted moments."""
    sds = work.sds
    for i in range(len(residual)):
        is_kept = math.isfinite(residual[i]) and variance[i, i] >= LEAST_VARIANCE
        sds[i] = math.sqrt(variance[i, i]) if is_kept else 0.0
        if sides[i] < 0:
            sds[i] = -sds[i]
        work.mean[i] = -residual[i] / sds[i] if is_kept else 0.0
        work.precision[i] = 0.0
        work.shift[i] = 0.0
        work.log_scale[i] = 0.0
    for i in range(len(residual)):
        for j in range(len(residual)):
            scale = sds[i] * sds[j]
            work.covariance[i, j] = variance[i, j] / scale if scale != 0 else 0.0


@subroutine
def _take_in_measured(sides: Ints, work: _Scratch) -> float:
    """Condition on each measured value in turn, and give their -2 log-likelihood."""
    ofv = 0.0
    for i in range(len(sides)):
        if work.sds[i] != 0 and not sides[i]:
            variance = work.covariance[i, i]
            mean = work.mean[i]
            ofv += math.log(variance * work.sds[i] ** 2) + mean * mean / variance
            _update(i, -mean / variance, 1.0 / variance, work)
    return ofv


@subroutine
def _take_in_limits(sides: Ints, work: _Scratch) -> float:
    """Renew the stand-ins in turn until they settle, and give the log chance of lying beyond every limit."""
    log_chance = 0.0
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for i in range(len(sides)):
            if work.sds[i] != 0 and sides[i]:
                variance = work.covariance[i, i]
                mean = work.mean[i]
                precision_gain, shift_gain = _renew_stand_in(i, work)
                log_chance += _log_integral(mean, variance, precision_gain, shift_gain)
                divisor = 1.0 + precision_gain * variance
                _update(i, (shift_gain - precision_gain * mean) / divisor, precision_gain / divisor, work)
                change += abs(precision_gain) * variance + abs(shift_gain) * math.sqrt(variance)
        if not change > _SETTLED:
            break
    for i in range(len(sides)):
        log_chance += work.log_scale[i]
    return log_chance


@subroutine
def _renew_stand_in(i: int, work: _Scratch) -> tuple[float, float]:
    """Match the moments that the limit gives, given all else. Gives the gains in precision and shift."""
    kept = 1.0 - work.precision[i] * work.covariance[i, i]
    variance = work.covariance[i, i] / kept
    mean = (work.mean[i] - work.shift[i] * work.covariance[i, i]) / kept
    sd = math.sqrt(variance)
    log_chance, hazard = log_cdf(-mean / sd)
    shrinkage = min(hazard * (hazard - mean / sd), _MOST_SHRINKAGE)
    truncated_variance = variance * (1.0 - shrinkage)
    precision = shrinkage / truncated_variance
    shift = (mean * shrinkage - sd * hazard) / truncated_variance
    gains = precision - work.precision[i], shift - work.shift[i]
    work.precision[i] = precision
    work.shift[i] = shift
    work.log_scale[i] = log_chance - _log_integral(mean, variance, precision, shift)
    return gains


@subroutine
def _log_integral(mean: float, variance: float, precision: float, shift: float) -> float:
    """The log of the mean of exp(shift x - precision x² / 2), for a normal x."""
    divisor = 1.0 + precision * variance
    exponent = shift * shift * variance + 2.0 * shift * mean - precision * mean * mean
    return 0.5 * (exponent / divisor - math.log(divisor))


@subroutine
def _update(sample: int, step: float, weight: float, work: _Scratch) -> None:
    """With c that sample's covariances, add `step` c to the mean, and take `weight` c cᵀ from the rest."""
    column = work.column
    for i in range(len(column)):
        column[i] = work.covariance[i, sample]
    for i in range(len(column)):
        work.mean[i] += step * column[i]
        for j in range(len(column)):
            work.covariance[i, j] -= weight * column[i] * column[j]
