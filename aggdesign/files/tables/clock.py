"""Clock times and dates as seconds on one axis."""

import datetime
import re
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.tables.numerals import is_missing
from aggdesign.files.tables.sheet import Column, Sheet

SECONDS_A_DAY = 86400.0

_CLOCK = re.compile(
    r"(?P<sign>-?)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(:(?P<seconds>[0-5]\d([.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(z|utc|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"\d+([-/.])\w+\1\d+"  # 2024-01-31, 31/1/24
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"  # 31JAN2024, 31 January 24
    r"|[A-Za-z]{3,9} \d\d?, \d{4}"  # January 31, 2024
)
_DATE_AND_CLOCK = re.compile(r"(?P<date>.*?\d),?[ T:](?P<clock>\d\d?:\d\d.*)")
_MIDNIGHT = "0"
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:letters]: number for number, name in enumerate(_MONTHS.split(), start=1) for letters in (3, 4, 9)
}
"""By a month's whole name, and by its first three or four letters."""
_DATE_ORDERS = {"DAT1": ("dmy",), "DAT2": ("ymd",), "DAT3": ("ydm",), "DATE": ("mdy", "dmy")}
"""NONMEM's names for a column of dates. Plain DATE is too common a name to imply its month-first order."""
_LAST_SHORT_YEAR_AFTER_2000 = 50


def is_clock(column: Column) -> bool:
    """Whether its times are written as on a clock or a calendar."""
    if column.coded.plain_numbers is not None:
        return False
    return any(_CLOCK.fullmatch(cell) or _DATE.match(cell) for cell in column.coded.distinct)


def elapsed_seconds(sheet: Sheet, times: Column) -> Floats:
    """Hours and minutes, such as 36:30, as a length of time in seconds. NaN where a cell is missing."""
    return np.array(sheet.parsed(times, _clock_seconds))


def timestamps(sheet: Sheet, times: Column, dates: Column | None) -> list[Floats]:
    """Each row's date and clock time, in seconds since an arbitrary origin.

    Args:
        sheet: The table, by which a fault is placed.
        times: Clock times. Where they hold dates too, those take the place of `dates`.
        dates: The column of dates, if there is one.

    Returns:
        One array of shape (rows,), or two if the day and the month could be in either order.
    """
    if any(map(_DATE.match, times.coded.distinct)):
        date_cells, clock_cells = zip(*sheet.parsed(times, _date_and_clock), strict=True)
        dates = times.with_cells(date_cells)
        times = times.with_cells(clock_cells)
    since_midnight = elapsed_seconds(sheet, times)
    if dates is None:
        return [since_midnight]
    return [since_midnight + seconds for seconds in midnights(sheet, dates)]


def midnights(sheet: Sheet, dates: Column) -> list[Floats]:
    """The second at which each row's date begins.

    Returns:
        One array of shape (rows,) for each order of day, month and year under which every cell is a date.
        The column's name says which orders are tried, and there are at most two.
    """
    readings = []
    faults = []
    for order in _DATE_ORDERS.get(dates.label.upper(), _DATE_ORDERS["DATE"]):
        try:
            days = sheet.parsed(dates, partial(_day_number, order=order))
        except InputError as fault:
            faults.append(fault)
        else:
            readings.append(SECONDS_A_DAY * np.array(days))
    if not readings:
        raise faults[0]
    return readings


def _date_and_clock(cell: str) -> tuple[str, str]:
    if not _DATE.match(cell):
        fix = "Give every row a date and a time. For elapsed time in a spreadsheet, use the format [h]:mm"
        raise InputError(f"'{cell[:40]}' has no date, and other rows do", fix)
    match = _DATE_AND_CLOCK.fullmatch(cell)
    if match is None:
        return cell, _MIDNIGHT
    return match["date"], match["clock"]


def _clock_seconds(cell: str) -> float:
    """A time with a zone is moved to UTC."""
    if cell == _MIDNIGHT:
        return 0.0
    if is_missing(cell):
        return np.nan
    match = _CLOCK.fullmatch(cell)
    if match is None:
        fix = "Write every time as hh:mm, or every time as a number"
        raise InputError(f"'{cell[:40]}' is not a clock time, and other rows are", fix)
    hours = int(match["hours"])
    minutes = int(match["minutes"])
    seconds = float((match["seconds"] or "0").replace(",", "."))
    if match["half"]:
        hours %= 12
        if match["half"].lower() == "pm":
            hours += 12
    if match["zone"]:
        zone_sign = match["zone"][0]
        hours -= int(match["zone"])
        minutes -= int(zone_sign + (match["zone_minutes"] or "0"))
    total = 3600 * hours + 60 * minutes + seconds
    return -total if match["sign"] else total


def _day_number(cell: str, order: str) -> float:
    """A whole number alone counts days, as in NONMEM; eight digits are yyyymmdd."""
    text = re.sub(r"[ T]00:00(:00)?$", "", cell)
    if re.fullmatch(r"-?\d{1,5}", text):
        return float(text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    try:
        numbers = [_MONTH_NUMBERS.get(part) or int(part) for part in parts]
        fields = dict(zip(_evident_order(parts, order), numbers, strict=True))
        date = datetime.date(_full_year(fields["y"]), fields["m"], fields["d"])
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"'{cell[:40]}' is not a date", "Write dates as 2024-01-31") from None
    return float(date.toordinal())


def _evident_order(parts: list[str], assumed: str) -> str:
    """A leading year of four digits, or a month's name, overrules the order that was assumed."""
    if len(parts[0]) == 4 and parts[0].isdigit():
        return assumed if assumed.startswith("y") else "ymd"
    if parts[0] in _MONTH_NUMBERS:
        return "mdy"
    if parts[1] in _MONTH_NUMBERS:
        return "dmy"
    return assumed


def _full_year(year: int) -> int:
    if year > 99:
        return year
    century = 1900 if year > _LAST_SHORT_YEAR_AFTER_2000 else 2000
    return century + year
