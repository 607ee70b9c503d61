"""Newton's step for a subject's random effects, in a form that holds where Ω is singular."""

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import subroutine
from aggdesign.core.linear_algebra import cholesky, multiply_rows
from aggdesign.likelihood.conditional.kernels.arrays import (
    BARRIER,
    COVARIANCE,
    FIRST,
    GRADIENT,
    HESSIAN,
    INFORMATION,
    SECOND,
    SPARE,
    RandomEffects,
)

# The rows of a search's `moves`, each (q,). Those named U are of u = Ω⁻¹ eta.
ETA_STEP, U_STEP, BEST_ETA, BEST_U, MOVE_ROWS = range(5)


@subroutine
def posterior_covariance(squares: Floats, curve: int, root: Floats, result: int) -> bool:
    """Put (Ω⁻¹ + C)⁻¹ in the square `result`, for C in the square `curve`. False if it is not definite.

    It is computed as R (I + Rᵀ C R)⁻¹ Rᵀ, for the root R of Ω. Cholesky's factor of the middle matrix is left
    in `FIRST`, and `SECOND` is overwritten.
    """
    q = len(root)
    factor = squares[FIRST]
    half = squares[SECOND]
    for i in range(q):
        for j in range(q):
            total = 0.0
            for k in range(q):
                total += root[k, i] * squares[curve, k, j]
            half[i, j] = total
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for k in range(q):
                total += half[i, k] * root[k, j]
            factor[i, j] = total
    if not cholesky(factor, q):
        return False
    for j in range(q):
        pivot = 1.0 / factor[j, j]
        for i in range(q):
            total = root[i, j]
            for k in range(j):
                total -= factor[j, k] * half[i, k]
            half[i, j] = total * pivot
    multiply_rows(half, half, squares[result], q, q, q)
    return True


@subroutine
def newton_step(
    omega_inv_eta: Floats, moves: Floats, effects: RandomEffects, lines: Floats, squares: Floats
) -> tuple[float, float]:
    """Fill in `ETA_STEP` and `U_STEP`. Where the Hessian is not definite, the information takes its place.

    Returns:
        The fall in the objective that the step promises, and its squared length in the population's SDs.
    """
    q = len(omega_inv_eta)
    if not posterior_covariance(squares, HESSIAN, effects.root, COVARIANCE):
        for j in range(q):
            for k in range(q):
                squares[HESSIAN, j, k] = squares[INFORMATION, j, k] + squares[BARRIER, j, k]
        posterior_covariance(squares, HESSIAN, effects.root, COVARIANCE)
    for j in range(q):
        moves[ETA_STEP, j] = 0.0
        for k in range(q):
            moves[ETA_STEP, j] -= squares[COVARIANCE, j, k] * (omega_inv_eta[k] + lines[GRADIENT, k])
    gain = 0.0
    for j in range(q):
        moves[U_STEP, j] = -(omega_inv_eta[j] + lines[GRADIENT, j])
        gain += moves[ETA_STEP, j] * moves[U_STEP, j]
        for k in range(q):
            moves[U_STEP, j] -= squares[HESSIAN, j, k] * moves[ETA_STEP, k]
    # Under a very steep curve that difference loses its digits, and u would part from eta.
    for j in range(q):
        lines[SPARE, j] = moves[ETA_STEP, j]
        for k in range(q):
            lines[SPARE, j] -= effects.omega[j, k] * moves[U_STEP, k]
    squared_length = 0.0
    for j in range(q):
        for k in range(q):
            moves[U_STEP, j] += effects.inverse[j, k] * lines[SPARE, k]
        squared_length += moves[ETA_STEP, j] * moves[U_STEP, j]
    return gain, squared_length
