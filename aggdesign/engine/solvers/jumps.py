"""Doses as jumps in states, at times that may depend on the parameters.

A pending jump is a row of numbers: its kind, its state, the jet of its time and the jet of its size.
"""

import math

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.emit import LANES
from aggdesign.engine.runtime.lanes import ahead, call, filled, numbers
from aggdesign.engine.runtime.products import sum_products
from aggdesign.engine.runtime.structs import Reals
from aggdesign.engine.runtime.work import (
    BAD_DOSE,
    BOLUS,
    CROWDED,
    DURATION,
    HIDDEN_FLOOR,
    MODELLED,
    MODELLED_RATE,
    MOST_PENDING,
    NO_CHANNEL,
    RATE,
    TRANSIT,
    Event,
    Subject,
    Work,
)

KIND, STATE, LIFETIME, TIME = range(4)
ADDS, FILLS_CHANNEL, ENDS_INFUSION = 0.0, 1.0, 2.0
_ALL = 2**LANES - 1
_TIE = 1e-14
"""Times that are relatively this close are equal but for rounding, as 0.1 + 0.2 and 0.3 are."""


@subroutine
def refresh(work: Work, lanes: int) -> None:
    """Bring `constants` up to date if they are stale in any of these lanes."""
    if work.stale & lanes:
        call(work.setup, work.inputs, work.scratch, work.constants)
        work.stale, work.powers, work.unobserved, work.undosed = 0, 0, _ALL, _ALL


@inlined
def mark_changed(work: Work, lane: int) -> None:
    """The lane's states have jumped, so its outputs and its dose modifiers are out of date."""
    work.unobserved |= 1 << lane
    work.undosed |= 1 << lane


@subroutine
def pending_jump(work: Work, subject: Subject, index: int) -> Reals:
    return ahead(work.pending, (index * LANES + subject.lane) * (TIME + 2 * work.components))


@subroutine
def give_dose(work: Work, subject: Subject, event: Event) -> int:
    """Queue a dose's jumps, and make the first at once if it has no lag. Gives a fault, or 0."""
    count, kind, amount = work.components, event.kind, event.amount
    if subject.waiting + subject.aside + 2 > MOST_PENDING:
        return CROWDED
    given = _modifiers(work, subject, event)
    stride = count * LANES
    infused = kind != BOLUS and kind != TRANSIT
    end, start = (
        pending_jump(work, subject, subject.waiting),
        pending_jump(work, subject, subject.waiting + infused),
    )
    for c in range(count):
        fraction, lag, constant = given[c * LANES], given[stride + c * LANES], 0.0 if c else 1.0
        length, height = 0.0, amount * fraction
        if kind == DURATION:
            length, height = constant * event.value, height / event.value
        elif kind == RATE:
            length, height = height / event.value, constant * event.value
        elif kind == MODELLED:
            length, height = given[2 * stride + c * LANES], amount * given[3 * stride + c * LANES]
        elif kind == MODELLED_RATE:
            length, height = amount * given[2 * stride + c * LANES], given[3 * stride + c * LANES]
        end[TIME + c], end[TIME + count + c] = constant * subject.time + lag + length, -height
        start[TIME + c], start[TIME + count + c] = constant * subject.time + lag, height
    if not (subject.time <= start[TIME] <= end[TIME] < math.inf and abs(start[TIME + count]) < math.inf):
        return BAD_DOSE
    end[KIND], end[STATE] = ENDS_INFUSION, event.target
    start[KIND], start[STATE] = FILLS_CHANNEL if kind == TRANSIT else ADDS, event.target
    start[LIFETIME] = given[4 * stride]
    subject.waiting += 1 + infused
    return make_jump(work, subject, subject.waiting - 1) if start[TIME] == subject.time else 0


@inlined
def _modifiers(work: Work, subject: Subject, event: Event) -> Reals:
    """The jets of the dose's `Modifiers` in this lane, as they are now."""
    if work.undosed & (1 << subject.lane):
        call(work.dosing, work.y, work.constants, work.modifiers)
        work.undosed = 0
    return ahead(numbers(work.modifiers), event.place * LANES + subject.lane)


@subroutine
def infuse_endlessly(work: Work, subject: Subject, event: Event) -> int:
    """Infuse at the event's value or, if that is 0, at the modelled rate. Gives a fault, or 0."""
    count = work.components
    modelled = ahead(_modifiers(work, subject, event), 3 * count * LANES)
    if event.value == 0 and not 0 <= modelled[0] < math.inf:
        return BAD_DOSE
    for c in range(1 if event.value else count):
        slot = work.slot_of[event.target * count + c]
        if slot >= 0:
            numbers(work.y)[slot * LANES + subject.lane] = event.value or modelled[c * LANES]
    mark_changed(work, subject.lane)
    return 0


@subroutine
def empty(work: Work, subject: Subject, state: int) -> None:
    """Set a state and its sensitivities to 0, and drop the jumps that it has coming."""
    for slot in range(work.slots):
        if work.state_of[slot] == state:
            numbers(work.y)[slot * LANES + subject.lane] = 0.0
    for index in range(subject.waiting - 1, -1, -1):
        if pending_jump(work, subject, index)[STATE] == state:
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
        if jump[TIME] <= latest and jump[KIND] == ADDS and work.floors[int(jump[STATE])] < HIDDEN_FLOOR:
            make_jump(work, subject, index)


@subroutine
def make_jump(work: Work, subject: Subject, index: int) -> int:
    """Make a pending jump and take it off the queue. Gives a fault, or 0."""
    jump, y, count, lane = pending_jump(work, subject, index), numbers(work.y), work.components, subject.lane
    state, replaces = int(jump[STATE]), jump[KIND] != ADDS
    if jump[KIND] == FILLS_CHANNEL:
        state = _oldest_channel(work, state, lane)
        if y[state * LANES + lane] != 0 and y[(state + 1) * LANES + lane] < jump[LIFETIME]:
            return NO_CHANNEL
    for other in range(subject.waiting if jump[KIND] == ENDS_INFUSION else 0):
        replaces &= other == index or pending_jump(work, subject, other)[STATE] != state
    shift(work, lane, ahead(jump, TIME), 1, 1.0)
    for c in range(count):
        slot = work.slot_of[state * count + c] * LANES + lane
        if slot >= 0:  # The last infusion to end leaves exactly 0.
            added = 0.0 if replaces and jump[KIND] == ENDS_INFUSION else jump[TIME + count + c]
            y[slot] = added if replaces else y[slot] + added
        if jump[KIND] == FILLS_CHANNEL and work.slot_of[(state + 1) * count + c] >= 0:
            y[work.slot_of[(state + 1) * count + c] * LANES + lane] = 0.0
    shift(work, lane, ahead(jump, TIME), 1, -1.0)
    _dequeue(work, subject, index)
    mark_changed(work, lane)
    return 0


@inlined
def _dequeue(work: Work, subject: Subject, index: int) -> None:
    """The last jump of the queue takes this one's place."""
    subject.waiting -= 1
    jump = pending_jump(work, subject, index)
    last = pending_jump(work, subject, subject.waiting)
    for entry in range(TIME + 2 * work.components if index < subject.waiting else 0):
        jump[entry] = last[entry]


@subroutine
def _oldest_channel(work: Work, first: int, lane: int) -> int:
    y, oldest = ahead(numbers(work.y), lane), first
    for weight in range(first, first + 2 * work.channels, 2):
        if y[weight * LANES] == 0:
            return weight
        if y[(weight + 1) * LANES] > y[(oldest + 1) * LANES]:
            oldest = weight
    return oldest


@subroutine
def shift(work: Work, lane: int, time: Reals, stride: int, sign: float) -> None:
    """Advance one lane by the part of a time's jet that is derivatives, or back again.

    Advancing, jumping and going back gives the sensitivities to when the jump happens. Cubes of that part
    vanish, so one step of Heun's method is exact.
    """
    moves = False
    for c in range(1, work.components):
        moves |= time[c * stride] != 0
    if not moves:
        return
    for c in range(1, work.components):
        work.delay[c] = filled(0.0)
        numbers(work.delay)[c * LANES + lane] = sign * time[c * stride]
    y, trial, change = numbers(work.y), numbers(work.trial), numbers(work.scratch)
    for stage in range(2):
        call(work.rates, work.trial if stage else work.y, work.constants, work.error)
        sum_products(work.shift_terms, work.delay, work.error, work.scratch, work.slots)
        for entry in range(lane, work.slots * LANES, LANES):
            trial[entry] = y[entry] + change[entry]
            y[entry] += 0.5 * change[entry]
