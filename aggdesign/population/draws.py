"""Points for integrating over normal distributions: of random effects, and of covariates."""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model

SOBOL_BITS = 30
NODES_BY_COVARIATES = {1: 5, 2: 4, 3: 3}
SOBOL_STRATA = 64
FLOOR = 1e-8


def normal_draws(count: int, dimension: int, seed: int, scramble: int = 0) -> Floats:
    """Standard normal rows from a scrambled Sobol sequence. Each `scramble` is an independent set.

    A longer set begins with the shorter one. Powers of two are the most even.
    """
    if dimension == 0 or count == 0:
        return np.zeros((count, dimension))
    from scipy.special import ndtri
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, bits=SOBOL_BITS, rng=np.random.default_rng([seed, scramble]))
    corners = sequence.random_base2((int(count) - 1).bit_length())[:count]
    return ndtri(corners + 0.5 ** (SOBOL_BITS + 1))


@lru_cache(maxsize=32)
def balanced_draws(count: int, dimension: int, seed: int, scramble: int = 0) -> Floats:
    """`normal_draws` adjusted to mean 0 and unit covariance, which makes a linear model's moments exact.

    The array is shared between callers and must not be changed.
    """
    draws = normal_draws(count, dimension, seed, scramble)
    if dimension == 0 or count <= 2 * dimension:
        return draws
    draws -= draws.mean(axis=0)
    spreads, axes = np.linalg.eigh(draws.T @ draws / count)
    return draws @ (axes / np.sqrt(spreads)) @ axes.T


@lru_cache(maxsize=32)
def spread_points(count: int, dimension: int) -> Floats:
    """Fixed rows that cover a standard normal evenly, however few are taken, for starting searches.

    They are Roberts' additive sequence, which unlike Sobol's needs no import of SciPy. The array is shared
    between callers and must not be changed.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    shares = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1
    quantiles = [NormalDist().inv_cdf(share) for share in shares.ravel().tolist()]
    return np.array(quantiles).reshape(count, dimension)


def gauss_hermite(nodes: int, dimension: int) -> tuple[Floats, Floats]:
    """The tensor-product rule for a standard normal: points (nodes^dimension, dimension) and weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * dimension).reshape(dimension, nodes**dimension).T
    return points[index], (weights / weights.sum())[index].prod(axis=1)


def strata(model: Model, arm: Arm) -> list[tuple[float, Arm]]:
    """The arm as shares of subjects with fixed covariates, for those of its distributions that the model
    uses.
    """
    used = {name: each for name, each in arm.distributions.items() if name in model.covariate_names}
    if not used:
        return [(1.0, arm)]
    if len(used) in NODES_BY_COVARIATES:
        points, shares = gauss_hermite(NODES_BY_COVARIATES[len(used)], len(used))
    else:
        points, shares = balanced_draws(SOBOL_STRATA, len(used), 0), np.full(SOBOL_STRATA, 1 / SOBOL_STRATA)
    values = np.column_stack([each.at(column) for each, column in zip(used.values(), points.T, strict=True)])
    return [
        (share, arm.replace(covariates={**arm.covariates, **dict(zip(used, row, strict=True))}))
        for share, row in zip(shares.tolist(), values.tolist(), strict=True)
    ]


def matrix_root(covariance: Floats) -> Floats:
    """A matrix R with R Rᵀ = covariance: Cholesky's factor where there is one."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0))


def root_and_inverse(covariance: Floats) -> tuple[Floats, Floats]:
    """A root, and the inverse over the directions that have any variance."""
    variances = covariance.diagonal()
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        return np.sqrt(covariance), covariance / (covariance * covariance + 1e-300)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-10
    left = vectors[:, kept] / scale[:, None]
    return scale[:, None] * vectors * np.sqrt(values * kept), left / values[kept] @ left.T


def smooth_root(population: Population, theta: Floats) -> tuple[Floats, Floats]:
    """Cholesky's factor of omega and its derivative in each parameter.

    A tiny floor keeps both finite at 0.
    """
    root = np.linalg.cholesky(population.omega(theta) + np.diag(FLOOR * usual_variances(population)))
    inverse = np.linalg.inv(root)
    inner = np.tril(inverse @ population.omega_basis @ inverse.T) * (1 - 0.5 * np.eye(len(root)))
    return root, root @ inner


def usual_variances(population: Population) -> Floats:
    """The size of each random effect's variance, from the model's own values."""
    variances = np.diag(population.omega(population.theta))
    return np.where(variances > 0, variances, 0.1)
