"""`foce` and `focei`.

Their information is PopED's: the mean over subjects of the model linearised at each.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.progress import with_progress
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.information.linearised import (
    LinearisedOverTimes,
    mean_information,
    typical_warnings,
)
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
from aggdesign.population.draws import matrix_root, normal_draws
from aggdesign.population.population import Population
from aggdesign.population.strata import Strata
from aggdesign.study import Arm
from aggdesign.study.datasets import Dataset

TOLERANCE = 0.004
_SURFACE_SAMPLES = 4096


def _etas(at: Linearisation, count: int, seed: int, scramble: int) -> Floats:
    return normal_draws(count, len(at.omega), seed, scramble) @ matrix_root(at.omega).T


class Conditional(Method):
    needs_individuals = True
    cost = "conditional"
    refit_stand_in = "foi"
    information_options = ("samples", "seed")

    def __init__(self, name: str, interaction: bool) -> None:
        self.name, self.interaction = name, interaction

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        own = partial(ConditionalObjective, population, interaction=self.interaction)
        return with_summaries(self.name, own, population, data, integration)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        population, theta, fim, integration = request
        at, design = (
            Linearisation(population, theta, fim == "full", self.interaction),
            Strata(population, arms),
        )
        mu, rows = population.mu(theta), np.arange(len(design.arms))
        typical = design.solver.solve(mu[None].repeat(len(rows), axis=0), 2, rows)

        def scrambles(count: int) -> tuple[Floats, Floats]:
            each = np.empty((len(rows), SCRAMBLES, len(theta), len(theta)))
            for scramble in with_progress("Sampling subjects", range(SCRAMBLES)):
                etas, phi = _etas(at, count, integration.seed, scramble), mu[None].repeat(count, axis=0)
                phi[:, : population.effects] += etas
                for row in rows.tolist():
                    jets, own = design.solver.solve(phi, 2, np.full(count, row)), slice(row, row + 1)
                    bases = None if self.interaction else typical[own]
                    each[row, scramble] = mean_information(at, jets, design.samples.rows(own), etas, bases)[0]
            each = design.by_arm(each)
            return each.mean(axis=1), each

        found = until_precise(scrambles, integration.samples, 256, 8192, TOLERANCE)
        return [
            one._replace(warnings=own)
            for one, own in zip(found, typical_warnings(at, design, typical), strict=True)
        ]

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float]
    ) -> InformationOverTimes:
        population, theta, fim, integration = request
        at = Linearisation(population, theta, fim == "full", self.interaction)
        samples = min(integration.samples or _SURFACE_SAMPLES, _SURFACE_SAMPLES)
        same = samples == integration.samples and samples >= 1024  # as `information` draws them
        scrambles = SCRAMBLES if same else 1
        etas = np.concatenate(
            [_etas(at, -(-samples // scrambles), integration.seed, k) for k in range(scrambles)]
        )
        return LinearisedOverTimes(at, arm, span, etas)


FOCE, FOCEI = Conditional("foce", interaction=False), Conditional("focei", interaction=True)
