"""At a subject's mode: the Laplace term of FOCE and the exact gradient of Almquist et al. (2015).

The subject's objective is `loss + eta·Ω⁻¹·eta + ln det(I + Ω A)`. Its gradient follows the mode as that moves
with theta, and one adjoint solve serves every parameter. The subroutines run in the order written here.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, subroutine
from aggdesign.core.linear_algebra import log_determinant, multiply_rows
from aggdesign.likelihood.conditional.kernels.arrays import (
    ADJOINT,
    COVARIANCE,
    EXACT_COVARIANCE,
    FIRST,
    HESSIAN,
    INFORMATION,
    IS_INFORMATIVE,
    LOG_DET_GRADIENT,
    PARAMETER_LINES,
    PREDICTION_VARIANCE,
    SCALE_ROOTS,
    SECOND,
    SPARE,
    THIRD,
    WEIGHT,
    ModeDerivatives,
    Subject,
    ThetaLayout,
)
from aggdesign.likelihood.conditional.kernels.loss import sample_terms
from aggdesign.likelihood.conditional.kernels.newton import posterior_covariance
from aggdesign.observation.terms import KINDS, Terms


class _Slopes(NamedTuple):
    """The derivatives of one quantity in a sample's prediction f, its dispersion r, and `Terms.r_f`."""

    f: float
    r: float
    r_f: float


@subroutine
def laplace_term(root: Floats, squares: Floats) -> float:
    """ln det(I + Ω A), for the root of Ω. It fills in `COVARIANCE` and `EXACT_COVARIANCE`.

    Where the Hessian is not definite, the information takes its place, in `HESSIAN` too.
    """
    q = len(root)
    log_det = math.inf
    if posterior_covariance(squares, INFORMATION, root, COVARIANCE):
        log_det = log_determinant(squares[FIRST], q)
    if not posterior_covariance(squares, HESSIAN, root, EXACT_COVARIANCE):
        for j in range(q):
            for k in range(q):
                squares[HESSIAN, j, k] = squares[INFORMATION, j, k]
                squares[EXACT_COVARIANCE, j, k] = squares[COVARIANCE, j, k]
    return log_det


@subroutine
def add_direct_slopes(
    subject: Subject,
    layout: ThetaLayout,
    derivatives: ModeDerivatives,
    by_sample: Floats,
    lines: Floats,
    covariance: Floats,
    curvature: Floats,
) -> None:
    """Add the derivatives in the typical values and the error parameters, with the mode held still.

    The loss's go to `inner_score`, the log-determinant's to `score`, and those of `GRADIENT` to each
    parameter's own line. It also fills in `LOG_DET_GRADIENT` and `by_sample`, and adds `shape_curvature` to
    `curvature`. `covariance` is Σ.
    """
    score, inner_score, _ = derivatives
    q = len(covariance)
    solution = subject.solution
    second = layout.second
    gain = lines[SPARE]  # Σ times the prediction's gradient in eta
    for j in range(q):
        lines[LOG_DET_GRADIENT, j] = 0.0
    for i in range(len(by_sample)):
        by_sample[i, IS_INFORMATIVE] = False
        if math.isnan(subject.values[i]):
            continue
        terms = sample_terms(subject, i, True)
        if not terms.is_informative:
            continue
        # The log-determinant changes by this variance times the change in the sample's weight.
        variance = 0.0
        for j in range(q):
            gain[j] = 0.0
            for k in range(q):
                gain[j] += covariance[j, k] * solution[i, 1 + k]
            variance += gain[j] * solution[i, 1 + j]
        by_sample[i, IS_INFORMATIVE] = True
        by_sample[i, WEIGHT] = terms.weight
        by_sample[i, PREDICTION_VARIANCE] = variance
        log_det = _Slopes(variance * terms.weight_f, variance * terms.weight_r, variance * terms.weight_r_f)
        half_slope = _half_slope_slopes(terms)
        twice_weight = 2.0 * terms.weight
        log_det_f = log_det.f + log_det.r * terms.r_f + log_det.r_f * terms.r_ff
        for k in range(q):
            lines[LOG_DET_GRADIENT, k] += log_det_f * solution[i, 1 + k]
            for j in range(q):
                lines[LOG_DET_GRADIENT, k] += twice_weight * gain[j] * solution[i, np.uint64(second[j, k])]
        half_loss_f = 0.5 * terms.loss_f + half_slope.r_f * terms.r_f
        for a in range(len(layout.columns)):
            column = layout.columns[a]
            f_a = solution[i, np.uint64(1 + column)] * layout.slopes[a]
            r_a = terms.r_base * subject.base[i, np.uint64(1 + column)] * layout.slopes[a]
            r_fa = terms.r_ff * f_a
            inner_score[a] += terms.loss_f * f_a + terms.loss_r * r_a
            score[a] += log_det.f * f_a + log_det.r * r_a + log_det.r_f * r_fa
            half_slope_a = half_slope.f * f_a + half_slope.r * r_a + half_slope.r_f * r_fa
            for j in range(q):
                f_ja = solution[i, np.uint64(second[j, column])] * layout.slopes[a]
                score[a] += twice_weight * gain[j] * f_ja
                lines[PARAMETER_LINES + a, j] += half_slope_a * solution[i, 1 + j]
                lines[PARAMETER_LINES + a, j] += half_loss_f * f_ja
        for kind in range(KINDS):
            a = terms.places[kind]
            if a >= 0:
                inner_score[a] += terms.loss_r * terms.r_p[kind] + terms.loss_p[kind]
                score[a] += _in_parameter(terms, kind, log_det) + variance * terms.weight_p[kind]
                direct = 0.5 * (terms.loss_fp[kind] + terms.loss_rp[kind] * terms.r_f)
                half_slope_a = _in_parameter(terms, kind, half_slope) + direct
                for j in range(q):
                    lines[PARAMETER_LINES + a, j] += half_slope_a * solution[i, 1 + j]
                by_sample[i, SCALE_ROOTS + kind] = terms.scale_root[kind]
                curvature[a, a] += terms.shape_curvature[kind]


@inlined
def _in_parameter(terms: Terms, kind: int, slopes: _Slopes) -> float:
    """A quantity's derivative in an error parameter, so far as that acts through the dispersion."""
    return slopes.r * terms.r_p[kind] + slopes.r_f * terms.r_fp[kind]


@inlined
def _half_slope_slopes(terms: Terms) -> _Slopes:
    """Those of ½ (loss_f + loss_r · r_f), which is half the total slope of the loss in the prediction."""
    in_f = 0.5 * (terms.loss_ff + terms.loss_fr * terms.r_f)
    in_r = 0.5 * (terms.loss_fr + terms.loss_rr * terms.r_f)
    return _Slopes(in_f, in_r, 0.5 * terms.loss_r)


@subroutine
def add_mode_slopes(
    omega_terms: Ints, omega_inv_eta: Floats, derivatives: ModeDerivatives, lines: Floats, squares: Floats
) -> None:
    """Complete the derivatives: add those in omega, and what comes of the mode moving.

    It leaves A - A Σ A, the information about the subject's mean effects, in `FIRST`, and A Σ in `THIRD`.
    """
    score, inner_score, eta_slopes = derivatives
    q = len(omega_inv_eta)
    u = omega_inv_eta
    information = squares[INFORMATION]
    exact = squares[EXACT_COVARIANCE]
    multiply_rows(information, squares[COVARIANCE], squares[THIRD], q, q, q)
    multiply_rows(squares[THIRD], information, squares[FIRST], q, q, q)
    # A change in the mean of eta moves the mode by I - `SECOND` times that change.
    multiply_rows(exact, squares[HESSIAN], squares[SECOND], q, q, q)
    through_mean = lines[SPARE]
    for j in range(q):
        lines[ADJOINT, j] = 0.0
        through_mean[j] = lines[LOG_DET_GRADIENT, j]
        for k in range(q):
            lines[ADJOINT, j] += exact[j, k] * lines[LOG_DET_GRADIENT, k]
            through_mean[j] -= squares[SECOND, k, j] * lines[LOG_DET_GRADIENT, k]
            squares[FIRST, j, k] = information[j, k] - squares[FIRST, j, k]
    for a in range(len(score)):
        for j in range(q):
            score[a] -= lines[ADJOINT, j] * lines[PARAMETER_LINES + a, j]
            for k in range(q):
                eta_slopes[a, j] -= exact[j, k] * lines[PARAMETER_LINES + a, k]
    for s in range(len(omega_terms)):
        a = omega_terms[s, 0]
        j = omega_terms[s, 1]
        k = omega_terms[s, 2]
        share = 0.5 if j == k else 1.0
        inner_score[a] -= 2.0 * share * u[j] * u[k]
        score[a] += share * (2.0 * squares[FIRST, j, k] + through_mean[j] * u[k] + through_mean[k] * u[j])
        eta_slopes[a, j] += share * u[k]
        eta_slopes[a, k] += share * u[j]
        for i in range(q):
            eta_slopes[a, i] -= share * (squares[SECOND, i, j] * u[k] + squares[SECOND, i, k] * u[j])
    for a in range(len(score)):
        score[a] += inner_score[a]
