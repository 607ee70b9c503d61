"""The covariance of estimates: from an information matrix, by the sandwich, and in a fit's covariance step.

Objectives are -2 log-likelihoods. With H the Hessian of one and S the covariance of its gradient from trial
to trial, there are three estimators, of which the first two are named after NONMEM's matrices:

- "r" is 2 H⁻¹, and "s" is 4 S⁻¹. Both need the likelihood to be the true one.
- "sandwich" is H⁻¹ S H⁻¹. It holds in large trials even for a wrong model or an approximate likelihood.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, all_along
from aggdesign.core.compiled import kernel
from aggdesign.core.linear_algebra import cholesky, invert, log_determinant
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.estimate import identifiability
from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.identifiability import FlatDirections, Status
from aggdesign.likelihood.integration_error import whitener_of
from aggdesign.likelihood.method import Objective

SINGULAR = 1e-10
"""A direction is flat if its eigenvalue is no greater than this, once the matrix is scaled to a diagonal of
ones. The scaling frees the test from the units of the parameters."""
_CURVES_DOWN = -1e-6
"""Such an eigenvalue below this is negative beyond numerical error."""
_MOST_IN_FLAT_DIRECTIONS = 1e-4
"""The squared length of a parameter's projection on the flat directions that `standard_errors` overlooks."""
_LEAST_SCATTER = 1e-3
"""Of the scores in some direction, as a share of the curvature there. With less, the subjects all agree."""
_PLAIN_BEND = 0.2
"""A Hessian above this share of the walls is no error of differences or of quadrature."""

_AT_KINK = WarningText(
    WarningKind.STANDARD_ERRORS,
    "The objective has a kink or a step at the estimates, as where a lag meets a sampling time. "
    "The expected information stands in for its Hessian in the standard errors.",
)
_NO_SANDWICH = WarningText(
    WarningKind.STANDARD_ERRORS,
    "The sandwich needs a Hessian of full rank, so the standard errors are the R matrix's.",
)
_NO_SCATTER = WarningText(
    WarningKind.STANDARD_ERRORS,
    "The sandwich would be near 0 for some combination of parameters, as where one subject alone informs it "
    "or all have the same outcomes. So the standard errors are the R matrix's.",
)


class Covariance(NamedTuple):
    """A covariance matrix of estimates, with what it lacks and why.

    Attributes:
        matrix: On the natural scale, (parameters, parameters). NaN in the row and column of a parameter
            that is held or not determined.
        log_det: Of the information in the free parameters. NaN unless all of them are determined.
        dimension: The number of free parameters.
        status: The gravest fault, if any.
        warnings: Every fault, for the user.
        generalised: A generalised inverse, with 0 for held parameters. It gives the right variance to any
            combination of the parameters that no flat direction moves.
        flat: The directions in which the estimates are not determined.
    """

    matrix: Floats
    log_det: float
    dimension: int
    status: Status
    warnings: Warnings
    generalised: Floats
    flat: tuple[FlatDirections, ...]


class CovarianceStep(NamedTuple):
    """The covariance of a fit's estimates.

    Attributes:
        estimator: The one that was really used: "r" where the sandwich was asked for and does not exist.
        covariance: What it gave.
    """

    estimator: str
    covariance: Covariance


def sandwich(hessian: Floats, score_covariance: Floats, free: Bools) -> Floats:
    """The large-sample covariance H⁻¹ S H⁻¹ of estimates that minimise an objective.

    Any of the arguments may be stacked along leading axes, which broadcast.

    Args:
        hessian: H, of the objective, (..., parameters, parameters).
        score_covariance: S, of the same objective's gradient from trial to trial, of the same shape.
        free: False for a parameter that is held, as at a bound, (..., parameters).

    Returns:
        Zeros in the rows and columns of held parameters, whatever H and S have there. The rest is NaN
        unless H is positive definite in the free ones.
    """
    both_free = _both(free)
    inverse = held_inverse(hessian, free)
    covariance = inverse @ np.where(both_free, score_covariance, 0.0) @ inverse
    return np.where(both_free, covariance, 0.0)


def held_inverse(hessian: Floats, free: Bools) -> Floats:
    """The inverse over the free parameters, with 0 for those held. NaN if it is not positive definite.

    Shapes are as in `sandwich`.
    """
    if hessian.ndim > 2 or free.ndim > 1:
        return np.vectorize(held_inverse, otypes=[np.float64], signature="(p,p),(p)->(p,p)")(hessian, free)
    inverse = np.zeros(hessian.shape)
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


def standard_errors(hessians: Floats, free: Bools) -> Floats:
    """√diag(2 H⁻¹) for many fits at once.

    Args:
        hessians: Of the objective, (fits, parameters, parameters).
        free: (fits, parameters).

    Returns:
        (fits, parameters). A parameter along which the objective is flat or falls gets infinity. One that
        is held gets NaN, and so do all those of a fit whose Hessian is not finite.
    """
    is_finite = all_along(np.isfinite(np.where(_both(free), hessians, 0)), (1, 2))
    free = free & is_finite[:, None]
    matrices = np.where(_both(free), hessians, np.eye(free.shape[1]))
    scale = np.maximum(np.abs(np.einsum("kii->ki", matrices)), 1e-300) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(matrices * scale[:, :, None] * scale[:, None, :])
    flat = eigenvalues[:, None, :] <= SINGULAR
    variances = (vectors**2 / np.where(flat, np.inf, eigenvalues[:, None, :])).sum(axis=2)
    undetermined = (vectors**2 * flat).sum(axis=2) > _MOST_IN_FLAT_DIRECTIONS
    if_free = np.where(undetermined, np.inf, scale * np.sqrt(2 * variances))
    return np.where(free, if_free, np.nan)


def sandwich_standard_errors(hessian: Floats, scores: Floats, free: Bools) -> Floats:
    """The standard errors of one fit by the sandwich, with NaN and infinity as in `standard_errors`.

    Args:
        hessian: Of the objective, (parameters, parameters).
        scores: Each subject's gradient of it, (subjects, parameters).
        free: (parameters,).
    """
    block = np.ix_(free, free)
    score_covariance = scores.T @ scores
    if is_definite(hessian[block]) and is_definite(score_covariance[block]):
        variances = sandwich(hessian, score_covariance, free).diagonal()
        return np.where(free, np.sqrt(variances), np.nan)

    # The sandwich's inverse, H S⁺ H, exists even so. Its flat directions tell which parameters are lost.
    return standard_errors(sandwich_curvature(hessian, scores, free)[None], free[None])[0]


def sandwich_curvature(hessian: Floats, scores: Floats, free: Bools) -> Floats:
    """2 H S⁺ H: the Hessian whose standard errors are the sandwich's. See `sandwich_standard_errors`."""
    block = np.ix_(free, free)
    size = np.linalg.norm(scores[:, free], axis=0)
    size[size == 0] = 1.0  # for a parameter that no subject informs
    scaled = scores[:, free] / size
    score_precision = np.linalg.pinv(scaled.T @ scaled, hermitian=True) / np.outer(size, size)
    twice_information = np.zeros(hessian.shape)
    twice_information[block] = 2 * hessian[block] @ score_precision @ hessian[block]
    return twice_information


@kernel
def invert_if_regular(information: Floats, inverse: Floats) -> float:
    """The quick way to a covariance matrix, for information that is safely far from singular.

    Args:
        information: (parameters, parameters). It is overwritten.
        inverse: Receives the covariance.

    Returns:
        The log-determinant of the information, or NaN if `invert_information` must be asked instead.
    """
    size = len(information)
    if not cholesky(information, size):
        return math.nan
    invert(information, inverse, size)
    scaled_trace = 0.0  # The scaled inverse's trace is at least its largest eigenvalue.
    for i in range(size):
        for j in range(i + 1):
            scaled_trace += inverse[i, i] * information[i, j] ** 2
    return log_determinant(information, size) if 0 < scaled_trace < 1 / SINGULAR else math.nan


def invert_information(names: Sequence[str], information: Floats, free: Bools) -> Covariance:
    """The covariance of whatever an information matrix determines, naming what it does not.

    Args:
        names: Of the parameters.
        information: Half the Hessian of the objective, or its expectation, (parameters, parameters).
        free: False for a parameter that is taken as known.
    """
    diagonal = information.diagonal()
    is_finite = np.isfinite(np.where(free, information, 0.0)).all(axis=1)
    informed = free & (diagonal > 0) & is_finite
    block = np.ix_(informed, informed)
    scale = diagonal[informed] ** -0.5
    eigenvalues, vectors = np.linalg.eigh(information[block] * np.outer(scale, scale))
    flat = eigenvalues <= SINGULAR
    projector = vectors[:, flat] @ vectors[:, flat].T
    confounded = identifiability.involved_in(projector)

    curved = vectors[:, ~flat] * scale[:, None]
    pseudo_inverse = curved / eigenvalues[~flat] @ curved.T
    generalised = np.zeros(information.shape)
    generalised[block] = pseudo_inverse
    directions = FlatDirections(np.zeros(len(free)), np.zeros(information.shape), free & ~informed)
    directions.scale[informed] = scale
    directions.projector[block] = projector
    matrix = np.full(information.shape, np.nan)
    matrix[block] = np.where(confounded | confounded[:, None], np.nan, pseudo_inverse)

    status = Status.DETERMINED
    warnings = []
    if uninformed := list(compress(names, free & ~informed)):
        status = Status.NOT_IDENTIFIABLE
        warnings.append(identifiability.no_information_warning(uninformed))
    groups = identifiability.confounded_groups(list(compress(names, informed)), projector)
    if groups and eigenvalues[0] < _CURVES_DOWN:
        status = Status.NOT_A_MINIMUM
        warnings += map(identifiability.not_a_minimum_warning, groups)
    elif groups:
        status = Status.NOT_IDENTIFIABLE
        warnings += map(identifiability.confounded_warning, groups)

    log_det = math.nan
    if status is Status.DETERMINED and free.any():
        log_det = float(np.log(eigenvalues / scale**2).sum())
    return Covariance(matrix, log_det, int(free.sum()), status, tuple(warnings), generalised, (directions,))


def covariance_step(
    objective: Objective, theta: Floats, free: Bools, estimator: str, at_kink: bool = False
) -> CovarianceStep:
    """The covariance of a fit's estimates, by the estimator that is asked for if it exists.

    Args:
        objective: What the fit minimised.
        theta: The estimates on their natural scale, (parameters,).
        free: False for a parameter at a bound, which is taken as known.
        estimator: "sandwich", "r" or "s".
        at_kink: Whether the search ended where the gradient jumps.
    """
    names = objective.population.names
    if estimator == "s":
        return CovarianceStep("s", invert_information(names, objective.score_covariance(theta) / 4, free))

    # Differences are too inexact to show that a direction is exactly flat, so the expected information does.
    curvature = _expected_curvature(objective, theta, free)
    expected = invert_information(names, curvature / 2, free)
    is_identifiable = expected.status is Status.DETERMINED
    varied = free if is_identifiable else _independent(curvature, free)
    status = expected.status
    warnings = list(expected.warnings)

    if at_kink or not objective.is_smooth(theta):
        second_derivatives = curvature
        status = max(status, Status.AT_KINK)
        warnings.append(_AT_KINK)
    else:
        second_derivatives = hessian(objective, theta, varied)
    observed = invert_information(names, second_derivatives / 2, varied)
    status = max(status, observed.status)

    if estimator == "sandwich" and observed.status is not Status.DETERMINED:
        estimator = "r"
        warnings.append(_NO_SANDWICH)
    matrix = observed.generalised
    if estimator == "sandwich":
        bread = curvature if objective.is_composite else second_derivatives
        scatter = objective.score_covariance(theta)
        if objective.population.model.is_classical or _has_scatter(bread, scatter, varied):
            matrix = sandwich(bread, scatter, varied)
        else:
            estimator = "r"
            warnings.append(_NO_SCATTER)
    undetermined = np.isnan(observed.matrix) | np.isnan(expected.matrix)
    covariance = Covariance(
        matrix=np.where(undetermined, np.nan, matrix),
        log_det=observed.log_det if is_identifiable else math.nan,
        dimension=expected.dimension,
        status=status,
        warnings=(*warnings, *observed.warnings),
        generalised=matrix,
        flat=(*expected.flat, *observed.flat),
    )
    return CovarianceStep(estimator, covariance)


def _expected_curvature(objective: Objective, theta: Floats, free: Bools) -> Floats:
    """The objective's stand-in for its Hessian, but for flat directions that the Hessian plainly refutes.

    A stand-in that is the scatter of the subjects' scores is also flat where they merely agree. Its walls,
    which are not, then give the scale.
    """
    curvature = objective(theta).curvature
    walls = None if objective.population.model.is_classical else objective.walls(theta)
    if (
        walls is None
        or not np.isfinite(curvature + walls).all()
        or is_definite(curvature[np.ix_(free, free)])
    ):
        return curvature
    scale = np.where(_both(free), curvature + walls, 0.0)
    whitener = whitener_of(scale)
    shares, vectors = np.linalg.eigh(whitener.T @ curvature @ whitener)
    flat = whitener @ vectors[:, shares < _LEAST_SCATTER]
    bends, vectors = np.linalg.eigh(flat.T @ np.nan_to_num(hessian(objective, theta, free)) @ flat)
    rows = scale @ flat @ vectors
    return curvature + rows * np.where(bends > _PLAIN_BEND, bends, 0.0) @ rows.T


def _has_scatter(hessian: Floats, score_covariance: Floats, free: Bools) -> bool:
    """Whether the scores vary in every direction. Where they do not, the sandwich would be near 0."""
    block = np.ix_(free, free)
    whitener = whitener_of(hessian[block])
    shares = whitener.T @ score_covariance[block] @ whitener
    return not np.isfinite(shares).all() or bool((np.linalg.eigvalsh(shares) > _LEAST_SCATTER).all())


def _independent(curvature: Floats, free: Bools) -> Bools:
    """As many of the free parameters as can be told apart.

    Holding the rest changes no standard error that exists.
    """
    chosen = np.zeros_like(free)
    for index in np.flatnonzero(free):
        chosen[index] = True
        chosen[index] = is_definite(curvature[np.ix_(chosen, chosen)])
    return chosen


def _both(flags: Bools) -> Bools:
    """The entries of a matrix, or of a stack of them, whose row and column are both flagged."""
    return flags[..., :, None] & flags[..., None, :]
