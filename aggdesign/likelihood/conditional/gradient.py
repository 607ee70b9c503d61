"""At a subject's mode: the Laplace term of FOCE and the exact gradient of Almquist et al. (2015).

The gradient follows the mode as it moves with theta. One adjoint solve serves every parameter.
"""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import subroutine
from aggdesign.core.linear_algebra import cholesky, log_determinant, multiply_rows
from aggdesign.observation import terms as at
from aggdesign.observation.residual import residual_cross_slopes, residual_slopes, residual_variance

# Places in the scratch `squares` and `lines`. After them come two squares and one line for each parameter.
CURVE, INFORMATION, SPREAD, EXACT_SPREAD, BARRIER, FIRST, SECOND, THIRD, OWN_SQUARES = range(9)
GRADIENT, LEANING, DRIFT, ADJOINT, LEFT, OWN_LINES = range(6)


@subroutine
def posterior(squares: Floats, curve: int, root: Floats, result: int) -> bool:
    """(Ω⁻¹ + C)⁻¹ as R (I + Rᵀ C R)⁻¹ Rᵀ, if it is definite. The middle's factor is left in square FIRST."""
    q, factor, half = len(root), squares[FIRST], squares[SECOND]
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
def finish(
    jet: Floats,
    base: Floats,
    interaction: bool,
    outputs: Ints,
    censored: Bools,
    errors: Floats,
    adds_sds: Bools,
    places: Ints,
    slopes: Floats,
    columns: Ints,
    second: Ints,
    omega_terms: Ints,
    root: Floats,
    pull: Floats,
    terms: Floats,
    lines: Floats,
    squares: Floats,
    score: Floats,
    inner_score: Floats,
    eta_slopes: Floats,
    information: Floats,
    curvature: Floats,
) -> float:
    """Fill the score and the mode's derivatives, add to the curvature, and give ln det(I + Ω A).

    `inner_score` is the part of the score that is not the log-determinant's. It and each parameter's own line
    come in with the share of any barrier.
    """
    q, size, typical = len(root), len(score), len(columns)
    log_det = (
        log_determinant(squares[FIRST], q) if posterior(squares, INFORMATION, root, SPREAD) else math.inf
    )
    curve = CURVE if posterior(squares, CURVE, root, EXACT_SPREAD) else INFORMATION
    spread, exact = squares[SPREAD], squares[EXACT_SPREAD if curve == CURVE else SPREAD]
    leaning, drift, adjoint, left = lines[LEANING], lines[DRIFT], lines[ADJOINT], lines[LEFT]
    for j in range(q):
        drift[j] = 0.0
        for k in range(q):
            information[j, k] = squares[INFORMATION, j, k]
    # The direct part. `drift` gathers the log-determinant's slope in eta, and each parameter's own line
    # the change in half the loss's gradient.
    for i in range(len(terms)):
        if terms[i, at.VARIANCE] == 0:
            continue
        r1, weight, output, leverage = terms[i, at.SLOPE], terms[i, at.WEIGHT], outputs[i], 0.0
        for j in range(q):
            leaning[j] = 0.0
            for k in range(q):
                leaning[j] += spread[j, k] * jet[i, 1 + k]
            leverage += leaning[j] * jet[i, 1 + j]
        terms[i, at.LEVERAGE] = leverage
        log_f, log_r, log_r1 = (
            leverage * terms[i, at.WEIGHT_F],
            leverage * terms[i, at.WEIGHT_R],
            leverage * terms[i, at.WEIGHT_R1],
        )
        pull_f = 0.5 * (terms[i, at.LOSS_FF] + terms[i, at.LOSS_FR] * r1)
        pull_r, pull_r1 = 0.5 * (terms[i, at.LOSS_FR] + terms[i, at.LOSS_RR] * r1), 0.5 * terms[i, at.LOSS_R]
        for k in range(q):
            drift[k] += (log_f + log_r * r1 + log_r1 * terms[i, at.BEND]) * jet[i, 1 + k]
            for j in range(q):
                drift[k] += 2.0 * weight * leaning[j] * jet[i, np.uint64(second[j, k])]
        f, add, prop, power = base[i, 0], errors[output, 0], errors[output, 1], errors[output, 2]
        base_slope = r1 if interaction else residual_variance(f, add, prop, power, adds_sds[output])[1]
        for a in range(typical):
            df = jet[i, np.uint64(1 + columns[a])] * slopes[a]
            dr, dr1 = base_slope * base[i, np.uint64(1 + columns[a])] * slopes[a], terms[i, at.BEND] * df
            inner_score[a] += terms[i, at.LOSS_F] * df + terms[i, at.LOSS_R] * dr
            score[a] += log_f * df + log_r * dr + log_r1 * dr1
            for j in range(q):
                bent = jet[i, np.uint64(second[j, columns[a]])] * slopes[a]
                score[a] += 2.0 * weight * leaning[j] * bent
                lines[OWN_LINES + a, j] += (pull_f * df + pull_r * dr + pull_r1 * dr1) * jet[i, 1 + j]
                lines[OWN_LINES + a, j] += (0.5 * terms[i, at.LOSS_F] + pull_r1 * r1) * bent
        of_r = residual_slopes(f, add, prop, power, adds_sds[output], places[output, 2] >= 0)
        of_r1 = residual_cross_slopes(f, add, prop, power, adds_sds[output], places[output, 2] >= 0)
        for kind in range(3):
            a, dr, dr1 = places[output, kind], of_r[kind], of_r1[kind] if interaction else 0.0
            if a >= 0:
                inner_score[a] += terms[i, at.LOSS_R] * dr
                score[a] += log_r * dr + log_r1 * dr1
                for j in range(q):
                    lines[OWN_LINES + a, j] += (pull_r * dr + pull_r1 * dr1) * jet[i, 1 + j]
            terms[i, at.SHARES + kind] = 0.0 if censored[i] else dr / terms[i, at.VARIANCE]
    # Q = A - A Σ A is the information about the subject's mean effects.
    multiply_rows(information, spread, squares[THIRD], q, q, q)
    multiply_rows(squares[THIRD], information, squares[FIRST], q, q, q)
    multiply_rows(exact, squares[curve], squares[SECOND], q, q, q)
    for j in range(q):
        adjoint[j], left[j] = 0.0, drift[j]
        for k in range(q):
            adjoint[j] += exact[j, k] * drift[k]
            left[j] -= squares[SECOND, k, j] * drift[k]
            squares[FIRST, j, k] = information[j, k] - squares[FIRST, j, k]
    for a in range(size):
        for j in range(q):
            score[a] -= adjoint[j] * lines[OWN_LINES + a, j]
            for k in range(q):
                eta_slopes[a, j] -= exact[j, k] * lines[OWN_LINES + a, k]
    for s in range(len(omega_terms)):
        a, j, k = omega_terms[s, 0], omega_terms[s, 1], omega_terms[s, 2]
        half = 0.5 if j == k else 1.0
        inner_score[a] -= 2.0 * half * pull[j] * pull[k]
        score[a] += half * (2.0 * squares[FIRST, j, k] + left[j] * pull[k] + left[k] * pull[j])
        eta_slopes[a, j] += half * pull[k]
        eta_slopes[a, k] += half * pull[j]
        for i in range(q):
            eta_slopes[a, i] -= half * (squares[SECOND, i, j] * pull[k] + squares[SECOND, i, k] * pull[j])
    for a in range(size):
        score[a] += inner_score[a]
    _add_curvature(jet, outputs, places, slopes, columns, omega_terms, terms, lines, squares, curvature)
    return log_det


@subroutine
def _add_curvature(
    jet: Floats,
    outputs: Ints,
    places: Ints,
    slopes: Floats,
    columns: Ints,
    omega_terms: Ints,
    terms: Floats,
    lines: Floats,
    squares: Floats,
    curvature: Floats,
) -> None:
    """Twice the block information of the model linearised at the mode, added to the lower triangle."""
    q, size, typical = squares.shape[1], len(curvature), len(columns)
    spread, mean_information, first_error = squares[SPREAD], squares[FIRST], typical
    for s in range(len(omega_terms)):
        first_error = max(first_error, omega_terms[s, 0] + 1)
    for j in range(q):
        for a in range(typical):
            lines[OWN_LINES + a, j] = 0.0
        for k in range(q):
            squares[THIRD, j, k] = (1.0 if j == k else 0.0) - squares[THIRD, j, k]
            for a in range(first_error, size):
                squares[OWN_SQUARES + a, j, k] = 0.0
    for i in range(len(terms)):
        if terms[i, at.VARIANCE] == 0:
            continue
        weight = terms[i, at.WEIGHT]
        for a in range(typical):
            df = weight * jet[i, np.uint64(1 + columns[a])] * slopes[a]
            for b in range(a + 1):
                curvature[a, b] += 2.0 * df * jet[i, np.uint64(1 + columns[b])] * slopes[b]
            for j in range(q):
                lines[OWN_LINES + a, j] += df * jet[i, 1 + j]
        for kind in range(3):
            a, share = places[outputs[i], kind], terms[i, at.SHARES + kind]
            for other in range(kind + 1 if a >= 0 else 0):
                if places[outputs[i], other] >= 0:
                    both = share * terms[i, at.SHARES + other]
                    curvature[a, places[outputs[i], other]] += both * (
                        1.0 - 2.0 * weight * terms[i, at.LEVERAGE]
                    )
            for j in range(q if a >= 0 else 0):
                for k in range(q):
                    squares[OWN_SQUARES + a, j, k] += share * weight * jet[i, 1 + j] * jet[i, 1 + k]
    for a in range(typical):
        for j in range(q):
            total = 0.0
            for k in range(q):
                total += spread[j, k] * lines[OWN_LINES + a, k]
            for b in range(a + 1):
                curvature[a, b] -= 2.0 * total * lines[OWN_LINES + b, j]
    for a in range(first_error, size):
        own, product = squares[OWN_SQUARES + a], squares[OWN_SQUARES + size + a]
        multiply_rows(spread, own, product, q, q, q)
        for b in range(first_error, a + 1):
            for j in range(q):
                for k in range(q):
                    curvature[a, b] += product[j, k] * squares[OWN_SQUARES + size + b, k, j]
        multiply_rows(squares[THIRD], own, squares[SECOND], q, q, q)
        multiply_rows(squares[SECOND], squares[THIRD], own, q, q, q)
    for s in range(len(omega_terms)):
        b, j, k = omega_terms[s, 0], omega_terms[s, 1], omega_terms[s, 2]
        twice = 1.0 if j == k else 2.0
        for a in range(first_error, size):
            curvature[a, b] += twice * squares[OWN_SQUARES + a, j, k]
        for t in range(len(omega_terms)):
            a, m, n = omega_terms[t, 0], omega_terms[t, 1], omega_terms[t, 2]
            both = (
                mean_information[j, m] * mean_information[k, n]
                + mean_information[j, n] * mean_information[k, m]
            )
            curvature[a, b] += twice * (0.5 if m == n else 1.0) * both if a >= b else 0.0
