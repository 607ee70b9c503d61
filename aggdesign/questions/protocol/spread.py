"""What a schedule's windows cost, by the study's own criterion."""

import copy
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.questions.departures.spread import SpreadSamples
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.undefined_times import Curves
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.ranges import shifted
from aggdesign.study.settings.protocol import DAY
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of

_SAME_SCORE = 1e-5


class _ByCriterion:
    """A `Judge` whose information has an axis for the criterion's parameter sets: (..., parameter sets, p, p)."""

    def __init__(self, scorer: InformationScorer, criterion: Criterion) -> None:
        self.scorer = scorer
        self.criterion = criterion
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


def spread_of(
    study: Study, scorer: InformationScorer, criterion: Criterion
) -> tuple[ClinicWindows, SpreadSamples]:
    """The room for windows about a study's final times, and its subjects spread over any such windows.

    Args:
        study: Its arms are the schedule.
        scorer: Of the search. It gives the parameter sets, the prior and the number of draws.
        criterion: For this study's doses.
    """
    limits = limits_of(study.arms, study.optimize)
    problem = replace(scorer.problem, study=study, given_limits=limits)
    problem = _with_room_before_troughs(problem, scorer, criterion)
    allowed = ClinicWindows(study, problem.start, limits)
    rooms = [
        [
            of_sample
            if sample.start is not None
            else _free_within(of_sample.number, allowed.rooms[:, window])
            for sample, of_sample, window in zip(arm.plan, of_arm, windows, strict=True)
        ]
        for arm, of_arm, windows in zip(study.arms, limits, allowed.window_of, strict=True)
    ]
    within_rooms = copy.copy(scorer)
    within_rooms.problem = replace(problem, given_limits=rooms)
    close_where_undefined(allowed, within_rooms, allowed.narrowest())
    return allowed, SpreadSamples(allowed, _ByCriterion(within_rooms, criterion), problem.seed)


def close_where_undefined(allowed: ClinicWindows, curves: Curves, limits: Floats) -> None:
    """A window does not open to a side on which the curves have no value at these limits."""
    for group, windows in zip(allowed.design, allowed.window_of, strict=True):
        for output in group.distinct_outputs():
            of_output = windows[group.outputs == output]
            for side, ends in enumerate(limits[:, of_output]):
                closed = of_output[~curves.usable(group, output, ends)]
                allowed.rooms[side, closed] = allowed.times[closed]


def _free_within(number: int, room: Floats) -> SampleLimits:
    """With a range of its own, so that the model is solved over that alone."""
    return SampleLimits(number, False, float(room[0]), float(room[1]), key="protocol")


def _with_room_before_troughs(problem: Problem, scorer: InformationScorer, criterion: Criterion) -> Problem:
    """As `with_earlier_steady_states` has it, unless that changes the score."""
    earlier = with_earlier_steady_states(problem)
    if earlier is None:
        return problem
    scores = criterion.values(scorer.totals([earlier.start, problem.start])).mean(axis=1)
    return earlier if abs(scores[0] - scores[1]) < _SAME_SCORE else problem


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
