"""The calendar day and the time of day of a study's times, and lengths of time in words."""

import math
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.study.settings.protocol import DAY, seconds_of
from aggdesign.study.study import Study

ASSUMED_START = "08:00"
ASSUMED_START_NOTE = (
    f"The clock times assume that time 0 is at {ASSUMED_START}. Set start in [protocol] to change that."
)
MINUTE = 60
HOUR = 3600
_SECONDS_IN = {"s": 1, "min": MINUTE, "h": HOUR, "day": DAY}
_DAYTIME = (6 * HOUR, 23 * HOUR)
_LONGEST_IN_HOURS = 7 * DAY
_LONGEST_WITH_SECONDS = 10 * MINUTE


def has_clock(study: Study) -> bool:
    """Whether the study's samples lie along time. Those of a dose-response model do not."""
    return study.model.independent in ("t", "time")


class Clock(NamedTuple):
    """Day 1 is the calendar day of time 0. The day before it is Day -1: there is no Day 0.

    Attributes:
        unit: The seconds in one unit of the study's time.
        start: The seconds from the midnight that begins Day 1 to time 0.
        is_assumed: Whether the study leaves `start` unsaid.
        hours: The seconds from midnight at which the clinic opens and closes. None if it never closes.
    """

    unit: int
    start: int
    is_assumed: bool
    hours: tuple[int, int] | None

    @classmethod
    def of(cls, study: Study) -> "Clock":
        """The study's clock. A model whose independent variable is not time is refused."""
        if not has_clock(study):
            cause = (
                "A protocol gives days and clock times, and this model's independent variable is "
                f"'{study.model.independent}', not time"
            )
            raise InputError(cause, "Use `optimize` and `windows` for it", "model.independent")
        settings = study.protocol
        hours = settings.hours and (seconds_of(settings.hours[0]), seconds_of(settings.hours[1]))
        start = seconds_of(settings.start or ASSUMED_START)
        return cls(_SECONDS_IN[study.time_unit], start, settings.start is None, hours)

    def day(self, time: float) -> int:
        """The number of the calendar day. Midnight begins a day."""
        days = self._shown_seconds(time) // DAY
        return days + 1 if days >= 0 else days

    def day_text(self, time: float) -> str:
        """As in "Day 29"."""
        return f"Day {self.day(time)}"

    def time_of_day(self, time: float, to_the_second: bool = False) -> str:
        """As in "08:30". Seconds are shown on request, and in a study that is timed in seconds or minutes."""
        hours, rest = divmod(self._shown_seconds(time, to_the_second) % DAY, HOUR)
        minutes, seconds = divmod(rest, MINUTE)
        return f"{hours:02}:{minutes:02}" + (f":{seconds:02}" if seconds else "")

    def day_and_time(self, time: float) -> str:
        """As in "Day 29 08:30"."""
        return f"{self.day_text(time)} {self.time_of_day(time)}"

    def length_text(self, length: float) -> str:
        """As in "30 min", "1 h 30 min", "120 h" and "14 days". The sign is left out."""
        exact = round(abs(length) * self.unit, 4)
        if exact < MINUTE:
            return f"{exact:.3g} s" if exact else "0 min"
        has_seconds = self.unit <= MINUTE or exact < _LONGEST_WITH_SECONDS
        rest = round(exact) if has_seconds else MINUTE * round(exact / MINUTE)
        parts = []
        if rest > _LONGEST_IN_HOURS or (self.unit == DAY and rest % DAY == 0):
            days, rest = divmod(rest, DAY)
            parts.append("1 day" if days == 1 else f"{days} days")
        for size, name in ((HOUR, "h"), (MINUTE, "min"), (1, "s")):
            count, rest = divmod(rest, size)
            if count:
                parts.append(f"{count} {name}")
        return " ".join(parts)

    def or_daytime(self) -> "Clock":
        """With the hours from 06:00 to 23:00, if the study gives none."""
        return self._replace(hours=self.hours or _DAYTIME)

    def is_open(self, time: float) -> bool:
        """Whether a sample can be taken then. The opening and the closing time both count as open."""
        return self._since_opening(time) <= self._open_seconds

    def open_around(self, time: float) -> tuple[float, float]:
        """From the opening before a time to the closing after it. In closed hours, just that time."""
        if self._open_seconds == DAY:
            return -math.inf, math.inf
        if not self.is_open(time):
            return time, time
        opening = round(time * self.unit - self._since_opening(time))
        return min(opening / self.unit, time), max((opening + self._open_seconds) / self.unit, time)

    def _since_opening(self, time: float) -> float:
        opens, _ = self.hours or (0, DAY)
        return round(self.start + time * self.unit - opens, 3) % DAY

    @property
    def _open_seconds(self) -> int:
        """How long the clinic is open each day. It may close after midnight."""
        opens, closes = self.hours or (0, DAY)
        return (closes - opens) % DAY or DAY

    def _shown_seconds(self, time: float, to_the_second: bool = False) -> int:
        """From the start of Day 1, rounded as it is shown, so that the day and the clock agree."""
        step = 1 if to_the_second or self.unit <= MINUTE else MINUTE
        return self.start + step * math.floor(time * self.unit / step + 0.5)
