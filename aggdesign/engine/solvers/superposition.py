"""Amounts that add up, as they do in a linear system, together with their doses under way.

One use is a steady state that is added to earlier doses. The other is a long series of equal doses. What m
of them leave, carried on for m intervals and added to a copy of itself, is what 2m leave. So n doses take
about 2 log₂ n steps, and nothing is approximated.
"""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.runtime.events import ADD_BACK, COPY, JUMP_TIME, MOST_PENDING, REWIND, SET_ASIDE, Event
from aggdesign.engine.runtime.faults import CROWDED, NO_FAULT
from aggdesign.engine.runtime.lanes import LANES, numbers
from aggdesign.engine.runtime.structs import Rows
from aggdesign.engine.runtime.work import Subject, Work
from aggdesign.engine.solvers.jumps import mark_changed, pending_jump


@subroutine
def superpose(work: Work, subject: Subject, event: Event) -> int:
    """Handle one of the events that keep amounts or add them. Gives a fault, or none."""
    queue_end = MOST_PENDING - subject.aside
    if event.kind == SET_ASIDE:
        subject.aside = subject.waiting
        _keep(work, subject, work.kept, MOST_PENDING)
    elif event.kind == ADD_BACK:
        _add(work, subject, work.kept, queue_end, subject.aside, 0.0)
        subject.aside = 0
    elif event.kind == REWIND:
        _rewind(work, subject, event.value)
    elif event.kind == COPY:
        if 2 * subject.waiting > queue_end:
            return CROWDED
        subject.copied = subject.waiting
        _keep(work, subject, work.trough, queue_end)
    else:
        _add(work, subject, work.trough, queue_end - subject.copied, subject.copied, event.value)
    return NO_FAULT


@subroutine
def _keep(work: Work, subject: Subject, amounts: Rows, end: int) -> None:
    """Copy the amounts, and copy the doses under way to the places of the queue just before `end`."""
    for entry in range(subject.lane, work.slots * LANES, LANES):
        numbers(amounts)[entry] = numbers(work.y)[entry]
    for index in range(subject.waiting - 1, -1, -1):
        _copy_jump(work, subject, index, end - subject.waiting + index)


@subroutine
def _add(work: Work, subject: Subject, amounts: Rows, first: int, count: int, delay: float) -> None:
    """Add what `_keep` kept, with `count` jumps from the place `first` on. They come later by `delay`."""
    for slot in range(work.slots):
        if work.state_of[slot] != CLOCK:
            entry = slot * LANES + subject.lane
            numbers(work.y)[entry] += numbers(amounts)[entry]
    for index in range(first, first + count):
        _copy_jump(work, subject, index, subject.waiting)
        pending_jump(work, subject, subject.waiting)[JUMP_TIME] += delay
        subject.waiting += 1
    mark_changed(work, subject.lane)


@subroutine
def _rewind(work: Work, subject: Subject, time: float) -> None:
    """Go back to an earlier time, with no amounts and no doses under way."""
    for entry in range(subject.lane, work.slots * LANES, LANES):
        numbers(work.y)[entry] = 0.0
    numbers(work.y)[CLOCK * LANES + subject.lane] = time
    subject.time = time
    subject.waiting = 0
    mark_changed(work, subject.lane)


@subroutine
def _copy_jump(work: Work, subject: Subject, source: int, target: int) -> None:
    for column in range(JUMP_TIME + 2 * work.components):
        pending_jump(work, subject, target)[column] = pending_jump(work, subject, source)[column]
