"""Whole subjects for each arm, keeping their total or else staying within a budget."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.search.scoring.scorer import Design, Group, Scored, Scorer
from aggdesign.search.variables.choices import arms_of
from aggdesign.study import Study, limits

_ROUNDING = 1 + 1e-12


class Size(NamedTuple):
    """One number of subjects, which some groups share."""

    groups: tuple[int, ...]
    allowed: Sequence[int]

    def at_most(self, value: float) -> int | None:
        place = bisect_right(self.allowed, value * _ROUNDING)
        return self.allowed[place - 1] if place else None


class Allocation:
    def __init__(self, study: Study, sizes: list[Size]) -> None:
        self.sizes, self.budget, self.outputs = sizes, study.optimize.budget, list(study.model.outputs)

    @classmethod
    def of(cls, study: Study) -> "Allocation":
        """Under a budget with no `subjects`, every arm may have any size."""
        settings, sizes, place = study.optimize, list[Size](), "optimize.subjects"
        for choice in settings.subjects:
            if any(value % 1 or value < 1 for value in choice.allowed or choice.limits):
                raise InputError("Subjects are whole numbers, from 1", place=place)
            low, high = map(int, choice.limits)
            allowed = (
                sorted(map(int, set(choice.allowed)))
                if choice.allowed
                else range(low, min(high, limits.SUBJECTS) + 1)
            )
            arms = arms_of(choice, study, place)
            sizes += [
                Size(tuple(own), allowed) for own in ([arms] if choice.shared else [[arm] for arm in arms])
            ]
        if len({arm for size in sizes for arm in size.groups}) < sum(len(size.groups) for size in sizes):
            raise InputError("Two entries choose the subjects of one arm", "Give each its own arms", place)
        if settings.budget and not sizes:
            sizes = [Size((arm,), range(1, limits.SUBJECTS + 1)) for arm in range(len(study.arms))]
        if len(sizes) == 1 and not settings.budget:
            cause = "The total of subjects stays the same, so one number alone cannot be chosen"
            raise InputError(cause, "Add a budget or another arm, or ask `sample-size`", place)
        return cls(study, sizes)

    def price(self, group: Group) -> float:
        """What one of its subjects uses up: money, or else one of the subjects."""
        if self.budget is None:
            return 1.0
        return self.budget.per_subject + sum(
            self.budget.sample_cost(self.outputs[output]) for output in group.outputs
        )

    def cost(self, design: Design) -> float:
        return sum(group.subjects * self.price(group) for group in design)

    def _with(self, design: Design, size: Size, subjects: int) -> Design:
        return tuple(
            x._replace(subjects=subjects) if place in size.groups else x for place, x in enumerate(design)
        )

    def _filled(self, design: Design, size: Size, total: float) -> Design | None:
        """With as many subjects of this size as the rest leaves room for."""
        room = (total - self.cost(self._with(design, size, 0))) / sum(
            self.price(design[place]) for place in size.groups
        )
        subjects = size.at_most(room)
        return (
            None
            if subjects is None or (self.budget is None and subjects != room)
            else self._with(design, size, subjects)
        )

    def within_limits(self, design: Design) -> Design:
        if not self.sizes:
            return design
        if min(map(self.price, design)) == 0:
            raise InputError("An arm costs nothing", "Give per_subject or per_sample", "optimize.budget")
        total, least = self.budget.total if self.budget else self.cost(design), design
        for size in self.sizes:
            least = self._with(least, size, size.allowed[0])
        if self.budget and self.cost(least) > total * _ROUNDING:
            cause = (
                f"budget and subjects conflict: the smallest study costs {self.cost(least):g}, above "
                f"{total:g}"
            )
            raise InputError(cause, "Raise the total, or allow fewer subjects or samples", "optimize.budget")
        share = (total - self.cost(least)) / sum(
            self.price(design[place]) for size in self.sizes for place in size.groups
        )
        if self.budget:
            for size in self.sizes:
                least = self._with(least, size, size.at_most(size.allowed[0] + share) or size.allowed[0])
            return least
        return self._adding_up(least, round(total - self.cost(least)), share, round(total))

    def _adding_up(self, design: Design, spare: int, share: float, total: int) -> Design:
        """Place the spare subjects exactly, as evenly as the limits allow."""
        reached = {0: design}
        for size in self.sizes:
            first = size.allowed[0]
            options = sorted(size.allowed[: max(spare, 0) + 1], key=lambda n: abs(n - first - share))
            options = options if len(options) <= 300 else [*options[:298], min(options), max(options)]
            before, reached = reached, {}
            for subjects in options:
                for used, partial in list(before.items())[:3000]:
                    if (now := used + (subjects - first) * len(size.groups)) <= spare and now not in reached:
                        reached[now] = self._with(partial, size, subjects)
        if spare not in reached:
            cause = f"subjects conflicts with the arms: no allowed sizes add up to their total of {total}"
            raise InputError(
                cause, "Widen the limits, change the arms' subjects, or add a budget", "optimize.subjects"
            )
        return reached[spare]

    def _neighbours(self, design: Design, total: float) -> Iterator[Design | None]:
        yield from (self._filled(design, size, total) for size in self.sizes)
        for giver, taker in permutations(self.sizes, 2):
            place = bisect_right(giver.allowed, design[giver.groups[0]].subjects) - 1
            for stride in {1, 2, 3, 4, *(2**power for power in range(place.bit_length())), place}:
                if 0 < stride <= place:
                    yield self._filled(self._with(design, giver, giver.allowed[place - stride]), taker, total)

    def allocate(self, scorer: Scorer, best: Scored) -> Scored:
        """Move subjects from one arm to another for as long as that gains."""
        total = self.budget.total if self.budget else self.cost(best.design)
        while designs := [design for design in self._neighbours(best.design, total) if design is not None]:
            scores = scorer.score_each(designs)
            if not scores.max() > best.score + 1e-12:
                break
            best = Scored(float(scores.max()), designs[int(scores.argmax())])
        return best
