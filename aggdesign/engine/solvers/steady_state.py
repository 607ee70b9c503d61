"""Starting afresh, and reaching a steady state by going over a stretch of events again and again."""

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.emit import LANES
from aggdesign.engine.runtime.lanes import ahead, call, numbers
from aggdesign.engine.runtime.work import HIDDEN_FLOOR, MOST_PENDING, NO_STEADY_STATE, Event, Subject, Work
from aggdesign.engine.solvers.jumps import TIME, mark_changed, pending_jump, refresh

MOST_CYCLES = 50_000
_STALLED_CYCLES = 50
_SOLVER_ERROR = 100
"""How many tolerances a trough may keep moving by, through the solver's own error."""
_MOST_RUN_UPS = 15
_MOST_LENGTHENINGS = 32


@subroutine
def restart(work: Work, subject: Subject, time: float) -> None:
    """Set the clock, put the states at their initial values, and drop the doses under way."""
    lane = subject.lane
    y = numbers(work.y)
    subject.time = y[lane] = time
    subject.waiting = subject.intervals = 0
    for slot in range(work.states, work.slots):
        y[slot * LANES + lane] = 0.0
    call(work.initial, work.y, work.constants, work.trial)
    for entry in range(lane, work.slots * LANES, LANES):
        y[entry] = numbers(work.trial)[entry]
    for state in range(work.states):
        numbers(work.peaks)[state * LANES + lane] = 0.0
    for gate in range(work.gates):
        numbers(work.inputs)[(work.first_gate + gate) * LANES + lane] = 0.0
        work.stale |= 1 << lane
    numbers(work.steps)[lane] = 0.0
    mark_changed(work, lane)


@subroutine
def repeat(work: Work, subject: Subject, event: Event) -> int:
    """Go back one dosing interval, unless the changes still to come add up to less than the tolerance."""
    change = _change_in_trough(work, subject.lane)
    tolerance = _tolerance(work)
    ratio = min(change / (subject.change + 1e-300), 0.999)
    if subject.cycles < 2 or change < subject.least:
        subject.least = change
        subject.least_at = subject.cycles
    # Step sizes can alternate for ever, which leaves a small change that never falls.
    stalled = subject.cycles > subject.least_at + _STALLED_CYCLES and change < _SOLVER_ERROR * tolerance
    settled = stalled or not change > tolerance * (1 - ratio)
    if subject.cycles > 1 and subject.waiting == subject.was_waiting and settled:
        return 0
    _count_cycle(subject, change)
    _go_back(work, subject, event)
    return NO_STEADY_STATE if subject.cycles > MOST_CYCLES else 0


@subroutine
def run_up(work: Work, subject: Subject, event: Event) -> int:
    """Where the model reads the time: give 1, 2, 4, ... earlier doses, until more add nothing.

    The solver's clock goes over one interval each time. The model's time is that clock plus the input
    `event.target`, so every dose is given at its own time.
    """
    subject.intervals += 1
    if subject.intervals == 1 << subject.cycles:
        # As in `repeat`, the tolerance is for each interval, and half of these are new.
        if _doubling_adds_nothing(work, subject, min(max(subject.intervals // 2, 1), _SOLVER_ERROR)):
            return 0
        if subject.cycles > _MOST_RUN_UPS:
            return NO_STEADY_STATE
        subject.intervals = 0
    doses_left = (1 << subject.cycles) - subject.intervals
    origin = (1 - doses_left) * (event.time - event.value)
    numbers(work.inputs)[event.target * LANES + subject.lane] = origin
    work.stale |= 1 << subject.lane
    _go_back(work, subject, event)
    if subject.intervals == 0:
        refresh(work, 1 << subject.lane)
        restart(work, subject, event.value)
    return 0


@subroutine
def lengthen(work: Work, subject: Subject, event: Event) -> int:
    """The steady state of a constant infusion: start it twice as long ago, until that adds nothing."""
    if _doubling_adds_nothing(work, subject, 1):
        return 0
    if subject.cycles > _MOST_LENGTHENINGS:
        return NO_STEADY_STATE
    subject.next -= event.place + 1
    restart(work, subject, event.time - (event.time - event.value) * (1 << subject.cycles))
    return 0


@subroutine
def set_aside(work: Work, subject: Subject) -> None:
    """Keep the amounts, and move the doses under way to the far end of the queue."""
    for entry in range(subject.lane, work.slots * LANES, LANES):
        numbers(work.kept)[entry] = numbers(work.y)[entry]
    subject.aside = subject.waiting
    for index in range(subject.aside - 1, -1, -1):
        _copy_jump(work, subject, index, MOST_PENDING - subject.aside + index)


@subroutine
def add_back(work: Work, subject: Subject) -> None:
    """Add what `set_aside` kept to the steady state that has been reached since."""
    for slot in range(work.slots):
        if work.state_of[slot] != 0:
            entry = slot * LANES + subject.lane
            numbers(work.y)[entry] += numbers(work.kept)[entry]
    for index in range(MOST_PENDING - subject.aside, MOST_PENDING):
        _copy_jump(work, subject, index, subject.waiting)
        subject.waiting += 1
    subject.aside = 0
    mark_changed(work, subject.lane)


@subroutine
def _copy_jump(work: Work, subject: Subject, source: int, target: int) -> None:
    for entry in range(TIME + 2 * work.components):
        pending_jump(work, subject, target)[entry] = pending_jump(work, subject, source)[entry]


@subroutine
def _doubling_adds_nothing(work: Work, subject: Subject, tolerances: int) -> bool:
    """Whether a history twice as long ended where the last did. Counts the attempt if not.

    A slow state changes more with each doubling, so the change must be falling. Two small changes in a row
    are the solver's own error.
    """
    change = _change_in_trough(work, subject.lane)
    tolerance = _tolerance(work)
    small = not change > tolerances * tolerance or subject.change < _SOLVER_ERROR * tolerance
    settled = small and not change > subject.change
    if subject.cycles > 1 and subject.waiting == subject.was_waiting and settled:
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
        floor = peak if work.floors[state] >= HIDDEN_FLOOR else 1e-9 * peak
        scale = abs(y[entry]) + abs(y[state * LANES]) + floor
        if work.floors[state]:
            change = max(abs(y[entry] - trough[entry]) / (scale + 1e-280), change)
        trough[entry] = y[entry]
    return change


@inlined
def _tolerance(work: Work) -> float:
    return work.tolerance if work.jacobian else 1e-11


@inlined
def _count_cycle(subject: Subject, change: float) -> None:
    subject.cycles += 1
    subject.change = change
    subject.was_waiting = subject.waiting


@inlined
def _go_back(work: Work, subject: Subject, event: Event) -> None:
    """Return to the start of the interval, with the states and the doses under way as they are."""
    lane = subject.lane
    subject.next -= event.place + 1
    subject.time = numbers(work.y)[lane] = event.value
    for index in range(subject.waiting):
        pending_jump(work, subject, index)[TIME] -= event.time - event.value
    numbers(work.steps)[lane] = 0.0
    work.undosed |= 1 << lane
