"""A thread's memory for one program, and the compiled solvers that work in it."""

import ctypes
import importlib
from functools import cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import c_function, kernel, subroutine
from aggdesign.engine.compiler.emit import LANES
from aggdesign.engine.compiler.program import Program
from aggdesign.engine.compiler.system import Modifiers
from aggdesign.engine.runtime.lanes import call, data_of
from aggdesign.engine.runtime.work import (
    HIDDEN_FLOOR,
    MOST_PENDING,
    OBSERVED_FLOOR,
    POWERS,
    RELATIVE_FLOOR,
    Subject,
    Work,
    work_at,
)
from aggdesign.engine.solvers.jumps import TIME

_TERMS, _TERMS_PAST_DEPTH = 12, 7  # A state n transfers from the dose first appears in the series' term n.


@cache
def _compiled(module: str, name: str, arguments: int = 1) -> Any:
    return c_function(getattr(importlib.import_module(f"aggdesign.engine.solvers.{module}"), name), arguments)


@cache
def driver_address() -> int:
    return int(_compiled("driver", "run", 2).address)


def _solve_batch(driver: int, address: int, phi: Floats, schedule_of: Ints, jets: Floats, count: int) -> int:
    """Run the driver on the first `count` rows, in the workspace at this address. Gives the last fault."""
    work = work_at(address, 0)
    work.phi, work.schedule_of, work.jets = data_of(phi), data_of(schedule_of), data_of(jets)
    call(driver, address, count)
    return work.fault


solve_batch, solve_in_kernel = kernel(_solve_batch), subroutine(_solve_batch)


def workspace_of(program: Program) -> "Workspace":
    try:
        return program.local.workspace
    except AttributeError:
        program.local.workspace = Workspace(program)
        return program.local.workspace


class Workspace:
    def __init__(self, program: Program) -> None:
        system, states, slots, components = (
            program.system,
            program.states,
            len(program.slot),
            len(program.components),
        )
        self.work = work = Work(**program.addresses)
        self.address = ctypes.addressof(work)  # type: ignore[arg-type]
        self._arrays: list[np.ndarray] = []
        if program.is_linear:
            work.propagate = _compiled("exponential", "propagate").address
        else:
            work.propagate = _compiled("adaptive", "propagate").address
            work.attempt_implicit = _compiled("implicit", "attempt_implicit").address
        work.width, work.states, work.slots, work.components = (
            len(system.signature.inputs),
            states,
            slots,
            components,
        )
        work.channels, work.uses_clock, work.guards = (
            system.routes.channels,
            system.uses_clock,
            len(system.guarded),
        )
        work.terms = max(_TERMS, program.depth + _TERMS_PAST_DEPTH)
        work.first_curved = sum(len(component) < 2 for _, component in program.slot)
        work.first_gate, work.gates = system.first_gate, len(system.moments)

        slot_of = [program.slot.get((state, c), -1) for state in range(states) for c in program.components]
        work.slot_of, work.guarded = self._keep(np.array(slot_of)), self._keep(np.array(system.guarded))
        work.state_of = self._keep(np.array([state for state, _ in program.slot]))
        work.shift_terms, work.matrix_terms = (
            self._keep(program.shift_terms()),
            self._keep(program.matrix_terms()),
        )
        floors = np.full(states, HIDDEN_FLOOR)
        floors[sorted(system.graph.leaves(system.outputs, "state"))] = OBSERVED_FLOOR
        floors[sorted(system.relative_states())] = RELATIVE_FLOOR
        for first in system.first_channel.values():
            floors[first : first + 2 * system.routes.channels] = 0.0  # Channels take turns and never settle.
        work.floors = self._keep(floors)
        work.subjects = self._keep(np.zeros(LANES, dtype=np.dtype(Subject)))
        work.pending = self._keep(np.zeros(MOST_PENDING * LANES * (TIME + 2 * components)))

        rows = dict.fromkeys(("y", "trial", "error", "scratch", "trough", "kept"), slots + 1)
        rows |= {"inputs": system.first_gate + len(system.moments), "constants": program.constants}
        rows |= {"peaks": states, "scales": states, "delay": components, "stages": 7 * (slots + 1)}
        rows |= {
            "gaps": 1,
            "steps": 1,
            "faults": 1,
            "attempted": 3,
            "observed": len(system.outputs) * components,
        }
        rows["modifiers"] = len(Modifiers._fields) * len(system.all_modifiers) * components
        rows["matrices"] = POWERS * states * (slots + 1) if program.is_linear else states * states
        row_bytes = 8 * LANES
        address = -(-self._keep(np.zeros((sum(rows.values()) + 1) * LANES)) // row_bytes) * row_bytes
        for name, count in rows.items():
            setattr(work, name, address)
            address += count * row_bytes

    def _keep(self, array: np.ndarray) -> int:
        self._arrays.append(array)
        return array.ctypes.data

    def first_lane(self, address: int, count: int) -> list[float]:
        """The first subject's numbers in `count` rows."""
        return list((ctypes.c_double * (count * LANES)).from_address(address))[::LANES]
