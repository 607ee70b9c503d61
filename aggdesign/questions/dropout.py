"""What do missed visits and subjects who leave cost? Both happen at random, whatever is observed."""

from collections import Counter

import numpy as np

from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.questions.answer import Answer, least_factor, whole_subjects
from aggdesign.questions.departures import Departures
from aggdesign.search.problem import Problem
from aggdesign.study import Arm, Study
from aggdesign.study.settings.questions import DropoutQuestion

_MOST_VISITS_LISTED = 10
"""With up to so many visits every pattern of missed ones is listed. With more, patterns are drawn."""
_DRAWN_VISITS = 8192
_FEWEST_DRAWS = 64

_Pattern = tuple[bool, ...]
"""Whether a subject attends each visit."""


def dropout(problem: Problem, question: DropoutQuestion) -> Answer:
    """The D-efficiency that is left, and the number of subjects that makes up for the loss.

    One of an arm's `visits` is missed as a whole. Its other samples make a visit for each time.
    """
    if not (question.missed or question.dropout):
        fix = "Give a chance, as in --missed 0.1 or --dropout 0.2"
        raise InputError("Nothing is missed", fix, "questions.dropout")
    study = problem.study
    times = np.array([sample.time for arm in study.arms for sample in arm.plan])
    departures = Departures(problem, (min(times.min(), 0.0), times.max()))
    information = _expected_information(study, departures, question, problem.seed)
    efficiency = float(departures.efficiency(information))
    actual = departures.precision(information)
    # More subjects scale the new study's information, and leave the prior's as it is.
    factor = least_factor(study, lambda factor: bool(departures.efficiency(factor * information) >= 1))
    planned = sum(arm.subjects for arm in study.arms)
    if factor is None:
        subjects = None
        remedy = "No study within the limit on subjects makes up for that."
    else:
        subjects = max(planned, whole_subjects(planned * factor))
        remedy = f"About {subjects} subjects make up for that, in place of {planned}."
    return Answer(
        command="dropout",
        sentence=(
            f"With {typed_percent(question.missed)} of visits missed and {typed_percent(question.dropout)} "
            f"of subjects gone by the last, the D-efficiency is {efficiency:.1%}. {remedy} "
            f"{departures.sentence}"
        ),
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


def _expected_information(
    study: Study, departures: Departures, question: DropoutQuestion, seed: int
) -> Floats:
    """The study's information (p, p), averaged over the visits that its subjects attend."""
    total = np.zeros_like(departures.planned_by_group[0])
    for group in departures.design:
        visits, visit_of_sample = np.unique(_visit_times(study.arms[group.origin]), return_inverse=True)
        for attends, chance in _patterns(visits, question, seed).items():
            is_taken = np.array(attends)[visit_of_sample]
            if is_taken.any():
                remaining = group.with_only(np.flatnonzero(is_taken))
                total += chance * group.subjects * departures.per_subject(remaining, remaining.times)
    return total


def _visit_times(arm: Arm) -> Floats:
    """For each sample of the arm's plan, when its visit ends: at the visit's last sample, or with itself."""
    ends: dict[int | None, float] = {}
    for sample in arm.plan:
        ends[sample.visit] = max(sample.time, ends.get(sample.visit, sample.time))
    return np.array([sample.time if sample.visit is None else ends[sample.visit] for sample in arm.plan])


def _patterns(visits: Floats, question: DropoutQuestion, seed: int) -> dict[_Pattern, float]:
    """Which visits a subject attends, with the chance of that."""
    chance_of_last = _chance_of_last_visit(visits, question.dropout)
    attendances, weights = _attendances(len(visits), question.missed, seed)
    chances: Counter[_Pattern] = Counter()
    for last in np.flatnonzero(chance_of_last > 0):
        until_leaving = attendances & (np.arange(len(visits)) <= last)
        for pattern, weight in zip(until_leaving.tolist(), weights, strict=True):
            chances[tuple(pattern)] += weight * chance_of_last[last]
    return dict(chances)


def _chance_of_last_visit(visits: Floats, dropout: float) -> Floats:
    """The chance that a subject leaves after each visit and before the next. The rate is constant from 0."""
    duration = visits[-1] if visits[-1] > 0 else np.inf
    still_in_study = (1 - dropout) ** (np.maximum(visits, 0) / duration)
    return -np.diff(still_in_study, append=0.0)


def _attendances(visits: int, missed: float, seed: int) -> tuple[Bools, Floats]:
    """What a subject who stays in the study attends, (patterns, visits), and each pattern's chance."""
    if not missed:
        return np.ones((1, visits), bool), np.ones(1)
    if visits <= _MOST_VISITS_LISTED:
        attendances = np.indices((2,) * visits).reshape(visits, -1).T == 1
        return attendances, np.where(attendances, 1 - missed, missed).prod(axis=1)
    draws = max(_FEWEST_DRAWS, _DRAWN_VISITS // visits)
    midpoints = (np.arange(draws) + 0.5) / draws
    latin_hypercube = np.random.default_rng(seed).permuted(np.tile(midpoints, (visits, 1)), axis=1)
    return missed <= latin_hypercube.T, np.full(draws, 1 / draws)
