"""The rows of one arm's simulated subjects, who may each have their own doses, covariates and events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.traits import Traits
from aggdesign.files.data.writing.design_records import DesignRecord, design_records
from aggdesign.generators.cohort import changes_of
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import ChangeEvent, Event, Schedule


class ArmRows(NamedTuple):
    """An arm's rows, one subject after another.

    Attributes:
        records: Those of each distinct dosing, one dosing after another.
        record_of: Each row's index in `records`, (rows,).
        subject_of: Each row's subject, counted from the arm's first, (rows,).
        covariates: Each of shape (periods, subjects), where a period lasts from one change to the next.
    """

    records: list[DesignRecord]
    record_of: Ints
    subject_of: Ints
    covariates: dict[str, Floats]


def arm_rows(study: Study, traits: Traits, data: IndividualData, subjects: slice) -> ArmRows:
    """The rows of these subjects of a trial, who are one arm. Equal events are worked out once."""
    indices, schedule_of = np.unique(data.schedule_of[subjects], return_inverse=True)
    schedules = [data.schedules[index] for index in indices.tolist()]
    covariates = _covariates(schedules)
    members: dict[tuple[Event, ...], list[int]] = {}
    for index, schedule in enumerate(schedules):
        doses_and_samples = tuple(event for event in schedule.events if type(event) is not ChangeEvent)
        members.setdefault(doses_and_samples, []).append(index)

    records: list[DesignRecord] = []
    firsts = np.empty(len(schedules), np.int64)
    counts = np.empty(len(schedules), np.int64)
    periods = range(1 + len(changes_of(schedules[0])))
    for alike in members.values():
        by_period = [
            {name: values[period, alike] for name, values in covariates.items()} for period in periods
        ]
        of_dosing = design_records(study, traits, schedules[alike[0]], by_period)
        firsts[alike] = len(records)
        counts[alike] = len(of_dosing)
        records += of_dosing

    row_counts = counts[schedule_of]
    subject_of = np.repeat(np.arange(len(schedule_of)), row_counts)
    first_rows = np.cumsum(row_counts) - row_counts
    record_of = np.arange(len(subject_of)) + (firsts[schedule_of] - first_rows)[subject_of]
    of_subjects = {name: values[:, schedule_of] for name, values in covariates.items()}
    is_kept = ~_is_past_follow_up(study, data.values[subjects], records, record_of, subject_of)
    return ArmRows(records, record_of[is_kept], subject_of[is_kept], of_subjects)


def _is_past_follow_up(
    study: Study, values: Floats, records: Sequence[DesignRecord], record_of: Ints, subject_of: Ints
) -> Bools:
    """Which rows are of a hazard's samples that come after a final event."""
    followed = {name for name, output in study.model.outputs.items() if output.form.is_followed}
    samples = [record.sample for record in records]
    columns = np.array([sample.column if sample and sample.output in followed else -1 for sample in samples])
    column_of = columns[record_of]
    return (column_of >= 0) & np.isnan(values[subject_of, column_of])


def _covariates(schedules: Sequence[Schedule]) -> dict[str, Floats]:
    """Each of shape (periods, schedules). An arm's schedules list them in one order."""
    periods = [
        [schedule.covariates, *(change.covariates for change in changes_of(schedule))]
        for schedule in schedules
    ]
    values = np.array([[[value for _, value in period] for period in own] for own in periods])
    return {name: values[:, :, column].T for column, (name, _) in enumerate(schedules[0].covariates)}
