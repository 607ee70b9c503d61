"""The quantities of interest: `optimize.parameters` and `optimize.derived`, with their gradients."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import Warnings
from aggdesign.population.derived import Quantities
from aggdesign.population.population import Population
from aggdesign.search.design import Design
from aggdesign.study import Study
from aggdesign.study.language.parser import names_in
from aggdesign.study.language.statements import influences
from aggdesign.study.model.derived_terms import CurveFeature, ModelValue, terms_in
from aggdesign.study.settings.derived_names import derived_terms, place_of

_PLACE = "optimize.parameters"


class Interest(NamedTuple):
    """The quantities of interest, linearised at one set of parameter values.

    Attributes:
        names: Those of `optimize.parameters`, and then those of `optimize.derived`.
        values: On their natural scale, (quantities,).
        gradients: In the estimated parameters, (quantities, parameters).
        warnings: Of the derived quantities.
    """

    names: tuple[str, ...]
    values: Floats
    gradients: Floats
    warnings: Warnings = ()

    def relative_gradients(self, criterion: str) -> Floats:
        """Each gradient over its quantity's value. A value of 0 is refused in the name of `criterion`."""
        zero = [name for name, value in zip(self.names, self.values, strict=True) if value == 0]
        if zero:
            cause = f"Criterion {criterion} uses relative errors, and the value of {', '.join(zero)} is 0"
            raise InputError(cause, "List the other parameters, or use Ds", place=_PLACE)
        return self.gradients / self.values[:, None]


class QuantitiesOfInterest:
    """Those that a study's [optimize] names, or every parameter if it names none, as functions of theta.

    Args:
        study: A resolved study.
        population: Its model.
        near: A theta near which `at` will be asked many times, so that it should take means quickly.

    Attributes:
        names: As in `Interest`.
        derived_names: Those of them that are not parameters.
    """

    def __init__(self, study: Study, population: Population, near: Floats | None = None) -> None:
        self.names = _named(study) or population.names
        self.derived_names = _derived_names(study)
        self._is_derived = np.array([name in self.derived_names for name in self.names])
        self._columns = [
            _column_of(name, study, population) for name in self.names if name not in self.derived_names
        ]
        self._derived = (
            Quantities(study, population, self.derived_names, near) if self.derived_names else None
        )
        self._is_quick = near is not None

    def at(self, theta: Floats) -> Interest:
        """A derived quantity that fails there is NaN."""
        values = np.zeros(len(self.names))
        gradients = np.zeros((len(self.names), len(theta)))
        values[~self._is_derived] = theta[self._columns]
        gradients[~self._is_derived, self._columns] = 1.0
        if self._derived is None:
            return Interest(self.names, values, gradients)
        derived = self._derived.at(theta, self._is_quick)
        values[self._is_derived] = derived.values
        gradients[self._is_derived] = derived.gradients
        return Interest(self.names, values, gradients, derived.warnings)

    def values(self, thetas: Floats) -> Floats:
        """(rows, quantities) at each of many parameter vectors (rows, parameters)."""
        values = np.zeros((len(thetas), len(self.names)))
        values[:, ~self._is_derived] = thetas[:, self._columns]
        if self._derived is not None:
            values[:, self._is_derived] = self._derived.values(thetas)
        return values


def interest_of(study: Study, population: Population, theta: Floats) -> Interest:
    """The quantities of interest at `theta`. One that no design can improve is refused."""
    interest = QuantitiesOfInterest(study, population).at(theta)
    for name, gradient in zip(interest.names, interest.gradients, strict=True):
        if not np.isfinite(gradient).all():
            reasons = (text.partition(": ")[2] for text in interest.warnings if name in text.parameters)
            cause = f"It is not finite at the model's values: {next(reasons) or 'it has no derivative'}"
            raise InputError(cause, place=place_of(study, name))
        if not gradient.any():
            cause = "It depends on no estimated parameter at the model's values, so no design can improve it"
            raise InputError(cause, place=place_of(study, name))
    return interest


def with_default_interest(study: Study, population: Population) -> Study:
    """The study with the typical values as its quantities of interest, unless it names its own."""
    if _named(study):
        return study
    typical_names = population.names[: population.typical]
    return study.unchecked(optimize=study.optimize.unchecked(parameters=typical_names))


def following_the_design(study: Study) -> tuple[str, ...]:
    """The quantities of interest that change with a dose or a covariate that the search chooses."""
    settings = study.optimize
    moves_doses = bool(settings.doses or settings.durations or settings.intervals or settings.covariates)
    if not moves_doses:
        return ()
    chosen = set(settings.covariates)
    following = []
    for name, term in derived_terms(study, _derived_names(study)).items():
        for part in terms_in(term):
            read: set[str] = set()
            if isinstance(part, ModelValue):
                names = influences(study.model.system, names_in(part.expression))
                stated = dict(part.setting.covariates).keys()
                read = study.arms[part.setting.arm].joint_covariates.sources(names - stated) - stated
            if isinstance(part, CurveFeature) or read & chosen:
                following.append(name)
                break
    return tuple(following)


def with_dosing(study: Study, design: Design) -> Study:
    """The study with the design's doses and covariates. Its arms keep their number and their order."""
    arms = dict(enumerate(study.arms)) | {group.origin: group.arm for group in design}
    return study.unchecked(arms=tuple(arms.values()))


def dosing_key(design: Design) -> Hashable:
    """Designs with equal keys have the same derived quantities."""
    return tuple(
        {group.origin: (group.origin, group.arm.doses, group.arm.covariates) for group in design}.values()
    )


def _named(study: Study) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*study.optimize.parameters, *study.optimize.derived)))


def _derived_names(study: Study) -> tuple[str, ...]:
    return tuple(name for name in _named(study) if name in study.derived or name in study.optimize.derived)


def _column_of(name: str, study: Study, population: Population) -> int:
    if name in population.names:
        return population.names.index(name)
    if name in study.model.values:
        fix = "Remove it from the list, or estimate it"
        raise InputError(f"'{name}' is fixed, so it has no precision", fix, place=_PLACE)
    fix = suggestion(name, (*population.names, *study.derived, *study.optimize.derived))
    if name in study.model.system.of_kind("define"):
        fix = "To aim for a variable of the model, name a quantity for it under [derived]"
    raise InputError(f"There is no parameter '{name}'", fix, place=_PLACE)
