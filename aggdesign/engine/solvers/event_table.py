"""Schedules as one table of events for the driver. `runtime.events` gives its layout."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.system import Modifiers, System
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.runtime.events import AT_ONCE
from aggdesign.study.design.schedule import (
    ChangeEvent,
    Covariates,
    DoseEvent,
    Event,
    SampleEvent,
    Schedule,
    SwitchEvent,
)

Row = tuple[float, int, int, int, float, float]
"""The fields of a `runtime.events.Event`. A search makes many tables, and a plain tuple is quickest."""

_ROW_TYPE = np.dtype(layout.Event)
_KIND_COLUMN = list(_ROW_TYPE.names or ()).index("kind")
_INFUSIONS = {
    "duration": layout.DURATION,
    "rate": layout.RATE,
    "modelled": layout.MODELLED,
    "modelled rate": layout.MODELLED_RATE,
}
_FIRST_ENDLESS_DURATION = 1.0


class EventTable:
    """The rows of all schedules, at addresses that the driver can read for as long as this object lives.

    Args:
        system: The system whose states, inputs and modifiers the rows refer to.
        schedules: What happens after a schedule's last sample is left out.
        components: The number of components of the program that will run.

    Attributes:
        events: The address of the rows.
        starts: The address of each schedule's first row number, followed by the number of rows.
    """

    def __init__(self, system: System, schedules: Sequence[Schedule], components: int) -> None:
        translator = _Translator(system, components)
        rows: list[Row] = []
        starts = [0]
        for schedule in schedules:
            schedule_rows = list(translator.rows(schedule))
            while schedule_rows and schedule_rows[-1][_KIND_COLUMN] != layout.SAMPLE:
                schedule_rows.pop()
            rows += schedule_rows
            starts.append(len(rows))
        self._rows = np.array(rows, dtype=_ROW_TYPE)
        self._starts = np.array(starts, dtype=np.int64)
        self.events = self._rows.ctypes.data
        self.starts = self._starts.ctypes.data


def _row(time: float, kind: int, target: int = 0, place: int = 0, value: float = 0.0) -> Row:
    """Any row but a dose's, which alone has an amount."""
    return time, kind, target, place, value, 0.0


def _set(input_row: int, value: float, time: float = AT_ONCE) -> Row:
    return time, layout.SET, input_row, 0, value, 0.0


def _reset(clock: float) -> Row:
    return AT_ONCE, layout.RESET, 0, 0, clock, 0.0


class _Translator:
    """Turns one schedule after another into rows."""

    def __init__(self, system: System, components: int) -> None:
        self._system = system
        self._inputs = system.input_rows
        self._outputs = {name: index for index, (name, _) in enumerate(system.signature.outputs)}
        self._modifier_rows = len(Modifiers._fields) * components
        self._in_force = ChangeEvent(AT_ONCE, ())
        """The covariates and the occasion, as the rows so far have set them."""
        self._on_record: tuple[Covariates, int] | None = None
        """Likewise for those that dosing statements read."""

    def rows(self, schedule: Schedule) -> Iterator[Row]:
        """All of a schedule's rows. They set every input first, as the lane holds another subject's."""
        inputs = self._inputs
        if missing := inputs.covariates.keys() - dict(schedule.covariates).keys():
            raise InputError(f"The covariate '{min(missing)}' has no value", "Give it for every subject")
        self._on_record = None
        yield from self._change(ChangeEvent(AT_ONCE, schedule.covariates), AT_ONCE)
        for input_row, value in inputs.defaults.items():
            yield _set(input_row, value)
        if self._system.routes.recorded:
            yield from self._record(self._in_force, AT_ONCE)
        for start, events in schedule.periods():
            for input_row in inputs.switches.values():
                yield _set(input_row, 1.0)
            early = 0
            while early < len(events) and events[early].time < start:
                early += 1
            if early:
                yield from self._before(start, events[:early])
            yield _reset(start)
            yield from self._course(events[early:])

    def _before(self, start: float, events: Sequence[Event]) -> Iterator[Row]:
        """The samples that precede the initial values. Ends with the covariates that hold at the start."""
        history = [self._in_force, *(event for event in events if type(event) is ChangeEvent)]
        if self._inputs.direction is None:
            yield from self._held(events, history)
        else:
            yield from self._backwards(start, events, history, self._inputs.direction)
        yield from self._change(history[-1], AT_ONCE)

    def _held(self, events: Sequence[Event], history: list[ChangeEvent]) -> Iterator[Row]:
        """Where no state moves without a dose, each sample has the initial values, and its own covariates."""
        at_start = history[-1]
        at_sample = history[0]
        for event in events:
            if type(event) is ChangeEvent:
                at_sample = event
            elif type(event) is SampleEvent:
                yield from self._change(at_start, AT_ONCE)
                yield _reset(event.time)
                yield from self._change(at_sample, AT_ONCE)
                yield self._sample(event, event.time)

    def _backwards(
        self, start: float, events: Sequence[Event], history: list[ChangeEvent], direction_row: int
    ) -> Iterator[Row]:
        """The solver's clock only runs forwards, so here it is the negative of the model's time."""
        *earlier, at_start = history
        yield from self._change(at_start, AT_ONCE)
        yield _set(direction_row, -1.0)
        yield _reset(-start)
        for event in reversed(events):
            if type(event) is ChangeEvent:
                yield from self._change(earlier.pop(), -event.time)
            elif type(event) is SampleEvent:
                yield self._sample(event, -event.time)
        yield _set(direction_row, 1.0)

    def _course(self, events: Sequence[Event]) -> Iterator[Row]:
        """The events from the initial values on."""
        settled: DoseEvent | None = None  # A dose whose steady state was reached early, for a trough sample.
        for index, event in enumerate(events):
            if type(event) is SampleEvent:
                if event.at_trough and (settled is None or settled.time != event.time):
                    settled = _next_steady_dose(events[index:])
                    if settled is not None:
                        yield from self._steady_state(settled)
                # As `_sample` gives it. Most rows are made here, so the call is saved.
                yield event.time, layout.SAMPLE, self._outputs[event.output], event.column, 0.0, 0.0
            elif type(event) is DoseEvent:
                if event.steady_interval and event is not settled:
                    yield from self._steady_state(event)
                settled = None
                if self._system.routes.recorded:
                    yield from self._record_of(event)
                if row := self._dose(event, event.time):
                    yield row
            elif type(event) is ChangeEvent:
                yield from self._change(event, event.time)
            elif type(event) is SwitchEvent:
                yield from self._switch(event)

    def _sample(self, sample: SampleEvent, clock: float) -> Row:
        return _row(clock, layout.SAMPLE, target=self._outputs[sample.output], place=sample.column)

    def _change(self, change: ChangeEvent, clock: float) -> list[Row]:
        """Set the covariates and the occasion."""
        if change is self._in_force:
            return []
        self._in_force = change
        row_of = self._inputs.covariates
        rows = [_set(row_of[name], value, clock) for name, value in change.covariates if name in row_of]
        return [*rows, _set(self._inputs.occasion, change.occasion, clock)]

    def _record_of(self, dose: DoseEvent) -> list[Row]:
        record = dose.record or self._in_force
        return self._record(ChangeEvent(dose.time, record.covariates, record.occasion), dose.time)

    def _record(self, record: ChangeEvent, clock: float) -> list[Row]:
        """Set the covariates and the occasion that dosing statements read."""
        if self._on_record == (record.covariates, record.occasion):
            return []
        self._on_record = (record.covariates, record.occasion)
        row_of = self._inputs.record_covariates
        rows = [_set(row_of[name], value, clock) for name, value in record.covariates if name in row_of]
        return [*rows, _set(self._inputs.record_occasion, record.occasion, clock)]

    def _switch(self, event: SwitchEvent) -> Iterator[Row]:
        if event.state not in self._inputs.switches:
            return
        yield _set(self._inputs.switches[event.state], float(event.on), event.time)
        if not event.on:
            for state in self._system.holders(event.state):
                yield _row(event.time, layout.EMPTY, target=state)

    def _steady_state(self, dose: DoseEvent) -> Iterator[Row]:
        """Rows that end at the dose's time, with the amounts that all its earlier repeats leave."""
        if dose.adds:
            yield _row(dose.time, layout.SET_ASIDE)
        if self._system.routes.recorded:
            yield from self._record(self._in_force, AT_ONCE)
        if dose.steady_interval == math.inf:
            yield from self._endless_infusion(dose)
        else:
            yield from self._repeated(dose)
        if dose.adds:
            yield _row(dose.time, layout.ADD_BACK)

    def _repeated(self, dose: DoseEvent) -> Iterator[Row]:
        """Start afresh one interval earlier, and repeat that interval until its trough no longer changes."""
        start = dose.time - dose.steady_interval
        dose_row = self._dose(dose, start)
        repeated = [dose_row] if dose_row else []
        yield _reset(start)
        yield from repeated
        if self._inputs.origin is None:
            yield _row(dose.time, layout.REPEAT, place=len(repeated), value=start)
        else:
            yield _row(dose.time, layout.RUN_UP, target=self._inputs.origin, place=len(repeated), value=start)

    def _endless_infusion(self, dose: DoseEvent) -> Iterator[Row]:
        """Infuse for ever longer, until the amounts no longer change, and then stop."""
        rate_state = self._system.infusion_state.get(dose.state)
        start = dose.time - _FIRST_ENDLESS_DURATION
        yield _reset(start)
        if rate_state is None or dose.form not in ("rate", "modelled rate"):
            yield _row(dose.time, layout.LENGTHEN, value=start)
            return
        modifiers = self._first_modifier_row(dose.state, dose.form)
        yield _row(AT_ONCE, layout.ENDLESS, target=rate_state, place=modifiers, value=dose.value)
        yield _row(dose.time, layout.LENGTHEN, place=1, value=start)
        yield _row(dose.time, layout.EMPTY, target=rate_state)

    def _dose(self, dose: DoseEvent, time: float) -> Row | None:
        """None for a dose that nothing observed would show."""
        system = self._system
        name = dose.state
        if name not in system.modifiers or dose.amount == 0:
            return None
        form = system.default_forms[name] if dose.form == "default" else dose.form
        if form in _INFUSIONS:
            kind = _INFUSIONS[form]
            state = system.infusion_state[name]
        elif name in system.first_channel:
            kind = layout.TRANSIT
            state = system.first_channel[name]
        else:
            kind = layout.BOLUS
            state = system.state_index[name]
        return time, kind, state, self._first_modifier_row(name, form), dose.value, dose.amount

    def _first_modifier_row(self, state: str, form: str) -> int:
        return self._system.modifier_places[state, form == "modelled rate"] * self._modifier_rows


def _next_steady_dose(events: Sequence[Event]) -> DoseEvent | None:
    return next((event for event in events if type(event) is DoseEvent and event.steady_interval), None)
