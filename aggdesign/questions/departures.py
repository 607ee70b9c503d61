"""The information when subjects depart from their arm's schedule."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.wording import information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.derived import derived_fields, derived_of, derived_uncertainty
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.registry import method_named
from aggdesign.search.criteria.d import D
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer


class ActualPrecision(NamedTuple):
    """What a study with departures gives, as an answer shows it.

    Attributes:
        uncertainty: Of the parameters.
        fields: The JSON's keys for the parameters and any derived quantities.
        tables: Their relative standard errors, as planned and with the departures.
        warnings: About either.
    """

    uncertainty: Uncertainty
    fields: dict[str, Any]
    tables: tuple[Table, ...]
    warnings: Warnings


class Departures:
    """The planned design, and the measures of any other information that its subjects might give.

    The matrices that it takes are the new study's alone. It adds the prior, which no departure changes.

    Args:
        problem: Its starting design is the plan. One that cannot estimate every parameter is refused.
        span: The times that a sample may stray to.

    Attributes:
        method: The name of the method whose information is used.
        sentence: Says which information that is.
        population: The model's estimated parameters.
        design: The planned groups.
        planned_by_group: The information (p, p) of all the subjects of each.
        planned: The uncertainty of the estimates if all goes to plan.
        warnings: Those that every question about departures shares.
    """

    def __init__(self, problem: Problem, span: tuple[float, float]) -> None:
        study = problem.study
        if study.generator is not None:
            cause = "This question adds up information over subjects, which does not hold under a generator"
            raise InputError(cause, "Remove [generator], or `compare` the designs", "generator")
        self._study = study
        self.method = method_named(problem.method).information_stand_in or problem.method
        self.sentence = information_sentence(study, self.method, problem.fim)
        unlimited = replace(problem, method=self.method, criterion=D.name).free_over(span)
        self._scorer = InformationScorer(unlimited)
        self.population = self._scorer.criterion.population
        self.design = unlimited.start
        self.planned_by_group = [
            group.subjects * self.per_subject(group, group.times) for group in self.design
        ]
        self.planned = self.uncertainty(self.planned_information())
        if not self.planned.is_determined:
            reason = self._scorer.fault_in(self.design) or self.planned.warnings[0]
            raise InputError(reason, place="arms")
        self.warnings = self._warnings(problem)

    def _warnings(self, problem: Problem) -> Warnings:
        study = problem.study
        warnings = [*study.warnings, *curve_warnings(study, self.population, self.population.theta)]
        if self.method != problem.method:
            text = f"The information is that of {self.method}: {problem.method} is too costly here."
            warnings.append(WarningText(WarningKind.APPROXIMATION, text))
        if study.optimize.prior:
            text = (
                f"The information includes that of {listed(study.optimize.prior)}. The efficiency is that "
                "of the prior and this study together, and not of this study alone."
            )
            warnings.append(WarningText(WarningKind.COMPARISON, text))
        return tuple(warnings)

    def planned_information(self) -> Floats:
        """The study's information (p, p) if all goes to plan."""
        return sum(self.planned_by_group, np.zeros(()))

    def per_subject(self, group: Group, times: Floats) -> Floats:
        """The information (..., p, p) in one subject of a group who is sampled at times (..., samples)."""
        return self._scorer.information_at(0, group, times)

    def uncertainty(self, information: Floats) -> Uncertainty:
        """The standard errors that a study with this information (p, p) gives."""
        population = self.population
        return Uncertainty.of(population.names, population.theta, information + self._scorer.prior)

    def efficiency(self, information: Floats) -> Floats:
        """D-efficiency against the planned design, as a fraction, for any number of matrices (..., p, p)."""
        scores = self._scorer.criterion.values(information + self._scorer.prior)
        return np.exp(scores - self.planned.log_det / self.planned.dimension)

    def precision(self, information: Floats) -> ActualPrecision:
        """Of the parameters and the derived quantities, in a study with this information (p, p)."""
        actual = self.uncertainty(information)
        derived = derived_of(self._study, self.population, actual.values)
        derived_planned = derived_uncertainty(derived, self.planned)
        derived_actual = derived_uncertainty(derived, actual)
        tables = [self.rse_table(actual)]
        warnings = actual.warnings
        if derived_planned and derived_actual:
            title = "Relative standard errors of derived quantities, in percent"
            rows = _rse_rows(derived_planned, derived_actual)
            tables.append(Table("derived", title, ("quantity", "rse_planned", "rse"), rows))
            warnings += derived_actual.warnings
        fields = {**actual.fields(), **derived_fields(derived_actual)}
        return ActualPrecision(actual, fields, tuple(tables), warnings)

    def rse_table(self, actual: Uncertainty) -> Table:
        """The relative standard errors as planned, beside those with the departures."""
        columns = ("parameter", "rse_planned", "rse")
        return Table(
            "parameters", "Relative standard errors, in percent", columns, _rse_rows(self.planned, actual)
        )


def _rse_rows(planned: Uncertainty, actual: Uncertainty) -> list[tuple[str, float, float]]:
    return list(
        zip(actual.names, planned.relative_errors.tolist(), actual.relative_errors.tolist(), strict=True)
    )
