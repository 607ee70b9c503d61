"""A search over every variable of a problem: times, dosing, subjects and the number of samples, in turn."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.search.algorithms.best_so_far import BestSoFar
from aggdesign.search.algorithms.dosing_and_subjects import allocate_subjects, choose_values
from aggdesign.search.algorithms.times import Effort, most_promising, search_times, settle_times
from aggdesign.search.design import Design, Scored, best_first
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables import choices
from aggdesign.search.variables.allocation import Allocation
from aggdesign.search.variables.region import Region
from aggdesign.search.variables.time_space import TimeSpace, within_time_limits

_MOST_ROUNDS = 12
_LEAST_GAIN = 1e-6
_RESTARTS = 3
_BUDGET_FOR_RESTARTS = 50_000
_RESTART_STREAM = 5
"""Sets the random numbers of restarts apart from others with the same seed."""
_QUICK_STARTS = 2
_SELECTIONS_CLIMBED = 4
_SURROGATE_OPTIMA = 2
"""How many of the surrogate's optima are polished with the true scorer."""
_DECIMALS_TO_TRY = (1, 2, 3, 5)
"""After the first significant digit of a time's reach."""
_COST_OF_ROUNDING = 2e-6


class Searcher:
    """Searches one problem under any scorer. Conflicting limits are refused before anything is solved.

    Args:
        problem: What may change, within which limits.
        jobs: Processes for the search of times; None for the default.
        scheduler: A cluster to use instead.
        by_output: Further regions of time that the samples of some outputs keep to.

    Attributes:
        start: The problem's start, moved within every limit.
        best_so_far: What is left if a search is interrupted.
    """

    def __init__(
        self,
        problem: Problem,
        jobs: int | None = 1,
        scheduler: str | None = None,
        by_output: Mapping[int, Region] | None = None,
    ) -> None:
        self.problem = problem
        self.settings = problem.settings
        self.jobs = jobs
        self.scheduler = scheduler
        self.by_output = by_output
        self.variables = choices.variables_of(problem.study)
        self.allocation = Allocation.of(problem.study)
        self.best_so_far = BestSoFar()
        start = choices.within_limits(self.variables, problem.start)
        self.start = self._within_limits(problem.sampling.first(start))

    @property
    def has_freedom(self) -> bool:
        """Whether there is anything that the search may change."""
        problem = self.problem
        return bool(
            problem.times_are_free or self.variables or self.allocation.sizes or problem.sampling.has_choice
        )

    @property
    def start_keeps_limits(self) -> bool:
        """Whether `start` is the study's own design."""
        problem = self.problem
        return problem.study_with(self.start).arms == problem.study_with(problem.start).arms

    def run(self, scorer: Scorer) -> list[Scored]:
        """The distinct optima, best first. If no design can be scored, that is a `ComputationError`."""
        self.best_so_far.offer(scorer, scorer.score(self.start), self.start)
        optima = self.climb(scorer, self.start, thorough=True)
        if self.variables and scorer.budget > _BUDGET_FOR_RESTARTS:
            optima = best_first(optima + self._restarts(scorer, optima[0].design))
        if self.problem.sampling.has_choice:
            while better := self._with_better_samples(scorer, optima[0]):
                optima.insert(0, better)
        if not np.isfinite(optima[0].score):
            reason = scorer.fault_in(self.start)
            raise ComputationError(f"No design within the limits could be evaluated. {reason}".strip())
        return optima

    def _restarts(self, scorer: Scorer, design: Design) -> list[Scored]:
        """The optima that are reached from random dosing and covariates."""
        rng = np.random.default_rng([self.problem.seed, _RESTART_STREAM])
        starts = [choices.scattered(self.variables, design, rng) for _ in range(_RESTARTS)]
        return [self.climb(scorer, start, thorough=False)[0] for start in starts]

    def _with_better_samples(self, scorer: Scorer, best: Scored) -> Scored | None:
        """The best optimum with a few samples more, fewer or other; None if none gains."""
        sampling = self.problem.sampling
        others = list(self._feasible(sampling.reselected([best.design])))
        designs = list(self._feasible(sampling.recounted(best.design)))
        designs += most_promising(others, self.settings, scorer.surrogate(), _SELECTIONS_CLIMBED)
        optima = [self.climb(scorer, design, thorough=False)[0] for design in designs]
        if not optima:
            return None
        candidate = max(optima, key=lambda optimum: optimum.score)
        return candidate if candidate.score > best.score + _LEAST_GAIN else None

    def climb(self, scorer: Scorer, design: Design, thorough: bool) -> list[Scored]:
        """Optimise the times and the other variables by turns, until a round gains nothing."""
        optima = self.optimise_times(scorer, design, thorough)
        if not (self.variables or self.allocation.sizes):
            return optima
        for number in range(_MOST_ROUNDS):
            before = optima[0]
            best = choose_values(self.variables, scorer, before)
            best = allocate_subjects(self.allocation, scorer, best)
            self.best_so_far.offer(scorer, best.score, best.design)
            optima = best_first([best, *self.optimise_times(scorer, best.design, thorough and number == 0)])
            if not optima[0].score > before.score + max(_LEAST_GAIN, scorer.tolerance):
                break
        return optima

    def optimise_times(self, scorer: Scorer, design: Design, thorough: bool) -> list[Scored]:
        """Optima of the times alone, scored exactly, best first. The given design is among them.

        A search that is not `thorough` has only two starts.
        """
        designs = [design]
        if self.problem.times_are_free and (space := self.space_of(design)).size:
            surrogate = scorer.surrogate()
            effort = Effort.of(space, surrogate.budget, self.settings.starts if thorough else _QUICK_STARTS)
            optima = search_times(
                space, surrogate, self.best_so_far, effort, self.problem.seed, self.jobs, self.scheduler
            )
            if surrogate is not scorer:
                optima = [self.settle(scorer, optimum.design) for optimum in optima[:_SURROGATE_OPTIMA]]
            designs += [optimum.design for optimum in optima]
        scores = scorer.score_each(designs).tolist()
        ranked = best_first(list(map(Scored, scores, designs)))
        self.best_so_far.offer(scorer, ranked[0].score, ranked[0].design)
        return ranked

    def settle(self, scorer: Scorer, design: Design) -> Scored:
        """The optimum of the times that is nearest to this design."""
        return settle_times(self.space_of(design), scorer, self.best_so_far)

    def tidied(self, scorer: Scorer, best: Scored) -> Scored:
        """With the fewest digits in its times that cost nothing to speak of."""
        space = self.space_of(best.design)
        if not space.size:
            return best
        vector = space.in_order(space.vector())
        first_digits = -np.floor(np.log10(space.reach(vector))).astype(int)
        good_enough = best.score - max(_COST_OF_ROUNDING, scorer.tolerance)
        for decimals in _DECIMALS_TO_TRY:
            pairs = zip(vector.tolist(), first_digits.tolist(), strict=True)
            rounded = np.array([round(time, first_digit + decimals) for time, first_digit in pairs])
            design = space.design_at(space.repaired(rounded))
            score = scorer.score(design)
            if score > good_enough:
                return Scored(score, design)
        return best

    def best_design(self, scorer: Scorer) -> Design:
        """Run the search, and give its best design with tidied times."""
        return self.tidied(scorer, self.run(scorer)[0]).design

    def space_of(self, design: Design) -> TimeSpace:
        """The times that may move in this design."""
        return TimeSpace(design, self.settings, self.by_output)

    def _within_limits(self, design: Design) -> Design:
        """With times that meet every constraint, and subjects shared out afresh."""
        return self.allocation.within_limits(within_time_limits(design, self.settings, self.by_output))

    def _feasible(self, designs: Iterable[Design]) -> Iterator[Design]:
        """Those whose samples can be fitted within the limits and the budget, once they are."""
        for design in designs:
            with suppress(InputError):
                yield self._within_limits(design)
