"""`aggregate-mc`: the exact means and covariances, by quasi-Monte Carlo."""

from collections.abc import Sequence
from dataclasses import replace

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.information.sampled import SampledInformation, SampledOverTimes
from aggdesign.likelihood.method import (
    Cost,
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
    Stretches,
)
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.moments.outcomes.groups import has_normal_moments
from aggdesign.likelihood.moments.sampled import FIRST_SAMPLES, SampledRule
from aggdesign.likelihood.moments.summaries import summarise_trial
from aggdesign.likelihood.monte_carlo import Precision, until_precise, with_warnings
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model, Output
from aggdesign.study.datasets import Dataset, IndividualData

_PRECISION = Precision(first=256, most=16384, tolerance=0.003)
_MOST_SAMPLES_OVER_TIMES = 2048


class AggregateMonteCarlo(Method):
    """The likelihood of summaries, with simulated moments (Välitalo 2021, equations 14, 17 and 18).

    It takes a subject's observations as normal, with the mean and the covariance that the nonlinear model
    really gives. So it has none of the bias of a linearisation, but ignores what individual data say beyond
    their first two moments. It suits published summaries, with any number of random effects.

    The other aggregate methods are subclasses, which predict the moments by another rule.

    Attributes:
        rule_type: What turns the draws into moments.
    """

    name = "aggregate-mc"
    draws_moments = True
    cost: Cost = "sampled-moments"
    refit_stand_in = "foi"
    objective_options: tuple[str, ...] = ("samples", "seed")
    information_options: tuple[str, ...] = ("samples", "seed")
    rule_type = SampledRule

    def serves(self, output: Output) -> bool:
        """Any output with a mean and a variance at each sample, which leaves out events."""
        return not output.form.is_followed

    def rule(self, population: Population, theta: Floats, integration: Integration) -> SampledRule:
        """What predicts the moments near `theta`. Unless the user set its draws, a fit may add to them."""
        samples = integration.samples or FIRST_SAMPLES
        rule = self.rule_type(population, samples, integration.seed, grows=integration.samples is None)
        return rule.at(theta)

    def data_from(self, model: Model, trial: IndividualData) -> list[Dataset]:
        """The trial's means and covariances, and apart from them any subjects with censored values."""
        return [summarise_trial(model, trial)]

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        """The normal likelihood of the rule's means and covariances."""
        return MomentObjective(self.rule(population, population.theta, integration), data, self.name)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        """That in the means and covariances, with enough draws to be precise if the rule draws at all."""
        self._check_information(request.population.model)
        rule = self.rule(request.population, request.theta, request.integration)
        sampled = SampledInformation(rule, request, arms)
        has_monte_carlo_error = bool(rule.redrawn(request.theta))
        if has_monte_carlo_error:
            by_arm = until_precise(sampled.from_scrambles, request.integration.samples, _PRECISION)
        else:
            by_arm = [Information(matrix) for matrix in sampled.from_rule()]
        return with_warnings(by_arm, sampled.warnings())

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float], stretches: Stretches = None
    ) -> InformationOverTimes:
        """From a limited number of draws, as each one's curves are solved on a whole grid."""
        self._check_information(request.population.model)
        samples = min(request.integration.samples or _MOST_SAMPLES_OVER_TIMES, _MOST_SAMPLES_OVER_TIMES)
        rule = self.rule(request.population, request.theta, replace(request.integration, samples=samples))
        return SampledOverTimes(rule, request, arm, span, stretches)

    def _check_information(self, model: Model) -> None:
        """Its formula takes the third and fourth moments of the errors as a normal distribution's."""
        for name, output in model.outputs.items():
            if not has_normal_moments(output):
                cause = (
                    f"{self.name} gives no information for the {output.distribution} distribution of {name}"
                )
                raise InputError(cause, "Use exact, or simulate this method's fits with sse", "method")


AGGREGATE_MC = AggregateMonteCarlo()
