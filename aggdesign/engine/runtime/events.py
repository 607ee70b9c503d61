"""The layout of the event table, and of the jumps that doses leave pending.

The event table has one `Event` a row. The rows of each schedule lie together, in the order in which they are
handled. A row is due once the solver's clock has reached its `time`. The other columns depend on the kind:

    kind           target             place             value                     amount
    BOLUS          the state          modifiers                                   the amount
    TRANSIT        its first channel  modifiers                                   the amount
    DURATION       its rate's state   modifiers         the duration              the amount
    RATE           its rate's state   modifiers         the rate                  the amount
    MODELLED       its rate's state   modifiers                                   the amount
    MODELLED_RATE  its rate's state   modifiers                                   the amount
    RUNS_ON        its rate's state                     the rate                  the duration
    ENDLESS        its rate's state   modifiers         the rate; 0 if modelled
    REPEAT                            events to repeat  the interval's start
    RUN_UP         the origin's row   events to repeat  the interval's start
    LENGTHEN                          events to repeat  the first start
    REWIND                                              the clock's new time
    ADD_COPY                                            the time since the copy
    SAMPLE         the output         its column
    HOLD           the output         its column        the sign
    GAIN           the output         its column        the sign                  the factor of a logarithm
    SET            the input's row                      the new value
    RESET                                               the clock's new time
    EMPTY          the state

"modifiers" is the place of the dose's `Modifiers` among those in `Work.modifiers`. A sample's column is its
place on the second axis of the solution. SET_ASIDE, ADD_BACK and COPY use no column.
"""

import math

from aggdesign.engine.runtime.structs import struct, viewer


@struct
class Event:
    """One row of the event table."""

    time: float
    kind: int
    target: int
    place: int
    value: float
    amount: float


event_at = viewer(Event)

AT_ONCE = -math.inf
"""The time of an event that is due as soon as the one before it is done."""

# Doses. They have the lowest codes.
BOLUS = 0
TRANSIT = 1
DURATION = 2
RATE = 3
MODELLED = 4
"""An infusion over the state's dur()."""
MODELLED_RATE = 5
"""An infusion at the state's rate()."""
LAST_DOSE_KIND = MODELLED_RATE

# The steps to a steady state. Each has a function in `solvers.steady_state` or `solvers.doses`.
REPEAT = 6
RUN_UP = 7
ENDLESS = 8
LENGTHEN = 9
RUNS_ON = 10
"""An infusion with no f() or lag(), whose duration may be infinite."""

# The steps that add up amounts in a linear system. Each has a function in `solvers.superposition`.
SET_ASIDE = 11
ADD_BACK = 12
REWIND = 13
COPY = 14
ADD_COPY = 15

# Changes of inputs and states.
SET = 16
RESET = 17
EMPTY = 18

# Readings of an output. They have the highest codes.
SAMPLE = 19
HOLD = 20
"""The first reading of a collection. That is its end if the model is being solved backwards."""
GAIN = 21
"""The second. The sum of the two, each with its sign, is the gain. A factor of 0 asks for no logarithm."""

# The columns of a pending jump, which is a row of JUMP_TIME + 2 * components floats.
JUMP_KIND = 0
JUMP_STATE = 1
JUMP_LIFETIME = 2
"""Of a transit dose: the age from which a channel is free again."""
JUMP_TIME = 3
"""From here on, the components of the jump's time, and after them those of its size."""

# The kinds of jump.
ADDS = 0.0
"""A bolus, or the start of an infusion."""
FILLS_CHANNEL = 1.0
ENDS_INFUSION = 2.0

MOST_PENDING = 2048
"""The jumps that one subject's queue can hold."""
