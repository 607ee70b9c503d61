"""A dose, with its repeats."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Count, Flag, Frozen, NonNegative, Positive
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.language.evaluation import ExpressionText, names_used, number_or_text, value_of
from aggdesign.study.ranges import Time, as_typed

_Expression = Annotated[ExpressionText, Tag("<expression>")]
NonNegativeOrExpression = Annotated[
    Annotated[NonNegative, Tag("<number>")] | _Expression, Discriminator(number_or_text)
]
PositiveOrExpression = Annotated[
    Annotated[Positive, Tag("<number>")] | _Expression, Discriminator(number_or_text)
]
_BY_COVARIATES = ("amount", "duration", "rate")
"""The keys that may hold an expression."""


class Dose(Frozen):
    """An amount that enters a state, once or at regular intervals.

    Without `duration` or `rate` it is a bolus, unless the equations give the state a `dur()` or a `rate()`.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Dose(amount=100, to="depot", every=12, count=3).times
        [0.0, 12.0, 24.0]
    """

    amount: NonNegativeOrExpression = Field(description="Of each dose; may be an expression of covariates.")
    to: str = Field(description="The state it enters.")
    time: Time = Field(0.0, description="When the first is given.")
    duration: NonNegativeOrExpression | None = Field(None, description="Length of an infusion.")
    rate: PositiveOrExpression | None = Field(
        None, description="Instead of duration: the rate of an infusion."
    )
    every: Annotated[Positive, Field(le=limits.TIME)] | None = Field(None, description="The dosing interval.")
    count: Count = Field(1, description="How many doses, the first included.")
    steady_state: Flag = Field(False, description="The first dose is given at the steady-state trough.")
    round_to: Positive | None = Field(None, description="The amount is rounded to the nearest multiple.")

    @property
    def uses(self) -> tuple[str, ...]:
        """The covariates that it depends on."""
        return tuple(dict.fromkeys(name for key in _BY_COVARIATES for name in names_used(getattr(self, key))))

    @property
    def is_plain(self) -> bool:
        """Whether its numbers are as typed: none is an expression, and nothing is rounded."""
        return self.round_to is None and not any(
            isinstance(getattr(self, key), str) for key in _BY_COVARIATES
        )

    def for_subject(self, covariates: Mapping[str, float]) -> "Dose":
        """The dose in plain numbers, as a subject with these covariates gets it. A half is rounded up."""
        if self.is_plain:
            return self
        numbers = {
            key: self._number(key, covariates) for key in _BY_COVARIATES if getattr(self, key) is not None
        }
        if self.round_to is not None:
            multiples = math.floor(round(numbers["amount"] / self.round_to, 9) + 0.5)
            numbers["amount"] = float(multiples * as_typed(self.round_to))
        return self.unchecked(**numbers, round_to=None)

    def _number(self, key: str, covariates: Mapping[str, float]) -> float:
        given = getattr(self, key)
        number = float(value_of(given, covariates))
        is_allowed = number > 0 if key == "rate" else number >= 0
        if is_allowed and math.isfinite(number):
            return number
        whose = ", ".join(f"{name} = {covariates[name]:.4g}" for name in names_used(given))
        cause = f"The {key} is {number:.4g}" + (f" for a subject with {whose}" if whose else "")
        raise InputError(cause, "Bound it with max(), or narrow the covariates with range", key)

    @property
    def times(self) -> list[float]:
        """When each is given. Fractions are exact, so that three times 0.7 meets a sample at 2.1."""
        every = self.every or 0.0
        if self.count == 1 or self.time % 1 == every % 1 == 0:
            return [self.time + repeat * every for repeat in range(self.count)]
        start = as_typed(self.time)
        step = as_typed(every)
        denominator = start.denominator * step.denominator
        first = start.numerator * step.denominator
        stride = step.numerator * start.denominator
        return [(first + repeat * stride) / denominator for repeat in range(self.count)]

    @property
    def events(self) -> list[DoseEvent]:
        """One event for each time that it is given. Only the first can be a steady state.

        A dose that depends on covariates has events only `for_subject`.
        """
        if not self.is_plain:
            return self.for_subject({}).events
        form: Literal["default", "bolus", "duration", "rate"] = "default"
        if self.rate is not None:
            form = "rate"
        elif self.duration is not None:
            form = "duration" if self.duration else "bolus"
        value = float(self.rate or self.duration or 0.0)
        events = [DoseEvent(time, self.to, float(self.amount), form, value) for time in self.times]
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
