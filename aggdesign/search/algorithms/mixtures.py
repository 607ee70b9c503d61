"""`max_arms` by scores alone, for a scorer whose information does not add up over subjects.

There is no equivalence theorem to guide or bound this search. From each of a few starts it improves the
schedules, shares out their subjects, and adds schedules for as long as that gains.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.progress import progress_bar, silenced
from aggdesign.generators.quantified import with_generator_limits
from aggdesign.likelihood.defaults import information_method, usual_fim
from aggdesign.search.algorithms.best_so_far import BestSoFar
from aggdesign.search.algorithms.dosing_and_subjects import allocate_subjects, choose_values
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import (
    merged,
    numbered,
    other_selections,
    split,
    with_whole_subjects,
)
from aggdesign.search.algorithms.times import Effort, search_times
from aggdesign.search.criteria.d import D
from aggdesign.search.design import Design, Group, Scored, best_first
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.time_space import TimeSpace, within_time_limits

SPLIT_OPTIMA = 2
_MOST_STARTS = 3
_MOST_ROUNDS = 4
_EFFORT = Effort(tasks=1, starts=1, points=10, hops=0, budget=0)
_RANDOM_STARTS = 4
"""For a design that cannot be scored."""
_PARTS = 3
"""A new schedule starts with one part in so many of the largest."""
_ROUNDING = 1 + 1e-12


def d_optimal_design(problem: Problem) -> Design:
    """The D-optimal design if the model were true, over as many schedules as `max_arms` allows."""
    study = with_generator_limits(problem.study).unchecked(generator=None)
    problem = replace(problem, study=study, fim=usual_fim(study.model), criterion=D.name)
    searcher = Searcher(problem)
    scorer = InformationScorer(problem)
    best = searcher.run(scorer)[0]
    if problem.settings.max_arms > 1:
        best, _ = split(searcher, scorer, best)
    return searcher.tidied(scorer, best).design


def split_optima(searcher: Searcher, scorer: Scorer, guesses: Sequence[Design] = ()) -> list[Scored]:
    """As `Searcher.run`, but each arm may be split over up to `max_arms` schedules.

    The optima are those with one schedule an arm, and up to `SPLIT_OPTIMA` more. Without splitting to do,
    this is `Searcher.run` itself.

    Args:
        searcher: Gives the problem, and keeps the best design through an interruption.
        scorer: Any.
        guesses: Designs within the limits to start from. The default is D-optimal by the usual method.
    """
    if searcher.settings.max_arms == 1:
        return searcher.run(scorer)
    unsplit: list[Scored] = []
    with suppress(ComputationError):  # No single schedule may be able to estimate the model.
        unsplit = searcher.run(scorer)
    usual_method = information_method(searcher.problem.study.model)
    guesses = guesses or [d_optimal_design(replace(searcher.problem, method=usual_method.name))]
    starts = [*(optimum.design for optimum in unsplit[:1]), *guesses][:_MOST_STARTS]
    surrogate = scorer.surrogate()
    found = []
    with progress_bar("Splitting arms", len(starts)) as advance:
        for start in starts:
            with silenced():
                design = _Splitter(searcher, surrogate, surrogate.budget // len(starts)).run(start)
            found.append(Scored(scorer.score(design), design))
            advance(1)
    optima = unsplit + best_first(found)[:SPLIT_OPTIMA]
    optima = [optimum for optimum in optima if math.isfinite(optimum.score)]
    if not optima:
        reason = scorer.fault_in(found[-1].design)
        cause = "No design within the limits could be evaluated, on one schedule an arm or on several."
        raise ComputationError(f"{cause} {reason}".strip())
    return best_first(optima)


class _Splitter(Scorer):
    """One search, from one start. It is its own moves' scorer, so as to count what they spend.

    Args:
        searcher: Gives the problem.
        scorer: Judges the designs.
        budget: The scores after which no further schedule is moved or added.
    """

    def __init__(self, searcher: Searcher, scorer: Scorer, budget: int) -> None:
        self.searcher = searcher
        self.scorer = scorer
        self.budget = budget
        self.step = scorer.step
        self.tolerance = scorer.tolerance
        self.spent = 0

    def score(self, design: Design) -> float:
        """-inf beyond `optimize.budget`, which schedules with samples of different prices could pass."""
        allocation = self.searcher.allocation
        if allocation.cost(design) > allocation.total(design) * _ROUNDING:
            return -math.inf
        self.spent += 1
        return self.scorer.score(design)

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """As for the true scorer."""
        return self.scorer.usable(group, output, times)

    def run(self, start: Design) -> Design:
        """The best design that is reached, without schedules that gain nothing."""
        best = self._scored(numbered(start))
        if not math.isfinite(best.score):
            best = self._scattered(best.design)
        if not math.isfinite(best.score):
            return best.design
        best = self._grown(self._adjusted(best))
        for _ in range(_MOST_ROUNDS):
            before = best.score
            for position in range(len(best.design)):
                if self.spent < self.budget:
                    best = self._with_best_schedule(best, position)
            if not best.score > before + self.tolerance:
                break
            best = self._adjusted(best)
        fewest = merged(self, best.design, _unsplit(best.design), self.searcher.settings.max_arms)
        return numbered(fewest)

    def _scored(self, design: Design) -> Scored:
        return Scored(self.score(design), design)

    def _scattered(self, design: Design) -> Scored:
        """From random times, with each arm on as many schedules as it may have."""
        for arm in _unsplit(design):
            while self._has_room(design, arm.origin):
                design = _with_copy(design, arm.origin)
        design = numbered(design)
        problem = self.searcher.problem
        space = TimeSpace(design, problem.settings, self.searcher.by_output)
        effort = _EFFORT._replace(starts=_RANDOM_STARTS)
        return search_times(space, self, self.searcher.best_so_far, effort, problem.seed)[0]

    def _has_room(self, design: Design, origin: int) -> bool:
        sizes = [group.subjects for group in design if group.origin == origin]
        return len(sizes) < self.searcher.settings.max_arms and max(sizes) > 1

    def _grown(self, best: Scored) -> Scored:
        """Add a schedule to each arm in turn, until one more gains nothing there."""
        origins = [arm.origin for arm in _unsplit(best.design)]
        while origins and self.spent < self.budget:
            origin = origins.pop(0)
            if not self._has_room(best.design, origin):
                continue
            with_copy = Scored(best.score, _with_copy(best.design, origin))
            larger = self._with_best_schedule(with_copy, len(best.design))
            if larger.score > best.score + self.tolerance:
                best = self._adjusted(larger)
                origins.append(origin)
        return best

    def _with_best_schedule(self, best: Scored, position: int) -> Scored:
        """With the best samples and times for one group, while the others stay."""
        problem = self.searcher.problem
        group = best.design[position]
        scorer = _OneSchedule(self, best.design, position)
        for alone in [(group,), *other_selections(problem, scorer, [group])]:
            with suppress(InputError):  # These samples do not fit within the searcher's own regions.
                feasible = within_time_limits(alone, problem.settings, self.searcher.by_output)
                space = TimeSpace(feasible, problem.settings, self.searcher.by_output)
                optimum = search_times(space, scorer, BestSoFar(), _EFFORT, problem.seed + self.spent)[0]
                if optimum.score > best.score:
                    best = Scored(optimum.score, scorer.whole(optimum.design))
        self.searcher.best_so_far.offer(self.scorer, *best)
        return best

    def _adjusted(self, best: Scored) -> Scored:
        """Let the subjects, the dosing and then all the times move to their nearest optimum."""
        searcher = self.searcher
        for arm in _unsplit(best.design):
            best = self._with_best_shares(best, arm.origin)
        if searcher.allocation.sizes:
            resized = _Resized(self, best.design)
            arms = allocate_subjects(searcher.allocation, resized, Scored(best.score, _unsplit(best.design)))
            best = Scored(arms.score, resized.whole(arms.design))
        if self.spent < self.budget:
            best = choose_values(searcher.variables, self, best)
        best = max(best, searcher.settle(self, numbered(best.design)), key=lambda scored: scored.score)
        searcher.best_so_far.offer(self.scorer, *best)
        return Scored(best.score, numbered(best.design))

    def _with_best_shares(self, best: Scored, origin: int) -> Scored:
        """Move an arm's subjects from the schedule that misses them least to the one that misses them most.

        That costs a score a schedule, where trying every pair would cost their square.
        """
        stride = max(int(max(group.subjects for group in best.design if group.origin == origin)) // _PARTS, 1)
        while stride:
            design = best.design
            positions = [position for position, group in enumerate(design) if group.origin == origin]
            if len(positions) == 1:
                break
            counts = [min(stride, design[position].subjects) for position in positions]
            fewer = [_with_gains(design, {one: -count}) for one, count in zip(positions, counts, strict=True)]
            order = np.argsort((best.score - self.score_each(fewer)) / counts, kind="stable")
            count = counts[order[0]]
            moved = self._scored(
                _with_gains(design, {positions[order[0]]: -count, positions[order[-1]]: count})
            )
            if moved.score > best.score:
                best = moved
            else:
                stride //= 2
        return best


class _View(Scorer):
    """Scores a part of a design, or an outline of it, by the whole design that it stands for."""

    def __init__(self, scorer: Scorer, design: Design) -> None:
        self.scorer = scorer
        self.design = design
        self.budget = scorer.budget
        self.step = scorer.step
        self.tolerance = scorer.tolerance

    @abstractmethod
    def whole(self, view: Design) -> Design:
        """The design that this stands for."""

    def score(self, design: Design) -> float:
        """That of the whole."""
        return self.scorer.score(self.whole(design))

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """As for the whole."""
        return self.scorer.usable(group, output, times)


class _OneSchedule(_View):
    """Scores a single group, in the place of one of a design's."""

    def __init__(self, scorer: Scorer, design: Design, position: int) -> None:
        super().__init__(scorer, design)
        self.position = position

    def whole(self, view: Design) -> Design:
        """With that group in its place."""
        return (*self.design[: self.position], *view, *self.design[self.position + 1 :])


class _Resized(_View):
    """Scores the sizes of the arms, with each arm's schedules in the proportions of a design's."""

    def whole(self, view: Design) -> Design:
        """With whole subjects."""
        before = _unsplit(self.design)
        scaled = tuple(
            group._replace(
                subjects=group.subjects * view[group.origin].subjects / before[group.origin].subjects
            )
            for group in self.design
        )
        return with_whole_subjects(scaled, view)


def _unsplit(design: Design) -> Design:
    """A group for each arm, with all of its subjects."""
    arms: dict[int, Group] = {}
    for group in design:
        earlier = arms[group.origin].subjects if group.origin in arms else 0
        arms[group.origin] = group._replace(subjects=earlier + group.subjects)
    return tuple(arms[origin] for origin in sorted(arms))


def _with_gains(design: Design, gains: dict[int, float]) -> Design:
    """With more or fewer subjects at some positions. A group that is left with none is dropped."""
    groups = (
        group._replace(subjects=group.subjects + gains.get(position, 0))
        for position, group in enumerate(design)
    )
    return tuple(group for group in groups if group.subjects)


def _with_copy(design: Design, origin: int) -> Design:
    """With a last group that takes some of the subjects of an arm's largest, and has the same samples."""
    positions = [position for position, group in enumerate(design) if group.origin == origin]
    largest = max(positions, key=lambda position: design[position].subjects)
    subjects = max(design[largest].subjects // _PARTS, 1)
    variant = 1 + max(design[position].variant for position in positions)
    return (
        *_with_gains(design, {largest: -subjects}),
        design[largest]._replace(subjects=subjects, variant=variant),
    )
