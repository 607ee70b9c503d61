"""`aggregate-gh`: means and covariances by Gauss-Hermite quadrature.

It suits up to about six random effects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.methods.aggregate_mc import AggregateMonteCarlo
from aggdesign.likelihood.moments.sampled import SampledRule
from aggdesign.population.draws import gauss_hermite
from aggdesign.population.population import Population

MOST_POINTS = 200_000
_USUAL_POINTS = 4096


@dataclass(frozen=True, eq=False)
class QuadratureRule(SampledRule):
    nodes: int = 5

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        return gauss_hermite(self.nodes, self.population.effects)

    def at(self, theta: Floats) -> Self:
        return self

    def rivals(self, theta: Floats) -> list[Self]:
        return []


class AggregateQuadrature(AggregateMonteCarlo):
    name = "aggregate-gh"
    cost = "quadrature"
    objective_options = ("nodes",)
    information_options = ("nodes",)

    def rule(self, population: Population, theta: Floats, integration: Integration) -> SampledRule:
        effects = population.effects
        nodes = integration.nodes or min(max(int(_USUAL_POINTS ** (1 / max(effects, 1)) + 1e-9), 3), 15)
        if nodes**effects > MOST_POINTS:
            cause = (
                f"{nodes} nodes for each of {effects} random effects pass the limit of {MOST_POINTS:,} points"
            )
            raise InputError(cause, "Use aggregate-mc, or fewer nodes", "nodes")
        return QuadratureRule(population, nodes**effects, nodes=nodes)


AGGREGATE_GH = AggregateQuadrature()
