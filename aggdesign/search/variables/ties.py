"""Which samples of a design move, and which of those move together under `same_times`."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.search.design import Design
from aggdesign.study import Optimize
from aggdesign.study.settings.sample_limits import SampleLimits
from aggdesign.study.time_text import time_text

STAYS = -1
"""Stands for the coordinate of a sample that does not move."""
_PLACE = "optimize.same_times"


class Coordinate(NamedTuple):
    """One free time, which all the samples that are tied together take.

    Attributes:
        position: In the design, of the first group that takes it.
        sample: The index of that group's first sample that takes it.
        block: The index of the set of groups that share coordinates.
        series: The index of the set of coordinates that `min_gap` keeps apart.
        limits: What the limits of its samples have in common. The range runs backwards if that is nothing.
    """

    position: int
    sample: int
    block: int
    series: int
    limits: SampleLimits

    def narrowed(self, other: SampleLimits) -> "Coordinate":
        """The coordinate once a further sample with these limits is tied to it."""
        own = self.limits
        low = max(own.low, other.low)
        allowed = own.allowed or other.allowed
        if own.allowed and other.allowed and own.allowed != other.allowed:
            allowed = tuple(sorted(set(own.allowed) & set(other.allowed)))
            low = low if allowed else math.inf
        min_gap = max(own.min_gap, other.min_gap)
        limits = own._replace(low=low, high=min(own.high, other.high), allowed=allowed, min_gap=min_gap)
        return self._replace(limits=limits)


class Ties(NamedTuple):
    """How a design's samples map to coordinates.

    Attributes:
        coordinates: In the order of their first samples.
        of_samples: For each group, the index of each sample's coordinate, or `STAYS`.
        blocks: For each block, the positions of its groups in the design.
        times: For each group, its times once the free samples that are tied to fixed ones have joined them.
        fixed_times: For each series, the times of its samples that stay.
    """

    coordinates: list[Coordinate]
    of_samples: list[Ints]
    blocks: list[list[int]]
    times: list[Floats]
    fixed_times: list[tuple[float, ...]]


class _Member(NamedTuple):
    """One sample of a design: the position of its group, its index there, and its limits."""

    position: int
    sample: int
    limits: SampleLimits


def ties_of(design: Design, settings: Optimize) -> Ties:
    """Give each free sample a coordinate. Tied schedules share their first, their second, and so on."""
    of_samples = [np.full(len(group.times), STAYS) for group in design]
    ties = Ties([], of_samples, [], [group.times.copy() for group in design], [])
    blocks: dict[Hashable, list[int]] = {}
    for position, group in enumerate(design):
        arm = None if "arms" in settings.same_times else group.origin
        blocks.setdefault((group.variant, arm), []).append(position)
    for positions in blocks.values():
        known = len(ties.coordinates)
        for schedules in _series_in(design, positions, "outputs" in settings.same_times):
            _add_series(ties, schedules)
        if len(ties.coordinates) > known:
            ties.blocks.append(positions)
    return ties


def number_of(key: Hashable, numbers: dict[Any, int]) -> int:
    """The key's number in `numbers`. A new key is entered with the next number, from 0."""
    return numbers.setdefault(key, len(numbers))


def _series_in(design: Design, positions: Sequence[int], ties_outputs: bool) -> list[list[list[_Member]]]:
    """For each series of a block, the schedules that it ties: each one output's samples in one group."""
    series: dict[int | None, list[list[_Member]]] = {}
    for position in positions:
        group = design[position]
        for output in group.distinct_outputs():
            schedule = [_Member(position, index, group.limits[index]) for index in group.samples_of(output)]
            is_collected = group.arm.plan[schedule[0].limits.number].start is not None
            if not is_collected:
                series.setdefault(None if ties_outputs else output, []).append(schedule)
    return list(series.values())


def _add_series(ties: Ties, schedules: Sequence[Sequence[_Member]]) -> None:
    """Enter the coordinates of one series, if it has any, into the block that is being built."""
    known = len(ties.coordinates)
    for members in _tied_samples(schedules):
        if any(member.limits.fixed for member in members):
            _join_fixed(ties, members)
            continue
        first = members[0]
        series = len(ties.fixed_times)
        coordinate = Coordinate(first.position, first.sample, len(ties.blocks), series, first.limits)
        for member in members:
            coordinate = coordinate if member is first else coordinate.narrowed(member.limits)
            ties.of_samples[member.position][member.sample] = len(ties.coordinates)
        ties.coordinates.append(coordinate)
    if len(ties.coordinates) > known:
        fixed = {member.limits.low for schedule in schedules for member in schedule if member.limits.fixed}
        ties.fixed_times.append(tuple(sorted(fixed)))


def _tied_samples(schedules: Sequence[Sequence[_Member]]) -> list[tuple[_Member, ...]]:
    """Free samples are paired off. Where their numbers differ, all samples are, fixed ones included."""
    free = [[member for member in schedule if not member.limits.fixed] for schedule in schedules]
    moving = [schedule for schedule in free if schedule]
    for candidates in (free, schedules, moving):
        if len(set(map(len, candidates))) == 1:
            return list(zip(*candidates, strict=True))
    first, second, *_ = dict.fromkeys(map(len, moving))
    cause = f"Schedules of {first} and of {second} samples cannot be the same"
    raise InputError(cause, "Give them equally many samples that are not fixed", _PLACE)


def _join_fixed(ties: Ties, members: Sequence[_Member]) -> None:
    """Put the free ones of some tied samples at the time of the fixed ones."""
    times = sorted({member.limits.low for member in members if member.limits.fixed})
    for position, sample, limits in members:
        if limits.fixed:
            continue
        if len(times) > 1 or not limits.low <= times[0] <= limits.high:
            fixed_at = " and at ".join(map(time_text, times))
            cause = f"A free sample is tied to what is fixed at {fixed_at}, where it cannot follow"
            raise InputError(cause, "Fix it too, or widen its range", _PLACE)
        ties.times[position][sample] = times[0]
