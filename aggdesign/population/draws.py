"""Points for integrating over normal distributions: of random effects, and of covariates."""

from functools import lru_cache
from statistics import NormalDist
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.covariates.rule import DOUBTFUL_ERROR, USUAL, Detail, Rule, subjects_of
from aggdesign.population.population import Population
from aggdesign.study import Arm, Dose, Generator, Model
from aggdesign.study.design.events import Regimen

_SOBOL_BITS = 30
_VARIANCE_FLOOR = 1e-8  # as a share of the usual variance
_USUAL_VARIANCE = 0.1  # of a random effect that the model gives none
_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix, for its direction to have any variance

_regimens: WeakKeyDictionary[Rule, tuple[tuple[Dose, ...], list[Regimen]]] = WeakKeyDictionary()
"""The doses that each rule last served, with its strata's regimens. Its covariates never change."""


def normal_draws(count: int, dimension: int, seed: int, scramble: int = 0) -> Floats:
    """Standard normal rows (count, dimension) from a scrambled Sobol sequence.

    Each `scramble` is an independent set. A longer set begins with the shorter one. Powers of two are the
    most even.
    """
    if dimension == 0 or count == 0:
        return np.zeros((count, dimension))
    from scipy.special import ndtri
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=np.random.default_rng([seed, scramble]))
    exponent = (int(count) - 1).bit_length()
    corners = sequence.random_base2(exponent)[:count]
    half_cell = 0.5 ** (_SOBOL_BITS + 1)  # A corner may be 0, whose normal quantile is infinite.
    return ndtri(corners + half_cell)


@lru_cache(maxsize=32)
def balanced_draws(count: int, dimension: int, seed: int, scramble: int = 0) -> Floats:
    """`normal_draws` adjusted to mean 0 and unit covariance, which makes a linear model's moments exact.

    The array is shared between callers and must not be changed.
    """
    draws = normal_draws(count, dimension, seed, scramble)
    if dimension == 0 or count <= 2 * dimension:
        return draws
    draws -= draws.mean(axis=0)
    variances, axes = np.linalg.eigh(draws.T @ draws / count)
    return draws @ (axes / np.sqrt(variances)) @ axes.T


@lru_cache(maxsize=32)
def spread_points(count: int, dimension: int) -> Floats:
    """Fixed rows that cover a standard normal evenly, however few are taken, for starting searches.

    They are Roberts' additive sequence, which unlike Sobol's needs no import of SciPy. The array is shared
    between callers and must not be changed.
    """
    ratio = 2.0
    for _ in range(50):  # It converges to the root of x^(dimension + 1) = x + 1.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    strides = ratio ** -np.arange(1.0, dimension + 1)
    uniforms = (0.5 + np.outer(np.arange(1, count + 1), strides)) % 1
    quantiles = [NormalDist().inv_cdf(uniform) for uniform in uniforms.ravel().tolist()]
    return np.array(quantiles).reshape(count, dimension)


def strata(
    model: Model, arm: Arm, detail: Detail = USUAL, generator: Generator | None = None
) -> list[tuple[float, Arm]]:
    """The arm as groups of subjects with fixed covariates, each with its share of the subjects.

    A covariate that neither the model nor a dose needs may still differ within a group. It then has its right
    distribution given the fixed ones.

    Args:
        model: The groups are chosen to follow the effects of covariates in it.
        arm: The subjects.
        detail: How closely.
        generator: One whose equations they are to follow too, if its data will be simulated for them.
    """
    if not arm.joint_covariates.drawn:
        return [(1.0, arm)]
    rule = rule_for(model, arm, detail, generator)
    if not rule.subjects[0]:
        return [(1.0, arm)]
    doses, regimens = _regimens.get(rule, (None, []))
    if doses != arm.doses:
        regimens = [arm.for_subject(subject).regimen for subject in rule.subjects]
        _regimens[rule] = arm.doses, regimens
    arms = map(arm.for_subject, rule.subjects, regimens)
    return list(zip(rule.shares, arms, strict=True))


def rule_for(model: Model, arm: Arm, detail: Detail = USUAL, generator: Generator | None = None) -> Rule:
    """The shares and the covariates of the arm's `strata`."""
    names = _held_covariates(model, arm)
    if not names:
        return Rule((1.0,), ({},))
    subjects = subjects_of(model, arm, names)
    if generator and not subjects.hermite_rules:
        subjects = subjects_of(model, arm, names, generator)
    return subjects.rule(detail)


def rule_warnings(
    model: Model, arm: Arm, detail: Detail = USUAL, generator: Generator | None = None
) -> Warnings:
    """A warning if the arm's `strata` follow its population only roughly."""
    rule = rule_for(model, arm, detail, generator)
    if rule.error <= DOUBTFUL_ERROR:
        return ()
    text = (
        f"The covariates of {arm.name or 'an arm'} act in too many ways for {len(rule.shares)} strata to "
        "follow, so standard errors may be off by more than 1%. Split it into narrower arms, or check the "
        "design with `sse`."
    )
    return (WarningText(WarningKind.APPROXIMATION, text),)


def is_reduced(model: Model, arm: Arm) -> bool:
    """Whether its strata are chosen for the model. If not, Gauss-Hermite's rule serves, or there is one."""
    names = _held_covariates(model, arm)
    return bool(names) and not subjects_of(model, arm, names).hermite_rules


def _held_covariates(model: Model, arm: Arm) -> tuple[str, ...]:
    joint = arm.joint_covariates
    if not joint.drawn:
        return ()
    needed = joint.linked([*model.covariate_names, *arm.dose_covariates])
    return tuple(name for name in (*arm.distributions, *joint.columns) if name in needed)


def matrix_root(covariance: Floats) -> Floats:
    """A matrix R with R Rᵀ = covariance: Cholesky's factor where there is one."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0))


def root_and_inverse(covariance: Floats) -> tuple[Floats, Floats]:
    """A matrix R with R Rᵀ = covariance, and the inverse over the directions that have any variance."""
    variances = covariance.diagonal()
    is_diagonal = np.count_nonzero(covariance) == np.count_nonzero(variances)
    if is_diagonal:
        return np.sqrt(covariance), covariance / (covariance * covariance + 1e-300)
    sds = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    kept = values > _LEAST_EIGENVALUE
    root = sds[:, None] * vectors * np.sqrt(values * kept)
    directions = vectors[:, kept] / sds[:, None]
    return root, directions / values[kept] @ directions.T


def smooth_root(population: Population, theta: Floats) -> tuple[Floats, Floats]:
    """Cholesky's factor of omega, and its derivatives (parameters, effects, effects).

    A tiny floor under each variance keeps both finite at 0.
    """
    floors = np.diag(_VARIANCE_FLOOR * usual_variances(population))
    root = np.linalg.cholesky(population.omega(theta) + floors)
    inverse = np.linalg.inv(root)
    halved_diagonal = 1 - 0.5 * np.eye(len(root))
    relative_slopes = np.tril(inverse @ population.omega_basis @ inverse.T) * halved_diagonal
    return root, root @ relative_slopes


def usual_variances(population: Population) -> Floats:
    """The size of each random effect's variance, from the model's own values. It is never 0."""
    variances = np.diag(population.omega(population.theta))
    return np.where(variances > 0, variances, _USUAL_VARIANCE)
