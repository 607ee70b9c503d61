"""Takes subjects through their events, `LANES` at a time. Each lane keeps its own clock and schedule.

Each round handles what is due in every lane, one lane at a time. Then all are advanced together, each to its
own next stop.
"""

import math

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.program import BREAKPOINTS
from aggdesign.engine.compiler.scope import CLOCK
from aggdesign.engine.inputs import VALUE
from aggdesign.engine.runtime.events import (
    EMPTY,
    ENDLESS,
    JUMP_TIME,
    LAST_DOSE_KIND,
    REPEAT,
    RESET,
    RUN_UP,
    RUNS_ON,
    SAMPLE,
    SET,
    SET_ASIDE,
    Event,
    event_at,
)
from aggdesign.engine.runtime.faults import NEGATIVE, NO_FAULT
from aggdesign.engine.runtime.lanes import ALL_LANES, LANES, ahead, call, filled, numbers
from aggdesign.engine.runtime.work import Subject, Work, subject_at, work_at
from aggdesign.engine.solvers.doses import give_dose, infuse_endlessly, run_on
from aggdesign.engine.solvers.gains import collect
from aggdesign.engine.solvers.jumps import (
    empty,
    land_due_boluses,
    make_jump,
    pending_jump,
    refresh_constants,
    shift_time,
)
from aggdesign.engine.solvers.steady_state import lengthen, repeat, restart, run_up
from aggdesign.engine.solvers.superposition import superpose

# A guarded state may be below 0 by this many tolerances of its peak, plus this share of the largest state.
_NEGATIVE_TOLERANCES = 10
_NEGATIVE_ROUNDING = 1e-12


def run(address: int, count: int) -> None:
    """Fill the solution for `count` rows of `phi`. A subject who fails has NaN from there on.

    Args:
        address: Of a `Work` that is set up for the task.
        count: The number of subjects.
    """
    work = work_at(address, 0)
    gaps = numbers(work.gaps)
    faults = numbers(work.faults)
    for first_row in range(0, count, LANES):
        work.stale_constants = ALL_LANES
        work.stiff = 0
        work.stalled = 0
        work.steps_since_check = 0
        work.faults[0] = filled(0.0)

        # A spare lane gets the last subject's inputs, and no events.
        for lane in range(LANES):
            row = min(first_row + lane, count - 1)
            for column in range(work.phi_columns):
                numbers(work.inputs)[column * LANES + lane] = work.phi[row * work.phi_columns + column]
            schedule = work.schedule_of[row]
            subject = subject_at(work.subjects, lane)
            subject.lane = lane
            subject.row = row
            subject.stop = 0.0
            subject.aside = 0
            subject.end_event = work.starts[schedule + 1]
            subject.next_event = work.starts[schedule] if first_row + lane < count else subject.end_event

        busy = True
        while busy:
            busy = False
            work.stale_outputs = ALL_LANES
            work.stale_modifiers = ALL_LANES
            for lane in range(LANES):  # All clocks first: one call observes every lane.
                subject = subject_at(work.subjects, lane)
                subject.time = subject.time + gaps[lane] if faults[lane] else subject.stop
                numbers(work.y)[CLOCK * LANES + lane] = subject.time
            for lane in range(LANES):
                subject = subject_at(work.subjects, lane)
                if subject.next_event < subject.end_event:
                    fault = int(faults[lane]) or _catch_up(work, subject)
                    if fault:
                        _abandon(work, subject, fault)
                goes_on = subject.next_event < subject.end_event
                gaps[lane] = subject.stop - subject.time if goes_on else 0.0
                busy |= goes_on
            if busy:
                work.faults[0] = filled(0.0)
                call(work.propagate, address)


@subroutine
def _catch_up(work: Work, subject: Subject) -> int:
    """Handle the events, gates and jumps that are due, and set the next stop. Gives a fault, or none."""
    lane = subject.lane
    components = work.components
    while subject.next_event < subject.end_event:
        event = event_at(work.events, subject.next_event)
        if event.time > subject.time:
            break
        if event.kind != SET:  # Several inputs in a row then cost one refresh.
            refresh_constants(work, lane)
        fault = NO_FAULT
        if event.kind >= SAMPLE:
            if subject.waiting:
                land_due_boluses(work, subject)
            if work.stale_outputs & (1 << lane):
                call(work.observe, work.y, work.constants, work.observed)
                work.stale_outputs = 0
            if work.guards and _is_negative(work, lane):
                return NEGATIVE
            prediction = ahead(work.solution, (subject.row * work.samples + event.place) * components)
            output = ahead(numbers(work.observed), event.target * components * LANES + lane)
            if event.kind == SAMPLE:
                for component in range(components):
                    prediction[component] = output[component * LANES]
            else:
                collect(work, event, output, prediction)
        elif event.kind == SET:
            numbers(work.inputs)[event.target * LANES + lane] = event.value
            work.stale_constants |= 1 << lane
        elif event.kind == RESET:
            subject.cycles = 0
            restart(work, subject, event.value)
        elif event.kind <= LAST_DOSE_KIND:
            fault = give_dose(work, subject, event)
        elif event.kind == REPEAT:
            fault = repeat(work, subject, event)
        elif event.kind == EMPTY:
            empty(work, subject, event.target)
        elif event.kind >= SET_ASIDE:
            fault = superpose(work, subject, event)
        else:
            fault = _towards_steady_state(work, subject, event)
        if fault:
            return fault
        subject.next_event += 1
    if subject.next_event == subject.end_event:
        return NO_FAULT

    subject.stop = event_at(work.events, subject.next_event).time
    refresh_constants(work, lane)
    for gate in range(work.gates):
        _update_gate(work, subject, gate)
    index = 0
    while index < subject.waiting:
        time = pending_jump(work, subject, index)[JUMP_TIME]
        if time > subject.time:
            subject.stop = min(subject.stop, time)
            index += 1
        else:
            fault = make_jump(work, subject, index)  # Another jump takes its place in the queue.
            if fault:
                return fault
    return NO_FAULT


@subroutine
def _update_gate(work: Work, subject: Subject, gate: int) -> None:
    """Keep a gate's input equal to whether its breakpoint has passed, and stop there if it has not."""
    lane = subject.lane
    inputs = numbers(work.inputs)
    entry = (work.first_gate + gate) * LANES + lane
    break_time = ahead(numbers(work.constants), (BREAKPOINTS + gate * work.components) * LANES + lane)
    if subject.time < break_time[VALUE]:
        subject.stop = min(subject.stop, break_time[VALUE])
    has_passed = 1.0 if subject.time >= break_time[VALUE] else 0.0
    if inputs[entry] == has_passed:
        return
    # Only a gate that switches at its own breakpoint switches at a time that moves with the parameters.
    is_at_breakpoint = subject.time == break_time[VALUE]
    if is_at_breakpoint:
        shift_time(work, lane, break_time, LANES, 1.0)
    inputs[entry] = has_passed
    work.stale_constants |= 1 << lane
    refresh_constants(work, lane)
    if is_at_breakpoint:
        shift_time(work, lane, break_time, LANES, -1.0)


@subroutine
def _towards_steady_state(work: Work, subject: Subject, event: Event) -> int:
    """One of the rarer steps that find a steady state. Gives a fault, or none."""
    if event.kind == RUN_UP:
        return run_up(work, subject, event)
    if event.kind == ENDLESS:
        return infuse_endlessly(work, subject, event)
    if event.kind == RUNS_ON:
        return run_on(work, subject, event)
    return lengthen(work, subject, event)


@subroutine
def _is_negative(work: Work, lane: int) -> bool:
    """Whether a state under a root or a logarithm is below 0 by more than numerical error."""
    y = numbers(work.y)
    largest = 0.0
    for state in range(CLOCK + 1, work.states):
        largest = max(largest, abs(y[state * LANES + lane]))
    lowest = 0.0
    for guard in range(work.guards):
        entry = work.guarded[guard] * LANES + lane
        solver_error = _NEGATIVE_TOLERANCES * work.tolerance * numbers(work.peaks)[entry]
        lowest = min(lowest, y[entry] + solver_error)
    return lowest < -_NEGATIVE_ROUNDING * largest


@subroutine
def _abandon(work: Work, subject: Subject, fault: int) -> None:
    """Record the fault, give NaN to the samples that are left, and skip the subject's other events."""
    work.fault = fault
    work.fault_time = subject.time
    for index in range(subject.next_event, subject.end_event):
        event = event_at(work.events, index)
        if event.kind >= SAMPLE:
            first = (subject.row * work.samples + event.place) * work.components
            for component in range(work.components):
                work.solution[first + component] = math.nan
    subject.next_event = subject.end_event
