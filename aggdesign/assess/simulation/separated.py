"""Trials in which some estimate is infinite, as with complete separation or no events: which, and in what."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.results import Table
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.study import Model

CAUSES = "complete separation, no events or a fit that runs away"
"""Why a trial has no finite estimate, as sentences give it."""
_MOST_NAMED = 10


class Separated(NamedTuple):
    """Those among some trials.

    Attributes:
        parameters: For each one's replicate number, the parameters that have no finite estimate in it.
    """

    parameters: Mapping[int, tuple[str, ...]]

    @classmethod
    def of(cls, numbers: Floats | Ints, names: Sequence[str], is_infinite: Bools) -> "Separated":
        """From the numbers of the separated trials, and their rows of (trials, names)."""
        rows = zip(numbers.tolist(), is_infinite, strict=True)
        return cls({int(number): tuple(compress(names, row)) for number, row in rows})

    @property
    def trials(self) -> int:
        """How many there are."""
        return len(self.parameters)

    @property
    def by_parameter(self) -> dict[str, int]:
        """In how many of them each parameter has no finite estimate."""
        named = [name for names in self.parameters.values() for name in names]
        return {name: named.count(name) for name in dict.fromkeys(named)}

    def rows(self) -> list[dict[str, Any]]:
        """As the JSON has them."""
        return [{"replicate": number, "parameters": list(names)} for number, names in self.parameters.items()]

    def description(self, among: int, what: str = "trials") -> str:
        """A sentence that counts them, and names the parameters and the first few replicates."""
        numbers = list(map(str, self.parameters))
        if len(numbers) > _MOST_NAMED:
            numbers[_MOST_NAMED:] = [f"and {len(numbers) - _MOST_NAMED} more"]
        counts = ", ".join(f"{name} in {count}" for name, count in self.by_parameter.items())
        return (
            f"{self.trials} of {among} {what} had {CAUSES}, and so no finite estimate ({counts}): "
            f"replicate{'s' if self.trials > 1 else ''} {', '.join(numbers)}."
        )

    def warning(self, among: int, fate: str, what: str = "trials") -> Iterator[WarningText]:
        """The description with what became of them, if there are any."""
        if self.trials:
            text = f"{self.description(among, what)} {fate}"
            yield WarningText(WarningKind.SEPARATION, text, self.by_parameter)


def can_separate(model: Model) -> bool:
    """Whether it has a response, a count, a score or an event. Only then do results count such trials."""
    return model.has_outcomes


def separation_table(by_label: Mapping[str, Separated], head: str) -> Iterator[Table]:
    """The table "separation", if any of these sets of trials has some. `head` says what the labels are."""
    rows = [
        (label, number, " ".join(names))
        for label, separated in by_label.items()
        for number, names in separated.parameters.items()
    ]
    if rows:
        title = f"Trials with {CAUSES}"
        yield Table("separation", title, (head, "replicate", "parameters"), rows, shown=False)
