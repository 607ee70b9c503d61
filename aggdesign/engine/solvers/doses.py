"""Doses as pending jumps. A bolus or a transit dose is one jump, and an infusion is two, in its rate."""

import math

from aggdesign.core.compiled import inlined, subroutine
from aggdesign.engine.compiler.system import Modifiers
from aggdesign.engine.inputs import VALUE
from aggdesign.engine.runtime.events import (
    ADDS,
    BOLUS,
    DURATION,
    ENDS_INFUSION,
    FILLS_CHANNEL,
    JUMP_KIND,
    JUMP_LIFETIME,
    JUMP_STATE,
    JUMP_TIME,
    MODELLED,
    MODELLED_RATE,
    MOST_PENDING,
    RATE,
    TRANSIT,
    Event,
)
from aggdesign.engine.runtime.faults import BAD_DOSE, CROWDED, NO_FAULT
from aggdesign.engine.runtime.lanes import LANES, ahead, call, numbers
from aggdesign.engine.runtime.structs import Reals
from aggdesign.engine.runtime.work import Subject, Work
from aggdesign.engine.solvers.jumps import make_jump, mark_changed, pending_jump

_FRACTION_FIELD = Modifiers._fields.index("fraction")
_LAG_FIELD = Modifiers._fields.index("lag")
_DURATION_FIELD = Modifiers._fields.index("duration")
_RATE_FIELD = Modifiers._fields.index("rate")
_LIFETIME_FIELD = Modifiers._fields.index("lifetime")
_FIELDS = len(Modifiers._fields)
_MOST_JUMPS_A_DOSE = 2


@subroutine
def give_dose(work: Work, subject: Subject, event: Event) -> int:
    """Queue a dose's jumps, and make the first at once if it has no lag. Gives a fault, or none."""
    if subject.waiting + subject.aside + _MOST_JUMPS_A_DOSE > MOST_PENDING:
        return CROWDED
    kind = event.kind
    amount = event.amount
    modifiers = _modifiers(work, subject, event)
    stride = work.components * LANES
    size_column = JUMP_TIME + work.components

    is_infusion = kind != BOLUS and kind != TRANSIT
    jumps = 2 if is_infusion else 1
    # With one jump these are the same row, so `start` is always written after `end`.
    end = pending_jump(work, subject, subject.waiting)
    start = pending_jump(work, subject, subject.waiting + jumps - 1)
    for component in range(work.components):
        modifier = ahead(modifiers, component * LANES)
        unit = 1.0 if component == VALUE else 0.0  # This component of the number 1.
        size = amount * modifier[_FRACTION_FIELD * stride]
        duration = 0.0
        if kind == DURATION:
            duration = unit * event.value
            size = size / event.value
        elif kind == RATE:
            duration = size / event.value
            size = unit * event.value
        elif kind == MODELLED:
            duration = modifier[_DURATION_FIELD * stride]
            size = amount * modifier[_RATE_FIELD * stride]
        elif kind == MODELLED_RATE:
            duration = amount * modifier[_DURATION_FIELD * stride]
            size = modifier[_RATE_FIELD * stride]
        time = unit * subject.time + modifier[_LAG_FIELD * stride]
        end[JUMP_TIME + component] = time + duration
        end[size_column + component] = -size
        start[JUMP_TIME + component] = time
        start[size_column + component] = size

    is_in_order = subject.time <= start[JUMP_TIME] <= end[JUMP_TIME] < math.inf
    if not (is_in_order and abs(start[size_column]) < math.inf):
        return BAD_DOSE
    end[JUMP_KIND] = ENDS_INFUSION
    end[JUMP_STATE] = event.target
    start[JUMP_KIND] = FILLS_CHANNEL if kind == TRANSIT else ADDS
    start[JUMP_STATE] = event.target
    start[JUMP_LIFETIME] = modifiers[_LIFETIME_FIELD * stride]
    subject.waiting += jumps
    if start[JUMP_TIME] == subject.time:
        return make_jump(work, subject, subject.waiting - 1)
    return NO_FAULT


@subroutine
def infuse_endlessly(work: Work, subject: Subject, event: Event) -> int:
    """Infuse at the event's value or, if that is 0, at the modelled rate. Gives a fault, or none."""
    components = work.components
    modelled_rate = ahead(_modifiers(work, subject, event), _RATE_FIELD * components * LANES)
    is_modelled = event.value == 0
    if is_modelled and not 0 <= modelled_rate[VALUE] < math.inf:
        return BAD_DOSE
    for component in range(components if is_modelled else 1):  # A given rate has no sensitivities.
        slot = work.slot_of[event.target * components + component]
        if slot >= 0:
            rate = modelled_rate[component * LANES] if is_modelled else event.value
            numbers(work.y)[slot * LANES + subject.lane] += rate
    mark_changed(work, subject.lane)
    return NO_FAULT


@subroutine
def run_on(work: Work, subject: Subject, event: Event) -> int:
    """Start an infusion that no parameter affects, and queue its end. Gives a fault, or none."""
    if subject.waiting + subject.aside + _MOST_JUMPS_A_DOSE > MOST_PENDING:
        return CROWDED
    size_column = JUMP_TIME + work.components
    end = pending_jump(work, subject, subject.waiting)
    for column in range(size_column + work.components):
        end[column] = 0.0
    end[JUMP_KIND] = ENDS_INFUSION
    end[JUMP_STATE] = event.target
    end[JUMP_TIME] = subject.time + event.amount
    end[size_column] = -event.value
    subject.waiting += 1
    numbers(work.y)[event.target * LANES + subject.lane] += event.value
    mark_changed(work, subject.lane)
    return NO_FAULT


@inlined
def _modifiers(work: Work, subject: Subject, event: Event) -> Reals:
    """The dose's present `Modifiers` in this lane, indexed by (field * components + component) * LANES."""
    if work.stale_modifiers & (1 << subject.lane):
        call(work.dosing, work.y, work.constants, work.modifiers)
        work.stale_modifiers = 0
    return ahead(numbers(work.modifiers), event.place * _FIELDS * work.components * LANES + subject.lane)
