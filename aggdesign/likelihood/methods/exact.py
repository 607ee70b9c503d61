"""`exact`, also called `saem`: the true likelihood of individual data.

Its information is the covariance of simulated subjects' scores (Riviere, Ueckert and Mentré 2016).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.progress import with_progress
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.information.linearised import LinearisedOverTimes, at_typical
from aggdesign.likelihood.joint import with_summaries
from aggdesign.likelihood.method import (
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
)
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.likelihood.monte_carlo import SCRAMBLES, until_precise
from aggdesign.observation.residual import to_natural_scale
from aggdesign.observation.simulation import ResidualErrors, censored
from aggdesign.population.draws import matrix_root, normal_draws
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.study import Arm
from aggdesign.study.datasets import Dataset, IndividualData

TOLERANCE = 0.012
_INNER_SAMPLES = 128


class Exact(Method):
    needs_individuals = True
    cost = "importance-sampling"
    refit_stand_in = "foi"
    information_stand_in = "fo"
    objective_options = ("samples", "seed")
    information_options = ("samples", "seed")

    def __init__(self, name: str) -> None:
        self.name = name

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        own = partial(ImportanceObjective, population, integration=integration)
        return with_summaries(self.name, own, population, data, replace(integration, samples=None))

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        population, theta, fim, integration = request
        design, typical = Strata(population, arms), population.typical
        warnings = [one.warnings for one in at_typical(Linearisation(population, theta, False, False), arms)]

        def scrambles(count: int) -> tuple[Floats, Floats]:
            each = np.empty((len(design.arms), SCRAMBLES, len(theta), len(theta)))
            for row, scramble in with_progress("Simulating subjects", list(np.ndindex(each.shape[:2]))):
                scores = _simulated_scores(design, theta, row, count, integration.seed, scramble)
                each[row, scramble] = scores.T @ scores / (4 * count)
            if fim == "block":
                each[..., :typical, typical:] = each[..., typical:, :typical] = 0.0
            each = design.by_arm(each)
            return each.mean(axis=1), each

        found = until_precise(
            scrambles, integration.samples, max(64, 512 * len(arms) // len(design.arms)), 2048, TOLERANCE
        )
        return [one._replace(warnings=own) for one, own in zip(found, warnings, strict=True)]

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float]
    ) -> InformationOverTimes:
        population, theta, _fim, _integration = request
        return LinearisedOverTimes(Linearisation(population, theta, False, False), arm, span)


def _simulated_scores(
    design: Strata, theta: Floats, row: int, count: int, seed: int, scramble: int
) -> Floats:
    population, schedule = design.population, design.arms[row].schedule
    model = population.model.at_values(dict(zip(population.names, theta.tolist(), strict=True)))
    noise, q = ResidualErrors(schedule, dict(model.outputs)), population.effects
    normals = normal_draws(count, q + len(noise.limits), seed, scramble)
    phi = population.mu(theta)[None].repeat(count, axis=0)
    phi[:, :q] += normals[:, :q] @ matrix_root(population.omega(theta)).T
    scaled = design.solver.solve(phi, 1, np.full(count, row))[:, : len(noise.limits), 0]
    values = noise.observe(to_natural_scale(scaled, noise.transforms), normals[:, q:])
    data = IndividualData((schedule,), np.zeros(count, np.int64), *censored(values, noise.limits))
    objective = ImportanceObjective(
        population, [data], Integration(seed, _INNER_SAMPLES), scramble, thrifty=True
    )
    scores = objective.scores(theta)
    if not np.isfinite(scores).all():
        raise ComputationError(
            "The likelihood of a simulated subject is not finite. Give the outputs an additive error."
        )
    return scores


EXACT, SAEM = Exact("exact"), Exact("saem")
