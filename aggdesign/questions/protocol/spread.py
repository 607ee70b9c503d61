"""What a schedule's windows cost, by the study's own criterion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.questions.departures.spread import Spread
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.combined import CombinedScorer
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.undefined_times import Curves
from aggdesign.study import Arm
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.ranges import shifted
from aggdesign.study.settings.protocol import DAY


class ByCriterion:
    """A `Judge` whose information has an axis for the criterion's parameter sets: (..., sets, p, p)."""

    def __init__(self, scorer: InformationScorer, criterion: Criterion) -> None:
        self.scorer = scorer
        self.criterion = criterion
        self.seconds_a_schedule = scorer.seconds_a_schedule
        self.planned_by_group = [
            group.subjects * self.per_subject(group, group.times) for group in scorer.problem.start
        ]
        self._planned_score = self._score(self.planned_information())

    def planned_information(self) -> Floats:
        """Without the prior."""
        return sum(self.planned_by_group, np.zeros(()))

    def per_subject(self, group: Group, times: Floats) -> Floats:
        """For schedules (..., samples)."""
        parameter_sets = range(len(self.scorer.parameter_sets))
        return np.stack(
            [self.scorer.information_at(index, group, times) for index in parameter_sets], axis=-3
        )

    def efficiency(self, information: Floats) -> Floats:
        """Against the planned times, with the prior added to both."""
        return np.exp(self._score(information) - self._planned_score)

    def _score(self, information: Floats) -> Floats:
        return self.criterion.values(information + self.scorer.prior).mean(axis=-1)


class SpreadInScenarios(Spread):
    """The same windows in every scenario, with their efficiencies combined as the search combines scores.

    Args:
        parts: The spread in each scenario.
        scorer: Has a part for each.
        design: The planned one.
    """

    def __init__(self, parts: Sequence[Spread], scorer: CombinedScorer, design: Design) -> None:
        super().__init__(parts[0].allowed)
        self.parts = parts
        self.scorer = scorer
        self.scores = np.array([part.score(design) for part in scorer.parts])

    def _efficiency(self, limits: Floats) -> float:
        with np.errstate(divide="ignore"):
            gains = np.log([part.efficiency(limits) for part in self.parts])
        planned = self.scorer.combine(self.scores.tolist())
        return float(np.exp(self.scorer.combine((self.scores + gains).tolist()) - planned))

    def _changes_at_steps(self) -> Floats:
        """The scenario that is the most sensitive to a window shapes it."""
        changes = np.zeros((*self.allowed.rooms.shape, len(self.steps)))
        for part in self.parts:
            for end in np.ndindex(self.allowed.rooms.shape):
                changes[end] = np.maximum(changes[end], np.interp(self.steps, part.steps, part.changes[end]))
        return changes


def close_where_undefined(allowed: ClinicWindows, curves: Curves, limits: Floats) -> None:
    """A window does not open to a side on which the curves have no value at these limits."""
    for group, windows in zip(allowed.design, allowed.window_of, strict=True):
        for output in group.distinct_outputs():
            of_output = windows[group.outputs == output]
            for side, ends in enumerate(limits[:, of_output]):
                closed = of_output[~curves.usable(group, output, ends)]
                allowed.rooms[side, closed] = allowed.times[closed]


def with_earlier_steady_states(problem: Problem) -> Problem | None:
    """There is no curve before a steady state begins, so one that is sampled there begins earlier.

    That changes nothing at the planned times, unless the model depends on the clock or earlier doses are
    in the way. Such a trough then has no window. None if there is no such sample.
    """
    day = DAY / Clock.of(problem.study).unit
    arms = tuple(_begun_earlier(arm, day) for arm in problem.study.arms)
    if all(arm is old for arm, old in zip(arms, problem.study.arms, strict=True)):
        return None
    return replace(problem, study=problem.study.unchecked(arms=arms))


def _begun_earlier(arm: Arm, day: float) -> Arm:
    """By one dosing interval, or by a day for an infusion that has always run."""
    sampled = {sample.time for sample in arm.plan if sample.start is None}
    if not any(dose.steady_state and dose.time in sampled for dose in arm.doses):
        return arm
    doses = []
    for dose in arm.doses:
        if dose.steady_state and dose.time in sampled and dose.every is not None:
            dose = dose.unchecked(time=shifted(dose.time, -dose.every), count=dose.count + 1)
        elif dose.is_endless and dose.time in sampled:
            longer = None if dose.duration is None else f"({dose.duration}) + {day!r}"
            dose = dose.unchecked(time=shifted(dose.time, -day), duration=longer)
        doses.append(dose)
    return arm.unchecked(doses=tuple(doses))
