"""Student's t distribution, for kernels, which cannot call SciPy's. No digits are lost as df grows."""

import math

from aggdesign.core.compiled import subroutine

# ln Γ(x + ½) - ln Γ(x) - ½ ln x has these coefficients of 1/x, 1/x³, 1/x⁵, ...
_SERIES = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
_SERIES_FROM = 12.0
_CENTRE = 6.0  # the greatest z² at which the chance is summed outwards from the median
_NEGLIGIBLE = 1e-16
_MOST_TERMS = 200


@subroutine
def log_peak(df: float) -> tuple[float, float, float]:
    """ln of the density at 0 over a standard normal one's, with its two derivatives in df."""
    x = 0.5 * df
    product = 1.0
    slope = bend = 0.0
    while x < _SERIES_FROM:
        product *= x * (x + 1.0) / (x + 0.5) ** 2
        slope += 0.5 / x + 0.5 / (x + 1.0) - 1.0 / (x + 0.5)
        bend += 1.0 / (x + 0.5) ** 2 - 0.5 / x**2 - 0.5 / (x + 1.0) ** 2
        x += 1.0
    value = 0.5 * math.log(product)
    power = 1
    inverse_power = 1.0 / x
    for coefficient in _SERIES:
        term = coefficient * inverse_power
        value += term
        slope -= power * term / x
        bend += power * (power + 1) * term / x / x
        power += 2
        inverse_power /= x * x
    return value, 0.5 * slope, 0.25 * bend


@subroutine
def log_cdf(z: float, df: float) -> tuple[float, float]:
    """ln F(z) and its derivative in z, accurate far into the lower tail."""
    square = z * z
    log_density = log_peak(df)[0] - 0.5 * (math.log(2.0 * math.pi) + (df + 1.0) * math.log1p(square / df))
    if square <= min(df, _CENTRE):
        log_chance = math.log(0.5 + z * math.exp(log_density) * _central_sum(square, df))
    else:
        log_tail = log_density + math.log((1.0 + square / df) / abs(z) / _tail_fraction(square, df))
        log_chance = log_tail if z < 0 else math.log1p(-math.exp(log_tail))
    return log_chance, math.exp(log_density - log_chance)


@subroutine
def _central_sum(square: float, df: float) -> float:
    """₂F₁(1, (df + 1) / 2; 3/2; z² / (df + z²)), by its series."""
    share = square / (df + square)
    term = total = 1.0
    for n in range(_MOST_TERMS):
        term *= share * (df + 1.0 + 2 * n) / (3.0 + 2 * n)
        total += term
        if term < _NEGLIGIBLE * total:
            break
    return total


@subroutine
def _tail_fraction(square: float, df: float) -> float:
    """1 / ₂F₁(1, ½; df / 2 + 1; -df / z²), by Gauss's continued fraction, whose terms are all positive."""
    value = upper = 1.0
    lower = 0.0
    for n in range(1, _MOST_TERMS):
        term = n * (df + n - 1) / (df + 2 * n - 2) * df / (df + 2 * n) / square
        lower = 1.0 / (1.0 + term * lower)
        upper = 1.0 + term / upper
        value *= upper * lower
        if abs(upper * lower - 1.0) < 4 * _NEGLIGIBLE:
            break
    return value
