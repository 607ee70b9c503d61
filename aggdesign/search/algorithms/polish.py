"""Local ascent of many starting points at once, with derivatives from one batch of differences."""

from abc import ABC, abstractmethod

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.search.variables.time_space import Box

_STEP_LENGTHS = np.array([0.03, 0.3, 1.0, 2.2])
_MOST_STEPS = 60


class Landscape(ABC):
    """Scores as a function of a vector."""

    step: float
    tolerance: float

    @abstractmethod
    def at(self, vectors: Floats) -> Floats:
        """The scores of vectors (..., coordinates)."""

    def moved(self, vectors: Floats, coordinates: Ints, values: Floats) -> Floats:
        """The scores (vectors, moves) when, in each move, one coordinate takes a new value."""
        trials = np.repeat(vectors[:, None, :], len(coordinates), axis=1)
        trials[:, np.arange(len(coordinates)), coordinates] = values
        return self.at(trials)


def polish(
    landscape: Landscape, vectors: Floats, scores: Floats, box: Box, rival: float = -np.inf
) -> tuple[Floats, Floats]:
    """Climb from each row by projected BFGS, on the logarithm of the distance from the box's anchor.

    A row is left early once it has no prospect of passing the best row or `rival`.
    """
    vectors, scores = vectors.copy(), scores.copy()
    count, size = vectors.shape
    hessians, identity = np.zeros((count, size, size)), np.eye(size)
    last_places, last_slopes = np.zeros((count, size)), np.zeros((count, size))
    rows = np.flatnonzero(np.isfinite(scores) & (box.low < box.high).any(axis=1))
    for iteration in range(_MOST_STEPS):
        if not len(rows):
            break
        here, limits = vectors[rows], Box(*(part[rows] for part in box))
        places, slopes, bends = differences(landscape, here, scores[rows], limits)
        fresh = np.maximum(np.maximum(-bends, np.abs(slopes)), 1e-9)
        hessian = fresh[:, :, None] * identity
        if iteration:
            hessian = _updated(
                hessians[rows], places - last_places[rows], last_slopes[rows] - slopes, hessian
            )
        hessians[rows], last_places[rows], last_slopes[rows] = hessian, places, slopes
        free = ((slopes > 0) & (here < limits.high)) | ((slopes < 0) & (here > limits.low))
        system = np.where(free[:, :, None] & free[:, None, :], hessian, identity)
        direction = np.linalg.solve(system, (slopes * free)[:, :, None])[:, :, 0]
        promise = (direction * slopes).sum(axis=1) / 2
        steps = np.minimum(np.maximum(direction[:, None, :] * _STEP_LENGTHS[:, None], -3.0), 3.0)
        trials = here[:, None, :] + (here - limits.anchor)[:, None, :] * np.expm1(steps)
        trials = np.minimum(np.maximum(trials, limits.low[:, None, :]), limits.high[:, None, :])
        found = landscape.at(trials)
        best = found.argmax(axis=1)
        gains = found.max(axis=1) - scores[rows]
        better = np.flatnonzero(gains > 0)
        vectors[rows[better]], scores[rows[better]] = (
            trials[better, best[better]],
            found[better, best[better]],
        )
        prospect = scores[rows] + 10 * np.maximum(gains, promise)
        rows = rows[(gains > landscape.tolerance) & (prospect >= max(rival, scores.max()))]
    return vectors, scores


def differences(
    landscape: Landscape, vectors: Floats, scores: Floats, box: Box
) -> tuple[Floats, Floats, Floats]:
    """The log distances from the anchor, and two derivatives in them, taken from inside the box."""
    reach = vectors - box.anchor
    below, above = np.log((box.low - box.anchor) / reach), np.log((box.high - box.anchor) / reach)
    step = np.minimum(landscape.step, (above - below) / 4)
    first = np.where(above < step, -2 * step, step)
    second = np.where(below > -step, 2 * step, -step)
    free = np.flatnonzero((step > 0).any(axis=0))
    offsets = np.concatenate([first[:, free], second[:, free]], axis=1)
    twice = np.concatenate([free, free])
    found = landscape.moved(vectors, twice, vectors[:, twice] + reach[:, twice] * np.expm1(offsets))
    slopes, bends = np.zeros_like(vectors), np.zeros_like(vectors)
    with np.errstate(all="ignore"):
        ratios = (found - scores[:, None]) / offsets
        bends[:, free] = 2 * (ratios[:, : len(free)] - ratios[:, len(free) :]) / (first - second)[:, free]
        slopes[:, free] = ratios[:, : len(free)] - (bends * first)[:, free] / 2
    known = np.isfinite(slopes)
    return np.log(reach), np.where(known, slopes, 0.0), np.where(known, bends, 0.0)


def _updated(hessians: Floats, moves: Floats, changes: Floats, fresh: Floats) -> Floats:
    """The BFGS update; a fresh diagonal where the last step met no downward curve."""
    changes = changes * (moves != 0)
    pushed = (hessians @ moves[:, :, None])[:, :, 0]
    expected, met = (moves * pushed).sum(axis=1), (moves * changes).sum(axis=1)
    sound = (met > 1e-3 * expected) & (expected > 0)
    gained = changes / np.sqrt(np.where(sound, met, 1.0))[:, None]
    lost = pushed / np.sqrt(np.where(sound, expected, 1.0))[:, None]
    updated = hessians + gained[:, :, None] * gained[:, None, :] - lost[:, :, None] * lost[:, None, :]
    return np.where(sound[:, None, None], updated + 1e-8 * fresh, fresh)


def polish_apart(
    landscape: Landscape, vector: Floats, score: float, box: Box, series: list[Ints], gap: float
) -> Floats:
    """Climb from one vector by SLSQP, keeping each series in its order and `gap` apart."""
    from scipy.optimize import minimize

    if not np.isfinite(score) or not (box.low < box.high).any():
        return vector
    limits = Box(*(part[None] for part in box))
    _, slopes, bends = differences(landscape, vector[None], np.array([score]), limits)
    scale = (vector - box.anchor) / np.sqrt(np.maximum(np.maximum(-bends[0], np.abs(slopes[0])), 1e-4))
    orders = [members[np.argsort(vector[members])] for members in series]
    identity = np.eye(len(vector))
    rises = np.concatenate([identity[order[1:]] - identity[order[:-1]] for order in orders])

    def place(steps: Floats) -> Floats:
        return np.clip(vector + scale * steps, box.low, box.high)[None]

    def loss(steps: Floats) -> float:
        return min(score - float(landscape.at(place(steps))[0]), 1e3)

    def gradient(steps: Floats) -> Floats:
        here = place(steps)
        return (
            -differences(landscape, here, landscape.at(here), limits)[1][0] * scale / (here[0] - box.anchor)
        )

    apart = {
        "type": "ineq",
        "fun": lambda s: rises @ (vector + scale * s) - gap,
        "jac": lambda s: rises * scale,
    }
    found = minimize(
        loss,
        np.zeros(len(vector)),
        jac=gradient,
        method="SLSQP",
        bounds=list(zip((box.low - vector) / scale, (box.high - vector) / scale, strict=True)),
        constraints=[apart] if len(rises) else [],
        options={"ftol": landscape.tolerance, "maxiter": _MOST_STEPS},
    )
    return place(found.x)[0] if found.fun < 0 else vector
