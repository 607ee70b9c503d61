"""What a generator is: the source of a population's curves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.support import Feature
from aggdesign.study import Output, Parameter
from aggdesign.study.design.schedule import ChangeEvent, Covariates, DoseEvent, Event, SampleEvent, Schedule


class Source(ABC):
    """The population that really produces a study's data: its generator, or else its model.

    A source holds no random state. A subject is a row of independent standard normal numbers, which the
    caller draws: quasi-random for expected data, pseudo-random for a trial. A source can be pickled.

    To add a kind, write a subclass in `sources/` that is made from a resolved study, and name it in
    `registry.SOURCES`. `sources/function.py` is a short example.

    Attributes:
        supports: The features of a study that this kind of source heeds. `support.py` answers for the rest.
        dimension: The length of a subject's row.
        outputs: The distribution of each output, under the fitted model's names. A sample may also name one
            of their further arguments, as `arguments.py` does.
        table: The key of the study that describes it, for messages.
        independent: The name of the independent variable, likewise.
        size: The number of distinct subjects, where the population is a finite export. The first number of a
            row then picks the subject at that quantile of the list.
        is_quasi_random: Whether those subjects are a quasi-random sample, whose moments are far better than
            their number says.
        last: The latest time at which its curves are known. Only an export has an end.
        affordable: The most subjects that are simulated for one arm unasked.
        warnings: What the user should know about how the source was read.
    """

    supports: frozenset[Feature] = frozenset()
    dimension: int
    outputs: Mapping[str, Output]
    table: str = "generator"
    independent: str = "t"
    size: int | None = None
    is_quasi_random: bool = False
    last: float = math.inf
    affordable: int = 2**17
    warnings: Warnings = ()

    @abstractmethod
    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """Some subjects' predictions, on the natural scale and without residual error.

        Args:
            cohort: Their samples, doses and covariates, under the fitted model's names.
            normals: The rest of what makes each subject, (subjects, dimension).
            jobs: How many cores may be used. None means all.

        Returns:
            (subjects, samples), in the order of the samples' columns. A collection has its gain. A subject
            whose simulation fails has a row of NaN.
        """

    def curves_of_each(
        self, cohorts: Sequence[Cohort], normals: Sequence[Floats], jobs: int | None = 1
    ) -> list[Floats]:
        """As `cohort_curves`, for cohorts that have the same samples, such as the strata of an arm."""
        return [self.cohort_curves(cohort, rows, jobs) for cohort, rows in zip(cohorts, normals, strict=True)]

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """Its parameters, each with a value, and those of these further names that it can also set."""
        return {}

    def failure(self, subject: Cohort, normals: Floats) -> str:
        """Who the one subject of a cohort is and why their simulation failed, as a clause."""
        return "its curve is not finite"


def picked_subjects(table: Floats, normals: Floats) -> Floats:
    """The rows of a finite population's table at the quantiles that the first column of `normals` gives."""
    from scipy.special import ndtr

    rows = (ndtr(normals[:, 0]) * len(table)).astype(np.int64)
    return table[np.minimum(rows, len(table) - 1)]


def renamed(schedule: Schedule, names: Mapping[str, str]) -> Schedule:
    """The schedule with its states, outputs and covariates under the generator's names."""

    def renamed_covariates(covariates: Covariates) -> Covariates:
        return tuple((names.get(name, name), value) for name, value in covariates)

    def renamed_event(event: Event) -> Event:
        if isinstance(event, DoseEvent):
            return event._replace(state=names.get(event.state, event.state))
        if isinstance(event, SampleEvent):
            return event._replace(output=names.get(event.output, event.output))
        if isinstance(event, ChangeEvent):
            return event._replace(covariates=renamed_covariates(event.covariates))
        return event

    if not names:
        return schedule
    return Schedule(tuple(map(renamed_event, schedule.events)), renamed_covariates(schedule.covariates))
