"""The information in a linearised model with independent errors, without forming any derivative of V."""

import math

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import long_kernel
from aggdesign.core.linear_algebra import LEAST_VARIANCE, cholesky, invert, multiply_long_rows
from aggdesign.likelihood.moments.linearisation import Linear, Linearisation


def weighted_information(at: Linearisation, linear: Linear, weights: Floats, sums: int) -> Floats:
    """The rows' information in `sums` equal runs. Rows take the `weights` in turn. `linear` is used up."""
    size, (count, width) = len(at.theta), linear.vectors.shape[1:]
    information = np.zeros((sums, size, size))
    first_noisy = 0 if at.full else at.population.typical if at.interaction else at.population.first_error
    scratch = np.empty((2, width, width)), np.empty((count + 1, width)), np.empty((count, count))
    _add_information(
        *linear, at.omega, at.terms, at.population.typical, first_noisy, weights, information, *scratch
    )
    return information


@long_kernel
def _add_information(
    all_vectors: Floats,
    all_noise: Floats,
    omega: Floats,
    terms: Ints,
    typical: int,
    first_noisy: int,
    weights: Floats,
    information: Floats,
    work: Floats,
    weighted: Floats,
    gram: Floats,
) -> None:
    """dμᵀ W dμ + ½ tr(W dV W dV), with W the inverse of V. Samples are scaled to unit variance first."""
    q, size, n, m = len(omega), information.shape[1], all_vectors.shape[1], all_vectors.shape[2]
    factor, precision, line, first = work[0], work[1], weighted[n], q + typical
    for row in range(len(all_vectors)):
        vectors, noise, weight = all_vectors[row], all_noise[row], weights[row % len(weights)]
        out = information[row // (len(all_vectors) // len(information))]
        if weight == 0:
            continue
        for i in range(m):
            for j in range(i + 1):
                factor[i, j] = 0.0
            for k in range(q):
                share = 0.0
                for j in range(q):
                    share += omega[k, j] * vectors[j, i]
                for j in range(i + 1):
                    factor[i, j] += share * vectors[k, j]
            total = factor[i, i] + noise[0, i]
            line[i] = 0.0 if total < LEAST_VARIANCE else 1 / math.sqrt(total)
            for j in range(i):
                factor[i, j] *= line[i] * line[j]
            factor[i, i] = 1.0 + 0.0 * total
        for k in range(n):
            for i in range(m):
                vectors[k, i] *= line[i]
        for a in range(first_noisy, size):
            for i in range(m):
                noise[1 + a, i] *= line[i] * line[i]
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
        # Each pair of parameters gets half here; the matrix is added to its transpose at the end.
        for a in range(typical):
            for b in range(typical):
                out[a, b] += 0.5 * weight * gram[q + a, q + b]
        for s in range(len(terms)):
            a, k, u = terms[s, 0], terms[s, 1], first + s
            for t in range(s + 1):
                j, v = terms[t, 1], first + t
                both = gram[k, v] * gram[u, j] + gram[u, v] * gram[k, j]
                out[a, terms[t, 0]] += (0.5 if s == t else 1.0) * weight * both
            for b in range(first_noisy, size):
                total = 0.0
                for i in range(m):
                    total += noise[1 + b, i] * weighted[u, i] * weighted[k, i]
                out[a, b] += weight * total
        for a in range(first_noisy, size):
            for i in range(m):
                total = 0.0
                for j in range(m):
                    total += precision[i, j] * precision[i, j] * noise[1 + a, j]
                line[i] = total
            for b in range(first_noisy, a + 1):
                total = 0.0
                for i in range(m):
                    total += line[i] * noise[1 + b, i]
                out[a, b] += (0.25 if a == b else 0.5) * weight * total
    for out in information:
        for a in range(size):
            for b in range(a + 1):
                out[a, b] = out[b, a] = out[a, b] + out[b, a] + 0.0 * out[0, 0]
