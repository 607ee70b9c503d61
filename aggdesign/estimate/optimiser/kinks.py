"""Finishing a search where the objective has a kink, as when a lag passes a sampling time.

A point is a minimum if some mixture of the gradients close around it is 0 (Goldstein 1977). Otherwise the
shortest such mixture points down along the kink.
"""

from collections.abc import Callable

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.estimate.optimiser.space import Point, Space

FALL = 0.01
"""The fall in the objective that may still be expected at a kink: that of a tenth of a standard error."""
_CLOSE = 0.02
"""The first step of a line search, in standard errors. Gradients within twice this are mixed."""
_SUFFICIENT_FALL = 0.3
"""A point is clearly lower if it gains this share of what the slope promises."""
_TURNED = 0.5
"""The objective has turned up once it falls at less than this share of the slope."""
_GROWTH = 3
"""The factor by which a successful step is lengthened."""
_BISECTIONS = 16
_EVALUATIONS = 400

Visit = Callable[[Floats], Point | None]
"""Gives the objective at some coordinates, or None where it is not finite."""


def slide(visit: Visit, space: Space, point: Point) -> tuple[Point, bool, int]:
    """Go down along the kinks near `point`, where steps on one gradient have stalled.

    Returns:
        The lowest point found, whether it is a minimum, and the evaluations that were spent.
    """
    spent = 0

    def visit_within_bounds(x: Floats) -> Point | None:
        nonlocal spent
        spent += 1
        return visit(np.clip(x, space.lower, space.upper))

    try:
        root = _information_root(point.curvature, space.size)
    except np.linalg.LinAlgError:  # Far along a flat direction, rounding has spoilt the curvature.
        return point, False, spent
    nearby = [point]
    while spent < _EVALUATIONS:
        nearby = [other for other in nearby if np.linalg.norm((other.x - point.x) @ root) < 2 * _CLOSE]
        mixture = _shortest_mixture(root, space, point, nearby)
        slope = float(np.linalg.norm(mixture))
        expected_fall = slope**2 / 4
        if expected_fall < FALL:
            return point, True, spent
        direction = -np.linalg.solve(root.T, mixture / slope)
        reached = _lower_or_turned(visit_within_bounds, point, direction, slope)
        if reached is None:
            break
        nearby.append(reached)
        if reached.ofv < point.ofv:
            point = reached
    return point, False, spent


def _information_root(curvature: Floats, sizes: Floats) -> Floats:
    """A matrix L that measures a step d in standard errors, as the length of d L."""
    ridge = 1e-8 * curvature.diagonal() + 1e-6 / np.maximum(sizes, 1.0) ** 2
    return np.linalg.cholesky((curvature + np.diag(ridge)) / 2)


def _shortest_mixture(root: Floats, space: Space, point: Point, nearby: list[Point]) -> Floats:
    """Of the points' gradients, per standard error. What a bound holds back does not count."""
    from scipy.optimize import nnls

    gradients = np.linalg.solve(root, np.array([other.gradient for other in nearby]).T)
    outward = (point.x >= space.upper).astype(np.float64) - (point.x <= space.lower)
    normals = np.linalg.solve(root, np.diag(outward)[:, outward != 0])
    columns = np.hstack([gradients, normals])
    is_gradient = np.arange(columns.shape[1]) < len(nearby)
    # The last row asks for weights that add up to 1. Missing that scales them all alike.
    target = np.append(np.zeros(len(root)), 1.0)
    weights = nnls(np.vstack([columns, is_gradient]), target, maxiter=100 * columns.shape[1])[0]
    return columns @ weights / weights[is_gradient].sum()


def _lower_or_turned(visit: Visit, point: Point, direction: Floats, slope: float) -> Point | None:
    """A clearly lower point along the direction, or else a close one at which the objective has turned up.

    `direction` is one standard error long, and the objective should fall along it at `slope`. None if the
    objective jumps instead, or cannot be evaluated.
    """

    def is_lower(trial: Point | None, length: float) -> bool:
        return trial is not None and trial.ofv < point.ofv - _SUFFICIENT_FALL * slope * length

    length = _CLOSE
    trial = visit(point.x + length * direction)
    if is_lower(trial, length):
        while True:
            length = _GROWTH * length
            further = visit(point.x + length * direction)
            if not is_lower(further, length):
                return trial
            trial = further

    low = 0.0
    high = length
    for _ in range(_BISECTIONS):
        if trial is not None and trial.gradient @ direction > -_TURNED * slope:
            return trial
        length = 0.5 * (low + high)
        trial = visit(point.x + length * direction)
        if is_lower(trial, length):
            low = length
        else:
            high = length
    return None
