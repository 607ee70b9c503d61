"""Linear systems, advanced exactly: by their closed form, or else by the matrix exponential.

The exponential is kept for 1, 2, 4, ... short steps, so any gap costs a few matrix-vector products.
"""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import Lanes, ahead, any_lane, call, filled, floor, larger, where
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.structs import Rows
from aggdesign.engine.runtime.work import FASTEST, POWERS, SHORTEST, TOO_FAST, Work, work_at

_REACH = 0.125  # The twelfth term of the series is then below 1e-19.


def propagate(address: int) -> None:
    work = work_at(address, 0)
    y, trial, gap, slots = work.y, work.trial, work.gaps[0], work.slots
    if not any_lane((gap > 0.0) * (1.0 - (gap > work.constants[SHORTEST]))):
        y[slots] = gap
        call(work.advance, y, work.constants, trial)
        work.y, work.trial = trial, y
        return
    short = _REACH / larger(1e-100, work.constants[FASTEST])
    count = floor(gap / short)
    within = count < 2.0**POWERS
    work.faults[0] = (gap > 0.0) * (1.0 - within) * TOO_FAST
    count = where(within, count, 0.0)
    _series(work, y, gap - count * short)
    power = 0
    while any_lane(count):
        matrix = ahead(work.matrices, power * work.states * (slots + 1))
        if power == work.powers:
            _next_power(work, matrix, short)
        half = floor(0.5 * count)
        odd = count - 2.0 * half
        if any_lane(odd):
            sum_products(work.matrix_terms, matrix, y, trial, slots)
            for slot in range(slots):
                y[slot] = where(odd, trial[slot], y[slot])
        count, power = half, power + 1


@subroutine
def _series(work: Work, vector: Rows, step: Lanes) -> None:
    """Multiply by exp(A step), in Horner's form of the Taylor series."""
    slope, partial, slots = work.error, work.scratch, work.slots
    for term in range(work.terms, 0, -1):
        call(work.rates, vector if term == work.terms else partial, work.constants, slope)
        share, result = step * (1.0 / term), vector if term == 1 else partial
        for slot in range(slots):
            result[slot] = vector[slot] + share * slope[slot]


@subroutine
def _next_power(work: Work, matrix: Rows, short: Lanes) -> None:
    stride = work.slots + 1
    previous = ahead(matrix, -work.states * stride)
    for state in range(work.states):
        column = ahead(matrix, state * stride)
        if work.powers:
            sum_products(work.matrix_terms, previous, ahead(previous, state * stride), column, work.slots)
        else:
            for slot in range(work.slots):
                column[slot] = filled(1.0 if slot == state else 0.0)
            _series(work, column, short)
    work.powers += 1
