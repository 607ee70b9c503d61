"""Individual data, laid out for the methods that integrate each subject's own likelihood."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import ComputationError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.moments.objective import zero_variance
from aggdesign.likelihood.moments.summaries import on_error_scale
from aggdesign.observation.autocorrelation import Correlation
from aggdesign.observation.checks import check_arguments, check_observations
from aggdesign.observation.correlated_normal import CorrelatedData, observed_correlation
from aggdesign.observation.densities import densities
from aggdesign.observation.distribution import Ability
from aggdesign.observation.model import ObservationModel, observation_model
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT, samples_for
from aggdesign.study.datasets import IndividualData


class Observations:
    """The subjects of one or more data sets, bound to a solver. Its length is their number.

    Attributes:
        parts: The data sets as they were given.
        data: The same, joined.
        solver: It has each of the data's schedules.
        arguments: The same solver, for all the arguments of each sample.
        samples: Those schedules' samples.
        schedule_of: (subjects,): each subject's schedule.
        values: (subjects, samples), on the scale of the errors. It holds the limit where `censored`, and NaN
            where nothing was observed.
        censored: (subjects, samples): whether the observation lay beyond a limit.
        sides: (subjects, samples): on which side of it, as `IndividualData.sides`.
    """

    def __init__(self, population: Population, parts: Sequence[IndividualData]) -> None:
        data = _joined(parts)
        self.population = population
        self.parts = tuple(parts)
        self.data = data
        self.solver = population.predictor.bind(data.schedules)
        self.arguments = ArgumentSolver(population, self.solver)
        self.samples = samples_for(self.solver)
        self.schedule_of = np.ascontiguousarray(data.schedule_of, dtype=np.int64)
        width = self.solver.columns
        scaled = on_error_scale(population.model, data, data.values, self.samples)
        self.values = np.ascontiguousarray(scaled[:, :width])
        self.sides = np.ascontiguousarray(data.sides[:, :width])
        self.censored = self.sides != 0
        if data.limits is not None:
            # Data may state limits of their own, where the model has no lloq.
            censored_outputs = self.samples.outputs[self.schedule_of][self.censored]
            observation_model(population, population.theta).require(Ability.CENSORING, censored_outputs)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def is_continuous(self) -> Bools:
        """(schedules, samples): whether each sample is a measurement, and no count, score or event."""
        outputs = self.population.model.outputs.values()
        of_outputs = np.array([output.form.is_continuous for output in outputs])
        return of_outputs[self.samples.outputs] & (self.samples.outputs != NO_OUTPUT)

    @cached_property
    def usual_misfit(self) -> Floats:
        """For each subject, a chi-squared on one degree a sample that about one in a thousand exceeds.

        A response or a score counts for more: its mean deviance is up to twice the log of its categories.
        """
        of_outputs = [
            1.0 if output.form.is_continuous else 2 * math.log(2 + len(output.arguments))
            for output in self.population.model.outputs.values()
        ]
        of_samples = np.array(of_outputs)[self.samples.outputs]
        degrees = (np.isfinite(self.values) * of_samples[self.schedule_of]).sum(axis=1)
        return degrees + 4 * np.sqrt(2 * degrees) + 4

    def correlated(self, model: ObservationModel, subjects: slice | Ints) -> CorrelatedData:
        """These subjects' data, with the correlation that the model gives their errors."""
        samples = self.samples.rows(self.schedule_of)
        of_all = observed_correlation(model, samples, self.values, self.censored)
        correlation = Correlation(of_all.matrix[subjects], of_all.slope[subjects])
        precision = np.linalg.inv(correlation.matrix)
        return CorrelatedData(self.values[subjects], samples.outputs[subjects], correlation, precision)

    def check(self, theta: Floats) -> Warnings:
        """Raise what makes the typical subject unable to explain these data; give any warnings."""
        count = len(self.data.schedules)
        mu = self.population.mu(theta)
        model = observation_model(self.population, theta)
        phi = mu[None].repeat(count, axis=0)
        if not self.population.model.is_classical:
            self._check_rules(model, self.arguments.solve(phi, 0, np.arange(count), strict=False)[..., 0])
        arguments = self.arguments.solve(phi, 2, np.arange(count))[..., 0]
        predictions = arguments[:, :, PREDICTION]
        variances = model.variances(predictions, self.samples.outputs, further_of(arguments))
        has_no_variance = ((variances < LEAST_VARIANCE) | (predictions == -np.inf)) & self.is_continuous
        is_measured = ~np.isnan(self.values) & ~self.censored
        warnings = list(self.arguments.caveats(mu))
        sources = [part.source for part in self.parts for _ in part.values]
        for subject, column in np.argwhere(has_no_variance[self.schedule_of] & is_measured).tolist():
            schedule = self.schedule_of[subject]
            sample = self.data.schedules[schedule].samples[column]
            row = None if self.data.rows is None else int(self.data.rows[subject, column])
            agrees = self.values[subject, column] == predictions[schedule, column]
            warnings.append(zero_variance(sample, sources[subject], row, agrees))
        return tuple(dict.fromkeys(warnings))

    def _check_rules(self, model: ObservationModel, arguments: Floats) -> None:
        """The distributions' rules, for the typical arguments of each schedule and then for the data."""
        named = list(self.population.model.outputs.items())
        independent = self.population.model.independent
        check_arguments(model, named, self.samples, arguments, "the typical subject", independent=independent)
        first = 0
        for part in self.parts:
            rows = self.schedule_of[first : first + len(part.values)]
            width = part.values.shape[1]
            check_observations(model, named, part, self.samples.rows(rows), arguments[rows, :width])
            first += len(rows)

    def failure(self, subject: int, theta: Floats) -> ComputationError:
        """The error to raise where this subject's objective is not finite at the starting values."""
        name = self.data.ids[subject] if self.data.ids else subject + 1
        cause = f"The likelihood of subject {name} is not finite at the starting values"
        if impossible := self._impossible_outcome(subject, theta):
            return ComputationError(
                f"{cause}: {impossible}. Start nearer to the data, or correct the equations."
            )
        return ComputationError(f"{cause}. Start nearer to the data, with a residual error above 0.")

    def _impossible_outcome(self, subject: int, theta: Floats) -> str:
        """In words, the subject's first count, score or event that the typical subject cannot have."""
        schedule = self.schedule_of[subject]
        outputs = self.samples.outputs[schedule]
        values = self.values[subject]
        phi = self.population.mu(theta)[None]
        arguments = self.arguments.solve(phi, 0, self.schedule_of[[subject]], strict=False)[0, :, :, 0]
        model = observation_model(self.population, theta)
        loss = densities(model, values, self.sides[subject], outputs, arguments, 0).loss
        is_impossible = ~np.isfinite(loss) & ~self.is_continuous[schedule]
        if not is_impossible.any():
            return ""
        column = int(is_impossible.argmax())
        name, output = list(self.population.model.outputs.items())[outputs[column]]
        row = 0 if self.data.rows is None else self.data.rows[subject, column]
        place = f"{self.samples.times[schedule, column]:g}" + (f" (row {row})" if row else "")
        return (
            f"{name} is {values[column]:g} at {place}, which is impossible with a typical "
            f"{output.form.variable} of {arguments[column, PREDICTION]:.4g}"
        )


def _joined(parts: Sequence[IndividualData]) -> IndividualData:
    """One data set with all the subjects. Each one's id begins with the number of its part."""
    if len(parts) == 1:
        return parts[0]
    schedule_of = []
    ids: list[str] = []
    offset = 0
    for number, part in enumerate(parts, 1):
        schedule_of.append(part.schedule_of + offset)
        offset += len(part.schedules)
        names = part.ids or range(1, len(part.values) + 1)
        ids += [f"{number}:{name}" for name in names]
    return IndividualData(
        schedules=tuple(schedule for part in parts for schedule in part.schedules),
        schedule_of=np.concatenate(schedule_of),
        values=_stacked(parts, [part.values for part in parts], np.nan),
        limits=_stacked(parts, [part.limits for part in parts], np.nan),
        ids=tuple(ids),
        rows=_stacked(parts, [part.rows for part in parts], 0),
    )


def _stacked(parts: Sequence[IndividualData], tables: Sequence[np.ndarray | None], blank: float) -> Any:
    """A table (subjects, samples) of each part, padded and filled out with `blank`. None if none has one."""
    if all(table is None for table in tables):
        return None
    width = max(part.values.shape[1] for part in parts)
    padded = []
    for part, table in zip(parts, tables, strict=True):
        filled = np.full(part.values.shape, blank) if table is None else table
        padded.append(np.pad(filled, ((0, 0), (0, width - filled.shape[1])), constant_values=blank))
    return np.concatenate(padded)
