"""A count whose mean and variance are both the prediction m."""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.observation.discrete import (
    LEAST_CHANCE,
    Discrete,
    log_ratio,
    mean_count_rule,
    settle,
    stirling_excess,
)
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import terms_at


class Poisson(Discrete):
    """Events that occur independently."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is 2 (m - y ln m + ln y!)."""
        y = 0.0
        normaliser = 1.0
        for index in range(count):
            terms = terms_at(address, index)
            m = terms.prediction
            if terms.observed != y:  # A run is mostly of one observation, and a factorial is costly.
                y = terms.observed
                normaliser = math.exp(2.0 * stirling_excess(y))
            if not LEAST_CHANCE < m < math.inf:
                settle(terms, y == 0 and 0 <= m < 1)
                continue
            terms.is_informative = True
            terms.deviance = 2.0 * (log_ratio(y, m) + m - y)
            terms.normaliser = normaliser
            terms.loss_f = 2.0 * (1.0 - y / m)
            if terms.order > 1:
                terms.loss_ff = 2.0 * y / (m * m)
                terms.weight = 1.0 / m
                terms.weight_f = -1.0 / (m * m)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is m."""
        for index in range(count):
            terms = terms_at(address, index)
            terms.variance = terms.prediction
            terms.variance_f = 1.0

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """By the incomplete gamma function."""
        from scipy.special import pdtr

        return pdtr(counts, given.predictions)

    def adds_up(self, parameters: Floats) -> Bools:
        """It does."""
        return np.ones(parameters.shape[:-1], np.bool_)

    def rules(self, given: Given) -> list[Rule]:
        """The prediction is a mean count."""
        return [mean_count_rule(given.predictions)]


DISTRIBUTION = Poisson()
