"""Numbers as people write them, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from aggdesign.core.errors import InputError

WITH_POINT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
"""12, 1.5, 1e-3, and Fortran's 1D-3."""
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""1.234 and 1,234 are each a little over one, or over a thousand."""

_WITH_COMMA = re.compile(r"[+-]?(\d+,\d*|,\d+)([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*((?P<mark>[.,])\d+)?", re.ASCII
)
"""With separators between the thousands: 1,234.5 or 1 234 567."""
_OTHER_MARK = {".": ",", ",": "."}
_MISSING = {
    "",
    ".",
    "-",
    "–",
    "—",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "<na>",
    "null",
    "none",
    "nr",
    "missing",
}


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual ways to write that there is no value."""
    return cell.casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    """A loose test that tells data from names and units. It is also true of clock times and dates."""
    return re.fullmatch(r"[-+−<]?[.,]?\d[\d.,:/ T+-]*([eEdD][+-]?\d+)?", cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show for certain."""
    marks = set()
    for cell in cells:
        if AMBIGUOUS.fullmatch(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped["mark"] or _OTHER_MARK.get(grouped["group"], ""))
        elif "," in cell and _WITH_COMMA.fullmatch(cell):
            marks.add(",")
        elif "." in cell and WITH_POINT.fullmatch(cell):
            marks.add(".")
    return marks - {""}


def thousands_separators(cells: Iterable[str]) -> set[str]:
    """The separators between thousands that these cells show for certain."""
    matches = (_GROUPED.fullmatch(cell) for cell in cells if not AMBIGUOUS.fullmatch(cell))
    return {match["group"] for match in matches if match}


def parse_number(cell: str, decimal_mark: str) -> float:
    """The cell's value, which is finite, or NaN if it is missing.

    Args:
        cell: Its text.
        decimal_mark: "." or ",", to settle 1.234 and 1,234. If it is empty, such a cell is a fault.
    """
    text = cell.replace("−", "-")
    if AMBIGUOUS.fullmatch(text):
        if not decimal_mark:
            as_decimal = text.replace(",", ".")
            as_thousands = re.sub("[.,]", "", text)
            fix = "Use one decimal mark throughout the file, and no thousands separators"
            raise InputError(f"'{cell}' could mean {as_decimal} or {as_thousands}", fix)
        ungrouped = text.replace(_OTHER_MARK[decimal_mark], "")
        return float(ungrouped.replace(",", "."))
    if not WITH_POINT.fullmatch(text):
        if is_missing(text):
            return math.nan
        grouped = _GROUPED.fullmatch(text)
        if grouped and grouped["group"] != grouped["mark"]:
            text = text.replace(grouped["group"], "")
        elif not _WITH_COMMA.fullmatch(text):
            raise InputError(f"'{cell[:40]}' is not a number", "Write a number, or '.' if it is missing")
    number = float(text.replace(",", ".").lower().replace("d", "e"))
    if not math.isfinite(number):
        raise InputError(f"'{cell[:40]}' is too large a number")
    return number
