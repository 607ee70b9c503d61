"""A correction of the large-sample formula, by regression of refits on its steps for the same trials.

Estimates from responses, counts and events are skewed, and their SD rests on rare trials. A thousand refits
measure it poorly. But on the link scale a refit is nearly a polynomial in the formula's step, which a
few hundred determine. That polynomial and its residuals then stand in for the refits of many more trials.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from aggdesign.assess.prediction.bounded_steps import bounded_steps
from aggdesign.core.arrays import Floats, Ints
from aggdesign.estimate.optimiser.space import Space
from aggdesign.estimate.optimiser.step import LOG, LOGIT

_ON_BOUND = 1e-9
_SINGULAR = 1e-8
_REWEIGHTINGS = 3
_LONGEST_SEEN = 3.0
"""Too few refits have longer steps to show a trend, so past it the regression goes on straight."""
_MOST_LEVERAGE = 0.9
"""A trial that alone decides some term has no residual to scale up."""


@dataclass(frozen=True, eq=False)
class LinkScale:
    """The formula with each parameter on its link scale, in units of about a standard error from θ.

    Attributes:
        space: Gives the links and the bounds.
        theta: The pseudo-true values, (parameters,).
        hessian: Of a trial's objective there, on the natural scale.
    """

    space: Space
    theta: Floats
    hessian: Floats

    def steps(self, gradients: Floats) -> Floats:
        """The formula's estimates for trials with these gradients. Both are (trials, parameters)."""
        hessian = self.hessian * np.outer(self._natural_units, self._natural_units)
        return bounded_steps(hessian, gradients * self._natural_units, *self.bounds)

    def of(self, thetas: Floats) -> Floats:
        """Natural values on this scale."""
        return (self._linked(thetas) - self._linked(self.theta)) / self._units

    @np.errstate(over="ignore")
    def natural(self, steps: Floats) -> Floats:
        """The inverse of `of`, within the bounds."""
        thetas = self._linked(self.theta) + steps * self._units
        for link, inverse in ((LOG, np.exp), (LOGIT, expit)):
            thetas[:, self.space.links == link] = inverse(thetas[:, self.space.links == link])
        lower, upper = self.bounds
        within = np.clip(thetas, self.space.least, self.space.most)
        return np.select([steps <= lower, steps >= upper], [self.space.least, self.space.most], within)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest step."""
        return self.of(self.space.least), self.of(self.space.most)

    @cached_property
    def _natural_units(self) -> Floats:
        scale = np.diag(self.hessian) ** -0.5
        return scale * np.sqrt(2 * np.linalg.inv(self.hessian * np.outer(scale, scale)).diagonal())

    @cached_property
    def _units(self) -> Floats:
        is_linked = [self.space.links == LOG, self.space.links == LOGIT]
        return self._natural_units / np.select(is_linked, [self.theta, self.theta * (1 - self.theta)], 1.0)

    @np.errstate(all="ignore")
    def _linked(self, thetas: Floats) -> Floats:
        is_linked = [self.space.links == LOG, self.space.links == LOGIT]
        return np.select(is_linked, [np.log(thetas), logit(thetas)], thetas)


class Correction:
    """Each parameter's refits, regressed on all the steps, on their products with its own, and on its cube.

    Refits stray further from the regression where the step is long. So the size of a residual is regressed on
    the step too, which gives the weights of the trials and the tails of the estimates.

    Args:
        scale: That of the other two.
        steps: The formula's, (trials, parameters).
        refits: Of the same trials.

    Attributes:
        residuals: What the regression misses in each trial when it is made from the others.
    """

    def __init__(self, scale: LinkScale, steps: Floats, refits: Floats) -> None:
        self.scale = scale
        self._regressions = [
            _regress(steps, index, remainders) for index, remainders in enumerate((refits - steps).T)
        ]
        self.residuals = np.column_stack([regression.residuals for regression in self._regressions])

    def estimates(self, steps: Floats, donors: Ints) -> Floats:
        """Those of trials with these steps, on the natural scale, each with the residuals of a donor refit.

        A parameter that the formula puts on a bound stays there.
        """
        remainders = [
            _terms(steps, index) @ fitted.coefficients
            + fitted.spread.at(steps[:, index]) * fitted.standardised[donors]
            for index, fitted in enumerate(self._regressions)
        ]
        lower, upper = self.scale.bounds
        is_on_bound = (steps < lower + _ON_BOUND) | (steps > upper - _ON_BOUND)
        return self.scale.natural(np.where(is_on_bound, steps, steps + np.column_stack(remainders)))


class _Spread(NamedTuple):
    """The mean size of a residual, as a quadratic in the parameter's own step that stays above `least`."""

    coefficients: Floats
    least: float

    @classmethod
    def of(cls, own_steps: Floats, residuals: Floats) -> "_Spread":
        """By least squares."""
        sizes = np.abs(residuals)
        return cls(np.linalg.lstsq(_powers(own_steps), sizes, _SINGULAR)[0], max(sizes.mean() / 2, _ON_BOUND))

    def at(self, own_steps: Floats) -> Floats:
        """For trials with these steps."""
        return np.maximum(_powers(own_steps) @ self.coefficients, self.least)


class _Regression(NamedTuple):
    """Of one parameter.

    Attributes:
        coefficients: Of `_terms`.
        spread: Of the residuals.
        standardised: Each trial's residual in units of that, (trials,).
        residuals: As in `Correction`, (trials,).
    """

    coefficients: Floats
    spread: _Spread
    standardised: Floats
    residuals: Floats


def _regress(steps: Floats, index: int, remainders: Floats) -> _Regression:
    """By least squares, each time with the weights that the last residuals give."""
    terms = _terms(steps, index)
    scaled = np.ones(len(steps))
    for _ in range(_REWEIGHTINGS):
        spread = _Spread.of(steps[:, index], scaled)
        sizes = spread.at(steps[:, index])
        inverse = np.linalg.pinv(terms / sizes[:, None], _SINGULAR) / sizes
        coefficients = inverse @ remainders
        missed = remainders - terms @ coefficients
        unexplained = 1 - np.minimum(np.einsum("kt,tk->k", terms, inverse), _MOST_LEVERAGE)
        scaled = missed / np.sqrt(unexplained)
    standardised = scaled / sizes
    return _Regression(coefficients, spread, standardised - standardised.mean(), missed / unexplained)


def _terms(steps: Floats, index: int) -> Floats:
    own = np.clip(steps[:, [index]], -_LONGEST_SEEN, _LONGEST_SEEN)
    return np.column_stack([np.ones(len(steps)), steps, steps * own, steps[:, [index]] * own**2])


def _powers(own_steps: Floats) -> Floats:
    return np.vander(np.clip(own_steps, -_LONGEST_SEEN, _LONGEST_SEEN), 3)
