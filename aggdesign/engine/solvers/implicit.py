"""ESDIRK4(3)6L[2]SA of Kennedy and Carpenter (2003), for stiff systems.

Newton's method uses the Jacobian of the states alone, for the sensitivities too; they converge an iteration
or two later.
"""

import math

import numpy as np

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import Lanes, ahead, any_lane, call, filled, where
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.work import Work, work_at
from aggdesign.engine.solvers.explicit import LAST_STAGE
from aggdesign.engine.solvers.step_error import error_ratio

DIAGONAL = 0.25
BELOW = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 4, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 0, 0],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 0],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
    ]
)
EMBEDDED = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
_ERROR = np.append(BELOW[-1], DIAGONAL) - EMBEDDED
_ITERATIONS = 10


def attempt_implicit(address: int) -> None:
    work = work_at(address, 0)
    y, z, h, slots, stride = work.y, work.trial, work.attempted[0], work.slots, work.slots + 1
    k, known, last = work.stages, work.scratch, ahead(work.stages, LAST_STAGE * stride)
    weight, unsolved = DIAGONAL * h, filled(0.0)
    _invert(work, weight)
    for i in range(slots):
        z[i] = y[i]
    for stage in range(1, 6):
        for i in range(slots):
            total = filled(0.0)
            for earlier in range(stage):
                total += BELOW[stage, earlier] * k[earlier * stride + i]
            known[i] = y[i] + h * total
        unsolved += _solve_stage(work, weight, (h > 0.0) * (unsolved < 0.5))
        for i in range(slots):
            k[stage * stride + i] = last[i] = (z[i] - known[i]) / weight
    for i in range(slots):
        total = filled(0.0)
        for stage in range(6):
            total += _ERROR[stage] * k[stage * stride + i]
        known[i] = h * total
    sum_products(work.matrix_terms, work.matrices, known, work.error, slots)
    work.attempted[2] = where(unsolved, math.inf, error_ratio(work))


@subroutine
def _solve_stage(work: Work, weight: Lanes, open_lanes: Lanes) -> Lanes:
    """Solve z = scratch + weight * rates(z). Gives 1 in the lanes where that fails."""
    z, known, residual = work.trial, work.scratch, ahead(work.stages, LAST_STAGE * (work.slots + 1))
    for _ in range(_ITERATIONS):
        call(work.rates, z, work.constants, residual)
        for i in range(work.slots):
            residual[i] = known[i] + weight * residual[i] - z[i]
        sum_products(work.matrix_terms, work.matrices, residual, work.error, work.slots)
        for i in range(work.slots):
            z[i] += work.error[i]
        open_lanes = where(error_ratio(work) < 0.03, 0.0, open_lanes)
        if not any_lane(open_lanes):
            break
    return open_lanes


@subroutine
def _invert(work: Work, weight: Lanes) -> None:
    """(I - weight * J)⁻¹ by Gauss-Jordan. A poor pivot fails Newton's method, which shortens the step."""
    matrix, n = work.matrices, work.states
    call(work.jacobian, work.y, work.constants, matrix)
    for entry in range(n * n):
        matrix[entry] = (1.0 if entry % (n + 1) == 0 else 0.0) - weight * matrix[entry]
    for pivot in range(n):
        row = ahead(matrix, pivot * n)
        scale = 1.0 / row[pivot]
        row[pivot] = filled(1.0)
        for j in range(n):
            row[j] *= scale
        for i in range(n):
            factor = matrix[i * n + pivot]
            if i != pivot and any_lane(factor):
                matrix[i * n + pivot] = filled(0.0)
                for j in range(n):
                    matrix[i * n + j] -= factor * row[j]
