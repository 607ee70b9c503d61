"""Stochastic approximation EM (Kuhn and Lavielle 2005), with one scoring step as each maximisation.

Scoring needs no sufficient statistics, so any pattern of fixed values, covariances and errors is covered.
"""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.integration_error import positive_diagonal
from aggdesign.population.draws import smooth_root, usual_variances
from aggdesign.population.population import Population
from aggdesign.study import Parameter

_EXPLORING = 60  # iterations that take the whole step
_SMOOTHING = 30  # iterations whose steps shrink, and so average
_LEAST_CHAINS = 128  # of all subjects together
_METROPOLIS_STEPS = 3  # in each iteration
_FIRST_WIDTH = 0.3  # of a step near a chain, in the population's SDs
_TARGET_ACCEPTANCE = 0.3
_RIDGE = 1e-6  # added to a curvature with a unit diagonal
_LEAST_VARIANCE_KEPT = 0.8  # A variance falls by at most a fifth a step, which keeps the chains exploring.


def run_saem(laplace: ConditionalObjective, theta: Floats, rng: np.random.Generator) -> Floats:
    """The estimates after a fixed number of iterations, which is near enough for a gradient search.

    Args:
        laplace: Holds the data, and gives the conditional modes at which the Markov chains start.
        theta: The starting values. They are given back if there are no random effects, or no modes.
        rng: Drives the chains.
    """
    population = laplace.population
    data = laplace.observations
    effects = population.effects
    modes = laplace.best_modes(theta)
    if not effects or not np.isfinite(modes.ofv).all():
        return theta
    chains_a_subject = -(-_LEAST_CHAINS // len(data))
    phi = np.tile(population.mu(theta), (len(data), chains_a_subject, 1))
    phi[:, :, :effects] += modes.etas[:, None]
    widths = np.full(len(data), _FIRST_WIDTH)
    with np.errstate(all="ignore"):
        for iteration in range(_EXPLORING + _SMOOTHING):
            phi[:, :, effects:] = population.mu(theta)[effects:]
            _walk(data, theta, phi, widths, rng)
            gain = 1 / max(1, iteration + 1 - _EXPLORING)
            theta = _moved(population, theta, gain * _scoring_step(data, theta, phi))
    return theta


def _walk(data: Observations, theta: Floats, phi: Floats, widths: Floats, rng: np.random.Generator) -> None:
    """Metropolis-Hastings steps: one drawn from the population, then some near each chain.

    It moves the chains `phi`, (subjects, chains, inputs), and tunes each subject's step `widths`, in place.
    """
    root, _ = smooth_root(data.population, theta)
    mu = data.population.mu(theta)
    effects = len(root)
    loss = data_loss(data, theta, phi, 0).value
    standardised = (phi - mu)[:, :, :effects] @ np.linalg.inv(root).T
    for step in range(_METROPOLIS_STEPS):
        is_local = step > 0
        width = widths[:, None, None] if is_local else 1.0
        # This proposal leaves the population's distribution unchanged, so only the data decide.
        proposed = np.sqrt(1 - width**2) * standardised + width * rng.standard_normal(standardised.shape)
        proposed_phi = phi.copy()
        proposed_phi[:, :, :effects] = mu[:effects] + proposed @ root.T
        proposed_loss = data_loss(data, theta, proposed_phi, 0).value
        accepted = proposed_loss - loss < 2 * rng.standard_exponential(loss.shape)
        phi[accepted] = proposed_phi[accepted]
        standardised[accepted] = proposed[accepted]
        loss[accepted] = proposed_loss[accepted]
        if is_local:
            widening = np.exp(0.5 * (accepted.mean(axis=1) - _TARGET_ACCEPTANCE))
            np.minimum(widths * widening, 1.0, out=widths)


def _scoring_step(data: Observations, theta: Floats, phi: Floats) -> Floats:
    """The step in `theta` for the likelihood of the data together with the chains' parameters."""
    population = data.population
    effects = population.effects
    inverse_root = np.linalg.inv(smooth_root(population, theta)[0])
    omega_inv = inverse_root.T @ inverse_root
    omega_inv_eta = (phi - population.mu(theta))[:, :, :effects].reshape(-1, effects) @ omega_inv
    chains = len(omega_inv_eta)
    mu_slopes = np.zeros((len(theta), population.signature.directions))
    mu_slopes[np.arange(population.typical), population.columns] = population.mu_slope(theta)
    random_slopes = mu_slopes[:, :effects]
    fixed_slopes = mu_slopes[:, effects:]

    # The data inform the residual error, and the typical values that have no random effect.
    loss = data_loss(data, theta, phi, 1)
    data_scores = (loss.in_theta + loss.in_phi[:, :, effects:] @ fixed_slopes.T).reshape(chains, -1)
    gradient = data_scores.mean(axis=0)
    curvature = 0.5 * data_scores.T @ data_scores / chains

    # The chains' mean informs the other typical values.
    gradient -= 2 * random_slopes @ omega_inv_eta.mean(axis=0)
    curvature += 2 * random_slopes @ omega_inv @ random_slopes.T

    # Their spread informs omega.
    in_omega = omega_inv - omega_inv_eta.T @ omega_inv_eta / chains
    relative_basis = omega_inv @ population.omega_basis
    gradient += (population.omega_basis * in_omega).sum(axis=(1, 2))
    curvature += np.einsum("ajk,bkj->ab", relative_basis, relative_basis)

    scale = positive_diagonal(curvature) ** -0.5
    scaled_curvature = curvature * np.outer(scale, scale) + _RIDGE * np.eye(len(theta))
    return -scale * np.linalg.solve(scaled_curvature, gradient * scale)


def _moved(population: Population, theta: Floats, step: Floats) -> Floats:
    """Take the step, within bounds. Omega stays as it is if the step would make it indefinite."""
    moved = theta + np.nan_to_num(step, posinf=0, neginf=0)
    if not population.model.is_classical:
        # Scores vanish as a chance nears 0 or 1, and a step that divides by their scatter would be huge.
        longest = np.maximum(np.abs(population.theta), 1.0)
        moved = np.clip(moved, theta - longest, theta + longest)
    for index, entry in enumerate(population.entries):
        if entry.kind == "value":
            moved[index] = _restrained(population.model.parameters[entry.name], moved[index], theta[index])
        elif entry.kind != "iiv_cov":
            moved[index] = max(moved[index], _LEAST_VARIANCE_KEPT * theta[index])
        if entry.error_kind is not None and entry.error_kind.link == "log":
            moved[index] = min(max(moved[index], entry.error_kind.lower), entry.error_kind.upper)
    scale = usual_variances(population) ** -0.5
    least_eigenvalue = np.linalg.eigvalsh(population.omega(moved) * np.outer(scale, scale))[0]
    if least_eigenvalue >= 0:
        return moved
    is_in_omega = population.omega_basis.any(axis=(1, 2))
    return np.where(is_in_omega, theta, moved)


def _restrained(parameter: Parameter, value: float, before: float) -> float:
    """A typical value within its bounds. A positive one at most halves or doubles; a share stays below 1."""
    if parameter.link != "identity":
        value = min(max(value, before / 2), 2 * before)
    if parameter.link == "logit":
        value = min(value, (1 + before) / 2)
    if parameter.lower is not None:
        value = max(value, parameter.lower)
    if parameter.upper is not None:
        value = min(value, parameter.upper)
    return value
