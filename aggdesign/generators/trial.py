"""Whole trials of individual data, from the generator or else from the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import covariates_of, dimension_of, simulate
from aggdesign.observation.simulation import ResidualErrors, censored
from aggdesign.population.draws import normal_draws
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import ChangeEvent, Schedule

_SCRAMBLES_AN_ARM = 1000  # so that no two arms share their quasi-random subjects


class _SimulatedArm(NamedTuple):
    """What every trial of one arm shares.

    Attributes:
        arm: The arm itself.
        residual_errors: The source's, for its samples.
        lloq: The higher of the source's limit and the model's, on the natural scale or -inf, (samples,).
        dimension: The standard normal numbers that make a subject, before those of the residual errors.
    """

    arm: Arm
    residual_errors: ResidualErrors
    lloq: Floats
    dimension: int


class TrialSimulator:
    """Simulates any number of trials of one study.

    Args:
        study: A resolved study. Its generator makes the data, or else its model.
        every_covariate: Record each subject's value of every distributed covariate in their schedule, and
            not only of those that the model uses.
    """

    def __init__(self, study: Study, every_covariate: bool = False) -> None:
        self.study = study
        self.source = source_for(study)
        self.every_covariate = every_covariate
        self._arms = [self._prepared(arm) for arm in study.arms]

    @property
    def warnings(self) -> Warnings:
        """The source's, which hold for every trial."""
        return self.source.warnings

    def draw(self, rng: np.random.Generator) -> IndividualData:
        """A trial of the study's size. Designs that differ only in their samples get the same subjects."""
        for_subjects = [rng.standard_normal((part.arm.subjects, part.dimension)) for part in self._arms]
        for_errors = [rng.standard_normal((part.arm.subjects, len(part.lloq))) for part in self._arms]
        normals = [np.concatenate(pair, axis=1) for pair in zip(for_subjects, for_errors, strict=True)]
        return self.trial(normals)

    def quasi(self, counts: Sequence[int], seed: int, scramble: int) -> IndividualData:
        """A trial with so many subjects in each arm, as even a sample as Sobol points give."""
        normals = [
            normal_draws(count, part.dimension + len(part.lloq), seed, scramble + _SCRAMBLES_AN_ARM * number)
            for number, (count, part) in enumerate(zip(counts, self._arms, strict=True))
        ]
        return self.trial(normals, jobs=None)

    def trial(self, normals: Sequence[Floats], jobs: int | None = 1) -> IndividualData:
        """The trial of given subjects. One whose simulation fails has no observations.

        Args:
            normals: For each arm, a row of standard normal numbers a subject: `dimension_of` them, and then
                one for the residual error of each sample.
            jobs: How many cores may be used.
        """
        subjects = sum(map(len, normals))
        most_samples = max(len(part.lloq) for part in self._arms)
        values = np.full((subjects, most_samples), np.nan)
        lloq = np.full((subjects, most_samples), -np.inf)
        schedule_of = np.empty(subjects, np.int64)
        schedules: list[Schedule] = []
        warnings = self.warnings
        start = 0
        for part, of_arm in zip(self._arms, normals, strict=True):
            rows = slice(start, start + len(of_arm))
            start = rows.stop
            samples = len(part.lloq)
            curves, failures = simulate(self.source, part.arm, of_arm, jobs)
            warnings += failures
            for_errors = of_arm[:, of_arm.shape[1] - samples :]
            values[rows, :samples] = part.residual_errors.observe(curves, for_errors)
            lloq[rows, :samples] = part.lloq
            arm_schedules = self._schedules(part.arm, of_arm)
            schedule_of[rows] = len(schedules) + np.arange(len(arm_schedules))
            schedules += arm_schedules
        reported, limits = censored(values, lloq)
        return IndividualData(tuple(schedules), schedule_of, reported, limits, notes=warnings)

    def _prepared(self, arm: Arm) -> _SimulatedArm:
        of_source = ResidualErrors(arm.schedule, dict(self.source.outputs))
        of_model = ResidualErrors(arm.schedule, dict(self.study.model.outputs))
        lloq = np.maximum(of_source.limits, of_model.limits)
        return _SimulatedArm(arm, of_source, lloq, dimension_of(self.source, arm))

    def _schedules(self, arm: Arm, normals: Floats) -> list[Schedule]:
        """One for each subject, with their own covariates; or just the arm's, if none need be recorded."""
        used = self.study.model.covariate_names
        names = [name for name in arm.distributions if self.every_covariate or name in used]
        if not names:
            return [arm.schedule]
        drawn = covariates_of(self.source, arm, normals)
        by_subject = np.column_stack([drawn[name] for name in names]).tolist()
        return [_with_covariates(arm.schedule, dict(zip(names, row, strict=True))) for row in by_subject]


def _with_covariates(schedule: Schedule, values: dict[str, float]) -> Schedule:
    covariates = tuple((dict(schedule.covariates) | values).items())
    events = (
        event._replace(covariates=covariates) if isinstance(event, ChangeEvent) else event
        for event in schedule.events
    )
    return Schedule(tuple(events), covariates)
