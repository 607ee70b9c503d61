"""Starting afresh, and reaching a steady state by going over a stretch of events again and again.

This is fixed-point iteration on the trough: the states and their sensitivities at the end of a dosing
interval. It serves any model, and converges linearly, at the pace at which the drug accumulates.

`repeat`, `run_up` and `lengthen` each handle the event that ends such a stretch. They either let the subject
go on, or send it back over the `event.place` events before. Each gives a fault, or none.
"""

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.runtime.events import JUMP_TIME, Event
from aggdesign.engine.runtime.faults import NO_FAULT, NO_STEADY_STATE
from aggdesign.engine.runtime.lanes import LANES, ahead, call, numbers
from aggdesign.engine.runtime.work import HIDDEN_FLOOR, Subject, Work
from aggdesign.engine.solvers.jumps import mark_changed, pending_jump, refresh_constants

MOST_CYCLES = 50_000
_MOST_RUN_UPS = 15
_MOST_LENGTHENINGS = 32
_LEAST_CYCLES = 2
"""The first change is from whatever `trough` held before, so it means nothing."""
_STALLED_CYCLES = 50
_SOLVER_ERROR = 100
"""How many tolerances a trough may keep moving by, through the solver's own error."""
_SLOWEST_RATIO = 0.999
"""The most that is assumed for the ratio of one cycle's change to the last."""
_LINEAR_TOLERANCE = 1e-11
_OBSERVED_SHARE_OF_PEAK = 1e-9


@subroutine
def restart(work: Work, subject: Subject, time: float) -> None:
    """Set the clock, put the states at their initial values, and drop the doses under way."""
    lane = subject.lane
    y = numbers(work.y)
    subject.time = time
    subject.waiting = 0
    subject.intervals = 0
    y[CLOCK * LANES + lane] = time
    for slot in range(work.states, work.slots):
        y[slot * LANES + lane] = 0.0
    call(work.initial, work.y, work.constants, work.y_next)
    for entry in range(lane, work.slots * LANES, LANES):
        y[entry] = numbers(work.y_next)[entry]
    for state in range(work.states):
        numbers(work.peaks)[state * LANES + lane] = 0.0
    for gate in range(work.gates):
        numbers(work.inputs)[(work.first_gate + gate) * LANES + lane] = 0.0
        work.stale_constants |= 1 << lane
    numbers(work.steps)[lane] = 0.0
    mark_changed(work, lane)


@subroutine
def repeat(work: Work, subject: Subject, event: Event) -> int:
    """Go back one dosing interval, unless the changes still to come add up to less than the tolerance.

    They are taken for a geometric series, with the ratio of the last two.
    """
    change = _change_in_trough(work, subject.lane)
    tolerance = _tolerance(work)
    ratio = min(change / (subject.change + 1e-300), _SLOWEST_RATIO)
    if subject.cycles < _LEAST_CYCLES or change < subject.least_change:
        subject.least_change = change
        subject.least_change_cycle = subject.cycles
    # Step sizes can alternate for ever, which leaves a small change that never falls.
    has_stopped_falling = subject.cycles > subject.least_change_cycle + _STALLED_CYCLES
    is_stalled = has_stopped_falling and change < _SOLVER_ERROR * tolerance
    is_settled = is_stalled or not change > tolerance * (1 - ratio)
    if subject.cycles >= _LEAST_CYCLES and subject.waiting == subject.was_waiting and is_settled:
        return NO_FAULT
    _count_cycle(subject, change)
    _go_back(work, subject, event)
    return NO_STEADY_STATE if subject.cycles > MOST_CYCLES else NO_FAULT


@subroutine
def run_up(work: Work, subject: Subject, event: Event) -> int:
    """Where the model reads the time: give 1, 2, 4, ... earlier doses, until more add nothing.

    The solver's clock goes over one interval each time. The model's time is that clock plus the input
    `event.target`, so every dose is given at its own time.
    """
    subject.intervals += 1
    if subject.intervals == 1 << subject.cycles:
        # As in `repeat`, the tolerance is for each interval, and half of these are new.
        new_intervals = max(subject.intervals // 2, 1)
        if _doubling_adds_nothing(work, subject, min(new_intervals, _SOLVER_ERROR)):
            return NO_FAULT
        if subject.cycles > _MOST_RUN_UPS:
            return NO_STEADY_STATE
        subject.intervals = 0
    interval = event.time - event.value
    doses_left = (1 << subject.cycles) - subject.intervals
    origin = (1 - doses_left) * interval
    numbers(work.inputs)[event.target * LANES + subject.lane] = origin
    work.stale_constants |= 1 << subject.lane
    _go_back(work, subject, event)
    if subject.intervals == 0:
        refresh_constants(work, subject.lane)
        restart(work, subject, event.value)
    return NO_FAULT


@subroutine
def lengthen(work: Work, subject: Subject, event: Event) -> int:
    """The steady state of a constant infusion: start it twice as long ago, until that adds nothing."""
    if _doubling_adds_nothing(work, subject, 1):
        return NO_FAULT
    if subject.cycles > _MOST_LENGTHENINGS:
        return NO_STEADY_STATE
    duration = (event.time - event.value) * (1 << subject.cycles)
    subject.next_event -= event.place + 1  # The driver then moves on by one.
    restart(work, subject, event.time - duration)
    return NO_FAULT


@subroutine
def _doubling_adds_nothing(work: Work, subject: Subject, tolerances: int) -> bool:
    """Whether a history twice as long ended where the last did. Counts the attempt if not.

    A slow state changes more with each doubling, so the change must be falling. Two small changes in a row
    are the solver's own error.
    """
    change = _change_in_trough(work, subject.lane)
    tolerance = _tolerance(work)
    is_small = not change > tolerances * tolerance or subject.change < _SOLVER_ERROR * tolerance
    is_settled = is_small and not change > subject.change
    if subject.cycles >= _LEAST_CYCLES and subject.waiting == subject.was_waiting and is_settled:
        return True
    _count_cycle(subject, change)
    return False


@inlined
def _change_in_trough(work: Work, lane: int) -> float:
    """The largest relative change in a state or a sensitivity since the last call."""
    y = ahead(numbers(work.y), lane)
    trough = ahead(numbers(work.trough), lane)
    change = 0.0
    for slot in range(work.slots):
        state = work.state_of[slot]
        entry = slot * LANES
        # A hidden state's trough may be all solver error, so it is judged against its peak.
        peak = numbers(work.peaks)[state * LANES + lane]
        floor = peak if work.floors[state] >= HIDDEN_FLOOR else _OBSERVED_SHARE_OF_PEAK * peak
        scale = abs(y[entry]) + abs(y[state * LANES]) + floor
        if work.floors[state]:  # Only channels have none. They take turns, and never settle.
            change = max(abs(y[entry] - trough[entry]) / (scale + 1e-280), change)
        trough[entry] = y[entry]
    return change


@inlined
def _tolerance(work: Work) -> float:
    """A linear system, which has no Jacobian function, is solved exactly and can settle much further."""
    return work.tolerance if work.jacobian else _LINEAR_TOLERANCE


@inlined
def _count_cycle(subject: Subject, change: float) -> None:
    subject.cycles += 1
    subject.change = change
    subject.was_waiting = subject.waiting


@inlined
def _go_back(work: Work, subject: Subject, event: Event) -> None:
    """Return to the start of the interval, with the states and the doses under way as they are."""
    lane = subject.lane
    start = event.value
    subject.next_event -= event.place + 1  # The driver then moves on by one.
    subject.time = start
    numbers(work.y)[CLOCK * LANES + lane] = start
    for index in range(subject.waiting):
        pending_jump(work, subject, index)[JUMP_TIME] -= event.time - start
    numbers(work.steps)[lane] = 0.0
    work.stale_modifiers |= 1 << lane
