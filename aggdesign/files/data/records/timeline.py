"""One subject's records as a schedule, by NONMEM's rules.

A `position` counts that subject's records from 0.
"""

import heapq
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

from aggdesign.files.data.records.binding import Binding, Conditions
from aggdesign.files.data.records.doses import DoseRecord
from aggdesign.files.data.records.switches import Switch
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
from aggdesign.study.design.steady_states import needs_superposition

MAX_ADDITIONAL_DOSES = 5_000_000
MAX_ADDITIONAL_DOSES_A_RECORD = 100_000

RecordWarning = tuple[int, str]
"""A record's position, and what a warning is to say about its row."""
_DueDose = tuple[float, int, int]
"""An additional dose: its time, its record's position, and its number from 1. They sort in that order."""

_SAMPLE_AT_ADDITIONAL_DOSE = (
    "observed at the very time of an ADDL dose, and taken as just after it. "
    "For a trough, make the time slightly earlier."
)
_SAMPLE_BEFORE_STEADY_STATE = (
    "a steady-state dose follows an observation at the same time, which sees only the doses above it, "
    "as in NONMEM. For a trough, put the SS record one interval earlier."
)
_BIOAVAILABILITY_IS_BOUND = (
    "f() reads a covariate that changes while ADDL doses are due. They keep this row's value, as with $BIND "
    'in NONMEM. For its default, the next row\'s, add addl_bioavailability = "next-record" to [data].'
)


class Record(NamedTuple):
    """What one row of the table says, apart from its observed value.

    Attributes:
        time: In the study's unit.
        conditions: Its covariates and occasion.
        output: The one that it observes, or empty.
        dose: The one that it gives.
        reset: The time that the clock is set to, if the row starts afresh.
        switch: The state that it turns off or on.
        since: The start of the collection that it observes.
    """

    time: float
    conditions: Conditions
    output: str = ""
    dose: DoseRecord | None = None
    reset: float | None = None
    switch: Switch | None = None
    since: float | None = None


class RecordFault(Exception):
    """A fault in the record at this position. The caller knows its row, and makes an `InputError` of it."""

    def __init__(self, position: int, cause: str, fix: str, column: str = "") -> None:
        self.position = position
        self.column = column
        self.cause = cause
        self.fix = fix


class Timeline:
    """Turns records into schedules. One serves all the subjects of a file, and counts their ADDL doses.

    Records keep their order at equal times, and an additional dose comes before the records at its time.
    The interval up to a record uses that record's covariates and occasion. A reset, or a steady state that
    is not added, ends the additional doses that are still to come; turning a state off ends its own.
    """

    def __init__(self, study: Study, traits: Traits) -> None:
        self._system = study.model.system
        self._traits = traits
        self._binding = Binding(study)
        self._states_read_by = {name: traits.states_read_by(name) for name in study.model.outputs}
        self._additional_doses_in_file = 0
        self._begin_subject(())

    def _begin_subject(self, records: Sequence[Record]) -> None:
        self._records = records
        self._events: list[Event] = []
        self._due: list[_DueDose] = []  # A heap, with the next additional dose of each record.
        self._states_off: set[str] = set()
        self._warnings: dict[RecordWarning, None] = {}  # A set that keeps its order.

    def follow(self, records: Sequence[Record]) -> tuple[Schedule, tuple[RecordWarning, ...]]:
        """One subject's schedule up to its last sample, and what the user should know about its records.

        Args:
            records: In order, and with at least one observation.

        Raises:
            RecordFault: If a record asks for what cannot be done.
        """
        self._begin_subject(records)
        events = self._events
        first = records[0]
        previous_time = first.time
        in_force = first.conditions
        sample_count = 0
        for position, record in enumerate(records):
            time = record.time
            if record.conditions != in_force:
                in_force = record.conditions
                events.append(ChangeEvent(previous_time, in_force.covariates, in_force.occasion))
            if record.reset is not None:
                events.append(ResetEvent(record.reset))
                self._due.clear()
                self._states_off.clear()
            if self._due:
                self._give_additional_doses(position)
            if record.output:
                if self._states_off:
                    self._check_is_on(position)
                if record.since is not None:
                    self._check_collection(position, record.since)
                events.append(SampleEvent(time, record.output, sample_count, False, record.since))
                sample_count += 1
            elif record.dose is not None:
                self._give_dose(position, record.dose)
            if record.switch is not None:
                self._switch(time, record.switch.state, record.switch.on)
            previous_time = time
        while not isinstance(events[-1], SampleEvent):
            events.pop()
        return Schedule(tuple(events), first.conditions.covariates), tuple(self._warnings)

    def _give_dose(self, position: int, dose: DoseRecord) -> None:
        time = self._records[position].time
        event = DoseEvent(time, *dose.event[1:])  # Quicker than `_replace(time=time)`.
        if event.steady_interval:
            if not event.adds:
                self._due.clear()
            last_event = self._events[-1] if self._events else None
            if isinstance(last_event, SampleEvent) and last_event.time == time:
                self._warnings[position, _SAMPLE_BEFORE_STEADY_STATE] = None
        if event.state in self._states_off:
            self._check_turns_on_at_once(position, event.state)
            self._switch(time, event.state, on=True)
        self._events.append(event)
        if event.adds and not self._traits.adds_up:
            self._check_is_one_regimen(position)
        if dose.additional:
            self._put_due(position, dose, number=1)

    def _give_additional_doses(self, position: int) -> None:
        """Those that are due up to this record."""
        record = self._records[position]
        record_time = _rounded(record.time)
        while self._due and self._due[0][0] <= record_time:
            time, origin, number = heapq.heappop(self._due)
            self._count_additional_dose(origin, number)
            dose = self._dose_of(origin)
            is_at_record = time == record_time
            if is_at_record:
                time = record.time
            event = dose.event._replace(time=time, steady_interval=0.0, adds=False)
            at_origin = self._records[origin].conditions
            if at_origin != record.conditions:
                event = event._replace(record=self._binding.origin(event.state, at_origin, record.conditions))
                if self._binding.departs_from_nonmem(event.state, at_origin, record.conditions):
                    self._warnings[origin, _BIOAVAILABILITY_IS_BOUND] = None
            self._events.append(event)
            if is_at_record and self._shows_at_once(event, record.output):
                self._warnings[position, _SAMPLE_AT_ADDITIONAL_DOSE] = None
            if number < dose.additional:
                self._put_due(origin, dose, number + 1)

    def _put_due(self, origin: int, dose: DoseRecord, number: int) -> None:
        time = _rounded(self._records[origin].time + number * dose.interval)
        heapq.heappush(self._due, (time, origin, number))

    def _shows_at_once(self, dose: DoseEvent, output: str) -> bool:
        """Whether it may matter that the sample follows the dose at the same time."""
        is_bolus = form_of(self._system, dose.state, dose.form) == "bolus"
        return is_bolus and dose.state in self._states_read_by.get(output, ())

    def _switch(self, time: float, state: str, on: bool) -> None:
        is_on = state not in self._states_off
        if on == is_on:
            return
        self._events.append(SwitchEvent(time, state, on))
        if on:
            self._states_off.remove(state)
            return
        self._states_off.add(state)
        self._due = sorted(  # A sorted list is a heap.
            (due_time, origin, number)
            for due_time, origin, number in self._due
            if self._dose_of(origin).event.state != state
        )

    def _check_is_one_regimen(self, position: int) -> None:
        """Where amounts do not add up, SS 2 can only join the steady states of its own time."""
        time = self._records[position].time
        at_that_time = takewhile(lambda event: event.time == time, reversed(self._events))
        if needs_superposition(list(at_that_time)[::-1]):
            cause = (
                "SS 2 adds one steady state to another, which holds only for linear equations with no "
                "initial values, inputs of their own or mtt(), unless both have one TIME and II"
            )
            fix = "Write the doses that lead up to steady state with ADDL and II"
            raise RecordFault(position, cause, fix, "SS")

    def _check_collection(self, position: int, start: float) -> None:
        """Nothing may replace or empty the amounts while they are being collected."""
        states = self._states_read_by[self._records[position].output]
        for event in reversed(self._events):
            if event.time <= start:
                return
            if isinstance(event, ResetEvent):
                what = "the states are reset"
            elif isinstance(event, DoseEvent) and event.steady_interval:
                what = "a steady state stands for all earlier doses"
            elif isinstance(event, SwitchEvent) and event.state in states and not event.on:
                what = f"a negative CMT empties '{event.state}'"
            else:
                continue
            cause = f"This collection starts at {start:g}, and at {event.time:g} {what}"
            raise RecordFault(position, cause, "Start it at that time or later", "COLLECTED_FROM")

    def _check_is_on(self, position: int) -> None:
        states = self._states_read_by[self._records[position].output]
        if states and states <= self._states_off:
            cause = f"{_names(states)} is observed while a negative CMT has it turned off"
            fix = "Turn it on again first, on a row with EVID 2 and the positive CMT"
            raise RecordFault(position, cause, fix)

    def _check_turns_on_at_once(self, position: int, state: str) -> None:
        """A state is turned on at the dose's record. That is too early if it would fill during the lag."""
        if state in self._system.of_kind("lag") and self._traits.has_inflow(state):
            cause = f"A lagged dose that turns '{state}' on when it arrives is not supported"
            fix = "Turn it on before the dose, on a row with EVID 2 and the positive CMT"
            raise RecordFault(position, cause, fix)

    def _count_additional_dose(self, origin: int, number: int) -> None:
        self._additional_doses_in_file += 1
        if number > MAX_ADDITIONAL_DOSES_A_RECORD or self._additional_doses_in_file > MAX_ADDITIONAL_DOSES:
            cause = (
                f"ADDL gives more doses than the limit of {MAX_ADDITIONAL_DOSES_A_RECORD:,} a record "
                f"or {MAX_ADDITIONAL_DOSES:,} a file"
            )
            raise RecordFault(origin, cause, "Check II and ADDL, or use SS")

    def _dose_of(self, position: int) -> DoseRecord:
        dose = self._records[position].dose
        assert dose is not None
        return dose


def _rounded(time: float) -> float:
    """To twelve digits, so that three intervals of 0.1 end at a record's 0.3."""
    return float(f"{time:.12g}")


def _names(states: Iterable[str]) -> str:
    return " with ".join(f"'{name}'" for name in sorted(states))
