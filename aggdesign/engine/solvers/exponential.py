"""Linear systems y' = A y, advanced exactly: by their closed form, or else by the matrix exponential.

The closed form is described in `compiler.closed_form`. The matrix exponential is found by scaling and
squaring, from a Taylor series of order 12 or more over a short step h. The squares exp(A h), exp(2 A h),
exp(4 A h), ... are kept until the inputs change, so any gap costs one series and a matrix-vector product
for each binary digit of its number of short steps. Sensitivities are carried along by the product rule.
"""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.program import FASTEST_RATE, SHORTEST_STEP
from aggdesign.engine.runtime.faults import TOO_FAST
from aggdesign.engine.runtime.lanes import Lanes, ahead, any_lane, call, filled, floor, larger, where
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.structs import Rows
from aggdesign.engine.runtime.work import MOST_POWERS, Work, work_at

_RATE_TIMES_STEP = 0.125
"""The fastest rate times the short step. The twelfth term of the series is then below 1e-19."""
_LEAST_RATE = 1e-100


def propagate(address: int) -> None:
    """Advance `y` by `gaps`, in the `Work` at this address. The closed form serves all lanes or none."""
    work = work_at(address, 0)
    y = work.y
    y_next = work.y_next
    slots = work.slots
    gap = work.gaps[0]
    moves = gap > 0.0

    suits_closed_form = gap > work.constants[SHORTEST_STEP]
    if not any_lane(moves * (1.0 - suits_closed_form)):
        y[slots] = gap  # `advance` reads its step from the spare row.
        call(work.advance, y, work.constants, y_next)
        work.y = y_next
        work.y_next = y
        return

    short_step = _RATE_TIMES_STEP / larger(_LEAST_RATE, work.constants[FASTEST_RATE])
    steps = floor(gap / short_step)
    is_in_reach = steps < 2.0**MOST_POWERS
    work.faults[0] = moves * (1.0 - is_in_reach) * TOO_FAST
    steps = where(is_in_reach, steps, 0.0)
    _apply_series(work, y, gap - steps * short_step)
    power = 0
    while any_lane(steps):
        matrix = ahead(work.matrices, power * work.states * (slots + 1))
        if power == work.powers:
            _add_power(work, matrix, short_step)
        half = floor(0.5 * steps)
        is_odd = steps - 2.0 * half
        if any_lane(is_odd):
            sum_products(work.matrix_terms, matrix, y, y_next, slots)
            for slot in range(slots):
                y[slot] = where(is_odd, y_next[slot], y[slot])
        steps = half
        power += 1


@subroutine
def _apply_series(work: Work, vector: Rows, step: Lanes) -> None:
    """Multiply a vector by exp(A step) in place, in Horner's form of the Taylor series."""
    slope = work.error
    partial_sum = work.scratch
    slots = work.slots
    for term in range(work.series_terms, 0, -1):
        source = vector if term == work.series_terms else partial_sum
        target = vector if term == 1 else partial_sum
        call(work.rates, source, work.constants, slope)
        factor = step * (1.0 / term)
        for slot in range(slots):
            target[slot] = vector[slot] + factor * slope[slot]


@subroutine
def _add_power(work: Work, matrix: Rows, short_step: Lanes) -> None:
    """Fill the next matrix: with the square of the one before or, if it is the first, from the series."""
    stride = work.slots + 1
    previous = ahead(matrix, -work.states * stride)
    for state in range(work.states):
        column = ahead(matrix, state * stride)
        if work.powers:
            sum_products(work.matrix_terms, previous, ahead(previous, state * stride), column, work.slots)
        else:
            for slot in range(work.slots):
                column[slot] = filled(1.0 if slot == state else 0.0)
            _apply_series(work, column, short_step)
    work.powers += 1
