"""A group of subjects who share their dosing and sampling."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Count, Frozen, FrozenDict, Named, NonNegative, Real
from aggdesign.study.design.dose import Dose, Time
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent, Event, SampleEvent, Schedule

if TYPE_CHECKING:
    from aggdesign.core.arrays import Floats


class CovariateDistribution(Frozen):
    """A covariate that varies between subjects. Mean and SD are on its natural scale."""

    mean: Real = Field(description="Its mean.")
    sd: NonNegative = Field(description="Its standard deviation.")
    distribution: Literal["normal", "lognormal"] = Field("normal", description="Its shape.")

    def at(self, normal: "Floats") -> "Floats":
        """The covariate's values at these standard normal deviates."""
        if self.distribution == "normal":
            return self.mean + self.sd * normal
        log_variance = 2 * math.log(math.hypot(1, self.sd / self.mean))  # ln(1 + CV²), safe from overflow
        return self.mean * math.e ** (math.sqrt(log_variance) * normal - log_variance / 2)

    def _verify(self) -> None:
        if self.distribution == "lognormal" and self.mean <= 0:
            raise InputError("A lognormal covariate needs a mean above 0", place="mean")


def _covariate_form(given: Any) -> str:
    return "<spread>" if isinstance(given, Mapping | CovariateDistribution) else "<number>"


def _label(name: Any) -> Any:
    """An arm may be named by a whole number, such as its dose."""
    return str(name) if type(name) is int and abs(name) < 10**15 else name


Covariate = Annotated[
    Annotated[Real, Tag("<number>")] | Annotated[CovariateDistribution, Tag("<spread>")],
    Discriminator(_covariate_form),
]


class Arm(Frozen):
    """Subjects with the same doses, sampling times and covariates.

    A sample at the time of a dose is taken just before it.

    Examples:
        >>> import aggdesign as ad
        >>> dose = ad.Dose(amount=70, to="depot")
        >>> arm = ad.Arm(subjects=32, doses=[dose], samples={"cp": [1, 6, 24]})
        >>> arm.replace(subjects=48).subjects
        48
    """

    name: Annotated[str, BeforeValidator(_label)] = Field("", description="A label.")
    subjects: Count = Field(description="The number of subjects.")
    doses: tuple[Dose, ...] = Field((), description="A placebo arm has none.")
    samples: Named[tuple[Time, ...]] = Field(description="The times at which each output is observed.")
    covariates: Named[Covariate] = Field(FrozenDict(), description="A number, or a table with mean and sd.")
    occasions: tuple[Time, ...] = Field((), description="The start time of each occasion.")

    @cached_property
    def schedule(self) -> Schedule:
        """Its events. Columns follow `samples` as typed, and distributed covariates are at their mean."""
        outputs = [output for output, times in self.samples.items() for _ in times]
        return self.schedule_at(outputs, [time for times in self.samples.values() for time in times])

    @cached_property
    def distributions(self) -> Mapping[str, CovariateDistribution]:
        """The covariates that vary between its subjects."""
        given = self.covariates.items()
        return {name: item for name, item in given if isinstance(item, CovariateDistribution) and item.sd > 0}

    @property
    def dose_count(self) -> int:
        """How many doses a subject gets, repeats included."""
        return sum(dose.count for dose in self.doses)

    def with_samples(self, samples: Mapping[str, tuple[float, ...]]) -> "Arm":
        """A quick copy with other times, which are not checked."""
        copy = self.unchecked(samples=FrozenDict(samples))
        copy.__dict__["_without_samples"] = self._without_samples
        return copy

    def schedule_at(self, outputs: Sequence[str], times: Sequence[float]) -> Schedule:
        """The same dosing with other samples. At one time an occasion starts, then samples, then doses."""
        changes, doses, covariates = self._without_samples
        steady = {dose.time for dose in self.doses if dose.steady_state}
        samples = [
            SampleEvent(time, output, column, time in steady)
            for column, (output, time) in enumerate(zip(outputs, map(float, times), strict=True))
        ]
        events: list[Event] = [*changes, *samples, *doses]
        return Schedule(tuple(sorted(events, key=lambda event: event.time)), covariates)

    @cached_property
    def _without_samples(self) -> tuple[list[ChangeEvent], list[DoseEvent], Covariates]:
        """What all of the arm's schedules share: the starts of later occasions, doses and covariates."""
        covariates = tuple(
            (name, item.mean if isinstance(item, CovariateDistribution) else item)
            for name, item in sorted(self.covariates.items())
        )
        changes = [ChangeEvent(time, covariates, index) for index, time in enumerate(self.occasions)][1:]
        # A steady state replaces what came before it, so it precedes other doses at its time.
        steady_first = sorted(self.doses, key=lambda dose: not dose.steady_state)
        doses = [event for dose in steady_first for event in dose.events]
        return changes, sorted(doses, key=lambda event: not event.steady_interval), covariates

    def _verify(self) -> None:
        times = [time for listed in self.samples.values() for time in listed]
        limits.at_most(limits.SUBJECTS, self.subjects, "subjects in an arm", "subjects")
        limits.at_most(limits.SAMPLES, len(times), "samples in an arm", "samples")
        limits.at_most(limits.DOSES, self.dose_count, "doses in an arm", "doses")
        limits.at_most(limits.OCCASIONS, len(self.occasions), "occasions", "occasions")
        if not times:
            raise InputError("This arm has no samples", "Write, for example, { cp = [1, 4, 24] }", "samples")
        if any(later <= earlier for earlier, later in pairwise(self.occasions)):
            raise InputError("The start times of occasions must increase", place="occasions")
        first = min(*times, *(dose.time for dose in self.doses), math.inf)
        if self.occasions and self.occasions[0] > max(first, 0):
            cause = f"The first occasion starts at {self.occasions[0]:g}, after the arm's first event"
            raise InputError(cause, f"List the start of every occasion, from {first:g}", "occasions")
        steady = [dose.time for dose in self.doses if dose.steady_state]
        if len(set(steady)) < len(steady):
            cause = "Two steady-state doses at one time would replace each other"
            raise InputError(cause, "Give both with count, for long enough to reach steady state", "doses")
