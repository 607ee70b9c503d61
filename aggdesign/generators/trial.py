"""Whole trials of individual data, from the generator or else from the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.text.places import within
from aggdesign.core.warnings import Warnings
from aggdesign.generators.arguments import simulate_arguments
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.quantified import higher_limits
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import cohort_of, dimension_of
from aggdesign.observation.simulation import ResidualErrors, censored
from aggdesign.population.arguments import PREDICTION, further_of
from aggdesign.population.draws import normal_draws
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import Schedule

_SCRAMBLES_AN_ARM = 1000  # so that no two arms share their quasi-random subjects


class _SimulatedArm(NamedTuple):
    """What every trial of one arm shares.

    Attributes:
        arm: The arm itself.
        residual_errors: The source's, for its samples.
        lloq: The higher of the source's limit and the model's, on the natural scale or -inf, (samples,).
        dimension: The standard normal numbers that make a subject, before those of the residual errors.
        recorded: The covariates of which a subject's schedule holds their own values.
    """

    arm: Arm
    residual_errors: ResidualErrors
    lloq: Floats
    dimension: int
    recorded: tuple[str, ...]


class TrialSimulator:
    """Simulates any number of trials of one study.

    Args:
        study: A resolved study. Its generator makes the data, or else its model.
        every_covariate: Record each subject's own value of every covariate in their schedule, and not only
            of those that the model uses. It always holds their own doses.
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
        for number, (part, of_arm) in enumerate(zip(self._arms, normals, strict=True), 1):
            rows = slice(start, start + len(of_arm))
            start = rows.stop
            samples = len(part.lloq)
            cohort = self._cohort(number, part.arm, of_arm)
            (arguments,), failures = simulate_arguments(self.source, [cohort], [of_arm], jobs)
            warnings += failures
            for_errors = of_arm[:, of_arm.shape[1] - samples :]
            values[rows, :samples] = part.residual_errors.observe(
                arguments[..., PREDICTION], for_errors, further_of(arguments)
            )
            lloq[rows, :samples] = part.lloq
            arm_schedules, of_subject = cohort.schedules(part.recorded)
            schedule_of[rows] = len(schedules) + of_subject
            schedules += arm_schedules
        reported, limits = censored(values, lloq)
        return IndividualData(tuple(schedules), schedule_of, reported, limits, notes=warnings)

    def _prepared(self, arm: Arm) -> _SimulatedArm:
        of_source = ResidualErrors(arm.schedule, dict(self.source.outputs))
        lloq = higher_limits(arm.schedule, of_source, self.study.model)
        used = self.study.model.covariate_names
        recorded = tuple(
            name for name in arm.joint_covariates.varying if self.every_covariate or name in used
        )
        return _SimulatedArm(arm, of_source, lloq, dimension_of(self.source, arm), recorded)

    def _cohort(self, number: int, arm: Arm, normals: Floats) -> Cohort:
        try:
            return cohort_of(self.source, arm, normals)
        except InputError as error:
            raise within(f"arms[{number}]", error) from None
