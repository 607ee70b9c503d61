"""Subjects as points, placed by what their covariates do to the model and to their doses.

A subject's information is Jᵀ M J. M is smooth in the logarithms of the model's terms and of the doses, which
are the subject's `levels`. J holds the terms' derivatives by the parameters, which are its `slopes`.
A threshold, a cap or a rounding is thus no obstacle: it only moves a subject's point.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.population.covariates.cloud import Cloud
from aggdesign.population.covariates.terms import Terms
from aggdesign.study import Dose
from aggdesign.study.design.covariates.distributions import CovariateDistribution
from aggdesign.study.design.covariates.joint import START, JointCovariates

_STEP = 1e-5  # relative, of a parameter
_STEPS_FROM_ZERO = (1e-5, 1e-8, 1e-11)
_LINEAR_CHANGE = 0.01  # relative, of a term
_LEAST_SPREAD = 1e-6  # relative; a feature with less is constant but for rounding
_RIDGE = 0.01  # keeps whitening from blowing up the difference between two nearly equal slopes
_MOST_BELOW_ZERO = 0.16  # A normal covariate with a larger share below 0 is meant to have both signs.
_LEAST_CHANCE = 1e-4  # of no response, below which subjects tell next to nothing
_MOST_PERIODS = 6
_MOST_CATEGORIES = 12
# The SD that a level is given where it has no scale of its own:
_SD_OF_SIGNED_TERM = 0.5
_SD_OF_COVARIATE = 0.15


class Features(NamedTuple):
    """A row for each subject.

    Attributes:
        levels: On a scale on which a difference of 1 changes a curve much.
        slopes: With mean 0, and about unit covariance.
        categories: An indicator for each value of a covariate that has few.
    """

    levels: Floats
    slopes: Floats
    categories: Floats

    def taken(self, chosen: Any) -> "Features":
        """Those of some subjects."""
        return Features(self.levels[chosen], self.slopes[chosen], self.categories[chosen])


class GeneratorEffects(NamedTuple):
    """How covariates act in a generator that is given by equations.

    Attributes:
        terms: In its equations.
        parameters: The typical value of each of its parameters in the terms.
        names: Its name for each of the arm's covariates in the terms, and the arm's.
    """

    terms: Terms
    parameters: tuple[tuple[str, float], ...]
    names: tuple[tuple[str, str], ...]

    def values(self, covariates: Mapping[str, Any]) -> list[Any]:
        """Those of the terms. One that is not finite counts as 0, for the generator reports it itself."""
        given = dict(self.parameters) | {theirs: covariates[ours] for theirs, ours in self.names}
        return [np.nan_to_num(term, posinf=0.0, neginf=0.0) for term in self.terms.values(given)]


class Effects(NamedTuple):
    """How covariates act in one arm.

    Attributes:
        terms: In the model.
        parameters: The typical value of each parameter in the terms.
        estimated: Those of them that are estimated or have a random effect.
        doses: Those that depend on covariates.
        generator: Those in the generator, where the strata are for its data.
        has_chances: Whether a term between 0 and 1 may be a probability, which matters near both ends.
    """

    terms: Terms
    parameters: tuple[tuple[str, float], ...]
    estimated: tuple[str, ...]
    doses: tuple[Dose, ...]
    generator: GeneratorEffects | None = None
    has_chances: bool = False


def has_values(effects: Effects, joint: JointCovariates, cloud: Cloud) -> Bools:
    """The subjects whose terms are finite, and whose doses can be given."""
    is_usable = np.ones(len(cloud.shares), np.bool_)
    for values in _periods(effects, joint, cloud):
        for term in effects.terms.values(values):
            is_usable &= np.isfinite(term)
        for number in _dose_numbers(effects, values):
            is_usable &= np.isfinite(number) & (number >= 0)
    return is_usable


def past_zero(effects: Effects, joint: JointCovariates, cloud: Cloud) -> Bools:
    """The subjects in whom a normal covariate below 0 turns a term's sign, as a weight does a volume's."""
    is_below = np.zeros(len(cloud.shares), np.bool_)
    for name, of_subjects in cloud.drawn.items():
        is_mostly_positive = cloud.shares @ (of_subjects < 0) < _MOST_BELOW_ZERO
        if is_mostly_positive and isinstance(joint.covariates.get(name), CovariateDistribution):
            is_below |= of_subjects < 0
    is_turned = np.zeros_like(is_below)
    if is_below.any():
        for values in _periods(effects, joint, cloud):
            for term in effects.terms.values(values):
                signs = np.broadcast_to(np.sign(term), is_below.shape)
                if _has_one_sign(signs[~is_below]):
                    is_turned |= signs == -signs[~is_below][0]
    return is_turned


def features_of(effects: Effects, joint: JointCovariates, cloud: Cloud) -> Features:
    """Those of subjects who all have values."""
    shares = cloud.shares
    levels = []
    slopes = []
    periods = list(_periods(effects, joint, cloud))
    for values in periods:
        terms = effects.terms.values(values)
        for term in (*terms, *_dose_numbers(effects, values)):
            levels.append(_level(term, shares) / np.sqrt(len(periods)))
        for term in terms if effects.has_chances else ():
            if np.all((term >= 0) & (term <= 1)):
                levels.append(_level(np.maximum(1 - term, _LEAST_CHANCE), shares) / np.sqrt(len(periods)))
        slopes += _slopes(effects, values, terms, shares)
        for term in effects.generator.values(values) if effects.generator else ():
            levels.append(_level(term, shares) / np.sqrt(len(periods)))
            slopes.append(_standardised(levels[-1], shares))
    # A generator may use any covariate in any way, and may use some that the model does not.
    acting = joint.sources([*effects.terms.names, *(name for dose in effects.doses for name in dose.uses)])
    categories = []
    for name, of_subjects in cloud.drawn.items():
        levels.append(_SD_OF_COVARIATE * _standardised(of_subjects, shares))
        if name not in acting:
            slopes.append(_standardised(of_subjects, shares))
        if len(distinct := np.unique(of_subjects)) <= _MOST_CATEGORIES:
            categories += [1.0 * (of_subjects == value) for value in distinct]
    return Features(
        _columns(levels, shares), _whitened(_columns(slopes, shares), shares), _columns(categories, shares)
    )


def _periods(effects: Effects, joint: JointCovariates, cloud: Cloud) -> Iterator[dict[str, Any]]:
    """The parameters and covariates in a few of the periods between changes, from the first to the last."""
    starts = (START, *joint.change_times)
    for period in np.unique(np.linspace(0, len(starts) - 1, _MOST_PERIODS).round().astype(int)):
        yield joint.values(cloud.drawn, starts[period]) | dict(effects.parameters)


def _dose_numbers(effects: Effects, values: Mapping[str, Any]) -> list[Any]:
    return [number for dose in effects.doses for number in dose.numbers_for(values).values()]


def _slopes(effects: Effects, values: Mapping[str, Any], terms: list[Any], shares: Floats) -> list[Floats]:
    """Each term's derivatives that differ between subjects, or else the term itself."""
    of_terms: list[list[Floats]] = [[] for _ in terms]
    for name in effects.estimated:
        moved = _after_a_step(effects, values, terms, name)
        for found, term, after in zip(of_terms, terms, moved, strict=True):
            change = np.nan_to_num(after - term, posinf=0.0, neginf=0.0)
            slope = _standardised(change / term if _has_one_sign(term) else change, shares)
            if slope.any():
                found.append(slope)
    return [
        slope
        for found, term in zip(of_terms, terms, strict=True)
        for slope in found or [_standardised(_level(term, shares), shares)]
    ]


def _after_a_step(effects: Effects, values: Mapping[str, Any], terms: list[Any], name: str) -> list[Any]:
    """The terms when this parameter has moved a little.

    A value of 0 gives no scale, and its covariate may be in the millions. So that step shrinks as needed.
    """
    if values[name]:
        return effects.terms.values({**values, name: values[name] + _STEP * abs(values[name])})
    for step in _STEPS_FROM_ZERO:
        moved = effects.terms.values({**values, name: step})
        pairs = [(after, term) for after, term in zip(moved, terms, strict=True) if _has_one_sign(term)]
        if all(np.allclose(after, term, rtol=_LINEAR_CHANGE, atol=0.0) for after, term in pairs):
            break
    return moved


def _has_one_sign(term: Any) -> bool:
    return bool(np.all(term > 0) or np.all(term < 0))


def _level(term: Any, shares: Floats) -> Floats:
    if not _has_one_sign(term):
        return _SD_OF_SIGNED_TERM * _standardised(term, shares)
    logarithms = np.broadcast_to(np.log(np.abs(term)), shares.shape)
    return logarithms - shares @ logarithms


def _standardised(values: Any, shares: Floats) -> Floats:
    """With mean 0 and variance 1. All are 0 if the values do not differ."""
    values = np.broadcast_to(values, shares.shape)
    largest = np.abs(values).max()
    if np.ptp(values) <= _LEAST_SPREAD * largest:
        return np.zeros(len(shares))
    centred = values / largest - shares @ values / largest
    return centred / np.sqrt(shares @ centred**2)


def _columns(columns: list[Floats], shares: Floats) -> Floats:
    return np.array(columns).reshape(len(columns), len(shares)).T


def _whitened(columns: Floats, shares: Floats) -> Floats:
    variances, axes = np.linalg.eigh(columns.T * shares @ columns)
    kept = variances > _LEAST_SPREAD
    return columns @ (axes[:, kept] / np.sqrt(variances[kept] + _RIDGE))
