"""A generator's population, simulated once on a grid of times and interpolated from then on."""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import Warnings
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.expected import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source, picked_subjects
from aggdesign.generators.subjects import simulate
from aggdesign.likelihood.information.grid import NODES, Grid, breaks_of, refined_grid
from aggdesign.study import Arm, Study
from aggdesign.study.design.schedule import Schedule

_USUAL_SUBJECTS = 4096
_MOST_KEPT = 64  # dosings whose curves are held at once

# The grid:
_PROBES = 8  # the subjects that it is refined for
_TOLERANCE = 1e-4
_NODES_A_DOSE = 240
_MOST_DOSES = 8  # that earn nodes of their own
_PEAK_TIMES = 33  # at which each output's peak is looked for
_FLOOR = 1e-3  # Below this share of its peak, only an output's absolute error matters.
_FLOOR_IF_LOGGED = 1e-5


class StoredSource(Source):
    """A finite sample of a study's population, whose curves cost next to nothing at any sampling times.

    A search under a generator tries thousands of designs, and could not simulate each anew.

    Args:
        study: A resolved study, whose own source gives the subjects.
        span: The earliest and the latest time that will be asked for.
        seed: Of the subjects.
        subjects: How many to store, or None for a usual number. An exported population is stored whole.
        jobs: How many cores may be used.
    """

    dimension = 1

    def __init__(
        self, study: Study, span: tuple[float, float], seed: int, subjects: int | None, jobs: int | None
    ) -> None:
        self.source = source_for(study)
        self.span = span
        self.seed = seed
        self.jobs = jobs
        self.outputs = self.source.outputs
        self.warnings = self.source.warnings
        self.is_quasi_random = self.source.size is None
        self.size = self.source.size or subjects or min(_USUAL_SUBJECTS, self.source.affordable // 4)
        self.names = list(study.model.outputs)
        # Both are keyed by a schedule without its samples.
        self._stored: dict[Schedule, tuple[Grid, Floats]] = {}
        self._arms: dict[Schedule, Arm] = {}

    def stored(self, arm: Arm) -> tuple[Grid, Floats]:
        """The grid and the curves (outputs, nodes, subjects) for an arm's dosing and covariates."""
        dosing = arm.schedule_at([], [])
        if dosing not in self._stored:
            if len(self._stored) >= _MOST_KEPT:
                # The earliest stay, as the study's own arms are among them, and so do the latest.
                del self._stored[list(self._stored)[_MOST_KEPT // 2]]
            self._stored[dosing] = self._simulate(self._arms.setdefault(dosing, arm))
        return self._stored[dosing]

    def at(self, arm: Arm, outputs: Ints, times: Floats) -> Floats:
        """Every stored subject's curve at some samples, (subjects, samples).

        Args:
            arm: Gives the dosing and covariates.
            outputs: The output of each sample, as an index into the model's, (samples,).
            times: (samples,).
        """
        grid, values = self.stored(arm)
        first_nodes, weights = grid.stencils(times)
        by_sample = [
            of_sample @ values[output, first : first + NODES]
            for output, first, of_sample in zip(outputs.tolist(), first_nodes.tolist(), weights, strict=True)
        ]
        return np.array(by_sample).T

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """The stored subjects of the cohort's arm keep the covariates and the doses that they had then."""
        arm = cohort.arm
        assert arm is not None
        samples = cohort.schedule.samples
        outputs = np.array([self.names.index(sample.output) for sample in samples])
        times = np.array([sample.time for sample in samples])
        return picked_subjects(self.at(arm, outputs, times), normals)

    def _simulate(self, arm: Arm) -> tuple[Grid, Floats]:
        """Subjects who fail are left out. An output that the arm does not sample is left at 0."""
        normals = population_normals(self.source, arm, self.size or 0, self.seed)
        grid = self._grid_for(arm, normals[:_PROBES])
        curves, warnings = self._curves_at(arm, normals, grid.times)
        self.warnings += warnings
        curves = curves[~np.isnan(curves).any(axis=(1, 2))]
        values = np.zeros((len(self.names), len(grid.times), len(curves)))
        values[[self.names.index(name) for name in arm.sample_times]] = curves.transpose(1, 2, 0)
        return grid, values

    def _grid_for(self, arm: Arm, probes: Floats) -> Grid:
        """A grid on which the curves of these few subjects can be interpolated."""

        def probe_curves(times: Floats) -> Floats:
            curves, _ = self._curves_at(arm, probes, times)
            return curves.reshape(-1, len(times), 1)

        coarse, _ = self._curves_at(arm, probes, np.linspace(*self.span, _PEAK_TIMES))
        peaks = np.nanmax(np.abs(coarse), axis=(0, 2))
        shares = [_FLOOR_IF_LOGGED if self.outputs[name].transform else _FLOOR for name in arm.sample_times]
        floors = np.tile(np.array(shares) * peaks, len(probes))
        most_nodes = _NODES_A_DOSE * (1 + min(arm.dose_count, _MOST_DOSES))
        grid, _ = refined_grid(
            probe_curves, self.span, breaks_of(arm.schedule), floors, _TOLERANCE, most_nodes
        )
        return grid

    def _curves_at(self, arm: Arm, normals: Floats, times: Floats) -> tuple[Floats, Warnings]:
        """The real source's curves of each output that the arm samples, (subjects, outputs, times)."""
        names = list(arm.sample_times)
        schedule = arm.schedule_at([name for name in names for _ in times], times.tolist() * len(names))
        curves, warnings = simulate(self.source, arm, normals, self.jobs, schedule)
        return curves.reshape(len(curves), len(names), len(times)), warnings
