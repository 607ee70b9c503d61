"""The large-sample distribution of an estimator whose model may be wrong and has bounds."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats, all_along

SINGULAR = 1e-9


def held_inverse(hessian: Floats, free: Bools) -> Floats:
    """The inverse over the free parameters, with 0 for those held. NaN if it is not positive definite."""
    inverse = np.zeros_like(hessian)
    block = np.ix_(free, free)
    inverse[block] = np.linalg.inv(hessian[block]) if is_definite(hessian[block]) else np.nan
    return inverse


def is_definite(matrix: Floats) -> bool:
    """Whether a symmetric matrix is safely positive definite, whatever the units of its parameters."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    scale = diagonal**-0.5
    return bool((np.linalg.eigvalsh(matrix * np.outer(scale, scale)) > SINGULAR).all())


def sandwich(hessian: Floats, score_covariance: Floats, free: Bools) -> Floats:
    """The covariance H⁻¹ J H⁻¹ of the estimates.

    H is the Hessian of the objective and J the covariance of its gradient from trial to trial.
    """
    inverse = held_inverse(hessian, free)
    return inverse @ score_covariance @ inverse


def standard_errors(hessians: Floats, free: Bools) -> Floats:
    """√diag(2 H⁻¹) for a stack of Hessians of the objective.

    A parameter that is held gets NaN, and one along which the objective is flat or falls gets infinity.
    """
    free = (
        free
        & all_along(np.isfinite(np.where(free[:, :, None] & free[:, None, :], hessians, 0)), (1, 2))[:, None]
    )
    matrices = np.where(free[:, :, None] & free[:, None, :], hessians, np.eye(free.shape[1]))
    scale = np.maximum(np.abs(np.einsum("kii->ki", matrices)), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(matrices * scale[:, :, None] * scale[:, None, :])
    flat = values[:, None, :] < SINGULAR
    variances = (vectors**2 / np.where(flat, np.inf, values[:, None, :])).sum(axis=2)
    undetermined = (vectors**2 * flat).sum(axis=2) > 1e-4
    return np.where(free, np.where(undetermined, np.inf, scale * np.sqrt(2 * variances)), np.nan)


def robust_mean(matrices: Floats) -> Floats:
    """The mean of covariance matrices from independent scrambles, safe from one extreme subject.

    Each variance is capped at the median plus three robust SDs of its values, by scaling its row and column.
    """
    variances = np.einsum("kii->ki", matrices)
    median = np.median(variances, axis=0)
    cap = median + 3 * 1.4826 * np.median(np.abs(variances - median), axis=0)
    shrink = np.sqrt(np.divide(cap, variances, out=np.ones_like(variances), where=variances > cap))
    return np.einsum("ki,kij,kj->ij", shrink, matrices, shrink) / len(matrices)


def bounded_steps(hessian: Floats, gradients: Floats, lower: Floats, upper: Floats) -> Floats:
    """For each row g, the step d in [lower, upper] that minimises g·d + d·H·d / 2.

    This projects a normal draw onto the bounds in the estimator's own metric, so that the other parameters
    move as they would in a fit. It is an active-set method that solves rows with the same set together.
    """
    side = np.zeros(gradients.shape, dtype=np.int8)
    steps = np.zeros_like(gradients)
    rows = np.arange(len(gradients))
    for sweep in range(10 + 10 * len(hessian)):
        patterns, pattern_of = np.unique(side[rows] != 0, axis=0, return_inverse=True)
        for index, held in enumerate(patterns):
            group = rows[pattern_of.ravel() == index]
            fixed = np.where(side[group] < 0, lower, np.where(side[group] > 0, upper, 0.0))
            pull = (gradients[group] + fixed @ hessian)[:, ~held]
            fixed[:, ~held] = -np.linalg.solve(hessian[np.ix_(~held, ~held)], pull.T).T
            steps[group] = fixed
        slope = gradients[rows] + steps[rows] @ hessian
        crossed = (steps[rows] > upper).astype(np.int8) - (steps[rows] < lower)
        change = np.where(side[rows] * slope > 0, -side[rows], crossed)
        if sweep >= 5:  # changing every index at once can cycle; changing the first alone cannot
            change[np.cumsum(change != 0, axis=1) > 1] = 0
        side[rows] += change
        rows = rows[change.any(axis=1)]
        if not len(rows):
            break
    return np.clip(steps, lower, upper)
