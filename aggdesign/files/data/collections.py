"""The column COLLECTED_FROM, which makes an observation or a mean the gain since that time."""

import re
from collections.abc import Container

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.tables import Column, clock
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import is_missing
from aggdesign.files.tables.units import SECONDS_IN, factor_to_study_time

_HOURS_FIRST = re.compile(r"-?\d+:")
_SAME_FORM = "Write both as elapsed times, or both with their date, as in 2024-01-31 08:00"


def read_collection_starts(
    table: MappedTable, time_column: Column, times: Floats, factor: float, outputs: Coded
) -> Floats:
    """When each row's collection starts, in the study's unit. NaN for any other row.

    Args:
        table: Records or summaries.
        time_column: It holds the end of a collection.
        times: Its values, in the study's unit.
        factor: Takes the starts to that unit, unless they state their own.
        outputs: What each row observes. Empty where it observes nothing.
    """
    sheet = table.sheet
    column = table.column("COLLECTED_FROM")
    if column is None:
        return np.full(len(sheet), np.nan)
    column = column.only(outputs.filled())
    if clock.is_clock(column) or clock.is_clock(time_column):
        unit = SECONDS_IN[table.study.time_unit]
        # Rounded, so that a start meets the record that has its clock time.
        starts = np.round(times * unit - _seconds_by_the_clock(table, time_column, column), 6) / unit
    else:
        own_factor = factor_to_study_time(sheet, column, table.study) if column.unit else factor
        starts = sheet.numbers(column) * own_factor
        is_not_elapsed = ~np.isclose(times, sheet.numbers(time_column) * factor) & column.given()
        cause = f"{time_column.label} is the hour of a date, so it is unclear on which day {{cell}} lies"
        sheet.refuse(is_not_elapsed, column, cause, _SAME_FORM)
    cause = f"The collection starts at {{cell}}, which is not before its {time_column.label}"
    fix = f"{time_column.label} is the end of a collection. Leave this cell empty for a sample at one time"
    sheet.refuse(starts >= times, column, cause, fix)
    return starts


def warn_of_other_kind(
    table: MappedTable, starts: Floats, outputs: Coded, emptied: Container[str] = ()
) -> None:
    """Name the rows that are collections where the study's arms take single samples, and the reverse.

    Args:
        table: Records or summaries.
        starts: As `read_collection_starts` gives them.
        outputs: What each row observes.
        emptied: The outputs whose state the records empty, which makes a collection in NONMEM's way.
    """
    plan = [sample for arm in table.study.arms for sample in arm.plan]
    collected = {sample.output for sample in plan if sample.start is not None}
    at_points = {sample.output for sample in plan if sample.start is None}
    for name in sorted(collected - at_points):
        if name not in emptied:
            table.sheet.warn_of_rows(
                outputs.equal_to(name) & np.isnan(starts),
                f"the study collects '{name}' over intervals, but with no COLLECTED_FROM this is read as its "
                "total at that time.",
            )
    for name in sorted(at_points - collected):
        table.sheet.warn_of_rows(
            outputs.equal_to(name) & ~np.isnan(starts),
            f"the study samples '{name}' at single times, but COLLECTED_FROM makes this its gain since then. "
            "For a sample at one time leave that cell empty, not 0.",
        )


def _seconds_by_the_clock(table: MappedTable, ends: Column, starts: Column) -> Floats:
    """The length of each collection, and NaN where there is no start."""
    sheet = table.sheet
    is_given = starts.given()
    if not is_given.any():
        return np.full(len(sheet), np.nan)
    dates = table.column("DATE")
    is_alike = clock.is_clock(ends) and clock.is_clock(starts)
    has_dates = _has_dates(starts)
    if not is_alike or has_dates != (dates is not None or _has_dates(ends)):
        cause = f"The start {{cell}} is not written like the end of its collection in {ends.label}"
        sheet.refuse(is_given, starts, cause, _SAME_FORM)
    # Every cell of a column of timestamps must hold one, so the first stands in for the empty ones.
    stand_in = starts.cells[int(is_given.argmax())]
    filled = starts.with_cells(
        [cell if given else stand_in for cell, given in zip(starts.cells, is_given, strict=True)]
    )
    readings = [
        end - start
        for end in clock.timestamps(sheet, ends, dates)
        for start in clock.timestamps(sheet, filled, None)
    ]
    is_unclear = is_given & (np.ptp(readings, axis=0) > 0)
    sheet.refuse(
        is_unclear,
        starts,
        "The date {cell} could have the day or the month first",
        "Write dates as 2024-01-31",
    )
    return np.where(is_given, readings[0], np.nan)


def _has_dates(column: Column) -> bool:
    """For a column of clock times: whether any is more than hours, minutes and seconds."""
    return any(not is_missing(cell) and not _HOURS_FIRST.match(cell) for cell in column.coded.distinct)
