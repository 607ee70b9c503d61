"""The sizes of a study, or of data, on which the cost of a command depends."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.runtime.lanes import LANES
from aggdesign.likelihood.method import Integration
from aggdesign.population.draws import NODES_BY_COVARIATES, SOBOL_STRATA
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.datasets import Dataset, IndividualData
from aggdesign.study.design.schedule import SampleEvent, Schedule

_LEAST_TIMED_SECONDS = 0.005
_MOST_TIMED_SUBJECTS = 4096
_DERIVATIVE_SHARE = 0.25
"""What each derivative adds to the cost of solving. It shares much of the work for the value."""
_LEAST_EVENTS = 10
"""Starting a subject costs about as much as this many doses or samples."""


@dataclass(frozen=True)
class Shape:
    """Arrays have an entry for each group of subjects on one schedule: an arm, or its like in data."""

    subjects: Floats
    samples: Floats
    doses: Floats
    strata: Floats
    """The points over which a group's covariate distributions are averaged. Above 1, subjects differ."""
    parameters: int
    typical_values: int
    effects: int
    states: int
    draws: int | None
    """Monte Carlo draws, where the user has set them."""
    nodes: int | None
    is_design: bool = False
    has_generator: bool = False
    has_records: bool = True
    """False for data that are all summaries."""
    seconds_an_event: float = 0.0
    """To solve the model, without derivatives, from one dose or sample to the next."""

    @property
    def groups(self) -> int:
        return len(self.subjects)

    def components(self, order: int) -> float:
        """The numbers in a prediction with its derivatives up to this order."""
        directions = max(self.typical_values, self.effects)
        second = self.effects * (directions - (self.effects - 1) / 2)
        return (1, 1 + directions, 1 + directions + second)[order]

    def solving(self, order: int) -> Floats:
        """Seconds for one subject of each group."""
        events = self.samples + self.doses + _LEAST_EVENTS
        return self.seconds_an_event * events * (1 + _DERIVATIVE_SHARE * (self.components(order) - 1))

    def with_slowest_model(self) -> Self:
        """With a cost of solving that hardly any model of this many states passes."""
        return replace(self, seconds_an_event=2e-7 * (self.states + 3) ** 2)


def shape_of_study(study: Study, population: Population, integration: Integration) -> Shape:
    rows = []
    for arm in study.arms:
        varying = sum(name in study.model.covariate_names for name in arm.distributions)
        strata = NODES_BY_COVARIATES[varying] ** varying if varying in NODES_BY_COVARIATES else SOBOL_STRATA
        samples = sum(map(len, arm.samples.values()))
        rows.append((arm.subjects, samples, arm.dose_count, strata if varying else 1))
    return replace(
        _shape(rows, population, integration), is_design=True, has_generator=study.generator is not None
    )


def subjects_by_schedule(data: Sequence[Dataset]) -> list[tuple[Schedule, int]]:
    """A summary counts as one subject, because it costs no more."""
    found = []
    for one in data:
        if isinstance(one, IndividualData):
            counts = Counter(one.schedule_of.tolist())
            found += [(one.schedules[index], count) for index, count in counts.items()]
        else:
            found += [(summary.schedule, 1) for summary in one.summaries]
    return found


def shape_of_data(
    groups: Sequence[tuple[Schedule, int]], population: Population, integration: Integration
) -> Shape:
    rows = []
    for schedule, subjects in groups:
        samples = sum(type(event) is SampleEvent for event in schedule.events)
        rows.append((subjects, samples, len(schedule.events) - samples, 1))
    return _shape(rows, population, integration)


def _shape(
    rows: Sequence[tuple[int, int, int, int]], population: Population, integration: Integration
) -> Shape:
    columns = np.array(rows, dtype=np.float64).T
    return Shape(
        subjects=columns[0],
        samples=columns[1],
        doses=columns[2],
        strata=columns[3],
        parameters=len(population.names),
        typical_values=population.typical,
        effects=population.effects,
        states=len(population.model.system.states),
        draws=integration.samples,
        nodes=integration.nodes,
    )


def timed(shape: Shape, population: Population, schedules: Sequence[Schedule]) -> Shape:
    """With the cost of solving measured on the longest schedule. No count of states or doses foretells it."""
    longest = max(schedules, key=lambda schedule: len(schedule.events))
    solver = population.predictor.bind([longest])
    typical = population.mu(population.theta)[None]

    def seconds_for(subjects: int) -> float:
        phi = typical.repeat(subjects, axis=0)
        start = time.thread_time()
        solver.solve(phi, 0, strict=False)
        return time.thread_time() - start

    subjects = LANES
    seconds_for(subjects)  # This one compiles.
    while (seconds := seconds_for(subjects)) < _LEAST_TIMED_SECONDS and subjects < _MOST_TIMED_SUBJECTS:
        subjects *= 4
    return replace(shape, seconds_an_event=seconds / subjects / (len(longest.events) + _LEAST_EVENTS))
