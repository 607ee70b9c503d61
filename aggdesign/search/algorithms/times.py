"""The search for the best sampling times, from many starts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar
from aggdesign.search.algorithms.best_so_far import BestSoFar
from aggdesign.search.algorithms.exchange import Climber
from aggdesign.search.design import Design, Scored, best_first
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.time_space import TimeSpace
from aggdesign.study import Optimize

_MOST_OPTIMA = 6
_SWEEPS = 2
_MOST_SWEPT = 24
_ALIKE = 0.05
"""Two times are alike if they differ by less than this share of their reach."""
_AMPLE_BUDGET = 1500
"""Candidates a coordinate, from which a search can afford to be generous."""


class _Style(NamedTuple):
    """How freely a search spends its budget."""

    cost_a_coordinate: int
    """About how many candidates one start takes, for each coordinate."""
    starts_a_task: int
    points: int
    hops: int


_GENEROUS = _Style(cost_a_coordinate=150, starts_a_task=8, points=20, hops=10)
_FRUGAL = _Style(cost_a_coordinate=70, starts_a_task=2, points=10, hops=3)


class Effort(NamedTuple):
    """How hard to search. It follows from the problem alone, so results do not depend on the machine.

    Attributes:
        tasks: Independent searches, which can run in parallel.
        starts: Starting designs in each.
        points: Grid times for a single dose.
        hops: Moves to other peaks that are polished together.
        budget: Candidates after which a task begins no further hop.
    """

    tasks: int
    starts: int
    points: int
    hops: int
    budget: int

    @classmethod
    def of(cls, space: TimeSpace, budget: int, starts: int | None = None) -> "Effort":
        """Share out a budget of candidates. Unless their number is given, starts take up to half of it."""
        if not space.size:
            return cls(tasks=1, starts=1, points=0, hops=0, budget=0)
        style = _GENEROUS if budget >= _AMPLE_BUDGET * space.size else _FRUGAL
        if starts is None:
            has_several_curves = len(space.series) > 1 or any(len(breaks) > 1 for breaks in space.breaks)
            has_many_optima = has_several_curves or space.is_list or space.has_gaps
            wanted = 24 if has_many_optima else 8
            affordable = budget // (2 * space.size * style.cost_a_coordinate)
            starts = min(max(affordable, 1), wanted)
        tasks = math.ceil(starts / style.starts_a_task)
        return cls(tasks, math.ceil(starts / tasks), style.points, style.hops, budget // tasks)


def search_times(
    space: TimeSpace,
    scorer: Scorer,
    best_so_far: BestSoFar,
    effort: Effort,
    seed: int,
    jobs: int | None = 1,
    scheduler: str | None = None,
) -> list[Scored]:
    """The distinct optima, best first. The design that the space was made from is one of the starts."""
    if not space.size:
        return [settle_times(space, scorer, best_so_far)]
    task = partial(_search_from_starts, space, scorer, best_so_far, effort, seed)
    by_task = {}
    with progress_bar("Searching times", effort.tasks) as advance:
        if effort.tasks == 1 and scheduler is None:
            by_task[0] = task(0)
        else:
            for index, (vectors, scores) in run_tasks(task, list(range(effort.tasks)), jobs, scheduler):
                by_task[index] = (vectors, scores)
                best_so_far.offer(scorer, scores[0], space.design_at(vectors[0]))
                advance(1)
    vectors, scores = _distinct(space, [by_task[index] for index in sorted(by_task)])
    return [Scored(float(score), space.design_at(row)) for row, score in zip(vectors, scores, strict=True)]


def settle_times(space: TimeSpace, scorer: Scorer, best_so_far: BestSoFar) -> Scored:
    """The optimum nearest to the design that the space was made from."""
    if not space.size:
        return Scored(scorer.score(space.design), space.design)
    climber = Climber(space, scorer, best_so_far, points=0, seed=0)
    vectors = space.vector()[None]
    vectors, scores = climber.settle(vectors, climber.scores(vectors))
    return Scored(float(scores[0]), space.design_at(vectors[0]))


def most_promising(designs: Sequence[Design], settings: Optimize, scorer: Scorer, count: int) -> list[Design]:
    """The best few of some designs that meet their limits: as they are, and then after one sweep."""
    if len(designs) <= count:
        return list(designs)
    as_they_are = [
        Scored(float(scorer.score_times(design, [group.times for group in design])), design)
        for design in designs
    ]
    shortlist = best_first(as_they_are)[:_MOST_SWEPT]
    samples = sum(len(group.times) for scored in shortlist for group in scored.design)
    if samples * _FRUGAL.points <= scorer.budget:
        shortlist = best_first(
            [_swept(TimeSpace(scored.design, settings), scorer, scored) for scored in shortlist]
        )
    return [scored.design for scored in shortlist[:count]]


def _swept(space: TimeSpace, scorer: Scorer, start: Scored) -> Scored:
    if not space.size:
        return start
    climber = Climber(space, scorer, BestSoFar(), _FRUGAL.points, seed=0)
    vectors, scores = climber.sweep(space.vector()[None], np.array([start.score]))
    return Scored(float(scores[0]), space.design_at(vectors[0]))


def _search_from_starts(
    space: TimeSpace, scorer: Scorer, best_so_far: BestSoFar, effort: Effort, seed: int, task: int
) -> tuple[Floats, Floats]:
    """One task: sweep and polish its starts, then hop from the best of them for as long as that gains."""
    climber = Climber(space, scorer, best_so_far, effort.points, [seed, task])
    given = [space.repaired(space.vector())] if task == 0 else []
    vectors = np.vstack([*given, climber.random_starts(effort.starts - len(given))])
    scores = climber.scores(vectors)
    for _ in range(_SWEEPS):
        vectors, scores = climber.sweep(vectors, scores)
    vectors, scores = _distinct(space, [climber.settle(vectors, scores)])
    while climber.spent < effort.budget and np.isfinite(scores[0]):
        before = scores[0]
        reached = climber.hop(vectors[0], before, effort.hops)
        vectors, scores = _distinct(space, [(vectors, scores), reached])
        if scores[0] <= before + 10 * scorer.tolerance:
            break
    return vectors, scores


def _distinct(space: TimeSpace, batches: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """The best few vectors of several batches, with their scores, best first.

    One whose times are all like those of a better one is left out.
    """
    vectors = np.concatenate([vectors for vectors, _ in batches])
    scores = np.concatenate([scores for _, scores in batches])
    order = np.argsort(-scores, kind="stable")
    vectors = space.in_order(vectors[order])
    scores = scores[order]
    are_alike = (np.abs(vectors[:, None] - vectors) <= _ALIKE * space.reach(vectors)).all(axis=2)
    is_repeat = np.tril(are_alike, -1).any(axis=1)
    kept = np.flatnonzero(~is_repeat)[:_MOST_OPTIMA]
    return vectors[kept], scores[kept]
