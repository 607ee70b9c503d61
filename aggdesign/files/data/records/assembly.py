"""Columns of event records, gathered into each subject's schedule and observations."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.files.data.distinct import distinct_rows
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.observations import Observations
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.records.switches import Switches
from aggdesign.files.data.records.timeline import Record, RecordFault, Timeline
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.sheet import name_rows
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import Schedule

MOST_PADDED_OBSERVATIONS = 10_000_000
"""Every subject is given room for as many observations as the one with the most."""
MOST_DISTINCT_RECORDS = 1_500_000
"""Of subjects who differ in more than their observed values. Each such record is a Python object."""


class RecordColumns(NamedTuple):
    """What the rows of the table say, besides their observations."""

    times: Floats
    resets: Floats
    doses: Doses
    switches: Switches
    covariates: Mapping[str, Floats]
    occasions: Ints


def assemble(
    table: Mapped, traits: Traits, subjects: Subjects, columns: RecordColumns, observations: Observations
) -> IndividualData:
    """Subjects with no observations are left out."""
    sheet = table.sheet
    observed = subjects.order[observations.outputs.each(bool)[subjects.order]]
    counts = np.bincount(subjects.of_row[observed], minlength=len(subjects.ids))
    if unobserved := [subjects.ids[subject] for subject in np.flatnonzero(counts == 0)]:
        sheet.notes.append(f"Left out {name_rows(unobserved, 'ID')}: no observations.")
    kept = np.flatnonzero(counts).tolist()
    size = len(kept) * int(counts.max())
    if size > MOST_PADDED_OBSERVATIONS:
        cause = (
            f"The subjects times the most observations of one are {size:,}, and the limit is "
            f"{MOST_PADDED_OBSERVATIONS:,}"
        )
        raise sheet.fault(cause, f"Thin the samples of ID {subjects.ids[int(counts.argmax())]}")
    schedules, schedule_of = _schedules(table, traits, subjects, kept, columns, observations.outputs)

    filled = np.arange(counts.max()) < counts[kept, None]

    def by_subject(column: np.ndarray, absent: float) -> np.ndarray:
        found = np.full(filled.shape, absent)
        found[filled] = column[observed]
        return found

    is_censored = np.isfinite(observations.limits[observed]).any()
    return IndividualData(
        schedules=schedules,
        schedule_of=schedule_of,
        values=by_subject(observations.values, np.nan),
        limits=by_subject(observations.limits, np.nan) if is_censored else None,
        ids=tuple(subjects.ids[subject] for subject in kept),
        rows=by_subject(np.asarray(sheet.lines), 0),
        source=sheet.source,
        notes=sheet.sourced_notes(),
    )


def _schedules(
    table: Mapped, traits: Traits, subjects: Subjects, kept: list[int], columns: RecordColumns, outputs: Coded
) -> tuple[tuple[Schedule, ...], Ints]:
    """The distinct schedules, and each kept subject's place among them. Equal records are followed once."""
    records, record_of = _distinct_records(table, columns, outputs)
    in_order = record_of[subjects.order]
    bounds = subjects.bounds.tolist()
    keys = [in_order[bounds[subject] : bounds[subject + 1]].tobytes() for subject in kept]
    _check_size(table, sum(map(len, set(keys))) // in_order.itemsize)
    timeline = Timeline(table.study, traits)
    schedules: dict[Schedule, int] = {}
    followed: dict[bytes, tuple[int, tuple[tuple[int, str], ...]]] = {}
    remarked: dict[str, list[int]] = {}
    schedule_of = []
    for subject, key in zip(kept, keys, strict=True):
        if key not in followed:
            own = in_order[bounds[subject] : bounds[subject + 1]]
            try:
                schedule = timeline.schedule([records[kind] for kind in own.tolist()])
            except RecordFault as fault:
                row = int(subjects.rows(subject)[fault.place])
                raise table.sheet.fault(fault.error.cause, fault.error.fix, row) from None
            followed[key] = schedules.setdefault(schedule, len(schedules)), tuple(timeline.remarks)
        number, remarks = followed[key]
        schedule_of.append(number)
        for place, remark in remarks:
            remarked.setdefault(remark, []).append(int(subjects.order[bounds[subject] + place]))
    for remark, rows in remarked.items():
        table.sheet.note(rows, remark)
    return tuple(schedules), np.array(schedule_of, dtype=np.int64)


def _check_size(table: Mapped, count: int) -> None:
    if count > MOST_DISTINCT_RECORDS:
        cause = (
            f"The limit is {MOST_DISTINCT_RECORDS:,} records of subjects with times, doses or covariates of "
            "their own, and here there are more"
        )
        raise table.sheet.fault(cause, "Fit a sample of the subjects")


def _distinct_records(table: Mapped, columns: RecordColumns, outputs: Coded) -> tuple[list[Record], Ints]:
    """Each different record once, and the place of every row among them."""
    count = len(columns.times)
    examples, conditions_of = distinct_rows([columns.occasions, *columns.covariates.values()], count)
    _check_size(table, len(examples))
    named = [[(name, x) for x in values[examples].tolist()] for name, values in columns.covariates.items()]
    occasions = columns.occasions[examples].tolist()
    conditions = [(tuple(pairs), occasion) for occasion, *pairs in zip(occasions, *named, strict=True)]
    switches = [None, *dict.fromkeys(columns.switches.values())]
    switch_of = np.zeros(count, dtype=np.int64)
    switch_of[list(columns.switches)] = list(map(switches.index, columns.switches.values()))
    resets = np.nan_to_num(columns.resets, nan=math.inf)
    described = (columns.times, conditions_of, outputs.codes, columns.doses.kind_of, resets, switch_of)
    examples, record_of = distinct_rows(described, count)
    _check_size(table, len(examples))
    doses = [*columns.doses.kinds, None]
    records = [
        Record(
            time,
            conditions[condition],
            outputs.distinct[output],
            doses[dose],
            None if reset == math.inf else reset,
            switches[switch],
        )
        for time, condition, output, dose, reset, switch in zip(
            *(column[examples].tolist() for column in described), strict=True
        )
    ]
    return records, record_of
