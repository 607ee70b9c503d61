"""Clock times and dates as seconds on one axis."""

import datetime
import re
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.tables.numerals import is_missing
from aggdesign.files.tables.sheet import Column, Sheet

CLOCK = re.compile(
    r"(?P<sign>-?)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(:(?P<seconds>[0-5]\d([.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(z|utc|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
DATE_AND_CLOCK = re.compile(r"(?P<date>.*?\d),?[ T:](?P<clock>\d\d?:\d\d.*)")
MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(MONTHS.split(), start=1) for size in (3, 4, 9)}
DATE_ORDERS = {"DAT1": ("dmy",), "DAT2": ("ymd",), "DAT3": ("ydm",), "DATE": ("mdy", "dmy")}
"""NONMEM's names for a column of dates. Plain DATE is too common a name to imply its month-first order."""
DAY = 86400.0


def is_clock(column: Column) -> bool:
    """Whether its times are written as on a clock or a calendar."""
    if column.coded.plain_numbers is not None:
        return False
    return any(CLOCK.fullmatch(cell) or _has_date(cell) for cell in column.coded.distinct)


def elapsed_seconds(sheet: Sheet, times: Column) -> Floats:
    """Hours and minutes, such as 36:30, as a length of time."""
    return np.array(sheet.parsed(times, _clock_seconds))


def readings(sheet: Sheet, times: Column, dates: Column | None) -> list[Floats]:
    """Seconds since some origin: once, or twice if the day and the month could be in either order."""
    if any(map(_has_date, times.coded.distinct)):
        parts = sheet.parsed(times, _split)
        dates, times = (times._replace(cells=cells) for cells in zip(*parts, strict=True))
    clock = elapsed_seconds(sheet, times)
    return [clock] if dates is None else [clock + seconds for seconds in midnights(sheet, dates)]


def midnights(sheet: Sheet, dates: Column) -> list[Floats]:
    """The seconds at which each date begins: once, or twice if the day and the month could be swapped."""
    found, faults = [], []
    for order in DATE_ORDERS.get(dates.label.upper(), DATE_ORDERS["DATE"]):
        try:
            found.append(DAY * np.array(sheet.parsed(dates, partial(_day_number, order=order))))
        except InputError as fault:
            faults.append(fault)
    if not found:
        raise faults[0]
    return found


def _has_date(cell: str) -> bool:
    return (
        re.match(r"\d+([-/.])\w+\1\d+|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}", cell)
        is not None
    )


def _split(cell: str) -> tuple[str, str]:
    if not _has_date(cell):
        fix = "Give every row a date and a time. For elapsed time in a spreadsheet, use the format [h]:mm"
        raise InputError(f"'{cell[:40]}' has no date, and other rows do", fix)
    match = DATE_AND_CLOCK.fullmatch(cell)
    return (match["date"], match["clock"]) if match else (cell, "0")


def _clock_seconds(cell: str) -> float:
    if cell == "0" or is_missing(cell):
        return 0.0 if cell == "0" else np.nan
    match = CLOCK.fullmatch(cell)
    if match is None:
        fix = "Write every time as hh:mm, or every time as a number"
        raise InputError(f"'{cell[:40]}' is not a clock time, and other rows are", fix)
    hours, minutes = int(match["hours"]), int(match["minutes"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    if match["zone"]:
        hours -= int(match["zone"])
        minutes -= int(match["zone"][0] + (match["zone_minutes"] or "0"))
    seconds = 3600 * hours + 60 * minutes + float((match["seconds"] or "0").replace(",", "."))
    return -seconds if match["sign"] else seconds


def _day_number(cell: str, order: str) -> float:
    """A whole number alone counts days, as in NONMEM; eight digits are yyyymmdd."""
    text = re.sub(r"[ T]00:00(:00)?$", "", cell)
    if re.fullmatch(r"-?\d{1,5}", text):
        return float(text)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text).lower())
    try:
        if len(parts[0]) == 4 and parts[0].isdigit():
            order = order if order.startswith("y") else "ymd"
        elif parts[0] in MONTH_NUMBERS or parts[1] in MONTH_NUMBERS:
            order = "mdy" if parts[0] in MONTH_NUMBERS else "dmy"
        field = dict(zip(order, (MONTH_NUMBERS.get(part) or int(part) for part in parts), strict=True))
        year = field["y"] + (0 if field["y"] > 99 else 1900 if field["y"] > 50 else 2000)
        return float(datetime.date(year, field["m"], field["d"]).toordinal())
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"'{cell[:40]}' is not a date", "Write dates as 2024-01-31") from None
