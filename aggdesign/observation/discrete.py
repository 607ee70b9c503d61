"""What counts and categories share: an observation is a whole number from 0.

The loss is the whole -2 log-chance, factorials included. Its `deviance` is measured from the prediction that
suits the observation best, and its `normaliser` holds the rest.
"""

import math
from abc import abstractmethod

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import inlined
from aggdesign.observation.distribution import Distribution, Given, Rule
from aggdesign.observation.terms import Terms

LEAST_CHANCE = 1e-150
"""A smaller chance or mean counts as 0, as second derivatives divide by its square."""
_LARGEST_COUNT = 10**9  # Beyond it, rounding in the factorials is large enough to mislead a search.


class Discrete(Distribution):
    """A distribution on 0, 1, 2, ..., which is drawn from by its `chance_at_most`."""

    is_discrete = True

    @abstractmethod
    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """The chance of an observation of at most each count."""

    def largest(self, given: Given) -> Floats:
        """A count has no limit, unless its distribution says so."""
        return np.full(given.predictions.shape, np.inf)

    def draw(self, given: Given, sds: Floats, normals: Floats) -> Floats:
        """By bisection, within Cantelli's bounds on the quantile. It is NaN where the SD is."""
        from scipy.special import ndtr

        chances = ndtr(normals)
        root_odds = np.sqrt(chances / ndtr(-normals))
        means = self.mean(given)
        too_low = np.maximum(np.floor(means - sds / root_odds), 0.0) - 1.0
        enough = np.ceil(means + sds * root_odds)
        while True:
            middle = np.floor((too_low + enough) / 2)
            is_open = (too_low < middle) & (middle < enough)
            if not is_open.any():
                return enough
            is_enough = self.chance_at_most(given, np.maximum(middle, 0.0)) >= chances
            enough = np.where(is_open & is_enough, middle, enough)
            too_low = np.where(is_open & ~is_enough, middle, too_low)

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """It is a whole number, neither negative nor absurdly large."""
        return [
            Rule(observed >= 0, "A count cannot be negative"),
            Rule(observed == np.floor(observed), "A count must be a whole number"),
            Rule(
                observed <= _LARGEST_COUNT,
                f"A count cannot be above {_LARGEST_COUNT:,}",
                'Correct it, or fit such counts as a continuous output with transform = "log"',
            ),
        ]


def probability_rule(probabilities: Floats) -> Rule:
    """That each lies from 0 to 1."""
    holds = (probabilities >= 0) & (probabilities <= 1)
    return Rule(holds, "A probability must lie from 0 to 1", "Write it as expit(...) of a logit")


def mean_count_rule(means: Floats) -> Rule:
    """That none is negative."""
    return Rule(means >= 0, "A mean count cannot be negative", "Write it as exp(...) of a logarithm")


@inlined
def settle(terms: Terms, is_certain: bool) -> None:
    """Answer `density` for an observation that its arguments make certain, or else impossible."""
    terms.is_informative = False
    terms.deviance = 0.0 if is_certain else math.inf


@inlined
def log_ratio(count: float, mean: float) -> float:
    """count · ln(count / mean), which is 0 at a count of 0."""
    return count * math.log(count / mean) if count > 0 else 0.0


@inlined
def stirling_excess(count: float) -> float:
    """ln(count!) less count · ln(count) - count: what is left of a factorial beside a deviance."""
    return math.lgamma(count + 1) - log_ratio(count, 1.0) + count
