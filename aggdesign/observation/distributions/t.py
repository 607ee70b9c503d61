"""Student's t error, whose heavy tails let outliers count for little.

As in NONMEM and nlmixr2, the additive and proportional parts, or `sd`, give its scale √r and not its SD. The
variance is r · df / (df - 2). The degrees of freedom are the first further argument.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.core.student_tail import log_cdf, log_peak
from aggdesign.observation.distribution import Ability, Given, Rule
from aggdesign.observation.location_scale import (
    SCALE_COLUMNS,
    LocationScale,
    fill_dispersion,
    fill_scale_root,
    fill_sd_terms,
    fill_squared_scale,
)
from aggdesign.observation.terms import Terms, terms_at

_DF, _SD = range(2)
_SHAPES = 1
_LOG_STEP = 5e-4  # in df, for the derivatives of the distribution function, which have no closed form


class _Loss(NamedTuple):
    """Derivatives of the loss in the standardised error z and in the degrees of freedom n."""

    z: float
    zz: float
    n: float
    zn: float
    nn: float


class _Weights(NamedTuple):
    """The information about the prediction f, the squared scale r and the degrees of freedom n."""

    ff: float
    fr: float
    rr: float
    rn: float
    nn: float


class T(LocationScale):
    """The observation is its prediction plus √r times a standard t variable."""

    abilities = frozenset({Ability.CENSORING})
    shapes = _SHAPES

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is (df + 1) ln(1 + z² / df) + ln r, plus a term in df that vanishes as df grows."""
        df = 0.0
        peak = (0.0, 0.0, 0.0)
        constant = 1.0
        for index in range(count):
            terms = terms_at(address, index)
            if not 0 < terms.arguments[_DF] < math.inf:
                terms.is_informative = False
                terms.deviance = math.inf
            elif not fill_dispersion(terms, _SHAPES):
                continue
            elif terms.censored:
                _censored(terms)
            else:
                if terms.arguments[_DF] != df:  # A run mostly shares it.
                    df = terms.arguments[_DF]
                    peak = log_peak(df)
                    constant = math.exp(-2.0 * peak[0])
                _measured(terms, constant, peak[1])
                if terms.order > 1:
                    _fill_bends(terms, peak[2])

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is r · df / (df - 2), and infinite unless df is above 2."""
        for index in range(count):
            terms = terms_at(address, index)
            fill_squared_scale(terms, _SHAPES)
            df = terms.arguments[_DF]
            inflation = df / (df - 2.0) if df > 2 else math.inf
            terms.variance_a[_DF] = -2.0 * terms.variance * (inflation / df) ** 2
            if terms.variance != 0:
                terms.variance *= inflation
            terms.variance_f *= inflation
            terms.variance_gain *= inflation
            for column in SCALE_COLUMNS:
                terms.variance_p[column] *= inflation
            if terms.argument_count > _SHAPES:
                terms.variance_a[_SD] *= inflation

    def draw(self, given: Given, sds: Floats, normals: Floats) -> Floats:
        """From the nearer tail, whose chance keeps its digits."""
        from scipy.special import ndtr, stdtrit

        errors = np.copysign(stdtrit(given.further[_DF], ndtr(-np.abs(normals))), normals)
        return given.predictions + self.scales(given) * errors

    def chance_reaching(self, given: Given, sds: Floats, limits: Floats) -> Floats:
        """By the distribution function of t."""
        from scipy.special import stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (given.predictions - limits) / self.scales(given)
        return np.where(np.isnan(scores), given.predictions >= limits, stdtr(given.further[_DF], scores))

    def rules(self, given: Given) -> list[Rule]:
        """The degrees of freedom are above 0, as is any `sd`."""
        df_rule = Rule(given.further[_DF] > 0, "df must be above 0", "Write it as exp(...) of a logarithm")
        return [df_rule, *super().rules(given)]


DISTRIBUTION = T()


@inlined
def _measured(terms: Terms, constant: float, peak_n: float) -> None:
    """The loss of an observed value and its first derivatives, which are asked for at every draw."""
    n = terms.arguments[_DF]
    residual = terms.observed - terms.prediction
    ratio = residual * residual / (n * terms.r)
    log_inflation = math.log1p(ratio)
    terms.deviance = (n + 1.0) * log_inflation
    terms.normaliser = terms.r * constant
    if terms.order:
        weighted_residual = (n + 1.0) * residual / (n * terms.r + residual * residual)
        terms.loss_f = -2.0 * weighted_residual
        terms.loss_r = (1.0 - weighted_residual * residual) / terms.r
        terms.loss_a[_DF] = log_inflation - weighted_residual * residual / n - 2.0 * peak_n
        if terms.argument_count > _SHAPES:
            fill_sd_terms(terms, 0.0, 0.0)


@subroutine
def _fill_bends(terms: Terms, peak_nn: float) -> None:
    """The rest of an observed value's terms. The weights are the expected information (Lange et al. 1989)."""
    n = terms.arguments[_DF]
    r = terms.r
    z_f = -1.0 / math.sqrt(r)
    z = (terms.prediction - terms.observed) * z_f
    square = z * z
    total = n + square
    share = square / total
    loss = _Loss(
        z=2.0 * (n + 1.0) * z / total,
        zz=2.0 * (n + 1.0) * (1.0 - 2.0 * share) / total,
        n=terms.loss_a[_DF],
        zn=2.0 * z * (square - 1.0) / total / total,
        nn=share * (2.0 - share * (n + 1.0)) / n / n - 2.0 * peak_nn,
    )
    weights = _Weights(
        ff=(n + 1.0) / (n + 3.0) / r,
        fr=0.0,
        rr=0.5 * n / (n + 3.0) / r / r,
        rn=-1.0 / ((n + 1.0) * (n + 3.0) * r),
        nn=max(0.0, (3.0 - n) / (2.0 * n * n * (n + 1.0) * (n + 3.0)) - peak_nn),
    )
    _fill_derivatives(terms, z, z_f, loss, weights)
    if terms.in_parameters:
        fill_scale_root(terms, math.sqrt(n / (n + 3.0)))


@subroutine
def _censored(terms: Terms) -> None:
    """Every term beyond a limit, which the prediction passes by z times the scale.

    The loss is not convex far into the tail. The weight has df in place of df + 1, which keeps it positive.
    """
    n = terms.arguments[_DF]
    z_f = -terms.censored / math.sqrt(terms.r)
    z = (terms.prediction - terms.observed) * z_f
    log_chance, hazard = log_cdf(z, n)
    terms.deviance = -2.0 * log_chance
    terms.normaliser = 1.0
    if terms.order == 0:
        return
    step = _LOG_STEP * n
    log_above, hazard_above = log_cdf(z, n + step)
    log_below, hazard_below = log_cdf(z, n - step)
    shrunk = z / (n + z * z)
    loss = _Loss(
        z=-2.0 * hazard,
        zz=2.0 * hazard * (hazard + (n + 1.0) * shrunk),
        n=(log_below - log_above) / step,
        zn=(hazard_below - hazard_above) / step,
        nn=-2.0 * (log_above - 2.0 * log_chance + log_below) / step / step,
    )
    bend = max(0.0, hazard * (hazard + n * shrunk))
    z_r = -0.5 * z / terms.r
    weights = _Weights(bend * z_f * z_f, bend * z_f * z_r, bend * z_r * z_r, 0.0, 0.0)
    _fill_derivatives(terms, z, z_f, loss, weights)
    if terms.in_parameters:
        fill_scale_root(terms, 0.0)


@subroutine
def _fill_derivatives(terms: Terms, z: float, z_f: float, loss: _Loss, weights: _Weights) -> None:
    """The chain rule from z to the prediction, to r and to any `sd`."""
    r = terms.r
    r_f = terms.r_f
    z_r = -0.5 * z / r
    of_log_r = 0.0 if terms.censored else 1.0 / r
    terms.loss_f = loss.z * z_f
    terms.loss_r = loss.z * z_r + of_log_r
    terms.loss_ff = loss.zz * z_f * z_f
    terms.loss_fr = z_f * (loss.zz * z_r - 0.5 * loss.z / r)
    terms.loss_rr = z_r * (loss.zz * z_r - 1.5 * loss.z / r) - of_log_r / r
    terms.weight = weights.ff + r_f * (2.0 * weights.fr + weights.rr * r_f)
    terms.loss_a[_DF] = loss.n
    terms.loss_fa[_DF] = loss.zn * (z_f + z_r * r_f)
    terms.loss_aa[_DF] = loss.nn
    terms.weight_fa[_DF] = weights.rn * r_f
    terms.weight_aa[_DF] = weights.nn
    if terms.argument_count > _SHAPES:
        fill_sd_terms(terms, weights.fr, weights.rr)
        r_sd = 2.0 * terms.arguments[_SD]
        terms.loss_aa[1] = terms.loss_aa[2] = loss.zn * z_r * r_sd
        terms.weight_aa[1] = terms.weight_aa[2] = weights.rn * r_sd
