"""What SBML models and Python functions share: subjects are drawn here and simulated one at a time."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar
from aggdesign.generators.source import Source, doses_of, renamed
from aggdesign.generators.support import Feature
from aggdesign.population.draws import matrix_root
from aggdesign.study import Parameter, Study
from aggdesign.study.design.schedule import DoseEvent, Schedule

_TASK = 64
"""Subjects a task."""


class SubjectFailed(Exception):
    """One subject could not be simulated."""


class OneByOneSource(Source):
    supports = frozenset({Feature.COVARIATES})
    affordable = 2048

    def __init__(self, study: Study, parameters: Mapping[str, Parameter]) -> None:
        assert study.generator is not None
        self.generator, self.parameters = study.generator, parameters
        self.outputs = self.generator.errors(study.model)
        self.random = [name for name, parameter in parameters.items() if parameter.iiv]
        self.dimension = len(self.random)
        omega = np.diag([parameters[name].iiv or 0.0 for name in self.random])
        for pair in self.generator.covariances:
            i, j = map(self.random.index, pair.between)
            omega[i, j] = omega[j, i] = self.generator.covariance(pair)
        self.root = matrix_root(omega.reshape(self.dimension, self.dimension))

    @abstractmethod
    def simulate(
        self, subject: dict[str, float], doses: tuple[DoseEvent, ...], times: Floats
    ) -> Mapping[str, Floats]:
        """One subject's curve of each output at ascending, distinct times. It may raise SubjectFailed.

        `subject` holds parameters and covariates, and `doses` the dosed states, under the generator's
        names. The curves are keyed by `from`, or else by the generator's name of the output.
        """

    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        subjects = self._subjects(schedule, normals, covariates)
        batches = [subjects[start : start + _TASK] for start in range(0, len(subjects), _TASK)]
        curves = np.empty((len(subjects), len(schedule.samples)))
        with progress_bar("Simulating subjects", len(subjects)) as advance:
            for index, rows in run_tasks(partial(self._batch, schedule), batches, jobs):
                curves[index * _TASK : index * _TASK + len(rows)] = rows
                advance(len(rows))
        return curves

    def failure(self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]) -> str:
        subject = self._subjects(schedule, normals, covariates)[0]
        values = ", ".join(f"{name} = {value:.4g}" for name, value in subject.items())
        try:
            times = np.unique([sample.time for sample in schedule.samples])
            self.simulate(subject, doses_of(renamed(schedule, self.generator.rename)), times)
        except (SubjectFailed, AggdesignError) as error:
            return f"{error} ({values})"
        return f"its curve is not finite ({values})"

    def _subjects(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats]
    ) -> list[dict[str, float]]:
        effects = dict(zip(self.random, (normals @ self.root.T).T, strict=True))
        given: dict[str, Floats | float] = {**dict(schedule.covariates), **covariates}
        columns = {
            name: _individual(parameter, effects.get(name)) for name, parameter in self.parameters.items()
        }
        columns |= {self.generator.rename.get(name, name): value for name, value in given.items()}
        lists = {name: np.broadcast_to(value, len(normals)).tolist() for name, value in columns.items()}
        return [{name: values[row] for name, values in lists.items()} for row in range(len(normals))]

    def _batch(self, schedule: Schedule, subjects: list[dict[str, float]]) -> Floats:
        samples, doses = schedule.samples, doses_of(renamed(schedule, self.generator.rename))
        times, places = np.unique([sample.time for sample in samples], return_inverse=True)
        names = np.array([sample.output for sample in samples])
        columns = {str(name): names == name for name in np.unique(names)}
        rows = np.full((len(subjects), len(samples)), np.nan)
        for row, subject in zip(rows, subjects, strict=True):
            try:
                curves = self.simulate(subject, doses, times.copy())
            except SubjectFailed:
                continue
            for name, chosen in columns.items():
                error = self.outputs[name]
                curve = curves[error.source or self.generator.output_key(name)]
                row[chosen] = curve[places[chosen]] * (error.scale or 1.0)
        return rows


def _individual(parameter: Parameter, effect: Floats | None) -> Floats | float:
    if effect is None:
        return parameter.value
    if parameter.link == "logit":
        return 1 / (1 + (1 / parameter.value - 1) * np.exp(-effect))
    return parameter.value * np.exp(effect) if parameter.link == "log" else parameter.value + effect
