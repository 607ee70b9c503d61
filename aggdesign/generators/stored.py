"""A generator's population, simulated once on a grid of times and interpolated from then on."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import Warnings
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.effort import Portion, normals_by_stratum, strata_share_subjects
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source, picked_subjects
from aggdesign.generators.subjects import simulate
from aggdesign.likelihood.information.grid import NODES, Grid, breaks_of, refined_grid
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.study import Arm, Study
from aggdesign.study.design.schedule import Schedule

_USUAL_SUBJECTS = 4096
_FEWEST_IN_A_STRATUM = 32

# The grid:
_PROBES = 8  # the subjects that it is refined for
_TOLERANCE = 1e-4
_NODES_A_DOSE = 240
_MOST_DOSES = 8  # that earn nodes of their own
_PEAK_TIMES = 33  # at which each output's peak is looked for
_FLOOR = 1e-3  # Below this share of its peak, only an output's absolute error matters.
_FLOOR_IF_LOGGED = 1e-5

_Collection = tuple[str, float, float]
"""Its output, start and end."""


class _Key(NamedTuple):
    """What an arm's curves depend on: its schedule without the samples, and who its subjects are."""

    dosing: Schedule
    population: Hashable


class _Stored(NamedTuple):
    """The subjects of one arm or stratum.

    Attributes:
        outputs: Those that were simulated on the grid.
        normals: What makes each subject, (subjects, dimension).
        grid: The times of the curves, or None if there are only collections.
        values: (outputs, nodes, subjects).
        gains: (subjects,), for each collection that has been asked for.
    """

    outputs: list[str]
    normals: Floats
    grid: Grid | None
    values: Floats
    gains: dict[_Collection, Floats]


class StoredSource(Source):
    """A finite sample of a study's population, whose curves cost next to nothing at any sampling times.

    A search under a generator tries thousands of designs, and could not simulate each anew.

    Args:
        study: A resolved study, whose own source gives the subjects.
        span: The earliest and the latest time that will be asked for.
        seed: Of the subjects.
        subjects: How many to store for an arm, or None for a usual number. An exported population is stored
            whole.
        jobs: How many cores may be used.
        stretches: Those of the span that samples may take. A long regimen has too many doses to follow them
            all closely, and these come first. Default: none do.
    """

    dimension = 1
    most_kept = 64
    """Dosings whose curves are held at once."""

    def __init__(
        self,
        study: Study,
        span: tuple[float, float],
        seed: int,
        subjects: int | None,
        jobs: int | None,
        stretches: Sequence[tuple[float, float]] = (),
    ) -> None:
        self.stretches = stretches
        self.source = source_for(study)
        self.span = span
        self.seed = seed
        self.jobs = jobs
        self.outputs = self.source.outputs
        self.table = self.source.table
        self.independent = self.source.independent
        self.warnings = self.source.warnings
        self.is_quasi_random = self.source.size is None
        self.size = self.source.size or subjects or min(_USUAL_SUBJECTS, self.source.affordable // 4)
        self.names = list(study.model.outputs)
        self.model = study.model
        self.generator = study.generator
        self._portions: dict[Hashable, Portion] = {}
        self._stored: dict[_Key, _Stored] = {}

    def strata(self, arm: Arm) -> list[tuple[float, Arm]]:
        """The arm's strata with their shares, few enough for a search. They share its stored subjects."""
        parts = strata(self.model, arm, COARSE, self.generator)
        if len(parts) > 1 and strata_share_subjects(self.model, arm):
            for number, (_, stratum) in enumerate(parts):
                self._portions.setdefault(_population_of(stratum), Portion(number, len(parts)))
        return parts

    def stored(self, arm: Arm, outputs: Iterable[str] = ()) -> _Stored:
        """The subjects of an arm's dosing and covariates, with the curves that it samples and these too."""
        key = _Key(arm.schedule_at([], []), _population_of(arm))
        known = self._stored.get(key)
        collected = {output for output, _ in arm.collections}
        at_points = [output for output in arm.sample_times if output not in collected]
        names = list(dict.fromkeys([*(known.outputs if known else ()), *at_points, *outputs]))
        if known is None or len(names) > len(known.outputs):
            while sum(1 / self._portion(other).among for other in self._stored) >= self.most_kept:
                # The earliest stay, as the study's own arms are among them, and so do the latest.
                del self._stored[list(self._stored)[-self.most_kept // 2]]
            known = self._stored[key] = self._simulate(arm, names, self._portion(key))
        return known

    def at(self, arm: Arm, outputs: Ints, times: Floats) -> Floats:
        """Every stored subject's curve at some samples, (subjects, samples).

        Args:
            arm: Gives the dosing and covariates. The end of one of its collections stands for the collection.
            outputs: The output of each sample, as an index into the model's, (samples,).
            times: (samples,).
        """
        names = [self.names[output] for output in outputs.tolist()]
        starts = list(map(arm.collections.get, zip(names, times.tolist(), strict=True)))
        return self._at(arm, names, times, starts)

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """The stored subjects keep the covariates and the doses that they had then."""
        samples = cohort.schedule.samples
        names = [sample.output for sample in samples]
        times = np.array([sample.time for sample in samples])
        starts = [sample.since for sample in samples]
        return picked_subjects(self._at(cohort.arm, names, times, starts), normals)

    def _at(self, arm: Arm, names: Sequence[str], times: Floats, starts: Sequence[float | None]) -> Floats:
        points = [column for column, start in enumerate(starts) if start is None]
        stored = self.stored(arm, [names[column] for column in points])
        curves = np.empty((len(names), len(stored.normals)))
        if points:
            assert stored.grid is not None
            first_nodes, weights = stored.grid.stencils(times[points])
            for column, first, of_sample in zip(points, first_nodes.tolist(), weights, strict=True):
                of_output = stored.values[stored.outputs.index(names[column])]
                curves[column] = of_sample @ of_output[first : first + NODES]
        for column, start in enumerate(starts):
            if start is not None:
                collection = names[column], start, float(times[column])
                if collection not in stored.gains:
                    stored.gains.update(self._gains(arm, stored.normals, [collection]))
                curves[column] = stored.gains[collection]
        return curves.T

    def _portion(self, key: _Key) -> Portion:
        return self._portions.get(key.population, Portion())

    def _simulate(self, arm: Arm, names: list[str], portion: Portion) -> _Stored:
        """These outputs on a grid, and the arm's collections. Subjects who fail are left out."""
        number, among = portion
        count = portion.of(self.size or 0, _FEWEST_IN_A_STRATUM)
        normals = normals_by_stratum(self.source, [arm] * among, count, self.seed)[number]
        grid = None
        curves = np.empty((len(normals), 0, 0))
        if names:
            grid = self._grid_for(arm, names, normals[:_PROBES])
            curves, warnings = self._curves_at(arm, names, normals, grid.times)
            self.warnings += warnings
        planned = [(output, start, end) for (output, end), start in arm.collections.items()]
        gains = self._gains(arm, normals, planned)
        has_failed = np.isnan(curves).any(axis=(1, 2))
        for gain in gains.values():
            has_failed |= np.isnan(gain)
        values = np.ascontiguousarray(curves[~has_failed].transpose(1, 2, 0))
        gains = {collection: gain[~has_failed] for collection, gain in gains.items()}
        return _Stored(names, normals[~has_failed], grid, values, gains)

    def _gains(self, arm: Arm, normals: Floats, wanted: Sequence[_Collection]) -> dict[_Collection, Floats]:
        """They are simulated themselves: a total may dwarf its gains, and has no steady state."""
        if not wanted:
            return {}
        outputs, starts, ends = zip(*wanted, strict=True)
        schedule = arm.schedule_at(outputs, ends, starts)
        gains, warnings = simulate(self.source, arm, normals, self.jobs, schedule)
        self.warnings += warnings
        return dict(zip(wanted, gains.T, strict=True))

    def _grid_for(self, arm: Arm, names: list[str], probes: Floats) -> Grid:
        """A grid on which the curves of these few subjects can be interpolated."""

        def probe_curves(times: Floats) -> Floats:
            curves, _ = self._curves_at(arm, names, probes, times)
            return curves.reshape(-1, len(times), 1)

        coarse, _ = self._curves_at(arm, names, probes, np.linspace(*self.span, _PEAK_TIMES))
        peaks = np.nanmax(np.abs(coarse), axis=(0, 2))
        logged = {name for name, output in self.outputs.items() if output.transform}
        shares = [_FLOOR_IF_LOGGED if name in logged else _FLOOR for name in names]
        floors = np.tile(np.array(shares) * peaks, len(probes))
        most_nodes = _NODES_A_DOSE * (1 + min(arm.dose_count, _MOST_DOSES))
        breaks = breaks_of(arm.schedule)
        if self.stretches and arm.dose_count > _MOST_DOSES:
            sampled, _ = refined_grid(
                probe_curves, self.span, breaks, floors, _TOLERANCE, most_nodes, self.stretches
            )
            breaks = sorted({*breaks, *sampled.ends.tolist()})
        grid, _ = refined_grid(probe_curves, self.span, breaks, floors, _TOLERANCE, most_nodes)
        return grid

    def _curves_at(
        self, arm: Arm, names: list[str], normals: Floats, times: Floats
    ) -> tuple[Floats, Warnings]:
        """The real source's curves of these outputs, (subjects, outputs, times)."""
        schedule = arm.schedule_at([name for name in names for _ in times], times.tolist() * len(names))
        curves, warnings = simulate(self.source, arm, normals, self.jobs, schedule)
        return curves.reshape(len(curves), len(names), len(times)), warnings


def _population_of(arm: Arm) -> Hashable:
    """Arms with one typical subject may still differ in the spread about it."""
    return arm.covariates, arm.correlations, arm.population
