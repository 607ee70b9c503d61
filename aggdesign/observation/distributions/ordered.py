"""A score of 0, 1, 2, ... The further arguments are the chances of at least 1, at least 2, and so on.

The prediction is their sum, which is the mean score. The loss does not read it.
"""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.observation.discrete import LEAST_CHANCE, Discrete, probability_rule, settle
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import Terms, terms_at


class Ordered(Discrete):
    """The chance of a score is that of reaching it, less that of reaching the next."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """The loss is -2 ln of that chance. Chances out of order make every score impossible."""
        for index in range(count):
            terms = terms_at(address, index)
            steps = terms.argument_count
            score = int(terms.observed)
            is_possible = 0 <= score <= steps and _chance_of(terms, score) > LEAST_CHANCE
            for other in range(steps + 1):
                is_possible &= _chance_of(terms, other) >= 0
            if not is_possible:
                settle(terms, False)
                continue
            chance = _chance_of(terms, score)
            terms.is_informative = True
            terms.deviance = -2.0 * math.log(chance)
            terms.normaliser = 1.0
            for step in range(steps if terms.order else 0):
                terms.loss_a[step] = -2.0 * _sign(score, step) / chance
            if terms.order > 1:
                _fill_second_order(terms, score)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """The mean square of the score is Σ (2 j - 1) P(at least j)."""
        for index in range(count):
            terms = terms_at(address, index)
            mean_square = 0.0
            for step in range(terms.argument_count):
                mean_square += (2 * step + 1) * terms.arguments[step]
                terms.variance_a[step] = 2 * step + 1
            terms.variance = max(mean_square - terms.prediction**2, 0.0)
            terms.variance_f = -2.0 * terms.prediction

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """It is that of not reaching the next score."""
        reaching_next = [np.where(counts == step, chance, 0.0) for step, chance in enumerate(given.further)]
        return 1.0 - np.sum(reaching_next, axis=0)

    def largest(self, given: Given) -> Floats:
        """It is the number of cumulative chances."""
        return np.broadcast_to(given.argument_counts, given.predictions.shape)

    def rules(self, given: Given) -> list[Rule]:
        """Each chance is a probability, and none is above the one before."""
        is_in_order = np.asarray((np.diff(given.further, axis=0) <= 0).all(axis=0))
        cause = "The cumulative chances are out of order, as each must be at most the one before"
        fix = "List the chances of at least 1, at least 2, ..., with positive steps between their logits"
        return [*map(probability_rule, given.further), Rule(is_in_order, cause, fix)]

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """It is one of the scores."""
        is_known = (observed == np.floor(observed)) & (observed >= 0) & (observed <= given.argument_counts)
        fix = "Number the categories from 0, and give cumulative a chance for each one above 0"
        return [Rule(is_known, "There is no such category", fix)]


DISTRIBUTION = Ordered()


@inlined
def _chance_of(terms: Terms, score: int) -> float:
    reached = terms.arguments[score - 1] if score > 0 else 1.0
    passed = terms.arguments[score] if score < terms.argument_count else 0.0
    return reached - passed


@inlined
def _sign(score: int, step: int) -> float:
    """The derivative of a score's chance in one cumulative chance."""
    return (step == score - 1) * 1.0 - (step == score) * 1.0


@subroutine
def _fill_second_order(terms: Terms, score: int) -> None:
    steps = terms.argument_count
    bend = 2.0 / _chance_of(terms, score) ** 2
    for step in range(steps):
        below = 1.0 / max(_chance_of(terms, step), LEAST_CHANCE)
        above = 1.0 / max(_chance_of(terms, step + 1), LEAST_CHANCE)
        for other in range(steps):
            terms.loss_aa[step * steps + other] = bend * _sign(score, step) * _sign(score, other)
            weight = below * _sign(step, step) * _sign(step, other)
            weight += above * _sign(step + 1, step) * _sign(step + 1, other)
            terms.weight_aa[step * steps + other] = weight
