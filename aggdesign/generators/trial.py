"""Whole trials of individual data, from the generator or else from the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import covariates_of, dimension_of, simulate
from aggdesign.observation.simulation import ResidualErrors, censored
from aggdesign.population.draws import normal_draws
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import ChangeEvent, Schedule


class TrialSimulator:
    def __init__(self, study: Study, every_covariate: bool = False) -> None:
        """Subjects get schedules of their own for the covariates that the model uses, or for every one."""
        self.study, self.source, self.every_covariate = study, source_for(study), every_covariate
        self.noises = [ResidualErrors(arm.schedule, dict(self.source.outputs)) for arm in study.arms]
        self.limits = [
            np.maximum(noise.limits, ResidualErrors(arm.schedule, dict(study.model.outputs)).limits)
            for arm, noise in zip(study.arms, self.noises, strict=True)
        ]
        self.widths = [
            dimension_of(self.source, arm) + len(x) for arm, x in zip(study.arms, self.limits, strict=True)
        ]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.source.notes

    def draw(self, rng: np.random.Generator) -> IndividualData:
        """A trial of the study's size. Designs that differ only in their samples get the same subjects."""
        shapes = [(arm.subjects, dimension_of(self.source, arm)) for arm in self.study.arms]
        subjects = [rng.standard_normal(shape) for shape in shapes]
        errors = [
            rng.standard_normal((len(x), len(limits)))
            for x, limits in zip(subjects, self.limits, strict=True)
        ]
        return self.trial([np.concatenate(pair, axis=1) for pair in zip(subjects, errors, strict=True)])

    def quasi(self, counts: Sequence[int], seed: int, scramble: int) -> IndividualData:
        """A trial with these subjects in each arm, as even a sample as Sobol points give."""
        shapes = enumerate(zip(counts, self.widths, strict=True))
        return self.trial([normal_draws(*shape, seed, scramble + 1000 * arm) for arm, shape in shapes], None)

    def trial(self, normals: Sequence[Floats], jobs: int | None = 1) -> IndividualData:
        """For each arm, a row of standard normal numbers a subject. One who fails has no observations."""
        total, width = sum(map(len, normals)), max(map(len, self.limits))
        values, limits = np.full((total, width), np.nan), np.full((total, width), -np.inf)
        schedules, schedule_of, notes, start = list[Schedule](), np.empty(total, np.int64), self.warnings, 0
        for arm, noise, limit, own in zip(self.study.arms, self.noises, self.limits, normals, strict=True):
            curves, failures = simulate(self.source, arm, own, jobs)
            rows = slice(start, start := start + len(own))
            values[rows, : len(limit)] = noise.observe(curves, own[:, own.shape[1] - len(limit) :])
            limits[rows, : len(limit)], notes = limit, notes + failures
            personal = self._schedules(arm, own)
            schedule_of[rows] = len(schedules) + np.arange(len(personal))
            schedules += personal
        return replace(IndividualData(tuple(schedules), schedule_of, *censored(values, limits)), notes=notes)

    def _schedules(self, arm: Arm, normals: Floats) -> list[Schedule]:
        used = self.study.model.covariate_names
        names = [name for name in arm.distributions if self.every_covariate or name in used]
        if not names:
            return [arm.schedule]
        drawn, found = covariates_of(self.source, arm, normals), []
        for row in np.column_stack([drawn[name] for name in names]).tolist():
            own = tuple((dict(arm.schedule.covariates) | dict(zip(names, row, strict=True))).items())
            events = (
                x._replace(covariates=own) if isinstance(x, ChangeEvent) else x for x in arm.schedule.events
            )
            found.append(Schedule(tuple(events), own))
        return found
