"""Predictions together with the further quantities that their outputs' distributions read.

An output's *arguments* are its prediction, and then whatever else the model gives its distribution: an SD, a
number of trials, cumulative chances. The engine knows only outputs. So each further argument is solved as a
hidden output, sampled at the same moment, in a column after those of the subject's own samples.
A hazard's one further argument is its integral since its last sample, which `events/gains.py` solves.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import Warnings
from aggdesign.engine.predictor import Solver, predictor_for
from aggdesign.population.events.gains import GainSolver
from aggdesign.population.events.nodes import Sensitivities, first_event_gains
from aggdesign.population.population import Population
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule, distinct_events

PREDICTION = 0
FIRST_FURTHER = 1
"""Places on the axis of arguments."""

_NO_COLUMN = -1


class Expansion(NamedTuple):
    """Schedules with a hidden sample for each further argument.

    Attributes:
        schedules: One for each of those given. The samples that they had keep their columns.
        columns: (schedules, samples, arguments): where each argument is, or -1 if the sample has no such one.
    """

    schedules: tuple[Schedule, ...]
    columns: Ints

    def gather(self, solution: Floats, schedule_of: Ints) -> Floats:
        """From (subjects, columns, components) to (subjects, samples, arguments, components), padded by 0."""
        columns = self.columns[schedule_of]
        gathered = solution[np.arange(len(solution))[:, None, None], columns]
        gathered[columns == _NO_COLUMN] = 0.0
        return gathered


def expand(schedules: Sequence[Schedule], variables: Mapping[str, Sequence[str]]) -> Expansion:
    """Add hidden samples. `variables` has the names of each output's further arguments."""
    distinct, distinct_of = distinct_events(schedules)
    most_samples = max(len(schedule.samples) for schedule in distinct)
    most_further = max(map(len, variables.values()))
    columns = np.full((len(distinct), most_samples, FIRST_FURTHER + most_further), _NO_COLUMN)
    events = [_with_hidden(schedule, variables, own) for schedule, own in zip(distinct, columns, strict=True)]
    pairs = zip(schedules, distinct_of, strict=True)
    expanded = tuple(schedule._replace(events=events[place]) for schedule, place in pairs)
    return Expansion(expanded, columns[distinct_of])


def _with_hidden(
    schedule: Schedule, variables: Mapping[str, Sequence[str]], columns: Ints
) -> tuple[Event, ...]:
    """One schedule's events with their hidden samples, whose places are written into `columns`."""
    events: list[Event] = []
    free_column = len(schedule.samples)
    for event in schedule.events:
        events.append(event)
        if type(event) is not SampleEvent:
            continue
        columns[event.column, PREDICTION] = event.column
        for place, variable in enumerate(variables[event.output], FIRST_FURTHER):
            events.append(SampleEvent(event.time, variable, free_column, event.at_trough))
            columns[event.column, place] = free_column
            free_column += 1
    return tuple(events)


class _Expanded(NamedTuple):
    solver: Solver
    expansion: Expansion


_expanded: WeakKeyDictionary[Solver, dict[object, _Expanded]] = WeakKeyDictionary()
_gain_solvers: WeakKeyDictionary[Solver, GainSolver] = WeakKeyDictionary()


class ArgumentSolver:
    """A solver that gives all the arguments of each sample. It is cheap to make again for the same solver.

    Args:
        population: The model.
        solver: Its predictor, bound to the schedules.
    """

    def __init__(self, population: Population, solver: Solver) -> None:
        self._population = population
        self._solver = solver
        self._expansion: Expansion | None = None
        self._gains: GainSolver | None = None
        if not population.has_arguments:
            return
        hazards = population.signature.hazards
        variables = {**population.model.argument_variables, **dict.fromkeys(hazards, ())}
        if any(variables.values()):
            self._solver, self._expansion = _expanded_for(solver, variables)
        if hazards:
            if solver not in _gain_solvers:
                _gain_solvers[solver] = GainSolver(solver)
            self._gains = _gain_solvers[solver]

    def solve(
        self, phi: Floats, order: int = 0, schedule_of: Ints | None = None, jobs: int = 1, strict: bool = True
    ) -> Floats:
        """As `Solver.solve`, but the shape is (subjects, samples, arguments, components)."""
        solution = self._solver.solve(phi, order, schedule_of, jobs, strict)
        if not self._population.has_arguments:
            return solution[:, :, None]
        if schedule_of is None:
            schedule_of = np.zeros(len(phi), np.int64)
        if self._expansion is None:
            subjects, samples, components = solution.shape
            arguments = np.zeros((subjects, samples, FIRST_FURTHER + 1, components))
            arguments[:, :, PREDICTION] = solution
        else:
            arguments = self._expansion.gather(solution, schedule_of)
        if self._gains is not None:
            self._gains.fill(arguments[:, :, FIRST_FURTHER], phi, order, schedule_of, jobs, strict)
            for hazard, weights in self._gains.weights.items():
                self._weigh_nodes(arguments, weights[schedule_of, :, None], hazard, order)
        return arguments

    @property
    def seconds_to_integrate(self) -> float:
        """Roughly what the cumulative hazards add to the cost of solving one subject."""
        return 0.0 if self._gains is None else self._gains.seconds

    def caveats(self, phi: Floats) -> Warnings:
        """As `Solver.caveats`, for all that is solved."""
        warnings = self._solver.caveats(phi)
        if self._gains is not None:
            warnings += self._gains.integrals.switch_warnings(phi)
        return tuple(dict.fromkeys(warnings))

    def _weigh_nodes(self, arguments: Floats, weights: Floats, hazard: str, order: int) -> None:
        """Give a hazard's nodes the gains of `events/nodes.py`."""
        is_node = weights > 0
        gains = rates = weights * np.where(is_node, arguments[:, :, PREDICTION], 0.0)
        if not self._population.model.outputs[hazard].repeated:
            rule = Sensitivities(self._population.signature.components(order))
            gains = first_event_gains(rates, np.where(is_node, arguments[:, :, FIRST_FURTHER], 0.0), rule)
        np.copyto(arguments[:, :, FIRST_FURTHER], gains, where=is_node)


def further_of(arguments: Floats) -> Floats:
    """From values (..., samples, arguments) to the further ones as distributions take them, axis first."""
    return np.moveaxis(arguments[..., FIRST_FURTHER:], -1, 0)


def _expanded_for(solver: Solver, variables: Mapping[str, tuple[str, ...]]) -> _Expanded:
    known = _expanded.setdefault(solver, {})
    key = tuple(variables.items())
    if key not in known:
        signature = solver.predictor.signature
        hidden = [(variable, None) for of_output in variables.values() for variable in of_output]
        wider = dataclasses.replace(signature, outputs=(*signature.outputs, *hidden))
        predictor = predictor_for(solver.predictor.equations, wider)
        expansion = expand(solver.schedules, variables)
        known[key] = _Expanded(Solver(predictor, expansion.schedules, solver.tolerance), expansion)
    return known[key]
