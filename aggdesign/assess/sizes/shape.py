"""The sizes of a study, or of data, on which the cost of a command depends."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.compiler.emit import SIMD_WIDTH
from aggdesign.likelihood.method import Integration
from aggdesign.population.draws import is_reduced, rule_for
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

# Of an arm whose population is reduced:
_USUAL_STRATA = 16
_SETS_OF_SHARED_DRAWS = 2


@dataclass(frozen=True)
class Shape:
    """The sizes of one request.

    Arrays have an entry for each group of subjects on one schedule: an arm, or its like in data.

    Attributes:
        subjects: In each group.
        samples: Of one subject, over all outputs.
        doses: Of one subject. In data, every event that is not a sample counts.
        strata: The points over which a group's covariate distributions are averaged. Above 1, subjects
            differ.
        sets: How many times over a method's subjects are drawn, where strata can share them out.
        parameters: All those that are estimated.
        typical_values: Those among them that are typical values.
        effects: The random effects, counting each occasion's.
        states: Of the model's differential equations.
        draws: Monte Carlo draws, where the user has set them.
        nodes: Quadrature nodes a random effect, where the user has set them.
        movable_share: Of all samples, those that are neither fixed nor collections.
        is_classical: Whether the model is. The exact information of any other has a quicker way.
        is_design: True for arms, and False for data.
        has_generator: Whether the data come from another source than the model.
        has_records: False for data that are all summaries.
        seconds_an_event: To solve the model, without derivatives, from one dose or sample to the next. It
            is 0 until the model is timed.
    """

    subjects: Floats
    samples: Floats
    doses: Floats
    strata: Floats
    sets: Floats
    parameters: int
    typical_values: int
    effects: int
    states: int
    draws: int | None
    nodes: int | None
    movable_share: float = 1.0
    is_classical: bool = True
    is_design: bool = False
    has_generator: bool = False
    has_records: bool = True
    seconds_an_event: float = 0.0

    @property
    def groups(self) -> int:
        """The number of arms, or of distinct schedules in data."""
        return len(self.subjects)

    def components(self, order: int) -> float:
        """The numbers in a prediction with its derivatives up to this order."""
        directions = max(self.typical_values, self.effects)
        components = 1.0
        if order >= 1:
            components += directions
        if order >= 2:  # in a random effect and any direction, counting a pair of random effects once
            components += self.effects * (directions - (self.effects - 1) / 2)
        return components

    def solving(self, order: int) -> Floats:
        """Seconds to solve one subject of each group, with derivatives up to this order."""
        events = self.samples + self.doses + _LEAST_EVENTS
        return self.seconds_an_event * events * (1 + _DERIVATIVE_SHARE * (self.components(order) - 1))

    def with_slowest_model(self) -> Self:
        """With a cost of solving that hardly any model of this many states passes."""
        return replace(self, seconds_an_event=2e-7 * (self.states + 3) ** 2)


class _Group(NamedTuple):
    """One entry of each of a shape's arrays."""

    subjects: int
    samples: int
    doses: int
    strata: int = 1
    sets: int = 1


def shape_of_study(study: Study, population: Population, integration: Integration) -> Shape:
    """The sizes of a design, with a group for each arm."""
    groups = []
    for arm in study.arms:
        samples = sum(map(len, arm.sample_times.values()))
        if is_reduced(study.model, arm):  # Choosing its strata would take longer than the estimate may.
            strata, sets = _USUAL_STRATA, _SETS_OF_SHARED_DRAWS
        else:
            strata = sets = len(rule_for(study.model, arm).shares)
        groups.append(_Group(arm.subjects, samples, arm.dose_count, strata, sets))
    shape = _shape(groups, population, integration)
    is_movable = [not sample.fixed for arm in study.arms for sample in arm.plan]
    return replace(
        shape,
        movable_share=sum(is_movable) / len(is_movable),
        is_design=True,
        has_generator=study.generator is not None,
    )


def subjects_by_schedule(data: Sequence[Dataset]) -> list[tuple[Schedule, int]]:
    """Each schedule in the data with its subjects. A summary counts as one, because it costs no more."""
    groups = []
    for dataset in data:
        if isinstance(dataset, IndividualData):
            counts = Counter(dataset.schedule_of.tolist())
            groups += [(dataset.schedules[index], count) for index, count in counts.items()]
        else:
            groups += [(summary.schedule, 1) for summary in dataset.summaries]
    return groups


def shape_of_data(
    groups: Sequence[tuple[Schedule, int]], population: Population, integration: Integration
) -> Shape:
    """The sizes of data, from what `subjects_by_schedule` gives."""
    sizes = []
    for schedule, subjects in groups:
        samples = sum(type(event) is SampleEvent for event in schedule.events)
        sizes.append(_Group(subjects, samples, doses=len(schedule.events) - samples))
    return _shape(sizes, population, integration)


def _shape(groups: Sequence[_Group], population: Population, integration: Integration) -> Shape:
    subjects, samples, doses, strata, sets = np.array(groups, dtype=np.float64).T
    return Shape(
        subjects=subjects,
        samples=samples,
        doses=doses,
        strata=strata,
        sets=sets,
        parameters=len(population.names),
        typical_values=population.typical,
        effects=population.effects,
        states=len(population.model.system.states),
        draws=integration.samples,
        nodes=integration.nodes,
        is_classical=population.model.is_classical,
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

    subjects = SIMD_WIDTH  # as many as the engine solves at once
    seconds_for(subjects)  # This one compiles.
    seconds = seconds_for(subjects)
    while seconds < _LEAST_TIMED_SECONDS and subjects < _MOST_TIMED_SUBJECTS:
        subjects *= 4
        seconds = seconds_for(subjects)
    events = len(longest.events) + _LEAST_EVENTS
    return replace(shape, seconds_an_event=seconds / subjects / events)
