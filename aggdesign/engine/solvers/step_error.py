"""How large a step's error is, relative to what is tolerated."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.runtime.lanes import Lanes, absolute, filled, larger, smaller, where
from aggdesign.engine.runtime.work import GAP_LEFT, INTEGRAL, LEAST_INTEGRAL, STEP_SIZE, Work

_CURVED_WEIGHT = 0.1
"""Second derivatives only correct first-order terms, so they may be less exact."""
_SHARE_OF_RISE = 0.01
"""A rising state is judged against this share of what it would gain by the next stop."""
_MOST_ERROR_OF_RISE = 0.1
"""Unless it starts at 0, its error may still not exceed this share of what it gains in the step."""
_LEAST_SCALE = 1e-280

# Once steps have stalled, a state whose peak is below the first share of the largest peak may be nothing but
# rounding error. It is allowed an error of the second share of that largest peak.
_NEGLIGIBLE_PEAK = 1e-8
_ROUNDING_ERROR = 1e-14


@subroutine
def error_ratio(work: Work) -> Lanes:
    """The largest of `error` over the tolerance, for the step from `y` to `y_next`. NaN if any is.

    Errors are relative, so no unit matters. A state far below its peak is judged against a share of the
    peak, and one that is rising from 0 against a share of what it is heading for. A sensitivity is judged
    against its own size or its state's scale, whichever is larger.
    """
    y = work.y
    y_next = work.y_next
    error = work.error
    scales = work.scales
    state_of = work.state_of

    extrapolation = _SHARE_OF_RISE * work.attempt[GAP_LEFT] / work.attempt[STEP_SIZE]
    capped_extrapolation = smaller(extrapolation, _MOST_ERROR_OF_RISE / work.tolerance)
    for state in range(work.states):
        before = absolute(y[state])
        rise = (absolute(y_next[state]) - before) * where(before, capped_extrapolation, extrapolation)
        floor = work.floors[state] * work.peaks[state]
        scales[state] = larger(rise, larger(before, floor)) + _LEAST_SCALE
        if work.floors[state] == INTEGRAL:  # Its rate may fall steeply, so its rise foretells nothing.
            scales[state] = larger(before, LEAST_INTEGRAL)

    if work.stalled:
        largest = filled(0.0)
        for state in range(CLOCK + 1, work.states):
            largest = larger(work.peaks[state], largest)
        for state in range(work.states):
            is_negligible = work.peaks[state] < _NEGLIGIBLE_PEAK * largest
            rounding_scale = is_negligible * largest * (_ROUNDING_ERROR / work.tolerance)
            scales[state] = larger(rounding_scale, scales[state])

    worst = filled(0.0)
    total = filled(0.0)
    for slot in range(work.slots):
        ratio = absolute(error[slot]) / larger(absolute(y_next[slot]), scales[state_of[slot]])
        weight = 1.0 if slot < work.first_curved else _CURVED_WEIGHT
        worst = larger(ratio * weight, worst)
        total += ratio + y_next[slot]
    # `larger` drops a NaN, but 0 times the total is NaN if any term is not finite.
    return worst / work.tolerance + 0.0 * total
