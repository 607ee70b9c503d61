"""The Wald test, of one or several parameters or derived quantities."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.simulation.trial_fits import Fitting, TrialFits
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.covariance import is_definite
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration
from aggdesign.questions.power.base import PLACE, VARIANCE_AT_BOUND, ChiSquaredTest, Experiment, null_in_words
from aggdesign.questions.power.nulls import Null
from aggdesign.questions.power.standard_errors import Estimates
from aggdesign.study import Study
from aggdesign.study.language.expressions import Call, Name
from aggdesign.study.model.derived_terms import parse_derived
from aggdesign.study.settings.derived_names import as_table
from aggdesign.study.settings.questions import PowerQuestion


class WaldTest(ChiSquaredTest):
    """The statistic is dᵀ C⁻¹ d, for the distance d from the null values and its covariance C.

    That of a derived quantity is by the delta method, on the scale on which the quantity is written.
    """

    kind = "wald"
    name = "Wald"

    def __init__(self, precision: Precision, question: PowerQuestion, integration: Integration) -> None:
        null = question.null
        self.tested = list(null)
        self.estimates = Estimates(precision, self.tested, integration, f"{PLACE}.null")
        if not is_definite(self.estimates.covariance(1.0)):
            cause = f"One of {listed(self.tested)} follows from the others, so they cannot be tested together"
            raise InputError(cause, "Leave it out", f"{PLACE}.null")
        super().__init__(question, len(null))
        self._effect = self.estimates.values - list(null.values())
        self.hypothesis = null_in_words(question, dict(zip(null, self.estimates.values, strict=True)))
        self.statistic = "z" if question.sides == 1 else "Wald's chi-squared"
        self.estimator = self.estimates.source
        self.tables = self.estimates.tables

        warnings = self.estimates.warnings()
        if any("_var." in name and value == 0 for name, value in null.items()):
            warnings.append(VARIANCE_AT_BOUND)
        self.warnings = (*warnings, *_ratios_tested_against_zero(precision.study, null))

    def noncentrality(self, factor: float) -> float:
        """The statistic at the true values."""
        return _squared_distance(self._effect, self.estimates.covariance(factor))

    def fields(self) -> Mapping[str, Any]:
        """With the derived quantities, if there are any."""
        return {**super().fields(), **self.estimates.fields}

    def experiment(self, fitting: Fitting) -> Experiment:
        """One model, and one null."""
        fitted, maker = self.estimates.for_trials(fitting)
        return Experiment([fitted], [maker.at(self.question.null)])

    def statistics(self, fits: Sequence[TrialFits], case: Null) -> Floats:
        """With one side, z counts upwards in the direction of the assumed effect."""
        estimates, covariances = self.estimates.in_trials(fits[0])
        distances = estimates - list(self.question.null.values())
        squared = np.full(len(distances), np.nan)
        for trial, covariance in enumerate(covariances):
            if np.isfinite(covariance).all() and is_definite(covariance):
                squared[trial] = _squared_distance(distances[trial], covariance)
        if self.question.sides == 2:
            return squared
        side = -1 if self._effect[0] < 0 else 1
        return side * np.sign(distances[:, 0]) * np.sqrt(squared)


def _squared_distance(distance: Floats, covariance: Floats) -> float:
    return float(distance @ np.linalg.solve(covariance, distance))


def _ratios_tested_against_zero(study: Study, null: Mapping[str, float]) -> Iterator[WarningText]:
    """A null value is 0 unless it is given, and any design has the power to show that a ratio is not."""
    for name in (name for name, value in null.items() if value == 0 and name in study.derived):
        match parse_derived(as_table(study.derived[name]).of):
            case Call("exp") | Call("/", (Name(), Name())):
                text = f"{name} is tested against 0. A ratio with no effect is 1: for that, write {name}=1."
                yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])
