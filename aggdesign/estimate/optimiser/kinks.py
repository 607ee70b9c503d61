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
_CLOSE = 0.02  # in standard errors
_BISECTIONS = 16
_EVALUATIONS = 400

Visit = Callable[[Floats], Point | None]


def slide(visit: Visit, space: Space, point: Point) -> tuple[Point, bool, int]:
    """The lowest point found along the kinks near `point`, whether it is a minimum, and the evaluations."""
    spent = 0

    def counted(x: Floats) -> Point | None:
        nonlocal spent
        spent += 1
        return visit(np.clip(x, space.lower, space.upper))

    root = _root(point.curvature, space.size)
    nearby = [point]
    while spent < _EVALUATIONS:
        nearby = [one for one in nearby if np.linalg.norm((one.x - point.x) @ root) < 2 * _CLOSE]
        mixture = _shortest_mixture(root, space, point, nearby)
        slope = float(np.linalg.norm(mixture))
        if slope**2 / 4 < FALL:
            return point, True, spent
        direction = -np.linalg.solve(root.T, mixture / slope)
        found = _lower_or_turned(counted, point, direction, slope)
        if found is None:
            break
        nearby.append(found)
        point = found if found.ofv < point.ofv else point
    return point, False, spent


def _root(curvature: Floats, sizes: Floats) -> Floats:
    """A matrix L that measures a step d in standard errors, as the length of d L."""
    ridge = 1e-8 * curvature.diagonal() + 1e-6 / np.maximum(sizes, 1.0) ** 2
    return np.linalg.cholesky((curvature + np.diag(ridge)) / 2)


def _shortest_mixture(root: Floats, space: Space, point: Point, nearby: list[Point]) -> Floats:
    """Of the points' gradients, per standard error. What a bound holds back does not count."""
    from scipy.optimize import nnls

    gradients = np.linalg.solve(root, np.array([one.gradient for one in nearby]).T)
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
        return trial is not None and trial.ofv < point.ofv - 0.3 * slope * length

    length = _CLOSE
    trial = visit(point.x + length * direction)
    if is_lower(trial, length):
        while is_lower(further := visit(point.x + 3 * length * direction), 3 * length):
            trial, length = further, 3 * length
        return trial
    low, high = 0.0, length
    for _ in range(_BISECTIONS):
        if trial is not None and trial.gradient @ direction > -0.5 * slope:
            return trial
        length = 0.5 * (low + high)
        trial = visit(point.x + length * direction)
        low, high = (length, high) if is_lower(trial, length) else (low, length)
    return None
