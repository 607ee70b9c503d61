"""The successes in n trials. The prediction p is the chance of each, and n is the further argument."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.observation.discrete import (
    LEAST_CHANCE,
    Discrete,
    log_ratio,
    probability_rule,
    settle,
    stirling_excess,
)
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import terms_at

_TRIALS = 0


class Binomial(Discrete):
    """The number of trials is known, so nothing has a derivative in it."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is -2 ln of C(n, y) pʸ (1 - p)ⁿ⁻ʸ."""
        for index in range(count):
            terms = terms_at(address, index)
            n = terms.arguments[_TRIALS]
            p = terms.prediction
            q = 1.0 - p
            successes = terms.observed
            failures = n - successes
            if not (p * q > LEAST_CHANCE and n > 0 and failures >= 0):
                settle(terms, p * q >= 0 and abs(successes - n * p) < 1e-9)
                continue
            excess = stirling_excess(successes) + stirling_excess(failures) - stirling_excess(n)
            terms.is_informative = True
            terms.deviance = 2.0 * (log_ratio(successes, n * p) + log_ratio(failures, n * q))
            terms.normaliser = math.exp(2.0 * excess)
            terms.loss_f = 2.0 * (failures / q - successes / p)
            terms.loss_ff = 2.0 * (failures / (q * q) + successes / (p * p))
            terms.weight = n / (p * q)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is n p (1 - p)."""
        for index in range(count):
            terms = terms_at(address, index)
            n = terms.arguments[_TRIALS]
            terms.variance = n * terms.prediction * (1.0 - terms.prediction)
            terms.variance_f = n * (1.0 - 2.0 * terms.prediction)

    def mean(self, given: Given) -> Floats:
        """It is n p."""
        return given.further[_TRIALS] * given.predictions

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """By the incomplete beta function."""
        from scipy.special import betainc

        failures = given.further[_TRIALS] - counts
        return np.where(
            failures > 0, betainc(np.maximum(failures, 1), counts + 1, 1 - given.predictions), 1.0
        )

    def largest(self, given: Given) -> Floats:
        """It is n."""
        return given.further[_TRIALS]

    def rules(self, given: Given) -> list[Rule]:
        """The prediction is a probability, and the trials can be counted."""
        trials = given.further[_TRIALS]
        is_count = (trials >= 0) & (trials == np.floor(trials))
        return [probability_rule(given.predictions), Rule(is_count, "trials must be a whole number from 0")]

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """It is a count of no more than the trials."""
        within = Rule(observed <= given.further[_TRIALS], "There cannot be more successes than trials")
        return [*super().observation_rules(given, observed), within]


DISTRIBUTION = Binomial()
