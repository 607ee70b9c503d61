"""Small symmetric systems inside kernels. Each routine works on the leading `size` rows and columns."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import inlined, subroutine

LEAST_VARIANCE = 1e-280
"""A sample with less predicted variance has none, and carries no information."""
EXACTLY_EQUAL = 1e-130
"""A smaller residual counts as 0 at such a sample. Its square is about the least variance."""


def _multiply_rows(
    first: Floats, second: Floats, product: Floats, rows: int, columns: int, length: int
) -> None:
    """`product = first @ second.T`, over the leading rows of each and their first `length` entries."""
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(length):
                total += first[i, k] * second[j, k]
            product[i, j] = total


multiply_rows = subroutine(_multiply_rows)
multiply_long_rows = inlined(_multiply_rows)
"""The same, written into a `long_kernel` so that its sums are vectorised."""


@subroutine
def cholesky(matrix: Floats, size: int) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False if it is not positive definite."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif 0.0 < rest < math.inf:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@subroutine
def log_determinant(factor: Floats, size: int) -> float:
    """The natural log of the determinant of the matrix whose Cholesky factor this is."""
    total = 0.0
    for i in range(size):
        total += math.log(factor[i, i])
    return 2.0 * total


@subroutine
def invert(factor: Floats, inverse: Floats, size: int) -> None:
    """Fill both triangles of `inverse` with (L Lᵀ)⁻¹, from the last row upwards."""
    for j in range(size - 1, -1, -1):
        pivot = 1.0 / factor[j, j]
        diagonal = 0.0
        for i in range(j + 1, size):
            inverse[j, i] = 0.0
        for k in range(j + 1, size):
            share = -pivot * factor[k, j]
            for i in range(np.uint64(j + 1), np.uint64(size)):
                inverse[j, i] += share * inverse[k, i]
        for i in range(j + 1, size):
            inverse[i, j] = inverse[j, i]
            diagonal += factor[i, j] * inverse[j, i]
        inverse[j, j] = pivot * (pivot - diagonal)
