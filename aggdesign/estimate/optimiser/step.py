"""One step of the outer optimiser: a quadratic model of the objective, minimised over a box."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel, subroutine

# The links between a parameter and its coordinate.
LINEAR = 0
LOG = 1
LOGIT = 2

MEMORY = 24
"""How many past steps correct the curvature."""
# The two vectors that the history keeps of each step.
STEP = 0
UNEXPLAINED = 1

_RIDGE = 1e-11
"""The share by which the model's diagonal is raised, so that a flat direction still has a minimum."""
_LEAST_CURVATURE = 0.2
"""Powell's damping: an update leaves at least this share of the model's curvature along the step."""
_LEAST_INWARD_SLOPE = 1e-9
"""A coordinate leaves a face of the box only for a scaled slope above this."""
_SCRATCH_VECTORS = 7


class CoordinateBox(NamedTuple):
    """What a step needs to know of the coordinates. Each array has shape (parameters,).

    Attributes:
        links: LINEAR, LOG or LOGIT.
        size: The order of magnitude of each linear coordinate.
        lower: The least value of each coordinate.
        upper: The greatest.
    """

    links: Ints
    size: Floats
    lower: Floats
    upper: Floats


class StepScratch(NamedTuple):
    """Memory for `propose`, which may not allocate.

    Attributes:
        model: For the quadratic model's Hessian, (parameters, parameters).
        factor: For its Cholesky factor, of the same shape.
        vectors: Rows of length `parameters`. They share one array, because every array that is passed to a
            kernel costs time at every call.
    """

    model: Floats
    factor: Floats
    vectors: Floats


def step_scratch(parameters: int) -> StepScratch:
    """Memory that serves all the steps of one search."""
    square = (parameters, parameters)
    return StepScratch(np.empty(square), np.empty(square), np.empty((_SCRATCH_VECTORS, parameters)))


@kernel
def to_natural(x: Floats, links: Ints, least: Floats, most: Floats, theta: Floats, jacobian: Floats) -> None:
    """Undo the links, filling `theta` (kept within `least` and `most`) and the diagonal of its Jacobian."""
    for i in range(len(x)):
        value = x[i]
        slope = 1.0
        if links[i] == LOG:
            value = math.exp(x[i])
            slope = value
        elif links[i] == LOGIT:
            value = 1 / (1 + math.exp(-x[i]))
            slope = value * (1 - value)
        if value < least[i]:
            value = least[i]
        elif value > most[i]:
            value = most[i]
        theta[i] = value
        jacobian[i, i] = slope


@kernel
def propose(
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    history: Floats,
    remembered: int,
    radius: float,
    box: CoordinateBox,
    scratch: StepScratch,
    trial: Floats,
) -> tuple[float, float]:
    """Fill `trial` with the model's best point within `radius` units of `x` and within the bounds.

    A unit is 1 on a link scale. On a linear one it is the larger of the value and its standard error.

    Args:
        x: The present coordinates, (parameters,).
        gradient: Of the objective at `x`, in the coordinates.
        curvature: The stand-in for its Hessian there, (parameters, parameters).
        history: A ring of past steps, (MEMORY, 2, parameters). See `_correct`.
        remembered: How many steps have been written to the ring. With 0 the curvature is used as it is.
        radius: Of the trust region, in units.
        box: The links, sizes and bounds of the coordinates.
        scratch: Overwritten.
        trial: Receives the proposed coordinates.

    Returns:
        The fall in the objective that the model expects, and the length of the step in units.
    """
    links, size, lower, upper = box
    model, factor, vectors = scratch
    unit = vectors[0]
    low = vectors[1]
    high = vectors[2]
    step = vectors[3]
    count = len(x)
    _correct(curvature, history, remembered, model, vectors[4], vectors[5])

    for i in range(count):
        unit[i] = 1.0
        if links[i] == LINEAR:
            standard_error = math.sqrt(2 / curvature[i, i]) if curvature[i, i] > 0 else size[i]
            if not standard_error < 10 * size[i]:
                standard_error = 10 * size[i]
            unit[i] = abs(x[i]) if abs(x[i]) > standard_error else standard_error
        down = radius * unit[i]
        up = radius * unit[i]
        if links[i] == LINEAR and lower[i] == 0:
            # A variance may grow severalfold in a step, but falls to 0 only from within its standard error.
            down = unit[i] * (1 - math.exp(-2 * radius))
            up = unit[i] * (math.exp(2 * radius) - 1)
        low[i] = lower[i] - x[i] if x[i] - down < lower[i] else -down
        high[i] = upper[i] - x[i] if x[i] + up > upper[i] else up
        model[i, i] += _RIDGE * (model[i, i] + 1e-3 / (unit[i] * unit[i]))
    _minimise_in_box(gradient, model, low, high, step, factor, vectors[4], vectors[5], vectors[6])

    fall = 0.0
    length = 0.0
    for i in range(count):
        mean_slope = gradient[i]
        for j in range(count):
            mean_slope += 0.5 * model[i, j] * step[j]
        fall -= mean_slope * step[i]
        moved = abs(step[i]) / unit[i]
        if links[i] == LINEAR and lower[i] == 0:
            moved = 0.5 * abs(math.log(1 + step[i] / unit[i]))
        if moved > length:
            length = moved
        # A step to a bound must end exactly on it, whatever rounding makes of the sum.
        if step[i] <= lower[i] - x[i]:
            trial[i] = lower[i]
        elif step[i] >= upper[i] - x[i]:
            trial[i] = upper[i]
        else:
            trial[i] = x[i] + step[i]
    return fall, length


@subroutine
def _correct(
    curvature: Floats, history: Floats, remembered: int, model: Floats, modelled: Floats, observed: Floats
) -> None:
    """Fill `model` with the curvature, and BFGS updates for what it failed to explain in the last steps.

    `history[k, STEP]` is a step and `history[k, UNEXPLAINED]` the change of gradient beyond the curvature's,
    so old steps stay useful as the curvature changes: the structured secant of Dennis, Gay and Welsch (1981).
    `modelled` and `observed` are scratch for the change of gradient over a step, B s and y in BFGS.
    """
    count = len(modelled)
    for i in range(count):
        for j in range(count):
            model[i, j] = curvature[i, j]
    oldest = remembered - MEMORY if remembered > MEMORY else 0
    for past in range(oldest, remembered):
        k = past % MEMORY
        modelled_along_step = 0.0
        observed_along_step = 0.0
        for i in range(count):
            modelled[i] = 0.0
            observed[i] = history[k, UNEXPLAINED, i]
            for j in range(count):
                modelled[i] += model[i, j] * history[k, STEP, j]
                observed[i] += curvature[i, j] * history[k, STEP, j]
            modelled_along_step += history[k, STEP, i] * modelled[i]
            observed_along_step += history[k, STEP, i] * observed[i]
        if not modelled_along_step > 0:
            continue
        if observed_along_step >= _LEAST_CURVATURE * modelled_along_step:
            share = 1.0
        else:  # Powell's damping keeps the model convex.
            share = (1 - _LEAST_CURVATURE) * modelled_along_step / (modelled_along_step - observed_along_step)
        observed_along_step = share * observed_along_step + (1 - share) * modelled_along_step
        for i in range(count):
            observed[i] = share * observed[i] + (1 - share) * modelled[i]
        for i in range(count):
            for j in range(count):
                added = observed[i] * observed[j] / observed_along_step
                removed = modelled[i] * modelled[j] / modelled_along_step
                model[i, j] += added - removed


@subroutine
def _minimise_in_box(
    gradient: Floats,
    model: Floats,
    low: Floats,
    high: Floats,
    step: Floats,
    factor: Floats,
    held: Floats,
    slope: Floats,
    move: Floats,
) -> None:
    """Fill `step` with the minimum of a convex quadratic between `low` and `high`, by the active-set method.

    The last four arguments are scratch. `held` is -1 or 1 for a coordinate on its low or high face, else 0.
    """
    count = len(step)
    for i in range(count):
        step[i] = 0.0
        slope[i] = gradient[i]
        if low[i] >= 0 and gradient[i] >= 0:
            held[i] = -1.0
        elif high[i] <= 0 and gradient[i] <= 0:
            held[i] = 1.0
        else:
            held[i] = 0.0
    for _ in range(4 * count + 4):
        # Go towards the minimum in the free coordinates, as far as the first face in the way.
        _newton_move(model, held, slope, factor, move)
        share = 1.0
        blocked = -1
        for i in range(count):
            room = high[i] - step[i] if move[i] > 0 else low[i] - step[i]
            if move[i] != 0 and room / move[i] < share:
                share = room / move[i]
                blocked = i
        for i in range(count):
            step[i] += share * move[i]
            for j in range(count):
                slope[j] += share * model[i, j] * move[i]
        if blocked >= 0:
            held[blocked] = 1.0 if move[blocked] > 0 else -1.0
            step[blocked] = high[blocked] if move[blocked] > 0 else low[blocked]
            continue

        # Free the held coordinate along which the model falls most steeply into the box.
        steepest = _LEAST_INWARD_SLOPE
        freed = -1
        for i in range(count):
            if held[i] * slope[i] > steepest * math.sqrt(model[i, i]):
                steepest = held[i] * slope[i] / math.sqrt(model[i, i])
                freed = i
        if freed < 0:
            return
        held[freed] = 0.0


@subroutine
def _newton_move(model: Floats, held: Floats, slope: Floats, factor: Floats, move: Floats) -> None:
    """Solve `model @ move = -slope` in the coordinates not held, lifting pivots that rounding has sunk."""
    count = len(move)
    for i in range(count):  # Cholesky factorisation, with the forward substitution
        move[i] = -slope[i] if held[i] == 0 else 0.0
        for j in range(i + 1):
            remainder = model[i, j] if i == j or (held[i] == 0 and held[j] == 0) else 0.0
            for k in range(j):
                remainder -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = remainder / factor[j, j]
                move[i] -= factor[i, j] * move[j]
            else:
                least_pivot = _RIDGE * model[i, i]
                factor[i, i] = math.sqrt(remainder if remainder > least_pivot else least_pivot)
        move[i] /= factor[i, i]
    for i in range(count - 1, -1, -1):  # back substitution
        for j in range(i + 1, count):
            move[i] -= factor[j, i] * move[j]
        move[i] /= factor[i, i]
