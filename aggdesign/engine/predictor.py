"""Individual parameters, doses and times to predictions, with first and second derivatives on request.

    solver = predictor_for(equations, signature).bind(schedules)
    solution = solver.solve(phi, order=1)

`engine.inputs` gives the layout of `phi` and of the solution.
"""

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import AggdesignError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.engine.clock_warnings import clock_warnings
from aggdesign.engine.compiler.emit import SIMD_WIDTH
from aggdesign.engine.compiler.program import Program
from aggdesign.engine.compiler.routes import Routes, routes_of
from aggdesign.engine.compiler.system import System
from aggdesign.engine.diagnosis import failure
from aggdesign.engine.inputs import FIRST_DERIVATIVE, VALUE, Signature
from aggdesign.engine.runtime.faults import NO_CHANNEL, NO_FAULT, NO_STEADY_STATE
from aggdesign.engine.solvers.event_table import EventTable
from aggdesign.engine.workspace import Workspace, driver_address, solve_batch, workspace_of
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule, distinct_events
from aggdesign.study.language.equations import Equations

TOLERANCE = 1e-6
"""The relative error that is tolerated in a step of a nonlinear system."""
MOST_CHANNELS = 64
"""The most transit doses that can be under way into one state at once."""
_KEPT_SOLVERS = 32
_SUBJECTS_A_TASK = 64 * SIMD_WIDTH
_TASKS_A_THREAD = 8

# The check of derivatives against central differences.
_CHECK_STEP = 1e-3
_CHECK_TOLERANCE = 1e-9
_CHECK_MISMATCH = 0.01
_CHECK_FLOOR = 1e-3
"""A derivative is judged against its own size, plus this share of the largest prediction."""

_compiling = threading.Lock()


@lru_cache(maxsize=128)
def predictor_for(equations: Equations, signature: Signature) -> "Predictor":
    """The predictor of a model. Equal models share one, and with it their compiled code."""
    return Predictor(equations, signature)


class Predictor:
    """A model's compiled programs, each made when it is first needed. Get one from `predictor_for`."""

    def __init__(self, equations: Equations, signature: Signature) -> None:
        self.equations = equations
        self.signature = signature
        self._programs: dict[tuple[Routes, int], Program] = {}
        self._solvers: dict[tuple[Any, ...], Solver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return predictor_for, (self.equations, self.signature)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, without their transforms."""
        return tuple(name for name, _ in self.signature.outputs)

    def routes(self, schedules: Sequence[Schedule]) -> Routes:
        """What these schedules ask of the model. Raises an `InputError` if it cannot give that."""
        return routes_of(self.equations, self.outputs, schedules)

    def program(self, routes: Routes, order: int) -> Program:
        """The compiled model with these routes, and with derivatives up to this order."""
        with _compiling:
            if (routes, order) not in self._programs:
                system = System(self.equations, self.signature, routes)
                self._programs[routes, order] = Program(system, order)
            return self._programs[routes, order]

    def is_linear(self, schedule: Schedule) -> bool:
        """Whether the model and its first derivatives are solved as a linear system on this schedule."""
        return self.program(self.routes([schedule]), 1).is_linear

    def bind(self, schedules: Sequence[Schedule], tolerance: float = TOLERANCE) -> "Solver":
        """The solver for subjects on these schedules. The last few are kept."""
        # A kept solver holds its schedules, so no other object can take their ids.
        key = tolerance, *map(id, schedules)
        solver = self._solvers.get(key)
        if solver is None or solver.widened:
            if len(self._solvers) >= _KEPT_SOLVERS:
                self._solvers.clear()
            solver = Solver(self, tuple(schedules), tolerance)
            self._solvers[key] = solver
        return solver


class Solver:
    """A predictor that is bound to schedules. Get one from `Predictor.bind`.

    Attributes:
        predictor: The model.
        schedules: Each subject follows one of them.
        distinct: One of them for each different list of events.
        distinct_of: Each schedule's place among those.
        tolerance: The relative error that is tolerated in a step of a nonlinear system.
        routes: What the schedules ask of the model.
        columns: The most samples in any schedule, which is the length of a solution's second axis.
        widened: Whether channels have been added. Such a solver is not handed out again, as its last digits
            would depend on earlier calls.
    """

    def __init__(self, predictor: Predictor, schedules: tuple[Schedule, ...], tolerance: float) -> None:
        self.predictor = predictor
        self.schedules = schedules
        self.tolerance = tolerance
        self.distinct, self.distinct_of = distinct_events(schedules)
        self.routes = predictor.routes(self.distinct)
        self.columns = max(map(_sample_count, self.distinct), default=0)
        self.widened = False
        self._compiled: dict[tuple[int, int], tuple[Program, EventTable]] = {}
        self._tables: dict[int, EventTable] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.predictor, self.schedules, self.tolerance)

    def solve(
        self, phi: Floats, order: int = 0, schedule_of: Ints | None = None, jobs: int = 1, strict: bool = True
    ) -> Floats:
        """Predictions with their sensitivities, for a batch of subjects.

        Args:
            phi: Shape (subjects, inputs), each column on the scale of its link.
            order: The highest order of derivative: 0, 1 or 2.
            schedule_of: Each subject's place among the schedules. By default all are on the first.
            jobs: The most threads to use.
            strict: Whether a subject for whom the model fails raises an error, instead of getting NaN.

        Returns:
            The solution, shape (subjects, samples, components), as `engine.inputs` describes. It is 0 past
            the last sample of a subject's schedule.

        Raises:
            AggdesignError: If `strict`, and the model fails. The message names the cause.
        """
        phi = np.ascontiguousarray(phi, np.float64)
        if schedule_of is None:
            schedule_of = np.zeros(len(phi), np.int64)
        else:
            schedule_of = np.ascontiguousarray(schedule_of, np.int64)
        if phi.shape != (len(schedule_of), len(self.predictor.signature.inputs)):
            raise ValueError(f"phi has the shape {phi.shape}, which does not match the signature")
        program, _ = self._program_and_table(order)
        solution = np.zeros((len(phi), self.columns, len(program.components)))
        if jobs == 1 or len(phi) < 2 * _SUBJECTS_A_TASK:
            faults = [self._fill(solution, phi, order, schedule_of)]
        else:
            faults = self._fill_in_threads(solution, phi, order, schedule_of, jobs)
        if NO_CHANNEL in faults and self.widen(NO_CHANNEL):
            return self.solve(phi, order, schedule_of, jobs, strict)
        if strict and not np.isfinite(solution).all():
            self._refuse_failures(solution, phi, order, schedule_of)
        return solution

    def ready(self, order: int) -> Workspace:
        """This thread's workspace, set up for these schedules, for a kernel that calls the driver itself.

        Solvers with the same program share it, so it stays ready only until another of them is used.
        """
        program, table = self._program_and_table(order)
        space = workspace_of(program)
        work = space.work
        work.events = table.events
        work.starts = table.starts
        work.samples = self.columns
        work.tolerance = self.tolerance
        work.fault = NO_FAULT
        return space

    def widen(self, fault: int) -> bool:
        """Make room for more transit doses at once, if that was the fault. True asks for another try."""
        if fault != NO_CHANNEL or self.routes.channels >= MOST_CHANNELS:
            return False
        self.routes = self.routes._replace(channels=2 * self.routes.channels)
        self.widened = True
        return True

    def caveats(self, phi: Floats) -> Warnings:
        """Warnings about how one subject, with `phi` of shape (inputs,), is solved on these schedules."""
        return (*self.clock_warnings, *self.switch_warnings(phi))

    @cached_property
    def clock_warnings(self) -> Warnings:
        """Warnings that the schedules use the equations before time 0. They hold for every subject."""
        return tuple(clock_warnings(self.predictor.equations, self.predictor.outputs, self.distinct))

    def _program_and_table(self, order: int) -> tuple[Program, EventTable]:
        routes = self.routes
        key = order, routes.channels
        if key not in self._compiled:
            program = self.predictor.program(routes, order)
            if routes.channels not in self._tables:
                self._tables[routes.channels] = EventTable(program.system, self.schedules, self.distinct_of)
            self._compiled[key] = program, self._tables[routes.channels]
        return self._compiled[key]

    def _fill(self, solution: Floats, phi: Floats, order: int, schedule_of: Ints) -> int:
        """Solve in this thread, and give the last fault."""
        space = self.ready(order)
        return solve_batch(driver_address(), space.address, phi, schedule_of, solution, len(phi))

    def _fill_in_threads(
        self, solution: Floats, phi: Floats, order: int, schedule_of: Ints, jobs: int
    ) -> list[int]:
        """Parts are whole vectors of subjects, so the digits do not depend on the number of threads."""
        from concurrent.futures import ThreadPoolExecutor

        def fill(part: slice) -> int:
            return self._fill(solution[part], phi[part], order, schedule_of[part])

        size = _SUBJECTS_A_TASK * max(1, len(phi) // (_TASKS_A_THREAD * jobs * _SUBJECTS_A_TASK))
        parts = [slice(start, start + size) for start in range(0, len(phi), size)]
        with ThreadPoolExecutor(jobs) as pool:
            return list(pool.map(fill, parts))

    def _refuse_failures(self, solution: Floats, phi: Floats, order: int, schedule_of: Ints) -> None:
        """Raise for the first subject with a sample that has no value. The logarithm of 0 is a value."""
        transforms = dict(self.predictor.signature.outputs)
        not_finite = np.logical_not(np.isfinite(solution).all(axis=2))
        for subject, column in np.argwhere(not_finite).tolist():
            schedule = schedule_of[subject]
            is_minus_infinity = solution[subject, column, VALUE] == -np.inf
            if is_minus_infinity and transforms[self._samples[self.distinct_of[schedule]][column].output]:
                continue
            failed = not_finite[subject] & (solution[subject, :, VALUE] != -np.inf)
            failed[column] = True
            raise self._diagnose(phi[subject], order, self.schedules[schedule], failed)

    def _diagnose(self, phi: Floats, order: int, schedule: Schedule, failed: np.ndarray) -> AggdesignError:
        """Solve one subject again, up to the first sample whose column has `failed`, and find the cause."""
        samples = (event for event in schedule.events if isinstance(event, SampleEvent))
        first_failed = next(sample for sample in samples if failed[sample.column])
        events: list[Event] = []
        for event in schedule.events:
            if not isinstance(event, SampleEvent):
                events.append(event)
            elif event is first_failed:
                events.append(first_failed._replace(column=0))
        # Whether a cumulative state has to settle depends on all the samples.
        space = self._solve_alone(phi, order, schedule)
        if space.work.fault != NO_STEADY_STATE:
            space = self._solve_alone(phi, order, schedule._replace(events=tuple(events)))
        program, _ = self._program_and_table(order)
        return failure(program.system, space, first_failed)

    def _solve_alone(self, phi: Floats, order: int, schedule: Schedule) -> Workspace:
        """The workspace, as solving one subject on this schedule leaves it."""
        alone = Solver(self.predictor, (schedule,), self.tolerance)
        alone.routes = self.routes
        space = alone.ready(order)
        alone.solve(phi[None], order, strict=False)
        return space

    @cached_property
    def _samples(self) -> list[tuple[SampleEvent, ...]]:
        return [schedule.samples for schedule in self.distinct]

    @cached_property
    def _has_moving_switch(self) -> bool:
        return System(self.predictor.equations, self.predictor.signature, self.routes).has_moving_switch

    def switch_warnings(self, phi: Floats) -> Warnings:
        """A warning if this subject's derivatives miss the movement of a switch."""
        if not self._has_moving_switch or not self.predictor.signature.directions:
            return ()
        names = self._inputs_with_wrong_derivatives(phi)
        if not names:
            return ()
        text = (
            f"A rate jumps at a moment that depends on {', '.join(names)}, and the derivatives miss that. "
            "Information and standard errors are wrong for this model: replace the jump by a steep smooth "
            "function."
        )
        return (WarningText(WarningKind.APPROXIMATION, text, names),)

    def _inputs_with_wrong_derivatives(self, phi: Floats) -> list[str]:
        """The names of those in which the first derivatives disagree with central differences."""
        signature = self.predictor.signature
        scales = np.ones(len(phi))
        for index, (value, column) in enumerate(zip(phi, signature.inputs, strict=True)):
            if column.link == "identity" and value != 0:
                scales[index] = abs(value)
        steps = _CHECK_STEP * np.diag(scales)[: signature.directions]
        points = np.concatenate([phi[None], phi + steps, phi - steps])

        # Every point is solved on every schedule, and its samples are then laid end to end.
        count = len(self.schedules)
        schedule_of = np.tile(np.arange(count), len(points))
        precise = Solver(self.predictor, self.schedules, _CHECK_TOLERANCE)
        solution = precise.solve(np.repeat(points, count, axis=0), 1, schedule_of, strict=False)
        solution = np.nan_to_num(solution, posinf=0, neginf=0).reshape(len(points), -1, solution.shape[2])

        centre = solution[0]
        above, below = np.split(solution[1:, :, VALUE], 2)
        differences = (above - below) / (2 * _CHECK_STEP)
        derivatives = centre[:, FIRST_DERIVATIVE:].T * scales[: signature.directions, None]
        size = np.abs(differences).max(axis=1) + _CHECK_FLOOR * np.abs(centre[:, VALUE]).max()
        is_wrong = np.abs(differences - derivatives).max(axis=1) > _CHECK_MISMATCH * size
        return list(dict.fromkeys(signature.inputs[index].name for index in np.flatnonzero(is_wrong)))


def _sample_count(schedule: Schedule) -> int:
    return list(map(type, schedule.events)).count(SampleEvent)
