"""Local ascent of many starting points at once, with derivatives from one batch of differences."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.search.variables.time_space import Box

_STEP_LENGTHS = np.array([0.03, 0.3, 1.0, 2.2])
"""The multiples of the quasi-Newton step that are tried together, in place of a line search."""
_LONGEST_STEP = 3.0
"""In the logarithm of the distance from the anchor."""
_MOST_STEPS = 60
_OPTIMISM = 10
"""A start is taken to have at most this many times its last gain still to come."""
_WORST_LOSS = 1e3
"""What SLSQP is told of a design that cannot be scored, as it needs a finite number."""


class Landscape(ABC):
    """Scores as a function of a vector.

    Attributes:
        step: The relative step for finite differences.
        tolerance: Gains below this are not worth pursuing.
    """

    step: float
    tolerance: float

    @abstractmethod
    def scores(self, vectors: Floats) -> Floats:
        """The scores (...) of vectors (..., coordinates)."""

    def scores_of_moves(self, vectors: Floats, coordinates: Ints, values: Floats) -> Floats:
        """The scores (vectors, moves) when, in each move, one coordinate takes a new value.

        Args:
            vectors: (vectors, coordinates).
            coordinates: The one that each move changes, (moves,).
            values: What it changes to, (vectors, moves).
        """
        trials = np.repeat(vectors[:, None, :], len(coordinates), axis=1)
        trials[:, np.arange(len(coordinates)), coordinates] = values
        return self.scores(trials)


class _Derivatives(NamedTuple):
    """Of the score, in the log of each time's distance from its anchor. All are (vectors, coordinates)."""

    log_reach: Floats
    slopes: Floats
    second: Floats

    def curvatures(self, least: float) -> Floats:
        """A positive stand-in for minus the second derivatives, under which no Newton step exceeds 1."""
        return np.maximum(np.maximum(-self.second, np.abs(self.slopes)), least)


def polish(
    landscape: Landscape, vectors: Floats, scores: Floats, box: Box, score_to_beat: float = -np.inf
) -> tuple[Floats, Floats]:
    """Climb from each row by projected BFGS, on the logarithm of the distance from the box's anchor.

    Args:
        landscape: Gives the scores.
        vectors: The starts, (vectors, coordinates).
        scores: Theirs, (vectors,).
        box: The limits of each start.
        score_to_beat: A row is left early once it has no prospect of passing this, or the best row.

    Returns:
        The vectors that were reached, and their scores.
    """
    vectors = vectors.copy()
    scores = scores.copy()
    count, size = vectors.shape
    identity = np.eye(size)
    hessians = np.zeros((count, size, size))
    last_log_reach = np.zeros((count, size))
    last_slopes = np.zeros((count, size))
    active = np.flatnonzero(np.isfinite(scores) & (box.low < box.high).any(axis=1))
    for iteration in range(_MOST_STEPS):
        if not len(active):
            break
        current = vectors[active]
        limits = box.rows(active)
        derivatives = _derivatives(landscape, current, scores[active], limits)
        slopes = derivatives.slopes
        hessian = derivatives.curvatures(1e-9)[:, :, None] * identity
        if iteration:
            moves = derivatives.log_reach - last_log_reach[active]
            hessian = _bfgs_update(hessians[active], moves, last_slopes[active] - slopes, hessian)
        hessians[active] = hessian
        last_log_reach[active] = derivatives.log_reach
        last_slopes[active] = slopes

        is_free = ((slopes > 0) & (current < limits.high)) | ((slopes < 0) & (current > limits.low))
        system = np.where(is_free[:, :, None] & is_free[:, None, :], hessian, identity)
        direction = np.linalg.solve(system, (slopes * is_free)[:, :, None])[:, :, 0]
        predicted_gains = (direction * slopes).sum(axis=1) / 2

        trials = _trials_along(direction, current, limits)
        trial_scores = landscape.scores(trials)
        best = trial_scores.argmax(axis=1)
        gains = trial_scores.max(axis=1) - scores[active]
        improved = np.flatnonzero(gains > 0)
        vectors[active[improved]] = trials[improved, best[improved]]
        scores[active[improved]] = trial_scores[improved, best[improved]]

        prospects = scores[active] + _OPTIMISM * np.maximum(gains, predicted_gains)
        active = active[(gains > landscape.tolerance) & (prospects >= max(score_to_beat, scores.max()))]
    return vectors, scores


def _trials_along(direction: Floats, vectors: Floats, box: Box) -> Floats:
    """Steps of several lengths, cut off at the box: (vectors, lengths, coordinates)."""
    steps = direction[:, None, :] * _STEP_LENGTHS[:, None]
    steps = np.minimum(np.maximum(steps, -_LONGEST_STEP), _LONGEST_STEP)
    reach = vectors - box.anchor
    trials = vectors[:, None, :] + reach[:, None, :] * np.expm1(steps)
    return np.minimum(np.maximum(trials, box.low[:, None, :]), box.high[:, None, :])


def _derivatives(landscape: Landscape, vectors: Floats, scores: Floats, box: Box) -> _Derivatives:
    """From a parabola through two more points a coordinate: one each side, or both inwards beside a limit.

    They are 0 for a coordinate that cannot move, or whose neighbours cannot be scored.
    """
    reach = vectors - box.anchor
    below = np.log((box.low - box.anchor) / reach)
    above = np.log((box.high - box.anchor) / reach)
    step = np.minimum(landscape.step, (above - below) / 4)
    first_offset = np.where(above < step, -2 * step, step)
    second_offset = np.where(below > -step, 2 * step, -step)
    free = np.flatnonzero((step > 0).any(axis=0))
    offsets = np.concatenate([first_offset[:, free], second_offset[:, free]], axis=1)
    coordinates = np.concatenate([free, free])
    times = vectors[:, coordinates] + reach[:, coordinates] * np.expm1(offsets)
    nearby_scores = landscape.scores_of_moves(vectors, coordinates, times)
    slopes = np.zeros_like(vectors)
    second = np.zeros_like(vectors)
    with np.errstate(all="ignore"):
        secants = (nearby_scores - scores[:, None]) / offsets
        first_secant = secants[:, : len(free)]
        second_secant = secants[:, len(free) :]
        second[:, free] = 2 * (first_secant - second_secant) / (first_offset - second_offset)[:, free]
        slopes[:, free] = first_secant - (second * first_offset)[:, free] / 2
    is_known = np.isfinite(slopes)
    return _Derivatives(np.log(reach), np.where(is_known, slopes, 0.0), np.where(is_known, second, 0.0))


def _bfgs_update(hessians: Floats, moves: Floats, slope_falls: Floats, diagonals: Floats) -> Floats:
    """The BFGS update of minus the Hessians; `diagonals` where the last step met no downward curve."""
    slope_falls = slope_falls * (moves != 0)
    predicted_falls = (hessians @ moves[:, :, None])[:, :, 0]
    predicted_curvature = (moves * predicted_falls).sum(axis=1)
    curvature = (moves * slope_falls).sum(axis=1)
    is_sound = (curvature > 1e-3 * predicted_curvature) & (predicted_curvature > 0)
    added = slope_falls / np.sqrt(np.where(is_sound, curvature, 1.0))[:, None]
    removed = predicted_falls / np.sqrt(np.where(is_sound, predicted_curvature, 1.0))[:, None]
    updated = hessians + added[:, :, None] * added[:, None, :] - removed[:, :, None] * removed[:, None, :]
    return np.where(is_sound[:, None, None], updated + 1e-8 * diagonals, diagonals)


def polish_apart(
    landscape: Landscape, vector: Floats, score: float, box: Box, series: list[Ints], gaps: list[float]
) -> Floats:
    """Climb from one vector by SLSQP, keeping each series in its order and its gap apart.

    SLSQP moves in steps from `vector`, scaled so that the score curves about equally in each.
    """
    from scipy.optimize import minimize

    if not np.isfinite(score) or not (box.low < box.high).any():
        return vector
    batch_box = box.rows(None)
    curvatures = _derivatives(landscape, vector[None], np.array([score]), batch_box).curvatures(1e-4)[0]
    scale = (vector - box.anchor) / np.sqrt(curvatures)
    orders = [members[np.argsort(vector[members])] for members in series]
    identity = np.eye(len(vector))
    to_gaps = np.concatenate([identity[order[1:]] - identity[order[:-1]] for order in orders])
    least = np.repeat(gaps, [len(order) - 1 for order in orders])

    def times_at(steps: Floats) -> Floats:
        return np.clip(vector + scale * steps, box.low, box.high)

    def loss(steps: Floats) -> float:
        return min(score - float(landscape.scores(times_at(steps)[None])[0]), _WORST_LOSS)

    def gradient(steps: Floats) -> Floats:
        times = times_at(steps)
        slopes = _derivatives(landscape, times[None], landscape.scores(times[None]), batch_box).slopes[0]
        return -slopes * scale / (times - box.anchor)

    keep_apart = {
        "type": "ineq",
        "fun": lambda steps: to_gaps @ (vector + scale * steps) - least,
        "jac": lambda steps: to_gaps * scale,
    }
    minimum = minimize(
        loss,
        np.zeros(len(vector)),
        jac=gradient,
        method="SLSQP",
        bounds=list(zip((box.low - vector) / scale, (box.high - vector) / scale, strict=True)),
        constraints=[keep_apart] if len(to_gaps) else [],
        options={"ftol": landscape.tolerance, "maxiter": _MOST_STEPS},
    )
    return times_at(minimum.x) if minimum.fun < 0 else vector
