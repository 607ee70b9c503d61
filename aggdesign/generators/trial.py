"""Whole trials of individual data, from the generator or else from the model."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.text.places import within
from aggdesign.core.warnings import Warnings
from aggdesign.generators.arguments import simulate_arguments
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import cohort_of, curves_at, dimension_of
from aggdesign.observation.assay import AssayRange, assay_range
from aggdesign.observation.events.cumulative import SCANNED_SUBJECTS, scanned_edges
from aggdesign.observation.events.simulation import FollowedArm, with_events
from aggdesign.observation.simulation import ResidualErrors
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
        limits: The tighter of the source's and the model's, (samples,).
        dimension: The standard normal numbers that make a subject, before those of the residual errors.
        recorded: The covariates of which a subject's schedule holds their own values.
    """

    arm: Arm
    residual_errors: ResidualErrors
    limits: AssayRange
    dimension: int
    recorded: tuple[str, ...]

    @property
    def samples(self) -> int:
        """How many each subject is planned to have."""
        return len(self.limits.lower)


class TrialSimulator:
    """Simulates any number of trials of one study.

    Args:
        study: A resolved study. Its generator makes the data, or else its model.
        every_covariate: Record each subject's own value of every covariate in their schedule, and not only
            of those that the model uses. It always holds their own doses.
        as_planned: Keep the planned samples of a hazard, with no events drawn, as for a template.
    """

    def __init__(self, study: Study, every_covariate: bool = False, as_planned: bool = False) -> None:
        self.study = study
        self.source = source_for(study)
        self.every_covariate = every_covariate
        self.as_planned = as_planned
        self._arms = [self._prepared(arm) for arm in study.arms]

    @property
    def warnings(self) -> Warnings:
        """The source's, which hold for every trial."""
        return self.source.warnings

    def draw(self, rng: np.random.Generator) -> IndividualData:
        """A trial of the study's size. Designs that differ only in their samples get the same subjects."""
        for_subjects = [rng.standard_normal((part.arm.subjects, part.dimension)) for part in self._arms]
        for_errors = [rng.standard_normal((part.arm.subjects, part.samples)) for part in self._arms]
        normals = [np.concatenate(pair, axis=1) for pair in zip(for_subjects, for_errors, strict=True)]
        return self.trial(normals)

    def quasi(self, counts: Sequence[int], seed: int, scramble: int) -> IndividualData:
        """A trial with so many subjects in each arm, as even a sample as Sobol points give."""
        normals = [
            normal_draws(count, part.dimension + part.samples, seed, scramble + _SCRAMBLES_AN_ARM * number)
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
        most_samples = max(part.samples for part in self._arms)
        values = np.full((subjects, most_samples), np.nan)
        assay = AssayRange(np.full_like(values, -np.inf), np.full_like(values, np.inf))
        followed = []
        schedule_of = np.empty(subjects, np.int64)
        schedules: list[Schedule] = []
        warnings = self.warnings
        start = 0
        for number, (part, of_arm) in enumerate(zip(self._arms, normals, strict=True), 1):
            rows = slice(start, start + len(of_arm))
            start = rows.stop
            samples = part.samples
            cohort = self._cohort(number, part.arm, of_arm)
            (arguments,), failures = simulate_arguments(self.source, [cohort], [of_arm], jobs)
            warnings += failures
            for_errors = of_arm[:, of_arm.shape[1] - samples :]
            values[rows, :samples] = part.residual_errors.observe(
                arguments[..., PREDICTION], for_errors, further_of(arguments)
            )
            assay.lower[rows, :samples], assay.upper[rows, :samples] = part.limits
            if not self.as_planned:
                hazards = partial(self._hazards, part.arm, of_arm, jobs)
                edges = self._edges[number - 1]
                followed.append(FollowedArm(part.arm.schedule, rows, for_errors, hazards, edges))
            arm_schedules, of_subject = cohort.schedules(part.recorded)
            schedule_of[rows] = len(schedules) + of_subject
            schedules += arm_schedules
        reported, limits = assay.censor(values)
        data = IndividualData(tuple(schedules), schedule_of, reported, limits, notes=warnings)
        if self.as_planned:
            return data
        return with_events(data, self.source.outputs, followed, table=self.source.table)

    def _hazards(
        self, arm: Arm, normals: Floats, jobs: int | None, output: str, times: Floats, rows: Ints
    ) -> Floats:
        """The curve (rows, times) of some of the arm's subjects."""
        return curves_at(self.source, arm, normals[rows], [output] * len(times), list(times), jobs)

    def _prepared(self, arm: Arm) -> _SimulatedArm:
        of_source = ResidualErrors(arm.schedule, dict(self.source.outputs))
        limits = assay_range(arm.schedule, self.source.outputs, self.study.model.outputs)
        used = self.study.model.covariate_names
        recorded = tuple(
            name for name in arm.joint_covariates.varying if self.every_covariate or name in used
        )
        return _SimulatedArm(arm, of_source, limits, dimension_of(self.source, arm), recorded)

    @cached_property
    def _edges(self) -> list[dict[str, Floats]]:
        """Where each arm's hazards change briefly. The same subjects are scanned for every trial."""
        followed = [name for name, output in self.source.outputs.items() if output.form.is_followed]
        return [{name: self._scanned(part, name) for name in followed} for part in self._arms]

    def _scanned(self, part: _SimulatedArm, name: str) -> Floats:
        normals = np.random.default_rng(0).standard_normal((SCANNED_SUBJECTS, part.dimension))
        hazards = partial(self._hazards, part.arm, normals, 1)
        return scanned_edges(hazards, name, part.arm.schedule, np.arange(len(normals)))

    def _cohort(self, number: int, arm: Arm, normals: Floats) -> Cohort:
        try:
            return cohort_of(self.source, arm, normals)
        except InputError as error:
            raise within(f"arms[{number}]", error) from None
