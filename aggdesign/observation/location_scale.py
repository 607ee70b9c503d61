"""What continuous errors share: an observation is its prediction f plus √r times a standardised error.

The squared scale is `r = add + prop·|f|^(2·power)`, or `(√add + √prop·|f|^power)²` where SDs are added. It
is the dispersion of `Terms`, so a distribution has only to give its loss as a function of f and r.

An output may state `sd` instead. That is the last further argument, after any that shape the distribution,
and r is its square.
"""

import math
from typing import ClassVar

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.core.linear_algebra import EXACTLY_EQUAL, LEAST_VARIANCE
from aggdesign.observation.distribution import Distribution, Given, Rule
from aggdesign.observation.terms import ARGUMENT_COUNT, Terms
from aggdesign.study.model.output import ERROR_COLUMNS

ADD = ERROR_COLUMNS.index("add_var")
PROP = ERROR_COLUMNS.index("prop_var")
POWER = ERROR_COLUMNS.index("power")
SCALE_COLUMNS = (ADD, PROP, POWER)
"""The columns of the error table that hold the parameters of the scale."""
_ADDS_SDS = ERROR_COLUMNS.index("adds_sds")

# Where SDs are added, the slope in a variance is infinite at 0. It is held at its value for this share of the
# SD.
_LEAST_SHARE = 1e-4


class LocationScale(Distribution):
    """A continuous error about the prediction, with additive and proportional parts or a stated `sd`."""

    shapes: ClassVar[int] = 0
    """How many further arguments it has besides `sd`."""

    def scales(self, given: Given) -> Floats:
        """√r, for a distribution whose SD is something else."""
        parameters = given.parameters
        sizes = np.where(np.isinf(given.predictions), 0.0, np.abs(given.predictions))
        additive = np.sqrt(parameters[..., ADD])
        with np.errstate(divide="ignore", invalid="ignore"):
            proportional = np.sqrt(parameters[..., PROP]) * sizes ** parameters[..., POWER]
        adds_sds = parameters[..., _ADDS_SDS] != 0
        of_parts = np.where(adds_sds, additive + proportional, np.hypot(additive, proportional))
        has_sd = self._has_sd(parameters)
        return np.where(has_sd, given.further[self.shapes], of_parts) if has_sd.any() else of_parts

    def rules(self, given: Given) -> list[Rule]:
        """A stated `sd` is above 0. Like a proportional error, it may vanish with the prediction."""
        has_sd = self._has_sd(given.parameters)
        if not has_sd.any():
            return []
        sds = given.further[self.shapes]
        holds = ~has_sd | (sds > 0) | ((sds == 0) & (given.predictions == 0))
        return [Rule(holds, "sd must be above 0", "Write it as exp(...), or as a sum of positive parts")]

    def constant_variance(self, parameters: Floats) -> Floats:
        """The additive part of r. Override it if the standardised error does not have variance 1."""
        return parameters[..., ADD]

    def has_constant_variance(self, parameters: Floats) -> Bools:
        """So it is without a proportional error or any further argument."""
        return (parameters[..., PROP] == 0) & (parameters[..., ARGUMENT_COUNT] == 0)

    def is_singular_at_zero(self, parameters: Floats) -> Bools:
        """So it is without an additive error."""
        return (parameters[..., ADD] == 0) & ~self._has_sd(parameters)

    def _has_sd(self, parameters: Floats) -> Bools:
        return parameters[..., ARGUMENT_COUNT] > self.shapes


@inlined
def fill_dispersion(terms: Terms, shapes: int = 0) -> bool:
    """Begin an answer of `density`: fill in r, its derivatives, and `is_informative`.

    `shapes` is that of the distribution's class. End the answer with `fill_sd_terms` if it has an `sd`.

    Returns:
        False if the answer is complete, as the prediction makes the observation certain or impossible.
    """
    f = terms.base_prediction
    r, slope, bend = _squared_scale(terms, f)
    if terms.argument_count > shapes:
        sd = terms.arguments[shapes]
        r = sd * sd if 0 <= sd < math.inf else -1.0
    residual = terms.observed - terms.prediction
    is_log_of_zero = terms.censored != 0 and residual == math.inf
    if is_log_of_zero or r < LEAST_VARIANCE:
        is_certain = abs(residual) < EXACTLY_EQUAL or terms.censored * residual > 0
        terms.deviance = 0.0 if is_certain and r >= 0 else math.inf
        terms.is_informative = False
        return False
    terms.is_informative = True
    terms.r = r
    terms.r_base = slope
    if terms.interacts:
        terms.r_f = slope
        terms.r_ff = bend
    if terms.in_parameters:
        terms.r_p[ADD], terms.r_p[PROP], terms.r_p[POWER] = _parameter_slopes(terms, f)
        if terms.interacts and terms.order > 1:
            terms.r_fp[ADD], terms.r_fp[PROP], terms.r_fp[POWER] = _mixed_slopes(terms, f)
    return True


@inlined
def fill_sd_terms(terms: Terms, weight_fr: float, weight_rr: float) -> None:
    """Turn the derivatives in r, and the information about it, into those of the stated `sd`."""
    last = terms.argument_count - 1
    corner = last * terms.argument_count + last
    r_sd = 2.0 * terms.arguments[last]
    terms.loss_a[last] = terms.loss_r * r_sd
    if terms.order > 1:
        terms.loss_fa[last] = terms.loss_fr * r_sd
        terms.loss_aa[corner] = terms.loss_rr * r_sd * r_sd + 2.0 * terms.loss_r
        terms.weight_fa[last] = weight_fr * r_sd
        terms.weight_aa[corner] = weight_rr * r_sd * r_sd


@subroutine
def fill_scale_root(terms: Terms, share: float) -> None:
    """Fill in `scale_root` for an observation that has `share`² of a normal one's information about r."""
    terms.scale_root[ADD] = share * terms.r_p[ADD] / terms.r
    terms.scale_root[PROP] = share * terms.r_p[PROP] / terms.r
    terms.scale_root[POWER] = share * terms.r_p[POWER] / terms.r


@inlined
def fill_squared_scale(terms: Terms, shapes: int = 0) -> None:
    """Answer a question to `variance` with r, which is the variance if the standardised error's is 1."""
    f = terms.prediction
    power = terms.parameters[POWER]
    r, r_f, _ = _squared_scale(terms, f)
    r_add, r_prop, r_power = _parameter_slopes(terms, f) if terms.in_parameters else (0.0, 0.0, 0.0)
    gain = 0.0
    if terms.interacts and (f != 0 or power == 1):
        # The interaction adds the squared slope of the proportional SD, times the prediction's variance.
        spread = terms.prediction_variance
        gain_prop = 1.0 if power == 1 else power * power * abs(f) ** (2 * power - 2)
        gain = terms.parameters[PROP] * gain_prop
        r += gain * spread
        r_prop += gain_prop * spread
        if f != 0 and power != 0:
            r_f += gain * spread * (2 * power - 2) / f
            if terms.places[POWER] >= 0:
                r_power += gain * spread * 2 * (1 / power + math.log(abs(f)))
    if terms.argument_count > shapes:
        sd = terms.arguments[shapes]
        r = sd * sd if sd >= 0 else math.nan
        terms.variance_a[shapes] = 2.0 * sd
    terms.variance = r
    terms.variance_f = r_f
    terms.variance_gain = gain
    terms.variance_p[ADD] = r_add
    terms.variance_p[PROP] = r_prop
    terms.variance_p[POWER] = r_power


@subroutine
def _magnitude(f: float, power: float) -> float:
    """|f|^power; 0 for the log of a zero prediction, so that additive error stays finite."""
    size = abs(f)
    if size == math.inf:
        return 0.0
    return size if power == 1.0 else size**power


@subroutine
def _is_usual(terms: Terms, f: float) -> bool:
    """Whether r is simply add + prop·f². That case is kept short enough to need no call."""
    return terms.parameters[POWER] == 1.0 and terms.parameters[_ADDS_SDS] == 0 and abs(f) != math.inf


@inlined
def _squared_scale(terms: Terms, f: float) -> tuple[float, float, float]:
    """r at the prediction f, with its first and second derivatives in f."""
    prop = terms.parameters[PROP]
    if _is_usual(terms, f):
        return terms.parameters[ADD] + prop * f * f, 2.0 * prop * f, 2.0 * prop
    return _any_squared_scale(terms, f)


@subroutine
def _any_squared_scale(terms: Terms, f: float) -> tuple[float, float, float]:
    add = terms.parameters[ADD]
    prop = terms.parameters[PROP]
    power = terms.parameters[POWER]
    adds_sds = terms.parameters[_ADDS_SDS] != 0
    size = _magnitude(f, power)
    square = prop * size * size
    cross = 2.0 * math.sqrt(add * prop) * size if adds_sds else 0.0
    if square == 0.0:
        bend = 2.0 * prop if power == 1.0 else 0.0
        return add + cross, 0.0, bend
    slope = power * (2.0 * square + cross) / f
    bend = power * (2.0 * (2.0 * power - 1.0) * square + (power - 1.0) * cross) / f / f
    return add + square + cross, slope, bend


@inlined
def _parameter_slopes(terms: Terms, f: float) -> tuple[float, float, float]:
    """The derivatives of r in `add`, `prop` and, if it is estimated, `power`."""
    if _is_usual(terms, f) and terms.places[POWER] < 0:
        return 1.0, f * f, 0.0
    return _any_parameter_slopes(terms, f)


@subroutine
def _any_parameter_slopes(terms: Terms, f: float) -> tuple[float, float, float]:
    add = terms.parameters[ADD]
    prop = terms.parameters[PROP]
    size = _magnitude(f, terms.parameters[POWER])
    if size == 0.0:
        return 1.0, 0.0, 0.0
    log_size = math.log(abs(f)) if terms.places[POWER] >= 0 else 0.0
    if not terms.parameters[_ADDS_SDS] or add + prop == 0.0:
        return 1.0, size * size, 2.0 * prop * size * size * log_size
    additive_sd = math.sqrt(add)
    proportional_sd = math.sqrt(prop) * size
    sd = additive_sd + proportional_sd
    least = _LEAST_SHARE * sd
    in_add = sd / max(additive_sd, least)
    in_prop = sd * size * size / max(proportional_sd, least)
    in_power = 2.0 * sd * proportional_sd * log_size
    return in_add, in_prop, in_power


@subroutine
def _mixed_slopes(terms: Terms, f: float) -> tuple[float, float, float]:
    """The derivatives of dr/df in `add`, `prop` and, if it is estimated, `power`."""
    add = terms.parameters[ADD]
    prop = terms.parameters[PROP]
    power = terms.parameters[POWER]
    size = _magnitude(f, power)
    if size == 0.0:
        return 0.0, 0.0, 0.0
    log_size = math.log(abs(f)) if terms.places[POWER] >= 0 else 0.0
    if not terms.parameters[_ADDS_SDS] or add + prop == 0.0:
        unit = 2.0 * size * size / f
        return 0.0, power * unit, prop * unit * (1.0 + 2.0 * power * log_size)
    additive_sd = math.sqrt(add)
    proportional_sd = math.sqrt(prop) * size
    least = _LEAST_SHARE * (additive_sd + proportional_sd)
    both = additive_sd + 2.0 * proportional_sd
    in_add = power * proportional_sd / f / max(additive_sd, least)
    in_prop = power * both * size * size / f / max(proportional_sd, least)
    in_power = 2.0 * proportional_sd / f * (additive_sd + proportional_sd + power * both * log_size)
    return in_add, in_prop, in_power
