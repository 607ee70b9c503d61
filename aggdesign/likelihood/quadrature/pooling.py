"""Subjects with the same schedule and the same observations have the same likelihood, so one serves all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Ints
from aggdesign.study.datasets import IndividualData


class Pooled(NamedTuple):
    """Data sets without their repeated subjects.

    Attributes:
        parts: Each data set with only the first subject of each kind.
        row_of: (subjects,): the row that stands for each of the given subjects, counted through all parts.
    """

    parts: list[IndividualData]
    row_of: Ints


def unpooled(parts: Sequence[IndividualData]) -> Pooled:
    """Each subject stands for itself."""
    return Pooled(list(parts), np.arange(sum(len(part.values) for part in parts)))


def pooled(parts: Sequence[IndividualData]) -> Pooled:
    """The first of equal subjects is kept, so a message about a fault names its first row."""
    distinct = []
    rows = []
    offset = 0
    for part in parts:
        records = np.column_stack([part.schedule_of, part.values, part.sides])
        known: dict[bytes, int] = {}
        row_of = np.array([known.setdefault(record.tobytes(), len(known)) for record in records], np.int64)
        distinct.append(subjects_of(part, np.unique(row_of, return_index=True)[1]))
        rows.append(offset + row_of)
        offset += len(known)
    return Pooled(distinct, np.concatenate(rows))


def subjects_of(data: IndividualData, chosen: Ints) -> IndividualData:
    """Some of the subjects, under the names that they had. The schedules stay, and so does their solver."""
    return replace(
        data,
        schedule_of=data.schedule_of[chosen],
        values=data.values[chosen],
        limits=None if data.limits is None else data.limits[chosen],
        ids=tuple(data.ids[row] if data.ids else str(row + 1) for row in chosen.tolist()),
        rows=None if data.rows is None else data.rows[chosen],
    )
