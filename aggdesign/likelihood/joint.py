"""Individual data and summaries fitted together, each by a method that suits it."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.integration_error import DrawError, NodeError
from aggdesign.likelihood.method import Evaluation, Integration, Method, Objective
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData


def with_summaries(
    name: str,
    data: Sequence[Dataset],
    of_individuals: Callable[[Sequence[Dataset]], Objective],
    summary_method: Method,
    summary_integration: Integration,
    population: Population | None = None,
) -> Objective:
    """The objective of a method that needs individual data, for data that may also hold summaries.

    Args:
        name: That method's name, for the error if there are no individual data.
        data: All the data sets.
        of_individuals: Makes that method's objective from the individual data sets.
        summary_method: What fits the summaries.
        summary_integration: How that integrates over the random effects.
        population: The model. Unless it is classical, summaries alone are left to `summary_method`.
    """
    individual_data, summary_data = _split(data)
    if not individual_data and population is not None and not population.model.is_classical:
        alone = summary_method.objective(population, summary_data, summary_integration)
        assert isinstance(alone, MomentObjective)
        text = f"There are no individual data, so {name} leaves the summaries to {summary_method.name}."
        alone.further_warnings = (WarningText(WarningKind.APPROXIMATION, text),)
        return alone
    if not individual_data:
        cause = f"{name} needs individual data, and these are summaries"
        fix = "Use fo, foi or one of the aggregate methods, such as aggregate-mc"
        raise InputError(cause, fix, "method", data[0].source)
    individuals = of_individuals(individual_data)
    if not summary_data:
        return individuals
    summaries = summary_method.objective(individuals.population, summary_data, summary_integration)
    assert isinstance(summaries, MomentObjective)
    summaries.is_alone = False
    return JointObjective(individuals, summaries, summary_method.name)


def _split(data: Sequence[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    individuals: list[Dataset] = [dataset for dataset in data if isinstance(dataset, IndividualData)]
    summaries: list[Dataset] = [dataset for dataset in data if not isinstance(dataset, IndividualData)]
    return individuals, summaries


class JointObjective(Objective):
    """The sum of the objectives of independent data sets, in every quantity that an objective has.

    It inherits only `integration_error`, which follows from `draw_error` and the curvature of the sum.

    Args:
        individuals: The objective of the individual data.
        summaries: The objective of the summaries, on the same population.
        summary_method: The name of the method behind `summaries`, of which the user is told.
    """

    def __init__(self, individuals: Objective, summaries: Objective, summary_method: str) -> None:
        self.population = individuals.population
        self.individuals = individuals
        self.summaries = summaries
        self.summary_method = summary_method
        # The individuals' curvature is only a stand-in, so the sandwich needs the true Hessian.
        self.is_composite = False
        self._start: Floats | None = None
        self.ofv_at_start = math.inf
        self._follow_parts()

    @property
    def parts(self) -> tuple[Objective, ...]:
        """The terms of the sum."""
        return self.individuals, self.summaries

    def __copy__(self) -> "JointObjective":
        other = JointObjective(copy.copy(self.individuals), copy.copy(self.summaries), self.summary_method)
        other._start = self._start
        other.ofv_at_start = self.ofv_at_start
        return other

    def __call__(self, theta: Floats) -> Evaluation:
        return reduce(Evaluation.plus, [part(theta) for part in self.parts])

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Those of the individual data, as summaries have no subjects of their own."""
        return self.individuals.scores(theta, subjects)

    def with_data(self, data: Sequence[Dataset]) -> "JointObjective":
        """Each part takes the data sets of its kind."""
        individual_data, summary_data = _split(data)
        individuals = self.individuals.with_data(individual_data)
        summaries = self.summaries.with_data(summary_data)
        return JointObjective(individuals, summaries, self.summary_method)

    def check(self, theta: Floats) -> Warnings:
        """Every part's warnings, and one that names the method of the summaries."""
        warnings = [warning for part in self.parts for warning in part.check(theta)]
        text = f"The summaries are fitted by {self.summary_method}, together with the individual data."
        return *warnings, WarningText(WarningKind.APPROXIMATION, text)

    def approach(self, theta: Floats) -> Floats:
        """Every part prepares for a search from `theta`. The first that moves the start decides it."""
        starts = [part.approach(theta) for part in self.parts]
        self._start = theta
        self.ofv_at_start = self._sum_at_start()
        self._follow_parts()
        return next((start for start in starts if start is not theta), theta)

    def walls(self, theta: Floats) -> Floats | None:
        """The sum over the parts that have any."""
        of_parts = [part.walls(theta) for part in self.parts]
        matrices = [matrix for matrix in of_parts if matrix is not None]
        return np.sum(matrices, axis=0) if matrices else None

    def may_be_separated(self) -> bool:
        """If any part may be."""
        return any(part.may_be_separated() for part in self.parts)

    def refresh(self, theta: Floats) -> bool:
        """Every part is renewed, and any of them may ask for another search."""
        at_start_before = [part.ofv_at_start for part in self.parts]
        asks_for_search = [part.refresh(theta) for part in self.parts]
        if [part.ofv_at_start for part in self.parts] != at_start_before:
            self.ofv_at_start = self._sum_at_start()
        self._follow_parts()
        return any(asks_for_search)

    def caveats(self, theta: Floats) -> Warnings:
        """Those of every part."""
        return tuple(warning for part in self.parts for warning in part.caveats(theta))

    def is_smooth(self, theta: Floats) -> bool:
        """Only if every part is."""
        return all(part.is_smooth(theta) for part in self.parts)

    def score_covariance(self, theta: Floats) -> Floats:
        """The sum, as the parts' data are independent."""
        return reduce(np.add, [part.score_covariance(theta) for part in self.parts])

    def draw_error(self, theta: Floats) -> DrawError | None:
        """The sum over the parts that draw."""
        of_parts = [part.draw_error(theta) for part in self.parts]
        draw_errors = [error for error in of_parts if error is not None]
        return reduce(DrawError.plus, draw_errors) if draw_errors else None

    def node_error(self, theta: Floats) -> NodeError | None:
        """That of the individual data, whose standard errors alone it is measured in."""
        return self.individuals.node_error(theta)

    def _sum_at_start(self) -> float:
        """The whole objective at the start, if any part has set its own `ofv_at_start`; else infinity."""
        if self._start is None or not any(math.isfinite(part.ofv_at_start) for part in self.parts):
            return math.inf
        return sum(
            part.ofv_at_start if math.isfinite(part.ofv_at_start) else part(self._start).ofv
            for part in self.parts
        )

    def _follow_parts(self) -> None:
        """A fall that one part cannot resolve is lost in the sum too, so each limit is the largest."""
        self.resolution = max(part.resolution for part in self.parts)
        self.slack = max(part.slack for part in self.parts)
