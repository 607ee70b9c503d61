"""Individual data by their own method and summaries by `aggregate-mc`, fitted together."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.likelihood.integration_error import DrawError
from aggdesign.likelihood.method import Evaluation, Integration, Objective
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData


def with_summaries(
    name: str,
    of_individuals: Callable[[Sequence[Dataset]], Objective],
    population: Population,
    data: Sequence[Dataset],
    integration: Integration,
) -> Objective:
    individuals, summaries = _split(data)
    if not individuals:
        fix = "Use fo, foi or one of the aggregate methods, such as aggregate-mc"
        raise InputError(
            f"{name} needs individual data, and these are summaries", fix, "method", data[0].source
        )
    if not summaries:
        return of_individuals(individuals)
    return JointObjective(
        of_individuals(individuals),
        method_named("aggregate-mc").objective(population, summaries, integration),
    )


def _split(data: Sequence[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    return [x for x in data if isinstance(x, IndividualData)], [
        x for x in data if not isinstance(x, IndividualData)
    ]


class JointObjective(Objective):
    """The sum of two objectives, in every quantity that an objective has."""

    def __init__(self, individuals: Objective, summaries: Objective) -> None:
        self.population = individuals.population
        self.individuals = individuals
        self.summaries = summaries
        self._follow_parts()

    def __copy__(self) -> "JointObjective":
        return JointObjective(copy.copy(self.individuals), copy.copy(self.summaries))

    def __call__(self, theta: Floats) -> Evaluation:
        a, b = self.individuals(theta), self.summaries(theta)
        return Evaluation(a.ofv + b.ofv, a.gradient + b.gradient, a.curvature + b.curvature)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        return self.individuals.scores(theta, subjects)

    def score_covariance(self, theta: Floats) -> Floats:
        return self.individuals.score_covariance(theta) + self.summaries.score_covariance(theta)

    def with_data(self, data: Sequence[Dataset]) -> "JointObjective":
        individuals, summaries = _split(data)
        return JointObjective(self.individuals.with_data(individuals), self.summaries.with_data(summaries))

    def check(self, theta: Floats) -> tuple[str, ...]:
        note = "The summaries are fitted by aggregate-mc, together with the individual data."
        return *self.individuals.check(theta), *self.summaries.check(theta), note

    def caveats(self, theta: Floats) -> tuple[str, ...]:
        return *self.individuals.caveats(theta), *self.summaries.caveats(theta)

    def walls(self, theta: Floats) -> Floats | None:
        found = [part.walls(theta) for part in (self.individuals, self.summaries)]
        given = [matrix for matrix in found if matrix is not None]
        return np.sum(given, axis=0) if given else None

    def is_smooth(self, theta: Floats) -> bool:
        return self.individuals.is_smooth(theta) and self.summaries.is_smooth(theta)

    def draw_error(self, theta: Floats) -> DrawError | None:
        a, b = self.individuals.draw_error(theta), self.summaries.draw_error(theta)
        return a.plus(b) if a and b else a or b

    def refresh(self, theta: Floats) -> bool:
        renewed = self.individuals.refresh(theta) | self.summaries.refresh(theta)
        self._follow_parts()
        return renewed

    def approach(self, theta: Floats) -> Floats:
        near = self.individuals.approach(theta)
        if math.isfinite(self.individuals.ofv_at_start):
            self.ofv_at_start = self.individuals.ofv_at_start + self.summaries(theta).ofv
        self._follow_parts()
        return near

    def _follow_parts(self) -> None:
        self.resolution = max(self.individuals.resolution, self.summaries.resolution)
        self.slack = max(self.individuals.slack, self.summaries.slack)
