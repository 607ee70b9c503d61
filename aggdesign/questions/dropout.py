"""What do missed visits and subjects who leave cost? Both happen at random, whatever is observed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.estimate.wording import listed
from aggdesign.questions.answer import Answer, least_factor, whole_subjects
from aggdesign.questions.departures import Departures, departures_type
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.variables.follow_up import exactly_timed
from aggdesign.study import Arm
from aggdesign.study.settings.questions import DropoutQuestion

_MOST_VISITS_LISTED = 10
"""With up to so many visits every pattern of missed ones is listed. With more, patterns are drawn."""
_DRAWN_VISITS = 8192
_FEWEST_DRAWS = 64
_RAKING_ROUNDS = 100
_STEPS_OF_FOLLOW_UP = np.linspace(0, 1, 13) ** 1.5
"""The shares of an unbroken follow-up at which it may end. They are closest where a hazard changes most."""

_Pattern = tuple[bool, ...]
"""Whether a subject attends each visit, and then whether they reach each step of any follow-up."""


class _Step(NamedTuple):
    """A stretch of the follow-up for events that are timed exactly.

    Attributes:
        sample: The index in its group of the sample that ends the whole follow-up.
        middle: A subject who is still in the study at this time counts as followed to `end`.
        end: Of the stretch.
    """

    sample: int
    middle: float
    end: float


def dropout(problem: Problem, question: DropoutQuestion) -> Answer:
    """The D-efficiency that is left, and the number of subjects that makes up for the loss.

    One of an arm's `visits` is missed as a whole. Its other samples make a visit for each time. Events that
    are timed exactly are recorded until the subject leaves, whatever visits are missed.
    """
    if not (question.missed or question.dropout):
        fix = "Give a chance, as in --missed 0.1 or --dropout 0.2"
        raise InputError("Nothing is missed", fix, "questions.dropout")
    study = problem.study
    timed = exactly_timed(study.model)
    if not question.dropout and all(set(arm.sample_times) <= set(timed) for arm in study.arms):
        cause = f"Events of {listed(timed)} are timed exactly, so a missed visit loses none of them"
        fix = 'Give --dropout, or seen = "at-samples" if events are found only at visits'
        raise InputError(cause, fix, "questions.dropout")
    departures = departures_type(study).at_planned_times(problem)
    actual = departures.as_sampled(tuple(_as_attended(departures, question, problem.seed)))
    efficiency = actual.efficiency
    factor = least_factor(study, lambda factor: actual.efficiency_at(factor) >= 1)
    planned = sum(arm.subjects for arm in study.arms)
    if factor is None:
        subjects = None
        remedy = "No study within the limit on subjects makes up for that."
    else:
        subjects = max(planned, whole_subjects(planned * factor))
        remedy = f"About {subjects} subjects make up for that, in place of {planned}."
    loss = (
        f"With {typed_percent(question.missed)} of visits missed and {typed_percent(question.dropout)} "
        f"of subjects gone by the last, the D-efficiency is {efficiency:.1%}."
    )
    if timed:
        loss += f" Events of {listed(timed)} are recorded until a subject leaves, whatever visits are missed."
    return Answer(
        command="dropout",
        sentence=" ".join([loss, remedy, *actual.sentences, departures.sentence]),
        numbers={
            "method": problem.method,
            "fim": problem.fim,
            "efficiency": efficiency,
            "subjects": subjects,
            "log_det": actual.uncertainty.log_det,
            **actual.fields,
        },
        shown=actual.tables,
        study=study,
        seed=problem.seed,
        warnings=departures.warnings + actual.warnings,
    )


def _as_attended(departures: Departures, question: DropoutQuestion, seed: int) -> Iterator[Group]:
    """Each arm's subjects, divided by the visits that they attend. Those who attend none are left out."""
    for group in departures.design:
        arm = departures.study.arms[group.origin]
        is_timed = np.isin([sample.output for sample in arm.plan], exactly_timed(departures.study.model))
        at_visits = np.flatnonzero(~is_timed)
        visits, visit_of_sample = np.unique(_visit_times(arm)[at_visits], return_inverse=True)
        follow_ups = _follow_ups(group, is_timed)
        patterns = _patterns(visits, question, seed, follow_ups)
        attendances = np.array(list(patterns))
        chances = np.array(list(patterns.values()))
        if departures.most_schedules is not None and len(chances) > departures.most_schedules:
            attendances, chances = _thinned(attendances, chances, departures.most_schedules, seed)
        for attends, chance in zip(attendances, chances.tolist(), strict=True):
            if attends.any():
                ends = _ends_reached(follow_ups, attends[len(visits) :])
                times = group.times.copy()
                times[list(ends)] = list(ends.values())
                taken = [*at_visits[attends[visit_of_sample]], *ends]
                yield group._replace(times=times, subjects=chance * group.subjects).with_only(taken)


def _follow_ups(group: Group, is_timed: Bools) -> list[_Step]:
    """The steps of each output whose events are timed exactly, in order.

    A subject who leaves within a step counts as followed to its nearer end, which is the trapezoidal rule.
    """
    steps = []
    for output in np.unique(group.outputs[is_timed]).tolist():
        last = max(group.samples_of(output), key=group.times.__getitem__)
        ends = group.times[last] * _STEPS_OF_FOLLOW_UP
        steps += [_Step(last, (start + end) / 2, end) for start, end in pairwise(ends.tolist())]
    return steps


def _ends_reached(steps: Sequence[_Step], is_reached: Bools) -> dict[int, float]:
    """For the last sample of each follow-up that has begun, the time to which it moves."""
    return {step.sample: step.end for step in compress(steps, is_reached)}


def _visit_times(arm: Arm) -> Floats:
    """For each sample of the arm's plan, when its visit ends: at the visit's last sample, or with itself."""
    ends: dict[int | None, float] = {}
    for sample in arm.plan:
        ends[sample.visit] = max(sample.time, ends.get(sample.visit, sample.time))
    return np.array([sample.time if sample.visit is None else ends[sample.visit] for sample in arm.plan])


def _patterns(
    visits: Floats, question: DropoutQuestion, seed: int, steps: Sequence[_Step] = ()
) -> dict[_Pattern, float]:
    """Which visits a subject attends, with the chance of that."""
    needed_until = np.append(visits, [step.middle for step in steps])
    moments = np.unique(needed_until)
    duration = max([*visits.tolist(), *(step.end for step in steps)])
    chance_of_last = _chance_of_last_moment(moments, duration, question.dropout)
    attendances, weights = _attendances(len(visits), question.missed, seed)
    attendances = np.pad(attendances, ((0, 0), (0, len(steps))), constant_values=True)
    chances: Counter[_Pattern] = Counter()
    for last in np.flatnonzero(chance_of_last > 0):
        until_leaving = attendances & (needed_until <= moments[last])
        for pattern, weight in zip(until_leaving.tolist(), weights, strict=True):
            chances[tuple(pattern)] += weight * chance_of_last[last]
    return dict(chances)


def _chance_of_last_moment(moments: Floats, duration: float, dropout: float) -> Floats:
    """The chance that a subject leaves after each moment and before the next. The rate is constant from 0."""
    still_in_study = (1 - dropout) ** (np.maximum(moments, 0) / (duration if duration > 0 else np.inf))
    return -np.diff(still_in_study, append=0.0)


def _attendances(visits: int, missed: float, seed: int) -> tuple[Bools, Floats]:
    """What a subject who stays in the study attends, (patterns, visits), and each pattern's chance."""
    if not (missed and visits):
        return np.ones((1, visits), bool), np.ones(1)
    if visits <= _MOST_VISITS_LISTED:
        attendances = np.indices((2,) * visits).reshape(visits, -1).T == 1
        return attendances, np.where(attendances, 1 - missed, missed).prod(axis=1)
    draws = max(_FEWEST_DRAWS, _DRAWN_VISITS // visits)
    midpoints = (np.arange(draws) + 0.5) / draws
    latin_hypercube = np.random.default_rng(seed).permuted(np.tile(midpoints, (visits, 1)), axis=1)
    return missed <= latin_hypercube.T, np.full(draws, 1 / draws)


def _thinned(attendances: Bools, chances: Floats, count: int, seed: int) -> tuple[Bools, Floats]:
    """So many patterns in the place of more, with chances that leave each visit as well attended.

    The likeliest stay. The rest are sampled systematically, in order of their number of visits, and share
    the chance that is left.
    """
    rng = np.random.default_rng(seed)
    by_chance = np.argsort(-chances, kind="stable")
    left = np.cumsum(chances[by_chance][::-1])[::-1]
    shares = left[:count] / (count - np.arange(count))
    sure = int(np.argmax(chances[by_chance[:count]] <= shares))
    rest = rng.permutation(by_chance[sure:])
    rest = rest[np.argsort(attendances[rest].sum(axis=1), kind="stable")]
    marks = (np.arange(count - sure) + 0.5) * shares[sure]
    drawn = rest[np.searchsorted(np.cumsum(chances[rest]), marks)]
    kept = attendances[np.concatenate([by_chance[:sure], drawn])]
    weights = np.concatenate([chances[by_chance[:sure]], np.full(len(drawn), shares[sure])])
    return kept, _raked(kept, weights, chances @ attendances)


def _raked(attendances: Bools, chances: Floats, wanted: Floats) -> Floats:
    """The chances, scaled visit by visit until each is attended with the wanted chance."""
    for _ in range(_RAKING_ROUNDS):
        for attends, share in zip(attendances.T, wanted, strict=True):
            if attends.any() and not attends.all():
                of_present = share / chances[attends].sum()
                of_absent = (1 - share) / chances[~attends].sum()
                chances = chances * np.where(attends, of_present, of_absent)
    return chances
