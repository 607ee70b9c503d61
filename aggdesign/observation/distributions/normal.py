"""The normal error. An observation beyond a limit contributes the chance of being there (Beal 2001, M3)."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.core.normal_tail import log_cdf
from aggdesign.observation.distribution import Ability, Given
from aggdesign.observation.location_scale import (
    LocationScale,
    fill_dispersion,
    fill_scale_root,
    fill_sd_terms,
    fill_squared_scale,
)
from aggdesign.observation.terms import Terms, terms_at


class Normal(LocationScale):
    """The observation is normal about its prediction, and the squared scale r is its variance."""

    abilities = frozenset({Ability.CENSORING, Ability.AUTOCORRELATION, Ability.NORMAL_MOMENTS})

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is (y - f)² / r + ln r or, beyond a limit y, -2 ln Φ(±(y - f) / √r)."""
        for index in range(count):
            terms = terms_at(address, index)
            if not fill_dispersion(terms):
                continue
            if terms.order < 2:
                _to_first_order(terms)
                if terms.argument_count:
                    fill_sd_terms(terms, 0.0, 0.0)
            elif terms.censored:
                _censored(terms)
            else:
                _measured(terms)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is r itself."""
        for index in range(count):
            fill_squared_scale(terms_at(address, index))

    def draw(self, given: Given, sds: Floats, normals: Floats) -> Floats:
        """The standard normal numbers are the standardised errors."""
        return given.predictions + sds * normals

    def chance_reaching(self, given: Given, sds: Floats, limits: Floats) -> Floats:
        """By the normal distribution function."""
        from scipy.special import ndtr

        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (given.predictions - limits) / sds
        return np.where(np.isnan(scores), given.predictions >= limits, ndtr(scores))


DISTRIBUTION = Normal()


@inlined
def _to_first_order(terms: Terms) -> None:
    """The loss and its first derivatives alone, which importance sampling asks for at every draw."""
    residual = terms.observed - terms.prediction
    r = terms.r
    if terms.censored:
        log_chance, hazard = log_cdf(terms.censored * residual / math.sqrt(r))
        terms.deviance = -2.0 * log_chance
        terms.normaliser = 1.0
        terms.loss_f = 2.0 * terms.censored * hazard / math.sqrt(r)
        terms.loss_r = 0.5 * terms.loss_f * residual / r
        return
    weighted_residual = residual / r
    terms.deviance = residual * weighted_residual
    terms.normaliser = r
    if terms.order:
        terms.loss_f = -2.0 * weighted_residual
        terms.loss_r = 1.0 / r - weighted_residual * weighted_residual


@subroutine
def _measured(terms: Terms) -> None:
    """Every term of an observed value. The weight is the expected information."""
    residual = terms.observed - terms.prediction
    precision = 1.0 / terms.r
    weighted_residual = residual * precision
    square = residual * weighted_residual
    relative_slope = terms.r_f * precision
    terms.deviance = square
    terms.normaliser = terms.r
    terms.loss_f = -2.0 * weighted_residual
    terms.loss_r = (1.0 - square) * precision
    terms.loss_ff = 2.0 * precision
    terms.loss_fr = 2.0 * weighted_residual * precision
    terms.loss_rr = (2.0 * square - 1.0) * precision * precision
    terms.weight = precision + 0.5 * relative_slope * relative_slope
    terms.weight_f = 0.0
    terms.weight_r = -(precision + relative_slope * relative_slope) * precision
    terms.weight_r_f = relative_slope * precision
    if terms.in_parameters:
        fill_scale_root(terms, 1.0)
    if terms.argument_count:
        fill_sd_terms(terms, 0.0, 0.5 * precision * precision)


@subroutine
def _censored(terms: Terms) -> None:
    """Every term beyond a limit, which the prediction passes by z SDs. The weight is Gauss and Newton's."""
    precision = 1.0 / terms.r
    z_f = -terms.censored * math.sqrt(precision)
    z = -(terms.observed - terms.prediction) * z_f
    z_r = -0.5 * z * precision
    z_fr = -0.5 * z_f * precision
    z_rr = 0.75 * z * precision * precision
    total_z_f = z_f + z_r * terms.r_f
    log_chance, hazard = log_cdf(z)
    bend = hazard * (z + hazard)  # the second derivative of -ln Φ
    bend_z = hazard - bend * (z + 2.0 * hazard)
    terms.deviance = -2.0 * log_chance
    terms.normaliser = 1.0
    terms.loss_f = -2.0 * hazard * z_f
    terms.loss_r = -2.0 * hazard * z_r
    terms.loss_ff = 2.0 * bend * z_f * z_f
    terms.loss_fr = 2.0 * (bend * z_f * z_r - hazard * z_fr)
    terms.loss_rr = 2.0 * (bend * z_r * z_r - hazard * z_rr)
    terms.weight = bend * total_z_f * total_z_f
    terms.weight_f = total_z_f * (bend_z * z_f * total_z_f + 2.0 * bend * z_fr * terms.r_f)
    terms.weight_r = total_z_f * (bend_z * z_r * total_z_f + 2.0 * bend * (z_fr + z_rr * terms.r_f))
    terms.weight_r_f = 2.0 * bend * total_z_f * z_r
    if terms.in_parameters:
        fill_scale_root(terms, 0.0)
    if terms.argument_count:
        fill_sd_terms(terms, bend * z_f * z_r, bend * z_r * z_r)
