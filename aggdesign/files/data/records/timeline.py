"""One subject's records as a schedule, by NONMEM's rules."""

import heapq
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.files.data.records.binding import Binding, Conditions
from aggdesign.files.data.records.doses import DoseRecord
from aggdesign.files.data.traits import Traits
from aggdesign.study import Study
from aggdesign.study.design.schedule import (
    ChangeEvent,
    DoseEvent,
    Event,
    ResetEvent,
    SampleEvent,
    Schedule,
    SwitchEvent,
    form_of,
)

MAX_ADDITIONAL_DOSES = 5_000_000
MAX_ADDITIONAL_DOSES_A_RECORD = 100_000

_AFTER_ADDITIONAL = (
    "observed at the very time of an ADDL dose, and taken as just after it. "
    "For a trough, make the time slightly earlier."
)
_BEFORE_STEADY = (
    "a steady-state dose follows an observation at the same time, which sees only the doses above it, "
    "as in NONMEM. For a trough, put the SS record one interval earlier."
)
_OWN_FRACTION = (
    "f() reads a covariate that changes while ADDL doses are due. They keep this row's value, as with $BIND "
    'in NONMEM. For its default, the next row\'s, add addl_bioavailability = "next-record" to [data].'
)


class Record(NamedTuple):
    """What one row of the table says."""

    time: float
    conditions: Conditions
    output: str = ""
    dose: DoseRecord | None = None
    reset: float | None = None
    """The time that the clock is set to, if the row starts afresh."""
    switch: tuple[str, bool] | None = None


class RecordFault(Exception):
    """A fault in the record at this place among its subject's."""

    def __init__(self, place: int, error: InputError) -> None:
        self.place = place
        self.error = error


class Timeline:
    """Records keep their order at equal times, and an additional dose comes before the records at its time.

    The interval up to a record uses that record's covariates and occasion. A reset, or a steady state that
    is not added, ends the additional doses that are still to come; turning a state off ends its own.
    """

    def __init__(self, study: Study, traits: Traits) -> None:
        self._system = study.model.system
        self._traits = traits
        self._binding = Binding(study)
        self._reads = {name: traits.states_read_by(name) for name in study.model.outputs}
        self._expanded = 0
        self._begin(())

    def _begin(self, records: Sequence[Record]) -> None:
        self._records = records
        self._events: list[Event] = []
        self._due: list[tuple[float, int, int]] = []
        """A heap of the next additional dose of each record: its time, the record's place, and its number."""
        self._off: set[str] = set()
        self.remarks: dict[tuple[int, str], None] = {}
        """What the user should know about the last subject: a record's place, and the remark."""

    def schedule(self, records: Sequence[Record]) -> Schedule:
        """Raises a `RecordFault`."""
        self._begin(records)
        events = self._events
        now = records[0].time
        in_force = records[0].conditions
        column = 0
        for place, record in enumerate(records):
            if record.conditions != in_force:
                in_force = record.conditions
                events.append(ChangeEvent(now, *in_force))
            now = record.time
            if record.reset is not None:
                events.append(ResetEvent(record.reset))
                self._due.clear()
                self._off.clear()
            if self._due:
                self._give_additional(place)
            if record.output:
                if self._off:
                    self._check_is_on(place)
                events.append(SampleEvent(now, record.output, column))
                column += 1
            elif record.dose is not None:
                self._give(place, record.dose)
            if record.switch is not None:
                self._switch(now, *record.switch)
        while not isinstance(events[-1], SampleEvent):
            events.pop()
        return Schedule(tuple(events), records[0].conditions[0])

    def _give(self, place: int, dose: DoseRecord) -> None:
        event = DoseEvent(self._records[place].time, *dose.event[1:])
        if event.steady_interval:
            if not event.adds:
                self._due.clear()
            last = self._events[-1] if self._events else None
            if isinstance(last, SampleEvent) and last.time == event.time:
                self.remarks[place, _BEFORE_STEADY] = None
        if event.state in self._off:
            self._check_turns_on_at_once(place, event.state)
            self._switch(event.time, event.state, on=True)
        self._events.append(event)
        if dose.additional:
            heapq.heappush(self._due, (self._time_of(place, 1), place, 1))

    def _give_additional(self, place: int) -> None:
        """Those that are due up to this record."""
        record = self._records[place]
        rounded = float(f"{record.time:.12g}")
        while self._due and self._due[0][0] <= rounded:
            time, origin, number = heapq.heappop(self._due)
            self._count(origin, number)
            dose = self._dose_of(origin)
            own = self._records[origin].conditions
            event = dose.event._replace(
                time=record.time if time == rounded else time, steady_interval=0.0, adds=False
            )
            if own != record.conditions:
                event = event._replace(record=self._binding.origin(event.state, own, record.conditions))
                if self._binding.departs_from_nonmem(event.state, own, record.conditions):
                    self.remarks[origin, _OWN_FRACTION] = None
            self._events.append(event)
            if time == rounded and self._shows_at_once(event, record.output):
                self.remarks[place, _AFTER_ADDITIONAL] = None
            if number < dose.additional:
                heapq.heappush(self._due, (self._time_of(origin, number + 1), origin, number + 1))

    def _shows_at_once(self, dose: DoseEvent, output: str) -> bool:
        """Whether it may matter that the sample follows the dose at the same time."""
        is_bolus = form_of(self._system, dose.state, dose.form) == "bolus"
        return is_bolus and dose.state in self._reads.get(output, ())

    def _switch(self, time: float, state: str, on: bool) -> None:
        if on != (state in self._off):
            return
        self._events.append(SwitchEvent(time, state, on))
        if on:
            self._off.remove(state)
            return
        self._off.add(state)
        self._due[:] = sorted(due for due in self._due if self._dose_of(due[1]).event.state != state)

    def _check_is_on(self, place: int) -> None:
        states = self._reads[self._records[place].output]
        if states and states <= self._off:
            cause = f"{_names(states)} is observed while a negative CMT has it turned off"
            fix = "Turn it on again first, on a row with EVID 2 and the positive CMT"
            raise RecordFault(place, InputError(cause, fix))

    def _check_turns_on_at_once(self, place: int, state: str) -> None:
        if state in self._system.of_kind("lag") and self._traits.has_inflow(state):
            cause = f"A lagged dose that turns '{state}' on when it arrives is not supported"
            fix = "Turn it on before the dose, on a row with EVID 2 and the positive CMT"
            raise RecordFault(place, InputError(cause, fix))

    def _count(self, origin: int, number: int) -> None:
        self._expanded += 1
        if number > MAX_ADDITIONAL_DOSES_A_RECORD or self._expanded > MAX_ADDITIONAL_DOSES:
            cause = (
                f"ADDL gives more doses than the limit of {MAX_ADDITIONAL_DOSES_A_RECORD:,} a record "
                f"or {MAX_ADDITIONAL_DOSES:,} a file"
            )
            raise RecordFault(origin, InputError(cause, "Check II and ADDL, or use SS"))

    def _dose_of(self, place: int) -> DoseRecord:
        dose = self._records[place].dose
        assert dose is not None
        return dose

    def _time_of(self, place: int, number: int) -> float:
        """Of a record's additional dose. Rounded, so that three intervals of 0.1 end at a record's 0.3."""
        return float(f"{self._records[place].time + number * self._dose_of(place).interval:.12g}")


def _names(states: Iterable[str]) -> str:
    return " with ".join(f"'{name}'" for name in sorted(states))
