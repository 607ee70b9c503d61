"""The information in a linearised model with independent errors, without forming any derivative of V.

It is dμᵀ W dμ + ½ tr(W dV W dV), with W the inverse of V. Each dV is a sum of terms u lᵀ + l uᵀ and a
diagonal matrix (see `Linearisation`), so the traces come from the products xᵀ W y of a few vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, long_kernel
from aggdesign.core.linear_algebra import LEAST_VARIANCE, cholesky, invert, multiply_long_rows
from aggdesign.likelihood.moments.linearisation import Linear, Linearisation


class _Scratch(NamedTuple):
    """Room for one row.

    Attributes:
        matrices: (2, samples, samples): Cholesky's factor of V, and W.
        weighted: (vectors + 1, samples): W times each vector, then a spare.
        gram: (vectors, vectors): xᵀ W y for each pair.
    """

    matrices: Floats
    weighted: Floats
    gram: Floats


def weighted_information(linearisation: Linearisation, linear: Linear, weights: Floats, sums: int) -> Floats:
    """Weighted sums of the information in each row of a linearised model.

    Args:
        linearisation: What made the rows.
        linear: The rows. They are overwritten.
        weights: The rows take them in turn.
        sums: The rows are added up in so many equal runs.

    Returns:
        (sums, parameters, parameters). A sum is NaN if any of its rows has a singular V.
    """
    population = linearisation.population
    size = len(linearisation.theta)
    count, width = linear.vectors.shape[1:]
    if linearisation.full or linearisation.has_sds:
        first_residual = 0
    elif linearisation.interaction:
        first_residual = population.typical
    else:
        first_residual = population.first_error
    information = np.zeros((sums, size, size))
    scratch = _Scratch(np.empty((2, width, width)), np.empty((count + 1, width)), np.empty((count, count)))
    omega = linearisation.omega
    terms = linearisation.terms
    _add_information(*linear, omega, terms, population.typical, first_residual, weights, information, scratch)
    return information


@long_kernel
def _add_information(
    all_vectors: Floats,
    all_residuals: Floats,
    omega: Floats,
    terms: Ints,
    typical: int,
    first_residual: int,
    weights: Floats,
    information: Floats,
    scratch: _Scratch,
) -> None:
    """Samples are scaled to unit variance. Parameters from `first_residual` on move the residual variance."""
    rows, n, m = all_vectors.shape
    q = len(omega)
    size = information.shape[1]
    matrices, weighted, gram = scratch
    factor = matrices[0]
    precision = matrices[1]
    scale = weighted[n]
    for row in range(rows):
        vectors = all_vectors[row]
        residual = all_residuals[row]
        weight = weights[row % len(weights)]
        out = information[row // (rows // len(information))]
        if weight == 0:
            continue
        for i in range(m):
            for j in range(i + 1):
                factor[i, j] = 0.0
            for k in range(q):
                omega_l = 0.0
                for j in range(q):
                    omega_l += omega[k, j] * vectors[j, i]
                for j in range(i + 1):
                    factor[i, j] += omega_l * vectors[k, j]
            variance = factor[i, i] + residual[0, i]
            scale[i] = 0.0 if variance < LEAST_VARIANCE else 1 / math.sqrt(variance)
            for j in range(i):
                factor[i, j] *= scale[i] * scale[j]
            factor[i, i] = 1.0 + 0.0 * variance  # NaN where the model failed
        for k in range(n):
            for i in range(m):
                vectors[k, i] *= scale[i]
        for a in range(first_residual, size):
            for i in range(m):
                residual[1 + a, i] *= scale[i] * scale[i]
        if not cholesky(factor, m):
            out[0, 0] = math.nan
            continue
        invert(factor, precision, m)
        multiply_long_rows(vectors, precision, weighted, n, m, m)
        for k in range(n):
            for j in range(k + 1):
                total = 0.0
                for i in range(m):
                    total += weighted[k, i] * vectors[j, i]
                gram[k, j] = gram[j, k] = total
        _add_half(residual, terms, q, typical, first_residual, weight, out, scratch)
    for out in information:
        for a in range(size):
            for b in range(a + 1):
                out[a, b] = out[b, a] = out[a, b] + out[b, a] + 0.0 * out[0, 0]  # A NaN there spreads to all.


@inlined
def _add_half(
    residual: Floats,
    terms: Ints,
    q: int,
    typical: int,
    first_residual: int,
    weight: float,
    out: Floats,
    scratch: _Scratch,
) -> None:
    """Add to `out` a matrix that, with its transpose, makes one row's information times `weight`."""
    matrices, weighted, gram = scratch
    precision = matrices[1]
    spare = weighted[len(gram)]
    size = len(out)
    m = len(precision)
    first_u = q + typical
    # The means.
    for a in range(typical):
        for b in range(typical):
            out[a, b] += 0.5 * weight * gram[q + a, q + b]
    # Each term of L Ω Lᵀ, with the other terms and with the residual variances.
    for s in range(len(terms)):
        a = terms[s, 0]
        k = terms[s, 1]
        u = first_u + s
        for t in range(s + 1):
            j = terms[t, 1]
            v = first_u + t
            trace = gram[k, v] * gram[u, j] + gram[u, v] * gram[k, j]
            out[a, terms[t, 0]] += (0.5 if s == t else 1.0) * weight * trace
        for b in range(first_residual, size):
            total = 0.0
            for i in range(m):
                total += residual[1 + b, i] * weighted[u, i] * weighted[k, i]
            out[a, b] += weight * total
    # The residual variances with each other.
    for a in range(first_residual, size):
        for i in range(m):
            total = 0.0
            for j in range(m):
                total += precision[i, j] * precision[i, j] * residual[1 + a, j]
            spare[i] = total
        for b in range(first_residual, a + 1):
            total = 0.0
            for i in range(m):
                total += spare[i] * residual[1 + b, i]
            out[a, b] += (0.25 if a == b else 0.5) * weight * total
