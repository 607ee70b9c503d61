"""Large quasi-random trials: what an estimator is fitted to in the limit, and what `predict` resamples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.population.population import Population, population_for
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

MOST_SUBJECTS = 2**14


def population_of(study: Study) -> Population:
    """The model's population on the study's design. A study that has nothing to assess is refused."""
    if not study.arms:
        raise InputError(
            "The study has no arms", "Add [[arms]] with subjects, doses and samples", file=study.source
        )
    population = population_for(study.model, (arm.schedule for arm in study.arms))
    if not population.names:
        raise InputError(
            "Every parameter is fixed, so nothing is estimated", place="model", file=study.source
        )
    return population


def enlarged(study: Study, times: int, least: int) -> list[int]:
    """Subjects for each arm of a trial about `times` as large, in the study's proportions.

    The total is a power of two, which keeps Sobol points balanced.
    """
    sizes = np.array([arm.subjects for arm in study.arms], dtype=np.float64)
    total = 2 ** np.ceil(
        np.log2(max(least, min(times * sizes.sum(), MOST_SUBJECTS), 4 * sizes.sum() / sizes.min()))
    )
    return np.round(sizes * total / sizes.sum()).astype(int).tolist()


class Pool:
    """Stored subjects, from which trials of the study's size are drawn without simulating again."""

    def __init__(self, study: Study, scrambles: Sequence[IndividualData], counts: Sequence[int]) -> None:
        """Each scramble has `counts` subjects, arm after arm."""
        self.subjects = _joined(scrambles)
        self.sizes = [arm.subjects for arm in study.arms]
        rows = np.arange(len(self.subjects.values)).reshape(len(scrambles), -1)
        self.rows = np.split(rows, np.cumsum(counts)[:-1], axis=1)
        """For each arm, its rows of `subjects`, a line a scramble."""

    def choose(self, rng: np.random.Generator) -> Ints:
        """The rows of one trial, drawn with replacement within each arm."""
        arms = zip(self.rows, self.sizes, strict=True)
        return np.concatenate([rows.flat[rng.integers(rows.size, size=size)] for rows, size in arms])

    def draw(self, rng: np.random.Generator) -> IndividualData:
        rows, pool = self.choose(rng), self.subjects
        schedules, schedule_of = pool.schedules, pool.schedule_of[rows]
        if len(schedules) > len(self.sizes):
            used, schedule_of = np.unique(schedule_of, return_inverse=True)
            schedules = tuple(schedules[index] for index in used)
        limits = None if pool.limits is None else pool.limits[rows]
        return IndividualData(schedules, schedule_of, pool.values[rows], limits)

    def gradient_moments(self, scores: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of a trial's summed scores, as each scramble gives them.

        Scores are centred within each arm, because the sizes of the arms are fixed.
        """
        means, covariances = [], []
        for rows, size in zip(self.rows, self.sizes, strict=True):
            centred = scores[rows] - scores[rows].mean(axis=(0, 1))
            means.append(size * scores[rows].mean(axis=1))
            covariances.append(size * centred.transpose(0, 2, 1) @ centred / rows.shape[1])
        return np.sum(means, axis=0), np.sum(covariances, axis=0)


def _joined(trials: Sequence[IndividualData]) -> IndividualData:
    first = trials[0]
    shared = all(trial.schedules == first.schedules for trial in trials)
    offsets = np.cumsum([0, *(0 if shared else len(trial.schedules) for trial in trials[:-1])])
    limits = [np.full_like(one.values, np.nan) if one.limits is None else one.limits for one in trials]
    return replace(
        first,
        schedules=first.schedules if shared else tuple(one for trial in trials for one in trial.schedules),
        schedule_of=np.concatenate([one.schedule_of + at for one, at in zip(trials, offsets, strict=True)]),
        values=np.concatenate([trial.values for trial in trials]),
        limits=None if all(trial.limits is None for trial in trials) else np.concatenate(limits),
        ids=(),
    )
