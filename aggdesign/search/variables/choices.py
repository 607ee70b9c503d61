"""Doses, durations, intervals and covariate values as design variables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.search.scoring.scorer import Design, Scored, Scorer
from aggdesign.study import Arm, Study
from aggdesign.study.settings.optimize import Choice

_DOSE_KEYS = {"doses": "amount", "durations": "duration", "intervals": "every"}
_GRID, _ZOOMS = 11, 6


class Variable(NamedTuple):
    """One number, which may be set in several places."""

    key: str
    """A key of a dose, or the name of a covariate."""
    places: tuple[tuple[int, int | None], ...]
    """Each arm, with the entry of its doses or None for a covariate."""
    choice: Choice

    def value(self, design: Design) -> float:
        origin, entry = self.places[0]
        arm = next(group.arm for group in design if group.origin == origin)
        if entry is None:
            return dict(arm.schedule.covariates)[self.key]
        return getattr(arm.doses[entry], self.key) or self.choice.limits[0]

    def nearest(self, value: float) -> float:
        if self.choice.allowed:
            return min(self.choice.allowed, key=lambda allowed: abs(allowed - value))
        return min(max(value, self.choice.limits[0]), self.choice.limits[1])

    def set(self, design: Design, value: float) -> Design:
        arms = {group.origin: group.arm for group in design}
        for origin, entry in self.places:
            arms[origin] = self._changed(arms[origin], entry, value)
        return tuple(group._replace(arm=arms[group.origin]) for group in design)

    def _changed(self, arm: Arm, entry: int | None, value: float) -> Arm:
        if entry is None:
            return arm.replace(covariates={**arm.covariates, self.key: value})
        dose = arm.doses[entry].replace(**{self.key: value})
        return arm.replace(doses=(*arm.doses[:entry], dose, *arm.doses[entry + 1 :]))


def arms_of(choice: Choice, study: Study, place: str) -> list[int]:
    numbers = []
    for given in choice.arms or range(1, len(study.arms) + 1):
        number = study.arm_names.index(given) + 1 if given in study.arm_names else given
        if isinstance(number, str) or number > len(study.arms):
            raise InputError(f"There is no arm '{given}'", suggestion(str(given), study.arm_names), place)
        numbers.append(number - 1)
    return numbers


def variables_of(study: Study) -> list[Variable]:
    found = list(_variables(study))
    places = [(variable.key, place) for variable in found for place in variable.places]
    if len(set(places)) < len(places):
        raise InputError(
            "Two entries choose the same quantity in one arm", "Give each its own arms", "optimize"
        )
    return found


def _variables(study: Study) -> Iterator[Variable]:
    listed = [(f"optimize.{name}", key, getattr(study.optimize, name)) for name, key in _DOSE_KEYS.items()]
    listed += [
        (f"optimize.covariates.{name}", name, choices) for name, choices in study.optimize.covariates.items()
    ]
    for place, key, choices in listed:
        for choice in choices:
            arms = arms_of(choice, study, place)
            places: list[tuple[int, int | None]]
            if place.startswith("optimize.covariates"):
                if any(key in study.arms[arm].distributions for arm in arms):
                    raise InputError(
                        f"'{key}' has a distribution, so it cannot be chosen", "Give it a number", place
                    )
                places = [(arm, None) for arm in arms]
            else:
                if choice.limits[0] < 0 or (key == "every" and choice.limits[0] == 0):
                    raise InputError(
                        f"{choice.limits[0]:g} is not a possible value", "Raise the lower limit", place
                    )
                doses = (
                    (arm, entry, dose) for arm in arms for entry, dose in enumerate(study.arms[arm].doses)
                )
                places = [
                    (arm, entry)
                    for arm, entry, dose in doses
                    if choice.dose in (None, entry + 1) and getattr(dose, key) is not None
                ]
            if not places:
                raise InputError(
                    f"No dose that this applies to has the key '{key}'",
                    "Add it to the dose, or remove this",
                    place,
                )
            for own in [places] if choice.shared else [[one] for one in places]:
                yield Variable(key, tuple(own), choice)


def within_limits(variables: list[Variable], design: Design) -> Design:
    for variable in variables:
        design = variable.set(design, variable.nearest(variable.value(design)))
    return design


def scattered(variables: list[Variable], design: Design, rng: np.random.Generator) -> Design:
    for variable in variables:
        design = variable.set(design, float(rng.choice(_grid(variable.choice))))
    return design


def _grid(choice: Choice) -> Floats:
    low, high = choice.limits
    if choice.allowed:
        return np.array(choice.allowed)
    evenly = np.linspace(low, high, _GRID)
    return np.union1d(evenly, np.geomspace(max(low, high / 1e3), high, 6)) if 0 <= 10 * low < high else evenly


def choose(variables: list[Variable], scorer: Scorer, best: Scored) -> Scored:
    """Move each variable in turn to the best point of a grid, and narrow the grid around that point."""
    for variable in variables:
        values = np.union1d(_grid(variable.choice), variable.value(best.design))
        for _ in range(1 if variable.choice.allowed else _ZOOMS):
            designs = [variable.set(best.design, variable.nearest(float(f"{value:.6g}"))) for value in values]
            scores = scorer.score_each(designs)
            top = int(scores.argmax())
            if scores[top] > best.score + 1e-12:
                best = Scored(float(scores[top]), designs[top])
            values = np.linspace(values[max(top - 1, 0)], values[min(top + 1, len(values) - 1)], 7)
    return best
