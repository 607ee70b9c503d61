"""Individual parameters, doses and times to predictions, with first and second derivatives on request."""

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.clock_warnings import clock_warnings
from aggdesign.engine.compiler.emit import LANES
from aggdesign.engine.compiler.program import Program
from aggdesign.engine.compiler.routes import Routes, routes_of
from aggdesign.engine.compiler.system import System
from aggdesign.engine.diagnosis import failure
from aggdesign.engine.inputs import Signature
from aggdesign.engine.runtime.work import NO_CHANNEL
from aggdesign.engine.solvers.event_table import EventTable
from aggdesign.engine.workspace import Workspace, driver_address, solve_batch, workspace_of
from aggdesign.study.design.schedule import SampleEvent, Schedule
from aggdesign.study.language.equations import Equations

TOLERANCE = 1e-6
MOST_CHANNELS = 64
_SUBJECTS_A_TASK = 64 * LANES
_compiling = threading.Lock()


@lru_cache(maxsize=128)
def predictor_for(equations: Equations, signature: Signature) -> "Predictor":
    return Predictor(equations, signature)


class Predictor:
    """A model's compiled programs, each made when it is first needed."""

    def __init__(self, equations: Equations, signature: Signature) -> None:
        self.equations, self.signature = equations, signature
        self._programs: dict[tuple[Routes, int], Program] = {}
        self._solvers: dict[tuple[Any, ...], Solver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return predictor_for, (self.equations, self.signature)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.signature.outputs)

    def routes(self, schedules: Sequence[Schedule]) -> Routes:
        return routes_of(self.equations, self.outputs, schedules)

    def program(self, routes: Routes, order: int) -> Program:
        with _compiling:
            if (routes, order) not in self._programs:
                self._programs[routes, order] = Program(System(self.equations, self.signature, routes), order)
            return self._programs[routes, order]

    def is_linear(self, schedule: Schedule) -> bool:
        return self.program(self.routes([schedule]), 1).is_linear

    def bind(self, schedules: Sequence[Schedule], tolerance: float = TOLERANCE) -> "Solver":
        """The solver for subjects on these schedules. The last few are kept."""
        key = tolerance, *map(id, schedules)
        solver = self._solvers.get(key)
        if solver is None or solver.widened:
            if len(self._solvers) >= 32:
                self._solvers.clear()
            solver = self._solvers[key] = Solver(self, tuple(schedules), tolerance)
        return solver


class Solver:
    def __init__(self, predictor: Predictor, schedules: tuple[Schedule, ...], tolerance: float) -> None:
        self.predictor, self.schedules, self.tolerance = predictor, schedules, tolerance
        self.routes = predictor.routes(schedules)
        self.columns = max((sum(type(x) is SampleEvent for x in one.events) for one in schedules), default=0)
        self.widened = False
        """A widened solver is not handed out again: its last digits would depend on earlier calls."""
        self._bound: dict[tuple[int, int], tuple[Program, EventTable]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.predictor, self.schedules, self.tolerance)

    def _program(self, order: int) -> tuple[Program, EventTable]:
        routes = self.routes
        if (order, routes.channels) not in self._bound:
            program = self.predictor.program(routes, order)
            table = EventTable(program.system, self.schedules, len(program.components))
            self._bound[order, routes.channels] = program, table
        return self._bound[order, routes.channels]

    def ready(self, order: int) -> Workspace:
        """This thread's workspace, set up for these schedules, for a kernel that calls the driver itself."""
        program, table = self._program(order)
        space = workspace_of(program)
        work = space.work
        work.events, work.starts, work.columns = table.events, table.starts, self.columns
        work.tolerance, work.fault = self.tolerance, 0
        return space

    def widen(self, fault: int) -> bool:
        """Make room for more transit doses at once, if that was the fault. True asks for another try."""
        if fault != NO_CHANNEL or self.routes.channels >= MOST_CHANNELS:
            return False
        self.routes = self.routes._replace(channels=2 * self.routes.channels)
        self.widened = True
        return True

    def solve(
        self, phi: Floats, order: int = 0, schedule_of: Ints | None = None, jobs: int = 1, strict: bool = True
    ) -> Floats:
        """Jets (subjects, samples, components) for the rows of `phi`, as `Signature` describes.

        Without `schedule_of`, all are on the first schedule. Columns past a schedule's samples are 0. Where
        the model fails there is NaN or, if `strict`, an error that names the cause.
        """
        phi = np.ascontiguousarray(phi, np.float64)
        rows = (
            np.zeros(len(phi), np.int64)
            if schedule_of is None
            else np.ascontiguousarray(schedule_of, np.int64)
        )
        if phi.shape != (len(rows), len(self.predictor.signature.inputs)):
            raise ValueError(f"phi has the shape {phi.shape}, which does not match the signature")
        jets = np.zeros((len(phi), self.columns, len(self._program(order)[0].components)))
        if jobs == 1 or len(phi) < 2 * _SUBJECTS_A_TASK:
            faults = [self._run(order, phi, rows, jets)]
        else:
            from concurrent.futures import ThreadPoolExecutor

            size = _SUBJECTS_A_TASK * max(1, len(phi) // (8 * jobs * _SUBJECTS_A_TASK))
            parts = [slice(start, start + size) for start in range(0, len(phi), size)]
            with ThreadPoolExecutor(jobs) as pool:
                faults = list(
                    pool.map(lambda part: self._run(order, phi[part], rows[part], jets[part]), parts)
                )
        if NO_CHANNEL in faults and self.widen(NO_CHANNEL):
            return self.solve(phi, order, rows, jobs, strict)
        if strict and not np.isfinite(jets).all():
            self._refuse(phi, rows, jets, order)
        return jets

    def _run(self, order: int, phi: Floats, rows: Ints, jets: Floats) -> int:
        space = self.ready(order)
        return solve_batch(driver_address(), space.address, phi, rows, jets, len(phi))

    def _refuse(self, phi: Floats, rows: Ints, jets: Floats, order: int) -> None:
        """Raise for the first sample that has no value. The logarithm of 0 is a value."""
        transforms = dict(self.predictor.signature.outputs)
        for row, column in np.argwhere(~np.isfinite(jets).all(axis=2)).tolist():
            schedule = self.schedules[rows[row]]
            if jets[row, column, 0] == -np.inf and transforms[self._samples[rows[row]][column].output]:
                continue
            bad = ~np.isfinite(jets[row]).all(axis=1) & (jets[row, :, 0] != -np.inf)
            bad[column] = True
            sample = next(x for x in schedule.events if isinstance(x, SampleEvent) and bad[x.column])
            kept = [x for x in schedule.events if not isinstance(x, SampleEvent) or x is sample]
            events = tuple(sample._replace(column=0) if x is sample else x for x in kept)
            alone = Solver(self.predictor, (schedule._replace(events=events),), self.tolerance)
            alone.routes = self.routes
            space = alone.ready(order)
            alone.solve(phi[row : row + 1], order, strict=False)
            raise failure(self._program(order)[0].system, space, sample)

    @cached_property
    def _samples(self) -> list[tuple[SampleEvent, ...]]:
        return [schedule.samples for schedule in self.schedules]

    @cached_property
    def _has_moving_switch(self) -> bool:
        return System(self.predictor.equations, self.predictor.signature, self.routes).has_moving_switch

    def caveats(self, phi: Floats) -> tuple[str, ...]:
        """What the user should know about how this subject is solved on these schedules."""
        return (*self.clock_warnings, *self._missed_switches(phi))

    @cached_property
    def clock_warnings(self) -> tuple[str, ...]:
        return tuple(clock_warnings(self.predictor.equations, self.predictor.outputs, self.schedules))

    def _missed_switches(self, phi: Floats) -> tuple[str, ...]:
        """A warning if this subject's derivatives miss the movement of a switch, as differences show."""
        signature, count = self.predictor.signature, len(self.schedules)
        if not self._has_moving_switch or not signature.directions:
            return ()
        size = np.array(
            [
                abs(x) or 1.0 if item.link == "identity" else 1.0
                for x, item in zip(phi, signature.inputs, strict=True)
            ]
        )
        steps = 1e-3 * np.diag(size)[: signature.directions]
        points = np.concatenate([phi[None], phi + steps, phi - steps])
        tight = Solver(self.predictor, self.schedules, 1e-9)
        jets = tight.solve(
            np.repeat(points, count, axis=0), 1, np.tile(np.arange(count), len(points)), strict=False
        )
        jets = np.nan_to_num(jets, posinf=0, neginf=0).reshape(len(points), -1, jets.shape[2])
        above, below = np.split(jets[1:, :, 0], 2)
        differences, exact = (above - below) / 2e-3, jets[0, :, 1:].T * size[: signature.directions, None]
        scale = np.abs(differences).max(axis=1) + 1e-3 * np.abs(jets[0, :, 0]).max()
        wrong = np.abs(differences - exact).max(axis=1) > 0.01 * scale
        names = ", ".join(dict.fromkeys(signature.inputs[index].name for index in np.flatnonzero(wrong)))
        warning = (
            f"A rate jumps at a moment that depends on {names}, and the derivatives miss that. "
            "Information and "
            "standard errors are wrong for this model: replace the jump by a steep smooth function."
        )
        return (warning,) if names else ()
