"""Kennedy and Carpenter's ESDIRK method of order 4(3), for stiff systems.

A singly diagonally implicit Runge-Kutta method with an explicit first stage. It has six stages and order 4,
with an embedded method of order 3 for the error. It is L-stable, and stiffly accurate: the last stage is the
solution. It is the implicit half of the additive pair ARK4(3)6L[2]SA, which is also called KenCarp4.

Newton's method uses the Jacobian of the states alone, for the sensitivities too; they converge an iteration
or two later.

Source: Kennedy and Carpenter (2003).
"""

import math

import numpy as np

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import Lanes, ahead, any_lane, call, filled, where
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.work import ERROR_RATIO, LAST_STAGE, STEP_SIZE, Work, work_at
from aggdesign.engine.solvers.step_error import error_ratio

DIAGONAL = 0.25
"""γ: the weight of each implicit stage in itself."""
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
"""The Butcher tableau below its diagonal."""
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
"""The weights of the stages in the method of order 3."""
_ERROR_WEIGHTS = np.append(BELOW[-1], DIAGONAL) - EMBEDDED
_STAGES = len(EMBEDDED)

_NEWTON_ITERATIONS = 10
_NEWTON_TOLERANCE = 0.03
"""As a share of the error that is tolerated in a step."""


def attempt_implicit(address: int) -> None:
    """As `attempt_explicit`, in the `Work` at this address. Where Newton's method fails, the error is ∞."""
    work = work_at(address, 0)
    y = work.y
    z = work.y_next
    explicit_part = work.scratch
    slots = work.slots
    stride = slots + 1
    k = work.stages
    next_slope = ahead(k, LAST_STAGE * stride)
    h = work.attempt[STEP_SIZE]
    gamma_h = DIAGONAL * h
    _invert_newton_matrix(work, gamma_h)

    # Each stage's iteration starts from the stage before.
    for i in range(slots):
        z[i] = y[i]
    failed = filled(0.0)
    for stage in range(1, _STAGES):
        for i in range(slots):
            total = filled(0.0)
            for earlier in range(stage):
                total += BELOW[stage, earlier] * k[earlier * stride + i]
            explicit_part[i] = y[i] + h * total
        wanted = (h > 0.0) * (failed < 0.5)
        failed += _solve_stage(work, gamma_h, wanted)
        for i in range(slots):
            slope = (z[i] - explicit_part[i]) / gamma_h
            k[stage * stride + i] = slope
            next_slope[i] = slope

    # The error is multiplied by the inverse of Newton's matrix, which damps its stiff parts.
    raw_error = work.scratch
    for i in range(slots):
        total = filled(0.0)
        for stage in range(_STAGES):
            total += _ERROR_WEIGHTS[stage] * k[stage * stride + i]
        raw_error[i] = h * total
    sum_products(work.matrix_terms, work.matrices, raw_error, work.error, slots)
    work.attempt[ERROR_RATIO] = where(failed, math.inf, error_ratio(work))


@subroutine
def _solve_stage(work: Work, gamma_h: Lanes, unsolved: Lanes) -> Lanes:
    """Solve z = scratch + γ h rates(z) for z in `y_next`. Gives those of the `unsolved` lanes that remain."""
    z = work.y_next
    explicit_part = work.scratch
    correction = work.error
    residual = ahead(work.stages, LAST_STAGE * (work.slots + 1))
    for _ in range(_NEWTON_ITERATIONS):
        call(work.rates, z, work.constants, residual)
        for i in range(work.slots):
            residual[i] = explicit_part[i] + gamma_h * residual[i] - z[i]
        sum_products(work.matrix_terms, work.matrices, residual, correction, work.slots)
        for i in range(work.slots):
            z[i] += correction[i]
        unsolved = where(error_ratio(work) < _NEWTON_TOLERANCE, 0.0, unsolved)
        if not any_lane(unsolved):
            break
    return unsolved


@subroutine
def _invert_newton_matrix(work: Work, gamma_h: Lanes) -> None:
    """Put (I - γ h J)⁻¹ in `matrices`, by Gauss-Jordan elimination without pivoting.

    A poor pivot fails Newton's method, which shortens the step.
    """
    matrix = work.matrices
    n = work.states
    call(work.jacobian, work.y, work.constants, matrix)
    for entry in range(n * n):
        identity = 1.0 if entry % (n + 1) == 0 else 0.0
        matrix[entry] = identity - gamma_h * matrix[entry]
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
