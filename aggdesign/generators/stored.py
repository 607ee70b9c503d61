"""A generator's population, simulated once on a grid of times and interpolated from then on."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.generators.expected import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import simulate
from aggdesign.likelihood.information.grid import Grid, breaks_of, refined_grid
from aggdesign.study import Arm, Study
from aggdesign.study.design.schedule import SampleEvent, Schedule

SUBJECTS = 4096
_PROBES, _TOLERANCE, _MOST_KEPT = 8, 1e-4, 64


class StoredSource(Source):
    dimension = 1

    def __init__(
        self, study: Study, span: tuple[float, float], seed: int, subjects: int | None, jobs: int | None
    ) -> None:
        self.source, self.span, self.seed, self.jobs = source_for(study), span, seed, jobs
        self.outputs, self.notes, self.even = self.source.outputs, self.source.notes, self.source.size is None
        self.size = self.source.size or subjects or min(SUBJECTS, self.source.affordable // 4)
        self.names = list(study.model.outputs)
        self._stored: dict[Schedule, tuple[Grid, Floats]] = {}
        self._arms: dict[Schedule, Arm] = {}

    def stored(self, arm: Arm) -> tuple[Grid, Floats]:
        """The grid and the curves (outputs, nodes, subjects) for an arm's dosing and covariates."""
        key = arm.schedule_at([], [])
        if key not in self._stored:
            if len(self._stored) >= _MOST_KEPT:
                del self._stored[list(self._stored)[_MOST_KEPT // 2]]
            self._stored[key] = self._simulate(self._arms.setdefault(key, arm))
        return self._stored[key]

    def _simulate(self, arm: Arm) -> tuple[Grid, Floats]:
        names, normals = list(arm.samples), population_normals(self.source, arm, self.size or 0, self.seed)

        def curves(times: Floats, count: int = _PROBES) -> tuple[Floats, tuple[str, ...]]:
            schedule = arm.schedule_at([name for name in names for _ in times], times.tolist() * len(names))
            found, notes = simulate(self.source, arm, normals[:count], self.jobs, schedule)
            return found.reshape(len(found), len(names), len(times)), notes

        peaks = np.nanmax(np.abs(curves(np.linspace(*self.span, 33))[0]), axis=(0, 2))
        floors = np.tile(
            [
                (1e-5 if self.outputs[name].transform else 1e-3) * peak
                for name, peak in zip(names, peaks, strict=True)
            ],
            min(_PROBES, len(normals)),
        )
        most = 240 * (1 + min(arm.dose_count, 8))
        grid = refined_grid(
            lambda times: curves(times)[0].reshape(-1, len(times), 1),
            self.span,
            breaks_of(arm.schedule),
            floors,
            _TOLERANCE,
            most,
        )[0]
        found, notes = curves(grid.times, len(normals))
        self.notes += notes
        found = found[~np.isnan(found).any(axis=(1, 2))]
        values = np.zeros((len(self.names), len(grid.times), len(found)))
        values[[self.names.index(name) for name in names]] = found.transpose(1, 2, 0)
        return grid, values

    def at(self, arm: Arm, outputs: Ints, times: Floats) -> Floats:
        """Every subject's curve at these samples: (subjects, samples)."""
        grid, values = self.stored(arm)
        first, weights = grid.stencils(times)
        rows = zip(outputs.tolist(), first.tolist(), weights, strict=True)
        return np.array([own @ values[output, node : node + len(own)] for output, node, own in rows]).T

    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        from scipy.special import ndtr

        arm = self._arms[
            schedule._replace(events=tuple(x for x in schedule.events if not isinstance(x, SampleEvent)))
        ]
        samples = schedule.samples
        table = self.at(
            arm, np.array([self.names.index(x.output) for x in samples]), np.array([x.time for x in samples])
        )
        return table[np.minimum((ndtr(normals[:, 0]) * len(table)).astype(np.int64), len(table) - 1)]
