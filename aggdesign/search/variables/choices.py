"""Doses, durations, intervals and covariate values as design variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.search.design import Design
from aggdesign.study import Arm, Study
from aggdesign.study.settings.optimize import Choice

_DOSE_KEYS = {"doses": "amount", "durations": "duration", "intervals": "every"}
"""Each key of [optimize], with the key of a dose that it frees."""
_EVEN_POINTS = 11
_GEOMETRIC_POINTS = 6


class Target(NamedTuple):
    """Where a variable is set: an arm of the study, and an entry of its doses or None for a covariate."""

    origin: int
    dose: int | None = None


class Variable(NamedTuple):
    """One number that the search chooses.

    Attributes:
        key: A key of a dose, or the name of a covariate.
        targets: Where it is set. A shared variable has several.
        choice: The values that it may take.
    """

    key: str
    targets: tuple[Target, ...]
    choice: Choice

    def value(self, design: Design) -> float:
        """Its value at its first target."""
        target = self.targets[0]
        arm = next(group.arm for group in design if group.origin == target.origin)
        if target.dose is None:
            return dict(arm.schedule.covariates)[self.key]
        return getattr(arm.doses[target.dose], self.key) or self.choice.limits[0]

    def nearest(self, value: float) -> float:
        """The allowed value that is closest to this one."""
        if self.choice.allowed:
            return min(self.choice.allowed, key=lambda allowed: abs(allowed - value))
        low, high = self.choice.limits
        return min(max(value, low), high)

    def grid(self) -> Floats:
        """Values to try first. A range of more than tenfold gets geometric steps besides the even ones."""
        if self.choice.allowed:
            return np.array(self.choice.allowed)
        low, high = self.choice.limits
        even = np.linspace(low, high, _EVEN_POINTS)
        if 0 <= 10 * low < high:
            return np.union1d(even, np.geomspace(max(low, high / 1e3), high, _GEOMETRIC_POINTS))
        return even

    def set(self, design: Design, value: float) -> Design:
        """The design with this value at every target."""
        arms = {group.origin: group.arm for group in design}
        for target in self.targets:
            arms[target.origin] = self._changed(arms[target.origin], target.dose, value)
        return tuple(group._replace(arm=arms[group.origin]) for group in design)

    def _changed(self, arm: Arm, dose: int | None, value: float) -> Arm:
        if dose is None:
            return arm.replace(covariates={**arm.covariates, self.key: value})
        doses = list(arm.doses)
        doses[dose] = doses[dose].replace(**{self.key: value})
        return arm.replace(doses=tuple(doses))


def arms_of(choice: Choice, study: Study, place: str) -> list[int]:
    """The indices, from 0, of the arms that a choice applies to. `place` is its key, for errors."""
    indices = []
    for given in choice.arms or range(1, len(study.arms) + 1):
        number = study.arm_names.index(given) + 1 if given in study.arm_names else given
        if isinstance(number, str) or number > len(study.arms):
            raise InputError(f"There is no arm '{given}'", suggestion(str(given), study.arm_names), place)
        indices.append(number - 1)
    return indices


def variables_of(study: Study) -> list[Variable]:
    """The variables that [optimize] frees: those of the doses, then the covariates."""
    variables = [*_dose_variables(study), *_covariate_variables(study)]
    targets = [(variable.key, target) for variable in variables for target in variable.targets]
    if len(set(targets)) < len(targets):
        cause = "Two entries choose the same quantity in one arm"
        raise InputError(cause, "Give each its own arms", "optimize")
    return variables


def _dose_variables(study: Study) -> Iterator[Variable]:
    for setting, key in _DOSE_KEYS.items():
        place = f"optimize.{setting}"
        for choice in getattr(study.optimize, setting):
            origins = arms_of(choice, study, place)
            low = choice.limits[0]
            if low < 0 or (key == "every" and low == 0):
                raise InputError(f"{low:g} is not a possible value", "Raise the lower limit", place)
            targets = [
                Target(origin, index)
                for origin in origins
                for index, dose in enumerate(study.arms[origin].doses)
                if choice.dose in (None, index + 1) and getattr(dose, key) is not None
            ]
            if not targets:
                cause = f"No dose that this applies to has the key '{key}'"
                raise InputError(cause, "Add it to the dose, or remove this", place)
            yield from _shared_or_separate(key, targets, choice)


def _covariate_variables(study: Study) -> Iterator[Variable]:
    for name, choices in study.optimize.covariates.items():
        place = f"optimize.covariates.{name}"
        for choice in choices:
            origins = arms_of(choice, study, place)
            if any(name in study.arms[origin].distributions for origin in origins):
                cause = f"'{name}' has a distribution, so it cannot be chosen"
                raise InputError(cause, "Give it a number", place)
            yield from _shared_or_separate(name, [Target(origin) for origin in origins], choice)


def _shared_or_separate(key: str, targets: list[Target], choice: Choice) -> list[Variable]:
    if choice.shared:
        return [Variable(key, tuple(targets), choice)]
    return [Variable(key, (target,), choice) for target in targets]


def within_limits(variables: list[Variable], design: Design) -> Design:
    """The design with each variable at the nearest value that it may take."""
    for variable in variables:
        design = variable.set(design, variable.nearest(variable.value(design)))
    return design


def scattered(variables: list[Variable], design: Design, rng: np.random.Generator) -> Design:
    """The design with each variable at a random point of its grid, as a new start."""
    for variable in variables:
        design = variable.set(design, float(rng.choice(variable.grid())))
    return design
