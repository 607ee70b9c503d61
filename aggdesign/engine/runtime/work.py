"""The memory that the solvers share while they advance `LANES` subjects.

Slots and the compiled functions are described in `compiler.program`, and components in `engine.inputs`.
"""

from aggdesign.engine.runtime.structs import Reals, Rows, Wholes, struct, viewer

# A state's floor is the share of its peak below which only its absolute error matters.
RELATIVE_FLOOR = 1e-150
"""For a state in an output whose relative error matters however small it gets."""
OBSERVED_FLOOR = 1e-14
"""For a state in any other output."""
HIDDEN_FLOOR = 1e-6
"""For a state in no output."""
INTEGRAL = -1.0
"""In the place of a floor, it marks a cumulative hazard."""
LEAST_INTEGRAL = 1e-5
"""The size below which only the absolute error of a cumulative hazard matters, as that has no unit."""

MOST_POWERS = 40
"""A linear system can be advanced by up to 2^MOST_POWERS of its short steps at once."""

STAGES = 7
LAST_STAGE = STAGES - 1
"""Where an attempted step leaves the rates at its end."""

# The rows of `Work.attempt`.
STEP_SIZE = 0
GAP_LEFT = 1
"""From the start of the step to the next stop."""
ERROR_RATIO = 2
"""The step's error over what is tolerated."""
ATTEMPT_ROWS = 3


@struct
class Work:
    """All that the solvers read and write, for one program in one thread. `Workspace` sets it up."""

    # The addresses of the program's functions; 0 for one that it does not have.
    setup: int
    initial: int
    rates: int
    observe: int
    dosing: int
    advance: int
    jacobian: int

    # The addresses of solvers, which are compiled only if a model needs them.
    propagate: int
    """Advances `y` by `gaps`."""
    attempt_implicit: int

    # The program's sizes and tables.
    phi_columns: int
    states: int
    slots: int
    first_curved: int
    """The first slot that holds a second derivative."""
    components: int
    directions: int
    """The number of first derivatives among the components."""
    series_terms: int
    """Of the exponential's Taylor series."""
    channels: int
    first_gate: int
    gates: int
    uses_clock: int
    guards: int
    """The length of `guarded`."""
    guarded: Wholes
    """The states that must not be negative."""
    slot_of: Wholes
    """By state and component; -1 for none."""
    state_of: Wholes
    """By slot."""
    floors: Reals
    """By state."""
    shift_terms: Wholes
    matrix_terms: Wholes

    # The present task.
    events: int
    """The address of the event table."""
    starts: Wholes
    """Each schedule's first row in it, and then the number of rows."""
    samples: int
    """The length of the solution's second axis."""
    tolerance: float
    phi: Reals
    schedule_of: Wholes
    solution: Reals

    # The numbers of the subjects in the lanes.
    inputs: Rows
    """The columns of `phi`, the `InputRows`, and the gates."""
    constants: Rows
    y: Rows
    """The state vector, by slot. It has a spare row at its end, and so have the next five."""
    y_next: Rows
    """The state at the end of an attempted step."""
    error: Rows
    """That step's estimated error. Outside a step it is free for any use, as `y_next` is."""
    scratch: Rows
    trough: Rows
    """The state at the end of the last dosing interval, on the way to a steady state; or a copy of `y`."""
    kept: Rows
    """The amounts that a steady state, or a series of doses, will be added to."""
    stages: Rows
    """The rates at each Runge-Kutta stage, each laid out as `y` is."""
    matrices: Rows
    """The powers of a linear system's matrix exponential; otherwise the Jacobian, or Newton's matrix."""
    peaks: Rows
    """By state, its largest size at the end of any Runge-Kutta step since the last reset."""
    scales: Rows
    """By state, the size that its error is relative to."""
    observed: Rows
    """The outputs, by output and component."""
    modifiers: Rows
    """The dose modifiers, by `Modifiers`, field and component."""
    delay: Rows
    """By component, the sensitivities of the time of the jump that is being made."""
    gaps: Rows
    """One row: the time to the next stop. A subject who gets stuck leaves the time that was covered."""
    steps: Rows
    """One row: the step size to try next, or 0 to start afresh."""
    attempt: Rows
    """`STEP_SIZE`, `GAP_LEFT` and `ERROR_RATIO` of the step that is being attempted."""
    faults: Rows
    """One row: the fault, if any, that `propagate` met."""
    subjects: int
    """The address of a `Subject` for each lane."""
    pending: Reals
    """The queues of pending jumps, by place in the queue and lane."""

    # What the solvers remember. The first three have a bit for each lane in which those are out of date.
    stale_constants: int
    stale_outputs: int
    stale_modifiers: int
    powers: int
    """How many powers of the matrix exponential are in `matrices`."""
    stiff: int
    """Set once the implicit solver has taken over, for all the lanes."""
    stalled: int
    """Set once steps have stalled, as they do where a state or its sensitivity is only rounding error."""
    steps_since_check: int
    """Since the last test for stiffness."""
    fault: int
    """Of the last subject who failed."""
    fault_time: float


@struct
class Subject:
    """How far the subject in one lane has got."""

    lane: int
    row: int
    """In `phi` and in the solution."""
    next_event: int
    end_event: int
    """The row after the last of this subject's events."""
    waiting: int
    """The number of pending jumps."""
    aside: int
    """The number of those that are kept at the far end of the queue, while other amounts are found."""
    copied: int
    """The number of those that are kept next to these, while a series of doses is doubled."""
    time: float
    stop: float
    """The time of the next event, jump or breakpoint."""

    # On the way to a steady state.
    cycles: int
    """The intervals, or the doublings, so far."""
    change: float
    """The trough's relative change in the last cycle."""
    was_waiting: int
    """The number of pending jumps after the last cycle."""
    least_change: float
    least_change_cycle: int
    intervals: int
    """Those that have been given in the present run-up."""


work_at = viewer(Work)
subject_at = viewer(Subject)
