"""A dose, with its repeats."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Count, Flag, Frozen, NonNegative, Positive
from aggdesign.study.design.schedule import DoseEvent, DoseForm
from aggdesign.study.language.evaluation import ExpressionText, Values, names_used, number_or_text, value_of
from aggdesign.study.ranges import Time, as_typed

_Expression = Annotated[ExpressionText, Tag("<expression>")]
NonNegativeOrExpression = Annotated[
    Annotated[NonNegative, Tag("<number>")] | _Expression, Discriminator(number_or_text)
]
PositiveOrExpression = Annotated[
    Annotated[Positive, Tag("<number>")] | _Expression, Discriminator(number_or_text)
]


def _flag_or_add(given: Any) -> str:
    """Tells the forms of `steady_state` apart. A data file's SS 2 is meant as "add"."""
    return "<add>" if str(given).lower() in ("add", "2") else "<flag>"


SteadyState = Annotated[
    Annotated[Flag, Tag("<flag>")] | Annotated[Literal["add"], Tag("<add>")], Discriminator(_flag_or_add)
]
_BY_COVARIATES = ("amount", "duration", "rate")
"""The keys that may hold an expression."""
_HALF_DIGITS = 9
_EXACT_WHOLES = 2**53


class Dose(Frozen):
    """An amount that enters a state, once or at regular intervals.

    Without `duration` or `rate` it is a bolus, unless the equations give the state a `dur()` or a `rate()`.
    With `rate` and `steady_state` but no `amount`, it is an infusion that has always run. That goes on, for
    `duration` if one is given.

    Examples:
        >>> import aggdesign as ad
        >>> ad.Dose(amount=100, to="depot", every=12, count=3).times
        [0.0, 12.0, 24.0]
    """

    amount: NonNegativeOrExpression | None = Field(
        None,
        description="Of each dose; may be an expression of covariates. Only an endless infusion has none.",
    )
    to: str = Field(description="The state it enters.")
    time: Time = Field(0.0, description="When the first is given.")
    duration: NonNegativeOrExpression | None = Field(None, description="Length of an infusion.")
    rate: PositiveOrExpression | None = Field(
        None, description="Instead of duration: the rate of an infusion."
    )
    every: Annotated[Positive, Field(le=limits.TIME)] | None = Field(None, description="The dosing interval.")
    count: Count = Field(1, description="How many doses, the first included.")
    steady_state: SteadyState = Field(
        False,
        description='The first dose is given at the steady-state trough. "add" keeps earlier doses too.',
    )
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

    @property
    def is_endless(self) -> bool:
        """Whether it is an infusion that has always run."""
        return self.amount is None

    def numbers_for(self, covariates: Values) -> dict[str, Any]:
        """Its rounded amount, duration and rate, where it has them. Nothing is checked.

        The covariates may be arrays, with one number a subject.
        """
        typed = {key: getattr(self, key) for key in _BY_COVARIATES}
        numbers = {key: value_of(given, covariates) for key, given in typed.items() if given is not None}
        if self.round_to is not None:
            numbers["amount"] = _rounded(numbers["amount"], self.round_to)
        return numbers

    def rounds_to_zero(self, covariates: Values) -> Any:
        """For each subject, whether `round_to` takes away a dose that they would have had."""
        if self.round_to is None or self.amount is None:
            return False
        amount = value_of(self.amount, covariates)
        return (amount > 0) & (_rounded(amount, self.round_to) == 0)

    def for_subject(self, covariates: Mapping[str, float]) -> "Dose":
        """The dose in plain numbers, as a subject with these covariates gets it. A half is rounded up."""
        if self.is_plain:
            return self
        numbers = {key: float(number) for key, number in self.numbers_for(covariates).items()}
        for key, number in numbers.items():
            self._check_number(key, number, covariates)
        return self.unchecked(**numbers, round_to=None)

    def _check_number(self, key: str, number: float, covariates: Mapping[str, float]) -> None:
        is_allowed = number > 0 if key == "rate" else number >= 0
        if is_allowed and math.isfinite(number):
            return
        whose = ", ".join(f"{name} = {covariates[name]:.4g}" for name in names_used(getattr(self, key)))
        cause = f"The {key} is {number:.4g}" + (f" for a subject with {whose}" if whose else "")
        fix = "Bound it with max(), or narrow the covariates with range" if whose else "Correct it"
        raise InputError(cause, fix, key)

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
        if self.amount is None:
            runs_on = math.inf if self.duration is None else float(self.duration)
            events = [DoseEvent(self.time, self.to, 0.0, "rate", float(self.rate or 0.0), runs_on=runs_on)]
        else:
            fields = self.to, float(self.amount), self._form, float(self.rate or self.duration or 0.0)
            events = [DoseEvent(time, *fields) for time in self.times]
        if self.steady_state:
            adds = self.steady_state == "add"
            events[0] = events[0]._replace(steady_interval=self.every or math.inf, adds=adds)
        return events

    @property
    def _form(self) -> DoseForm:
        if self.rate is not None:
            return "rate"
        if self.duration is None:
            return "default"
        return "duration" if self.duration else "bolus"

    def _verify(self) -> None:
        limits.at_most(limits.DOSES, self.count, "doses in an arm", "count", "Consider steady_state = true")
        if self.is_endless:
            self._check_endless()
            return
        if self.duration is not None and self.rate is not None:
            raise InputError("Both duration and rate are given", "Keep one", "rate")
        if self.every is None and (self.count > 1 or self.steady_state):
            fix = "Add every = ..."
            if self.rate is not None and self.count == 1:
                fix += ", or leave out amount for an infusion that has always run"
            raise InputError("The dosing interval is missing", fix)
        if self.every is not None and not self.steady_state and "count" not in self.model_fields_set:
            raise InputError("It is not said how many doses there are", "Add count or steady_state = true")
        if not names_used(self.amount) and self.rounds_to_zero({}):
            cause = f"The amount {self.amount} rounds to 0"
            raise InputError(cause, "Give round_to in the unit of the amount", "round_to")

    def _check_endless(self) -> None:
        if self.rate is None or not self.steady_state or self.every is not None:
            fix = "Add it"
            if self.rate is not None:
                fix += ". An infusion that has always run has rate and steady_state = true, without every"
            raise InputError("The key 'amount' is missing", fix, "amount")
        for key, is_given in (("count", self.count > 1), ("round_to", self.round_to is not None)):
            if is_given:
                cause = f"An infusion that has always run has no amount, and so no {key}"
                raise InputError(cause, f"Remove {key}, or add amount and every", key)


def check_steady_states(doses: Sequence[Dose]) -> None:
    """Refuse regimens that would replace each other. An endless infusion holds beside any other."""
    times = [dose.time for dose in doses if dose.steady_state is True and not dose.is_endless]
    if len(set(times)) < len(times):
        cause = "Two steady-state doses at one time would replace each other"
        fix = 'Write steady_state = "add" in the second, or give both with count, for long enough'
        raise InputError(cause, fix, "doses")


def _rounded(amount: Any, round_to: float) -> Any:
    """The nearest multiple, as it would be typed: three times 0.1 is 0.3. A negative amount is kept."""
    step = as_typed(round_to)
    with np.errstate(all="ignore"):
        # A half such as 0.35 / 0.1 may fall just short in binary.
        multiples = np.floor(np.round(np.divide(amount, round_to), _HALF_DIGITS) + 0.5)
        is_short_decimal = step.denominator < _EXACT_WHOLES
        nearest = (
            multiples * float(step.numerator) / step.denominator if is_short_decimal else multiples * round_to
        )
    return np.where(amount < 0, amount, nearest)
