"""`aggregate-irmc`: means and covariances from draws that are reweighted instead of solved again."""

from collections.abc import Sequence

from aggdesign.likelihood.method import Integration, Objective
from aggdesign.likelihood.methods.aggregate_mc import AggregateMonteCarlo
from aggdesign.likelihood.moments.reweighted import ReweightedObjective, ReweightedRule
from aggdesign.population.population import Population
from aggdesign.study import Output
from aggdesign.study.datasets import Dataset

SAMPLES = 8192


class AggregateReweighted(AggregateMonteCarlo):
    """Iterative reweighting Monte Carlo (van de Beek et al. 2025).

    It approximates the likelihood of `aggregate-mc`, but simulates its draws only once a round, and within
    the round reweights them as the parameters move. That pays for a model that is slow to solve. It is less
    exact for a typical value that has no random effect, which weights cannot stand for.

    Its information is that of `aggregate-mc`.
    """

    name = "aggregate-irmc"
    objective_options = ("samples", "seed", "kappa")

    def serves(self, output: Output) -> bool:
        """Only a continuous error with no further arguments."""
        return output.form.is_continuous and not output.arguments

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """With a fixed number of draws, first simulated at the model's own values."""
        rule = ReweightedRule(
            population,
            integration.samples or SAMPLES,
            integration.seed,
            centre=population.theta,
            exact_kappa=integration.kappa == "exact",
        )
        return ReweightedObjective(rule, data, self.name)


AGGREGATE_IRMC = AggregateReweighted()
