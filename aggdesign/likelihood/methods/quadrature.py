"""`quadrature`: the true likelihood of individual data, for a few random effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from aggdesign.core.errors import InputError
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.joint import with_summaries
from aggdesign.likelihood.method import Integration, Objective
from aggdesign.likelihood.methods.aggregate_gh import method_for_summaries
from aggdesign.likelihood.methods.exact import Exact
from aggdesign.likelihood.quadrature.objective import QuadratureObjective
from aggdesign.likelihood.quadrature.rules import FEWEST_NODES, MOST_POINTS, finer_than
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData


class Quadrature(Exact):
    """Maximum likelihood by adaptive Gauss-Hermite quadrature (Pinheiro and Bates 1995), as lme4's nAGQ.

    It has no Monte Carlo error, and is the usual estimator for responses, counts, scores and events. Its work
    grows exponentially with the number of random effects. The likelihood is that of `exact`, and so is the
    information.
    """

    cost = "adaptive-quadrature"
    objective_options = ("nodes",)

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """`nodes` are for the individual data, or else the summaries. `samples` are for whatever draws."""
        of_individuals = partial(_of_individuals, population, integration)
        has_records = any(isinstance(dataset, IndividualData) for dataset in data)
        for_summaries = replace(integration, nodes=None) if has_records else integration
        summary_method = method_for_summaries(population)
        return with_summaries(self.name, data, of_individuals, summary_method, for_summaries, population)


def _of_individuals(population: Population, integration: Integration, data: Sequence[Dataset]) -> Objective:
    if not population.effects:  # There is nothing to integrate, so this is the likelihood itself.
        return ConditionalObjective(population, data)
    _check_nodes(population, integration.nodes)
    return QuadratureObjective(population, data, integration)


def _check_nodes(population: Population, nodes: int | None) -> None:
    """Refuse a rule that is too large, or whose error could not be measured by a larger one."""
    effects = population.effects
    counted = f"{effects} random effects"
    if population.between_subjects < effects:
        counted += ", counting one for each occasion"
    if nodes is None and not finer_than(FEWEST_NODES, effects):
        raise InputError(f"quadrature cannot take {counted}", "Use saem or laplace", "method")
    if nodes is not None and nodes > 1 and not finer_than(nodes, effects):
        cause = (
            f"{nodes} nodes are too many for {counted}, as the finer rule that measures their error would "
            f"pass the limit of {MOST_POINTS:,} points"
        )
        raise InputError(cause, "Use fewer nodes, or saem", "nodes")


QUADRATURE = Quadrature("quadrature")
