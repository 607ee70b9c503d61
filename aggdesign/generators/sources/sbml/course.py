"""One subject's course in libroadrunner, from dose to dose, in the SBML file's units."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.sources.one_by_one import SubjectFailed
from aggdesign.generators.sources.sbml import inputs as sbml_inputs
from aggdesign.generators.sources.sbml.inputs import Inputs

_STEADY = 1e-6
"""The relative change over a dosing interval that counts as none."""
_NEGLIGIBLE = 1e-12
"""A change that is this small beside the largest value may be the solver's error."""
_MOST_INTERVALS = 1000
_MOST_DOUBLINGS = 24
"""An infusion that has always run is given over ever longer stretches, a few of each length."""
_INTERVALS_A_LENGTH = 3
_SHORTEST_STEP = 1e-12
"""The solver needs a step to be this long, relative to the time."""
_INSTANT = 1e-8
"""An infusion that is this short, relative to the time, is a bolus."""


class Delivery(NamedTuple):
    """A dose, as the model receives it, in the file's units.

    Attributes:
        time: When it starts.
        target: The id that takes it.
        amount: The whole amount.
        duration: Of an infusion; 0 for a bolus.
        steady_interval: Above 0, the dose has been given for ever at this interval. If it is infinite, this
            is an infusion that has always run, and goes on for `duration`.
        rate: Of an infusion.
    """

    time: float
    target: str
    amount: float
    duration: float
    steady_interval: float
    rate: float


class Change(NamedTuple):
    """From this time on, in the file's unit, a parameter has another value."""

    time: float
    parameter: str
    value: float


class Course:
    """Simulates one subject. Earlier subjects on the same runner leave no trace.

    Args:
        runner: libroadrunner's simulator of a model that `with_inputs` has edited.
        inputs: The ids that it was given inputs for.
        symbols: The outputs, as libroadrunner names them.
        start: The initial values that replace the file's.
        study_unit: The study's unit of time, in the file's.
        may_grow: For each symbol, whether its level goes unobserved, so that only its gains need repeat.
    """

    def __init__(
        self,
        runner: Any,
        inputs: Inputs,
        symbols: list[str],
        start: Mapping[str, float],
        study_unit: float,
        may_grow: Sequence[bool],
    ) -> None:
        self.study_unit = study_unit
        self.may_grow = may_grow
        self.runner = runner
        self.model = runner.model
        self.inputs = inputs
        self.symbols = symbols
        self.start = start
        self.has_events = self.model.getNumEvents() > 0

    def initial_values(self) -> Floats:
        """The outputs (symbols,) at time 0, before any dose."""
        self._begin()
        return self._outputs()

    def values(self, doses: Sequence[Delivery], times: Floats, changes: Sequence[Change] = ()) -> Floats:
        """The outputs (times, symbols) at ascending times.

        A sample is taken after a change at its time, and before a dose. Steady states at one time hold
        together, and must share their interval.
        """
        values = np.empty((len(times), len(self.symbols)))
        steady_times = sorted({dose.time for dose in doses if dose.steady_interval > 0})
        # A steady state replaces all that came before, so each starts a course of its own.
        period_of = np.searchsorted(steady_times, times, side="right")
        for period in np.unique(period_of).tolist():
            self._begin()
            begin = 0.0
            if period > 0:
                begin = steady_times[period - 1]
                self._change([change for change in sorted(changes) if change.time <= begin])
                self._reach_steady_state(
                    [dose for dose in doses if dose.steady_interval and dose.time == begin]
                )
            later = [dose._replace(time=dose.time - begin) for dose in doses if dose.time >= begin]
            to_come = [
                change._replace(time=change.time - begin) for change in changes if change.time >= begin
            ]
            in_period = period_of == period
            values[in_period] = self._follow(later, times[in_period] - begin, to_come)
        return values

    def _begin(self) -> None:
        """Put the model at time 0, with this subject's initial values."""
        model = self.model
        for name in self.inputs.started:
            model[f"init({sbml_inputs.start_value(name)})"] = self.start.get(name, 0.0)
            model[f"init({sbml_inputs.start_given(name)})"] = float(name in self.start)
        if self.has_events:
            self._drop_pending_events()
        # The first reset rescales amounts from the last subject's compartments, which leaves their rounding.
        self.runner.resetAll()
        if self.has_events:
            model[f"init({sbml_inputs.EVENTS_ON})"] = 1.0
            # SBML orders events of equal priority at random. The subject is the seed.
            model.setRandomSeed(zlib.crc32(repr(sorted(self.start.items())).encode()))
        self.runner.resetAll()

    def _drop_pending_events(self) -> None:
        """A delayed event outlives a reset, and would strike the next subject. So let them all fall due."""
        self.model[f"init({sbml_inputs.EVENTS_ON})"] = 0.0
        self.model[sbml_inputs.EVENTS_ON] = 0.0
        self.model[sbml_inputs.DOSE_TIME] = sbml_inputs.NEVER
        integrator = self.runner.integrator
        integrator.setIntegrationStartTime(sbml_inputs.NEVER)
        integrator.restart(sbml_inputs.NEVER)
        integrator.setIntegrationStartTime(0.0)

    def _reach_steady_state(self, doses: Sequence[Delivery]) -> None:
        """Repeat the doses until the course repeats, and stop at a trough."""
        endless = [
            dose._replace(time=0.0, duration=math.inf) for dose in doses if dose.steady_interval == math.inf
        ]
        regimens = [dose._replace(time=0.0) for dose in doses if dose.steady_interval < math.inf]
        baseline = self._outputs()
        if regimens:
            _, outputs_repeat = self._repeat(
                [*regimens, *endless], regimens[0].steady_interval, baseline, _MOST_INTERVALS
            )
            if not outputs_repeat:
                raise SubjectFailed(f"no steady state within {_MOST_INTERVALS} doses")
            return
        for doubling in range(_MOST_DOUBLINGS):
            has_settled, _ = self._repeat(
                endless, self.study_unit * 2**doubling, baseline, _INTERVALS_A_LENGTH
            )
            if has_settled:
                return
        raise SubjectFailed("no steady state under an infusion that has always run")

    def _repeat(
        self, doses: Sequence[Delivery], interval: float, baseline: Floats, most: int
    ) -> tuple[bool, bool]:
        """Give the doses at most so often. Tells whether the whole course repeats, and if the outputs do."""
        probes = np.array([0.25, 1.0]) * interval
        is_dosed = any(dose.amount or dose.rate for dose in doses)
        outputs = np.tile(self._outputs(), (len(probes), 1))
        states = self._states()
        growth = np.zeros_like(states)
        gains = np.zeros_like(outputs)
        for _ in range(most):
            earlier_outputs = outputs
            earlier_growth = growth
            earlier_gains = gains
            outputs = self._follow(doses, probes)
            gains = outputs - earlier_outputs
            growth = self._states() - states
            states = self._states()
            # Of an output that may grow, such as the amount in urine, only the gain need repeat.
            change = np.where(self.may_grow, gains - earlier_gains, gains)
            outputs_repeat = _is_no_change(change, np.where(self.may_grow, gains, outputs))
            # The outputs also repeat while the drug has yet to reach them, through slow states or a delayed
            # event. A state may go on growing evenly, as the amount in urine does.
            may_be_waiting = self.has_events and is_dosed and (outputs == baseline).all()
            if outputs_repeat and not may_be_waiting and _is_no_change(growth - earlier_growth, states):
                return True, True
        return False, outputs_repeat

    def _follow(self, doses: Sequence[Delivery], times: Floats, changes: Sequence[Change] = ()) -> Floats:
        """Go on from the present state. Times count from now."""
        origin = self.model.getTime()
        values = np.tile(self._outputs(), (len(times), 1))
        starting = defaultdict(list)
        for dose in doses:
            starting[dose.time].append(dose)
        changing = defaultdict(list)
        for change in changes:
            changing[change.time].append(change)
        breaks = {0.0, *starting, *changing, *(dose.time + dose.duration for dose in doses)}
        stops = [*sorted(time for time in breaks if time < times[-1]), times[-1]]
        first_after = np.searchsorted(times, stops, side="right")
        running: list[Delivery] = []
        for index, time in enumerate(stops):
            if time in changing:
                self._change(changing[time])
                values[times == time] = self._outputs()
            if time == times[-1]:
                break
            instant = _INSTANT * max(origin + time, 1.0)
            running += [dose for dose in starting[time] if dose.duration > instant]
            running = [dose for dose in running if time < dose.time + dose.duration]
            boluses = [dose for dose in starting[time] if dose.duration <= instant]
            self._give(boluses, running)
            inside = slice(first_after[index], first_after[index + 1])
            up_to_next_stop = np.append(times[inside], stops[index + 1])
            values[inside] = self._advance(origin + up_to_next_stop)[:-1]
        return values

    def _change(self, changes: Sequence[Change]) -> None:
        for change in changes:
            self.model[change.parameter] = change.value

    def _give(self, boluses: Sequence[Delivery], infusions: Sequence[Delivery]) -> None:
        """Add these amounts now, and let only these infusions run."""
        model = self.model
        for target in self.inputs.dosed:
            amount = float(sum(dose.amount for dose in boluses if dose.target == target))
            if self.has_events:
                model[sbml_inputs.bolus(target)] = amount
            elif amount:
                model[target] += amount
        rate_of = sbml_inputs.next_infusion_rate if self.has_events else sbml_inputs.infusion_rate
        for target in self.inputs.infused:
            rates = (dose.rate for dose in infusions if dose.target == target)
            model[rate_of(target)] = float(sum(rates))
        if self.has_events:
            model[sbml_inputs.DOSE_TIME] = model.getTime()

    def _advance(self, times: Floats) -> Floats:
        """The outputs at these ascending times of the model's clock.

        It starts from the clock's own reading, which may be a rounding error off the last time that was
        asked for. A trigger on the time would otherwise be missed, or fire twice.
        """
        now = self.model.getTime()
        earliest = now + _SHORTEST_STEP * max(now, 1.0)
        points, places = np.unique(np.maximum(times, earliest), return_inverse=True)
        course = self.runner.simulate(times=[now, *points.tolist()], selections=self.symbols)
        return np.asarray(course)[1 + places]

    def _states(self) -> Floats:
        by_rule = [self.model[name] for name in self.runner.getRateRuleIds()]
        return np.concatenate([self.model.getFloatingSpeciesAmounts(), by_rule])

    def _outputs(self) -> Floats:
        return np.array([self.runner[symbol] for symbol in self.symbols], dtype=np.float64)


def _is_no_change(change: Floats, values: Floats) -> bool:
    size = np.abs(values)
    allowed = _STEADY * size + _NEGLIGIBLE * size.max(axis=0, initial=0.0)
    return bool((np.abs(change) <= allowed).all())
