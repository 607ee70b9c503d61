"""`aggregate-mc`: the exact means and covariances, by quasi-Monte Carlo.

The other sampled methods build on it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.information.sampled import SampledOverTimes, censored_information
from aggdesign.likelihood.method import (
    Cost,
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
)
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.likelihood.moments.sampled import FIRST_SAMPLES, SampledRule
from aggdesign.likelihood.moments.summaries import summarise
from aggdesign.likelihood.monte_carlo import SCRAMBLES, until_precise
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.study import Arm, Model
from aggdesign.study.datasets import Dataset, IndividualData

TOLERANCE = 0.003
_SURFACE_SAMPLES = 2048


class AggregateMonteCarlo(Method):
    name = "aggregate-mc"
    draws_moments = True
    cost: Cost = "sampled-moments"
    refit_stand_in = "foi"
    objective_options: tuple[str, ...] = ("samples", "seed")
    information_options: tuple[str, ...] = ("samples", "seed")
    rule_type = SampledRule

    def rule(self, population: Population, theta: Floats, integration: Integration) -> SampledRule:
        samples = integration.samples or FIRST_SAMPLES
        return self.rule_type(population, samples, integration.seed, grows=integration.samples is None).at(
            theta
        )

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        return MomentObjective(self.rule(population, population.theta, integration), data, self.name)

    def data_from(self, model: Model, trial: IndividualData) -> list[Dataset]:
        return [summarise(model, trial)]

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        population, theta, fim, integration = request
        design, rule = Strata(population, arms), self.rule(population, theta, integration)
        rows, variances = np.arange(len(design.arms)), []

        def of(moments: Moments) -> Floats:
            variances.append(np.einsum("gii->gi", moments.variance))
            return design.by_arm(
                censored_information(population, theta, moments, design.samples.outputs, fim)
            )

        def scrambles(count: int) -> tuple[Floats, Floats]:
            rules = (replace(rule, samples=count, scramble=scramble) for scramble in range(SCRAMBLES))
            each = [one.moments(theta, design.solver, rows, strict=True) for one in rules]
            pooled = Moments(*(np.mean(part, axis=0) for part in zip(*each, strict=True)))
            return of(pooled), np.stack([of(moments) for moments in each], axis=1)

        if rule.rivals(theta):
            found = until_precise(scrambles, integration.samples, 256, 16384, TOLERANCE)
        else:
            found = list(map(Information, of(rule.moments(theta, design.solver, rows, strict=True))))
        warnings = design.warnings(theta, variances[-1])
        return [one._replace(warnings=own) for one, own in zip(found, warnings, strict=True)]

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float]
    ) -> InformationOverTimes:
        population, theta, fim, integration = request
        few = replace(integration, samples=min(integration.samples or _SURFACE_SAMPLES, _SURFACE_SAMPLES))
        return SampledOverTimes(self.rule(population, theta, few), theta, arm, span, fim)


AGGREGATE_MC = AggregateMonteCarlo()
