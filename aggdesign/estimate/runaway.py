"""Estimates that are infinite although no fitted chance or mean goes to 0 or 1.

The best curve is then one that the model reaches only in a limit. A flat response needs a logistic curve of
endless width, and a straight line needs an endless Emax and ED50. A search ends far out, where moving those
parameters together no longer changes the objective.
"""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.minimise import Minimum
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR, LOG
from aggdesign.likelihood.method import Objective

_FAR = 3.0
"""A value is suspected once it has grown to so many times the model's."""
_FLAT = 1e-3
"""With less curvature for a change by its own size, no search could tell its estimate from infinity."""
_FLATTENED = 0.01
"""Of the curvature at the model's values. A parameter that is not identifiable is as flat there."""
_ROUNDING = 1e-9


@np.errstate(all="ignore")
def runaway_at(objective: Objective, minimum: Minimum) -> Bools | None:
    """The typical values that grew without limit in the search that ended at `minimum`. None if none did.

    One that falls to 0 or stops at a bound has a finite estimate. The objective is evaluated only if some
    value is far out and flat.
    """
    population = objective.population
    space = space_of(population)
    is_far = np.abs(minimum.theta) > _FAR * space.size
    is_far &= np.isin(space.links, (LINEAR, LOG)) & (np.arange(len(is_far)) < population.typical)
    is_far &= np.where(minimum.theta > 0, space.most == math.inf, space.least == -math.inf)
    if not is_far.any():
        return None
    free = is_far | ~minimum.at_bound
    at_end = _profile_curvatures(objective, minimum.theta, minimum.curvature, free)
    is_lost = is_far & (at_end < _FLAT)
    if is_lost.any():
        at_start = _profile_curvatures(
            objective, population.theta, objective(population.theta).curvature, free
        )
        is_lost &= at_end < _FLATTENED * at_start
    return is_lost if is_lost.any() else None


def _profile_curvatures(objective: Objective, theta: Floats, curvature: Floats, free: Bools) -> Floats:
    """For a change in each free parameter by its own size, while the other free ones follow. Else NaN."""
    space = space_of(objective.population)
    walls = objective.walls(theta)
    whole = curvature if walls is None else curvature + walls
    sizes = np.where(space.links == LINEAR, np.maximum(np.abs(theta), space.size), theta)
    scaled = (whole * np.outer(sizes, sizes))[np.ix_(free, free)]
    profiles = np.full(len(theta), np.nan)
    if np.isfinite(scaled).all():
        bends, directions = np.linalg.eigh(scaled)
        profiles[free] = 1 / (directions**2 @ (1 / np.maximum(bends, _ROUNDING)))
    return profiles
