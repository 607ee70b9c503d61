"""A search over every variable of a problem: times, dosing, subjects and the number of samples, in turn."""

from collections.abc import Iterator, Mapping

import numpy as np

from aggdesign.core.errors import ComputationError, InputError
from aggdesign.search.algorithms.best_so_far import Leader
from aggdesign.search.algorithms.times import Effort, search_times, settle_times
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Group, Scored, Scorer
from aggdesign.search.variables import choices
from aggdesign.search.variables.allocation import Allocation
from aggdesign.search.variables.region import Region
from aggdesign.search.variables.time_space import TimeSpace

_ROUNDS, _GAIN, _RESTARTS = 12, 1e-6, 3


class Searcher:
    def __init__(
        self,
        problem: Problem,
        jobs: int | None = 1,
        scheduler: str | None = None,
        by_output: Mapping[int, Region] | None = None,
    ) -> None:
        """Limits that cannot all hold are refused here, before anything is solved.

        `by_output` keeps the samples of some outputs to further regions of time.
        """
        self.by_output = by_output
        self.problem, self.settings, self.jobs, self.scheduler = problem, problem.settings, jobs, scheduler
        self.variables, self.allocation = choices.variables_of(problem.study), Allocation.of(problem.study)
        self.leader = Leader()
        start = choices.within_limits(self.variables, problem.start)
        if self.settings.sample_counts:
            start = tuple(
                self._counted(group, dict.fromkeys(group.outputs.tolist(), self.settings.sample_counts[0]))
                for group in start
            )
        self.start = self.allocation.within_limits(self._repaired(start))

    def space(self, design: Design) -> TimeSpace:
        return TimeSpace(design, self.settings, self.by_output)

    def run(self, scorer: Scorer) -> list[Scored]:
        """The distinct optima, best first."""
        self.leader.offer(scorer, scorer.score(self.start), self.start)
        found = self._climb(scorer, self.start)
        rng = np.random.default_rng([self.problem.seed, 5])
        for _ in range(_RESTARTS if self.variables and scorer.budget > 50_000 else 0):
            found += self._climb(
                scorer, choices.scattered(self.variables, found[0].design, rng), thorough=False
            )[:1]
        found.sort(key=lambda one: -one.score)
        while self.settings.sample_counts:
            others = [
                self._climb(scorer, design, thorough=False)[0] for design in self._recounted(found[0].design)
            ]
            if (
                not others
                or not (best := max(others, key=lambda one: one.score)).score > found[0].score + _GAIN
            ):
                break
            found.insert(0, best)
        if not np.isfinite(found[0].score):
            reason = scorer.fault_in(self.start)
            raise ComputationError(f"No design within the limits could be evaluated. {reason}".strip())
        return found

    def _climb(self, scorer: Scorer, design: Design, thorough: bool = True) -> list[Scored]:
        found = self.times(scorer, design, thorough)
        for number in range(_ROUNDS if self.variables or self.allocation.sizes else 0):
            before = best = found[0]
            best = self.allocation.allocate(scorer, choices.choose(self.variables, scorer, best))
            self.leader.offer(scorer, *best)
            found = sorted(
                [best, *self.times(scorer, best.design, thorough and number == 0)], key=lambda one: -one.score
            )
            if not found[0].score > before.score + max(_GAIN, scorer.tolerance):
                break
        return found

    def times(self, scorer: Scorer, design: Design, thorough: bool = True) -> list[Scored]:
        """Optima of the times alone, scored exactly, best first. The given design is among them."""
        designs = [design]
        if self.settings.times:
            space, rough = self.space(design), scorer.rough()
            effort = Effort.of(space, rough.budget, self.settings.starts if thorough else 2)
            optima = search_times(
                space, rough, self.leader, effort, self.problem.seed, self.jobs, self.scheduler
            )
            if rough is not scorer:
                optima = [self.settle(scorer, one.design) for one in optima[:2]]
            designs += [one.design for one in optima]
        found = sorted(map(Scored, scorer.score_each(designs).tolist(), designs), key=lambda one: -one.score)
        self.leader.offer(scorer, *found[0])
        return found

    def settle(self, scorer: Scorer, design: Design) -> Scored:
        return settle_times(self.space(design), scorer, self.leader)

    def tidied(self, scorer: Scorer, best: Scored) -> Scored:
        """With the fewest digits in its times that cost nothing to speak of."""
        if not self.settings.times:
            return best
        space = self.space(best.design)
        vector = space.in_order(space.vector(best.design))
        places = -np.floor(np.log10(vector - space.box(vector).anchor)).astype(int)
        rounded = (
            [
                round(time, place + digits)
                for time, place in zip(vector.tolist(), places.tolist(), strict=True)
            ]
            for digits in (1, 2, 3, 5)
        )
        for design in (space.design_at(space.repaired(np.array(times))) for times in rounded):
            if (score := scorer.score(design)) > best.score - max(2e-6, scorer.tolerance):
                return Scored(score, design)
        return best

    def _repaired(self, design: Design) -> Design:
        if not self.settings.times:
            return design
        space = self.space(design)
        return space.design_at(space.repaired(space.vector(design)))

    def _counted(self, group: Group, counts: dict[int, int]) -> Group:
        """With these numbers of samples of some outputs, spread as the present ones are."""
        outputs, times = [], []
        for output in dict.fromkeys(group.outputs.tolist()):
            own = group.times[group.outputs == output]
            count = counts.get(output, len(own))
            outputs += [output] * count
            times += np.quantile(own, np.linspace(0, 1, count), method="nearest").tolist()
        return group._replace(outputs=np.array(outputs), times=np.array(times))

    def _recounted(self, design: Design) -> Iterator[Design]:
        """The designs with one or two samples more or fewer in one series, and subjects to fit the budget."""
        assert self.settings.sample_counts is not None
        (fewest, most), space = self.settings.sample_counts, self.space(design)
        for members in space.series:
            for count in {min(max(len(members) + change, fewest), most) for change in (-1, 1, 2)} - {
                len(members)
            }:
                touched = (
                    group.outputs[np.isin(columns, members)].tolist()
                    for group, columns in zip(design, space.columns, strict=True)
                )
                changed = tuple(
                    self._counted(group, dict.fromkeys(own, count))
                    for group, own in zip(design, touched, strict=True)
                )
                try:
                    yield self.allocation.within_limits(self._repaired(changed))
                except InputError:
                    continue
