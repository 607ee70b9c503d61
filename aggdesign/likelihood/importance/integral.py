"""Each subject's likelihood as a weighted mean over draws, and its exact gradient for those very draws.

The draws move with `theta`, as the proposal places them, so the gradient follows the chain rule back through
that placement. A name such as `in_mu` is the derivative of each subject's objective in `mu`.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.importance.proposal import Placement, Proposal
from aggdesign.population.draws import smooth_root


class Draws(NamedTuple):
    """Some subjects' draws, before they are placed.

    Attributes:
        subjects: Their rows in the data, (subjects,).
        points: (subjects, draws, effects).
        log_densities: Of the proposal at those points, without the 2π term, (subjects, draws).
    """

    subjects: Ints
    points: Floats
    log_densities: Floats


class Integrals(NamedTuple):
    """What integrating over the random effects gives for each subject.

    Attributes:
        ofv: -2 log-likelihood, (subjects,).
        scores: Its gradient in `theta`, (subjects, parameters).
    """

    ofv: Floats
    scores: Floats


def integrate(proposal: Proposal, theta: Floats, draws: Draws) -> Integrals:
    """These subjects' objectives and scores by importance sampling."""
    population = proposal.data.population
    effects = population.effects
    subjects = draws.subjects
    placement = proposal.placement(theta, subjects)
    origins, axes = _pinned_placement(proposal, placement, subjects)
    etas = (origins - placement.mu[:effects])[:, None] + draws.points @ axes.swapaxes(1, 2)
    inverse_root = np.linalg.inv(placement.root)
    standardised = etas @ inverse_root.T

    loss = data_loss(proposal.data, theta, population.phi(theta, etas), 1, subjects)
    prior_loss = np.einsum("nsk,nsk->ns", standardised, standardised)
    log_mean_weights, weights = _log_mean_and_shares(-0.5 * (loss.value + prior_loss) - draws.log_densities)
    log_jacobians = np.linalg.slogdet(inverse_root @ axes)[1]
    ofv = -2 * log_mean_weights - 2 * log_jacobians

    # The draws are linear in the placement, so weighted means of the slopes carry the whole chain rule.
    weights = weights[:, None]
    free = ~proposal.pinned[subjects]
    prior_slopes = 2 * standardised @ inverse_root
    mean_prior_slopes = (weights @ prior_slopes)[:, 0]
    in_mu = (weights @ loss.in_phi)[:, 0]
    in_origins = (in_mu[:, :effects] + mean_prior_slopes) * free
    weighted_points = draws.points * weights.swapaxes(1, 2)
    in_axes = (loss.in_phi[:, :, :effects] + prior_slopes).swapaxes(1, 2) @ weighted_points
    in_axes = (in_axes - 2 * np.linalg.inv(axes).swapaxes(1, 2)) * free[:, :, None]
    in_root = 2 * inverse_root.T - (prior_slopes.swapaxes(1, 2) * weights) @ standardised

    informations = proposal.informations[subjects]
    through_mu, through_root = _through_placement(placement, informations, in_origins, in_axes)
    in_mu[:, :effects] = in_origins - mean_prior_slopes + through_mu
    _, root_slopes = smooth_root(population, theta)
    scores = (weights @ loss.in_theta)[:, 0]
    scores[:, : population.typical] += in_mu[:, population.columns] * population.mu_slope(theta)
    return Integrals(ofv, scores + np.einsum("njk,ajk->na", in_root + through_root, root_slopes))


def _pinned_placement(proposal: Proposal, placement: Placement, subjects: Ints) -> tuple[Floats, Floats]:
    """The placement's origins and axes, but those of the anchor for the parameters that are pinned."""
    pinned = proposal.pinned[subjects]
    if not pinned.any():
        return placement.origins, placement.axes
    at_anchor = proposal.placement(proposal.theta, subjects)
    origins = np.where(pinned, at_anchor.origins, placement.origins)
    axes = np.where(pinned[:, :, None], at_anchor.axes, placement.axes)
    return origins, axes


def _log_mean_and_shares(log_weights: Floats) -> tuple[Floats, Floats]:
    """The logarithm of each subject's mean weight, and each draw's share of the subject's total."""
    largest = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=1, keepdims=True)
    log_means = largest + np.log(total / weights.shape[1])
    return log_means[:, 0], weights / total


def _through_placement(
    placement: Placement, informations: Floats, in_origins: Floats, in_axes: Floats
) -> tuple[Floats, Floats]:
    """Slopes in the origins and axes, as slopes in mu (but for the origins' own term) and in the root R.

    With the posterior precision H = I + RᵀAR, a centre is H⁻¹ Rᵀ b, and a spread is the inverse transpose of
    H's Cholesky factor. A are the `informations`, and b the placement's `data_slopes`.
    """
    root = placement.root
    centres = placement.centres
    spreads = placement.spreads
    transposed = spreads.swapaxes(1, 2)
    adjoint = ((in_origins @ root)[:, None] @ spreads @ transposed)[:, 0]
    half_diagonal = 1 - 0.5 * np.eye(len(root))
    upper = np.triu(transposed @ root.T @ in_axes) * half_diagonal
    in_precision = -adjoint[:, :, None] * centres[:, None] - spreads @ upper @ transposed

    direct = in_origins[:, :, None] * centres[:, None] + in_axes @ transposed
    through_precision = informations @ root @ (in_precision + in_precision.swapaxes(1, 2))
    through_data_slopes = placement.data_slopes[:, :, None] * adjoint[:, None]
    in_root = direct + (through_precision + through_data_slopes)
    in_mu = -(informations @ (adjoint @ root.T)[..., None])[..., 0]
    return in_mu, in_root
