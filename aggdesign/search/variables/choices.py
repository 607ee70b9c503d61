"""Doses, durations, intervals and covariate values as design variables."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.search.design import Design
from aggdesign.study import Arm, Dose, Optimize, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.ranges import as_typed
from aggdesign.study.settings.optimize import Choice

_DOSE_KEYS = {"doses": "amount", "durations": "duration", "intervals": "every"}
"""Each key of [optimize], with the key of a dose that it frees."""
_CHOOSE_COVARIATE = "and choose that under optimize.covariates"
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
        multiple: For an amount with `round_to`, what those must be a multiple of.
    """

    key: str
    targets: tuple[Target, ...]
    choice: Choice
    multiple: float | None = None

    def value(self, design: Design) -> float:
        """Its value at its first target."""
        target = self.targets[0]
        arm = next(group.arm for group in design if group.origin == target.origin)
        if target.dose is None:
            return float(arm.joint_covariates.values({})[self.key])
        return getattr(arm.doses[target.dose], self.key) or self.choice.limits[0]

    def nearest(self, value: float) -> float:
        """The allowed value that is closest to this one."""
        if self.choice.allowed:
            return min(self.choice.allowed, key=lambda allowed: abs(allowed - value))
        low, high = self.choice.limits
        if self.multiple is None:
            return min(max(value, low), high)
        fewest, most = _multiples_within(self.choice, self.multiple)
        return float(min(max(round(value / self.multiple), fewest), most) * as_typed(self.multiple))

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


def _multiples_within(choice: Choice, multiple: float) -> tuple[int, int]:
    """The fewest and the most times that a number goes into a value within the choice's limits."""
    low, high = (as_typed(limit) / as_typed(multiple) for limit in choice.limits)
    return math.ceil(low), math.floor(high)


def arms_of(choice: Choice, study: Study, place: str) -> list[int]:
    """The indices, from 0, of the arms that a choice applies to. `place` is its key, for errors."""
    indices = []
    for given in choice.arms or range(1, len(study.arms) + 1):
        number = study.arm_names.index(given) + 1 if given in study.arm_names else given
        if isinstance(number, str) or number > len(study.arms):
            raise InputError(f"There is no arm '{given}'", suggestion(str(given), study.arm_names), place)
        indices.append(number - 1)
    return indices


def for_split_arms(study: Study, origins: Sequence[int]) -> Optimize:
    """The study's [optimize] for arms that come from those at `origins`. A choice follows each part."""

    def followed(choices: Iterable[Choice]) -> tuple[Choice, ...]:
        changed = []
        for choice in choices:
            chosen = arms_of(choice, study, "optimize")
            numbers = tuple(number for number, origin in enumerate(origins, 1) if origin in chosen)
            changed.append(choice.unchecked(arms=numbers) if choice.arms else choice)
        return tuple(changed)

    settings = study.optimize
    keys = [key for key in (*_DOSE_KEYS, "subjects") if getattr(settings, key)]
    changes: dict[str, object] = {key: followed(getattr(settings, key)) for key in keys}
    if settings.covariates:
        changes["covariates"] = FrozenDict({name: followed(of) for name, of in settings.covariates.items()})
    return settings.unchecked(**changes)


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
            doses = {
                Target(origin, index): dose
                for origin in origins
                for index, dose in enumerate(study.arms[origin].doses)
                if choice.dose in (None, index + 1)
            }
            targets = [target for target, dose in doses.items() if getattr(dose, key) is not None]
            if not targets:
                raise _no_such_dose(key, doses.values(), place)
            for target in targets:
                _check_dose(study.arms[target.origin], doses[target], target.origin, setting)
            for variable in _shared_or_separate(key, targets, choice):
                yield _rounded(variable, [doses[target] for target in variable.targets], place)


def _no_such_dose(key: str, doses: Iterable[Dose], place: str) -> InputError:
    if key != "duration" and any(dose.is_endless for dose in doses):
        cause = f"An infusion that has always run has no '{key}' to choose"
        return InputError(cause, f'Write its rate as a covariate, rate = "RATE", {_CHOOSE_COVARIATE}', place)
    cause = f"No dose that this applies to has the key '{key}'"
    return InputError(cause, "Add it to the dose, or remove this", place)


def _check_dose(arm: Arm, dose: Dose, origin: int, setting: str) -> None:
    """Refuse to choose what is an expression, or an interval that later visits count on."""
    key = _DOSE_KEYS[setting]
    place = f"optimize.{setting}"
    if isinstance(given := getattr(dose, key), str):
        cause = (
            f"The {key} in arm {origin + 1} is the expression '{given}', so it is not one number to choose"
        )
        raise InputError(
            cause, f'Make a factor in it a covariate, as in "PER_KG * WT", {_CHOOSE_COVARIATE}', place
        )
    if key == "every" and dose.count > 1 and any(visit.at > dose.time for visit in arm.visits):
        cause = (
            f"intervals and visits conflict: the doses of arm {origin + 1} would move away from its visits"
        )
        raise InputError(cause, "Write a study for each interval, and `compare` them", place)


def _rounded(variable: Variable, doses: list[Dose], place: str) -> Variable:
    """An amount with `round_to` is chosen among the amounts that can be given."""
    multiples = {dose.round_to for dose in doses}
    if variable.key != "amount" or multiples == {None}:
        return variable
    multiple = multiples.pop()
    if multiples or multiple is None:
        raise InputError("These doses share an amount, but differ in round_to", "Give all the same", place)
    fewest, most = _multiples_within(variable.choice, multiple)
    strays = [amount for amount in variable.choice.allowed or () if as_typed(amount) % as_typed(multiple)]
    if strays or fewest > most:
        what = f"{strays[0]:g} is no" if strays else "the range holds no"
        cause = f"doses and round_to conflict: {what} multiple of {multiple:g}"
        raise InputError(cause, "Change one of them", place)
    return variable._replace(multiple=multiple)


def _covariate_variables(study: Study) -> Iterator[Variable]:
    for name, choices in study.optimize.covariates.items():
        place = f"optimize.covariates.{name}"
        for choice in choices:
            origins = arms_of(choice, study, place)
            for origin in origins:
                _check_covariate(study.arms[origin], origin, name, choice)
            yield from _shared_or_separate(name, [Target(origin) for origin in origins], choice)


def _check_covariate(arm: Arm, origin: int, name: str, choice: Choice) -> None:
    """Refuse to choose a covariate that is not one number, or values at which the arm has a fault."""
    place = f"optimize.covariates.{name}"
    joint = arm.joint_covariates
    if name not in joint.order:
        raise InputError(f"Arm {origin + 1} has no covariate '{name}'", "Add it, or name the arms", place)
    obstacles = {
        "comes from the population file": name in joint.columns,
        "has a distribution": name in joint.drawn,
        "is computed from other covariates": bool(joint.uses[name]),
        "changes over time": name in joint.changing,
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise InputError(f"'{name}' {obstacle}, so it cannot be chosen", "Give it a number", place)
    for value in choice.limits:
        try:
            arm.replace(covariates={**arm.covariates, name: value})
        except InputError as error:
            cause = f"At {name} = {value:g}, arm {origin + 1} has a fault. {error.cause}"
            raise InputError(cause, f"Narrow the values of {name}", place) from None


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
        design = variable.set(design, variable.nearest(float(rng.choice(variable.grid()))))
    return design
