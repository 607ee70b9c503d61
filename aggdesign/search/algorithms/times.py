"""The search for the best sampling times, from many starts."""

from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.parallel import run_tasks
from aggdesign.core.progress import progress_bar
from aggdesign.search.algorithms.best_so_far import Leader
from aggdesign.search.algorithms.exchange import Climber
from aggdesign.search.scoring.scorer import Scored, Scorer
from aggdesign.search.variables.time_space import TimeSpace

_MOST_FINALISTS = 6


class Effort(NamedTuple):
    """How hard to search. It follows from the problem alone, so results do not depend on the machine."""

    teams: int
    """Independent searches, which can run in parallel."""
    starts: int
    """Starting designs in each."""
    points: int
    """Grid times for a single dose."""
    hops: int
    """Moves to other peaks that are polished together."""
    budget: int
    """Candidates after which a team begins no further hop."""

    @classmethod
    def of(cls, space: TimeSpace, budget: int, starts: int | None = None) -> "Effort":
        ample = budget >= 1500 * space.size
        per_start = space.size * (150 if ample else 70)
        if starts is None:
            rugged = len(space.series) > 1 or any(len(breaks) > 1 for breaks in space.breaks)
            wanted = 24 if rugged or space.is_list or space.gap else 8
            starts = min(max(budget // (2 * per_start), 1), wanted)
        teams = -(-starts // (8 if ample else 2))
        return cls(teams, -(-starts // teams), 20 if ample else 10, 10 if ample else 3, budget // teams)


def search_times(
    space: TimeSpace,
    scorer: Scorer,
    leader: Leader,
    effort: Effort,
    seed: int,
    jobs: int | None = 1,
    scheduler: str | None = None,
) -> list[Scored]:
    """The distinct optima, best first. The design that the space was made from is one of the starts."""
    team = partial(_run_team, space, scorer, leader, effort, seed)
    found = {}
    with progress_bar("Searching times", effort.teams) as advance:
        if effort.teams == 1 and scheduler is None:
            found[0] = team(0)
        else:
            for index, (vectors, scores) in run_tasks(team, list(range(effort.teams)), jobs, scheduler):
                found[index] = vectors, scores
                leader.offer(scorer, scores[0], space.design_at(vectors[0]))
                advance(1)
    vectors, scores = (np.concatenate([found[index][part] for index in sorted(found)]) for part in (0, 1))
    vectors, scores = distinct(space, vectors, scores)
    return [Scored(float(score), space.design_at(row)) for row, score in zip(vectors, scores, strict=True)]


def settle_times(space: TimeSpace, scorer: Scorer, leader: Leader) -> Scored:
    """The optimum nearest to the design that the space was made from."""
    climber, vectors = Climber(space, scorer, leader, 0, 0), space.vector(space.design)[None]
    vectors, scores = climber.settle(vectors, climber.at(vectors))
    return Scored(float(scores[0]), space.design_at(vectors[0]))


def _run_team(
    space: TimeSpace, scorer: Scorer, leader: Leader, effort: Effort, seed: int, index: int
) -> tuple[Floats, Floats]:
    climber = Climber(space, scorer, leader, effort.points, [seed, index])
    given = [space.repaired(space.vector(space.design))] if index == 0 else []
    vectors = np.vstack([*given, climber.random_starts(effort.starts - len(given))])
    scores = climber.at(vectors)
    for _ in range(2):
        vectors, scores = climber.sweep(vectors, scores)
    vectors, scores = distinct(space, *climber.settle(vectors, scores))
    while climber.spent < effort.budget and np.isfinite(best := scores[0]):
        reached, gained = climber.hop(vectors[0], best, effort.hops)
        vectors, scores = distinct(space, np.vstack([vectors, reached]), np.append(scores, gained))
        if scores[0] <= best + 10 * scorer.tolerance:
            break
    return vectors, scores


def distinct(space: TimeSpace, vectors: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The best few vectors, best first, without those whose times are all within 5% of a better one's."""
    order = np.argsort(-scores, kind="stable")
    vectors, scores = space.in_order(vectors[order]), scores[order]
    reach = vectors - space.box(vectors).anchor
    alike = (np.abs(vectors[:, None] - vectors) <= 0.05 * reach).all(axis=2)
    kept = np.flatnonzero(~np.tril(alike, -1).any(axis=1))[:_MOST_FINALISTS]
    return vectors[kept], scores[kept]
