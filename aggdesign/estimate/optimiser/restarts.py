"""Searches from several starts, to find other minima and mirror solutions."""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.parallel import run_tasks
from aggdesign.estimate.optimiser.minimise import RENEWALS, TOLERANCE, Minimum, minimise
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR, LOG
from aggdesign.likelihood.method import Objective
from aggdesign.population.population import Population

TIE = 0.01
"""Minima whose objectives differ by less than this fit equally well."""
_SAME = 0.02  # Relative difference below which two estimates are the same.


class Minima(NamedTuple):
    best: Minimum
    """The lowest; among ties, a converged one, and then the one nearest the start."""
    others: tuple[Minimum, ...]
    """Distinct converged minima that are worse, lowest first."""
    ties: tuple[Minimum, ...]
    """Distinct minima as good as the best."""
    reached: int
    """How many searches ended at the best objective."""


def minimise_from_several(
    objective: Objective,
    start: Floats,
    starts: int,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    tolerance: float = TOLERANCE,
) -> Minima:
    """Search from `start` and, if `starts` is above 1, from points scattered around it and mirrored."""
    first = minimise(objective, start, tolerance)
    found = [first]
    if starts > 1:
        points = scattered(objective.population, start, starts - 1, seed)
        points += mirrored(objective.population, first)
        finished = dict(run_tasks(partial(_search, objective, tolerance), points, jobs, scheduler))
        found += [finished[index] for index in range(len(points))]
    minima = _sort_out(objective.population, found, start)
    if minima.best is not first:
        for _ in range(RENEWALS):
            if not objective.refresh(minima.best.theta):
                break
    return minima


def scattered(population: Population, start: Floats, count: int, seed: int) -> list[Floats]:
    """Starts in opposite pairs, typically a factor of two or three from `start`."""
    space, rng = space_of(population), np.random.default_rng([seed, len(start)])
    centre, points, shift = space.coordinates(start), [], np.zeros(len(start))
    for index in range(count):
        shift = -shift if index % 2 else rng.standard_normal(len(start))
        linear = np.where(centre != 0, centre * np.exp(0.5 * shift), 0.5 * space.size * np.abs(shift))
        x = np.where(space.links == LINEAR, linear, centre + shift)
        theta = space.natural(np.clip(x, space.lower, space.upper))[0]
        points.append(np.where(np.isfinite(theta).all(), theta, start))
    return points


def mirrored(population: Population, found: Minimum) -> list[Floats]:
    """Starts that scale the two most correlated typical values together, which is where a flip-flop lies."""
    space = space_of(population)
    logged = np.flatnonzero(space.links[: population.typical] == LOG)
    if len(logged) < 2 or not math.isfinite(found.ofv):
        return []
    covariance = np.linalg.pinv(
        found.curvature[np.ix_(logged, logged)] * np.outer(*[found.theta[logged]] * 2)
    )
    spreads = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    correlations = np.triu(covariance / np.outer(spreads, spreads), 1)
    pair = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    direction = np.zeros(len(found.theta))
    direction[logged[list(pair)]] = 1.0, np.sign(correlations[pair])
    return [
        np.clip(found.theta * np.exp(step * direction), space.least, space.most) for step in (-3, -1, 1, 3)
    ]


def _search(objective: Objective, tolerance: float, start: Floats) -> Minimum:
    return minimise(copy.copy(objective), start, tolerance)


def _sort_out(population: Population, found: list[Minimum], start: Floats) -> Minima:
    space = space_of(population)
    lowest = min(minimum.ofv for minimum in found)
    if not math.isfinite(lowest):
        return Minima(found[0], (), (), 0)

    def apart(first: Floats, second: Floats) -> Floats:
        floor = np.where(space.links == LINEAR, 0.1 * np.abs(population.theta) + 1e-12, 0.0)
        return np.abs(first - second) / (np.maximum(np.abs(first), np.abs(second)) + floor)

    def same(first: Minimum, second: Minimum) -> bool:
        return bool(((apart(first.theta, second.theta) < _SAME) | (first.at_bound & second.at_bound)).all())

    level = [minimum for minimum in found if minimum.ofv - lowest < TIE]
    nearest = min(level, key=lambda minimum: (not minimum.converged, apart(minimum.theta, start).sum()))
    distinct = [next(one for one in level if one.converged == nearest.converged and same(one, nearest))]
    for minimum in sorted(found, key=lambda minimum: minimum.ofv):
        if minimum.converged and not any(same(minimum, known) for known in distinct):
            distinct.append(minimum)
    others = tuple(minimum for minimum in distinct[1:] if minimum.ofv >= lowest + TIE)
    ties = tuple(minimum for minimum in distinct[1:] if minimum.ofv < lowest + TIE)
    return Minima(distinct[0], others, ties, len(level))
