"""A subject's share of the curvature that steers the optimiser.

It is twice the block information of the model linearised at the mode. Only its lower triangle is filled.
"""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import subroutine
from aggdesign.core.linear_algebra import multiply_rows
from aggdesign.likelihood.conditional.kernels.arrays import (
    COVARIANCE,
    FIRST,
    IS_INFORMATIVE,
    PARAMETER_LINES,
    PARAMETER_SQUARES,
    PREDICTION_VARIANCE,
    SCALE_ROOTS,
    SECOND,
    THIRD,
    WEIGHT,
    Subject,
    ThetaLayout,
)
from aggdesign.observation.terms import KINDS, terms_at


@subroutine
def add_sample_curvature(
    subject: Subject, layout: ThetaLayout, by_sample: Floats, lines: Floats, squares: Floats, total: Floats
) -> None:
    """Add to `total` what each sample gives by itself, and gather the sums that `add_shared_curvature` needs.

    Those are, for a typical value, its information shared with eta, in its own line; and for an error
    parameter, the rate at which it takes from A, in its own square.
    """
    q = squares.shape[1]
    solution = subject.solution
    slopes = layout.slopes
    columns = layout.columns
    for a in range(len(total)):
        for j in range(q):
            lines[PARAMETER_LINES + a, j] = 0.0
            for k in range(q):
                squares[PARAMETER_SQUARES + a, j, k] = 0.0
    for i in range(len(by_sample)):
        if not by_sample[i, IS_INFORMATIVE]:
            continue
        weight = by_sample[i, WEIGHT]
        for a in range(len(columns)):
            weighted_slope = weight * solution[i, np.uint64(1 + columns[a])] * slopes[a]
            for b in range(a + 1):
                total[a, b] += 2.0 * weighted_slope * solution[i, np.uint64(1 + columns[b])] * slopes[b]
            for j in range(q):
                lines[PARAMETER_LINES + a, j] += weighted_slope * solution[i, 1 + j]
        places = terms_at(subject.terms, subject.outputs[i]).places
        unexplained = 1.0 - 2.0 * weight * by_sample[i, PREDICTION_VARIANCE]
        for kind in range(KINDS):
            a = places[kind]
            if a < 0:
                continue
            scale_root = by_sample[i, SCALE_ROOTS + kind]
            for other in range(kind + 1):
                if places[other] >= 0:
                    total[a, places[other]] += scale_root * by_sample[i, SCALE_ROOTS + other] * unexplained
            for j in range(q):
                scaled_slope = scale_root * weight * solution[i, 1 + j]
                for k in range(q):
                    squares[PARAMETER_SQUARES + a, j, k] += scaled_slope * solution[i, 1 + k]


@subroutine
def add_shared_curvature(
    typical: int, omega_terms: Ints, lines: Floats, squares: Floats, total: Floats
) -> None:
    """Add to `total` what comes of the samples sharing their random effects.

    `typical` counts the typical values. The gradient has left A - A Σ A in `FIRST`, and A Σ in `THIRD`.
    """
    q = squares.shape[1]
    size = len(total)
    covariance = squares[COVARIANCE]
    mean_information = squares[FIRST]
    first_error = typical
    for s in range(len(omega_terms)):
        first_error = max(first_error, omega_terms[s, 0] + 1)
    for j in range(q):
        for k in range(q):
            identity = 1.0 if j == k else 0.0
            squares[THIRD, j, k] = identity - squares[THIRD, j, k]
    # Between typical values.
    for a in range(typical):
        for j in range(q):
            explained = 0.0
            for k in range(q):
                explained += covariance[j, k] * lines[PARAMETER_LINES + a, k]
            for b in range(a + 1):
                total[a, b] -= 2.0 * explained * lines[PARAMETER_LINES + b, j]
    # Between error parameters. Each one's square then becomes what it shares with omega.
    for a in range(first_error, size):
        square = squares[PARAMETER_SQUARES + a]
        product = squares[PARAMETER_SQUARES + size + a]
        multiply_rows(covariance, square, product, q, q, q)
        for b in range(first_error, a + 1):
            for j in range(q):
                for k in range(q):
                    total[a, b] += product[j, k] * squares[PARAMETER_SQUARES + size + b, k, j]
        multiply_rows(squares[THIRD], square, squares[SECOND], q, q, q)
        multiply_rows(squares[SECOND], squares[THIRD], square, q, q, q)
    # Between an entry of omega and an error parameter, or another entry.
    for s in range(len(omega_terms)):
        b = omega_terms[s, 0]
        j = omega_terms[s, 1]
        k = omega_terms[s, 2]
        copies = 1.0 if j == k else 2.0
        for a in range(first_error, size):
            total[a, b] += copies * squares[PARAMETER_SQUARES + a, j, k]
        for t in range(len(omega_terms)):
            a = omega_terms[t, 0]
            m = omega_terms[t, 1]
            n = omega_terms[t, 2]
            if a >= b:
                straight = mean_information[j, m] * mean_information[k, n]
                crossed = mean_information[j, n] * mean_information[k, m]
                total[a, b] += copies * (0.5 if m == n else 1.0) * (straight + crossed)
