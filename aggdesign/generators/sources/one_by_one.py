"""What SBML models and Python functions share: subjects are drawn here and simulated one at a time."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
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
from aggdesign.generators.source import Source, renamed
from aggdesign.generators.sources.steps import Steps, covariate_courses
from aggdesign.generators.support import Feature
from aggdesign.population.draws import matrix_root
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


class OneByOneSource(Source):
    """A source whose simulator takes one subject's values at a time. A subclass gives `simulate`.

    Args:
        study: A resolved study that has a generator.
        parameters: The generator's, each with a typical value.

    Attributes:
        curve_names: For each output of the fitted model, the name of its curve in the simulator: its `from`,
            or else the generator's name of the output.
        changing: The covariates that change over time in any arm.
        random: The parameters that vary between subjects, in the order of a subject's normal numbers.
        root: Of their covariance matrix, (dimension, dimension).
    """

    supports = frozenset({Feature.COVARIATES})
    affordable = 2048

    def __init__(self, study: Study, parameters: Mapping[str, Parameter]) -> None:
        generator = study.generator
        assert generator is not None
        self.generator = generator
        self.parameters = parameters
        self.outputs = generator.errors(study.model)
        self.curve_names = {
            name: output.source or generator.output_key(name) for name, output in self.outputs.items()
        }
        self.changing = {name for arm in study.arms for name in arm.joint_covariates.changing}
        self.random = [name for name, parameter in parameters.items() if parameter.iiv]
        self.dimension = len(self.random)
        omega = np.diag([parameters[name].iiv or 0.0 for name in self.random])
        for pair in generator.covariances:
            i, j = map(self.random.index, pair.between)
            omega[i, j] = omega[j, i] = generator.covariance(pair)
        self.root = matrix_root(omega.reshape(self.dimension, self.dimension))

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

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """Those that the generator lists."""
        return self.parameters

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
        etas = dict(zip(self.random, (normals @ self.root.T).T, strict=True))
        columns: dict[str, Sequence[float | Steps]] = {
            name: np.broadcast_to(_individual(parameter, etas.get(name)), cohort.size).tolist()
            for name, parameter in self.parameters.items()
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
                curve = curves[self.curve_names[name]]
                row[columns] = curve[time_of_sample[columns]] * (self.outputs[name].scale or 1.0)
        return rows


def _individual(parameter: Parameter, etas: Floats | None) -> Floats | float:
    """The subjects' values of a parameter, on the natural scale."""
    if etas is None:
        return parameter.value
    if parameter.link == "logit":
        return 1 / (1 + (1 / parameter.value - 1) * np.exp(-etas))
    if parameter.link == "log":
        return parameter.value * np.exp(etas)
    return parameter.value + etas
