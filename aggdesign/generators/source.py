"""What a generator is: the source of a population's curves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from aggdesign.core.arrays import Floats
from aggdesign.generators.support import Feature
from aggdesign.study import Output
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent, Event, SampleEvent, Schedule


class Source(ABC):
    """The population that really produces a study's data: its generator, or else its model.

    A source holds no random state. A subject is a row of independent standard normal numbers, which the
    caller draws: quasi-random for expected data, pseudo-random for a trial. A source can be pickled.
    """

    supports: ClassVar[frozenset[Feature]] = frozenset()
    """The features of a study that this kind of source heeds. `support.py` answers for the rest."""
    dimension: int
    """The length of that row."""
    outputs: Mapping[str, Output]
    """The residual error of each output, under the fitted model's names."""
    size: int | None = None
    """The number of distinct subjects, where the population is a finite export.

    The first number of a row then picks the subject at that quantile of the list.
    """
    even: bool = False
    """Whether those subjects are a quasi-random sample, whose moments are far better than their number says.
    """
    affordable: int = 1 << 17
    """The most subjects that are simulated for one arm unasked."""
    notes: tuple[str, ...] = ()
    """What the user should know about how the source was read."""

    @abstractmethod
    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        """Error-free predictions on the natural scale, (subjects, samples), in the order of the columns.

        `schedule` uses the fitted model's names. `covariates` gives one value a subject for each
        covariate that has a distribution. A subject whose simulation fails has a row of NaN.
        """

    def failure(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> str:
        """Who this one subject is, and why its simulation failed."""
        return "its curve is not finite"


def renamed(schedule: Schedule, names: Mapping[str, str]) -> Schedule:
    """The schedule with its states, outputs and covariates under the generator's names."""

    def translated(covariates: Covariates) -> Covariates:
        return tuple((names.get(name, name), value) for name, value in covariates)

    def translate(event: Event) -> Event:
        if isinstance(event, DoseEvent):
            return event._replace(state=names.get(event.state, event.state))
        if isinstance(event, SampleEvent):
            return event._replace(output=names.get(event.output, event.output))
        if isinstance(event, ChangeEvent):
            return event._replace(covariates=translated(event.covariates))
        return event

    if not names:
        return schedule
    return Schedule(tuple(map(translate, schedule.events)), translated(schedule.covariates))


def doses_of(schedule: Schedule) -> tuple[DoseEvent, ...]:
    return tuple(event for event in schedule.events if isinstance(event, DoseEvent))
