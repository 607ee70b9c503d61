"""Adaptive Gauss-Kronrod quadrature, for integrals whose rates read no state but the clock.

The rule is applied in u, the eighth root of the time. A hazard that is infinite at 0, as t^-0.7 is, then
becomes the harmless u^1.4. Each lane has its own panels.
"""

import numpy as np

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.runtime.faults import STUCK
from aggdesign.engine.runtime.lanes import (
    Lanes,
    absolute,
    any_lane,
    call,
    filled,
    larger,
    smaller,
    sqrt,
    where,
)
from aggdesign.engine.runtime.work import LEAST_INTEGRAL, Work, work_at

# Kronrod's 15 points on (-1, 1), from the edge to the middle, and the weights of Gauss's 7 among them.
_HALF_RULE = np.array(
    [
        (0.9914553711208126, 0.022935322010529225, 0.0),
        (0.9491079123427585, 0.06309209262997855, 0.1294849661688697),
        (0.8648644233597691, 0.10479001032225018, 0.0),
        (0.7415311855993945, 0.14065325971552592, 0.27970539148927667),
        (0.5860872354676911, 0.1690047266392679, 0.0),
        (0.4058451513773972, 0.19035057806478541, 0.3818300505051189),
        (0.20778495500789848, 0.20443294007529889, 0.0),
        (0.0, 0.20948214108472782, 0.4179591836734694),
    ]
)
_RULE = np.concatenate([_HALF_RULE[:-1] * (-1, 1, 1), _HALF_RULE[::-1]])
_NODES = (1 + _RULE[:, 0]) / 2
_WEIGHTS = _RULE[:, 1] / 2
_ERROR_WEIGHTS = (_RULE[:, 1] - _RULE[:, 2]) / 2

_MOST_PANELS = 200_000
_LONGEST_PANEL = 0.26
"""As a share of the time of the next stop, so that a brief rise in the rate is seen."""
_SHARE_OF_TOLERANCE = 0.1
_LEAST_WIDTH = 1e-30
_LEAST_RELATIVE_WIDTH = 1e-15
_SAFETY = 0.7
_LEAST_FACTOR = 0.1
_MOST_FACTOR = 4.0


def propagate(address: int) -> None:
    """Advance `y` by `gaps`, in the `Work` at this address. A lane that cannot get there is `STUCK`."""
    work = work_at(address, 0)
    y = work.y
    start = y[CLOCK]
    stop = start + work.gaps[0]
    u = _root(larger(start, 0.0))
    last = _root(larger(stop, 0.0))
    planned = last - u
    active = planned > 0.0
    longest = stop * (_LONGEST_PANEL if work.uses_clock else 2.0)
    for state in range(work.states):
        work.scales[state] = filled(LEAST_INTEGRAL)
    for attempt in range(_MOST_PANELS + 1):
        if not any_lane(active):
            break
        y[CLOCK] = _time(u)
        call(work.rates, y, work.constants, work.stages)  # Its spare row holds the longest step.
        reach = _root(y[CLOCK] + smaller(work.stages[work.slots], longest))
        width = smaller(planned, reach - u)
        lands = 1.0 - (width < last - u)
        width = where(active, where(lands, last - u, width), 0.0)

        error = _attempt(work, u, width)
        accepted = active * (error < 1.0)
        for slot in range(CLOCK + 1, work.slots):
            y[slot] = where(accepted, work.y_next[slot], y[slot])
        u = where(accepted, u + width, u)
        active = where(accepted * lands, 0.0, active)

        # `larger` drops a NaN, so a rate that has no value shrinks the panel most.
        planned = width * smaller(larger(_SAFETY / _root(error), _LEAST_FACTOR), _MOST_FACTOR)
        can_move = planned > _LEAST_RELATIVE_WIDTH * u + _LEAST_WIDTH
        stuck = active if attempt == _MOST_PANELS else active * (1.0 - can_move)
        work.faults[0] = where(stuck, STUCK, work.faults[0])
        work.gaps[0] = where(stuck, _time(u) - start, work.gaps[0])
        active -= stuck


@subroutine
def _attempt(work: Work, u: Lanes, width: Lanes) -> Lanes:
    """Leave the integrals after one panel in `y_next`, and give their error over what is tolerated."""
    y = work.y
    totals = work.y_next
    errors = work.error
    rates = work.stages
    for slot in range(work.slots):
        totals[slot] = y[slot]
        errors[slot] = filled(0.0)
    for node in range(len(_NODES)):
        point = u + _NODES[node] * width
        y[CLOCK] = _time(point)
        call(work.rates, y, work.constants, rates)
        stretch = 8.0 * y[CLOCK] / point * width
        for slot in range(CLOCK + 1, work.slots):
            gain = stretch * rates[slot]
            totals[slot] += _WEIGHTS[node] * gain
            errors[slot] += _ERROR_WEIGHTS[node] * gain

    # An integral only grows, so even a panel that is rejected shows what size it will reach.
    for state in range(CLOCK + 1, work.states):
        work.scales[state] = larger(totals[state] + 0.0 * totals[state], work.scales[state])
    worst = filled(0.0)
    total = filled(0.0)
    for slot in range(CLOCK + 1, work.slots):
        ratio = absolute(errors[slot]) / larger(absolute(totals[slot]), work.scales[work.state_of[slot]])
        worst = larger(ratio, worst)
        total += ratio + totals[slot]
    return worst / (_SHARE_OF_TOLERANCE * work.tolerance) + 0.0 * total


@inlined
def _root(x: Lanes) -> Lanes:
    return sqrt(sqrt(sqrt(x)))


@inlined
def _time(u: Lanes) -> Lanes:
    square = u * u
    fourth = square * square
    return fourth * fourth
