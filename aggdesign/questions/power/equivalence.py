"""Equivalence by two one-sided tests (Schuirmann 1987), of one or several quantities together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.simulation.trial_fits import Fitting, TrialFits
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.wording import listed
from aggdesign.likelihood.method import Integration
from aggdesign.questions.power.base import PLACE, Experiment, HypothesisTest
from aggdesign.questions.power.normal_box import chance_within
from aggdesign.questions.power.nulls import Null
from aggdesign.questions.power.standard_errors import Estimates
from aggdesign.study.settings.questions import PowerQuestion

_PLACE = f"{PLACE}.equivalence"
_ON_LIMIT = 1e-8
"""A value this near a limit, relatively, is on it but for rounding."""
_LEAST_PERCENT = 5
_FAR = 10
"""A limit that is so many times the value may have been meant as a percentage."""
_COLUMNS = ("value", "se", "low", "high", "scale", "power")


class _Margin(NamedTuple):
    """One quantity, with its true value and its limits."""

    name: str
    value: float
    low: float
    high: float

    @property
    def is_logged(self) -> bool:
        """Whether the tests are on the log scale."""
        return self.low > 0

    @property
    def limits(self) -> list[float]:
        """Those that are finite. Each has a test."""
        return [limit for limit in (self.low, self.high) if math.isfinite(limit)]

    @property
    def is_on_limit(self) -> bool:
        """Whether the value is at a limit."""
        return any(math.isclose(self.value, limit, rel_tol=_ON_LIMIT) for limit in self.limits)

    @property
    def is_within(self) -> bool:
        """Whether the claim is true."""
        return self.low < self.value < self.high and not self.is_on_limit

    @property
    def claim(self) -> str:
        """What the trial sets out to show."""
        if math.isinf(self.high):
            return f"{self.name} > {self.low:.10g}"
        if math.isinf(self.low):
            return f"{self.name} < {self.high:.10g}"
        return f"{self.low:.10g} < {self.name} < {self.high:.10g}"

    def z_values(self, estimates: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """How many standard errors estimates lie above the low limit, and below the high one.

        On the log scale, an estimate that is not positive is infinitely far below both.
        """
        if not self.is_logged:
            return (estimates - self.low) / errors, (self.high - estimates) / errors
        positive = np.where(estimates <= 0, 1.0, estimates)
        logs = np.log(positive)
        of_logs = errors / positive
        above_low = np.where(estimates <= 0, -np.inf, logs - math.log(self.low)) / of_logs
        return above_low, (math.log(self.high) - logs) / of_logs


class EquivalenceTest(HypothesisTest):
    """Every quantity must pass a one-sided normal test at each finite limit, all at the same level.

    This intersection-union test keeps that level with no correction for their number (Berger and Hsu 1996).
    Its statistic is the least of their z values.
    """

    statistic = "the least z"
    no_size = "The true value is not far enough within the limits, so there is no sample size."

    def __init__(self, precision: Precision, question: PowerQuestion, integration: Integration) -> None:
        self.question = question
        self.tested = list(question.equivalence)
        self.estimates = Estimates(precision, self.tested, integration, _PLACE)
        self._margins = [
            _Margin(name, value, *question.equivalence[name])
            for name, value in zip(self.tested, self.estimates.values.tolist(), strict=True)
        ]
        for margin in self._margins:
            _check(margin)
        self._errors = np.sqrt(self.estimates.covariance(1.0).diagonal())
        self.estimator = self.estimates.source
        self.tables = [self._table(), *self.estimates.tables]
        self.warnings = (
            *self._margin_warnings(),
            *filter(self._bears_on_equivalence, self.estimates.warnings()),
        )

    def chance(self, factor: float) -> float:
        """That every estimate lies far enough within its limits, as they are jointly normal."""
        covariance = self.estimates.covariance(factor)
        errors = np.sqrt(covariance.diagonal())
        lows, highs = self._passing(errors)
        return chance_within(lows, highs, covariance / np.outer(errors, errors))

    def finding(self, chance: str) -> str:
        """A chance of a false claim is not called power."""
        margins = self._margins
        tests = sum(len(margin.limits) for margin in margins)
        subject = {1: "a one-sided test", 2: "two one-sided tests"}.get(tests, f"{tests} one-sided tests")
        level = f"at level {self.question.alpha:g}"
        claims = listed([margin.claim for margin in margins]) + (" together" if len(margins) > 1 else "")
        truth = listed([f"{margin.name} is {margin.value:.4g}" for margin in margins])
        if all(margin.is_within for margin in margins):
            return f"the power to show {claims} by {subject} {level} is {chance} (when {truth})"
        return f"the chance of wrongly concluding {claims} by {subject} {level} is {chance} (when {truth})"

    def fields(self) -> Mapping[str, Any]:
        """`equivalence` has each quantity's limits, and its power alone."""
        return {
            "fim": self.estimates.precision.fim,
            "test": "equivalence",
            "tested": self.tested,
            "alpha": self.question.alpha,
            "equivalence": {name: dict(zip(_COLUMNS, row, strict=True)) for name, *row in self._rows()},
            **self.estimates.fields,
        }

    @property
    def cut_off(self) -> float:
        """A quantile of the normal distribution."""
        return float(-ndtri(self.question.alpha))

    def level_at(self, cut_off: float) -> float:
        """Its tail."""
        return float(ndtr(-cut_off))

    def experiment(self, fitting: Fitting) -> Experiment:
        """A null for each finite limit of each quantity."""
        fitted, maker = self.estimates.for_trials(fitting)
        nulls = [maker.at({margin.name: limit}) for margin in self._margins for limit in margin.limits]
        return Experiment([fitted], nulls)

    def statistics(self, fits: Sequence[TrialFits], case: Null) -> Floats:
        """With one quantity on a limit, only its own tests count.

        That is the worst case, in which the others lie so far within their limits that they always pass.
        """
        estimates, covariances = self.estimates.in_trials(fits[0])
        variances = np.einsum("kii->ki", covariances)
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        z_values = [
            margin.z_values(estimates[:, index], errors[:, index])
            for index, margin in enumerate(self._margins)
            if margin.name in case.at_null or not case.at_null
        ]
        return np.asarray(np.min(z_values, axis=(0, 1)))

    def _passing(self, errors: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest errors of the estimates that pass, in standard errors, (quantities,)."""
        pairs = zip(self._margins, self.estimates.values, errors, strict=True)
        above_low, below_high = np.array([margin.z_values(value, error) for margin, value, error in pairs]).T
        return self.cut_off - above_low, below_high - self.cut_off

    def _rows(self) -> list[tuple[str, float, float, float, float, str, float]]:
        """A name and then `_COLUMNS`, for each quantity."""
        lows, highs = self._passing(self._errors)
        powers = np.maximum(ndtr(highs) - ndtr(lows), 0.0).tolist()
        return [
            (name, value, error, low, high, "log" if margin.is_logged else "natural", power)
            for margin, error, power in zip(self._margins, self._errors.tolist(), powers, strict=True)
            for name, value, low, high in [margin]
        ]

    def _table(self) -> Table:
        rows = [(*row[:-1], 100 * row[-1]) for row in self._rows()]
        note = "se is of the value itself. power is in percent, for that quantity alone."
        return Table("equivalence", "Limits of equivalence", ("quantity", *_COLUMNS), rows, note)

    def _bears_on_equivalence(self, warning: WarningText) -> bool:
        """An effect that should be near 0 has a large relative standard error, and that is no fault."""
        parameters = self.estimates.study.model.parameters
        effects = {name for name, parameter in parameters.items() if parameter.link == "identity"}
        is_about_effects = bool(warning.parameters) and effects.issuperset(warning.parameters)
        return not (warning.kind is WarningKind.IMPRECISE and is_about_effects)

    def _margin_warnings(self) -> Iterator[WarningText]:
        for margin, error in zip(self._margins, self._errors, strict=True):
            name, value, _, _ = margin
            nearest = min((abs(limit) for limit in margin.limits if limit), default=0.0)
            if not margin.is_within:
                where = "on a limit" if margin.is_on_limit else "outside its limits"
                text = (
                    f"{name} is {value:.4g}, which is {where}. The claim {margin.claim} is false, so `power` "
                    f"is here a type I error.{_hint_of_logs(margin)}"
                )
                yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])
            elif nearest >= max(_LEAST_PERCENT, _FAR * abs(value), _FAR * error):
                text = (
                    f"{name} is {value:.4g}, so {margin.claim} is all but certain. Limits are in the units "
                    f"of {name}, and not in percent."
                )
                yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])


def _check(margin: _Margin) -> None:
    """Refuse limits that cannot be meant for this value."""
    name, value, low, high = margin
    if not margin.is_logged:
        return
    if value <= 0:
        cause = f"{name} is {value:.4g}, and positive limits are tested on the log scale"
        raise InputError(cause, f"Give limits about its value.{_hint_of_logs(margin)}".rstrip("."), _PLACE)
    if low >= max(_LEAST_PERCENT, _FAR * value):
        cause = f"{name} is {value:.4g}, so its limits of {low:g} and {high:g} seem to be in percent"
        fix = f"Give them in the units of {name}, as in {name}={low / 100:g},{high / 100:g}"
        raise InputError(cause, fix, _PLACE)


def _hint_of_logs(margin: _Margin) -> str:
    """A sentence, where limits for a ratio seem to be given to its logarithm."""
    name, value, low, high = margin
    if not (0 < low < 1 < high and value < high and math.log(low) < value < math.log(high)):
        return ""
    return f" If {name} is the logarithm of a ratio, write {name}={math.log(low):.4g},{math.log(high):.4g}."
