"""The outer optimiser: scoring steps with a quasi-Newton correction, in a trust region within bounds."""

import math
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.optimiser.kinks import slide
from aggdesign.estimate.optimiser.space import Point, Space, space_of
from aggdesign.estimate.optimiser.step import LINEAR, MEMORY, STEP, UNEXPLAINED, propose, step_scratch
from aggdesign.likelihood.method import Evaluation, Objective

TOLERANCE = 1e-7
"""The fall in the objective still expected at convergence. Its root is the error in standard errors."""
ITERATIONS = 400
RENEWALS = 60
"""How often an objective may renew what it froze during a search, and ask for another."""

_NUMERICAL_ERROR = 1e-3
"""An ODE solver's error can hide a fall in the objective smaller than this."""
_PATIENCE = 30
"""A search ends after so many iterations that together gain less than the objective's resolution."""
_WORTH_RENEWING = 0.1
"""The fall along a kink after which the objective is asked to renew itself."""

# Radii of the trust region and lengths of steps, in the units of `propose`.
_FIRST_RADIUS = 1.0
_WIDEST_RADIUS = 1.5
_NARROWEST_RADIUS = 1e-7
_LOCAL_STEP = 0.35
"""Longer steps say little about the curvature where they end."""

# A parameter has run away if it has gone this far, and the objective has become this flat along it.
_RUNAWAY_FACTOR = 1e4
"""Of a variance, times its start."""
_RUNAWAY_DISTANCE = 3
"""On a log or logit scale."""
_FLAT = 1e-4


class Minimum(NamedTuple):
    """Where a search ended, whether or not it succeeded.

    Attributes:
        theta: The estimates on their natural scale, (parameters,).
        ofv: The objective there, as -2 log-likelihood. Infinite if the search could not start.
        converged: See `minimise`.
        at_bound: Parameters on a bound, or that ran towards 0, 1 or infinity until they ceased to matter.
        iterations: The steps that were tried.
        message: Why the search ended, as a clause for the user.
        gradient: Of the objective, in theta.
        curvature: The objective's stand-in for its Hessian in theta, (parameters, parameters).
        at_kink: Whether the gradient jumps here, so that it has no derivative.
    """

    theta: Floats
    ofv: float
    converged: bool
    at_bound: Bools
    iterations: int
    message: str
    gradient: Floats
    curvature: Floats
    at_kink: bool = False

    @property
    def evaluation(self) -> Evaluation:
        """What the objective gave at `theta`, for a caller that would otherwise ask again."""
        return Evaluation(self.ofv, self.gradient, self.curvature)


class _Descent(NamedTuple):
    """The end of one run of trust-region steps."""

    point: Point
    converged: bool
    iterations: int
    message: str
    stalled: bool = False
    """Whether it stopped on a slope, as it does at a kink."""


def minimise(
    objective: Objective, start: Floats, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> Minimum:
    """The local minimum reached from `start`. A search that fails says so in its result and raises nothing.

    `converged` means that a quadratic model built on the exact gradient expects no fall above `tolerance`,
    or that the point is a minimum at a kink.

    Args:
        objective: What is minimised. The search may renew it.
        start: On the natural scale, (parameters,). It is moved within the bounds.
        tolerance: In units of the objective.
        iterations: The most steps between two renewals of the objective.
    """
    space = space_of(objective.population)
    origin = space.coordinates(np.array(start, dtype=np.float64))
    start = space.natural(origin)[0]  # to the last digit, so that one evaluation there serves twice
    if space.blocks and not np.isfinite(start).all():
        return _failure(start, 0)
    approached = objective.approach(start)
    first = origin if approached is start else space.coordinates(approached)
    minimum = _settle(objective, space, first, tolerance, iterations)
    if minimum.ofv > objective.ofv_at_start:  # The approach led to a worse minimum.
        objective.refresh(start)
        minimum = _settle(objective, space, origin, tolerance, iterations)
    return minimum


def _settle(objective: Objective, space: Space, origin: Floats, tolerance: float, iterations: int) -> Minimum:
    """Descend from the coordinates `origin`, again and again, until the objective has no more to renew."""
    visit = partial(_visit, objective, space)
    x = origin
    spent = 0
    for _ in range(RENEWALS):
        point = visit(x)
        if point is None:
            return _failure(space.natural(x)[0], spent)
        descent = _descend(objective, space, point, max(tolerance, objective.slack), iterations)
        point, converged, used, message, stalled = descent
        x = point.x
        spent += used
        if objective.refresh(point.theta):
            continue
        if not stalled:
            break
        point, converged, used = slide(visit, space, visit(point.x) or point)
        x = point.x
        spent += used
        if converged:
            message = "converged, at a kink of the objective"
        if point.ofv > descent.point.ofv - _WORTH_RENEWING or not objective.refresh(point.theta):
            break
    else:
        converged = False
        message = f"the method's approximation had not settled after {RENEWALS} renewals"

    if runaway := _runaway_variances(space, origin, point):
        converged = False
        message = f"{objective.population.names[runaway[0]]} grows without limit"
    return Minimum(
        theta=point.theta,
        ofv=point.ofv,
        converged=converged,
        at_bound=space.at_bound(point.x) | _ran_off_link_scale(space, origin, point),
        iterations=spent,
        message=message,
        gradient=point.evaluation.gradient,
        curvature=point.evaluation.curvature,
        at_kink=stalled and converged,
    )


def _runaway_variances(space: Space, origin: Floats, point: Point) -> list[int]:
    """The variances that grew until the data ceased to inform them. Their objective has no minimum."""
    is_huge = point.x > _RUNAWAY_FACTOR * np.maximum(space.size, origin)
    return [
        index
        for index in np.flatnonzero(is_huge).tolist()
        if space.links[index] == LINEAR and point.curvature[index, index] * point.x[index] ** 2 < _FLAT
    ]


def _ran_off_link_scale(space: Space, origin: Floats, point: Point) -> Bools:
    """The parameters on a log or logit scale that went towards an end of it until they ceased to matter."""
    is_far = np.abs(point.x - origin) > _RUNAWAY_DISTANCE
    return (space.links != LINEAR) & is_far & (point.curvature.diagonal() < _FLAT)


def _failure(theta: Floats, iterations: int) -> Minimum:
    size = len(theta)
    return Minimum(
        theta=theta,
        ofv=math.inf,
        converged=False,
        at_bound=np.zeros(size, dtype=np.bool_),
        iterations=iterations,
        message="the objective is not finite at the start",
        gradient=np.full(size, np.nan),
        curvature=np.full((size, size), np.nan),
    )


@np.errstate(over="ignore", invalid="ignore")  # A point with no finite slopes is passed over.
def _visit(objective: Objective, space: Space, x: Floats) -> Point | None:
    """The objective at these coordinates, or None where it or its derivatives are not finite."""
    theta, jacobian = space.natural(x)
    if not all(map(math.isfinite, theta.tolist())):
        return None
    evaluation = objective(theta)
    ofv, gradient, curvature = evaluation
    walls = objective.walls(theta)
    if walls is not None:
        curvature = curvature + walls
    if not math.isfinite(ofv + gradient.dot(curvature).dot(gradient)):  # one quick test of all three
        return None
    gradient, curvature = space.chain_rule(jacobian, gradient, curvature)
    return Point(x, theta, float(ofv), gradient, curvature, evaluation)


class _QuadraticModel:
    """The objective near a point: its gradient and curvature there, corrected by the last steps."""

    def __init__(self, space: Space) -> None:
        self.size = len(space.links)
        self.box = space.box
        self.scratch = step_scratch(self.size)
        self.history = np.empty((MEMORY, 2, self.size))
        self.remembered = 0

    def step(self, point: Point, radius: float, corrected: bool = True) -> tuple[float, float, Floats]:
        """The fall that the best step within `radius` should bring, its length, and where it ends."""
        x = np.empty(self.size)
        remembered = self.remembered if corrected else 0
        fall, length = propose(
            point.x,
            point.gradient,
            point.curvature,
            self.history,
            remembered,
            radius,
            self.box,
            self.scratch,
            x,
        )
        return fall, length, x

    def remaining_fall(self, point: Point, corrected: bool) -> float:
        """What is still to be gained nearby, however narrow the trust region has become."""
        return self.step(point, _FIRST_RADIUS, corrected)[0]

    def remember(self, step: Floats, before: Point, after: Point) -> None:
        """Keep the part of the change in gradient over this step that the curvature does not explain."""
        explained = 0.5 * (before.curvature + after.curvature).dot(step)
        slot = self.remembered % MEMORY
        self.history[slot, STEP] = step
        self.history[slot, UNEXPLAINED] = after.gradient - before.gradient - explained
        self.remembered += 1

    def forget(self) -> None:
        """Go back to the uncorrected curvature."""
        self.remembered = 0


def _descend(objective: Objective, space: Space, point: Point, tolerance: float, iterations: int) -> _Descent:
    """Trust-region steps from `point`, until they gain no more."""
    model = _QuadraticModel(space)
    radius = _FIRST_RADIUS
    recent_ofvs: deque[float] = deque(maxlen=_PATIENCE)
    for iteration in range(iterations):
        if len(recent_ofvs) == _PATIENCE and recent_ofvs[0] - point.ofv < objective.resolution:
            return _end_of_patience(model, point, objective.resolution, iteration)
        recent_ofvs.append(point.ofv)

        fall, length, x = model.step(point, radius)
        if math.isnan(fall) and model.remembered:  # Corrections of very unlike sizes have lost their digits.
            model.forget()
            fall, length, x = model.step(point, radius)
        if fall < tolerance or radius < _NARROWEST_RADIUS:
            ending = _end_of_progress(model, point, radius, tolerance, iteration)
            if ending is not None:
                return ending
            if model.remembered:
                model.forget()
                fall, length, x = model.step(point, radius)

        trial = _visit(objective, space, x)
        if trial is None:
            radius = 0.25 * length
            continue
        step = x - point.x
        gained = point.ofv - trial.ofv
        if fall < _NUMERICAL_ERROR and abs(gained) < 0.1 * _NUMERICAL_ERROR:
            # So small a change is better measured by the slopes at both ends.
            gained = -0.5 * step.dot(point.gradient + trial.gradient)

        if length > _LOCAL_STEP:
            if gained > 0:
                model.forget()
        elif gained > -3 * fall:
            model.remember(step, point, trial)
        if gained > 0:
            point = trial
        radius = _next_radius(radius, length, fall, gained)
    return _Descent(point, False, iterations, f"still improving after {iterations} iterations")


def _next_radius(radius: float, length: float, fall: float, gained: float) -> float:
    """Narrower after a step that gained far less than the expected `fall`, and wider after a good one."""
    if not gained > 0.1 * fall:
        shrinkage = 0.5 if gained > -fall else 0.25
        return shrinkage * length
    if gained > 0.5 * fall:
        return min(max(radius, 2.5 * length), _WIDEST_RADIUS)
    return radius


def _end_of_patience(model: _QuadraticModel, point: Point, resolution: float, iteration: int) -> _Descent:
    """The verdict on a search whose last steps together gained less than the objective can resolve."""
    if model.remaining_fall(point, corrected=False) < 10 * resolution:
        return _Descent(point, True, iteration, "converged to within the precision of the objective")
    return _Descent(
        point, False, iteration, "the search stalled, though the gradient is not zero", stalled=True
    )


def _end_of_progress(
    model: _QuadraticModel, point: Point, radius: float, tolerance: float, iteration: int
) -> _Descent | None:
    """The verdict on a search whose next step promises nothing, or None if it should go on.

    Neither a narrow region nor a correction gone astray may pass for convergence.
    """
    remaining = model.remaining_fall(point, corrected=False)
    is_negligible = remaining < _NUMERICAL_ERROR
    if remaining < 10 * tolerance or (
        is_negligible and model.remaining_fall(point, corrected=True) < tolerance
    ):
        return _Descent(point, True, iteration, "converged")
    if radius < _NARROWEST_RADIUS and is_negligible:
        return _Descent(point, True, iteration, "converged to within the numerical error of the objective")
    if radius < _NARROWEST_RADIUS:
        message = "no step lowers the objective, though its gradient is not zero"
        return _Descent(point, False, iteration, message, stalled=True)
    return None
