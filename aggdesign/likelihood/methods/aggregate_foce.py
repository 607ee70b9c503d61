"""`aggregate-foce`: the mean of the moments linearised at each draw (Välitalo 2021, equations 15 and 16).

It is here to reproduce that paper, which found it slower and more biased than `aggregate-mc`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.methods.aggregate_mc import AggregateMonteCarlo
from aggdesign.likelihood.moments.sampled import Factors, SampledRule
from aggdesign.population.draws import smooth_root


@dataclass(frozen=True, eq=False)
class LinearisedRule(SampledRule):
    order: ClassVar[int] = 2

    def factors(self, theta: Floats, jets: Floats, outputs: Ints, each: bool = False) -> Factors:
        population, (points, weights), moves = self.population, self.points, self.moves(theta)
        root, root_slopes = smooth_root(population, theta)
        predictions, effects = self.predictions(jets, moves), jets[:, :, 1 : 1 + population.effects]
        # The slope of each prediction in the standard normal points: (draws, effects, 1 + parameters,
        # samples).
        slopes = np.empty((len(jets), population.effects, *predictions.shape[1:]))
        slopes[:, :, 0] = (effects @ root).swapaxes(1, 2)
        bends = np.einsum("sijd,jk->skdi", jets[:, :, population.signature.second], root, optimize=True)
        slopes[:, :, 1:] = moves[:, None] @ bends + np.einsum(
            "sij,ajk->skai", effects, root_slopes, optimize=True
        )
        mean = np.tensordot(weights, predictions, 1) - np.tensordot(weights[:, None] * points, slopes, 2)
        slopes *= np.sqrt(weights)[:, None, None, None]
        noise = self.noise(theta, predictions, outputs, weights, each)
        return Factors(mean, slopes.reshape(-1, *predictions.shape[1:]), noise)


class AggregateFoce(AggregateMonteCarlo):
    name = "aggregate-foce"
    cost = "linearised-draws"
    rule_type = LinearisedRule


AGGREGATE_FOCE = AggregateFoce()
