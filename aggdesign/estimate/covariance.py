"""The covariance step: the Hessian of the objective, and the covariance of the estimates."""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR, LOGIT
from aggdesign.estimate.uncertainty import SINGULAR, Uncertainty
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.population.population import Population

_STEP = 1e-3


def covariance_step(
    objective: Objective, theta: Floats, free: Bools, errors: str, at_kink: bool = False
) -> tuple[Uncertainty, str]:
    """A fit's standard errors of the kind `errors`, and the kind that they turned out to be.

    R is the Hessian of the objective, S the covariance of its gradient, and the sandwich R⁻¹ S R⁻¹.
    """
    names = objective.population.names
    if errors == "s":
        return Uncertainty.of(names, theta, objective.score_covariance(theta) / 4, free), errors
    # Differences are too noisy to show that a direction is exactly flat, so the expected information says so.
    curvature = objective(theta).curvature
    expected = Uncertainty.of(names, theta, curvature / 2, free)
    varied = _independent(curvature, free) if expected.warnings else free
    warnings = expected.warnings
    if at_kink or not objective.is_smooth(theta):
        found = Uncertainty.of(names, theta, curvature / 2, varied)
        warnings += (
            "The objective has a kink or a step at the estimates, as where a lag meets a sampling time. "
            "The expected information stands in for its Hessian in the standard errors.",
        )
    else:
        found = Uncertainty.of(names, theta, hessian(objective, theta, varied) / 2, varied)
    covariance = found.covariance
    if errors == "sandwich" and found.warnings:
        errors = "r"
        warnings += ("The sandwich needs a Hessian of full rank, so the standard errors are the R matrix's.",)
    elif errors == "sandwich":
        inverse = np.nan_to_num(covariance) / 2
        covariance = (
            inverse @ np.where(np.outer(varied, varied), objective.score_covariance(theta), 0.0) @ inverse
        )
    undetermined = np.isnan(found.covariance) | np.isnan(expected.covariance)
    covariance = np.where(undetermined, np.nan, covariance)
    log_det = math.nan if expected.warnings else found.log_det
    return Uncertainty(
        names, theta, covariance, log_det, expected.dimension, warnings + found.warnings
    ), errors


def _independent(curvature: Floats, free: Bools) -> Bools:
    """As many of the free parameters as can be told apart. Holding the rest changes no error that exists."""
    chosen = np.zeros_like(free)
    for index in np.flatnonzero(free & (curvature.diagonal() > 0)):
        chosen[index] = True
        block = curvature[np.ix_(chosen, chosen)]
        scale = block.diagonal() ** -0.5
        chosen[index] = np.linalg.eigvalsh(block * np.outer(scale, scale))[0] > SINGULAR
    return chosen


def hessian(
    objective: Objective, theta: Floats, free: Bools, central: bool = True, centre: Evaluation | None = None
) -> Floats:
    """Second derivatives of the objective, by central (or forward) differences of its exact gradient.

    The matrix covers all of theta, with zeros in the rows and columns that are not `free`. A difference is
    one-sided at the edge of a parameter's range, and NaN where neither side can be evaluated. Where the
    objective is not smooth, its expected curvature is given instead.
    """
    centre = centre or objective(theta)
    if not objective.is_smooth(theta):
        return np.where(np.outer(free, free), centre.curvature, 0.0)
    steps = _steps(objective.population, theta, centre.curvature)
    matrix = np.zeros((len(theta), len(theta)))
    for index in np.flatnonzero(free):
        sides = []
        for step in (steps[index], -steps[index]):
            moved = theta.copy()
            moved[index] += step
            if _valid(objective.population, moved) and math.isfinite((there := objective(moved)).ofv):
                sides.append((there.gradient - centre.gradient) / step)
                if not central:
                    break
        matrix[index] = sum(sides) / len(sides) if sides else np.nan
    return np.where(np.outer(free, free), 0.5 * (matrix + matrix.T), 0.0)


def _steps(population: Population, theta: Floats, curvature: Floats) -> Floats:
    """A small part of each parameter's size; for one that may be near 0, of its standard error."""
    space = space_of(population)
    errors = np.sqrt(2 / np.maximum(curvature.diagonal(), 1e-300))
    size = np.where(space.links == LOGIT, theta * (1 - theta), np.abs(theta))
    linear = np.clip(size, np.minimum(errors, space.size), 30 * errors)
    return _STEP * np.where(space.links == LINEAR, linear, size)


def _valid(population: Population, theta: Floats) -> bool:
    """Whether theta describes a distribution. A typical value may pass a bound that the user set."""
    space = space_of(population)
    if (theta < space.least)[population.typical :].any():
        return False
    return not space.blocks or np.linalg.eigvalsh(population.omega(theta))[0] > -1e-14
