"""The time of each event record: elapsed time as it is, or clock times and dates as NM-TRAN reads them."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.tables import Column, clock
from aggdesign.files.tables.sheet import first_row
from aggdesign.files.tables.units import SECONDS_IN, factor_to_study_time, time_unit

_HOUR = SECONDS_IN["h"]
_NOMINAL_TIME_ERROR = 2 * _HOUR
"""Nominal times may be an hour or two from the actual ones, which the dates follow."""


class Times(NamedTuple):
    """The times of a table's records.

    Attributes:
        values: Shape (rows,), in the study's unit.
        factor: Takes a length of time, such as II, from the table's unit to the study's.
    """

    values: Floats
    factor: float


def read_times(table: MappedTable, subjects: Subjects, is_reset: Bools) -> Times:
    """Read TIME and DATE. Clock times count from the subject's first record, and from each reset."""
    sheet = table.sheet
    column = table.independent("TIME")
    sheet.refuse(~column.given(), column, f"{column.label} is missing", "Give it on every row")
    dates = table.column("DATE")
    if clock.is_clock(column):
        timestamps = clock.timestamps(sheet, column, dates)
        return _since_start(table, timestamps, subjects.last_marked(is_reset), dates or column)
    values = sheet.numbers(column)
    if table.study.model.system.independent != "t":
        return Times(values, 1.0)
    if dates and dates.given().any() and _is_hour_of_day(table, column, dates, subjects, is_reset):
        timestamps = [values * _HOUR + seconds for seconds in clock.midnights(sheet, dates)]
        return _since_start(table, timestamps, subjects.last_marked(is_reset), dates)
    factor = factor_to_study_time(sheet, column, table.study)
    return Times(values * factor, factor)


def _since_start(table: MappedTable, timestamps: list[Floats], start_rows: Ints, dates: Column) -> Times:
    """The time from each row's start row. Dates that can be read in two ways must give the same in both."""
    elapsed = [seconds - seconds[start_rows] for seconds in timestamps]
    cause = "The dates could have the day or the month first"
    fix = "Write them as 2024-01-31, or name a column of day-first dates DAT1"
    table.sheet.refuse(elapsed[0] != elapsed[-1], dates, cause, fix)
    unit = table.study.time_unit
    table.sheet.warn(
        f"Clock times are counted in {unit} from each subject's first record, or from its last reset."
    )
    return Times(elapsed[0] / SECONDS_IN[unit], _HOUR / SECONDS_IN[unit])


def _is_hour_of_day(
    table: MappedTable, column: Column, dates: Column, subjects: Subjects, is_reset: Bools
) -> bool:
    """Whether plain numbers beside dates are the hour on that date, as NM-TRAN always takes them.

    Many tables keep dates beside elapsed time, and adding the days would count them twice. So the numbers
    must fit one of the two meanings, and not the other.
    """
    sheet = table.sheet
    values = sheet.numbers(column)
    stated_unit = time_unit(column.unit)
    unit = stated_unit or table.study.time_unit
    fits_clock = stated_unit in (None, "h") and bool(((values >= 0) & (values < 24)).all())
    fits_clock_in_hours = fits_clock and unit == "h"
    dates_are_unused = f"{dates.label} is not used: {column.label} is taken to be the elapsed time."
    try:
        date_readings = clock.midnights(sheet, dates)
    except InputError:
        if fits_clock:
            raise
        sheet.warn(dates_are_unused)
        return False

    start_rows = subjects.last_marked(is_reset | _occasion_restarts(table, subjects, values))
    elapsed_by_time = (values - values[start_rows]) * SECONDS_IN[unit]
    elapsed_by_date = [midnights - midnights[start_rows] for midnights in date_readings]
    is_on_another_day = elapsed_by_date[0] != 0
    if not is_on_another_day.any():
        # The dates cannot tell the two meanings apart. A start other than 0 speaks for the hour.
        reset_rows = subjects.last_marked(is_reset)
        if fits_clock_in_hours and values[start_rows].any():
            return np.array_equal(start_rows, reset_rows)
        midnights = date_readings[0]
        if not np.array_equal(midnights, midnights[reset_rows]):
            sheet.warn(dates_are_unused)
        return False

    fits_elapsed = any(_within_a_day(elapsed_by_time - by_date, start_rows) for by_date in elapsed_by_date)
    if fits_elapsed and not fits_clock_in_hours:
        sheet.warn(f"{dates_are_unused} NONMEM would add the days to it.")
        return False
    if fits_clock and not fits_elapsed:
        return True
    if fits_clock:
        problem = "could be the hour on that date, or the elapsed time"
    else:
        problem = "is not an hour of the day, and as the elapsed time it disagrees with the dates"
    fix = f"Write hours of the day as hh:mm, or remove {dates.label} if {column.label} is the elapsed time"
    raise sheet.fault(f"{column.label} {problem}", fix, first_row(is_on_another_day), dates)


def _occasion_restarts(table: MappedTable, subjects: Subjects, times: Floats) -> Bools:
    """The rows at which elapsed time would start again with a new occasion."""
    name = table.study.data.occasion
    column = table.sheet.find(name) if name else None
    if column is None:
        return np.zeros(len(times), dtype=np.bool_)
    occasions = column.coded.codes
    is_new_occasion = occasions != occasions[subjects.previous]
    return is_new_occasion & (times < times[subjects.previous])


def _within_a_day(offsets: Floats, start_rows: Ints) -> bool:
    """Whether each start can be given an hour of the day that puts every record after it on its date.

    Args:
        offsets: In seconds. Each row's elapsed time, less the whole days that its date says have passed.
        start_rows: The row from which each row's time is counted.
    """
    earliest = np.zeros(len(offsets))
    latest = np.zeros(len(offsets))
    np.minimum.at(earliest, start_rows, offsets)
    np.maximum.at(latest, start_rows, offsets)
    return bool((latest - earliest < clock.SECONDS_A_DAY + _NOMINAL_TIME_ERROR).all())
