"""What SBML models and Python functions share: subjects are drawn here and simulated one at a time."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar
from aggdesign.generators.cohort import Cohort, doses_of
from aggdesign.generators.gains import as_points, with_gains
from aggdesign.generators.source import renamed
from aggdesign.generators.sources.computed import ReadingSource
from aggdesign.generators.sources.parameters import DrawnParameters
from aggdesign.generators.sources.steps import Steps, covariate_courses
from aggdesign.generators.support import Feature
from aggdesign.study import Parameter, Study
from aggdesign.study.design.schedule import DoseEvent, SampleEvent, Schedule

_SUBJECTS_A_TASK = 64

SubjectValues = dict[str, float | Steps]
"""One subject's parameters and covariates on the natural scale, under the generator's names."""


class _Subject(NamedTuple):
    values: SubjectValues
    doses: tuple[DoseEvent, ...]


class SubjectFailed(Exception):
    """One subject could not be simulated."""


class OneByOneSource(ReadingSource):
    """A source whose simulator takes one subject's values at a time. A subclass gives `simulate`.

    Args:
        study: A resolved study that has a generator.
        parameters: The generator's, each with a typical value.

    Attributes:
        curve_names: The names in the simulator of the curves that are read.
        changing: The covariates that change over time in any arm.
    """

    supports = frozenset({Feature.COVARIATES})
    affordable = 2048

    def __init__(self, study: Study, parameters: Mapping[str, Parameter]) -> None:
        super().__init__(study)
        self.drawn = DrawnParameters(parameters, self.generator.covariances)
        self.dimension = len(self.drawn.random)
        self.curve_names = list(dict.fromkeys(reading.column for reading in self.plan.read.values()))
        self.changing = {name for arm in study.arms for name in arm.joint_covariates.changing}

    @abstractmethod
    def simulate(
        self, subject: SubjectValues, doses: tuple[DoseEvent, ...], times: Floats
    ) -> Mapping[str, Floats]:
        """One subject's curves, each (times,), under their `curve_names`.

        Args:
            subject: The parameters and covariates. A covariate that changes over time comes as `Steps`.
            doses: The subject's own, with the dosed states under the generator's names.
            times: Ascending and distinct, in the study's unit.

        Raises:
            SubjectFailed: If just this subject cannot be simulated.
        """

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """The subjects are shared out between the jobs in batches."""
        return self.curves_of_each([cohort], [normals], jobs)[0]

    def curves_of_each(
        self, cohorts: Sequence[Cohort], normals: Sequence[Floats], jobs: int | None = 1
    ) -> list[Floats]:
        """All their subjects are shared out together, as one cohort may have too few to fill a batch."""
        schedule = cohorts[0].schedule
        samples = as_points(schedule).samples
        subjects = list(chain.from_iterable(map(self._subjects, cohorts, normals)))
        starts = range(0, len(subjects), _SUBJECTS_A_TASK)
        batches = [subjects[start : start + _SUBJECTS_A_TASK] for start in starts]
        points = np.empty((len(subjects), len(samples)))
        with progress_bar("Simulating subjects", len(subjects)) as advance:
            for index, rows in run_tasks(partial(self._batch, samples), batches, jobs):
                points[starts[index] : starts[index] + len(rows)] = rows
                advance(len(rows))
        return np.split(with_gains(schedule, points), np.cumsum([cohort.size for cohort in cohorts[:-1]]))

    def failure(self, subject: Cohort, normals: Floats) -> str:
        """The simulator's reason, with the subject's values."""
        ((values, doses),) = self._subjects(subject, normals)
        named = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        times = np.unique([sample.time for sample in as_points(subject.schedule).samples])
        try:
            self.simulate(values, doses, times)
        except (SubjectFailed, AggdesignError) as error:
            return f"{error} ({named})"
        return f"its curve is not finite ({named})"

    def _doses(self, schedule: Schedule) -> tuple[DoseEvent, ...]:
        return doses_of(renamed(schedule, self.generator.rename))

    def _subjects(self, cohort: Cohort, normals: Floats) -> list[_Subject]:
        """Each subject as `simulate` takes them."""
        columns: dict[str, Sequence[float | Steps]] = {
            name: values.tolist() for name, values in self.drawn.values(normals).items()
        }
        for name, values in covariate_courses(cohort, self.changing).items():
            columns[self.generator.rename.get(name, name)] = values
        dosings, dosing_of = cohort.schedules()
        doses = list(map(self._doses, dosings))
        return [
            _Subject({name: values[row] for name, values in columns.items()}, doses[dosing])
            for row, dosing in enumerate(dosing_of.tolist())
        ]

    def _batch(self, samples: Sequence[SampleEvent], subjects: list[_Subject]) -> Floats:
        """These subjects' curves at these samples, none of which is a collection."""
        times, time_of_sample = np.unique([sample.time for sample in samples], return_inverse=True)
        output_of_sample = np.array([sample.output for sample in samples])
        columns_of_output = {str(name): output_of_sample == name for name in np.unique(output_of_sample)}
        rows = np.full((len(subjects), len(samples)), np.nan)
        for row, subject in zip(rows, subjects, strict=True):
            try:
                curves = self.simulate(subject.values, subject.doses, times.copy())
            except SubjectFailed:
                continue
            for name, columns in columns_of_output.items():
                reading = self.plan.read[name]
                row[columns] = curves[reading.column][time_of_sample[columns]] * reading.scale
        return rows
