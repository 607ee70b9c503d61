"""The outer optimiser: scoring steps with a quasi-Newton correction, in a trust region within bounds."""

import math
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.kinks import slide
from aggdesign.estimate.optimiser.space import Point, Space, space_of
from aggdesign.estimate.optimiser.step import LINEAR, MEMORY, propose
from aggdesign.likelihood.method import Evaluation, Objective

TOLERANCE = 1e-7
"""The fall in the objective still expected at convergence. Its root is the error in standard errors."""
ITERATIONS = 400

_NOISE = 1e-3  # An ODE solver's error can hide a fall in the objective smaller than this.
RENEWALS = 60
_PATIENCE = 30
_UNLIMITED = 1e4  # times its start
_WIDEST, _NARROWEST = 1.5, 1e-7
_LOCAL = 0.35  # Longer steps say little about the curvature where they end.


class Minimum(NamedTuple):
    theta: Floats
    ofv: float
    converged: bool
    at_bound: Bools
    """Parameters on a bound, or that ran towards 0, 1 or infinity until they ceased to matter."""
    iterations: int
    message: str
    gradient: Floats
    curvature: Floats
    at_kink: bool = False
    """Whether the gradient jumps here, so that it has no derivative."""

    @property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.ofv, self.gradient, self.curvature)


class _Descent(NamedTuple):
    point: Point
    converged: bool
    evaluations: int
    message: str
    stalled: bool = False
    """Whether it stopped on a slope, as it does at a kink."""


def minimise(
    objective: Objective, start: Floats, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> Minimum:
    """The local minimum reached from `start`. A search that fails says so in its result and raises nothing.

    `converged` means that a quadratic model built on the exact gradient expects no fall above `tolerance`,
    or that the point is a minimum at a kink.
    """
    space = space_of(objective.population)
    origin = space.coordinates(np.array(start, dtype=np.float64))
    start = space.natural(origin)[0]  # to the last digit, so that one evaluation there serves twice
    if space.blocks and not np.isfinite(start).all():
        return _failure(start, 0)
    near = objective.approach(start)
    found = _settle(
        objective, space, origin if near is start else space.coordinates(near), tolerance, iterations
    )
    if found.ofv > objective.ofv_at_start:
        objective.refresh(start)
        found = _settle(objective, space, origin, tolerance, iterations)
    return found


def _settle(objective: Objective, space: Space, origin: Floats, tolerance: float, iterations: int) -> Minimum:
    """Descend from the coordinates `origin`, again and again, until the objective has no more to renew."""
    visit = partial(_visit, objective, space)
    x, spent = origin, 0
    for _ in range(RENEWALS):
        point = visit(x)
        if point is None:
            return _failure(space.natural(x)[0], spent)
        descent = _descend(objective, space, point, max(tolerance, objective.slack), iterations)
        point, converged, used, message, stalled = descent
        x, spent = point.x, spent + used
        if objective.refresh(point.theta):
            continue
        if not stalled:
            break
        point, converged, used = slide(visit, space, visit(point.x) or point)
        x, spent = point.x, spent + used
        message = "converged, at a kink of the objective" if converged else message
        if point.ofv > descent.point.ofv - 0.1 or not objective.refresh(point.theta):
            break
    else:
        converged, message = False, f"the method's approximation had not settled after {RENEWALS} renewals"
    if unlimited := _without_limit(space, origin, point):
        converged, message = False, f"{objective.population.names[unlimited[0]]} grows without limit"
    ran_off = (space.links != LINEAR) & (np.abs(point.x - origin) > 3) & (point.curvature.diagonal() < 1e-4)
    at_bound = space.at_bound(point.x) | ran_off
    evaluation = point.evaluation
    return Minimum(
        point.theta,
        point.ofv,
        converged,
        at_bound,
        spent,
        message,
        evaluation.gradient,
        evaluation.curvature,
        stalled and converged,
    )


def _without_limit(space: Space, origin: Floats, point: Point) -> list[int]:
    """The variances that grew until the data ceased to inform them. Their objective has no minimum."""
    return [
        index
        for index in np.flatnonzero(point.x > _UNLIMITED * np.maximum(space.size, origin)).tolist()
        if space.links[index] == LINEAR and point.curvature[index, index] * point.x[index] ** 2 < 1e-4
    ]


def _failure(theta: Floats, iterations: int) -> Minimum:
    size, message = len(theta), "the objective is not finite at the start"
    unknown = np.full(size, np.nan), np.full((size, size), np.nan)
    return Minimum(theta, math.inf, False, np.zeros(size, dtype=np.bool_), iterations, message, *unknown)


@np.errstate(over="ignore", invalid="ignore")  # A point with no finite slopes is passed over.
def _visit(objective: Objective, space: Space, x: Floats) -> Point | None:
    theta, jacobian = space.natural(x)
    if space.blocks and not np.isfinite(theta).all():
        return None
    ofv, gradient, curvature = evaluation = objective(theta)
    if (walls := objective.walls(theta)) is not None:
        curvature = curvature + walls
    if not math.isfinite(ofv + gradient.dot(curvature).dot(gradient)):
        return None
    return Point(x, theta, float(ofv), *space.pull_back(jacobian, gradient, curvature), evaluation)


def _descend(objective: Objective, space: Space, point: Point, tolerance: float, iterations: int) -> _Descent:
    """Trust-region steps from `point`, until they gain no more."""
    history, remembered, radius = np.empty((MEMORY, 2, len(point.x))), 0, 1.0
    size = len(point.x)
    scratch = np.empty((size, size)), np.empty((size, size)), np.empty((7, size))
    box = space.links, space.size, space.lower, space.upper

    def model(remembered: int, radius: float) -> tuple[float, float, Floats]:
        x = np.empty(len(point.x))
        return *propose(
            point.x, point.gradient, point.curvature, history, remembered, *box, radius, x, *scratch
        ), x

    earlier: deque[float] = deque(maxlen=_PATIENCE)
    for iteration in range(iterations):
        if len(earlier) == _PATIENCE and earlier[0] - point.ofv < objective.resolution:
            if model(0, 1.0)[0] < 10 * objective.resolution:
                return _Descent(point, True, iteration, "converged to within the precision of the objective")
            return _Descent(
                point, False, iteration, "the search stalled, though the gradient is not zero", True
            )
        earlier.append(point.ofv)
        fall, length, x = model(remembered, radius)
        if math.isnan(fall) and remembered:  # Corrections of very unlike sizes have lost their digits.
            remembered = 0
            fall, length, x = model(0, radius)
        if fall < tolerance or radius < _NARROWEST:
            # Neither a narrow region nor a correction gone astray may pass for convergence.
            remaining = model(0, 1.0)[0]
            if remaining < 10 * tolerance or (remaining < _NOISE and model(remembered, 1.0)[0] < tolerance):
                return _Descent(point, True, iteration, "converged")
            if radius < _NARROWEST and remaining < _NOISE:
                return _Descent(
                    point, True, iteration, "converged to within the numerical error of the objective"
                )
            if radius < _NARROWEST:
                message = "no step lowers the objective, though its gradient is not zero"
                return _Descent(point, False, iteration, message, stalled=True)
            if remembered:
                remembered = 0
                fall, length, x = model(0, radius)
        trial = _visit(objective, space, x)
        if trial is None:
            radius = 0.25 * length
            continue
        step, gained = x - point.x, point.ofv - trial.ofv
        if fall < _NOISE and abs(gained) < 0.1 * _NOISE:
            gained = -0.5 * step.dot(point.gradient + trial.gradient)
        if length > _LOCAL:
            remembered = 0 if gained > 0 else remembered
        elif gained > -3 * fall:
            explained = 0.5 * (point.curvature + trial.curvature).dot(step)
            history[remembered % MEMORY, 0] = step
            history[remembered % MEMORY, 1] = trial.gradient - point.gradient - explained
            remembered += 1
        if gained > 0:
            point = trial
        if not gained > 0.1 * fall:
            radius = (0.5 if gained > -fall else 0.25) * length
        elif gained > 0.5 * fall:
            radius = min(max(radius, 2.5 * length), _WIDEST)
    return _Descent(point, False, iterations, f"still improving after {iterations} iterations")
