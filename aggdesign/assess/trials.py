"""A study as a trial: its population and information, and the large trials that stand for expected data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.likelihood.defaults import information_method, method_for, usual_estimator
from aggdesign.likelihood.method import InformationRequest, Method
from aggdesign.population.population import Population, population_for
from aggdesign.population.samples import samples_of
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

MOST_SUBJECTS = 2**14
_FEWEST_IN_AN_ARM = 4


def population_of(study: Study) -> Population:
    """The model's population on the study's design. A study that has nothing to assess is refused."""
    if not study.arms:
        fix = "Add [[arms]] with subjects, doses and samples"
        raise InputError("The study has no arms", fix, file=study.source)
    population = population_for(study.model, (arm.schedule for arm in study.arms))
    if not population.names:
        cause = "Every parameter is fixed, so nothing is estimated"
        raise InputError(cause, place="model", file=study.source)
    return population


def planned_method(study: Study) -> Method | None:
    """The estimator that `[analysis]` says the trial will use. None if it names none."""
    if study.analysis.method is None:
        return None
    try:
        return method_for(study.model, study.analysis.method)
    except InputError as error:
        raise InputError(error.cause, error.fix, "analysis.method") from None


def precision_method(study: Study) -> Method:
    """The usual one for standard errors. Under a generator it must also fit, which `exact` does slowly."""
    if study.generator is None:
        return information_method(study.model)
    return usual_estimator(population_of(study), "fo")


def total_information(study: Study, method: Method, request: InformationRequest) -> Floats:
    """The information in all the study's subjects, without any prior, (parameters, parameters)."""
    by_arm = method.information(request, study.arms)
    of_arms = [arm.subjects * of_subject.matrix for arm, of_subject in zip(study.arms, by_arm, strict=True)]
    return np.sum(of_arms, axis=0)


def enlarged_total(sizes: Floats, times: int, least: int) -> float:
    """The subjects in a trial `times` as large as arms of these sizes, up to MOST_SUBJECTS.

    It has more where that is needed to reach `least`, or to leave a few subjects in the smallest arm.
    """
    wanted = min(times * sizes.sum(), MOST_SUBJECTS)
    return max(least, wanted, _FEWEST_IN_AN_ARM * sizes.sum() / sizes.min())


def enlarged(study: Study, times: int, least: int) -> list[int]:
    """Subjects for each arm of such a trial, in the study's proportions.

    The total is raised to a power of two, which keeps Sobol points balanced.
    """
    sizes = np.array([arm.subjects for arm in study.arms], dtype=np.float64)
    total = 2 ** np.ceil(np.log2(enlarged_total(sizes, times, least)))
    return np.round(sizes * total / sizes.sum()).astype(int).tolist()


class Pool:
    """Stored subjects, from which trials of the study's size are drawn without simulating again.

    Args:
        study: Gives the sizes of the arms.
        scrambles: Large quasi-random trials, each from an independent scramble of the Sobol points.
        counts: The subjects that each of those has, arm after arm.

    Attributes:
        subjects: All the scrambles as one data set.
        sizes: The study's subjects in each arm.
        rows: For each arm, its rows of `subjects`, (scrambles, count).
    """

    def __init__(self, study: Study, scrambles: Sequence[IndividualData], counts: Sequence[int]) -> None:
        self.subjects = _joined(scrambles)
        self.sizes = [arm.subjects for arm in study.arms]
        schedules = samples_of(self.subjects.schedules, tuple(study.model.outputs))
        self._samples = schedules.sizes[self.subjects.schedule_of]
        rows = np.arange(len(self.subjects.values)).reshape(len(scrambles), -1)
        self.rows = np.split(rows, np.cumsum(counts)[:-1], axis=1)

    def choose(self, rng: np.random.Generator) -> Ints:
        """The rows of one trial, drawn with replacement within each arm."""
        arms = zip(self.rows, self.sizes, strict=True)
        return np.concatenate([rows.flat[rng.integers(rows.size, size=size)] for rows, size in arms])

    def draw(self, rng: np.random.Generator) -> IndividualData:
        """The trial whose rows `choose` gives for the same random stream."""
        rows = self.choose(rng)
        schedules = self.subjects.schedules
        schedule_of = self.subjects.schedule_of[rows]
        if len(schedules) > len(self.sizes):  # Subjects have schedules of their own, and few are used.
            used, schedule_of = np.unique(schedule_of, return_inverse=True)
            schedules = tuple(schedules[index] for index in used)
        columns = slice(self._samples[rows].max())  # With repeated events, subjects differ in these.
        limits = None if self.subjects.limits is None else self.subjects.limits[rows, columns]
        return IndividualData(schedules, schedule_of, self.subjects.values[rows, columns], limits)

    def gradient_moments(self, scores: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of a trial's summed scores, as each scramble gives them.

        Scores are centred within each arm, because the sizes of the arms are fixed.

        Args:
            scores: Each stored subject's gradient of the objective, (subjects, parameters).

        Returns:
            The means (scrambles, parameters) and the covariances (scrambles, parameters, parameters).
        """
        means = []
        covariances = []
        for rows, size in zip(self.rows, self.sizes, strict=True):
            of_arm = scores[rows]
            centred = of_arm - of_arm.mean(axis=(0, 1))
            means.append(size * of_arm.mean(axis=1))
            covariances.append(size * centred.transpose(0, 2, 1) @ centred / rows.shape[1])
        return np.sum(means, axis=0), np.sum(covariances, axis=0)


def _joined(trials: Sequence[IndividualData]) -> IndividualData:
    """The subjects of all the trials, in order, with their schedules listed once if those are the same."""
    first = trials[0]
    if all(trial.schedules == first.schedules for trial in trials):
        schedules = first.schedules
        schedule_of = [trial.schedule_of for trial in trials]
    else:
        schedules = tuple(schedule for trial in trials for schedule in trial.schedules)
        offsets = np.cumsum([0, *(len(trial.schedules) for trial in trials[:-1])])
        schedule_of = [trial.schedule_of + offset for trial, offset in zip(trials, offsets, strict=True)]
    limits = None
    if any(trial.limits is not None for trial in trials):
        limits = _stacked(
            [np.full_like(trial.values, np.nan) if trial.limits is None else trial.limits for trial in trials]
        )
    return replace(
        first,
        schedules=schedules,
        schedule_of=np.concatenate(schedule_of),
        values=_stacked([trial.values for trial in trials]),
        limits=limits,
        ids=(),
    )


def _stacked(tables: Sequence[Floats]) -> Floats:
    """One below the other, each filled out with NaN to the widest."""
    width = max(table.shape[1] for table in tables)
    padded = [
        np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=np.nan) for table in tables
    ]
    return np.concatenate(padded)
