"""The treatment groups of a data set, as far as its doses and covariates show them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, Schedule

_MOST_GROUPS = 6
_LEAST_MEAN_SIZE = 4
_TREATMENT = re.compile("TRT|TREAT|ARM|DOSE|DRUG|ACTIVE|PLACEBO|GROUP|GRP", re.IGNORECASE)


class Group(NamedTuple):
    """Subjects who are checked together.

    Attributes:
        name: As in "TRT = 1" or "dose 100". Empty if they are all the subjects.
        members: (subjects,).
    """

    name: str
    members: Bools


def groups_of(data: Observations) -> list[Group]:
    """By the first trait that has few values: a covariate of treatment, the first dose, or any covariate."""
    for label, of_schedules in _traits(data):
        values = np.array(of_schedules)[data.schedule_of]
        distinct = np.unique(values)
        if 1 < len(distinct) <= min(_MOST_GROUPS, len(data) // _LEAST_MEAN_SIZE):
            return [Group(label.format(value), values == value) for value in distinct.tolist()]
    return [everyone(data)]


def everyone(data: Observations) -> Group:
    """All the subjects as one group."""
    return Group("", np.ones(len(data), np.bool_))


def _traits(data: Observations) -> Iterator[tuple[str, list[float]]]:
    """A format for the name of a group, and each schedule's value."""
    schedules = data.data.schedules
    covariates = [dict(schedule.covariates) for schedule in schedules]
    names = [name for name in covariates[0] if all(name in own for own in covariates)]

    def trait(name: str) -> tuple[str, list[float]]:
        suffix = " at first" if any(_changes(schedule, name) for schedule in schedules) else ""
        return f"{name} = {{:g}}{suffix}", [own[name] for own in covariates]

    yield from map(trait, filter(_TREATMENT.search, names))
    yield "dose {:g}", [_first_dose(schedule) for schedule in schedules]
    yield from map(trait, names)


def _first_dose(schedule: Schedule) -> float:
    """Later ones may depend on how the subject fared."""
    return next((event.amount for event in schedule.events if type(event) is DoseEvent), 0.0)


def _changes(schedule: Schedule, name: str) -> bool:
    first = dict(schedule.covariates)[name]
    changes = (event for event in schedule.events if type(event) is ChangeEvent)
    return any(dict(change.covariates).get(name, first) != first for change in changes)
