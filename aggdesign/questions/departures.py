"""The information when subjects depart from their arm's schedule."""

import numpy as np

from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.wording import information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.estimate.uncertainty import Uncertainty, listed
from aggdesign.likelihood.registry import method_named
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer


class Departures:
    """The planned design, and the measures of any other information that its subjects might give.

    The matrices that it takes are the new study's alone. It adds the prior, which no departure changes.
    """

    def __init__(self, problem: Problem, span: tuple[float, float]) -> None:
        study = problem.study
        if study.generator is not None:
            cause = "This question adds up information over subjects, which does not hold under a generator"
            raise InputError(cause, "Remove [generator], or `compare` the designs", "generator")
        stand_in = method_named(problem.method).information_stand_in
        self.method = stand_in or problem.method
        """The method whose information is used."""
        self.sentence = information_sentence(study, self.method, problem.fim)
        settings = study.optimize.unchecked(
            times=(span,), allowed_times=None, avoid_times=(), min_gap=0.0, same_times=()
        )
        self.scorer = InformationScorer(
            Problem(study.unchecked(optimize=settings), self.method, problem.fim, "D", problem.integration)
        )
        self.design = problem.start
        self.population = self.scorer.criterion.population
        self.each = [
            group.subjects * self.scorer.information_at(0, group, group.times) for group in self.design
        ]
        self.planned = self.uncertainty(sum(self.each, np.zeros(())))
        if self.planned.warnings:
            reason = self.scorer.fault_in(self.design) or self.planned.warnings[0]
            raise InputError(reason, place="arms")
        self.warnings = study.warnings + curve_warnings(study, self.population, self.population.theta)
        if stand_in:
            self.warnings += (f"The information is that of {stand_in}: {problem.method} is too costly here.",)
        if study.optimize.prior:
            self.warnings += (
                f"The information includes that of {listed(study.optimize.prior)}. The efficiency is that "
                "of the prior and this study together, and not of this study alone.",
            )

    def uncertainty(self, information: Floats) -> Uncertainty:
        return Uncertainty.of(self.population.names, self.population.theta, information + self.scorer.prior)

    def errors_table(self, after: Uncertainty) -> Table:
        errors = self.planned.relative_errors.tolist(), after.relative_errors.tolist()
        rows = list(zip(after.names, *errors, strict=True))
        return Table(
            "parameters", "Relative standard errors, in percent", ("parameter", "rse_planned", "rse"), rows
        )

    def efficiency(self, information: Floats) -> Floats:
        """D-efficiency against the planned design, for any number of matrices."""
        scores = self.scorer.criterion.values(information + self.scorer.prior)
        return np.exp(scores - self.planned.log_det / self.planned.dimension)
