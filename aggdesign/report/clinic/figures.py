"""Numbers as a protocol writes them: few digits, no exponent where one can be avoided, and a unit."""

import math

from aggdesign.study.clinic.clock import Clock

_PLAIN_RANGE = (1e-5, 1e9)
"""Beyond these sizes a number needs an exponent to be read."""
_PLURAL_UNITS = ("years", "months", "weeks", "days", "hours")


def rounded(number: float, digits: int = 3) -> str:
    """To this many significant digits, as in "0.15", "12.3" and "12300"."""
    text = f"{number + 0.0:.{digits}g}"
    if "e" in text and _PLAIN_RANGE[0] <= abs(number) < _PLAIN_RANGE[1]:
        decimals = max(digits - 1 - math.floor(math.log10(abs(number))), 0)
        text = f"{float(text):.{decimals}f}"
        text = text.rstrip("0").rstrip(".") if decimals else text
    return text


def padded(number: float, digits: int, size: float) -> str:
    """To the decimal at which a number of this `size` has that many digits, with its zeros, as in "44.0"."""
    if not _PLAIN_RANGE[0] <= abs(size) < _PLAIN_RANGE[1]:
        return rounded(number, digits)
    decimals = digits - 1 - math.floor(math.log10(abs(size)))
    return f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}"


def typed(number: float) -> str:
    """With all the digits that a user would have given."""
    return rounded(number, 12)


def measured(figure: str, unit: str) -> str:
    """The figure with its unit, if there is one. A unit such as "1/h" is written "per h"."""
    if unit.startswith("1/"):
        return f"{figure} per {unit.removeprefix('1/')}"
    if figure == "1" and unit in _PLURAL_UNITS:
        return f"1 {unit.removesuffix('s')}"
    return f"{figure}{unit}" if unit in ("", "%") else f"{figure} {unit}"


def moment(clock: Clock, time: float) -> str:
    """As in "Day 1 at 08:00"."""
    return f"{clock.day_text(time)} at {clock.time_of_day(time)}"
