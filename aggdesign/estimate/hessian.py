"""The Hessian of an objective, by differences of its exact gradient."""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR, LOGIT
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.population.population import Population

_RELATIVE_STEP = 1e-3
_WIDEST_SCALE = 30
"""A linear parameter's step is relative to at most so many of its standard errors."""


def hessian(
    objective: Objective, theta: Floats, free: Bools, central: bool = True, centre: Evaluation | None = None
) -> Floats:
    """Second derivatives of the objective (-2 log-likelihood), which are twice the observed information.

    A difference is one-sided at the edge of a parameter's range, and NaN where neither side can be
    evaluated. Where the objective is not smooth, its expected curvature is given instead.

    Args:
        objective: What is differentiated.
        theta: Where, on the natural scale, (parameters,).
        free: The parameters to move.
        central: False takes forward differences, at half the cost.
        centre: The objective at `theta`, if the caller has it.

    Returns:
        A symmetric matrix over all of theta, with zeros in the rows and columns that are not `free`.
    """
    centre = centre or objective(theta)
    both_free = np.outer(free, free)
    if not objective.is_smooth(theta):
        return np.where(both_free, centre.curvature, 0.0)
    steps = _steps(objective.population, theta, centre.curvature)
    matrix = np.zeros((len(theta), len(theta)))
    for index in np.flatnonzero(free):
        differences = []
        for step in (steps[index], -steps[index]):
            moved = theta.copy()
            moved[index] += step
            if not _is_distribution(objective.population, moved):
                continue
            evaluation = objective(moved)
            if not math.isfinite(evaluation.ofv):
                continue
            differences.append((evaluation.gradient - centre.gradient) / step)
            if not central:
                break
        matrix[index] = sum(differences) / len(differences) if differences else np.nan
    return np.where(both_free, 0.5 * (matrix + matrix.T), 0.0)


def _steps(population: Population, theta: Floats, curvature: Floats) -> Floats:
    """A small part of each parameter's size; for one that may be near 0, of its standard error."""
    space = space_of(population)
    standard_errors = np.sqrt(2 / np.maximum(curvature.diagonal(), 1e-300))
    size = np.where(space.links == LOGIT, theta * (1 - theta), np.abs(theta))
    linear_size = np.clip(size, np.minimum(standard_errors, space.size), _WIDEST_SCALE * standard_errors)
    return _RELATIVE_STEP * np.where(space.links == LINEAR, linear_size, size)


def _is_distribution(population: Population, theta: Floats) -> bool:
    """Whether theta describes a distribution. A typical value may pass a bound that the user set."""
    space = space_of(population)
    if (theta < space.least)[population.typical :].any():
        return False
    return not space.blocks or np.linalg.eigvalsh(population.omega(theta))[0] > -1e-14
