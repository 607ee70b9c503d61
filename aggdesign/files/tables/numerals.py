"""Numbers as people write them, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from aggdesign.core.errors import InputError

MISSING = {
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
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
COMMA = re.compile(r"[+-]?(\d+,\d*|,\d+)([eEdD][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*((?P<mark>[.,])\d+)?", re.ASCII
)
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
"""1.234 and 1,234 are each a little over one, or over a thousand."""
OTHER_MARK = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def looks_numeric(cell: str) -> bool:
    """Also true of clock times and dates."""
    return re.fullmatch(r"[-+−<]?[.,]?\d[\d.,:/ T+-]*([eEdD][+-]?\d+)?", cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    marks = set()
    for cell in cells:
        if EITHER.fullmatch(cell):
            continue
        if grouped := GROUPED.fullmatch(cell):
            marks.add(grouped["mark"] or OTHER_MARK.get(grouped["group"], ""))
        elif "," in cell and COMMA.fullmatch(cell):
            marks.add(",")
        elif "." in cell and PLAIN.fullmatch(cell):
            marks.add(".")
    return marks - {""}


def parse_number(cell: str, mark: str) -> float:
    """NaN for a missing value. `mark` settles 1.234 and 1,234: it is the decimal mark, or "" if in doubt."""
    text = cell.replace("−", "-")
    if EITHER.fullmatch(text):
        if not mark:
            small, large = text.replace(",", "."), re.sub("[.,]", "", text)
            fix = "Use one decimal mark throughout the file, and no thousands separators"
            raise InputError(f"'{cell}' could mean {small} or {large}", fix)
        return float(text.replace(OTHER_MARK[mark], "").replace(",", "."))
    if not PLAIN.fullmatch(text):
        if is_missing(text):
            return math.nan
        grouped = GROUPED.fullmatch(text)
        if grouped and grouped["group"] != grouped["mark"]:
            text = text.replace(grouped["group"], "")
        elif not COMMA.fullmatch(text):
            raise InputError(f"'{cell[:40]}' is not a number", "Write a number, or '.' if it is missing")
    number = float(text.replace(",", ".").lower().replace("d", "e"))
    if not math.isfinite(number):
        raise InputError(f"'{cell[:40]}' is too large a number")
    return number
