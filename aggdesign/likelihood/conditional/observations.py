"""Individual data, laid out for the methods that see each subject."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.moments.objective import zero_variance
from aggdesign.likelihood.moments.summaries import on_error_scale
from aggdesign.observation.residual import residual_at, samples_for
from aggdesign.population.population import Population
from aggdesign.study.datasets import IndividualData


class Observations:
    """`values` are on the error's scale, and hold the limit where `censored`."""

    def __init__(self, population: Population, parts: Sequence[IndividualData]) -> None:
        self.population, self.parts, self.data = population, tuple(parts), joined(parts)
        data = self.data
        self.solver = population.predictor.bind(data.schedules)
        self.samples, width = samples_for(self.solver), self.solver.columns
        self.schedule_of = np.ascontiguousarray(data.schedule_of, dtype=np.int64)
        self.values = np.ascontiguousarray(
            on_error_scale(population.model, data, data.values, self.samples)[:, :width]
        )
        self.censored = (
            np.zeros(self.values.shape, np.bool_)
            if data.limits is None
            else np.isfinite(data.limits[:, :width])
        )

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def usual_misfit(self) -> Floats:
        """For each subject, a chi-squared on one degree a sample that about one in a thousand exceeds."""
        samples = np.isfinite(self.values).sum(axis=1)
        return samples + 4 * np.sqrt(2 * samples) + 4

    def check(self, theta: Floats) -> tuple[str, ...]:
        """Raise what makes the typical subject unable to explain these data; give any warnings."""
        population, count = self.population, len(self.data.schedules)
        mu = population.mu(theta)
        predictions = self.solver.solve(mu[None].repeat(count, axis=0), 2, np.arange(count))[:, :, 0]
        variances = residual_at(population, theta, predictions[None], self.samples.outputs).variance[0]
        empty = ((variances < LEAST_VARIANCE) | (predictions == -np.inf))[self.schedule_of]
        notes = list(self.solver.caveats(mu))
        sources = [part.source for part in self.parts for _ in part.values]
        for subject, column in np.argwhere(empty & ~np.isnan(self.values) & ~self.censored).tolist():
            schedule = self.schedule_of[subject]
            row = None if self.data.rows is None else int(self.data.rows[subject, column])
            agrees = self.values[subject, column] == predictions[schedule, column]
            notes.append(
                zero_variance(self.data.schedules[schedule].samples[column], sources[subject], row, agrees)
            )
        return tuple(dict.fromkeys(notes))

    def failure(self, subject: int) -> ComputationError:
        name = self.data.ids[subject] if self.data.ids else subject + 1
        return ComputationError(
            f"The likelihood of subject {name} is not finite at the starting values. Start nearer to "
            "the data, "
            "with a residual error above 0."
        )


def joined(parts: Sequence[IndividualData]) -> IndividualData:
    if len(parts) == 1:
        return parts[0]
    width = max(part.values.shape[1] for part in parts)

    def stacked(name: str, blank: float) -> np.ndarray | None:
        if all(getattr(part, name) is None for part in parts):
            return None
        given: Iterator[np.ndarray] = (
            np.full(part.values.shape, blank) if getattr(part, name) is None else getattr(part, name)
            for part in parts
        )
        return np.concatenate(
            [np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=blank) for x in given]
        )

    offsets = np.cumsum([0, *(len(part.schedules) for part in parts)])
    ids = (part.ids or range(1, len(part.values) + 1) for part in parts)
    values = stacked("values", np.nan)
    assert values is not None
    return IndividualData(
        schedules=tuple(schedule for part in parts for schedule in part.schedules),
        schedule_of=np.concatenate([part.schedule_of + at for part, at in zip(parts, offsets, strict=False)]),
        values=values,
        limits=stacked("limits", np.nan),
        ids=tuple(f"{number}:{name}" for number, names in enumerate(ids, 1) for name in names),
        rows=stacked("rows", 0),
    )
