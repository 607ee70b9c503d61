"""Step control for nonlinear systems. Each lane has its own step size.

This is the elementary, or integral, controller: the next step is the last one times a negative power of its
error ratio, with a safety factor and within limits. Steps are explicit until any lane is found to be stiff,
and implicit in all lanes from then on. They land on each stop, so nothing is interpolated.
"""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.faults import STUCK
from aggdesign.engine.runtime.lanes import (
    Lanes,
    absolute,
    ahead,
    any_lane,
    call,
    filled,
    larger,
    smaller,
    sqrt,
    where,
)
from aggdesign.engine.runtime.work import ERROR_RATIO, GAP_LEFT, LAST_STAGE, STEP_SIZE, Work, work_at
from aggdesign.engine.solvers.explicit import attempt_explicit

MOST_STEPS = 200_000
"""Between two stops."""

# Step sizes, as shares of the gap between two stops.
_FIRST_STEP = 0.1
_LONGEST_STEP_WITH_CLOCK = 0.125
_STEP_AFTER_STALLING = 1e-6
_LEAST_STEP = 1e-60
_LEAST_STEP_OF_ELAPSED = 1e-15
"""As a share of the part of the gap that is done. A shorter step would be lost in rounding."""
_STRETCH = 1.05
"""A step may be this much longer than planned, if it then lands on the stop."""

# From one step size to the next.
_EXPLICIT_SAFETY = 0.88
_IMPLICIT_SAFETY = 0.85
_LEAST_FACTOR = 0.1
_MOST_FACTOR = 8.0
_MOST_FACTOR_IF_REJECTED = 0.7
_NEGLIGIBLE_ERROR = 1e-30

# Numbers of steps.
_STALLED_AFTER = 1000
_STIFF_AFTER = 5000
_STIFFNESS_CHECK_EVERY = 24
_FAR_FROM_STOP = 40.0


def propagate(address: int) -> None:
    """Advance `y` by `gaps`, in the `Work` at this address. A lane that cannot get there is `STUCK`."""
    work = work_at(address, 0)
    y = work.y
    y_next = work.y_next
    slots = work.slots
    gap = work.gaps[0]
    slope = work.stages
    next_slope = ahead(work.stages, LAST_STAGE * (slots + 1))
    call(work.rates, y, work.constants, slope)
    longest = gap * (_LONGEST_STEP_WITH_CLOCK if work.uses_clock else 1.0)
    planned = where(work.steps[0], work.steps[0], _FIRST_STEP * gap)
    elapsed = filled(0.0)
    active = gap > 0.0
    for attempt in range(MOST_STEPS + 1):
        # Attempt a step. The spare row of the rates holds the longest that the model allows.
        left = gap - elapsed
        step = smaller(slope[slots], smaller(planned, longest))
        lands = left < _STRETCH * step
        step = where(active, where(lands, left, step), 0.0)
        work.attempt[STEP_SIZE] = step
        work.attempt[GAP_LEFT] = left
        if work.stiff:
            call(work.attempt_implicit, address)
        else:
            attempt_explicit(work)

        # Keep it where its error is tolerated. Its last rates are the first of the next step.
        error = work.attempt[ERROR_RATIO]
        accepted = active * (error < 1.0)
        for slot in range(slots):
            # Both are read before either is written. Otherwise LLVM uses a masked store, which is slower.
            new_value = where(accepted, y_next[slot], y[slot])
            new_slope = where(accepted, next_slope[slot], slope[slot])
            y[slot] = new_value
            slope[slot] = new_slope
        slope[slots] = where(accepted, next_slope[slots], slope[slots])
        for state in range(work.states):
            work.peaks[state] = larger(absolute(y[state]), work.peaks[state])

        # Plan the next. The powers are 3/16 and 1/4: near enough to one over each method's order, and cheap.
        fourth_root = sqrt(sqrt(error))
        numerator = filled(_IMPLICIT_SAFETY) if work.stiff else _EXPLICIT_SAFETY * sqrt(sqrt(fourth_root))
        factor = smaller(larger(numerator / fourth_root, _LEAST_FACTOR), _MOST_FACTOR)
        factor = where(accepted, factor, smaller(factor, _MOST_FACTOR_IF_REJECTED))
        factor = where(error < _NEGLIGIBLE_ERROR, _MOST_FACTOR, factor)
        was_cut_short = accepted * (step < planned)
        proposal = where(was_cut_short, larger(step * factor, planned), step * factor)
        planned = where(active, proposal, planned)
        elapsed = where(accepted, elapsed + step, elapsed)
        active = where(accepted * lands, 0.0, active)

        # Steps that stall get one more chance, with the looser scales of `error_ratio`.
        can_move = planned > _LEAST_STEP_OF_ELAPSED * elapsed + _LEAST_STEP * gap
        stuck = active if attempt == MOST_STEPS else active * (1.0 - can_move)
        if not work.stalled and (attempt == _STALLED_AFTER or any_lane(stuck)):
            work.stalled = 1
            planned = larger(planned, _STEP_AFTER_STALLING * gap)
        elif any_lane(stuck):
            work.faults[0] = where(stuck, STUCK, work.faults[0])
            work.gaps[0] = where(stuck, elapsed, work.gaps[0])
            active -= stuck
        if not any_lane(active):
            break

        work.steps_since_check += 1
        if work.steps_since_check >= _STIFFNESS_CHECK_EVERY and not work.stiff:
            work.steps_since_check = 0
            has_far_to_go = active * (left > _FAR_FROM_STOP * planned)
            work.stiff = _is_stiff(work, planned, has_far_to_go) or attempt > _STIFF_AFTER
    work.steps[0] = planned


@subroutine
def _is_stiff(work: Work, step: Lanes, has_far_to_go: Lanes) -> bool:
    """Whether stability, not accuracy, limits the step of a lane that still has far to go.

    The Jacobian's largest diagonal entry stands for the fastest rate.
    """
    if not any_lane(has_far_to_go):
        return False
    jacobian = work.matrices
    call(work.jacobian, work.y, work.constants, jacobian)
    fastest = filled(0.0)
    for state in range(work.states):
        fastest = larger(absolute(jacobian[state * (work.states + 1)]), fastest)
    return any_lane(has_far_to_go * (fastest * step > 1.0))
