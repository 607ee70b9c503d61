"""Simulated subjects of one arm: the schedule that they share, and the covariates and doses of each."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.text.places import within
from aggdesign.study import Arm, Dose
from aggdesign.study.design.covariates.joint import START
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent, Schedule

OwnValues = Mapping[str, Floats]
"""Covariates that differ between subjects, each with one value a subject."""


class OwnDose(NamedTuple):
    """Doses that differ between subjects, and of which one subject gets the same every time.

    Attributes:
        places: Which of the schedule's doses they are, counted from 0.
        sizes: The distinct ones that subjects get. Their times play no part.
        size_of: Each subject's index in `sizes`, (subjects,).
    """

    places: tuple[int, ...]
    sizes: Sequence[DoseEvent]
    size_of: Ints


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects whose events come at the same times. What differs between them is held as arrays.

    Attributes:
        schedule: That of the typical subject.
        size: The number of subjects.
        periods: Their own covariates: at first, and then after each of the schedule's changes.
        own_doses: What they get in the place of the typical subject's doses.
        arm: The arm that they were drawn from.
    """

    schedule: Schedule
    size: int
    periods: tuple[OwnValues, ...]
    own_doses: tuple[OwnDose, ...]
    arm: Arm

    @classmethod
    def of_arm(cls, arm: Arm, drawn: OwnValues, size: int, schedule: Schedule) -> "Cohort":
        """The arm's subjects who have these drawn covariates, on one of its schedules.

        Raises:
            InputError: If a dose is negative or has no value for one of them.
        """
        joint = arm.joint_covariates
        if not joint.drawn or not size:
            return cls(schedule, size, ({},) * (1 + len(changes_of(schedule))), (), arm)
        at_first = _own_values(arm, drawn, size, START)
        change_times = [change.time for change in changes_of(schedule)]
        if set(joint.varying).isdisjoint(joint.changing):
            later = [at_first] * len(change_times)
        else:
            later = [_own_values(arm, drawn, size, time) for time in change_times]
        periods = (at_first, *later)
        return cls(schedule, size, periods, tuple(_own_doses(arm, schedule, periods)), arm)

    def part(self, rows: Ints) -> "Cohort":
        """The subjects in these rows. All of them are the cohort itself, with what it has worked out."""
        if np.array_equal(rows, np.arange(self.size)):
            return self
        periods = tuple({name: values[rows] for name, values in own.items()} for own in self.periods)
        own_doses = tuple(dose._replace(size_of=dose.size_of[rows]) for dose in self.own_doses)
        return replace(self, size=len(rows), periods=periods, own_doses=own_doses)

    def amounts(self) -> Floats:
        """The amount of each of the schedule's doses, (subjects, doses)."""
        amounts = np.tile([dose.amount for dose in doses_of(self.schedule)], (self.size, 1))
        for dose in self.own_doses:
            of_size = np.array([size.amount for size in dose.sizes])
            amounts[:, list(dose.places)] = of_size[dose.size_of, None]
        return amounts

    def schedules(self, names: Iterable[str] = ()) -> tuple[list[Schedule], Ints]:
        """The subjects' distinct schedules, and each subject's index among them.

        Subjects who get equal doses share those events, so many subjects cost little.

        Args:
            names: The covariates of which the schedules hold each subject's own values. Others stay typical.
        """
        recorded = [name for name in names if name in self.periods[0]]
        if not recorded and not self.own_doses:
            return [self.schedule], np.zeros(self.size, np.int64)
        dosings, dosing_of = self._dosings
        if not recorded:
            return dosings, dosing_of
        values = [own[name] for own in self.periods for name in recorded]
        firsts, schedule_of = distinct_rows([dosing_of, *values])
        by_period = [
            np.column_stack([own[name][firsts] for name in recorded]).tolist() for own in self.periods
        ]
        change_places = _places_of(ChangeEvent, self.schedule)
        schedules = []
        for dosing, *rows in zip(dosing_of[firsts].tolist(), *by_period, strict=True):
            own_values = [dict(zip(recorded, row, strict=True)) for row in rows]
            schedules.append(_with_covariates(dosings[dosing], change_places, own_values))
        return schedules, schedule_of

    @cached_property
    def _dosings(self) -> tuple[list[Schedule], Ints]:
        """As `schedules`, with the typical covariates."""
        if not self.own_doses:
            return [self.schedule], np.zeros(self.size, np.int64)
        firsts, dosing_of = distinct_rows([dose.size_of for dose in self.own_doses])
        dose_places = _places_of(DoseEvent, self.schedule)
        typical = doses_of(self.schedule)
        all_events = [list(self.schedule.events) for _ in firsts]
        for dose in self.own_doses:
            sizes = [dose.sizes[index] for index in dose.size_of[firsts].tolist()]
            for number in dose.places:
                place = dose_places[number]
                time, state, _, _, _, interval, adds, record, _ = typical[number]
                for events, size in zip(all_events, sizes, strict=True):
                    events[place] = DoseEvent(
                        time, state, size.amount, size.form, size.value, interval, adds, record, size.runs_on
                    )
        return [Schedule(tuple(events), self.schedule.covariates) for events in all_events], dosing_of


def doses_of(schedule: Schedule) -> tuple[DoseEvent, ...]:
    """The schedule's doses, in order."""
    return tuple(event for event in schedule.events if isinstance(event, DoseEvent))


def changes_of(schedule: Schedule) -> tuple[ChangeEvent, ...]:
    """The schedule's changes of covariates and occasions, in order."""
    return tuple(event for event in schedule.events if isinstance(event, ChangeEvent))


def distinct_rows(columns: Sequence[Floats | Ints]) -> tuple[Ints, Ints]:
    """The first row of each distinct kind, in order, and each row's index among those."""
    index_of: dict[tuple[float, ...], int] = {}
    rows = zip(*(column.tolist() for column in columns), strict=True)
    indices = np.array([index_of.setdefault(row, len(index_of)) for row in rows], dtype=np.int64)
    return np.unique(indices, return_index=True)[1], indices


def _places_of(kind: type, schedule: Schedule) -> list[int]:
    return [place for place, event in enumerate(schedule.events) if type(event) is kind]


def _own_values(arm: Arm, drawn: OwnValues, size: int, time: float) -> OwnValues:
    joint = arm.joint_covariates
    values = joint.values(drawn, time)
    return {name: np.broadcast_to(values[name], size) for name in joint.varying}


def _own_doses(arm: Arm, schedule: Schedule, periods: Sequence[OwnValues]) -> Iterator[OwnDose]:
    """Each dose is worked out from the covariates that are in force when it is given."""
    if periods[0].keys().isdisjoint(arm.dose_covariates):
        return
    changes = changes_of(schedule)
    change_times = [change.time for change in changes]
    typical = [schedule.covariates, *(change.covariates for change in changes)]
    # Doses that are alike in all this can swap places.
    unclaimed = defaultdict(list)
    for place, event in enumerate(doses_of(schedule)):
        unclaimed[event.time, event.state, event.steady_interval].append(place)
    for number, dose in enumerate(arm.doses, 1):
        follows_changes = not set(dose.uses).isdisjoint(arm.joint_covariates.changing)
        places_by_period = defaultdict(list)
        for event in dose.for_subject(dict(typical[bisect_right(change_times, dose.time)])).events:
            period = bisect_right(change_times, event.time) if follows_changes else 0
            places_by_period[period].append(unclaimed[event.time, event.state, event.steady_interval].pop(0))
        if periods[0].keys().isdisjoint(dose.uses):
            continue
        for period, places in places_by_period.items():
            try:
                yield OwnDose(tuple(places), *_sizes(dose, typical[period], periods[period]))
            except InputError as error:
                raise within(f"doses[{number}]", error) from None


def _sizes(dose: Dose, typical: Covariates, own: OwnValues) -> tuple[list[DoseEvent], Ints]:
    """The distinct first events of a dose that subjects get, and each subject's index among them."""
    numbers = dose.numbers_for({**dict(typical), **own})
    table = np.column_stack(np.broadcast_arrays(*numbers.values()))
    # The dose itself refuses a number that it cannot have, and those are the least or the greatest.
    for row in {*table.argmin(axis=0).tolist(), *table.argmax(axis=0).tolist()}:
        dose.for_subject(dict(typical) | {name: values[row] for name, values in own.items()})
    firsts, size_of = distinct_rows(list(table.T))
    once = dose.unchecked(count=1, round_to=None)
    plain = (once.unchecked(**dict(zip(numbers, row, strict=True))) for row in table[firsts].tolist())
    return [of_size.events[0] for of_size in plain], size_of


def _with_covariates(
    schedule: Schedule, change_places: Sequence[int], by_period: Sequence[Mapping[str, float]]
) -> Schedule:
    """The schedule with these values at first and after each change. With no change it keeps its events."""
    at_first = tuple({**dict(schedule.covariates), **by_period[0]}.items())
    if not change_places:
        return Schedule(schedule.events, at_first)
    events = list(schedule.events)
    for place, values in zip(change_places, by_period[1:], strict=True):
        change = events[place]
        assert isinstance(change, ChangeEvent)
        events[place] = change._replace(covariates=tuple({**dict(change.covariates), **values}.items()))
    return Schedule(tuple(events), at_first)
