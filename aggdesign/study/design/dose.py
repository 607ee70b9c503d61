"""A dose, with its repeats."""

from fractions import Fraction
from typing import Annotated, Literal

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Count, Flag, Frozen, NonNegative, Positive
from aggdesign.study.design.schedule import DoseEvent

Time = Annotated[float, Field(strict=True, ge=-limits.TIME, le=limits.TIME)]


class Dose(Frozen):
    """An amount that enters a state, once or at regular intervals.

    Without `duration` or `rate` it is a bolus, unless the equations give the state a `dur()` or a `rate()`.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Dose(amount=100, to="depot", every=12, count=3).times
        [0.0, 12.0, 24.0]
    """

    amount: NonNegative = Field(description="The amount of each dose.")
    to: str = Field(description="The state it enters.")
    time: Time = Field(0.0, description="When the first is given.")
    duration: NonNegative | None = Field(None, description="Length of an infusion.")
    rate: Positive | None = Field(None, description="Instead of duration: the rate of an infusion.")
    every: Annotated[Positive, Field(le=limits.TIME)] | None = Field(None, description="The dosing interval.")
    count: Count = Field(1, description="How many doses, the first included.")
    steady_state: Flag = Field(False, description="The first dose is given at the steady-state trough.")

    @property
    def times(self) -> list[float]:
        """When each is given. Fractions are exact, so that three times 0.7 meets a sample at 2.1."""
        every = self.every or 0.0
        if self.count == 1 or self.time % 1 == every % 1 == 0:
            return [self.time + repeat * every for repeat in range(self.count)]
        start = _as_typed(self.time)
        step = _as_typed(every)
        denominator = start.denominator * step.denominator
        first = start.numerator * step.denominator
        stride = step.numerator * start.denominator
        return [(first + repeat * stride) / denominator for repeat in range(self.count)]

    @property
    def events(self) -> list[DoseEvent]:
        """One event for each time that it is given. Only the first can be a steady state."""
        form: Literal["default", "bolus", "duration", "rate"] = "default"
        if self.rate is not None:
            form = "rate"
        elif self.duration is not None:
            form = "duration" if self.duration > 0 else "bolus"
        value = self.rate or self.duration or 0.0
        events = [DoseEvent(time, self.to, self.amount, form, value) for time in self.times]
        if self.steady_state:
            events[0] = events[0]._replace(steady_interval=self.every or 0.0)
        return events

    def _verify(self) -> None:
        limits.at_most(limits.DOSES, self.count, "doses in an arm", "count", "Consider steady_state = true")
        if self.duration is not None and self.rate is not None:
            raise InputError("Both duration and rate are given", "Keep one", "rate")
        if self.every is None and (self.count > 1 or self.steady_state):
            raise InputError("The dosing interval is missing", "Add every = ...")
        if self.every is not None and not self.steady_state and "count" not in self.model_fields_set:
            raise InputError("It is not said how many doses there are", "Add count or steady_state = true")


def _as_typed(number: float) -> Fraction:
    """The fraction that a number was typed for: 7/10 for 0.7, and not its binary neighbour."""
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else Fraction(repr(float(number)))
