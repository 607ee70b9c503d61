"""What a schedule's windows cost, by the study's own criterion."""

import copy
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.questions.protocol.clinic_windows import ClinicWindows
from aggdesign.questions.windows import SpreadSamples
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.ranges import shifted
from aggdesign.study.settings.protocol import DAY
from aggdesign.study.settings.sample_limits import SampleLimits, limits_of

_SAME_SCORE = 1e-5


class _ByCriterion:
    """A `Judge` whose information has an axis for the criterion's scenarios: (..., scenarios, p, p)."""

    def __init__(self, scorer: InformationScorer) -> None:
        self.scorer = scorer
        self.planned_by_group = [
            group.subjects * self.per_subject(group, group.times) for group in scorer.problem.start
        ]
        self._planned_score = self._score(self.planned_information())

    def planned_information(self) -> Floats:
        return sum(self.planned_by_group, np.zeros(()))

    def per_subject(self, group: Group, times: Floats) -> Floats:
        scenarios = range(len(self.scorer.scenarios))
        return np.stack(
            [self.scorer.information_at(scenario, group, times) for scenario in scenarios], axis=-3
        )

    def efficiency(self, information: Floats) -> Floats:
        return np.exp(self._score(information) - self._planned_score)

    def _score(self, information: Floats) -> Floats:
        return self.scorer.criterion.values(information + self.scorer.prior).mean(axis=-1)


def spread_of(study: Study, scorer: InformationScorer) -> SpreadSamples:
    """The subjects of a study with its final times, spread over the windows that a clinic could be given.

    Args:
        study: Its arms are the schedule.
        scorer: Of the search. It gives the criterion, the prior and the number of draws.
    """
    limits = limits_of(study.arms, study.optimize)
    problem = replace(scorer.problem, study=study, given_limits=limits)
    problem = _with_room_before_troughs(problem, scorer)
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
    return SpreadSamples(allowed, _ByCriterion(within_rooms), problem.seed)


def _free_within(number: int, room: Floats) -> SampleLimits:
    """With a range of its own, so that the model is solved over that alone."""
    return SampleLimits(number, False, float(room[0]), float(room[1]), key="protocol")


def _with_room_before_troughs(problem: Problem, scorer: InformationScorer) -> Problem:
    """The model has no curve before a steady state begins, so one that is sampled there begins earlier.

    That changes nothing at the planned times, unless the model depends on the clock or earlier doses are
    in the way. The problem then stays as it is, and such a trough has no window.
    """
    day = DAY / Clock.of(problem.study).unit
    arms = tuple(_begun_earlier(arm, day) for arm in problem.study.arms)
    if all(arm is old for arm, old in zip(arms, problem.study.arms, strict=True)):
        return problem
    earlier = replace(problem, study=problem.study.unchecked(arms=arms))
    is_same = abs(scorer.score(earlier.start) - scorer.score(problem.start)) < _SAME_SCORE
    return earlier if is_same else problem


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
