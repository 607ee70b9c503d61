"""A population exported from a PBPK program: one curve a subject, simulated with one dosing."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.generators.source import Source, doses_of
from aggdesign.generators.sources.interpolation import Curves
from aggdesign.generators.sources.units import SECONDS, time_factor
from aggdesign.study import Study
from aggdesign.study.design.schedule import DoseEvent, Schedule
from aggdesign.study.resolved import Profiles, contents_of

NEGLIGIBLE = 1e-3
"""An earlier dose may outlast the export if its last exported value is below this share of the sum."""
_ROUNDING = 1e-6  # Exports print times to about seven digits.


class ProfileSource(Source):
    """Other amounts and repeated doses are scaled and shifted copies of the exported curve, added up."""

    dimension = 1

    def __init__(self, study: Study) -> None:
        generator = study.generator
        export = contents_of(study).generator
        assert generator is not None and isinstance(export, Profiles)
        self.generator, self.file, self.unit = generator, export.source, study.time_unit
        self.study_file, self.outputs = study.source, generator.errors(study.model)
        stated = None if export.time_unit is None else SECONDS[export.time_unit]
        factor, guessed = time_factor(study, stated, export.source)
        times = export.times / factor
        values = {
            name: export.values[error.source or generator.output_key(name)] * (error.scale or 1.0)
            for name, error in self.outputs.items()
        }
        usable, failed = self._usable(export, times, values)
        self.size, self.notes = len(usable), (*export.notes, *guessed, *failed)
        times = times[usable]
        self.first, self.last = float(times[:, 0].max()), float(np.nanmax(times, axis=1).min())
        kinks = {time for arm in study.arms for time in self._kinks(doses_of(arm.schedule))}
        self.groups = [
            (
                rows,
                {
                    name: Curves(grid, table[usable[rows], : len(grid)], [*kinks])
                    for name, table in values.items()
                },
            )
            for grid, rows in _shared_times(times)
        ]
        self._tables: dict[Schedule, Floats] = {}
        for arm in study.arms:
            self._table(arm.schedule)

    def _usable(
        self, export: Profiles, times: Floats, values: Mapping[str, Floats]
    ) -> tuple[Ints, tuple[str, ...]]:
        """The subjects with whole curves, and a note that names the others."""
        listed = np.isfinite(times)
        ends = np.where(listed, times, -np.inf).max(axis=1)
        whole = (listed.sum(axis=1) >= 2) & (ends >= 0.9 * np.median(ends))
        for table in values.values():
            whole &= (np.isfinite(table) | ~listed).all(axis=1)
        if whole.sum() < 2:
            cause = f"{whole.sum()} of its {len(whole)} subjects have a whole curve, which is no population"
            raise InputError(cause, "Export a population simulation with no gaps", file=self.file)
        failed = [export.ids[row] for row in np.flatnonzero(~whole)]
        named = ", ".join(failed[:10]) + (", ..." if len(failed) > 10 else "")
        note = (
            f"{len(failed)} of the {len(whole)} subjects in {self.file} have missing values or a curve that "
            f"stops early, as after a failed simulation, and are left out: {named}."
        )
        return np.flatnonzero(whole), (note,) if failed else ()

    def _kinks(self, doses: tuple[DoseEvent, ...]) -> list[float]:
        if self.generator.doses is None:
            return [dose.value for dose in doses[:1]]
        return [time for dose in doses for time in (dose.time, dose.time + dose.value)]

    def curves(
        self, schedule: Schedule, normals: Floats, covariates: Mapping[str, Floats], jobs: int | None = 1
    ) -> Floats:
        from scipy.special import ndtr

        table = self._table(schedule)
        return table[np.minimum((ndtr(normals[:, 0]) * len(table)).astype(np.int64), len(table) - 1)]

    def _table(self, schedule: Schedule) -> Floats:
        if schedule not in self._tables:
            samples = schedule.samples
            table = np.empty((self.size or 0, len(samples)))
            for output in {sample.output for sample in samples}:
                chosen = [sample for sample in samples if sample.output == output]
                times = np.array([sample.time for sample in chosen])
                table[:, [sample.column for sample in chosen]] = self._dosed(
                    output, doses_of(schedule), times
                )
            self._tables[schedule] = table
        return self._tables[schedule]

    def _dosed(self, output: str, doses: tuple[DoseEvent, ...], times: Floats) -> Floats:
        share = self.generator.share_of_export(doses)
        if share is not None:
            return share * self._exported(output, times, times)
        total = np.zeros((self.size or 0, len(times)))
        left_out, final = (
            np.zeros(len(times)),
            np.abs(self._exported(output, np.array([self.last]), times)).mean(),
        )
        for time, amount in self._history(doses):
            ages, share = times - time, amount / (self.generator.dose or 1.0)
            expired = ages > self.last * (1 + _ROUNDING)
            acting = (ages > 0) & ~expired
            total[:, acting] += share * self._exported(output, ages[acting], times[acting])
            left_out += share * final * expired
        unknown = left_out > NEGLIGIBLE * np.abs(total).mean(axis=0)
        if unknown.any():
            raise self._beyond(float(times[unknown].max()), " after a dose that still contributes to it")
        return total

    def _history(self, doses: tuple[DoseEvent, ...]) -> list[tuple[float, float]]:
        """Each dose's time and amount. A steady state goes back until the export runs out."""
        history = [(dose.time, dose.amount) for dose in doses]
        for dose in doses:
            if dose.steady_interval > 0:
                count = int(self.last / dose.steady_interval) + 2
                history += [
                    (dose.time - back * dose.steady_interval, dose.amount) for back in range(1, count)
                ]
        return history

    def _exported(self, output: str, ages: Floats, times: Floats) -> Floats:
        """The curves at these times since the dose; `times` are the sampling times behind them."""
        outside = (ages > self.last * (1 + _ROUNDING)) | (ages < self.first - _ROUNDING * abs(self.first))
        if outside.any():
            raise self._beyond(float(times[outside].max()))
        values = np.empty((self.size or 0, len(ages)))
        for rows, curves in self.groups:
            values[rows] = curves[output](ages)
        return values

    def _beyond(self, time: float, detail: str = "") -> InputError:
        cause = (
            f"A sample at {time:g} {self.unit} lies beyond the curves in {self.file}, which run from "
            f"{self.first:g} to {self.last:g} {self.unit}{detail}"
        )
        fix = "Keep `samples` and the `times` of [optimize] within them, or export a longer simulation"
        return InputError(cause, fix, "generator.profiles", self.study_file)


def _shared_times(times: Floats) -> list[tuple[Floats, Ints]]:
    """Each distinct set of time points, with the subjects who have it."""
    rows_of: dict[bytes, list[int]] = {}
    for row, points in enumerate(times):
        rows_of.setdefault(points[np.isfinite(points)].tobytes(), []).append(row)
    return [(np.frombuffer(key), np.array(rows)) for key, rows in rows_of.items()]
