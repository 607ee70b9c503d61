"""One step of the outer optimiser: a quadratic model of the objective, minimised over a box."""

import math

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel, subroutine

LINEAR, LOG, LOGIT = 0, 1, 2
MEMORY = 24
"""How many past steps correct the curvature."""
_RIDGE = 1e-11


@kernel
def to_natural(x: Floats, links: Ints, least: Floats, most: Floats, theta: Floats, jacobian: Floats) -> None:
    """Undo the links, filling `theta` and the diagonal of its Jacobian."""
    for i in range(len(x)):
        value, slope = x[i], 1.0
        if links[i] == LOG:
            value = slope = math.exp(x[i])
        elif links[i] == LOGIT:
            value = 1 / (1 + math.exp(-x[i]))
            slope = value * (1 - value)
        theta[i] = least[i] if value < least[i] else most[i] if value > most[i] else value
        jacobian[i, i] = slope


@kernel
def propose(
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    history: Floats,
    remembered: int,
    links: Ints,
    size: Floats,
    lower: Floats,
    upper: Floats,
    radius: float,
    trial: Floats,
    model: Floats,
    factor: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Fill `trial` with the model's best point within `radius` units of `x` and within the bounds.

    Gives the fall in the objective that the model expects, and the length of the step in units. A unit
    is 1 on a link scale; on a linear one it is the larger of the value and its standard error.
    """
    count = len(x)
    unit, low, high, step = work[0], work[1], work[2], work[3]
    _correct(curvature, history, remembered, model, work[4], work[5])
    for i in range(count):
        unit[i] = 1.0
        if links[i] == LINEAR:
            error = math.sqrt(2 / curvature[i, i]) if curvature[i, i] > 0 else size[i]
            error = error if error < 10 * size[i] else 10 * size[i]
            unit[i] = abs(x[i]) if abs(x[i]) > error else error
        # A variance may grow severalfold in a step, but falls to 0 only once it is within its error of 0.
        down, up = radius * unit[i], radius * unit[i]
        if links[i] == LINEAR and lower[i] == 0:
            down, up = unit[i] * (1 - math.exp(-2 * radius)), unit[i] * (math.exp(2 * radius) - 1)
        low[i] = lower[i] - x[i] if x[i] - down < lower[i] else -down
        high[i] = upper[i] - x[i] if x[i] + up > upper[i] else up
        model[i, i] += _RIDGE * (model[i, i] + 1e-3 / (unit[i] * unit[i]))
    _minimise_in_box(gradient, model, low, high, step, factor, work[4], work[5], work[6])
    fall, length = 0.0, 0.0
    for i in range(count):
        slope = gradient[i]
        for j in range(count):
            slope += 0.5 * model[i, j] * step[j]
        fall -= slope * step[i]
        moved = abs(step[i]) / unit[i]
        if links[i] == LINEAR and lower[i] == 0:
            moved = 0.5 * abs(math.log(1 + step[i] / unit[i]))
        length = moved if moved > length else length
        trial[i] = x[i] + step[i]
        if step[i] <= lower[i] - x[i] or step[i] >= upper[i] - x[i]:
            trial[i] = lower[i] if step[i] <= lower[i] - x[i] else upper[i]
    return fall, length


@subroutine
def _correct(curvature: Floats, history: Floats, count: int, model: Floats, bs: Floats, y: Floats) -> None:
    """The curvature, with BFGS updates for what it failed to explain in the last steps.

    `history[k, 0]` is a step and `history[k, 1]` the change of gradient beyond the curvature's, so old
    steps stay useful as the curvature changes: the structured secant of Dennis, Gay and Welsch (1981).
    """
    size = len(bs)
    for i in range(size):
        for j in range(size):
            model[i, j] = curvature[i, j]
    for past in range(count - MEMORY if count > MEMORY else 0, count):
        k = past % MEMORY
        sbs, sy = 0.0, 0.0
        for i in range(size):
            bs[i], y[i] = 0.0, history[k, 1, i]
            for j in range(size):
                bs[i] += model[i, j] * history[k, 0, j]
                y[i] += curvature[i, j] * history[k, 0, j]
            sbs += history[k, 0, i] * bs[i]
            sy += history[k, 0, i] * y[i]
        if not sbs > 0:
            continue
        share = 1.0 if sy >= 0.2 * sbs else 0.8 * sbs / (sbs - sy)  # Powell's damping keeps the model convex
        sy = share * sy + (1 - share) * sbs
        for i in range(size):
            y[i] = share * y[i] + (1 - share) * bs[i]
        for i in range(size):
            for j in range(size):
                model[i, j] += y[i] * y[j] / sy - bs[i] * bs[j] / sbs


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
    """The active-set method for a convex quadratic in a box. `held` is -1 or 1 at a face, else 0."""
    count = len(step)
    for i in range(count):
        step[i], slope[i] = 0.0, gradient[i]
        held[i] = (
            -1.0 if low[i] >= 0 and gradient[i] >= 0 else 1.0 if high[i] <= 0 and gradient[i] <= 0 else 0.0
        )
    for _ in range(4 * count + 4):
        _newton_move(model, held, slope, factor, move)
        share, blocked = 1.0, -1
        for i in range(count):
            room = high[i] - step[i] if move[i] > 0 else low[i] - step[i]
            if move[i] != 0 and room / move[i] < share:
                share, blocked = room / move[i], i
        for i in range(count):
            step[i] += share * move[i]
            for j in range(count):
                slope[j] += share * model[i, j] * move[i]
        if blocked >= 0:
            held[blocked] = 1.0 if move[blocked] > 0 else -1.0
            step[blocked] = high[blocked] if move[blocked] > 0 else low[blocked]
            continue
        pull, freed = 1e-9, -1
        for i in range(count):
            if held[i] * slope[i] > pull * math.sqrt(model[i, i]):
                pull, freed = held[i] * slope[i] / math.sqrt(model[i, i]), i
        if freed < 0:
            return
        held[freed] = 0.0


@subroutine
def _newton_move(model: Floats, held: Floats, slope: Floats, factor: Floats, move: Floats) -> None:
    """Solve `model @ move = -slope` in the coordinates not held, lifting pivots that rounding has sunk."""
    count = len(move)
    for i in range(count):
        move[i] = -slope[i] if held[i] == 0 else 0.0
        for j in range(i + 1):
            left = model[i, j] if i == j or (held[i] == 0 and held[j] == 0) else 0.0
            for k in range(j):
                left -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = left / factor[j, j]
                move[i] -= factor[i, j] * move[j]
            else:
                factor[i, i] = math.sqrt(left if left > _RIDGE * model[i, i] else _RIDGE * model[i, i])
        move[i] /= factor[i, i]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            move[i] -= factor[j, i] * move[j]
        move[i] /= factor[i, i]
