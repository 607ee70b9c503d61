"""The `[protocol]` table: the clinic's clock, and what a practical schedule may cost."""

import datetime
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import Fault, shown
from aggdesign.study import limits
from aggdesign.study.base import Frozen
from aggdesign.study.ranges import plain
from aggdesign.study.settings.questions import Fraction

DAY = 86_400
"""In seconds."""
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::00)?|(24):(00)")


def _clock_text(given: Any) -> str:
    """A time of day as "08:00". TOML's own times, which have no quotes, serve too."""
    text = given.isoformat() if isinstance(given, datetime.time) else given
    found = _CLOCK.fullmatch(text.strip()) if isinstance(text, str) else None
    if found is None:
        fix = 'Write hours and minutes of the 24-hour clock in quotes, such as "08:00" or "20:30"'
        raise Fault(f"{shown(text)} is not a time of day", fix)
    hours, minutes = filter(None, found.groups())
    return f"{int(hours):02}:{minutes}"


def _two_clocks(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise Fault("These are not an opening and a closing time", 'Write ["07:00", "22:00"]')
    return given


def _step_or_list(given: Any) -> str:
    return "<list>" if isinstance(plain(given), list | tuple | range) else "<number>"


def seconds_of(clock: str) -> int:
    """How long after midnight a time of day such as "08:00" is."""
    hours, minutes = clock.split(":")
    return 3600 * int(hours) + 60 * int(minutes)


ClockText = Annotated[str, BeforeValidator(_clock_text)]
_Step = Annotated[float, Field(strict=True, gt=0, le=limits.TIME)]
_AfterDose = Annotated[float, Field(strict=True, ge=0, le=limits.TIME)]
Grid = Annotated[
    Annotated[_Step, Tag("<number>")]
    | Annotated[tuple[_AfterDose, ...], Field(min_length=1, max_length=1000), Tag("<list>")],
    Discriminator(_step_or_list),
]


class ProtocolSettings(Frozen):
    """How `protocol` turns a design into a schedule that a clinic can run."""

    start: ClockText | None = Field(None, description='The clock at time 0. Default: "08:00".')
    hours: Annotated[tuple[ClockText, ClockText], BeforeValidator(_two_clocks)] | None = Field(
        None, description='When samples can be taken, such as ["07:00", "22:00"]. Default: at any hour.'
    )
    grid: Grid | None = Field(
        None, description="The times after a dose to choose from: a step, or a list. Default: a clinic's."
    )
    efficiency: Fraction | None = Field(
        None, description="The least efficiency that the schedule with its windows should keep."
    )

    def _verify(self) -> None:
        if self.start == "24:00":
            raise InputError("Time 0 lies within Day 1", 'For midnight write "00:00"', "start")
        if self.hours is not None and self.hours[0] == self.hours[1]:
            cause = "The clinic opens and closes at the same time"
            raise InputError(cause, "For a clinic that never closes, remove hours", "hours")
        if self.hours == ("24:00", "00:00"):
            raise InputError("The clinic is never open", "Write the opening time first", "hours")
