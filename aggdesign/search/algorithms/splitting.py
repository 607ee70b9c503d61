"""`max_arms`: subjects split over several schedules, with the equivalence theorem's bound on efficiency.

Weights on candidate schedules are optimised, and the schedule with the greatest sensitivity is added, until
none has any to speak of. The heaviest are then kept, polished and rounded to whole subjects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.search.algorithms.best_so_far import Leader
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.times import Effort, search_times
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Design, Group, Scored, Scorer
from aggdesign.search.variables.allocation import Allocation, Size
from aggdesign.search.variables.time_space import TimeSpace

_ROUNDS, _TARGET = 40, 0.9995


class Bound(NamedTuple):
    before: float
    """The efficiency, at least, of the weighted design before merging and rounding."""
    after: float
    candidates: int
    """The distinct schedules that the bound holds against."""
    times: Floats
    sensitivities: Floats
    """Of random schedules and then of the weighted ones, in the first arm, with each one's median time."""
    support: int


class _Tried:
    """The distinct schedules that a search has scored. The order of a schedule's samples does not count."""

    def __init__(self, min_gap: float) -> None:
        self.min_gap = min_gap
        self.hashes: set[int] = set()

    def add(self, outputs: Ints, times: Floats) -> None:
        """`times` is (..., samples). Schedules that break `min_gap` are scored too, but never used."""
        rows = times.reshape(-1, len(outputs))
        series = [np.sort(rows[:, outputs == output], axis=1) for output in np.unique(outputs)]
        gaps = np.concatenate([np.diff(one, axis=1) for one in series], axis=1)
        allowed = np.concatenate(series, axis=1)[(gaps >= self.min_gap * (1 - 1e-9)).all(axis=1)]
        self.hashes.update(hash(row.tobytes()) for row in allowed)


class _Sensitivity(Scorer):
    """How fast the criterion would gain from subjects on one schedule."""

    def __init__(self, scorer: InformationScorer, design: Design, tried: _Tried) -> None:
        self.scorer = scorer
        self.budget = min(scorer.budget, 20_000)
        self.tried = tried
        self.slopes = [
            scorer.criterion.slope(total) / len(scorer.scenarios) for total in scorer.totals([design])[0]
        ]

    def score(self, design: Design) -> float:
        return float(self.score_times(design, [design[0].times]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        self.tried.add(design[0].outputs, times[0])
        each = (
            np.tensordot(self.scorer.information_at(index, design[0], times[0]), slope)
            for index, slope in enumerate(self.slopes)
        )
        return np.nan_to_num(np.log(np.maximum(sum(each), 1e-300)), nan=-np.inf)

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        return self.scorer.usable(group, output, times)


def split(searcher: Searcher, scorer: InformationScorer, single: Scored) -> tuple[Scored, Bound]:
    design = single.design
    bound = 0.0
    tried = _Tried(searcher.settings.min_gap)
    for number in range(_ROUNDS):
        sensitivity, added = _Sensitivity(scorer, design, tried), list[Group]()
        ceiling = float(sum(np.sum(slope * scorer.prior) for slope in sensitivity.slopes))
        for whole in single.design:
            space = TimeSpace((whole,), searcher.settings)
            found = search_times(
                space,
                sensitivity,
                Leader(),
                Effort.of(space, sensitivity.budget, 8),
                searcher.problem.seed + number,
            )
            own = [sensitivity.score((group,)) for group in design if group.origin == whole.origin]
            ceiling += whole.subjects * np.exp(max(found[0].score, *own))
            added += [one.design[0]._replace(subjects=0.02 * whole.subjects) for one in found[:4]]
        bound = min(1 / ceiling, 1.0)
        if bound > _TARGET or number == _ROUNDS - 1:
            break
        design = _weighted(scorer, (*design, *added), single.design)
    seen = len(tried.hashes)
    weighted = scorer.score(design)
    best = max(single, _merged(searcher, scorer, design, single.design), key=lambda one: one.score)
    first, space = (
        [group for group in design if group.origin == 0],
        TimeSpace(single.design[:1], searcher.settings),
    )
    rng = np.random.default_rng([searcher.problem.seed, 6])
    grids = [space.grid(kind, 60, rng) for kind in space.kind_of]
    random = np.array(
        [space.repaired(np.array([rng.choice(grid) for grid in grids]))[space.columns[0]] for _ in range(600)]
    )
    times = np.concatenate([random, [group.times for group in first]])
    values = np.exp(sensitivity.score_times(single.design[:1], [times]))
    level = np.average(values[-len(first) :], weights=[group.subjects for group in first])
    return best, Bound(
        bound,
        min(1.0, bound * float(np.exp(best.score - weighted))),
        seen,
        np.median(times, axis=1),
        values / level,
        len(first),
    )


def _weighted(scorer: InformationScorer, design: Design, wholes: Design) -> Design:
    """The best real numbers of subjects, by the multiplicative algorithm.

    Groups left with none are dropped.
    """
    each, origins = np.array(scorer.per_subject(design)), np.array([group.origin for group in design])
    weights = np.array([group.subjects for group in design], dtype=np.float64) * np.isfinite(each).all(
        axis=(1, 2, 3)
    )
    each, totals = np.nan_to_num(each), np.array([whole.subjects for whole in wholes])[origins]
    power = 0.5 if scorer.problem.criterion in ("A", "rmse", "Ds") else 1.0
    for _ in range(400):
        weights *= totals / np.bincount(origins, weights)[origins]
        slopes = np.array(
            [scorer.criterion.slope(total) for total in np.tensordot(weights, each, 1) + scorer.prior]
        )
        gains = np.maximum(np.tensordot(each, slopes, 3), 1e-300)
        gains /= np.bincount(origins, weights * gains)[origins] / totals
        weights *= gains**power
        if gains.max() < 1.0001:
            break
    weights[weights < 1e-3 * totals] = 0.0
    weights *= totals / np.bincount(origins, weights)[origins]
    kept = sorted(
        (
            group._replace(subjects=weight)
            for group, weight in zip(design, weights.tolist(), strict=True)
            if weight
        ),
        key=lambda group: (group.origin, -group.subjects),
    )
    return tuple(
        group._replace(variant=sum(other.origin == group.origin for other in kept[:place]))
        for place, group in enumerate(kept)
    )


def _merged(searcher: Searcher, scorer: InformationScorer, design: Design, wholes: Design) -> Scored:
    """Merge schedules, the cheapest pair first, until few enough are left and no merger is free."""
    while True:
        origins = [group.origin for group in design]
        crowded = {
            whole.origin
            for whole in wholes
            if origins.count(whole.origin) > min(searcher.settings.max_arms, whole.subjects)
        }
        pairs = [
            (a, b)
            for a, x in enumerate(origins)
            for b, y in enumerate(origins)
            if a != b and x == y and (x in crowded or not crowded)
        ]
        options = [
            tuple(
                x._replace(subjects=x.subjects + design[b].subjects) if k == a else x
                for k, x in enumerate(design)
                if k != b
            )
            for a, b in pairs
        ]
        scores = scorer.score_each(options) if options else np.array([-np.inf])
        if not crowded and scores.max() < scorer.score(design) - 1e-4:
            break
        design = options[int(scores.argmax())]
    for _ in range(3):
        design = _weighted(scorer, searcher.settle(scorer, design).design, wholes)
    groups = []
    for whole in wholes:
        own = [group for group in design if group.origin == whole.origin]
        counts = np.diff(np.round(np.cumsum([group.subjects for group in own])), prepend=0)
        groups += [
            group._replace(subjects=int(count)) for group, count in zip(own, counts, strict=True) if count
        ]
    best = Scored(scorer.score(tuple(groups)), tuple(groups))
    for whole in wholes:
        allocation = Allocation(
            searcher.problem.study,
            [
                Size((k,), range(1, int(whole.subjects) + 1))
                for k, x in enumerate(groups)
                if x.origin == whole.origin
            ],
        )
        allocation.budget = None
        best = allocation.allocate(scorer, best)
    return searcher.times(scorer, best.design, thorough=False)[0]
