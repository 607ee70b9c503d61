"""Schedules as one table of events for the driver."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.system import Modifiers, System
from aggdesign.engine.runtime import work
from aggdesign.study.design.schedule import ChangeEvent, DoseEvent, Event, SampleEvent, Schedule, SwitchEvent

Row = tuple[float, int, int, int, float, float]
"""The fields of a `work.Event`."""
_AT_ONCE = -math.inf
_EVENT = np.dtype(work.Event)
_INFUSIONS = {
    "duration": work.DURATION,
    "rate": work.RATE,
    "modelled": work.MODELLED,
    "modelled rate": work.MODELLED_RATE,
}


class EventTable:
    """The rows of all schedules, and where each starts, at addresses that the driver can read."""

    def __init__(self, system: System, schedules: Sequence[Schedule], components: int) -> None:
        translator = _Translator(system, components)
        rows: list[Row] = []
        starts = [0]
        for schedule in schedules:
            own = list(translator.rows(schedule))
            while own and own[-1][1] != work.SAMPLE:
                own.pop()
            rows += own
            starts.append(len(rows))
        self._arrays = np.array(rows, dtype=_EVENT), np.array(starts, dtype=np.int64)
        self.events, self.starts = (array.ctypes.data for array in self._arrays)


def _set(row: int, value: float, time: float = _AT_ONCE) -> Row:
    return time, work.SET, row, 0, value, 0.0


def _reset(clock: float) -> Row:
    return _AT_ONCE, work.RESET, 0, 0, clock, 0.0


def _step(time: float, kind: int, target: int = 0) -> Row:
    return time, kind, target, 0, 0.0, 0.0


class _Translator:
    """Turns one schedule after another into rows."""

    def __init__(self, system: System, components: int) -> None:
        self._system = system
        self._outputs = {name: index for index, (name, _) in enumerate(system.signature.outputs)}
        self._modifier_rows = len(Modifiers._fields) * components
        self._in_force = ChangeEvent(_AT_ONCE, ())
        """The covariates and the occasion, as the rows so far have set them."""
        self._on_record: object = None
        """Likewise for those that dosing statements read."""

    def rows(self, schedule: Schedule) -> Iterator[Row]:
        system = self._system
        if missing := system.covariate_rows.keys() - dict(schedule.covariates).keys():
            raise InputError(f"The covariate '{min(missing)}' has no value", "Give it for every subject")
        self._on_record = None
        yield from self._change(ChangeEvent(_AT_ONCE, schedule.covariates), _AT_ONCE)
        for row, value in system.idle_inputs.items():
            yield _set(row, value)
        if system.routes.recorded:
            yield from self._record(self._in_force, _AT_ONCE)
        for start, events in schedule.periods():
            for row in system.switch_rows.values():
                yield _set(row, 1.0)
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
        if self._system.direction_row is None:
            yield from self._held(events, history)
        else:
            yield from self._backwards(start, events, history, self._system.direction_row)
        yield from self._change(history[-1], _AT_ONCE)

    def _held(self, events: Sequence[Event], history: list[ChangeEvent]) -> Iterator[Row]:
        """Where no state moves without a dose, each sample sees the initial values."""
        own = history[0]
        for event in events:
            if type(event) is ChangeEvent:
                own = event
            elif type(event) is SampleEvent:
                yield from self._change(history[-1], _AT_ONCE)
                yield _reset(event.time)
                yield from self._change(own, _AT_ONCE)
                yield self._sample(event, event.time)

    def _backwards(
        self, start: float, events: Sequence[Event], history: list[ChangeEvent], direction_row: int
    ) -> Iterator[Row]:
        """The solver's clock only runs forwards, so here it is the negative of the model's time."""
        yield from self._change(history[-1], _AT_ONCE)
        yield _set(direction_row, -1.0)
        yield _reset(-start)
        earlier = history[:-1]
        for event in reversed(events):
            if type(event) is ChangeEvent:
                yield from self._change(earlier.pop(), -event.time)
            elif type(event) is SampleEvent:
                yield self._sample(event, -event.time)
        yield _set(direction_row, 1.0)

    def _course(self, events: Sequence[Event]) -> Iterator[Row]:
        settled: DoseEvent | None = None
        for index, event in enumerate(events):
            if type(event) is SampleEvent:
                if event.at_trough and (settled is None or settled.time != event.time):
                    steady = (x for x in events[index:] if type(x) is DoseEvent and x.steady_interval)
                    settled = next(steady, None)
                    yield from self._steady_state(settled) if settled else ()
                yield event.time, work.SAMPLE, self._outputs[event.output], event.column, 0.0, 0.0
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
        return clock, work.SAMPLE, self._outputs[sample.output], sample.column, 0.0, 0.0

    def _change(self, change: ChangeEvent, clock: float) -> list[Row]:
        if change is self._in_force:
            return []
        self._in_force = change
        rows = self._system.covariate_rows
        found = [_set(rows[name], value, clock) for name, value in change.covariates if name in rows]
        return [*found, _set(self._system.occasion_row, change.occasion, clock)]

    def _record_of(self, dose: DoseEvent) -> list[Row]:
        record = dose.record or self._in_force
        return self._record(ChangeEvent(dose.time, record.covariates, record.occasion), dose.time)

    def _record(self, record: ChangeEvent, clock: float) -> list[Row]:
        """Set the covariates and the occasion that dosing statements read."""
        if self._on_record == (record.covariates, record.occasion):
            return []
        self._on_record = (record.covariates, record.occasion)
        rows = self._system.record_rows
        found = [_set(rows[name], value, clock) for name, value in record.covariates if name in rows]
        return [*found, _set(self._system.record_occasion_row, record.occasion, clock)]

    def _switch(self, event: SwitchEvent) -> Iterator[Row]:
        system = self._system
        if event.state not in system.switch_rows:
            return
        yield _set(system.switch_rows[event.state], float(event.on), event.time)
        if not event.on:
            yield from (_step(event.time, work.EMPTY, state) for state in system.holders(event.state))

    def _steady_state(self, dose: DoseEvent) -> Iterator[Row]:
        """Rows that end at the dose's time, with the amounts that all its earlier repeats leave."""
        if dose.adds:
            yield _step(dose.time, work.SET_ASIDE)
        if self._system.routes.recorded:
            yield from self._record(self._in_force, _AT_ONCE)
        if dose.steady_interval == math.inf:
            yield from self._endless_infusion(dose)
        else:
            yield from self._repeated(dose)
        if dose.adds:
            yield _step(dose.time, work.ADD_BACK)

    def _repeated(self, dose: DoseEvent) -> Iterator[Row]:
        """Start afresh one interval earlier, and repeat that interval until its trough no longer changes."""
        origin_row = self._system.origin_row
        start = dose.time - dose.steady_interval
        row = self._dose(dose, start)
        given = [row] if row else []
        yield _reset(start)
        yield from given
        if origin_row is None:
            yield dose.time, work.REPEAT, 0, len(given), start, 0.0
        else:
            yield dose.time, work.RUN_UP, origin_row, len(given), start, 0.0

    def _endless_infusion(self, dose: DoseEvent) -> Iterator[Row]:
        """Infuse for ever longer, until the amounts no longer change, and then stop."""
        state = self._system.infusion.get(dose.state)
        start = dose.time - 1.0
        yield _reset(start)
        if state is None or dose.form not in ("rate", "modelled rate"):
            yield dose.time, work.LENGTHEN, 0, 0, start, 0.0
            return
        yield _AT_ONCE, work.ENDLESS, state, self._place(dose.state, dose.form), dose.value, 0.0
        yield dose.time, work.LENGTHEN, 0, 1, start, 0.0
        yield _step(dose.time, work.EMPTY, state)

    def _dose(self, dose: DoseEvent, time: float) -> Row | None:
        """None for a dose that nothing observed would show."""
        system = self._system
        name = dose.state
        if name not in system.modifiers or dose.amount == 0:
            return None
        form = system.default_forms[name] if dose.form == "default" else dose.form
        if form in _INFUSIONS:
            kind, state = _INFUSIONS[form], system.infusion[name]
        elif name in system.first_channel:
            kind, state = work.TRANSIT, system.first_channel[name]
        else:
            kind, state = work.BOLUS, system.index[name]
        return time, kind, state, self._place(name, form), dose.value, dose.amount

    def _place(self, state: str, form: str) -> int:
        """The first row of the dose's modifiers."""
        return self._system.modifier_places[state, form == "modelled rate"] * self._modifier_rows
