"""Columns of event records, gathered into each subject's schedule and observations."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.files.data.distinct import distinct_rows
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.records.binding import Conditions
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.observations import Observations
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.records.switches import Switch, Switches
from aggdesign.files.data.records.timeline import Record, RecordFault, RecordWarning, Timeline
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Sheet
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.sheet import name_rows
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import Schedule

MOST_PADDED_OBSERVATIONS = 10_000_000
"""Every subject is given room for as many observations as the one with the most."""
MOST_DISTINCT_RECORDS = 1_500_000
"""Of subjects who differ in more than their observed values. Each such record is a Python object."""

_ABSENT = math.inf
"""Stands for NaN where rows are compared, as NaN does not equal itself."""


class RecordColumns(NamedTuple):
    """What the rows of the table say, besides their observations. Each array has shape (rows,).

    Attributes:
        times: In the study's unit.
        resets: The time that the clock is set to at a row that starts afresh, and NaN at the others.
        doses: The dose of each row that has one.
        switches: The rows that turn a state off or on.
        covariates: The values of those that the model uses, with no gaps.
        occasions: Counted from 0 within each subject.
        starts: When the collection that a row observes began, and NaN at the other rows.
    """

    times: Floats
    resets: Floats
    doses: Doses
    switches: Switches
    covariates: Mapping[str, Floats]
    occasions: Ints
    starts: Floats


def assemble(
    table: MappedTable, traits: Traits, subjects: Subjects, columns: RecordColumns, observations: Observations
) -> IndividualData:
    """The data set that these columns describe. Subjects with no observations are left out."""
    sheet = table.sheet
    is_observed = observations.outputs.filled()
    observed_rows = subjects.order[is_observed[subjects.order]]
    counts = np.bincount(subjects.of_row[observed_rows], minlength=len(subjects.ids))
    if unobserved := [subjects.ids[subject] for subject in np.flatnonzero(counts == 0)]:
        sheet.warn(f"Left out {name_rows(unobserved, 'ID')}: no observations.")
    _check_padded_size(sheet, subjects, counts)
    kept = np.flatnonzero(counts).tolist()
    schedules, schedule_of = _schedules(table, traits, subjects, kept, columns, observations.outputs)

    has_observation = np.arange(counts.max()) < counts[kept, None]

    def by_subject(column: np.ndarray, padding: float) -> np.ndarray:
        matrix = np.full(has_observation.shape, padding)
        matrix[has_observation] = column[observed_rows]
        return matrix

    is_censored = not np.isnan(observations.limits[observed_rows]).all()
    return IndividualData(
        schedules=schedules,
        schedule_of=schedule_of,
        values=by_subject(observations.values, np.nan),
        limits=by_subject(observations.limits, np.nan) if is_censored else None,
        ids=tuple(subjects.ids[subject] for subject in kept),
        rows=by_subject(np.asarray(sheet.lines), 0),
        source=sheet.source,
        notes=sheet.warnings_with_source(),
    )


def _schedules(
    table: MappedTable,
    traits: Traits,
    subjects: Subjects,
    kept: list[int],
    columns: RecordColumns,
    outputs: Coded,
) -> tuple[tuple[Schedule, ...], Ints]:
    """The distinct schedules, and each kept subject's index among them.

    A subject's history is the sequence of its records. Each distinct history is followed once.
    """
    sheet = table.sheet
    records, record_of = _distinct_records(sheet, columns, outputs)
    in_order = record_of[subjects.order]
    bounds = subjects.bounds.tolist()
    histories = [in_order[bounds[subject] : bounds[subject + 1]].tobytes() for subject in kept]
    distinct_bytes = sum(map(len, set(histories)))
    _check_distinct_size(sheet, distinct_bytes // in_order.itemsize)

    timeline = Timeline(table.study, traits)
    index_of_schedule: dict[Schedule, int] = {}
    followed: dict[bytes, tuple[int, tuple[RecordWarning, ...]]] = {}
    rows_by_warning: dict[str, list[int]] = {}
    schedule_of = []
    for subject, history in zip(kept, histories, strict=True):
        if history not in followed:
            record_indices = in_order[bounds[subject] : bounds[subject + 1]].tolist()
            try:
                schedule, warnings = timeline.follow([records[index] for index in record_indices])
            except RecordFault as fault:
                row = int(subjects.rows(subject)[fault.position])
                column = table.column(fault.column) if fault.column else None
                raise sheet.fault(fault.cause, fault.fix, row, column) from None
            schedule_index = index_of_schedule.setdefault(schedule, len(index_of_schedule))
            followed[history] = (schedule_index, warnings)
        schedule_index, warnings = followed[history]
        schedule_of.append(schedule_index)
        for position, text in warnings:
            row = int(subjects.order[bounds[subject] + position])
            rows_by_warning.setdefault(text, []).append(row)
    for text, rows in rows_by_warning.items():
        sheet.warn_of_rows(rows, text)
    return tuple(index_of_schedule), np.array(schedule_of, dtype=np.int64)


def _distinct_records(sheet: Sheet, columns: RecordColumns, outputs: Coded) -> tuple[list[Record], Ints]:
    """Each different record once, and the index of every row among them."""
    conditions, conditions_of = _distinct_conditions(sheet, columns)
    switches, switch_of = _distinct_switches(sheet, columns.switches)
    resets = np.nan_to_num(columns.resets, nan=_ABSENT)
    starts = np.nan_to_num(columns.starts, nan=_ABSENT)
    fields = (columns.times, conditions_of, outputs.codes, columns.doses.of_row, resets, switch_of, starts)
    examples, record_of = distinct_rows(fields, len(sheet))
    _check_distinct_size(sheet, len(examples))
    doses = [*columns.doses.distinct, None]  # A row without a dose has the index -1.
    distinct_fields = zip(*(field[examples].tolist() for field in fields), strict=True)
    records = [
        Record(
            time,
            conditions[condition],
            outputs.distinct[output],
            doses[dose],
            None if reset == _ABSENT else reset,
            switches[switch],
            None if start == _ABSENT else start,
        )
        for time, condition, output, dose, reset, switch, start in distinct_fields
    ]
    return records, record_of


def _distinct_conditions(sheet: Sheet, columns: RecordColumns) -> tuple[list[Conditions], Ints]:
    """Each different set of covariates and occasion once, and the index of every row among them."""
    examples, conditions_of = distinct_rows([columns.occasions, *columns.covariates.values()], len(sheet))
    _check_distinct_size(sheet, len(examples))
    occasions = columns.occasions[examples].tolist()
    named_values = [
        [(name, value) for value in values[examples].tolist()] for name, values in columns.covariates.items()
    ]
    conditions = [
        Conditions(tuple(covariates), occasion)
        for occasion, *covariates in zip(occasions, *named_values, strict=True)
    ]
    return conditions, conditions_of


def _distinct_switches(sheet: Sheet, switches: Switches) -> tuple[list[Switch | None], Ints]:
    """None and then each different switch once, and the index of every row among them."""
    distinct = [None, *dict.fromkeys(switches.values())]
    switch_of = np.zeros(len(sheet), dtype=np.int64)
    switch_of[list(switches)] = list(map(distinct.index, switches.values()))
    return distinct, switch_of


def _check_padded_size(sheet: Sheet, subjects: Subjects, counts: Ints) -> None:
    size = int(np.count_nonzero(counts)) * int(counts.max())
    if size > MOST_PADDED_OBSERVATIONS:
        cause = (
            f"The subjects times the most observations of one are {size:,}, and the limit is "
            f"{MOST_PADDED_OBSERVATIONS:,}"
        )
        most_sampled = subjects.ids[int(counts.argmax())]
        raise sheet.fault(cause, f"Thin the samples of ID {most_sampled}")


def _check_distinct_size(sheet: Sheet, count: int) -> None:
    if count > MOST_DISTINCT_RECORDS:
        cause = (
            f"The limit is {MOST_DISTINCT_RECORDS:,} records of subjects with times, doses or covariates of "
            "their own, and here there are more"
        )
        raise sheet.fault(cause, "Fit a sample of the subjects")
