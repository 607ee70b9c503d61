"""Departures where the model is taken as true, so that information adds up over subjects."""

from dataclasses import replace

import numpy as np

from aggdesign.assess.checks.time_scale import curve_warnings
from aggdesign.assess.wording import information_sentence
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.likelihood.registry import method_named
from aggdesign.questions.departures.base import Delivered, Departures
from aggdesign.questions.departures.spread import SpreadSamples
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.criteria.d import D
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.variables.region import Range

_SECONDS_FOR_PATTERNS = 5.0
_FEWEST_PATTERNS = 128
_SINGULAR = 1e-10
"""An eigenvalue of a matrix with about 1 on its diagonal that counts as 0."""


class ByInformation(Departures):
    """Also the `Judge` of its own spread. The matrices that it takes are the new study's, without the prior.

    Attributes:
        method: The name of the method whose information is used.
        planned_by_group: The information (p, p) of all the subjects of each planned group.
    """

    def __init__(self, problem: Problem, span: Range) -> None:
        self.study = problem.study
        self.method = method_named(problem.method).stand_in_for(self.study.model) or problem.method
        self.sentence = information_sentence(self.study, self.method, problem.fim)
        unlimited = replace(problem, method=self.method, criterion=D.name).free_over(span)
        self._scorer = InformationScorer(unlimited)
        self.population = self._scorer.criterion.population
        self.design = unlimited.start
        self.planned_by_group = [
            group.subjects * self.per_subject(group, group.times) for group in self.design
        ]
        self.seconds_a_schedule = self._scorer.seconds_a_schedule
        if self.seconds_a_schedule:
            affordable = _SECONDS_FOR_PATTERNS / (len(self.design) * self.seconds_a_schedule)
            self.most_schedules = max(int(affordable), _FEWEST_PATTERNS)
        self._calibration = self._towards_evaluate()
        self.planned = self._uncertainty(self.planned_information())
        if not self.planned.is_determined:
            reason = self._scorer.fault_in(self.design) or self.planned.warnings[0]
            raise InputError(reason, place="arms")
        self.warnings = self._warnings(problem)

    def _towards_evaluate(self) -> Floats | None:
        """The matrix T for which T M Tᵀ is what `evaluate` gives, if M is the plan's quicker information.

        Most of the error in M is the same with departures as without. None if M is that of `evaluate`.
        """
        fresh = self._scorer.afresh()
        if fresh is self._scorer:
            return None
        quick = self.planned_information()
        precise = fresh.totals([self.design])[0, 0] - fresh.priors[0]
        if not np.isfinite([quick, precise]).all():
            return None
        sizes = np.sqrt(positive_diagonal(quick))
        scales = np.outer(sizes, sizes)
        inverse_root = _power(quick / scales, -0.5)
        return sizes[:, None] * (_power(precise / scales, 0.5) @ inverse_root) / sizes

    def _calibrated(self, information: Floats) -> Floats:
        if self._calibration is None:
            return information
        return self._calibration @ information @ self._calibration.T

    def _warnings(self, problem: Problem) -> Warnings:
        study = problem.study
        warnings = [*study.warnings, *curve_warnings(study, self.population, self.population.theta)]
        if self.method != problem.method:
            text = f"The information is that of {self.method}: {problem.method} is too costly here."
            warnings.append(WarningText(WarningKind.APPROXIMATION, text))
        if self._scorer.is_approximate:
            text = (
                "There are too many outcomes to list, so what the departures cost is by a large-sample "
                "approximation of the exact information."
            )
            warnings.append(WarningText(WarningKind.APPROXIMATION, text))
        if study.optimize.prior:
            text = (
                f"The information includes that of {listed(study.optimize.prior_names)}. The efficiency is "
                "that of the prior and this study together, and not of this study alone."
            )
            warnings.append(WarningText(WarningKind.COMPARISON, text))
        return tuple(warnings)

    def spread(self, allowed: WindowLimits) -> SpreadSamples:
        """Each drawn subject has times of their own."""
        return SpreadSamples(allowed, self, self._scorer.problem.seed)

    def in_windows(self, allowed: WindowLimits, limits: Floats) -> Delivered:
        """From the mean information of those subjects."""
        information = self.spread(allowed).information(limits)
        if not np.isfinite(information).all():
            cause = "The model has no value somewhere in these windows"
            fix = "Narrow them, or leave those times out of optimize.times"
            raise InputError(cause, fix, "questions.windows")
        return self._with_information(information)

    def as_sampled(self, sampled: Design) -> Delivered:
        """From the sum of their information."""
        total = np.zeros_like(self.planned_by_group[0])
        for group in sampled:
            total += group.subjects * self.per_subject(group, group.times)
        return self._with_information(total)

    def planned_information(self) -> Floats:
        """The study's information (p, p) if all goes to plan."""
        return sum(self.planned_by_group, np.zeros(()))

    def per_subject(self, group: Group, times: Floats) -> Floats:
        """The information (..., p, p) in one subject of a group who is sampled at times (..., samples)."""
        return self._scorer.information_at(0, group, times)

    def efficiency(self, information: Floats) -> Floats:
        """D-efficiency against the planned design, as a fraction, for any number of matrices (..., p, p)."""
        scores = self._scorer.criterion.values(self._calibrated(information) + self._scorer.prior)
        return np.exp(scores - self.planned.log_det / self.planned.dimension)

    def _uncertainty(self, information: Floats) -> Uncertainty:
        population = self.population
        total = self._calibrated(information) + self._scorer.prior
        return Uncertainty.of(population.names, population.theta, total)

    def _with_information(self, information: Floats) -> Delivered:
        actual = self._uncertainty(information)
        return self._delivered(actual, lambda factor: float(self.efficiency(factor * information)))


def _power(matrix: Floats, exponent: float) -> Floats:
    """Of a symmetric matrix, without the directions in which it is singular."""
    values, vectors = np.linalg.eigh(matrix)
    is_kept = values > _SINGULAR
    return vectors[:, is_kept] * values[is_kept] ** exponent @ vectors[:, is_kept].T
