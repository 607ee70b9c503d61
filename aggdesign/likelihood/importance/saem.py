"""Stochastic approximation EM (Kuhn and Lavielle 2005), with one scoring step as each maximisation.

Scoring needs no sufficient statistics, so any pattern of fixed values, covariances and errors is covered.
"""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.conditional.data_loss import data_loss
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.population.draws import smooth_root, usual_variances
from aggdesign.population.population import Population

EXPLORING, SMOOTHING = 60, 30
_LEAST_CHAINS = 128


def run_saem(laplace: ConditionalObjective, theta: Floats, rng: np.random.Generator) -> Floats:
    """The estimates after the exploring and the smoothing iterations.

    Chains start at the conditional modes.
    """
    population, data, q = laplace.population, laplace.observations, laplace.population.effects
    modes = laplace.best_modes(theta)
    if not q or not np.isfinite(modes.ofv).all():
        return theta
    phi = np.tile(population.mu(theta), (len(data), -(-_LEAST_CHAINS // len(data)), 1))
    phi[:, :, :q] += modes.etas[:, None]
    widths = np.full(len(data), 0.3)
    with np.errstate(all="ignore"):
        for iteration in range(EXPLORING + SMOOTHING):
            phi[:, :, q:] = population.mu(theta)[q:]
            _walk(data, theta, phi, widths, rng)
            gain = 1 / max(1, iteration + 1 - EXPLORING)
            theta = _moved(population, theta, gain * _scoring_step(data, theta, phi))
    return theta


def _walk(data: Observations, theta: Floats, phi: Floats, widths: Floats, rng: np.random.Generator) -> None:
    """Metropolis-Hastings steps in place: one drawn from the population, then some near each chain."""
    root, mu = smooth_root(data.population, theta)[0], data.population.mu(theta)
    q, loss = len(root), data_loss(data, theta, phi, 0).value
    standard = (phi - mu)[:, :, :q] @ np.linalg.inv(root).T
    for step in range(3):
        width = widths[:, None, None] if step else 1.0
        # This proposal leaves the population's distribution unchanged, so only the data decide.
        proposed = np.sqrt(1 - width**2) * standard + width * rng.standard_normal(standard.shape)
        tried = phi.copy()
        tried[:, :, :q] = mu[:q] + proposed @ root.T
        found = data_loss(data, theta, tried, 0).value
        taken = found - loss < 2 * rng.standard_exponential(loss.shape)
        phi[taken], standard[taken], loss[taken] = tried[taken], proposed[taken], found[taken]
        if step:
            np.minimum(widths * np.exp(0.5 * (taken.mean(axis=1) - 0.3)), 1.0, out=widths)


def _scoring_step(data: Observations, theta: Floats, phi: Floats) -> Floats:
    """For the likelihood of the data together with the chains' parameters."""
    population, q = data.population, data.population.effects
    inverse = np.linalg.inv(smooth_root(population, theta)[0])
    precision, loss = inverse.T @ inverse, data_loss(data, theta, phi, 1)
    pulls = (phi - population.mu(theta))[:, :, :q].reshape(-1, q) @ precision
    shifts = np.zeros((len(theta), population.signature.directions))
    shifts[np.arange(population.typical), population.columns] = population.mu_slope(theta)
    of_data = (loss.in_theta + loss.in_phi[:, :, q:] @ shifts[:, q:].T).reshape(len(pulls), -1)
    scaled = precision @ population.omega_basis
    gradient = of_data.mean(axis=0) - 2 * shifts[:, :q] @ pulls.mean(axis=0)
    gradient += (population.omega_basis * (precision - pulls.T @ pulls / len(pulls))).sum(axis=(1, 2))
    curvature = 0.5 * of_data.T @ of_data / len(pulls) + 2 * shifts[:, :q] @ precision @ shifts[:, :q].T
    curvature += np.einsum("ajk,bkj->ab", scaled, scaled)
    scale = np.where(curvature.diagonal() > 0, curvature.diagonal(), np.inf) ** -0.5
    return -scale * np.linalg.solve(
        curvature * np.outer(scale, scale) + 1e-6 * np.eye(len(theta)), gradient * scale
    )


def _moved(population: Population, theta: Floats, step: Floats) -> Floats:
    """Take the step, within bounds. A variance falls by at most a fifth, which keeps the chains exploring."""
    moved = theta + np.nan_to_num(step, posinf=0, neginf=0)
    for index, entry in enumerate(population.entries):
        value, old = moved[index], theta[index]
        if entry.kind == "value":
            parameter = population.model.parameters[entry.name]
            if parameter.link != "identity":
                value = min(
                    max(value, old / 2), 2 * old, (1 + old) / 2 if parameter.link == "logit" else np.inf
                )
            value = value if parameter.lower is None else max(value, parameter.lower)
            value = value if parameter.upper is None else min(value, parameter.upper)
        elif entry.kind != "iiv_cov":
            value = max(value, 0.8 * old)
        moved[index] = value
    scale = usual_variances(population) ** -0.5
    definite = np.linalg.eigvalsh(population.omega(moved) * np.outer(scale, scale))[0] >= 0
    return moved if definite else np.where(population.omega_basis.any(axis=(1, 2)), theta, moved)
