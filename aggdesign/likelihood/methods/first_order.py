"""FO: the model linearised at the typical subject. Individual and aggregate data give the same answer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.information.linearised import LinearisedOverTimes, at_typical
from aggdesign.likelihood.method import (
    Information,
    InformationOverTimes,
    InformationRequest,
    Integration,
    Method,
    Objective,
)
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.likelihood.moments.objective import MomentObjective, MomentRule
from aggdesign.observation.residual import samples_for
from aggdesign.population.population import Population
from aggdesign.study import Arm
from aggdesign.study.datasets import Dataset


@dataclass(frozen=True)
class FirstOrderRule(MomentRule):
    population: Population
    interaction: bool

    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        at = Linearisation(self.population, theta, True, self.interaction)
        jets = solver.solve(
            self.population.mu(theta)[None].repeat(len(rows), axis=0), at.order, rows, strict=strict
        )
        samples = samples_for(solver)
        samples = samples if len(rows) == len(samples.sizes) == 1 else samples.rows(rows)
        return at.moments(np.ascontiguousarray(jets[:, :, 0]), at.of(jets, samples.outputs), samples)


class FirstOrder(Method):
    is_first_order = True
    cost = "first-order"

    def __init__(self, name: str, interaction: bool) -> None:
        self.name, self.interaction = name, interaction

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        return MomentObjective(FirstOrderRule(population, self.interaction), data, self.name)

    def information(self, request: InformationRequest, arms: Sequence[Arm]) -> list[Information]:
        population, theta, fim, _integration = request
        return at_typical(Linearisation(population, theta, fim == "full", self.interaction), arms)

    def information_over_times(
        self, request: InformationRequest, arm: Arm, span: tuple[float, float]
    ) -> InformationOverTimes:
        population, theta, fim, _integration = request
        return LinearisedOverTimes(
            Linearisation(population, theta, fim == "full", self.interaction), arm, span
        )


FO, FOI = FirstOrder("fo", interaction=False), FirstOrder("foi", interaction=True)
