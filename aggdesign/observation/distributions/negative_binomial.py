"""A count with the mean m and the variance m + k m². The dispersion k is the further argument."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import subroutine
from aggdesign.observation.discrete import (
    LEAST_CHANCE,
    Discrete,
    log_ratio,
    mean_count_rule,
    settle,
    stirling_excess,
)
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import Terms, terms_at

_DISPERSION = 0
_SERIES_BELOW = 1e-3  # of k m, where closed forms cancel
_POISSON_BELOW = 1e-12  # of k
_TERMS_ADDED = 64  # of a sum over j. The rest is in closed form, to about 1e-12.


class NegativeBinomial(Discrete):
    """A Poisson count whose mean has a gamma distribution. At k = 0 it is Poisson's own."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is 2 (ln y! - y ln m + (y + 1/k) ln(1 + k m) - Σ ln(1 + j k)), over j below y."""
        y = k = rising = rising_k = rising_kk = 0.0
        for index in range(count):
            terms = terms_at(address, index)
            m = terms.prediction
            if terms.observed != y or terms.arguments[_DISPERSION] != k:  # A run mostly shares both.
                y = terms.observed
                k = terms.arguments[_DISPERSION]
                rising, rising_k, rising_kk = _log_rising(y, k)
            if LEAST_CHANCE < m < math.inf and 0 <= k < math.inf:
                _fill(terms, rising, rising_k, rising_kk)
            else:
                settle(terms, y == 0 and 0 <= m < 1 and k >= 0)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is m + k m²."""
        for index in range(count):
            terms = terms_at(address, index)
            m = terms.prediction
            k = terms.arguments[_DISPERSION]
            terms.variance = m + k * m * m
            terms.variance_f = 1.0 + 2.0 * k * m
            terms.variance_a[_DISPERSION] = m * m

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """By the incomplete beta function."""
        from scipy.special import betainc

        k = np.maximum(given.further[_DISPERSION], _POISSON_BELOW)
        excess = k * given.predictions
        return 1 - betainc(counts + 1, 1 / k, excess / (1 + excess))

    def rules(self, given: Given) -> list[Rule]:
        """Neither the mean nor the dispersion is negative."""
        dispersion_rule = Rule(given.further[_DISPERSION] >= 0, "dispersion cannot be negative")
        return [mean_count_rule(given.predictions), dispersion_rule]


DISTRIBUTION = NegativeBinomial()


@subroutine
def _fill(terms: Terms, rising: float, rising_k: float, rising_kk: float) -> None:
    """The weight of k is that of its moment estimate, which is exact as k or m falls to 0."""
    y = terms.observed
    m = terms.prediction
    k = terms.arguments[_DISPERSION]
    inflation = 1.0 + k * m
    ratio, ratio_x, ratio_xx = _log_over(k * m)
    at_best = y * math.log1p(k * y) + y * _log_over(k * y)[0]
    terms.is_informative = True
    terms.deviance = 2.0 * (log_ratio(y, m) + y * math.log1p(k * m) + m * ratio - at_best)
    terms.normaliser = math.exp(2.0 * (stirling_excess(y) - y + at_best - rising))
    terms.loss_f = 2.0 * (m - y) / (m * inflation)
    terms.loss_ff = 2.0 * (y / (m * m) - k * (1.0 + k * y) / inflation**2)
    terms.loss_a[_DISPERSION] = 2.0 * (y * m / inflation + m * m * ratio_x - rising_k)
    terms.loss_fa[_DISPERSION] = 2.0 * (y - m) / inflation**2
    terms.loss_aa[_DISPERSION] = 2.0 * (m**3 * ratio_xx - y * (m / inflation) ** 2 - rising_kk)
    terms.weight = 1.0 / (m * inflation)
    terms.weight_aa[_DISPERSION] = (m / inflation) ** 2 / (2.0 + 2.0 * k)


@subroutine
def _log_rising(y: float, k: float) -> tuple[float, float, float]:
    """Σ ln(1 + j k) over j below y, with its two derivatives in k."""
    total = slope = bend = 0.0
    if y > _TERMS_ADDED:
        upper = _euler_maclaurin(y, k)
        lower = _euler_maclaurin(float(_TERMS_ADDED), k)
        total = upper[0] - lower[0]
        slope = upper[1] - lower[1]
        bend = upper[2] - lower[2]
    for j in range(1, int(min(y, _TERMS_ADDED))):
        share = j / (1.0 + j * k)
        total += math.log1p(j * k)
        slope += share
        bend -= share * share
    return total, slope, bend


@subroutine
def _euler_maclaurin(j: float, k: float) -> tuple[float, float, float]:
    """∫f - f/2 + f'/12 - f'''/720 for f = ln(1 + j k), with its two derivatives in k."""
    x = j * k
    log = math.log1p(x)
    ratio, ratio_x, ratio_xx = _log_over(x)
    inverse = 1.0 / (1.0 + x)
    rate = k * inverse  # f'
    rate_k = inverse**2
    rate_kk = -2.0 * j * inverse**3
    in_rate = 1 / 12 - rate**2 / 120
    value = j * (log + ratio - 1.0) - log / 2 + rate / 12 - rate**3 / 360
    slope = j * j * (inverse + ratio_x) - j * inverse / 2 + in_rate * rate_k
    bend = j**3 * (ratio_xx - rate_k) + j * j * rate_k / 2 + in_rate * rate_kk - rate * rate_k**2 / 60
    return value, slope, bend


@subroutine
def _log_over(x: float) -> tuple[float, float, float]:
    """ln(1 + x) / x, with its two derivatives."""
    if x < _SERIES_BELOW:
        value = 1 + x * (-1 / 2 + x * (1 / 3 + x * (-1 / 4 + x / 5)))
        return value, -1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5)), 2 / 3 + x * (-3 / 2 + x * 12 / 5)
    value = math.log1p(x) / x
    slope = (1 / (1 + x) - value) / x
    return value, slope, (-1 / (1 + x) ** 2 - 2 * slope) / x
