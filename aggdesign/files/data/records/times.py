"""The time of each event record: elapsed time as it is, or clock times and dates as NM-TRAN reads them."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.tables import Column, clock
from aggdesign.files.tables.units import SECONDS, time_unit, to_study_time

_HOUR = SECONDS["h"]


class Times(NamedTuple):
    """In the study's unit."""

    values: Floats
    factor: float
    """Takes a length of time, such as II, from the table's unit to the study's."""


def read_times(table: Mapped, subjects: Subjects, resets: Bools) -> Times:
    """Clock times count from the subject's first record, and from each of the `resets`."""
    sheet = table.sheet
    column = table.independent("TIME")
    sheet.refuse(~column.given(), column, f"{column.label} is missing", "Give it on every row")
    dates = table.column("DATE")
    if clock.is_clock(column):
        readings = clock.readings(sheet, column, dates)
        return _since_start(table, readings, subjects.latest(resets), dates or column)
    values = sheet.numbers(column)
    if table.study.model.system.independent != "t":
        return Times(values, 1.0)
    if dates is not None and dates.given().any():
        starts = subjects.latest(resets)
        if _is_hour_of_day(table, column, dates, subjects, resets):
            readings = [values * _HOUR + seconds for seconds in clock.midnights(sheet, dates)]
            return _since_start(table, readings, starts, dates)
    factor = to_study_time(sheet, column, table.study)
    return Times(values * factor, factor)


def _since_start(table: Mapped, readings: list[Floats], starts: Ints, dates: Column) -> Times:
    elapsed = [seconds - seconds[starts] for seconds in readings]
    cause = "The dates could have the day or the month first"
    fix = "Write them as 2024-01-31, or name a column of day-first dates DAT1"
    table.sheet.refuse(elapsed[0] != elapsed[-1], dates, cause, fix)
    unit = table.study.time_unit
    table.sheet.notes.append(
        f"Clock times are counted in {unit} from each subject's first record, or from its last reset."
    )
    return Times(elapsed[0] / SECONDS[unit], _HOUR / SECONDS[unit])


def _is_hour_of_day(table: Mapped, column: Column, dates: Column, subjects: Subjects, resets: Bools) -> bool:
    """Whether plain numbers beside dates are the hour on that date, as NM-TRAN always takes them.

    Many tables keep dates beside elapsed time, and adding the days would count them twice. So the numbers
    must fit one of the two meanings, and not the other.
    """
    sheet = table.sheet
    values = sheet.numbers(column)
    own_unit = time_unit(column.unit)
    unit = own_unit or table.study.time_unit
    fits_clock = own_unit in (None, "h") and bool(((values >= 0) & (values < 24)).all())
    unused = f"{dates.label} is not used: {column.label} is taken to be the elapsed time."
    try:
        calendars = clock.midnights(sheet, dates)
    except InputError:
        if fits_clock:
            raise
        sheet.notes.append(unused)
        return False
    starts = subjects.latest(resets | _occasion_restarts(table, subjects, values))
    elapsed = (values - values[starts]) * SECONDS[unit]
    days = [midnights - midnights[starts] for midnights in calendars]
    if not days[0].any():
        is_hour = fits_clock and unit == "h" and bool(values[starts].any())
        if not is_hour and not np.array_equal(calendars[0], calendars[0][subjects.latest(resets)]):
            sheet.notes.append(unused)
        return is_hour and np.array_equal(starts, subjects.latest(resets))
    fits_elapsed = any(_within_a_day(elapsed - passed, starts) for passed in days)
    if fits_elapsed and not (fits_clock and unit == "h"):
        sheet.notes.append(f"{unused} NONMEM would add the days to it.")
        return False
    if fits_clock and not fits_elapsed:
        return True
    cause = (
        f"{column.label} could be the hour on that date, or the elapsed time"
        if fits_clock
        else f"{column.label} is not an hour of the day, and as the elapsed time it disagrees with the dates"
    )
    fix = f"Write hours of the day as hh:mm, or remove {dates.label} if {column.label} is the elapsed time"
    raise sheet.fault(cause, fix, int(np.argmax(days[0] != 0)), dates)


def _occasion_restarts(table: Mapped, subjects: Subjects, values: Floats) -> Bools:
    """The rows at which elapsed time would start again with a new occasion."""
    name = table.study.data.occasion
    column = table.sheet.find(name) if name else None
    if column is None:
        return np.zeros(len(values), dtype=np.bool_)
    occasions = column.coded.codes
    return (occasions != occasions[subjects.previous]) & (values < values[subjects.previous])


def _within_a_day(offsets: Floats, starts: Ints) -> bool:
    """Whether each stretch has an hour of the day for its start that puts every record on its date."""
    earliest = np.zeros(len(offsets))
    latest = np.zeros(len(offsets))
    np.minimum.at(earliest, starts, offsets)
    np.maximum.at(latest, starts, offsets)
    # Nominal times may be an hour or two from the actual ones, which the dates follow.
    return bool((latest - earliest < clock.DAY + 2 * _HOUR).all())
