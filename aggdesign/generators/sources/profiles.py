"""A population exported from a PBPK program: one curve a subject, simulated with one dosing."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.cohort import Cohort, doses_of
from aggdesign.generators.source import picked_subjects
from aggdesign.generators.sources.computed import ReadingSource
from aggdesign.generators.sources.interpolation import Curves
from aggdesign.generators.sources.parameters import DrawnParameters
from aggdesign.generators.sources.units import SECONDS, time_factor
from aggdesign.study import Study
from aggdesign.study.design.schedule import DoseEvent, SampleEvent, Schedule
from aggdesign.study.resolved import Profiles, contents_of

_NEGLIGIBLE = 1e-3  # A dose may outlast the export if its last exported value is below this share of the sum.
_ROUNDING = 1e-6  # Exports print times to about seven digits.
_SAME_AMOUNT = 1e-4
_LEAST_LENGTH = 0.9  # A curve has stopped early if it ends before this share of the median end.
_MOST_NAMED = 10  # subjects in a warning


class _Group(NamedTuple):
    """Subjects who share their time points: their rows among the usable ones, and each output's curves."""

    rows: Ints
    curves: dict[str, Curves]


class _PastDose(NamedTuple):
    """A dose that is given, or that a steady state implies, and the stretch in which samples see it."""

    time: float
    amount: float
    seen_from: float
    replaced_at: float


class ProfileSource(ReadingSource):
    """Other amounts and repeated doses are scaled and shifted copies of the exported curve, added up.

    Attributes:
        first: The earliest time that every usable curve covers, in the study's unit.
        last: The latest.
    """

    size: int

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        export = contents_of(study).generator
        assert isinstance(export, Profiles)
        self.file = export.source
        self.study_file = study.source
        self.unit = study.time_unit
        self.drawn = DrawnParameters(self.generator.parameters_given({}), self.generator.covariances)
        self.dimension = 1 + len(self.drawn.random)

        stated_unit = None if export.time_unit is None else SECONDS[export.time_unit]
        factor, unit_warnings = time_factor(study, stated_unit, export.source)
        times = export.times / factor
        values = {name: export.values[read.column] * read.scale for name, read in self.plan.read.items()}
        usable, failure_warnings = self._usable(export, times, values)
        self.size = len(usable)
        self.warnings = (*export.warnings, *unit_warnings, *failure_warnings)

        times = times[usable]
        self.first = float(times[:, 0].max())
        self.last = float(np.nanmax(times, axis=1).min())
        kinks = list({time for arm in study.arms for time in self._kinks(doses_of(arm.schedule))})
        self._groups = []
        for points, rows in _shared_times(times):
            curves = {
                name: Curves(points, table[usable[rows], : len(points)], kinks)
                for name, table in values.items()
            }
            self._groups.append(_Group(rows, curves))

        # A sample beyond the export is refused here, before any work is done.
        self._tables: dict[Schedule, Floats] = {}
        for arm in study.arms:
            self._table(self.reads(arm.schedule).to_read if self.plan.computed else arm.schedule)

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """Each row of `normals` picks an exported subject. Covariates play a part only through the doses."""
        curves = picked_subjects(self._table(cohort.schedule), normals)
        if not cohort.own_doses:
            return curves
        amounts = cohort.amounts()
        typical = np.array([dose.amount for dose in doses_of(cohort.schedule)])
        if self.generator.doses is not None:
            shares = amounts.sum(axis=1, keepdims=True) / (typical.sum() or 1.0)
            has_fixed_rate = any(dose.is_endless for dose in doses_of(cohort.schedule))
            if has_fixed_rate or not np.allclose(amounts, shares * typical, rtol=_SAME_AMOUNT, atol=0):
                raise self._other_dosing()
            return curves * shares
        for dose in cohort.own_doses:
            of_unit = picked_subjects(self._table(_unit_doses(cohort.schedule, dose.places)), normals)
            place = dose.places[0]
            curves += (amounts[:, place] - typical[place])[:, None] * of_unit
        return curves

    def _usable(self, export: Profiles, times: Floats, values: Mapping[str, Floats]) -> tuple[Ints, Warnings]:
        """The subjects with whole curves, and a warning that names the others."""
        is_point = np.isfinite(times)
        ends = np.where(is_point, times, -np.inf).max(axis=1)
        is_whole = (is_point.sum(axis=1) >= 2) & (ends >= _LEAST_LENGTH * np.median(ends))
        for table in values.values():
            is_whole &= (np.isfinite(table) | ~is_point).all(axis=1)
        usable = np.flatnonzero(is_whole)
        if len(usable) < 2:
            cause = f"{len(usable)} of its {len(times)} subjects have a whole curve, which is no population"
            raise InputError(cause, "Export a population simulation with no gaps", file=self.file)
        failed = [export.ids[row] for row in np.flatnonzero(~is_whole)]
        if not failed:
            return usable, ()
        named = ", ".join(failed[:_MOST_NAMED])
        if len(failed) > _MOST_NAMED:
            named += ", ..."
        text = (
            f"{len(failed)} of the {len(times)} subjects in {self.file} have missing values or a curve that "
            f"stops early, as after a failed simulation, and are left out: {named}."
        )
        return usable, (WarningText(WarningKind.DATA_HANDLING, text),)

    def _kinks(self, doses: tuple[DoseEvent, ...]) -> list[float]:
        """Where the exported curves may bend: as a dose starts, and as an infusion ends."""
        if self.generator.doses is None:  # The export is of a single dose at time 0.
            return [dose.value for dose in doses[:1]]
        return [time for dose in doses for time in (dose.time, dose.time + dose.value)]

    def _table(self, schedule: Schedule) -> Floats:
        """Every usable subject's curves on this schedule, (subjects, samples)."""
        if schedule not in self._tables:
            doses = doses_of(schedule)
            alike = defaultdict(list)
            for sample in schedule.samples:
                alike[sample.output, sample.since is None].append(sample)
            table = np.empty((self.size, len(schedule.samples)))
            for (output, _), samples in alike.items():
                table[:, [sample.column for sample in samples]] = self._sampled(output, doses, samples)
            self._tables[schedule] = table
        return self._tables[schedule]

    def _sampled(self, output: str, doses: tuple[DoseEvent, ...], samples: Sequence[SampleEvent]) -> Floats:
        """One output (subjects, samples), at single times or else over collections.

        A dose that has outlasted the export must add next to nothing. To a collection it adds nothing once
        its curve has levelled off, as the amount in urine does.
        """
        times = np.array([sample.time for sample in samples])
        values, outlasting = self._dosed(output, doses, times)
        at_end = self._exported(output, np.array([self.last]), times)
        if samples[0].since is None:
            left_out = np.abs(at_end)
        else:
            starts = np.array([sample.since for sample in samples])
            at_starts, outlasting_at_starts = self._dosed(output, doses, starts)
            values += (outlasting - outlasting_at_starts) * at_end - at_starts
            as_long_before_end = np.maximum(self.last - (times - starts), self.first)
            left_out = np.abs(at_end - self._exported(output, as_long_before_end, times))
        unknown = outlasting * left_out.mean(axis=0) > _NEGLIGIBLE * np.abs(values).mean(axis=0)
        if unknown.any():
            raise self._beyond(float(times[unknown].max()), " after a dose that still contributes to it")
        return values

    def _dosed(self, output: str, doses: tuple[DoseEvent, ...], times: Floats) -> tuple[Floats, Floats]:
        """One output's curves (subjects, times) after these doses, but for those that outlast the export.

        With them comes the sum of those, in exported doses, (times,).
        """
        outlasting = np.zeros(len(times))
        share = self.generator.share_of_export(doses)
        if share is not None:
            return share * self._exported(output, times, times), outlasting
        if doses and self.generator.doses is not None:
            raise self._other_dosing()
        total = np.zeros((self.size, len(times)))
        for dose in self._history(doses):
            share = dose.amount / (self.generator.dose or 1.0)
            since_dose = times - dose.time
            is_seen = (times >= dose.seen_from) & (times < dose.replaced_at)
            past_export = is_seen & (since_dose > self.last * (1 + _ROUNDING))
            acting = is_seen & (since_dose > 0) & ~past_export
            total[:, acting] += share * self._exported(output, since_dose[acting], times[acting])
            outlasting[past_export] += share
        return total, outlasting

    def _history(self, doses: tuple[DoseEvent, ...]) -> list[_PastDose]:
        """A steady state goes back until the export runs out. Unless it adds, it replaces earlier doses."""
        replacing = [dose.time for dose in doses if dose.steady_interval > 0 and not dose.adds]
        given = []
        implied = []
        for dose in doses:
            replaced_at = min((time for time in replacing if time > dose.time), default=math.inf)
            itself = _PastDose(dose.time, dose.amount, dose.time, replaced_at)
            given.append(itself)
            if dose.steady_interval > 0:
                earlier_doses = int(self.last / dose.steady_interval) + 1
                for back in range(1, earlier_doses + 1):
                    implied.append(itself._replace(time=dose.time - back * dose.steady_interval))
        return given + implied

    def _exported(self, output: str, since_dose: Floats, times: Floats) -> Floats:
        """The curves at these times since the dose. `times` are the sampling times, for an error to name."""
        too_early = since_dose < self.first - _ROUNDING * abs(self.first)
        too_late = since_dose > self.last * (1 + _ROUNDING)
        outside = too_early | too_late
        if outside.any():
            raise self._beyond(float(times[outside].max()))
        values = np.empty((self.size, len(since_dose)))
        for group in self._groups:
            values[group.rows] = group.curves[output](since_dose)
        return values

    def _other_dosing(self) -> InputError:
        cause = f"Some subjects' doses are not one multiple of those that {self.file} was simulated with"
        fix = "Keep the doses in that proportion, or export a single dose and give its amount as `dose`"
        return InputError(cause, fix, "generator.doses", self.study_file)

    def _beyond(self, time: float, detail: str = "") -> InputError:
        cause = (
            f"A sample at {time:g} {self.unit} lies beyond the curves in {self.file}, which run from "
            f"{self.first:g} to {self.last:g} {self.unit}{detail}"
        )
        fix = "Keep `samples` and the `times` of [optimize] within them, or export a longer simulation"
        return InputError(cause, fix, "generator.profiles", self.study_file)


def _unit_doses(schedule: Schedule, places: Container[int]) -> Schedule:
    """The schedule with an amount of 1 in these of its doses, and 0 in the others."""
    numbers = count()
    events = (
        event._replace(amount=float(next(numbers) in places)) if isinstance(event, DoseEvent) else event
        for event in schedule.events
    )
    return schedule._replace(events=tuple(events))


def _shared_times(times: Floats) -> list[tuple[Floats, Ints]]:
    """Each distinct set of time points, with the subjects who have it."""
    rows_of: dict[bytes, list[int]] = {}
    for row, points in enumerate(times):
        rows_of.setdefault(points[np.isfinite(points)].tobytes(), []).append(row)
    return [(np.frombuffer(key), np.array(rows)) for key, rows in rows_of.items()]
