"""The seam through which plots and pages learn a result's sampling windows and its start, if it has any."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from aggdesign.assess.evaluate import Precision

if TYPE_CHECKING:
    from aggdesign.questions.protocol.schedule import ProtocolRow


@runtime_checkable
class Windowed(Protocol):
    """A design whose samples each have a window."""

    @property
    def rows(self) -> "Sequence[ProtocolRow]":
        """One for each sample of each arm."""

    @property
    def efficiency_with_windows(self) -> float:
        """Against the best design, when the samples are spread over their windows."""


def start_of(result: Precision) -> Precision | None:
    """The precision of the starting design, which only the result of a search has."""
    return getattr(result, "start", None)


def windows_of(result: Precision, arm_index: int) -> "list[ProtocolRow | None]":
    """The row with the window of each sample in an arm's plan, or None for each if there are no windows."""
    study = result.study
    plan = study.arms[arm_index].plan
    if not isinstance(result, Windowed):
        return [None] * len(plan)
    waiting: dict[tuple[str, float], list[ProtocolRow]] = {}
    for row in result.rows:
        if row.arm == study.arm_names[arm_index]:
            waiting.setdefault((row.output, row.time), []).append(row)
    return [waiting[sample.output, sample.time].pop(0) for sample in plan]
