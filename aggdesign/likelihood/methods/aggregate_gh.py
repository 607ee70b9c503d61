"""`aggregate-gh`: means and covariances by Gauss-Hermite quadrature."""

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.method import Integration, Method
from aggdesign.likelihood.methods.aggregate_mc import AGGREGATE_MC, AggregateMonteCarlo
from aggdesign.likelihood.moments.quadrature import QuadratureRule
from aggdesign.likelihood.moments.sampled import SampledRule
from aggdesign.population.population import Population

MOST_POINTS = 200_000
_USUAL_POINTS = 4096
_MOST_EFFECTS_ON_DENSE_GRID = 2
_FEWEST_USUAL_NODES = 3
_MOST_USUAL_NODES = 15
_MOST_NODES_FOR_OUTCOMES = 100  # A chance whose logit has a large variance is nearly a step.


class AggregateQuadrature(AggregateMonteCarlo):
    """The likelihood of `aggregate-mc` (Välitalo 2021), with a grid of nodes in the place of the draws.

    It has no Monte Carlo error, and is very precise where the predictions are smooth in the random effects.
    The grid grows exponentially with their number, so it suits up to about six. admixr2 has the same
    estimator.
    """

    name = "aggregate-gh"
    cost = "quadrature"
    objective_options = ("nodes",)
    information_options = ("nodes",)

    def rule(self, population: Population, theta: Floats, integration: Integration) -> SampledRule:
        """The tensor-product rule, unless it has too many points."""
        effects = population.effects
        nodes = integration.nodes or _usual_nodes(effects, population.model.is_classical)
        points = nodes**effects
        if points > MOST_POINTS:
            cause = (
                f"{nodes} nodes for each of {effects} random effects pass the limit of {MOST_POINTS:,} points"
            )
            raise InputError(cause, "Use aggregate-mc, or fewer nodes", "nodes")
        return QuadratureRule(population, points, nodes=nodes)


def _usual_nodes(effects: int, is_classical: bool) -> int:
    """The nodes for each random effect that make about `_USUAL_POINTS` points in all."""
    nodes = int(_USUAL_POINTS ** (1 / max(effects, 1)) + 1e-9)  # A whole root may be rounded just below.
    most = _MOST_USUAL_NODES if is_classical else _MOST_NODES_FOR_OUTCOMES
    return min(max(nodes, _FEWEST_USUAL_NODES), most)


AGGREGATE_GH = AggregateQuadrature()


def method_for_summaries(population: Population) -> Method:
    """What `quadrature` leaves summaries to: a grid where it can be dense, and else draws."""
    is_dense = not population.model.is_classical and population.effects <= _MOST_EFFECTS_ON_DENSE_GRID
    return AGGREGATE_GH if is_dense else AGGREGATE_MC
