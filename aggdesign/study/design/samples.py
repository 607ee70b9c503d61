"""The entries of an arm's samples, the visits that group them, and the plan that they make together."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.study.base import Flag, Frozen, FrozenDict, Label, Named
from aggdesign.study.ranges import Pair, Time, shifted
from aggdesign.study.time_text import time_text

_MOST_DECIMALS = 12
_NEAR_AT = 0.25
"""If all of a visit's samples are within this share of its `at`, they look as if counted from time 0."""


class Sample(Frozen):
    """A sample that a search may not move, or may move only within a range of its own."""

    time: Time = Field(description="When it is taken.")
    fixed: Flag = Field(False, description="It stays at this time.")
    range: Pair | None = Field(None, description="It stays within [low, high].")

    def _verify(self) -> None:
        if self.fixed and self.range is not None:
            _check_within(self.time, self.range, "its range", "time")


class Collection(Frozen):
    """What an output gains over an interval, as in a collection of urine. A search does not move it."""

    start: Time = Field(alias="from", description="When the collection starts.")
    to: Time = Field(description="When it ends.")

    def _verify(self) -> None:
        if self.to <= self.start:
            cause = f"This collection ends at {time_text(self.to)}, which is not after its start"
            raise InputError(cause, "Write from below to", "to")


def _form(given: Any) -> str:
    if isinstance(given, Mapping):
        return "<collection>" if given.keys() & {"from", "start", "to"} else "<sample>"
    if isinstance(given, Collection):
        return "<collection>"
    return "<sample>" if isinstance(given, Sample) else "<number>"


Entry = Annotated[
    Annotated[Time, Tag("<number>")]
    | Annotated[Sample, Tag("<sample>")]
    | Annotated[Collection, Tag("<collection>")],
    Discriminator(_form),
]
Entries = Named[tuple[Entry, ...]]
"""The samples of each output, as they are typed."""


class Visit(Frozen):
    """A stay at the clinic. Its samples and their limits count from `at`."""

    name: Label = Field("", description='A label, such as "Week 4".')
    at: Time = Field(description="The time that its samples count from, usually that of a dose.")
    samples: Entries = Field(description="The samples of each output.")
    times: Pair | None = Field(None, description="[low, high] for its samples that have no range.")

    def _verify(self) -> None:
        if not any(self.samples.values()):
            raise InputError("This visit has no samples", "Write, for example, { cp = [0, 2] }", "samples")
        for output, entries in self.samples.items():
            for number, entry in enumerate(entries, 1):
                if isinstance(entry, Sample) and entry.fixed and self.times is not None:
                    _check_within(entry.time, self.times, "its visit's times", f"samples.{output}[{number}]")

    @property
    def absolute_times(self) -> tuple[float, float] | None:
        """Its `times`, counted from time 0."""
        return self.times and (shifted(self.times[0], self.at), shifted(self.times[1], self.at))


def visit_warnings(visits: Sequence[Visit], place: str) -> Iterator[str]:
    """A warning for each thing about an arm's visits that is usually a mistake. `place` is the arm's."""
    numbers: dict[str, int] = {}
    for number, visit in enumerate(visits, 1):
        here = f"{place}.visits[{number}]"
        if visit.name and numbers.setdefault(visit.name, number) != number:
            yield f"{here}: visit {numbers[visit.name]} is also named '{visit.name}'. Give each its own name."
        times = sorted(sample.time for sample in plan_of(visit.samples, ()))
        if visit.at > 0 and all(abs(time - visit.at) < _NEAR_AT * visit.at for time in times):
            first = time_text(times[0])
            absolute = time_text(shifted(times[0], visit.at))
            yield (
                f"{here}: its samples count from at = {time_text(visit.at)}, so the one written {first} is "
                f"taken at {absolute}. If they count from time 0, subtract {time_text(visit.at)} from each."
            )


def _check_within(time: float, limits: tuple[float, float], what: str, place: str) -> None:
    low, high = limits
    if not low <= time <= high:
        cause = (
            f"This sample is fixed at {time_text(time)}, outside {what}, "
            f"[{time_text(low)}, {time_text(high)}]"
        )
        raise InputError(cause, "Move it, widen those limits, or remove fixed", place)


class PlannedSample(NamedTuple):
    """One of an arm's samples, however it was typed. All its times are absolute.

    Attributes:
        output: What is observed.
        time: When; for a collection, its end.
        start: When a collection starts. None for a sample at one time.
        fixed: Whether a search must leave it where it is, as it must every collection.
        range: Its own limits, or else those of its visit. None if neither has any.
        visit: The index of its visit among the arm's. None for one of the arm's own samples.
        position: Its place, from 0, in the list in which it is typed.
    """

    output: str
    time: float
    start: float | None = None
    fixed: bool = False
    range: tuple[float, float] | None = None
    visit: int | None = None
    position: int = 0

    @property
    def place(self) -> str:
        """Its key path within the arm, for messages."""
        table = "" if self.visit is None else f"visits[{self.visit + 1}]."
        return f"{table}samples.{self.output}[{self.position + 1}]"


def plan_of(samples: Mapping[str, Sequence[Entry]], visits: Sequence[Visit]) -> Iterator[PlannedSample]:
    """Output after output: the arm's own samples as they are typed, and then those of each visit."""
    outputs = dict.fromkeys([*samples, *(output for visit in visits for output in visit.samples)])
    for output in outputs:
        for index, entry in enumerate(samples.get(output, ())):
            yield _planned(output, index, entry)
        for number, visit in enumerate(visits):
            for index, entry in enumerate(visit.samples.get(output, ())):
                yield _at_visit(_planned(output, index, entry), number, visit)


def moved(entry: Entry, time: float) -> Entry:
    """The entry at another time, with its limits. A collection stays as it is."""
    if isinstance(entry, Collection):
        return entry
    return entry.unchecked(time=time) if isinstance(entry, Sample) else time


def retyped(
    samples: Entries, visits: Sequence[Visit], taken: Iterable[tuple[PlannedSample, float]]
) -> tuple[Entries, tuple[Visit, ...]]:
    """An arm's samples and visits when only some of its plan are taken, at other absolute times.

    Each entry keeps its form and its limits. One may be taken twice. A visit that is left empty is dropped.
    """
    tables: dict[int | None, dict[str, list[Entry]]] = {}
    for sample, time in taken:
        visit = None if sample.visit is None else visits[sample.visit]
        entry = (visit.samples if visit else samples)[sample.output][sample.position]
        if time != sample.time:
            entry = moved(entry, _since(visit.at, time) if visit else time)
        tables.setdefault(sample.visit, {}).setdefault(sample.output, []).append(entry)

    def entries_of(typed: Entries, number: int | None) -> Entries:
        table = tables.get(number, {})
        outputs = [output for output in typed if output in table or not typed[output]]
        return FrozenDict({output: tuple(table.get(output, ())) for output in outputs})

    kept = [(number, visit) for number, visit in enumerate(visits) if number in tables]
    return entries_of(samples, None), tuple(
        visit.unchecked(samples=entries_of(visit.samples, number)) for number, visit in kept
    )


def _since(origin: float, time: float) -> float:
    """The shortest decimal that, counted from `origin`, gives this time."""
    for decimals in range(_MOST_DECIMALS):
        elapsed = round(time - origin, decimals) + 0.0
        if shifted(elapsed, origin) == time:
            return elapsed
    return shifted(time, -origin)


def _planned(output: str, index: int, entry: Entry) -> PlannedSample:
    if isinstance(entry, Collection):
        return PlannedSample(output, entry.to, start=entry.start, fixed=True, position=index)
    if isinstance(entry, Sample):
        return PlannedSample(output, entry.time, fixed=entry.fixed, range=entry.range, position=index)
    return PlannedSample(output, entry, position=index)


def _at_visit(sample: PlannedSample, number: int, visit: Visit) -> PlannedSample:
    limits = sample.range or visit.times
    return sample._replace(
        time=shifted(sample.time, visit.at),
        start=None if sample.start is None else shifted(sample.start, visit.at),
        range=limits and (shifted(limits[0], visit.at), shifted(limits[1], visit.at)),
        visit=number,
    )
