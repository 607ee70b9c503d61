"""Normal approximations to many subjects' posteriors, and the curvature in theta that follows from them."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.compiled import kernel
from aggdesign.core.linear_algebra import log_determinant
from aggdesign.likelihood.conditional.batched.terms import SubjectTerms
from aggdesign.likelihood.conditional.kernels.arrays import COVARIANCE, FIRST, HESSIAN, PARAMETER_SQUARES
from aggdesign.likelihood.conditional.kernels.newton import posterior_covariance
from aggdesign.population.population import Population


class Posterior(NamedTuple):
    """A row for each subject, whose data have a curve C in eta. It holds where Ω is singular.

    Attributes:
        curves: C, (subjects, effects, effects).
        covariances: Σ = (Ω⁻¹ + C)⁻¹.
        log_dets: ln det(I + Ω C). Infinite if no curve gives a Σ that is definite.
        has_first_choice: Whether C is the curve that was preferred.
    """

    curves: Floats
    covariances: Floats
    log_dets: Floats
    has_first_choice: Bools

    @property
    def mean_curves(self) -> Floats:
        """C - C Σ C, which is the derivative of the log-determinant in Ω."""
        return self.curves - self.curves @ self.covariances @ self.curves


def posterior_for(root: Floats, curves: Floats, otherwise: Floats) -> Posterior:
    """For the root of Ω. `otherwise` stands in for each of the `curves` that leaves Σ indefinite."""
    count, q, _ = curves.shape
    posterior = Posterior(curves.copy(), np.zeros((count, q, q)), np.empty(count), np.empty(count, np.bool_))
    _fill(root, otherwise.copy(), posterior, np.empty((PARAMETER_SQUARES, q, q)))
    return posterior


def block_curvatures(
    population: Population, theta: Floats, root: Floats, terms: SubjectTerms, predictions: Floats
) -> Floats:
    """Twice the block information of the model linearised at each mode, (subjects, parameters, parameters).

    `terms` are in all directions, and `predictions` are (subjects, samples, components).
    """
    q = population.effects
    typical = population.typical
    columns = population.columns
    information = terms.information[:, :q, :q]
    posterior = posterior_for(root, information, information)
    shared = terms.information[:, :q, columns]
    of_typical = terms.information[:, columns[:, None], columns]
    of_typical = of_typical - shared.swapaxes(1, 2) @ posterior.covariances @ shared
    slopes = population.mu_slope(theta)

    in_omega = posterior.mean_curves[:, None] @ population.omega_basis
    curvatures = np.einsum("najk,nbkj->nab", in_omega, in_omega)
    curvatures[:, :typical, :typical] = 2 * of_typical * np.outer(slopes, slopes)
    if population.first_error < len(theta):
        slopes_in_etas = np.where(terms.weights[..., None] > 0, predictions[:, :, 1 : 1 + q], 0.0)
        _add_errors(population, terms, slopes_in_etas, posterior, curvatures)
    return curvatures


def _add_errors(
    population: Population, terms: SubjectTerms, slopes: Floats, posterior: Posterior, curvatures: Floats
) -> None:
    """Add what involves an error parameter. The part of an error that eta takes up tells nothing of it."""
    first = population.first_error
    roots = terms.scale_roots[:, :, first:]
    weighted = slopes * terms.weights[..., None]
    leverages = ((weighted @ posterior.covariances) * slopes).sum(axis=2)
    rates = np.einsum(
        "nia,nij,nik->najk", roots, weighted, slopes
    )  # at which each takes from the information
    relative = posterior.covariances[:, None] @ rates
    own = (roots * (1 - 2 * leverages[..., None])).swapaxes(1, 2) @ roots
    own += terms.shape_curvature[:, first:, None] * np.eye(roots.shape[2])
    curvatures[:, first:, first:] = own + np.einsum("najk,nbkj->nab", relative, relative)

    left = (np.eye(population.effects) - posterior.curves @ posterior.covariances)[:, None]
    with_omega = np.einsum(
        "najk,bjk->nab", left @ rates @ left.swapaxes(2, 3), population.omega_basis[:first]
    )
    curvatures[:, first:, :first] = with_omega
    curvatures[:, :first, first:] = with_omega.swapaxes(1, 2)


@kernel
def _fill(root: Floats, otherwise: Floats, posterior: Posterior, squares: Floats) -> None:
    q = len(root)
    for n in range(len(otherwise)):
        posterior.log_dets[n] = math.inf
        for attempt in range(2):
            posterior.has_first_choice[n] = attempt == 0
            for j in range(q):
                for k in range(q):
                    if attempt:
                        posterior.curves[n, j, k] = otherwise[n, j, k]
                    squares[HESSIAN, j, k] = posterior.curves[n, j, k]
            if posterior_covariance(squares, HESSIAN, root, COVARIANCE):
                posterior.log_dets[n] = log_determinant(squares[FIRST], q)
                for j in range(q):
                    for k in range(q):
                        posterior.covariances[n, j, k] = squares[COVARIANCE, j, k]
                break
