"""The result of `protocol`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.core.results import Table


class ProtocolRow(NamedTuple):
    """One sample of the schedule. Its times are absolute, in the study's unit.

    Attributes:
        arm: The arm's label.
        visit: The visit's name, or the day for a sample outside any visit.
        output: What is observed.
        time: When it is planned. For a collection, its end.
        low: The earliest time at which it may be taken.
        high: The latest.
        label: As in "Day 29, pre-dose".
        clock: As in "08:00".
        window: The window in words, as in "± 15 min" or "within 30 min before dose".
        window_clock: The window by the clock, as in "08:45 to 09:15".
        start: When a collection starts. None for a sample at one time.
    """

    arm: str
    visit: str
    output: str
    time: float
    low: float
    high: float
    label: str
    clock: str
    window: str
    window_clock: str
    start: float | None = None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Protocol(Precision):
    """A schedule that a clinic can run, with all that `evaluate` says of it. `study` has its times.

    Attributes:
        rows: Every sample, arm after arm and in order of time.
        criterion: The name of the criterion by which the efficiencies are measured.
        efficiency: Of the planned times, as a fraction of the optimum within the study's limits, which
            keeps to no grid and may repeat a time.
        efficiency_with_windows: The same, when each subject's samples are spread evenly over the windows.
    """

    command: ClassVar[str] = "protocol"

    rows: tuple[ProtocolRow, ...]
    criterion: str
    efficiency: float
    efficiency_with_windows: float

    def fields(self) -> Mapping[str, Any]:
        """The keys of `evaluate`, the rows and the efficiencies."""
        return {
            "rows": [row._asdict() for row in self.rows],
            "criterion": self.criterion,
            "efficiency": self.efficiency,
            "efficiency_with_windows": self.efficiency_with_windows,
            **super().fields(),
        }

    def tables(self) -> Sequence[Table]:
        """The table "rows", and those of `evaluate`."""
        return [Table("rows", "Samples", ProtocolRow._fields, self.rows), *super().tables()]
