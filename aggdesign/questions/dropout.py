"""What do missed visits and subjects who leave cost? Both happen at random, whatever is observed."""

import math
from collections import Counter

import numpy as np

from aggdesign.assess.wording import typed_percent
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.questions.answer import Answer, least_factor
from aggdesign.questions.departures import Departures
from aggdesign.search.problem import Problem
from aggdesign.study.settings.questions import DropoutQuestion

_ALL_PATTERNS_UP_TO, _DRAWS = 10, 1024


def dropout(problem: Problem, question: DropoutQuestion) -> Answer:
    if not (question.missed or question.dropout):
        raise InputError(
            "Nothing is missed", "Give a chance, as in --missed 0.1 or --dropout 0.2", "questions.dropout"
        )
    study, sampled = problem.study, np.concatenate([group.times for group in problem.start])
    found = Departures(problem, (min(sampled.min(), 0.0), sampled.max()))
    total = np.zeros_like(found.each[0])
    for group in found.design:
        visits, visit_of = np.unique(group.times, return_inverse=True)
        for attended, chance in _patterns(visits, question, problem.seed).items():
            if (kept := np.array(attended)[visit_of]).any():
                total += (
                    chance
                    * group.subjects
                    * found.scorer.information_at(
                        0, group._replace(outputs=group.outputs[kept]), group.times[kept]
                    )
                )
    efficiency = float(found.efficiency(total))
    after = found.uncertainty(total)
    # More subjects scale the new study's information, and leave the prior's as it is.
    factor = least_factor(study, lambda factor: bool(found.efficiency(factor * total) >= 1))
    planned = sum(arm.subjects for arm in study.arms)
    if factor is None:
        subjects = None
        remedy = "No study within the limit on subjects makes up for that."
    else:
        subjects = max(planned, math.ceil(planned * factor - 1e-6))
        remedy = f"About {subjects} subjects make up for that, in place of {planned}."
    return Answer(
        command="dropout",
        sentence=(
            f"With {typed_percent(question.missed)} of visits missed and {typed_percent(question.dropout)} "
            f"of subjects gone by the last, the D-efficiency is {efficiency:.1%}. {remedy} {found.sentence}"
        ),
        numbers={
            "method": problem.method,
            "fim": problem.fim,
            "efficiency": efficiency,
            "subjects": subjects,
            "log_det": after.log_det,
            **after.fields(),
        },
        shown=(found.errors_table(after),),
        study=study,
        seed=problem.seed,
        warnings=found.warnings + after.warnings,
    )


def _patterns(visits: Floats, question: DropoutQuestion, seed: int) -> dict[tuple[bool, ...], float]:
    """Which visits a subject attends, with the chance of that.

    Subjects leave at a constant rate from time 0.
    """
    count, missed = len(visits), question.missed
    present = (1 - question.dropout) ** (np.maximum(visits, 0) / (visits[-1] if visits[-1] > 0 else np.inf))
    last_visit = -np.diff(present, append=0.0)
    if not missed:
        attends, weights = np.ones((1, count), bool), np.ones(1)
    elif count <= _ALL_PATTERNS_UP_TO:
        attends = np.indices((2,) * count).reshape(count, -1).T == 1
        weights = np.where(attends, 1 - missed, missed).prod(axis=1)
    else:
        draws = max(64, 8 * _DRAWS // count)
        strata = np.random.default_rng(seed).permuted(
            np.tile((np.arange(draws) + 0.5) / draws, (count, 1)), axis=1
        )
        attends, weights = missed <= strata.T, np.full(draws, 1 / draws)
    found: Counter[tuple[bool, ...]] = Counter()
    for last in np.flatnonzero(last_visit > 0):
        for pattern, weight in zip((attends & (np.arange(count) <= last)).tolist(), weights, strict=True):
            found[tuple(pattern)] += weight * last_visit[last]
    return dict(found)
