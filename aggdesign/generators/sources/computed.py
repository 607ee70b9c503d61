"""Curves computed from those of an export, an SBML model or a function, such as a response or an SD."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.cohort import Cohort, changes_of
from aggdesign.generators.gains import as_points, with_gains
from aggdesign.generators.source import Source
from aggdesign.generators.sources.parameters import DrawnParameters
from aggdesign.study import Parameter, Study
from aggdesign.study.design.schedule import Event, SampleEvent, Schedule
from aggdesign.study.language.evaluation import tree_value
from aggdesign.study.language.statements import influences
from aggdesign.study.settings.generator_curves import CurvePlan, as_read, curve_plan


class Reads(NamedTuple):
    """What is read for the samples of one schedule.

    Attributes:
        schedule: Those samples, with each collection as two points if any is computed.
        to_read: The same events, with samples of only what is read.
        columns: For each curve that the samples name, and each that is read for it, its columns in `to_read`.
    """

    schedule: Schedule
    to_read: Schedule
    columns: dict[str, dict[str, list[int]]]


class ReadingSource(Source):
    """A source that gives the curves of `plan.read`, and whose subjects have the parameters of `drawn`."""

    plan: CurvePlan
    drawn: DrawnParameters

    def __init__(self, study: Study) -> None:
        assert study.generator is not None
        self.generator = study.generator
        self.plan = curve_plan(study)
        self.outputs = study.generator.errors(study.model)
        self.independent = study.model.independent

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """Those that the generator lists."""
        return self.drawn.parameters

    @cached_property
    def _read_for(self) -> dict[str, list[str]]:
        return {name: self.plan.read_for(name) for name in (*self.plan.read, *self.plan.computed)}

    def reads(self, schedule: Schedule) -> Reads:
        """What must be read for these samples, each curve once at a time."""
        if any(
            sample.since is not None and sample.output in self.plan.computed for sample in schedule.samples
        ):
            schedule = as_points(schedule)
        events: list[Event] = []
        column_of: dict[tuple[object, ...], int] = {}
        for event in schedule.events:
            if not isinstance(event, SampleEvent):
                events.append(event)
                continue
            for name in self._read_for[event.output]:
                if (key := (name, event.time, event.since)) not in column_of:
                    column_of[key] = len(column_of)
                    events.append(event._replace(output=name, column=column_of[key]))
        columns: dict[str, dict[str, list[int]]] = {}
        for sample in schedule.samples:
            of_output = columns.setdefault(sample.output, {})
            for name in self._read_for[sample.output]:
                of_output.setdefault(name, []).append(column_of[name, sample.time, sample.since])
        return Reads(schedule, schedule._replace(events=tuple(events)), columns)


class ComputingSource(Source):
    """Another source, with the outputs and further arguments that its generator defines from its curves."""

    def __init__(self, source: ReadingSource) -> None:
        self.source = source
        self.plan = source.plan
        self.dimension = source.dimension
        self.outputs = source.outputs
        self.independent = source.independent
        self.size = source.size
        self.last = source.last
        self.affordable = source.affordable
        self.supports = source.supports
        self.warnings = source.warnings

    def cohort_curves(self, cohort: Cohort, normals: Floats, jobs: int | None = 1) -> Floats:
        """Each is computed from what is read at its own time."""
        return self.curves_of_each([cohort], [normals], jobs)[0]

    def curves_of_each(
        self, cohorts: Sequence[Cohort], normals: Sequence[Floats], jobs: int | None = 1
    ) -> list[Floats]:
        """The other source simulates them together."""
        all_reads = [self.source.reads(cohort.schedule) for cohort in cohorts]
        to_read = [
            replace(cohort, schedule=reads.to_read) for cohort, reads in zip(cohorts, all_reads, strict=True)
        ]
        if all_reads[0].to_read.samples:
            read = self.source.curves_of_each(to_read, normals, jobs)
        else:
            read = [np.empty((cohort.size, 0)) for cohort in cohorts]
        return list(map(self._curves, cohorts, normals, all_reads, read))

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """The other source's."""
        return self.source.typical_values(names)

    def failure(self, subject: Cohort, normals: Floats) -> str:
        """The other source's reason, unless what it gives is finite."""
        to_read = replace(subject, schedule=self.source.reads(subject.schedule).to_read)
        if to_read.schedule.samples and not np.isfinite(self.source.cohort_curves(to_read, normals)).all():
            return self.source.failure(to_read, normals)
        is_finite = np.isfinite(self.cohort_curves(subject, normals)[0])
        sample = subject.schedule.samples[int(is_finite.argmin())]
        return f"the generator's {sample.output} is not finite at {self.independent} = {sample.time:g}"

    def _curves(self, cohort: Cohort, normals: Floats, reads: Reads, read: Floats) -> Floats:
        samples = reads.schedule.samples
        parameters = {name: values[:, None] for name, values in self.source.drawn.values(normals).items()}
        curves = np.empty((cohort.size, len(samples)))
        for output, columns in reads.columns.items():
            own = [sample.column for sample in samples if sample.output == output]
            if output in self.plan.read:
                curves[:, own] = read[:, columns[output]]
                continue
            times = np.array([samples[column].time for column in own])
            values: dict[str, Any] = {**parameters, self.independent: times}
            values |= {
                theirs: _covariate(cohort, ours, times) for theirs, ours in self.plan.covariates.items()
            }
            for name in self.plan.system.free_names:
                if as_read(name) in columns:
                    values[name] = read[:, columns[as_read(name)]]
            curves[:, own] = self._value(self.plan.computed[output], values)
        return curves if reads.schedule is cohort.schedule else with_gains(cohort.schedule, curves)

    def _value(self, variable: str, values: dict[str, Any]) -> Any:
        needed = influences(self.plan.system, [variable])
        for statement in self.plan.system.statements:
            if statement.name in needed:
                values[statement.name] = tree_value(statement.expression, values)
        return values[variable]


def _covariate(cohort: Cohort, name: str, times: Floats) -> Floats:
    """Each subject's value at these times, (subjects, times)."""
    changes = changes_of(cohort.schedule)
    typical = [cohort.schedule.covariates, *(change.covariates for change in changes)]
    periods = zip(typical, cohort.periods, strict=True)
    by_period = [np.broadcast_to(own.get(name, dict(shared)[name]), cohort.size) for shared, own in periods]
    period_of = np.searchsorted([change.time for change in changes], times, side="right")
    return np.column_stack(by_period)[:, period_of]
