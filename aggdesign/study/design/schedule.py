"""What happens to one subject, in order: the form that arms and data sets share."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from aggdesign.study.language.equations import Equations

Covariates = tuple[tuple[str, float], ...]
DoseForm = Literal["default", "bolus", "duration", "rate", "modelled", "modelled rate"]


class DoseOrigin(NamedTuple):
    """The record that an additional dose came from, where it says otherwise than the record in force."""

    covariates: Covariates
    occasion: int
    kinds: tuple[str, ...]
    """The kinds of dosing statement that read it. f() reads only its covariates, never its occasion."""


class DoseEvent(NamedTuple):
    """One dose into a state."""

    time: float
    state: str
    amount: float
    form: DoseForm = "default"
    """How it enters. "default" takes the state's dur() ("modelled"), or else its rate(), or is a bolus.

    A bolus into a state with mtt() arrives as the transit density. With either kind of rate, f() scales the
    duration, as in NONMEM; with "duration" and "modelled" it scales the rate.
    """
    value: float = 0.0
    """The duration or the rate."""
    steady_interval: float = 0.0
    """Above 0: earlier history is replaced by this dose given for ever at this interval.

    Infinite: by an infusion at a constant rate, which has always run. It has no amount, f() or lag().
    """
    adds: bool = False
    """The steady state is added to earlier history, instead of replacing it."""
    record: DoseOrigin | None = None
    runs_on: float = 0.0
    """How much longer an infusion that has always run goes on. It may be infinite."""

    @property
    def is_endless(self) -> bool:
        """Whether it is an infusion that has always run."""
        return self.steady_interval == math.inf

    def __repr__(self) -> str:
        """Saved runs hold a digest of this text, so the last fields are left out if unused."""
        count = self._fields.index("runs_on" if self.adds or self.record else "adds")
        names = self._fields if self.runs_on else self._fields[:count]
        fields = [f"{name}={getattr(self, name)!r}" for name in names]
        return f"DoseEvent({', '.join(fields)})"


def form_of(equations: Equations, state: str, form: DoseForm) -> DoseForm:
    """How a dose enters this state, with "default" settled by the equations."""
    if form != "default":
        return form
    if state in equations.of_kind("dur"):
        return "modelled"
    return "modelled rate" if state in equations.of_kind("infusion_rate") else "bolus"


class SampleEvent(NamedTuple):
    """One observation of an output."""

    time: float
    output: str
    column: int
    """Its place, from 0, among the subject's observations and predictions."""
    at_trough: bool = False
    """Taken just before the steady-state dose that follows it at the same time, so it sees the trough."""
    since: float | None = None
    """For a collection, its start: what is observed is the output's gain since then."""
    weight: float = 0.0
    """For a node of a quadrature rule over a follow-up: the length of time that it stands for."""

    def __repr__(self) -> str:
        """Saved runs hold a digest of this text, so the last fields are left out if unused."""
        count = self._fields.index("since" if self.since is None else "weight")
        names = self._fields if self.weight else self._fields[:count]
        fields = [f"{name}={getattr(self, name)!r}" for name in names]
        return f"SampleEvent({', '.join(fields)})"


class ChangeEvent(NamedTuple):
    """From here on, these covariates and this occasion (from 0) apply."""

    time: float
    covariates: Covariates
    occasion: int = 0


class ResetEvent(NamedTuple):
    """States return to their initial values, doses under way are dropped, and the clock is set."""

    time: float


class SwitchEvent(NamedTuple):
    """A state is turned on or off. Turning it off empties it, keeps it empty and drops its doses under way.

    A reset turns every state on.
    """

    time: float
    state: str
    on: bool


Event = DoseEvent | SampleEvent | ChangeEvent | ResetEvent | SwitchEvent


def start_of(events: tuple[Event, ...]) -> float:
    """When the initial values hold unless a reset says so: at 0, or at an earlier dose or switch."""
    for event in events:
        if event.time >= 0:
            break
        is_dose = type(event) is DoseEvent and (event.amount > 0 or event.steady_interval > 0)
        if is_dose or type(event) is SwitchEvent:
            return event.time
    return 0.0


class Schedule(NamedTuple):
    """Events in the order they happen. Subjects with equal schedules share a design.

    The initial values hold at time 0, or at the first dose if that is earlier; a leading reset sets
    another start. A sample before them does not move them: it sees the course that leads up to them.
    Time runs backwards only at a reset.
    """

    events: tuple[Event, ...]
    covariates: Covariates = ()
    """Their values until the first change."""

    def periods(self) -> Iterator[tuple[float, tuple[Event, ...]]]:
        """The stretches between resets: when the initial values of each hold, and its events."""
        resets = [place for place, event in enumerate(self.events) if type(event) is ResetEvent]
        ends = [*resets, len(self.events)]
        if opening := self.events[: ends[0]]:
            yield start_of(opening), opening
        for place, end in zip(resets, ends[1:], strict=True):
            yield self.events[place].time, self.events[place + 1 : end]

    @property
    def has_early_samples(self) -> bool:
        """Whether a sample, or the start of a collection, precedes the initial values."""
        return any(
            type(event) is SampleEvent and (event.time if event.since is None else event.since) < start
            for start, events in self.periods()
            for event in events
        )

    @property
    def samples(self) -> tuple[SampleEvent, ...]:
        """The samples, in the order of their columns."""
        found = (event for event in self.events if isinstance(event, SampleEvent))
        return tuple(sorted(found, key=lambda sample: sample.column))

    @property
    def occasions(self) -> int:
        """How many occasions the subject has, at least 1."""
        return 1 + max((event.occasion for event in self.events if isinstance(event, ChangeEvent)), default=0)


def distinct_events(schedules: Sequence[Schedule]) -> tuple[list[Schedule], list[int]]:
    """One schedule for each different list of events, and every schedule's place among those.

    Subjects who differ only in their covariates have the same events, so what follows from these is shared.
    """
    if len(schedules) == 1:
        return [schedules[0]], [0]
    distinct: list[Schedule] = []
    by_value: dict[tuple[Event, ...], int] = {}
    by_identity: dict[int, int] = {}  # Hashing a long regimen takes far longer.
    for schedule in schedules:
        events = schedule.events
        if id(events) not in by_identity:
            place = by_identity[id(events)] = by_value.setdefault(events, len(distinct))
            if place == len(distinct):
                distinct.append(schedule)
    return distinct, [by_identity[id(schedule.events)] for schedule in schedules]
