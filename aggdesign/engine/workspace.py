"""A thread's memory for one program, and the compiled solvers that work in it.

Each solver is imported and compiled when a model first needs it.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import c_function, kernel, subroutine
from aggdesign.engine.compiler.emit import SIMD_WIDTH
from aggdesign.engine.compiler.program import Program
from aggdesign.engine.compiler.system import Modifiers, System
from aggdesign.engine.runtime.events import JUMP_TIME, MOST_PENDING
from aggdesign.engine.runtime.lanes import call, data_of
from aggdesign.engine.runtime.work import (
    ATTEMPT_ROWS,
    HIDDEN_FLOOR,
    INTEGRAL,
    MOST_POWERS,
    OBSERVED_FLOOR,
    RELATIVE_FLOOR,
    STAGES,
    Subject,
    Work,
    work_at,
)

_LEAST_SERIES_TERMS = 12
_TERMS_PAST_DEPTH = 7
"""A state n transfers from the dose first appears in term n of the exponential's series."""
_ROW_BYTES = SIMD_WIDTH * ctypes.sizeof(ctypes.c_double)


# An address holds only while its compiled function lives, so these caches keep the functions themselves.
@cache
def _driver() -> Any:
    from aggdesign.engine.solvers.driver import run

    return c_function(run, arguments=2)


@cache
def _exponential_solver() -> Any:
    from aggdesign.engine.solvers.exponential import propagate

    return c_function(propagate, arguments=1)


@cache
def _adaptive_solver() -> Any:
    from aggdesign.engine.solvers.adaptive import propagate

    return c_function(propagate, arguments=1)


@cache
def _quadrature_solver() -> Any:
    from aggdesign.engine.solvers.quadrature import propagate

    return c_function(propagate, arguments=1)


@cache
def _implicit_step() -> Any:
    from aggdesign.engine.solvers.implicit import attempt_implicit

    return c_function(attempt_implicit, arguments=1)


@cache
def driver_address() -> int:
    """Of the compiled driver. Kernels call it by address, so that none holds a copy of the solvers."""
    return int(_driver().address)


def _solve_batch(
    driver: int, address: int, phi: Floats, schedule_of: Ints, solution: Floats, count: int
) -> int:
    """Solve the first `count` subjects. The arrays must be contiguous; their shapes are not checked.

    Args:
        driver: The `driver_address()`.
        address: That of a workspace from `Solver.ready`.
        phi: Shape (subjects, inputs).
        schedule_of: Each subject's place among the solver's schedules.
        solution: Is filled in. Shape (subjects, samples, components), as `engine.inputs` describes.
        count: The number of subjects to solve.

    Returns:
        The last fault since the workspace was made ready, or `NO_FAULT`.
    """
    work = work_at(address, 0)
    work.phi = data_of(phi)
    work.schedule_of = data_of(schedule_of)
    work.solution = data_of(solution)
    call(driver, address, count)
    return work.fault


solve_batch = kernel(_solve_batch)
"""For calls from Python."""
solve_in_kernel = subroutine(_solve_batch)
"""For calls from another kernel."""


def workspace_of(program: Program) -> "Workspace":
    """This thread's workspace for the program. It is made on first use."""
    try:
        return program.local.workspace
    except AttributeError:
        program.local.workspace = Workspace(program)
        return program.local.workspace


class Workspace:
    """Owns the arrays that a `Work` points to, as kernels allocate nothing.

    Attributes:
        work: The structure that the solvers share. `Solver.ready` adds the schedules to it.
        address: Where that is, for a kernel.
    """

    def __init__(self, program: Program) -> None:
        self.work = Work(**program.addresses)
        self.address = ctypes.addressof(self.work)  # type: ignore[arg-type]
        self._arrays: list[np.ndarray] = []
        if program.is_linear:
            self.work.propagate = _exponential_solver().address
        elif program.system.is_quadrature:
            self.work.propagate = _quadrature_solver().address
        else:
            self.work.propagate = _adaptive_solver().address
            self.work.attempt_implicit = _implicit_step().address
        self._set_sizes(program)
        self._set_tables(program)
        self._allocate(program)

    def first_subject(self, address: int, rows: int) -> list[float]:
        """The first subject's numbers in the rows that start at this address."""
        numbers = (ctypes.c_double * (rows * SIMD_WIDTH)).from_address(address)
        return list(numbers)[::SIMD_WIDTH]

    def _set_sizes(self, program: Program) -> None:
        work = self.work
        system = program.system
        work.phi_columns = len(system.signature.inputs)
        work.states = program.states
        work.slots = len(program.slot)
        work.first_curved = sum(len(component) < 2 for _, component in program.slot)
        work.components = len(program.components)
        work.directions = sum(len(component) == 1 for component in program.components)
        work.series_terms = max(_LEAST_SERIES_TERMS, program.depth + _TERMS_PAST_DEPTH)
        work.channels = system.routes.channels
        work.first_gate = system.input_rows.first_gate
        work.gates = len(system.breakpoints)
        work.uses_clock = system.uses_clock
        work.guards = len(system.guarded)

    def _set_tables(self, program: Program) -> None:
        work = self.work
        slot_of = [
            program.slot.get((state, component), -1)
            for state in range(program.states)
            for component in program.components
        ]
        work.slot_of = self._keep(np.array(slot_of))
        work.state_of = self._keep(np.array([state for state, _ in program.slot]))
        work.guarded = self._keep(np.array(program.system.guarded))
        work.floors = self._keep(_floors(program.system))
        work.shift_terms = self._keep(program.shift_terms())
        work.matrix_terms = self._keep(program.matrix_terms())

    def _allocate(self, program: Program) -> None:
        work = self.work
        work.subjects = self._keep(np.zeros(SIMD_WIDTH, dtype=np.dtype(Subject)))
        jump_length = JUMP_TIME + 2 * len(program.components)
        work.pending = self._keep(np.zeros(MOST_PENDING * SIMD_WIDTH * jump_length))

        # All rows share one block. It has one to spare, as vector instructions need aligned addresses.
        row_counts = _row_counts(program)
        address = self._keep(np.zeros((sum(row_counts.values()) + 1) * SIMD_WIDTH))
        address += -address % _ROW_BYTES
        for field, count in row_counts.items():
            setattr(work, field, address)
            address += count * _ROW_BYTES

    def _keep(self, array: np.ndarray) -> int:
        """The address of an array, which then lives as long as this workspace."""
        self._arrays.append(array)
        return array.ctypes.data


def _floors(system: System) -> Floats:
    """For each state, the share of its peak below which only its absolute error matters."""
    floors = np.full(len(system.rates), HIDDEN_FLOOR)
    floors[sorted(system.graph.leaves(system.outputs, "state"))] = OBSERVED_FLOOR
    floors[sorted(system.relative_states())] = RELATIVE_FLOOR
    floors[[system.state_index[name] for name in system.signature.integrals]] = INTEGRAL
    for name in system.first_channel:
        floors[list(system.channel_states(name))] = 0.0  # Channels take turns and never settle.
    return floors


def _row_counts(program: Program) -> dict[str, int]:
    """The length of each field of `Work` that points to rows."""
    system = program.system
    states = program.states
    components = len(program.components)
    vector = len(program.slot) + 1
    return {
        "y": vector,
        "y_next": vector,
        "error": vector,
        "scratch": vector,
        "trough": vector,
        "kept": vector,
        "inputs": system.input_rows.first_gate + len(system.breakpoints),
        "constants": program.constant_rows,
        "peaks": states,
        "scales": states,
        "delay": components,
        "stages": STAGES * vector,
        "gaps": 1,
        "steps": 1,
        "faults": 1,
        "attempt": ATTEMPT_ROWS,
        "observed": len(system.outputs) * components,
        "modifiers": len(system.all_modifiers) * len(Modifiers._fields) * components,
        "matrices": MOST_POWERS * states * vector if program.is_linear else states * states,
    }
