"""Whole subjects for each arm, keeping their total or else staying within a budget."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.choices import arms_of
from aggdesign.study import Study, limits
from aggdesign.study.settings.optimize import Budget, Choice

_PLACE = "optimize.subjects"
_ROUNDING = 1 + 1e-12
"""The factor by which rounding error may carry a cost past the budget."""
_MOST_OPTIONS = 300
_MOST_PARTIAL_SUMS = 3000


class Size(NamedTuple):
    """One number of subjects that the search chooses.

    Attributes:
        groups: The positions in the design of the groups that each have this many.
        allowed: The numbers that it may take, in rising order.
    """

    groups: tuple[int, ...]
    allowed: Sequence[int]

    def at_most(self, value: float) -> int | None:
        """The largest allowed number up to `value`; None if there is none."""
        index = bisect_right(self.allowed, value * _ROUNDING)
        return self.allowed[index - 1] if index else None

    def set(self, design: Design, subjects: int) -> Design:
        """The design with this many subjects in each of its groups."""
        return tuple(
            group._replace(subjects=subjects) if position in self.groups else group
            for position, group in enumerate(design)
        )


class Allocation(NamedTuple):
    """The ways in which subjects may be shared among the groups.

    Attributes:
        sizes: The numbers to choose; none if subjects stay as they are.
        budget: What the study may cost. Without one the total of subjects stays the same.
        output_names: The model's, by which samples are priced.
    """

    sizes: list[Size]
    budget: Budget | None = None
    output_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study) -> "Allocation":
        """As [optimize] states it. Under a budget with no `subjects`, every arm may have any size."""
        settings = study.optimize
        sizes = [size for choice in settings.subjects for size in _sizes_of(choice, study)]
        arms = [arm for size in sizes for arm in size.groups]
        if len(set(arms)) < len(arms):
            raise InputError("Two entries choose the subjects of one arm", "Give each its own arms", _PLACE)
        if settings.budget and not sizes:
            sizes = [Size((arm,), range(1, limits.SUBJECTS + 1)) for arm in range(len(study.arms))]
        if len(sizes) == 1 and not settings.budget:
            cause = "The total of subjects stays the same, so one number alone cannot be chosen"
            raise InputError(cause, "Add a budget or another arm, or ask `sample-size`", _PLACE)
        return cls(sizes, settings.budget, tuple(study.model.outputs))

    def price(self, group: Group) -> float:
        """What one of its subjects uses up: money, or else one of the subjects."""
        if self.budget is None:
            return 1.0
        samples = sum(self.budget.sample_cost(self.output_names[output]) for output in group.outputs)
        return self.budget.per_subject + samples

    def cost(self, design: Design) -> float:
        """What the design uses up: money, or else subjects."""
        return sum(group.subjects * self.price(group) for group in design)

    def total(self, design: Design) -> float:
        """What a search from this design may use up."""
        return self.budget.total if self.budget else self.cost(design)

    def within_limits(self, design: Design) -> Design:
        """A start for the search: each size at its least, with what is left shared as evenly as it can be."""
        if not self.sizes:
            return design
        if min(map(self.price, design)) == 0:
            raise InputError("An arm costs nothing", "Give per_subject or per_sample", "optimize.budget")
        total = self.total(design)
        for size in self.sizes:
            design = size.set(design, size.allowed[0])
        least_cost = self.cost(design)
        price_of_one_each = sum(
            self.price(design[position]) for size in self.sizes for position in size.groups
        )
        share = (total - least_cost) / price_of_one_each
        if not self.budget:
            return self._adding_up(design, round(total - least_cost), share, round(total))
        if least_cost > total * _ROUNDING:
            cause = f"budget and subjects conflict: the smallest study costs {least_cost:g}, above {total:g}"
            raise InputError(cause, "Raise the total, or allow fewer subjects or samples", "optimize.budget")
        for size in self.sizes:
            design = size.set(design, size.at_most(size.allowed[0] + share) or size.allowed[0])
        return design

    def _adding_up(self, smallest: Design, spare: int, share: float, total: int) -> Design:
        """Place the spare subjects exactly, with each size gaining as near to `share` as the limits allow.

        Size by size, one design is kept for each number of spare subjects that can be used up.
        """
        by_used = {0: smallest}
        for size in self.sizes:
            partial_designs = list(by_used.items())[:_MOST_PARTIAL_SUMS]
            by_used = {}
            for subjects in _most_even_first(size, spare, share):
                gained = (subjects - size.allowed[0]) * len(size.groups)
                for used, design in partial_designs:
                    if used + gained <= spare and used + gained not in by_used:
                        by_used[used + gained] = size.set(design, subjects)
        if spare not in by_used:
            cause = f"subjects conflicts with the arms: no allowed sizes add up to their total of {total}"
            raise InputError(cause, "Widen the limits, change the arms' subjects, or add a budget", _PLACE)
        return by_used[spare]

    def neighbours(self, design: Design, total: float) -> list[Design]:
        """The designs in which one size takes up the rest of `total`, perhaps after another gives way."""
        filled = [self._filled(design, size, total) for size in self.sizes]
        for giver, taker in permutations(self.sizes, 2):
            filled += [self._filled(smaller, taker, total) for smaller in _reductions(design, giver)]
        return [neighbour for neighbour in filled if neighbour is not None]

    def _filled(self, design: Design, size: Size, total: float) -> Design | None:
        """With as many subjects of this size as the rest leaves room for; None if that is not allowed."""
        left = total - self.cost(size.set(design, 0))
        room = left / sum(self.price(design[position]) for position in size.groups)
        subjects = size.at_most(room)
        if subjects is None or (self.budget is None and subjects != room):
            return None
        return size.set(design, subjects)


def _sizes_of(choice: Choice, study: Study) -> list[Size]:
    if any(value % 1 or value < 1 for value in choice.allowed or choice.limits):
        raise InputError("Subjects are whole numbers, from 1", place=_PLACE)
    allowed: Sequence[int]
    if choice.allowed:
        allowed = sorted(map(int, set(choice.allowed)))
    else:
        low, high = map(int, choice.limits)
        allowed = range(low, min(high, limits.SUBJECTS) + 1)
    arms = arms_of(choice, study, _PLACE)
    if choice.shared:
        return [Size(tuple(arms), allowed)]
    return [Size((arm,), allowed) for arm in arms]


def _most_even_first(size: Size, spare: int, share: float) -> list[int]:
    """The numbers that a size could take, nearest to its even share first. A long list keeps its extremes."""
    least = size.allowed[0]
    reachable = size.allowed[: max(spare, 0) + 1]
    options = sorted(reachable, key=lambda subjects: abs(subjects - least - share))
    if len(options) <= _MOST_OPTIONS:
        return options
    return [*options[: _MOST_OPTIONS - 2], min(options), max(options)]


def _reductions(design: Design, size: Size) -> Iterator[Design]:
    """The design with this size lower by a few allowed steps, by each power of two, and by all of them."""
    index = bisect_right(size.allowed, design[size.groups[0]].subjects) - 1
    for stride in {1, 2, 3, 4, *(2**power for power in range(index.bit_length())), index}:
        if 0 < stride <= index:
            yield size.set(design, size.allowed[index - stride])
