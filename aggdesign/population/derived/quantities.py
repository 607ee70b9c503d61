"""A study's derived quantities at one or many values of the population parameters."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.progress import with_progress
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.derived.people import People
from aggdesign.population.derived.subjects import needed_for
from aggdesign.population.derived.switches import names_behind_term
from aggdesign.population.derived.typical import LINES, Anchor, TypicalEvaluation, with_occasions
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.model.derived_terms import (
    Arithmetic,
    CurveFeature,
    ModelValue,
    SubjectMean,
    Term,
    calls_in,
    terms_in,
)
from aggdesign.study.settings.derived_names import as_table, derived_terms

_THETAS_A_BATCH = 512
_LINES_IN_ALL = 2048
"""Of subjects, which the means at many thetas share."""
_FEWEST_LINES = 8
_QUICK_LINES = 32
_REACH = 6
"""In median absolute deviations of the thetas, which is about four standard deviations."""
_STEP = 1e-3
_STEP_OF_MEAN = 2e-2
"""Relative steps for differences. A mean is worked out less closely, so its step is longer."""
_ROUNDING = 1e-7
"""A quantity that changes by less than this share when a parameter doubles does not depend on it."""


class DerivedValues(NamedTuple):
    """Derived quantities, linearised at one set of parameter values.

    Attributes:
        names: In the order of the study file.
        values: (quantities,). It is NaN for one that has no value there.
        gradients: In the estimated parameters on their natural scale, (quantities, parameters). A row is NaN
            where the value is, and exactly 0 for a quantity that they do not move.
        warnings: Each names its quantity in `parameters`. Every NaN and every row of zeros has one.
    """

    names: tuple[str, ...]
    values: Floats
    gradients: Floats
    warnings: Warnings = ()


def derived_at(study: Study, population: Population, theta: Floats) -> DerivedValues:
    """The quantities of `[derived]` at `theta`, which is in the order of `population.names`."""
    if not study.derived:
        return DerivedValues((), np.zeros(0), np.zeros((0, len(theta))))
    return Quantities(study, population, tuple(study.derived)).at(theta)


def derived_values(study: Study, population: Population, thetas: Floats) -> Floats:
    """The quantities of `[derived]`, (rows, quantities), at thetas (rows, parameters). A failure is NaN."""
    if not study.derived:
        return np.zeros((len(thetas), 0))
    return Quantities(study, population, tuple(study.derived)).values(thetas)


class Quantities:
    """Some of a study's derived quantities, ready to be worked out many times.

    Args:
        study: A resolved study.
        population: Its model gives the fixed values. Its occasions need not be those of the arms.
        names: Of `[derived]` or `optimize.derived`.
        near: Where quick means will be asked for. The default is the model's own values.
    """

    def __init__(
        self, study: Study, population: Population, names: Sequence[str], near: Floats | None = None
    ) -> None:
        self.near = population.theta if near is None else near
        self.names = tuple(names)
        self.terms = list(derived_terms(study, names).values())
        self._stated = {name: tuple(as_table(study.derived.get(name, "0")).covariates) for name in names}
        self.people = People(study.arms)
        self.population = with_occasions(population, self.people.arms)

    @cached_property
    def _anchor(self) -> Anchor:
        full = TypicalEvaluation(self.population, self.people, self.near[None], has_slopes=True)
        return Anchor(full, _QUICK_LINES, reach=np.abs(self.near) / 2)

    def at(self, theta: Floats, is_quick: bool = False) -> DerivedValues:
        """Their values and gradients. If `is_quick`, a mean is exact only at `near`, and close about it."""
        anchor = self._anchor if is_quick else None
        with np.errstate(all="ignore"):
            evaluation = TypicalEvaluation(self.population, self.people, theta[None], True, anchor)
            found = [evaluation.of(term) for term in self.terms]
            values = np.array([quantity.value[0] for quantity in found])
            gradients = np.array([quantity.slopes[0] for quantity in found]).reshape(len(found), len(theta))
            has_value = np.isfinite(values)
            for row in np.flatnonzero(has_value & ~np.isfinite(gradients).all(axis=1)).tolist():
                gradients[row] = self._differences(self.terms[row], theta, anchor)
            sizes = np.where(theta == 0, 1.0, np.abs(theta))
            is_flat = (np.abs(gradients) * sizes <= _ROUNDING * np.abs(values)[:, None]).all(axis=1)
        gradients[is_flat] = 0.0
        values[~has_value] = np.nan
        gradients[~has_value | ~np.isfinite(gradients).all(axis=1)] = np.nan
        rows = zip(self.names, self.terms, values.tolist(), gradients, strict=True)
        warnings = [warning for row in rows for warning in self._warnings(evaluation, *row)]
        return DerivedValues(self.names, values, gradients, tuple(warnings))

    def values(self, thetas: Floats) -> Floats:
        """Their values (rows, quantities) at thetas (rows, parameters). One that fails there is NaN."""
        usable = thetas[np.isfinite(thetas).all(axis=1)]
        lines = max(_LINES_IN_ALL >> (len(usable) - 1).bit_length(), _FEWEST_LINES)
        if lines >= LINES or not len(usable):
            return self._values(self.terms, thetas, None)
        middle = np.median(usable, axis=0)
        with np.errstate(all="ignore"):
            full = TypicalEvaluation(self.population, self.people, middle[None], has_slopes=True)
        reach = _REACH * np.median(np.abs(usable - middle), axis=0)
        return self._values(self.terms, thetas, Anchor(full, lines, reach))

    def _values(self, terms: Sequence[Term], thetas: Floats, anchor: Anchor | None) -> Floats:
        values = np.full((len(thetas), len(terms)), np.nan)
        usable = np.flatnonzero(np.isfinite(thetas).all(axis=1))
        size = min(self.people.batch_size, _THETAS_A_BATCH)
        batches = [usable[first : first + size] for first in range(0, len(usable), size)]
        with np.errstate(all="ignore"):
            for rows in with_progress("Derived quantities", batches) if len(batches) > 1 else batches:
                evaluation = TypicalEvaluation(self.population, self.people, thetas[rows], False, anchor)
                for column, term in enumerate(terms):
                    values[rows, column] = evaluation.of(term).value
        return np.where(np.isfinite(values), values, np.nan)

    def _differences(self, term: Term, theta: Floats, anchor: Anchor | None) -> Floats:
        """The gradient where a curve jumps or bends at a time that no knot marks."""
        has_mean = any(isinstance(part, SubjectMean) for part in terms_in(term))
        steps = (_STEP_OF_MEAN if has_mean else _STEP) * np.where(theta == 0, 0.01, np.abs(theta))
        points = np.vstack([theta + np.diag(steps), theta - np.diag(steps), theta])
        values = self._values([term], points, anchor)[:, 0]
        above, below = np.split(values[:-1], 2)
        one_sided = np.where(np.isnan(above), values[-1] - below, above - values[-1])
        return np.where(np.isnan(above - below), one_sided, (above - below) / 2) / steps

    def _warnings(
        self, evaluation: TypicalEvaluation, name: str, term: Term, value: float, gradient: Floats
    ) -> Iterator[WarningText]:
        parts = terms_in(term)
        if np.isnan(value):
            reasons = (evaluation.faults[part] for part in parts if part in evaluation.faults)
            reason = next(reasons, "its expression is not finite")
            text = f"derived.{name} has no value at these parameter values: {reason}."
            yield WarningText(WarningKind.FAILURES, text, [name])
            return
        if np.isnan(gradient).any():
            text = f"derived.{name} has no derivative at these parameter values, and so no standard error."
            yield WarningText(WarningKind.FAILURES, text, [name])
        elif not gradient.any():
            text = (
                f"derived.{name} stays at {value:.4g} when the estimated parameters change a little, so a "
                "standard error of 0 says nothing of how well it is known."
            )
            yield WarningText(WarningKind.APPROXIMATION, text, [name])
        if (
            value < 0
            and self.population.model.independent == "dose"
            and _divides_by_negative(evaluation, term)
        ):
            text = (
                f"derived.{name} is {value:.4g}, as it divides by a negative number. If it is a target dose, "
                "the curve does not reach the target at any dose."
            )
            yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])
        for mean in (mean for part, mean in evaluation.means.items() if part in parts):
            for caveat in mean.caveats:
                yield WarningText(WarningKind.APPROXIMATION, f"derived.{name}: {caveat}.", [name])
        if unused := self._unused_covariates(name, parts):
            text = f"derived.{name}.covariates: {', '.join(unused)} plays no part in this quantity."
            yield WarningText(WarningKind.UNUSED_SETTING, text, [name])
        if changing := self._changing_covariates(parts):
            text = (
                f"derived.{name} uses the first value of {', '.join(changing)}, which changes over time. "
                "To choose another, use at(), or give the quantity covariates of its own."
            )
            yield WarningText(WarningKind.SUSPECT_INPUT, text, [name])

    def _unused_covariates(self, name: str, parts: Sequence[Term]) -> list[str]:
        """Those that the quantity gives values to, and that neither the equations nor the doses then read."""
        if not self._stated[name]:
            return []
        read: set[str] = set()
        for part in parts:
            if isinstance(part, ModelValue | CurveFeature):
                arm = self.people.arm(part.setting)
                dose_covariates = arm.dose_covariates if isinstance(part, CurveFeature) else ()
                names = names_behind_term(part, self.population.model)
                read |= arm.joint_covariates.sources([*names, *dose_covariates])
        return [covariate for covariate in self._stated[name] if covariate not in read]

    def _changing_covariates(self, parts: Sequence[Term]) -> list[str]:
        """Those that are read outside any curve."""
        found: set[str] = set()
        for part in parts:
            if isinstance(part, ModelValue):
                _, leaves = needed_for(self.population.model.system, part.expression)
                found.update(
                    set(leaves).intersection(self.people.arm(part.setting).joint_covariates.changing)
                )
        return sorted(found)


def _divides_by_negative(evaluation: TypicalEvaluation, term: Term) -> bool:
    """As the inverse of a curve does, for a target that lies beyond the curve's reach."""
    divisors = [
        Arithmetic(call.arguments[1], part.inputs)
        for part in terms_in(term, within_means=False)
        if isinstance(part, Arithmetic)
        for call in calls_in(part.expression)
        if call.function == "/"
    ]
    with np.errstate(all="ignore"):
        return any(evaluation.of(divisor).value[0] < 0 for divisor in divisors)
