"""Events drawn for the subjects of a simulated trial, by inverting their cumulative hazards."""

import dataclasses
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.observation.events.cumulative import CumulativeHazards, HazardCurves, cumulative_hazards
from aggdesign.observation.model import ObservationModel
from aggdesign.population.error_table import ErrorTable
from aggdesign.study import Output
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.follow_up import check_followed
from aggdesign.study.design.schedule import SampleEvent, Schedule

MOST_EVENTS = 1_000
"""The most of one output that a simulated subject may have, where each has a record."""

_TIME = attrgetter("time")


class FollowedArm(NamedTuple):
    """Subjects of a trial who have the same samples.

    Attributes:
        schedule: That of a typical one.
        rows: Where they are in the trial.
        normals: (subjects, samples): a standard normal number for each of their samples.
        hazards: Their curves. Its rows count from the first of these subjects.
        edges: The `scanned_edges` of each hazard.
    """

    schedule: Schedule
    rows: slice
    normals: Floats
    hazards: HazardCurves
    edges: Mapping[str, Floats]


class _Record(NamedTuple):
    """An event that is seen exactly. It takes the place of a planned sample, or else has no `column`."""

    output: str
    time: float
    column: int | None


def with_events(
    data: IndividualData, outputs: Mapping[str, Output], arms: Sequence[FollowedArm], table: str = "model"
) -> IndividualData:
    """The trial with the records of its hazards drawn. A subject who has no observations gets none.

    Planned samples keep their columns, and are NaN after a final event. A first event that is seen exactly
    moves the next planned sample to its own time. Repeated ones get further columns.

    Args:
        data: The trial, with any numbers in the hazards' columns.
        outputs: Those of the population that it was drawn from.
        arms: All its subjects.
        table: The key of the study that holds the outputs, for messages.

    Raises:
        InputError: If a hazard is negative or cannot be integrated, or a subject has too many events.
    """
    followed = [name for name, output in outputs.items() if output.form.is_followed]
    if not followed:
        return data
    values = data.values.copy()
    records: dict[int, list[_Record]] = defaultdict(list)
    for arm in arms:
        subjects = np.arange(len(values))[arm.rows]
        for name in followed:
            samples = [event for event in arm.schedule.events if type(event) is SampleEvent]
            own = [sample for sample in samples if sample.output == name]
            if own:
                _Follower(name, outputs[name], own, table).draw(arm, subjects, values, records)
    return _with_records(dataclasses.replace(data, values=values), records)


class _Follower:
    """Draws the events of one output, whose planned `samples` are in order of time."""

    def __init__(self, name: str, output: Output, samples: Sequence[SampleEvent], table: str) -> None:
        for sample in samples:
            check_followed(sample)
        self._name = name
        self._output = output
        self._table = table
        self._times = np.array([sample.time for sample in samples])
        self._columns = np.array([sample.column for sample in samples])

    def draw(
        self, arm: FollowedArm, subjects: Ints, values: Floats, records: dict[int, list[_Record]]
    ) -> None:
        """Fill in the arm's rows of `values`, and add to the `records` of each subject who needs any."""
        rows = np.flatnonzero(~np.isnan(values[np.ix_(subjects, self._columns)]).any(axis=1))
        values[np.ix_(subjects[rows], self._columns)] = 0.0
        if self._times[-1] == 0:
            return
        seen = self._times[-1:] if self._output.is_timed else self._times
        ends = [*seen, *arm.edges[self._name]]
        history = self._repeated if self._output.repeated else self._first
        for hazards in cumulative_hazards(arm.hazards, self._name, arm.schedule, rows, ends, self._table):
            own = subjects[hazards.rows]
            observed, events = history(hazards, arm.normals[np.ix_(hazards.rows, self._columns)])
            values[np.ix_(own, self._columns)] = observed
            for row, record in events:
                records[int(own[row])].append(record)

    def _first(self, hazards: CumulativeHazards, normals: Floats) -> tuple[Floats, list[tuple[int, _Record]]]:
        """It comes when the cumulative hazard reaches an exponential number."""
        from scipy.special import log_ndtr

        levels = -log_ndtr(normals[:, self._columns.argmin()])
        rows = np.flatnonzero(levels < hazards.at_edges[:, -1])
        times = hazards.times_of(rows, levels[rows])
        final = np.full((len(levels), 1), len(self._times))
        final[rows, 0] = np.searchsorted(self._times, times)
        places = np.arange(len(self._times))
        observed = np.where(places > final, np.nan, places == final)
        if not self._output.is_timed:
            return observed, []
        events = zip(rows.tolist(), times.tolist(), self._columns[final[rows, 0]].tolist(), strict=True)
        return observed, [(row, _Record(self._name, time, column)) for row, time, column in events]

    def _repeated(
        self, hazards: CumulativeHazards, normals: Floats
    ) -> tuple[Floats, list[tuple[int, _Record]]]:
        """Their number is Poisson, and given that they fall evenly over the cumulative hazard."""
        if not self._output.is_timed:
            cumulative = hazards.at_edges[:, np.searchsorted(hazards.edges, self._times)]
            return self._counts(np.diff(cumulative, axis=1, prepend=0.0), normals), []
        totals = hazards.at_edges[:, -1]
        own_normals = normals[:, self._columns.argmin()]
        counts = self._counts(totals[:, None], own_normals[:, None])[:, 0]
        if not counts.max() <= MOST_EVENTS:
            cause = f"A simulated subject has {counts.max():,.0f} events; the limit is {MOST_EVENTS:,}"
            fix = 'Check the hazard and its unit of time, or set seen = "at-samples" to count them'
            raise InputError(cause, fix, f"{self._table}.outputs.{self._name}")
        rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        numbers = np.arange(len(rows)) - np.searchsorted(rows, rows)
        times = hazards.times_of(rows, totals[rows] * _uniforms(own_normals[rows], numbers))
        order = np.lexsort((times, rows))
        events = zip(rows.tolist(), times[order].tolist(), strict=True)
        return np.zeros(normals.shape), [(row, _Record(self._name, time, None)) for row, time in events]

    def _counts(self, gains: Floats, normals: Floats) -> Floats:
        model = ObservationModel(ErrorTable({self._name: self._output}), np.zeros(0))
        return model.draw(np.zeros_like(gains), normals, np.zeros(gains.shape[1], np.int64), gains[None])


def _uniforms(seeds: Floats, numbers: Ints) -> Floats:
    """That draw, counted from 0, of a SplitMix64 generator that starts from the bits of each seed.

    A subject's events so depend on no other subject, and on no further random numbers.
    """
    bits = seeds.view(np.uint64) + (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def _with_records(data: IndividualData, records: Mapping[int, Sequence[_Record]]) -> IndividualData:
    """Each subject who has records gets a schedule of their own."""
    if not records:
        return data
    schedules = list(data.schedules)
    schedule_of = data.schedule_of.copy()
    added = []
    for subject, own in records.items():
        schedule, columns = _with_samples(data.schedules[schedule_of[subject]], own)
        schedule_of[subject] = len(schedules)
        schedules.append(schedule)
        added += [(subject, column) for column in columns]
    subjects, columns_added = np.array(added, np.int64).reshape(-1, 2).T
    padding = (0, 0), (0, max(columns_added.max(initial=0) + 1 - data.values.shape[1], 0))
    values = np.pad(data.values, padding, constant_values=np.nan)
    values[subjects, columns_added] = 1.0
    limits = None if data.limits is None else np.pad(data.limits, padding, constant_values=np.nan)
    used, schedule_of = np.unique(schedule_of, return_inverse=True)
    kept = tuple(schedules[place] for place in used.tolist())
    return dataclasses.replace(data, schedules=kept, schedule_of=schedule_of, values=values, limits=limits)


def _with_samples(schedule: Schedule, records: Sequence[_Record]) -> tuple[Schedule, range]:
    """The schedule with a sample at each record, and the columns that this adds."""
    moved = {record.column for record in records}
    events = [
        event for event in schedule.events if type(event) is not SampleEvent or event.column not in moved
    ]
    first_free = free = list(map(type, schedule.events)).count(SampleEvent)
    for output, time, column in records:
        sample = SampleEvent(time, output, free if column is None else column)
        events.insert(bisect_left(events, time, key=_TIME), sample)
        free += column is None
    return schedule._replace(events=tuple(events)), range(first_free, free)
