"""Jumps in states, at times that may depend on the parameters.

Each subject has a queue of pending jumps, in no order. `runtime.events` gives their columns.
"""

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.system import CHANNEL_AGE, STATES_A_CHANNEL
from aggdesign.engine.inputs import FIRST_DERIVATIVE
from aggdesign.engine.runtime.events import (
    ADDS,
    ENDS_INFUSION,
    FILLS_CHANNEL,
    JUMP_KIND,
    JUMP_LIFETIME,
    JUMP_STATE,
    JUMP_TIME,
)
from aggdesign.engine.runtime.faults import NO_CHANNEL, NO_FAULT
from aggdesign.engine.runtime.lanes import ALL_LANES, LANES, ahead, call, filled, numbers
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.structs import Reals
from aggdesign.engine.runtime.work import HIDDEN_FLOOR, Subject, Work

_TIE = 1e-14
"""Times that are relatively this close are equal but for rounding, as 0.1 + 0.2 and 0.3 are."""


@subroutine
def refresh_constants(work: Work, lane: int) -> None:
    """If this lane's inputs have changed, work out the constants again, for all lanes at once."""
    if work.stale_constants & (1 << lane):
        call(work.setup, work.inputs, work.scratch, work.constants)
        work.stale_constants = 0
        work.powers = 0
        work.stale_outputs = ALL_LANES
        work.stale_modifiers = ALL_LANES


@inlined
def mark_changed(work: Work, lane: int) -> None:
    """Record that the lane's states have jumped, so that its outputs and dose modifiers are out of date."""
    work.stale_outputs |= 1 << lane
    work.stale_modifiers |= 1 << lane


@subroutine
def pending_jump(work: Work, subject: Subject, index: int) -> Reals:
    """The row at this place in the subject's queue."""
    return ahead(work.pending, (index * LANES + subject.lane) * (JUMP_TIME + 2 * work.components))


@subroutine
def empty(work: Work, subject: Subject, state: int) -> None:
    """Set a state and its sensitivities to 0, and drop the jumps that it has coming."""
    for slot in range(work.slots):
        if work.state_of[slot] == state:
            numbers(work.y)[slot * LANES + subject.lane] = 0.0
    for index in range(subject.waiting - 1, -1, -1):
        if pending_jump(work, subject, index)[JUMP_STATE] == state:
            _dequeue(work, subject, index)
    mark_changed(work, subject.lane)


@inlined
def land_due_boluses(work: Work, subject: Subject) -> None:
    """Let a delayed bolus that reaches an observed state at this very time precede the sample, as in NONMEM.

    No other jump shows in a sample at its own time. Those wait, so the derivatives are from before the kink.
    """
    latest = subject.time + _TIE * abs(subject.time)
    for index in range(subject.waiting - 1, -1, -1):
        jump = pending_jump(work, subject, index)
        is_observed = work.floors[int(jump[JUMP_STATE])] < HIDDEN_FLOOR
        if jump[JUMP_TIME] <= latest and jump[JUMP_KIND] == ADDS and is_observed:
            make_jump(work, subject, index)


@subroutine
def make_jump(work: Work, subject: Subject, index: int) -> int:
    """Make a pending jump and take it off the queue. Gives a fault, or none."""
    lane = subject.lane
    components = work.components
    y = ahead(numbers(work.y), lane)
    jump = pending_jump(work, subject, index)
    kind = jump[JUMP_KIND]
    state = int(jump[JUMP_STATE])
    time = ahead(jump, JUMP_TIME)
    size = ahead(time, components)

    if kind == FILLS_CHANNEL:
        state = _oldest_channel(work, state, lane)
        if y[state * LANES] != 0 and y[(state + CHANNEL_AGE) * LANES] < jump[JUMP_LIFETIME]:
            return NO_CHANNEL
    ends_last_infusion = kind == ENDS_INFUSION
    if ends_last_infusion:
        for other in range(subject.waiting):
            if other != index and pending_jump(work, subject, other)[JUMP_STATE] == state:
                ends_last_infusion = False

    shift_time(work, lane, time, 1, 1.0)
    for component in range(components):
        slot = work.slot_of[state * components + component]
        if slot >= 0:
            if ends_last_infusion:  # Taking its rate away could leave rounding error.
                y[slot * LANES] = 0.0
            elif kind == FILLS_CHANNEL:
                y[slot * LANES] = size[component]
            else:
                y[slot * LANES] += size[component]
        if kind == FILLS_CHANNEL:
            age_slot = work.slot_of[(state + CHANNEL_AGE) * components + component]
            if age_slot >= 0:
                y[age_slot * LANES] = 0.0
    shift_time(work, lane, time, 1, -1.0)

    _dequeue(work, subject, index)
    mark_changed(work, lane)
    return NO_FAULT


@inlined
def _dequeue(work: Work, subject: Subject, index: int) -> None:
    """The last jump of the queue takes this one's place."""
    subject.waiting -= 1
    if index < subject.waiting:
        jump = pending_jump(work, subject, index)
        last = pending_jump(work, subject, subject.waiting)
        for column in range(JUMP_TIME + 2 * work.components):
            jump[column] = last[column]


@subroutine
def _oldest_channel(work: Work, first: int, lane: int) -> int:
    """The first empty channel, or else the one with the oldest dose, as the index of its amount."""
    y = ahead(numbers(work.y), lane)
    oldest = first
    for channel in range(first, first + STATES_A_CHANNEL * work.channels, STATES_A_CHANNEL):
        if y[channel * LANES] == 0:
            return channel
        if y[(channel + CHANNEL_AGE) * LANES] > y[(oldest + CHANNEL_AGE) * LANES]:
            oldest = channel
    return oldest


@subroutine
def shift_time(work: Work, lane: int, time: Reals, stride: int, sign: float) -> None:
    """Advance one lane by δ, the change in a time that a change in the parameters makes, or go back by δ.

    Advancing, jumping and going back gives the sensitivities to when the jump happens. δ has the time's
    sensitivities and a value of 0, so δ³ has no first or second derivatives. One step of Heun's method (the
    explicit trapezoidal rule, of order 2) is therefore exact.

    Args:
        work: The shared memory.
        lane: The lane to move.
        time: The components of the time.
        stride: How many numbers apart those lie.
        sign: 1 to advance, and -1 to go back.
    """
    depends_on_parameters = False
    for component in range(FIRST_DERIVATIVE, work.components):
        depends_on_parameters |= time[component * stride] != 0
    if not depends_on_parameters:
        return
    for component in range(FIRST_DERIVATIVE, work.components):
        work.delay[component] = filled(0.0)
        numbers(work.delay)[component * LANES + lane] = sign * time[component * stride]
    y = numbers(work.y)
    euler = numbers(work.y_next)
    slopes = work.error
    change = numbers(work.scratch)
    for stage in range(2):
        call(work.rates, work.y_next if stage else work.y, work.constants, slopes)
        sum_products(work.shift_terms, work.delay, slopes, work.scratch, work.slots)
        for entry in range(lane, work.slots * LANES, LANES):
            euler[entry] = y[entry] + change[entry]
            y[entry] += 0.5 * change[entry]
