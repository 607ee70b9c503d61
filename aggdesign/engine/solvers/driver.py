"""Takes subjects through their events, `LANES` at a time. Each lane keeps its own clock and schedule."""

import math

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.emit import LANES
from aggdesign.engine.runtime.lanes import ahead, call, filled, numbers
from aggdesign.engine.runtime.work import (
    EMPTY,
    ENDLESS,
    LENGTHEN,
    MODELLED_RATE,
    MOMENTS,
    NEGATIVE,
    REPEAT,
    RESET,
    RUN_UP,
    SAMPLE,
    SET,
    SET_ASIDE,
    Event,
    Subject,
    Work,
    event_at,
    subject_at,
    work_at,
)
from aggdesign.engine.solvers.jumps import (
    TIME,
    empty,
    give_dose,
    infuse_endlessly,
    land_due_boluses,
    make_jump,
    pending_jump,
    refresh,
    shift,
)
from aggdesign.engine.solvers.steady_state import add_back, lengthen, repeat, restart, run_up, set_aside


def run(address: int, count: int) -> None:
    """Fill `jets` for `count` rows of `phi`. A subject who fails has NaN from there on."""
    work = work_at(address, 0)
    gaps, faults = numbers(work.gaps), numbers(work.faults)
    for first in range(0, count, LANES):
        work.stale, work.stiff, work.noisy, work.since_check = 2**LANES - 1, 0, 0, 0
        work.faults[0] = filled(0.0)
        for lane in range(LANES):
            subject, row = subject_at(work.subjects, lane), min(first + lane, count - 1)
            for column in range(work.width):
                numbers(work.inputs)[column * LANES + lane] = work.phi[row * work.width + column]
            schedule = work.schedule_of[row]
            subject.lane, subject.row, subject.stop = lane, row, 0.0
            subject.aside = 0
            subject.end = work.starts[schedule + 1]
            subject.next = work.starts[schedule] if first + lane < count else subject.end
        busy = True
        while busy:
            busy, work.unobserved, work.undosed = False, 2**LANES - 1, 2**LANES - 1
            for lane in range(LANES):  # All clocks first: one call observes every lane.
                subject = subject_at(work.subjects, lane)
                subject.time = subject.time + gaps[lane] if faults[lane] else subject.stop
                numbers(work.y)[lane] = subject.time
            for lane in range(LANES):
                subject, fault = subject_at(work.subjects, lane), int(faults[lane])
                if subject.next < subject.end:
                    fault = fault or _catch_up(work, subject)
                    if fault:
                        _abandon(work, subject, fault)
                gaps[lane] = subject.stop - subject.time if subject.next < subject.end else 0.0
                busy |= subject.next < subject.end
            if busy:
                work.faults[0] = filled(0.0)
                call(work.propagate, address)


@subroutine
def _catch_up(work: Work, subject: Subject) -> int:
    """Handle all that is due now, and set the next stop. Gives a fault, or 0."""
    lane, count = subject.lane, work.components
    while subject.next < subject.end:
        event, fault = event_at(work.events, subject.next), 0
        if event.time > subject.time:
            break
        if event.kind != SET:
            refresh(work, 1 << lane)
        if event.kind == SAMPLE:
            if subject.waiting:
                land_due_boluses(work, subject)
            if work.unobserved & (1 << lane):
                call(work.observe, work.y, work.constants, work.observed)
                work.unobserved = 0
            if work.guards and _is_negative(work, lane):
                return NEGATIVE
            jet = ahead(work.jets, (subject.row * work.columns + event.place) * count)
            observed = ahead(numbers(work.observed), event.target * count * LANES + lane)
            for c in range(count):
                jet[c] = observed[c * LANES]
        elif event.kind == SET:
            numbers(work.inputs)[event.target * LANES + lane] = event.value
            work.stale |= 1 << lane
        elif event.kind == RESET:
            subject.cycles = 0
            restart(work, subject, event.value)
        elif event.kind <= MODELLED_RATE:
            fault = give_dose(work, subject, event)
        elif event.kind == REPEAT:
            fault = repeat(work, subject, event)
        elif event.kind == EMPTY:
            empty(work, subject, event.target)
        else:
            fault = _towards_steady_state(work, subject, event)
        if fault:
            return fault
        subject.next += 1
    if subject.next == subject.end:
        return 0
    subject.stop = event_at(work.events, subject.next).time
    refresh(work, 1 << lane)
    for gate in range(work.gates):
        _switch(work, subject, gate)
    index = 0
    while index < subject.waiting:
        time = pending_jump(work, subject, index)[TIME]
        if time > subject.time:
            subject.stop, index = min(subject.stop, time), index + 1
            continue
        fault = make_jump(work, subject, index)
        if fault:
            return fault
    return 0


@subroutine
def _switch(work: Work, subject: Subject, gate: int) -> None:
    """Keep an input equal to whether a moment has passed."""
    lane, inputs = subject.lane, numbers(work.inputs)
    moment = ahead(numbers(work.constants), (MOMENTS + gate * work.components) * LANES + lane)
    row, passed = (work.first_gate + gate) * LANES + lane, 1.0 if subject.time >= moment[0] else 0.0
    if subject.time < moment[0]:
        subject.stop = min(subject.stop, moment[0])
    if inputs[row] != passed:
        sign = 1.0 if subject.time == moment[0] else 0.0
        for _ in range(2):
            if sign:
                shift(work, lane, moment, LANES, sign)
            if inputs[row] != passed:
                inputs[row], sign = passed, -sign
                work.stale |= 1 << lane
                refresh(work, 1 << lane)


@subroutine
def _towards_steady_state(work: Work, subject: Subject, event: Event) -> int:
    """One of the rarer steps that find a steady state. Gives a fault, or 0."""
    if event.kind == RUN_UP:
        return run_up(work, subject, event)
    if event.kind == ENDLESS:
        return infuse_endlessly(work, subject, event)
    if event.kind == LENGTHEN:
        return lengthen(work, subject, event)
    if event.kind == SET_ASIDE:
        set_aside(work, subject)
    else:
        add_back(work, subject)
    return 0


@subroutine
def _is_negative(work: Work, lane: int) -> bool:
    """Whether a state under a root or a logarithm is below 0 by more than numerical error."""
    y, largest, lowest = numbers(work.y), 0.0, 0.0
    for state in range(1, work.states):
        largest = max(largest, abs(y[state * LANES + lane]))
    for guard in range(work.guards):
        entry = work.guarded[guard] * LANES + lane
        lowest = min(lowest, y[entry] + 10 * work.tolerance * numbers(work.peaks)[entry])
    return lowest < -1e-12 * largest


@subroutine
def _abandon(work: Work, subject: Subject, fault: int) -> None:
    work.fault, work.fault_time = fault, subject.time
    for index in range(subject.next, subject.end):
        event = event_at(work.events, index)
        for c in range(work.components if event.kind == SAMPLE else 0):
            work.jets[(subject.row * work.columns + event.place) * work.components + c] = math.nan
    subject.next = subject.end
