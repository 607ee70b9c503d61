"""What an output gains over a collection, put together in the solution from two readings."""

import math

from aggdesign.core.compiled import subroutine
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.engine.inputs import FIRST_DERIVATIVE, VALUE
from aggdesign.engine.runtime.events import GAIN, Event
from aggdesign.engine.runtime.lanes import LANES
from aggdesign.engine.runtime.structs import Reals
from aggdesign.engine.runtime.work import Work


@subroutine
def collect(work: Work, event: Event, output: Reals, gain: Reals) -> None:
    """Take one reading. The components of `output` lie `LANES` apart, and those of `gain` side by side."""
    for component in range(work.components):
        held = gain[component] if event.kind == GAIN else 0.0
        gain[component] = held + event.value * output[component * LANES]
    if event.kind == GAIN and event.amount:
        _take_logarithm(work, gain, event.amount)


@subroutine
def _take_logarithm(work: Work, gain: Reals, factor: float) -> None:
    """Turn x into factor * ln x, by the chain rule. At 0 that is minus infinity, with derivatives of 0."""
    is_zero = abs(gain[VALUE]) < TINY
    inverse = 0.0 if is_zero else 1 / gain[VALUE]
    gain[VALUE] = -math.inf if is_zero else math.log(gain[VALUE])
    for component in range(FIRST_DERIVATIVE, work.components):
        gain[component] *= inverse
    i = j = 0  # The directions of a second derivative, in the order that `engine.inputs` gives.
    for component in range(FIRST_DERIVATIVE + work.directions, work.components):
        gain[component] -= gain[FIRST_DERIVATIVE + i] * gain[FIRST_DERIVATIVE + j]
        j += 1
        if j == work.directions:
            i += 1
            j = i
    for component in range(work.components):
        gain[component] *= factor
