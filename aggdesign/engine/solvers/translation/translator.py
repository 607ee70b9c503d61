"""A schedule's events as rows, period by period."""

from collections.abc import Iterator, Sequence

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.system import System
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.runtime.events import AT_ONCE
from aggdesign.engine.solvers.translation.dosing import SHORTEST_SERIES, Dosing, series_times
from aggdesign.engine.solvers.translation.readings import Readings
from aggdesign.engine.solvers.translation.rows import Row, reset, row, set_input
from aggdesign.study.design.collections import split_collections
from aggdesign.study.design.schedule import (
    ChangeEvent,
    Covariates,
    DoseEvent,
    Event,
    SampleEvent,
    Schedule,
    SwitchEvent,
)
from aggdesign.study.design.steady_states import steady_group


class Translator:
    """Turns one schedule after another into rows: first its `opening`, and then its other `rows`.

    Attributes:
        reads_covariates: Whether the latest `rows` hold any of the schedule's first covariates. If not, they
            serve every schedule with the same events.
    """

    def __init__(self, system: System) -> None:
        self.reads_covariates = False
        self._system = system
        self._inputs = system.input_rows
        self._outputs = {name: index for index, (name, _) in enumerate(system.signature.outputs)}
        self._dosing = Dosing(system)
        self._readings: Readings
        self._in_force = ChangeEvent(AT_ONCE, ())
        """The covariates and the occasion, as the rows so far have set them."""
        self._on_record: tuple[Covariates, int] | None = None
        """Likewise for those that dosing statements read."""

    def opening(self, schedule: Schedule) -> list[Row]:
        """The rows that set every input, as the lane holds another subject's."""
        inputs = self._inputs
        if missing := inputs.covariates.keys() - dict(schedule.covariates).keys():
            raise InputError(f"The covariate '{min(missing)}' has no value", "Give it for every subject")
        self._on_record = None
        rows = self._change(ChangeEvent(AT_ONCE, schedule.covariates), AT_ONCE)
        rows += [set_input(input_row, value) for input_row, value in inputs.defaults.items()]
        if self._system.routes.recorded:
            rows += self._record(self._in_force, AT_ONCE)
        return rows

    def rows(self, schedule: Schedule) -> list[Row]:
        """The rows of its events."""
        self.reads_covariates = bool(self._system.routes.recorded)
        self._readings = Readings(self._system, self._outputs, schedule)
        if self._system.routes.collected:
            schedule = split_collections(schedule)
        rows = []
        for start, events in schedule.periods():
            rows += [set_input(input_row, 1.0) for input_row in self._inputs.switches.values()]
            rows += self._dosing.forget_doses()
            early = 0
            while early < len(events) and events[early].time < start:
                early += 1
            if early:
                self.reads_covariates = True
                rows += self._before(start, events[:early])
            rows.append(reset(start))
            rows += self._course(events[early:])
        return rows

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
                yield reset(event.time)
                yield from self._change(at_sample, AT_ONCE)
                yield from self._readings.rows(event, event.time, may_empty=False)

    def _backwards(
        self, start: float, events: Sequence[Event], history: list[ChangeEvent], direction_row: int
    ) -> Iterator[Row]:
        """The solver's clock only runs forwards, so here it is the negative of the model's time."""
        *earlier, at_start = history
        yield from self._change(at_start, AT_ONCE)
        yield set_input(direction_row, -1.0)
        yield reset(-start)
        for event in reversed(events):
            if type(event) is ChangeEvent:
                yield from self._change(earlier.pop(), -event.time)
            elif type(event) is SampleEvent:
                yield from self._readings.rows(event, -event.time, may_empty=False)
        yield set_input(direction_row, 1.0)

    def _course(self, events: Sequence[Event]) -> list[Row]:
        """The events from the initial values on."""
        rows: list[Row] = []
        recorded = self._system.routes.recorded
        settled = (
            0  # The steady states before this place are reached, some of them early for a trough sample.
        )
        upcoming = enumerate(events)
        for place, event in upcoming:
            if type(event) is SampleEvent:
                if event.at_trough and place >= settled:
                    settled = self._settle(events, place, rows)
                if event.since is None and event.column >= 0:  # Most rows are made here, so a call is saved.
                    rows.append(
                        (event.time, layout.SAMPLE, self._outputs[event.output], event.column, 0.0, 0.0)
                    )
                else:
                    rows += self._readings.rows(event, event.time, may_empty=True)
            elif type(event) is DoseEvent:
                if event.steady_interval and place >= settled:
                    settled = self._settle(events, place, rows)
                if recorded:
                    rows += self._record_of(event)
                if times := self._series_from(event, events, place):
                    rows += self._dosing.series(event, times)
                    for _ in times[1:]:
                        next(upcoming)
                else:
                    rows += self._dosing.given(event)
            elif type(event) is ChangeEvent:
                rows += self._change(event, event.time)
            elif type(event) is SwitchEvent:
                rows += self._switch(event)
        return rows

    def _series_from(self, dose: DoseEvent, events: Sequence[Event], place: int) -> list[float]:
        """The times of the doses from this one on that can be given as a series, if there are enough.

        The last is left out. A sample may meet the very end of its lag, so it keeps its own exact time.
        """
        end = place + SHORTEST_SERIES
        if end >= len(events) or events[end][1:] != dose[1:] or dose.steady_interval:
            return []
        if self._system.routes.recorded or not self._system.doses_add_up:
            return []
        times = series_times(events, place)[:-1]
        return times if len(times) >= SHORTEST_SERIES else []

    def _settle(self, events: Sequence[Event], first: int, rows: list[Row]) -> int:
        """Add the rows that reach the next steady state from this place on, and give the place after it."""
        for place in range(first, len(events)):
            dose = events[place]
            if type(dose) is DoseEvent and dose.steady_interval:
                group = steady_group(events, place)
                if self._system.routes.recorded:
                    rows += self._record(self._in_force, dose.time if dose.adds else AT_ONCE)
                rows += self._dosing.steady_state(group, list(self._readings.levels_unseen.values()))
                return place + len(group)
        return len(events)

    def _change(self, change: ChangeEvent, clock: float) -> list[Row]:
        """Set the covariates and the occasion."""
        if change is self._in_force:
            return []
        self._in_force = change
        row_of = self._inputs.covariates
        rows = [set_input(row_of[name], value, clock) for name, value in change.covariates if name in row_of]
        return [*rows, set_input(self._inputs.occasion, change.occasion, clock)]

    def _record_of(self, dose: DoseEvent) -> list[Row]:
        record = dose.record or self._in_force
        return self._record(ChangeEvent(dose.time, record.covariates, record.occasion), dose.time)

    def _record(self, record: ChangeEvent, clock: float) -> list[Row]:
        """Set the covariates and the occasion that dosing statements read."""
        if self._on_record == (record.covariates, record.occasion):
            return []
        self._on_record = (record.covariates, record.occasion)
        row_of = self._inputs.record_covariates
        rows = [set_input(row_of[name], value, clock) for name, value in record.covariates if name in row_of]
        return [*rows, set_input(self._inputs.record_occasion, record.occasion, clock)]

    def _switch(self, event: SwitchEvent) -> Iterator[Row]:
        if event.state not in self._inputs.switches:
            return
        self._readings.check_switch(event)
        yield set_input(self._inputs.switches[event.state], float(event.on), event.time)
        if not event.on:
            for state in self._system.holders(event.state):
                yield row(event.time, layout.EMPTY, target=state)
