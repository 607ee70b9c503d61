"""Times as text. Their digits count from the nearest whole number, since 2016.5 is no rounding of 2016."""

import math
from collections.abc import Iterable

_DIGITS = 6
_MOST_DIGITS = 14
"""Beyond these lies the rounding error of binary arithmetic."""


class TimeCell(float):
    """A time in a table: a number to data frames and files, and shown by `time_text`."""


def time_text(time: float, digits: int = _DIGITS) -> str:
    """The whole part in full, and `digits` significant digits of the rest."""
    if not math.isfinite(time):
        return str(time)
    time = float(f"{time:.{_MOST_DIGITS}g}") + 0.0  # Adding 0 turns -0 into 0.
    rest = abs(time - round(time))
    if rest:
        time = round(time, digits - 1 - math.floor(math.log10(rest)))
    return f"{time:.{_MOST_DIGITS}g}"


def time_texts(times: Iterable[float]) -> list[str]:
    """A text for each time, with as many more digits as it takes to tell different times apart."""
    times = list(times)
    distinct = len({time_text(time, _MOST_DIGITS) for time in times})
    for digits in range(_DIGITS, _MOST_DIGITS + 1):
        texts = [time_text(time, digits) for time in times]
        if len(set(texts)) >= distinct:
            break
    return texts
