"""What each hazard integrates to, from one of its samples to the next.

The integrals are states of a system of their own, which holds only what the hazards depend on. So the other
outputs keep their closed forms, and the engine's care over doses, lags, covariates and steps in time, and
their sensitivities, serves the integrals too.
"""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.core.errors import InputError
from aggdesign.engine.inputs import VALUE
from aggdesign.engine.predictor import Solver, predictor_for
from aggdesign.study.design.follow_up import check_followed
from aggdesign.study.design.schedule import DoseEvent, Event, ResetEvent, SampleEvent, Schedule, SwitchEvent
from aggdesign.study.language.equations import Equations, Statement
from aggdesign.study.language.expressions import Name
from aggdesign.study.language.statements import influences

_NO_READING = -1

# In seconds: from one stop to the next by quadrature, and by steps. The start costs some further stops.
_A_PANEL = 4e-7
_A_STRETCH = 4e-6
_FURTHER_STOPS = 8


class GainSolver:
    """Gives the gain in the cumulative hazard at each sample of a hazard, since its last one or since 0.

    Args:
        solver: Of a model with hazards, bound to the schedules.

    Attributes:
        integrals: The solver of the cumulative hazards.
        weights: For each hazard whose samples are nodes, their weights, (schedules, samples). See `nodes.py`.

    Raises:
        InputError: If a schedule's hazard cannot be followed from time 0.
    """

    def __init__(self, solver: Solver) -> None:
        signature = solver.predictor.signature
        equations = solver.predictor.equations
        states = tuple(map(_state_of, signature.hazards))
        outputs = tuple((state, None) for state in states)
        own = dataclasses.replace(signature, outputs=outputs, relative=(), integrals=states)
        predictor = predictor_for(_with_integrals(equations, signature.hazards), own)

        heeds_doses = reads_doses(equations, signature.hazards)
        courses = [_Course(schedule.events, signature.hazards, heeds_doses) for schedule in solver.distinct]
        pairs = zip(solver.schedules, solver.distinct_of, strict=True)
        schedules = tuple(Schedule(courses[place].events, schedule.covariates) for schedule, place in pairs)
        self.integrals = Solver(predictor, schedules, solver.tolerance)

        terms = max((len(span.ends) for course in courses for span in course.spans), default=1)
        readings = np.full((len(courses), solver.columns, 1 + terms), _NO_READING)
        weights = {hazard: np.zeros(readings.shape[:2]) for hazard in signature.hazards}
        for row, course in enumerate(courses):
            for sample, start, ends in course.spans:
                readings[row, sample.column, : 1 + len(ends)] = start, *ends
                weights[sample.output][row, sample.column] = sample.weight
        self._readings = readings[solver.distinct_of]
        self.weights = {hazard: own[solver.distinct_of] for hazard, own in weights.items() if own.any()}

    @property
    def seconds(self) -> float:
        """Roughly what one subject costs with first derivatives. It comes from sizes, never a clock."""
        stops = max(len(schedule.events) for schedule in self.integrals.distinct)
        if self.integrals.predictor.program(self.integrals.routes, 0).system.is_quadrature:
            return _A_PANEL * (stops + _FURTHER_STOPS)
        return _A_STRETCH * (stops + _FURTHER_STOPS)

    def fill(
        self, gains: Floats, phi: Floats, order: int, schedule_of: Ints, jobs: int, strict: bool
    ) -> None:
        """Write the hazards' samples into `gains`, (subjects, samples, components). See `Solver.solve`."""
        solution = self.integrals.solve(phi, order, schedule_of, jobs, strict)
        _fill_gains(gains, solution, self._readings, schedule_of)


@kernel
def _fill_gains(gains: Floats, solution: Floats, readings: Ints, schedule_of: Ints) -> None:
    """`readings` is (schedules, samples, terms): the start of each `_Span`, and then its ends."""
    for subject in range(len(gains)):
        own = readings[schedule_of[subject]]
        for column in range(len(own)):
            if own[column, 1] == _NO_READING:
                continue
            for component in range(gains.shape[2]):
                gain = 0.0
                for term in range(own.shape[1]):
                    if own[column, term] != _NO_READING:
                        reading = solution[subject, own[column, term], component]
                        gain += reading if term else -reading
                is_below = component == VALUE and gain < 0  # Rounding may take one just below.
                gains[subject, column, component] = 0.0 if is_below else gain


def reads_doses(equations: Equations, hazards: Sequence[str]) -> bool:
    """Whether doses can make a difference to any of these."""
    return not influences(equations, hazards).isdisjoint(equations.states)


class _Span(NamedTuple):
    """A sample's gain is the sum of the readings at its `ends`, less that at its `start`."""

    sample: SampleEvent
    start: int
    ends: list[int]


class _Course:
    """A schedule's events for the system of integrals.

    An integral is turned off, and so emptied, before time 0 and while a steady state is found. A reset
    empties it too. Each time it is read first.

    Attributes:
        events: Their samples are the readings, numbered in order.
        spans: One for each sample of a hazard.
    """

    def __init__(self, events: Sequence[Event], hazards: Sequence[str], heeds_doses: bool) -> None:
        self.spans: list[_Span] = []
        self._events: list[Event] = []
        self._readings = 0
        self._starts = dict.fromkeys(hazards, _NO_READING)
        self._ends: dict[str, list[int]] = {hazard: [] for hazard in hazards}
        self._off_until: float | None = None
        self._turned_back: ResetEvent | None = None
        clock = -np.inf
        for event in events:
            if self._off_until is not None and event.time > self._off_until:
                self._switch(self._off_until, on=True)
            if type(event) is SampleEvent:
                if event.output in self._starts:
                    self._sample(event)
            elif type(event) is ResetEvent:
                self._reset(event, clock)
            elif type(event) not in (DoseEvent, SwitchEvent):
                self._events.append(event)
            elif heeds_doses:
                self._dose_or_switch(event)
            clock = event.time
        self.events = tuple(self._events)

    def _sample(self, sample: SampleEvent) -> None:
        check_followed(sample)
        hazard = sample.output
        if self._turned_back:
            cause = (
                f"The hazard '{hazard}' is followed from time 0, but a reset turns the clock back to "
                f"{self._turned_back.time:g} before its record at {sample.time:g}"
            )
            raise InputError(cause, "Let time run on through the reset, or give each period its own ID")
        self._read(hazard, sample.time)
        self.spans.append(_Span(sample, self._starts[hazard], self._ends[hazard]))
        self._starts[hazard] = self._ends[hazard][-1]
        self._ends[hazard] = []

    def _reset(self, reset: ResetEvent, clock: float) -> None:
        if reset.time < clock:
            self._turned_back = reset
        else:
            self._read_all(reset.time)
        self._events.append(reset)
        self._off_until = None
        if reset.time < 0:
            self._switch(reset.time, on=False)

    def _dose_or_switch(self, event: Event) -> None:
        is_steady = type(event) is DoseEvent and event.steady_interval > 0
        is_empty = type(event) is DoseEvent and event.amount <= 0
        starts_early = event.time < 0 and not is_empty
        if (is_steady or starts_early) and self._off_until is None:
            self._read_all(event.time)
            self._switch(event.time, on=False)
        self._events.append(event)

    def _read_all(self, time: float) -> None:
        if time > 0:
            for hazard in self._ends:
                self._read(hazard, time)

    def _read(self, hazard: str, time: float) -> None:
        self._events.append(SampleEvent(time, _state_of(hazard), self._readings))
        self._ends[hazard].append(self._readings)
        self._readings += 1

    def _switch(self, time: float, on: bool) -> None:
        self._events += [SwitchEvent(time, _state_of(hazard), on) for hazard in self._ends]
        self._off_until = None if on else max(time, 0.0)


def _state_of(hazard: str) -> str:
    """With its spaces, it is no user's name."""
    return f"integral of {hazard}"


@lru_cache(maxsize=128)
def _with_integrals(equations: Equations, hazards: tuple[str, ...]) -> Equations:
    rates = [Statement("rate", _state_of(hazard), Name(hazard), hazard, 0) for hazard in hazards]
    states = (*equations.states, *(rate.name for rate in rates))
    return dataclasses.replace(equations, statements=(*equations.statements, *rates), states=states)
