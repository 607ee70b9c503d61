"""The likelihood of one reported mean, given the mean and the variance that the model predicts for a subject.

The total behind the mean has a distribution of the same range, with that mean and variance:

- With no limit, it is negative binomial. That is exact for counts with no random effects, Poisson's included.
- Up to a limit, it is binomial, with its deviance divided by any excess of variance (Efron 1986). That is
  exact for a response of 0 or 1, whatever the random effects, and for successes with none.
- On a continuous scale, it is normal.

Every array is (samples,).
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats

_SERIES_BELOW = 1e-3
_STIRLING_BELOW = 1e-3  # of a dispersion, where differences of log-gamma functions lose their digits


class Reported(NamedTuple):
    """Observed means with what is predicted of them.

    Attributes:
        observed: The means.
        sizes: The subjects behind each.
        mean: Predicted for one subject's observation.
        variance: Likewise, above 0.
        largest: The greatest possible observation: infinite for a count, and NaN on a continuous scale.
    """

    observed: Floats
    sizes: Floats
    mean: Floats
    variance: Floats
    largest: Floats


class MeanTerms(NamedTuple):
    """Each mean's loss, and the spread that goes with it. A suffix names what a derivative is in.

    Attributes:
        loss: -2 log-likelihood, with factorials and without 2π.
        loss_mean: In the predicted mean.
        loss_variance: In the predicted variance.
        gain: The variance that is expected beside the observed mean, over the predicted one. Counts that
            happen to be high also spread more, and that must not be counted as evidence a second time.
        log_gain_mean: Of its logarithm.
        log_gain_variance: Likewise.
    """

    loss: Floats
    loss_mean: Floats
    loss_variance: Floats
    gain: Floats
    log_gain_mean: Floats
    log_gain_variance: Floats


def mean_terms(reported: Reported) -> MeanTerms:
    """Each sample's, by the range of its observations."""
    terms = np.empty((len(MeanTerms._fields), len(reported.mean)))
    ranges = (np.isnan, _continuous), (np.isinf, _unlimited), (np.isfinite, _limited)
    for has_range, terms_of in ranges:
        chosen = has_range(reported.largest)
        if chosen.any():
            terms[:, chosen] = terms_of(Reported(*(part[chosen] for part in reported)))
    return MeanTerms(*terms)


def _continuous(reported: Reported) -> MeanTerms:
    observed, sizes, mean, variance, _ = reported
    square = sizes * (observed - mean) ** 2 / variance
    return MeanTerms(
        loss=np.log(variance) + square,
        loss_mean=2 * sizes * (mean - observed) / variance,
        loss_variance=(1 - square) / variance,
        gain=np.ones_like(mean),
        log_gain_mean=np.zeros_like(mean),
        log_gain_variance=np.zeros_like(mean),
    )


def _limited(reported: Reported) -> MeanTerms:
    from scipy.special import gammaln, xlogy

    observed, sizes, mean, variance, largest = reported
    trials = sizes * largest
    successes = sizes * observed
    failures = sizes * (largest - observed)
    room = largest - mean
    at_best = xlogy(successes, successes / trials) + xlogy(failures, failures / trials)
    deviance = 2 * (at_best - xlogy(successes, mean / largest) - xlogy(failures, room / largest))
    log_ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)

    # The mean of a 0 or a 1 settles its variance. Saying so keeps rounding out of chances near 1.
    is_free = largest > 1
    inflation = np.where(is_free, variance * largest / (mean * room), 1.0)
    in_log_inflation = is_free * (1 - deviance / inflation)
    log_inflation_mean = 1 / room - 1 / mean
    loss_mean = 2 * (failures / room - successes / mean) / inflation
    return MeanTerms(
        loss=deviance / inflation + np.log(inflation) - 2 * (at_best + log_ways),
        loss_mean=loss_mean + in_log_inflation * log_inflation_mean,
        loss_variance=in_log_inflation / variance,
        gain=observed * (largest - observed) / (mean * room),
        log_gain_mean=log_inflation_mean,
        log_gain_variance=np.zeros_like(mean),
    )


def _unlimited(reported: Reported) -> MeanTerms:
    from scipy.special import gammaln, xlogy

    observed, sizes, mean, variance, _ = reported
    dispersion = np.maximum(variance - mean, 0.0) / mean**2
    dispersion_variance = 1 / mean**2
    dispersion_mean = -dispersion_variance - 2 * dispersion / mean

    total = sizes * observed
    expected = sizes * mean
    excess = dispersion * mean
    ratio, ratio_slope = _log_over(excess)
    rising, rising_slope = _log_rising(total, dispersion / sizes)
    half_loss = gammaln(total + 1) - xlogy(total, expected) + total * np.log1p(excess) + expected * ratio
    in_dispersion = 2 * (total * expected / (1 + excess) + expected**2 * ratio_slope - rising_slope) / sizes
    log_gain_dispersion = observed / (1 + dispersion * observed)
    return MeanTerms(
        loss=2 * (half_loss - rising),
        loss_mean=2 * (expected - total) / (mean * (1 + excess)) + in_dispersion * dispersion_mean,
        loss_variance=in_dispersion * dispersion_variance,
        gain=observed * (1 + dispersion * observed) / variance,
        log_gain_mean=log_gain_dispersion * dispersion_mean,
        log_gain_variance=log_gain_dispersion * dispersion_variance - 1 / variance,
    )


def _log_over(x: Floats) -> tuple[Floats, Floats]:
    """ln(1 + x) / x, with its derivative."""
    is_small = x < _SERIES_BELOW
    safe = np.where(is_small, 1.0, x)
    value = np.log1p(safe) / safe
    series = 1 + x * (-1 / 2 + x * (1 / 3 + x * (-1 / 4 + x / 5)))
    series_slope = -1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5))
    slope = (1 / (1 + safe) - value) / safe
    return np.where(is_small, series, value), np.where(is_small, series_slope, slope)


def _log_rising(total: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """Σ ln(1 + j k) over j below a total that need not be whole, with its derivative in the dispersion k."""
    from scipy.special import digamma, gammaln

    is_small = dispersion < _STIRLING_BELOW
    shape = 1 / np.where(is_small, 1.0, dispersion)
    value = gammaln(total + shape) - gammaln(shape) - total * np.log(shape)
    slope = shape * (total - shape * (digamma(total + shape) - digamma(shape)))

    x = total * dispersion
    ratio, ratio_slope = _log_over(x)
    stirling = (total - 0.5) * np.log1p(x) + total * (ratio - 1) - dispersion * x / (1 + x) / 12
    stirling_slope = (total - 0.5) * total / (1 + x) + total**2 * ratio_slope - (1 - (1 + x) ** -2) / 12
    return np.where(is_small, stirling, value), np.where(is_small, stirling_slope, slope)
