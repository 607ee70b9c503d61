"""Step control for nonlinear systems. Each lane has its own step size."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import (
    Lanes,
    ahead,
    any_lane,
    call,
    filled,
    larger,
    root,
    size,
    smaller,
    where,
)
from aggdesign.engine.runtime.work import STUCK, Work, work_at
from aggdesign.engine.solvers.explicit import LAST_STAGE, attempt_explicit

MOST_STEPS = 200_000
_CHECK_EVERY, _STALLED = 24, 1000


def propagate(address: int) -> None:
    work = work_at(address, 0)
    y, trial, slope, slots, gap = work.y, work.trial, work.stages, work.slots, work.gaps[0]
    last = ahead(slope, LAST_STAGE * (slots + 1))
    call(work.rates, y, work.constants, slope)
    longest = gap * (0.125 if work.uses_clock else 1.0)
    step, done, active = where(work.steps[0], work.steps[0], 0.1 * gap), filled(0.0), gap > 0.0
    for attempt in range(MOST_STEPS + 1):
        left = gap - done
        h = smaller(slope[slots], smaller(step, longest))
        lands = left < 1.05 * h
        h = where(active, where(lands, left, h), 0.0)
        work.attempted[0], work.attempted[1] = h, left
        if work.stiff:
            call(work.attempt_implicit, address)
        else:
            attempt_explicit(work)
        error = work.attempted[2]
        accepted = active * (error < 1.0)
        for slot in range(slots):
            y[slot], slope[slot] = (
                where(accepted, trial[slot], y[slot]),
                where(accepted, last[slot], slope[slot]),
            )
        slope[slots] = where(accepted, last[slots], slope[slots])
        for state in range(work.states):
            work.peaks[state] = larger(size(y[state]), work.peaks[state])
        # The powers are 3/16 and 1/4: near enough to one over each method's order, and cheap.
        quarter = root(root(error))
        factor = smaller(
            larger((filled(0.85) if work.stiff else 0.88 * root(root(quarter))) / quarter, 0.1), 8.0
        )
        factor = where(error < 1e-30, 8.0, where(accepted, factor, smaller(factor, 0.7)))
        step = where(active, where(accepted * (h < step), larger(h * factor, step), h * factor), step)
        done = where(accepted, done + h, done)
        active = where(accepted * lands, 0.0, active)
        stuck = active * (filled(1.0) if attempt == MOST_STEPS else 1.0 - (step > 1e-15 * done + 1e-60 * gap))
        if not work.noisy and (attempt == _STALLED or any_lane(stuck)):
            work.noisy, step = 1, larger(step, 1e-6 * gap)
        elif any_lane(stuck):
            work.faults[0] = where(stuck, STUCK, work.faults[0])
            work.gaps[0] = where(stuck, done, work.gaps[0])
            active -= stuck
        if not any_lane(active):
            break
        work.since_check += 1
        if work.since_check >= _CHECK_EVERY and not work.stiff:
            work.since_check = 0
            work.stiff = _is_stiff(work, step, active * (left > 40.0 * step)) or attempt > 5000
    work.steps[0] = step


@subroutine
def _is_stiff(work: Work, step: Lanes, far: Lanes) -> bool:
    """Whether stability, not accuracy, limits the step of a lane that still has far to go."""
    if not any_lane(far):
        return False
    call(work.jacobian, work.y, work.constants, work.matrices)
    fastest = filled(0.0)
    for state in range(work.states):
        fastest = larger(size(work.matrices[state * (work.states + 1)]), fastest)
    return any_lane(far * (fastest * step > 1.0))
