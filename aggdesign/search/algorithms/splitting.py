"""`max_arms`: subjects split over several schedules, with the equivalence theorem's bound on efficiency.

Weights on candidate schedules are optimised, and the schedule with the greatest sensitivity is added, until
none has any to speak of. The heaviest are then kept, polished and rounded to whole subjects.

Here `unsplit` is a design with one group for each arm of the study, which holds all of that arm's subjects.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.search.algorithms.best_so_far import BestSoFar
from aggdesign.search.algorithms.dosing_and_subjects import allocate_subjects
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.times import Effort, most_promising, search_times
from aggdesign.search.design import Design, Group, Scored, best_first
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.scoring.sensitivity import LEAST_SENSITIVITY, SensitivityScorer, TriedSchedules
from aggdesign.search.variables.allocation import Allocation, Size
from aggdesign.search.variables.sampling import Sampling
from aggdesign.search.variables.time_space import TimeSpace, within_time_limits

_MOST_ROUNDS = 40
_TARGET_EFFICIENCY = 0.9995
_STARTS = 8
_ADDED_A_ROUND = 4
_SHARE_OF_ADDED = 0.02
"""The share of its arm's subjects with which a new schedule starts."""
_FAR_FROM_OPTIMUM = 0.5
_STALLED = 1e-4
"""A round has stalled if it gains less than this in the score, with a bound below `_FAR_FROM_OPTIMUM`."""
_SPREAD_SCHEDULES = 24
_SPREAD_STREAM = 8

_MOST_WEIGHT_STEPS = 400
_CONVERGED_SENSITIVITY = 1.0001
_LEAST_SHARE = 1e-3
_FREE_MERGER = 1e-4
"""A fall in the score that is worth one schedule fewer."""
_MOST_SCHEDULES_PAIRED = 30
"""Among more than this, only the lightest is tried for a merger, as every pair would take minutes."""
_POLISHES = 3

_PLOTTED_SCHEDULES = 600
_GRID_POINTS = 60
_PLOT_STREAM = 6
"""Sets the random numbers of the plotted schedules apart from others with the same seed."""


class EfficiencyBound(NamedTuple):
    """How near a split design is to the best mixture of schedules, and the evidence for a plot of that.

    Attributes:
        before: The efficiency, at least, of the weighted design before merging and rounding.
        after: The same of the final design.
        candidates: The number of distinct schedules that the bound holds against.
        times: The median time of some random schedules of the first arm, and then of its weighted ones.
        sensitivities: Of the same schedules, relative to the mean of the weighted ones.
        support: How many of them, at the end, are the weighted ones.
    """

    before: float
    after: float
    candidates: int
    times: Floats
    sensitivities: Floats
    support: int


def split(searcher: Searcher, scorer: InformationScorer, unsplit: Scored) -> tuple[Scored, EfficiencyBound]:
    """Split each arm over up to `max_arms` schedules. The unsplit design is kept if that gains nothing."""
    problem = searcher.problem
    tried = TriedSchedules()
    weighted = unsplit.design
    for number in range(_MOST_ROUNDS):
        sensitivity = SensitivityScorer(scorer, weighted, tried)
        added, bound = _most_sensitive(problem, sensitivity, weighted, unsplit.design, problem.seed + number)
        if bound > _TARGET_EFFICIENCY or number == _MOST_ROUNDS - 1:
            break
        before = weighted
        weighted = _with_best_weights(scorer, (*weighted, *added), unsplit.design)
        if bound < _FAR_FROM_OPTIMUM and not scorer.score(weighted) > scorer.score(before) + _STALLED:
            spread = _spread_over_schedules(problem, unsplit.design, number)
            weighted = _with_best_weights(scorer, (*weighted, *added, *spread), unsplit.design)
    candidates = len(tried)
    weighted_score = scorer.score(weighted)
    practical = _practical(searcher, scorer, weighted, unsplit.design)
    best = practical if practical.score > unsplit.score else unsplit
    bound_after = min(1.0, bound * float(np.exp(best.score - weighted_score)))

    first_arm = [group for group in weighted if group.origin == 0]
    times, sensitivities = _sensitivities_to_plot(problem, sensitivity, unsplit.design[0], first_arm)
    return best, EfficiencyBound(bound, bound_after, candidates, times, sensitivities, len(first_arm))


def _spread_over_schedules(problem: Problem, unsplit: Design, number: int) -> Iterator[Group]:
    """Each arm's subjects on random schedules, for a round that has stalled.

    At a singular design the sensitivities mislead: two more schedules may gain where neither alone does.
    """
    rng = np.random.default_rng([problem.seed, _SPREAD_STREAM, number])
    for arm in unsplit:
        for times in _random_schedules(problem, arm, _SPREAD_SCHEDULES, rng):
            yield arm._replace(times=times, subjects=arm.subjects / _SPREAD_SCHEDULES)


def _random_schedules(problem: Problem, arm: Group, count: int, rng: np.random.Generator) -> list[Floats]:
    """The times of so many, each within the arm's limits."""
    space = TimeSpace((arm,), problem.settings)
    grids = [space.grid(kind, _GRID_POINTS, rng) for kind in space.kind_of]
    vectors = (space.repaired(np.array([rng.choice(grid) for grid in grids])) for _ in range(count))
    return [space.times_at(vector)[0] for vector in vectors]


def _most_sensitive(
    problem: Problem, sensitivity: SensitivityScorer, weighted: Design, unsplit: Design, seed: int
) -> tuple[list[Group], float]:
    """The schedules to add to each arm, and the bound on the weighted design's efficiency.

    The criterion is concave, so no mixture gains more than its linearisation does when all of each arm's
    subjects move to the most sensitive schedule.
    """
    added = []
    greatest_ratio = sensitivity.of_prior()
    for arm in unsplit:
        groups = [group for group in weighted if group.origin == arm.origin]
        peaks = []
        for design in [(arm,), *other_selections(problem, sensitivity, groups)]:
            space = TimeSpace(design, problem.settings)
            effort = Effort.of(space, sensitivity.budget, _STARTS)
            peaks += search_times(space, sensitivity, BestSoFar(), effort, seed)
        peaks = best_first(peaks)
        in_use = [sensitivity.score((group,)) for group in groups]
        greatest_ratio += arm.subjects * np.exp(max(peaks[0].score, *in_use))
        for peak in peaks[:_ADDED_A_ROUND]:
            added.append(peak.design[0]._replace(subjects=_SHARE_OF_ADDED * arm.subjects))
    return added, min(1 / greatest_ratio, 1.0)


def other_selections(problem: Problem, scorer: Scorer, groups: list[Group]) -> list[Design]:
    """Under `max_samples`, the best choices of samples near those of an arm's groups, each scored alone."""
    sampling = Sampling((problem.start[groups[0].origin],), problem.settings)
    if not sampling.has_choice:
        return []
    in_use = [(group,) for group in groups]
    designs = []
    for design in [*in_use, *sampling.reselected(in_use)]:
        with suppress(InputError):  # These samples do not fit within their limits.
            designs.append(within_time_limits(design, problem.settings))
    return most_promising(designs, problem.settings, scorer, _ADDED_A_ROUND)


def _with_best_weights(scorer: InformationScorer, design: Design, unsplit: Design) -> Design:
    """With the best real numbers of subjects, heaviest first in each arm, and no empty group."""
    weights = _best_weights(scorer, design, unsplit).tolist()
    kept = [group._replace(subjects=weight) for group, weight in zip(design, weights, strict=True) if weight]
    return numbered(tuple(kept))


def numbered(design: Design) -> Design:
    """Arm by arm, with each arm's schedules numbered from the heaviest."""
    groups = sorted(design, key=lambda group: (group.origin, -group.subjects))
    origins = [group.origin for group in groups]
    return tuple(
        group._replace(variant=origins[:position].count(group.origin))
        for position, group in enumerate(groups)
    )


def _best_weights(scorer: InformationScorer, design: Design, unsplit: Design) -> Floats:
    """Each group's subjects by the multiplicative algorithm, which keeps each arm's total."""
    criterion = scorer.criterion.for_design(design)
    exponent = scorer.criterion.multiplicative_exponent
    assert exponent is not None  # `Problem.check` refuses the rest.
    origins = np.array([group.origin for group in design])
    arm_totals = np.array([arm.subjects for arm in unsplit])[origins]

    def summed_over_arm(values: Floats) -> Floats:
        return np.bincount(origins, values)[origins]

    per_subject = np.array(scorer.per_subject(design))  # (groups, parameter sets, p, p)
    is_solved = np.isfinite(per_subject).all(axis=(1, 2, 3))
    per_subject = np.nan_to_num(per_subject)
    weights = np.array([group.subjects for group in design], dtype=np.float64) * is_solved
    priors = scorer.totals([()])[0]  # A design with no groups has the prior alone.
    for _ in range(_MOST_WEIGHT_STEPS):
        weights *= arm_totals / summed_over_arm(weights)
        totals = np.tensordot(weights, per_subject, 1) + priors
        slopes = np.array([criterion.slope(total) for total in totals])
        sensitivities = np.maximum(np.tensordot(per_subject, slopes, 3), LEAST_SENSITIVITY)
        sensitivities /= summed_over_arm(weights * sensitivities) / arm_totals
        weights *= sensitivities**exponent
        if sensitivities.max() < _CONVERGED_SENSITIVITY:
            break
    weights[weights < _LEAST_SHARE * summed_over_arm(weights)] = 0.0
    weights *= arm_totals / summed_over_arm(weights)
    return weights


def _practical(searcher: Searcher, scorer: InformationScorer, weighted: Design, unsplit: Design) -> Scored:
    """A design near the weighted one that can be run: few enough schedules, each with whole subjects."""
    design = merged(scorer, weighted, unsplit, searcher.settings.max_arms)
    for _ in range(_POLISHES):
        design = _with_best_weights(scorer, searcher.settle(scorer, design).design, unsplit)
    best = reallocated(scorer, with_whole_subjects(design, unsplit))
    best = searcher.optimise_times(scorer, best.design, thorough=False)[0]
    if searcher.problem.study.model.is_classical:  # Its designs stay those that each seed has given.
        return best
    return _with_fewest_schedules(searcher, scorer, best, unsplit)


def _with_fewest_schedules(searcher: Searcher, scorer: Scorer, best: Scored, unsplit: Design) -> Scored:
    """Polishing brings schedules together. A merger may be free only once the times settle again."""
    good_enough = best.score - max(_FREE_MERGER, scorer.tolerance)
    design = merged(scorer, best.design, unsplit, searcher.settings.max_arms)
    while (most := max(Counter(group.origin for group in design).values())) > 1:
        fewer = searcher.settle(scorer, merged(scorer, design, unsplit, most - 1)).design
        if not scorer.score(fewer) > good_enough:
            break
        design = fewer
    return Scored(scorer.score(design), numbered(design))


def reallocated(scorer: Scorer, design: Design) -> Scored:
    """With whole subjects moved between the schedules of each arm, for as long as that gains."""
    best = Scored(scorer.score(design), design)
    for origin in dict.fromkeys(group.origin for group in design):
        positions = [position for position, group in enumerate(design) if group.origin == origin]
        allowed = range(1, round(sum(design[position].subjects for position in positions)) + 1)
        within_arm = Allocation([Size((position,), allowed) for position in positions])
        best = allocate_subjects(within_arm, scorer, best)
    return best


def merged(scorer: Scorer, design: Design, unsplit: Design, max_arms: int) -> Design:
    """Merge schedules, the cheapest pair first, until few enough are left and no merger is free."""
    while True:
        schedules = Counter(group.origin for group in design)
        crowded = {arm.origin for arm in unsplit if schedules[arm.origin] > min(max_arms, arm.subjects)}
        origins = crowded or set(schedules)
        pairs = [
            (giver, taker)
            for taker, giver in permutations(range(len(design)), 2)
            if design[taker].origin == design[giver].origin and design[taker].origin in origins
        ]
        if crowded and len(design) > _MOST_SCHEDULES_PAIRED:
            lightest = min((giver for giver, _ in pairs), key=lambda giver: design[giver].subjects)
            pairs = [(giver, taker) for giver, taker in pairs if giver == lightest]
        mergers = [_with_subjects_moved(design, giver, taker) for giver, taker in pairs]
        if not mergers:
            return design
        scores = scorer.score_each(mergers)
        if not crowded and scores.max() < scorer.score(design) - max(_FREE_MERGER, scorer.tolerance):
            return design
        design = mergers[int(scores.argmax())]


def _with_subjects_moved(design: Design, giver: int, taker: int) -> Design:
    """Without one group, whose subjects join another."""
    groups = list(design)
    groups[taker] = design[taker]._replace(subjects=design[taker].subjects + design[giver].subjects)
    del groups[giver]
    return tuple(groups)


def with_whole_subjects(design: Design, unsplit: Design) -> Design:
    """Rounds each arm's running total of subjects, which keeps its sum. Groups left with none are dropped."""
    rounded = []
    for arm in unsplit:
        groups = [group for group in design if group.origin == arm.origin]
        running_totals = np.round(np.cumsum([group.subjects for group in groups]))
        for group, count in zip(groups, np.diff(running_totals, prepend=0), strict=True):
            if count:
                rounded.append(group._replace(subjects=int(count)))
    return tuple(rounded)


def _sensitivities_to_plot(
    problem: Problem, sensitivity: SensitivityScorer, arm: Group, weighted: list[Group]
) -> tuple[Floats, Floats]:
    """Median times and relative sensitivities: of an arm's random schedules, then of its weighted ones."""
    rng = np.random.default_rng([problem.seed, _PLOT_STREAM])
    schedules = _random_schedules(problem, arm, _PLOTTED_SCHEDULES, rng)
    times = np.array(schedules + [group.times for group in weighted])
    of_random = sensitivity.score_times((arm,), [times[:_PLOTTED_SCHEDULES]])
    sensitivities = np.exp([*of_random, *(sensitivity.score((group,)) for group in weighted)])
    level = np.average(sensitivities[_PLOTTED_SCHEDULES:], weights=[group.subjects for group in weighted])
    with np.errstate(over="ignore"):  # The level of a singular design is next to 0.
        return np.median(times, axis=1), sensitivities / level
