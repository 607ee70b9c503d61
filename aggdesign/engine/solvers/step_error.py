"""How large a step's error is, relative to what is tolerated."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import Lanes, filled, larger, size, smaller, where
from aggdesign.engine.runtime.work import Work

_CURVED_WEIGHT = 0.1  # Second derivatives only correct first-order terms, so they may be less exact.


@subroutine
def error_ratio(work: Work) -> Lanes:
    """The largest of `error` over the tolerance, for the step from `y` to `trial`. NaN if any is.

    Errors are relative, so no unit matters. A state far below its peak is judged against a share of the
    peak, and one that is rising from 0 against a hundredth of what it is heading for.
    """
    y, trial, error, scales, state_of = work.y, work.trial, work.error, work.scales, work.state_of
    heading = 0.01 * work.attempted[1] / work.attempted[0]
    capped = smaller(heading, 0.1 / work.tolerance)
    for state in range(work.states):
        before = size(y[state])
        rise = (size(trial[state]) - before) * where(before, capped, heading)
        scales[state] = larger(rise, larger(before, work.floors[state] * work.peaks[state])) + 1e-280
    if work.noisy:
        largest = filled(0.0)
        for state in range(1, work.states):
            largest = larger(work.peaks[state], largest)
        for state in range(work.states):
            buried = work.peaks[state] < 1e-8 * largest
            scales[state] = larger(buried * largest * (1e-14 / work.tolerance), scales[state])
    worst, total = filled(0.0), filled(0.0)
    for slot in range(work.slots):
        ratio = size(error[slot]) / larger(size(trial[slot]), scales[state_of[slot]])
        worst = larger(ratio * (1.0 if slot < work.first_curved else _CURVED_WEIGHT), worst)
        total += ratio + trial[slot]
    return worst / work.tolerance + 0.0 * total
