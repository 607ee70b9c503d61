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
_SAME = 0.02
"""The relative difference below which two estimates are the same."""
_MIRROR_STEPS = (-3, -1, 1, 3)
"""The logs of the factors by which mirrored starts scale two typical values."""


class Minima(NamedTuple):
    """What searches from several starts found.

    Attributes:
        best: The lowest; among ties, a converged one, and then the one nearest the start.
        others: Distinct converged minima that are worse, lowest first.
        ties: Distinct minima as good as the best.
        reached: How many searches ended at the best objective.
    """

    best: Minimum
    others: tuple[Minimum, ...]
    ties: tuple[Minimum, ...]
    reached: int


def minimise_from_several(
    objective: Objective,
    start: Floats,
    starts: int,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    tolerance: float = TOLERANCE,
) -> Minima:
    """Search from `start` and, if `starts` is above 1, from points scattered around it and mirrored.

    The objective is left renewed at the best minimum, ready for the covariance step.

    Args:
        objective: What is minimised.
        start: On the natural scale, (parameters,).
        starts: `start` and the scattered points together. Up to four mirrored ones come on top.
        seed: Of the scatter.
        jobs: The processes that share the further searches.
        scheduler: A Dask scheduler that runs them instead.
        tolerance: See `minimise`.
    """
    first = minimise(objective, start, tolerance)
    ends = [first]
    if starts > 1:
        points = _scattered_starts(objective.population, start, starts - 1, seed)
        points += _mirrored_starts(objective.population, first)
        finished = dict(run_tasks(partial(_search, objective, tolerance), points, jobs, scheduler))
        ends += [finished[index] for index in range(len(points))]
    minima = _sort_out(objective.population, ends, start)
    if minima.best is not first:
        for _ in range(RENEWALS):
            if not objective.refresh(minima.best.theta):
                break
    return minima


def _scattered_starts(population: Population, start: Floats, count: int, seed: int) -> list[Floats]:
    """Starts in opposite pairs, typically a factor of two or three from `start`."""
    space = space_of(population)
    rng = np.random.default_rng([seed, len(start)])
    centre = space.coordinates(start)
    shift = np.zeros(len(start))
    points = []
    for index in range(count):
        shift = -shift if index % 2 else rng.standard_normal(len(start))
        linear = np.where(centre != 0, centre * np.exp(0.5 * shift), 0.5 * space.size * np.abs(shift))
        x = np.where(space.links == LINEAR, linear, centre + shift)
        theta = space.natural(np.clip(x, space.lower, space.upper))[0]
        points.append(np.where(np.isfinite(theta).all(), theta, start))
    return points


def _mirrored_starts(population: Population, minimum: Minimum) -> list[Floats]:
    """Starts that scale the two most correlated typical values together, which is where a flip-flop lies."""
    space = space_of(population)
    logged = np.flatnonzero(space.links[: population.typical] == LOG)
    if len(logged) < 2 or not math.isfinite(minimum.ofv):
        return []
    values = minimum.theta[logged]
    curvature_in_logs = minimum.curvature[np.ix_(logged, logged)] * np.outer(values, values)
    covariance = np.linalg.pinv(curvature_in_logs)
    sds = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    correlations = np.triu(covariance / np.outer(sds, sds), 1)
    first, second = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    direction = np.zeros(len(minimum.theta))
    direction[logged[first]] = 1.0
    direction[logged[second]] = np.sign(correlations[first, second])
    return [
        np.clip(minimum.theta * np.exp(step * direction), space.least, space.most) for step in _MIRROR_STEPS
    ]


def _search(objective: Objective, tolerance: float, start: Floats) -> Minimum:
    """On a copy of the objective, because a search renews it."""
    return minimise(copy.copy(objective), start, tolerance)


def _sort_out(population: Population, ends: list[Minimum], start: Floats) -> Minima:
    """Group the ends of the searches into distinct minima."""
    space = space_of(population)
    lowest = min(minimum.ofv for minimum in ends)
    if not math.isfinite(lowest):
        return Minima(ends[0], (), (), 0)
    # A linear parameter may lie near 0, where any difference is large beside its value.
    least_scale = np.where(space.links == LINEAR, 0.1 * np.abs(population.theta) + 1e-12, 0.0)

    def relative_differences(first: Floats, second: Floats) -> Floats:
        return np.abs(first - second) / (np.maximum(np.abs(first), np.abs(second)) + least_scale)

    def is_same(first: Minimum, second: Minimum) -> bool:
        is_close = relative_differences(first.theta, second.theta) < _SAME
        return bool((is_close | (first.at_bound & second.at_bound)).all())

    def preference(minimum: Minimum) -> tuple[bool, float]:
        return not minimum.converged, relative_differences(minimum.theta, start).sum()

    at_lowest = [minimum for minimum in ends if minimum.ofv - lowest < TIE]
    nearest = min(at_lowest, key=preference)
    # Of the searches that ended there, the earliest stands for all.
    best = next(end for end in at_lowest if end.converged == nearest.converged and is_same(end, nearest))
    distinct = [best]
    for minimum in sorted(ends, key=lambda minimum: minimum.ofv):
        if minimum.converged and not any(is_same(minimum, known) for known in distinct):
            distinct.append(minimum)
    others = tuple(minimum for minimum in distinct[1:] if minimum.ofv >= lowest + TIE)
    ties = tuple(minimum for minimum in distinct[1:] if minimum.ofv < lowest + TIE)
    return Minima(best, others, ties, len(at_lowest))
