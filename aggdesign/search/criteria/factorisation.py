"""Determinants and inverses of many information matrices at once, which may be singular."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import kernel

RIDGE = 1e-11
"""The share by which the diagonal is raised. Singular designs then rank by how much they can estimate."""
_LEAST_PIVOT = 1e-40


def log_determinants(matrices: Floats, ridge: float) -> Floats:
    """ln det M for matrices (..., p, p); -inf for one that is not finite."""
    no_gradients = np.empty((0, matrices.shape[-1]))
    log_dets, _ = _factorise(matrices, no_gradients, ridge)
    return log_dets


def covariances(information: Floats, gradients: Floats, ridge: float = RIDGE) -> Floats:
    """The covariance G M⁻¹ Gᵀ of some functions of the parameters, by the delta method.

    Args:
        information: The matrices M, (..., p, p).
        gradients: G, with a row for each function, (functions, p).
        ridge: The share by which the diagonal of M is raised.

    Returns:
        (..., functions, functions), with NaN for a matrix that is not finite.
    """
    _, products = _factorise(information, gradients, ridge)
    return products


def inverse(information: Floats) -> Floats:
    """M⁻¹ for matrices (..., p, p), with the usual ridge."""
    return covariances(information, np.eye(information.shape[-1]))


def _factorise(matrices: Floats, gradients: Floats, ridge: float) -> tuple[Floats, Floats]:
    batch_shape = matrices.shape[:-2]
    size = matrices.shape[-1]
    rows = len(gradients)
    stack = np.ascontiguousarray(matrices).reshape(-1, size, size)
    factor = np.empty((size + rows, size))
    log_dets = np.empty(len(stack))
    products = np.empty((len(stack), rows, rows))
    _cholesky_each(stack, gradients, ridge, factor, log_dets, products)
    return log_dets.reshape(batch_shape), products.reshape(*batch_shape, rows, rows)


@kernel
def _cholesky_each(
    matrices: Floats, gradients: Floats, ridge: float, factor: Floats, log_dets: Floats, products: Floats
) -> None:
    """Fill in ln det M and G M⁻¹ Gᵀ for each matrix. `factor` is scratch.

    The gradients ride along as extra rows of the Cholesky factor L, which turns them into G L⁻ᵀ.
    """
    size = matrices.shape[1]
    rows = gradients.shape[0]
    for index in range(matrices.shape[0]):
        log_det = 0.0
        for j in range(size):
            least = ridge * abs(matrices[index, j, j]) + _LEAST_PIVOT
            pivot = matrices[index, j, j] + least
            for k in range(j):
                pivot -= factor[j, k] * factor[j, k]
            scale = 0.0
            if pivot < 0.5 * least:  # Only rounding error is left in this column.
                pivot = least
            else:
                scale = 1.0 / math.sqrt(pivot)
            log_det += math.log(pivot)
            for i in range(j + 1, size + rows):
                entry = matrices[index, i, j] if i < size else gradients[i - size, j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry * scale if i < size else entry / math.sqrt(pivot)
        is_finite = abs(log_det) < math.inf
        log_dets[index] = log_det if is_finite else -math.inf
        for i in range(rows):
            for j in range(rows):
                entry = 0.0
                for k in range(size):
                    entry += factor[size + i, k] * factor[size + j, k]
                products[index, i, j] = entry if is_finite else math.nan
