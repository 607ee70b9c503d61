"""The memory that the solvers share while they advance `LANES` subjects."""

from aggdesign.engine.runtime.structs import Reals, Rows, Wholes, struct, viewer

# Why a subject's solution stopped.
STUCK, TOO_FAST, BAD_DOSE, NO_STEADY_STATE, CROWDED, NO_CHANNEL, NEGATIVE = range(1, 8)
RELATIVE_FLOOR, OBSERVED_FLOOR, HIDDEN_FLOOR = 1e-150, 1e-14, 1e-6
MOST_PENDING = 2048
POWERS = 40
"""A linear system can be advanced by up to 2^POWERS of its shortest steps at once."""
SHORTEST, FASTEST, MOMENTS = range(3)
"""The first rows of `constants`."""


@struct
class Work:
    """Fields named like a generated function hold its address."""

    setup: int
    initial: int
    rates: int
    observe: int
    dosing: int
    advance: int
    jacobian: int
    propagate: int
    """Advances `y` by `gaps`."""
    attempt_implicit: int

    width: int
    """Columns of phi."""
    states: int
    slots: int
    first_curved: int
    """The first slot that holds a second derivative."""
    components: int
    terms: int
    """Of the exponential's Taylor series."""
    channels: int
    first_gate: int
    gates: int
    uses_clock: int
    guards: int
    guarded: Wholes
    slot_of: Wholes
    """By state and component; -1 for none."""
    state_of: Wholes
    floors: Reals
    """For each state, the share of its peak below which only its absolute error matters."""
    shift_terms: Wholes
    matrix_terms: Wholes

    events: int
    starts: Wholes
    columns: int
    tolerance: float
    phi: Reals
    schedule_of: Wholes
    jets: Reals

    inputs: Rows
    constants: Rows
    y: Rows
    trial: Rows
    error: Rows
    scratch: Rows
    trough: Rows
    kept: Rows
    """The amounts that a steady state will be added to."""
    stages: Rows
    matrices: Rows
    peaks: Rows
    scales: Rows
    observed: Rows
    modifiers: Rows
    delay: Rows
    gaps: Rows
    steps: Rows
    attempted: Rows
    """The size of the step being attempted, what is left of the gap, and its error."""
    faults: Rows
    subjects: int
    pending: Reals

    stale: int
    """A bit for each lane whose `constants` are out of date; likewise for the next two."""
    unobserved: int
    undosed: int
    powers: int
    """How many powers of the matrix exponential are in `matrices`."""
    stiff: int
    noisy: int
    """Set once steps have stalled, as they do where a state or its sensitivity is only rounding error."""
    since_check: int
    fault: int
    """Of the last subject who failed."""
    fault_time: float


@struct
class Subject:
    lane: int
    row: int
    next: int
    end: int
    """Its next event, and the one after its last."""
    waiting: int
    """Its pending jumps."""
    aside: int
    """Those that are kept at the far end of the queue, while a steady state is found."""
    time: float
    stop: float
    cycles: int
    change: float
    was_waiting: int
    """On the way to a steady state: the intervals so far, and the change and pending jumps in the last."""
    least: float
    least_at: int
    """The smallest change so far, and its interval."""
    intervals: int
    """Those that have been given in the present run-up."""


# The kinds of event: doses, the steps of a steady state, and the rest.
BOLUS, TRANSIT, DURATION, RATE, MODELLED, MODELLED_RATE = range(6)
REPEAT, RUN_UP, ENDLESS, LENGTHEN, SET_ASIDE, ADD_BACK = range(6, 12)
SAMPLE, SET, RESET, EMPTY = range(12, 16)


@struct
class Event:
    time: float
    kind: int
    target: int
    """The output, input row or state."""
    place: int
    """A sample's column, a dose's first row of modifiers, or the events that a repeat goes back."""
    value: float
    amount: float


work_at, subject_at, event_at = viewer(Work), viewer(Subject), viewer(Event)
