"""A response of 0 or 1. The prediction p is the chance of 1."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.observation.discrete import LEAST_CHANCE, Discrete, probability_rule, settle
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import terms_at


class Bernoulli(Discrete):
    """One trial."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is -2 ln p for a 1, and -2 ln(1 - p) for a 0."""
        for index in range(count):
            terms = terms_at(address, index)
            p = terms.prediction
            chance = p if terms.observed else 1.0 - p
            variance = p * (1.0 - p)
            if not variance > LEAST_CHANCE:
                settle(terms, chance == 1.0 and variance >= 0)
                continue
            terms.is_informative = True
            terms.deviance = -2.0 * math.log(chance)
            terms.normaliser = 1.0
            if terms.order:
                terms.loss_f = (-2.0 if terms.observed else 2.0) / chance
            if terms.order > 1:
                terms.loss_ff = 2.0 / (chance * chance)
                terms.weight = 1.0 / variance
                terms.weight_f = (2.0 * p - 1.0) / (variance * variance)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is p (1 - p)."""
        for index in range(count):
            terms = terms_at(address, index)
            terms.variance = terms.prediction * (1.0 - terms.prediction)
            terms.variance_f = 1.0 - 2.0 * terms.prediction

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """It is 1 - p for a 0."""
        return np.where(counts < 1, 1.0 - given.predictions, 1.0)

    def largest(self, given: Given) -> Floats:
        """It is 1."""
        return np.ones(given.predictions.shape)

    def rules(self, given: Given) -> list[Rule]:
        """The prediction is a probability."""
        return [probability_rule(given.predictions)]

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """It is 0 or 1."""
        fix = "Code a response as 1 and none as 0, or use binomial or ordered"
        return [Rule((observed == 0) | (observed == 1), "A response must be 0 or 1", fix)]


DISTRIBUTION = Bernoulli()
