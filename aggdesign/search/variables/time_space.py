"""The sampling times of a design as one vector of free coordinates, with their constraints."""

import math
from collections.abc import Hashable, Mapping
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints, any_along
from aggdesign.search.design import Design
from aggdesign.search.variables.conflicts import no_room, no_time_left
from aggdesign.search.variables.region import Region, decimal, hull, region_of
from aggdesign.search.variables.spacing import GAP_SLACK, any_placement, spread_apart
from aggdesign.search.variables.ties import STAYS, number_of, ties_of
from aggdesign.study import Arm, Optimize
from aggdesign.study.design.schedule import DoseEvent

_OFFSET = 1e-3
"""A logarithmic scale of time starts this share of an interval before the dose, so as to include it."""
_MOST_GRID_INTERVALS = 8


class Box(NamedTuple):
    """Limits for a polish, each in the shape of the vectors that it is for.

    Attributes:
        low: The earliest times.
        high: The latest times.
        anchor: Just before the last break ahead of `low`. A polish works on the logarithm of the distance
            from here, because curves change fastest after a dose.
    """

    low: Floats
    high: Floats
    anchor: Floats

    def rows(self, chosen: Ints | int | None) -> "Box":
        """The limits of some of the vectors. None makes those of a single vector a batch of one."""
        return Box(self.low[chosen], self.high[chosen], self.anchor[chosen])


class TimeSpace:
    """Maps between designs and vectors of times. Samples that `same_times` ties share a coordinate.

    A fixed sample has no coordinate, and the regions of the others leave `min_gap` free around it.

    A *block* is a set of groups that share coordinates. A *series* is the coordinates of one output in an
    arm, which `min_gap` keeps apart. A *kind* is the coordinates of a series that have the same limits, and
    so can swap their times without changing anything. Limits that cannot all hold are refused.

    Args:
        design: Gives everything but the times, with the limits of each sample.
        settings: Gives `avoid_times` and `same_times`.
        by_output: Further regions that the samples of some outputs keep to.

    Attributes:
        size: The number of coordinates. It is 0 if no sample moves.
        coordinates: What is known of each.
        columns: For each group, the coordinate of each sample, or `STAYS`.
        blocks: For each block, the positions of its groups in the design.
        series: For each series, its coordinates.
        gaps: For each series, its `min_gap`.
        kinds: For each kind, its coordinates.
        block_of: Each coordinate's block, (size,). `series_of` and `kind_of` are alike.
        regions: The times that each coordinate may take.
        is_list: Whether every coordinate is chosen from a list of times.
    """

    def __init__(
        self, design: Design, settings: Optimize, by_output: Mapping[int, Region] | None = None
    ) -> None:
        self.design = design
        self.settings = settings
        self._ties = ties_of(design, settings)
        self.coordinates = self._ties.coordinates
        self.columns = self._ties.of_samples
        self.blocks = self._ties.blocks
        self._has_fixed = [STAYS in columns for columns in self.columns]
        self.size = len(self.coordinates)
        self.block_of = np.array([coordinate.block for coordinate in self.coordinates])
        self.series_of = np.array([coordinate.series for coordinate in self.coordinates])
        self.series = _members(self.series_of)
        self.gaps = [self.coordinates[members[0]].limits.min_gap for members in self.series]
        self.has_gaps = any(self.gaps)
        kind_numbers: dict[Hashable, int] = {}
        kind_keys = [(coordinate.series, coordinate.limits.kind) for coordinate in self.coordinates]
        self.kind_of = np.array([number_of(key, kind_numbers) for key in kind_keys])
        self.kinds = _members(self.kind_of)
        of_kinds = [self._region(members, by_output or {}) for members in self.kinds]
        self.regions = [of_kinds[kind] for kind in self.kind_of.tolist()]
        self.is_list = all(region.is_list for region in of_kinds)
        self._fallback = self._any_feasible_vector()

    def _region(self, members: Ints, by_output: Mapping[int, Region]) -> Region:
        """The times that the coordinates of one kind may take."""
        coordinate = self.coordinates[members[0]]
        fixed_times = self._ties.fixed_times[coordinate.series]
        region = region_of(coordinate.limits, self.settings, fixed_times)
        for output, other in by_output.items():
            pairs = zip(self.design, self.columns, strict=True)
            if any(members[0] in columns[group.outputs == output] for group, columns in pairs):
                region = region.within(other)
        if not region.stretches:
            group = self.design[coordinate.position]
            raise no_time_left(group, coordinate.limits, self.settings)
        return region

    def _any_feasible_vector(self) -> Floats:
        vector = np.array([region.lows[0] for region in self.regions])
        for members, gap in zip(self.series, self.gaps, strict=True):
            if not gap:
                continue
            placed = any_placement([self.regions[index] for index in members], gap)
            if placed is None:
                group = self.design[self.coordinates[members[0]].position]
                raise no_room(group, [self.coordinates[index].limits for index in members], self.settings)
            vector[members] = placed
        return vector

    def vector(self) -> Floats:
        """The times (size,) of the space's own design. Of tied samples, the first counts."""
        return np.array(
            [self.design[coordinate.position].times[coordinate.sample] for coordinate in self.coordinates]
        )

    def times_at(self, vectors: Floats) -> list[Floats]:
        """For each group, the times (..., samples) of all its samples at these vectors (..., size)."""
        by_group = []
        for columns, times, has_fixed in zip(self.columns, self._ties.times, self._has_fixed, strict=True):
            if not has_fixed:
                by_group.append(vectors[..., columns])
            elif columns.max() == STAYS:
                by_group.append(times.reshape(*(1,) * (vectors.ndim - 1), -1))
            else:
                by_group.append(np.where(columns == STAYS, times, vectors[..., columns]))
        return by_group

    def design_at(self, vector: Floats) -> Design:
        """The design with these times."""
        pairs = zip(self.design, self.times_at(vector), strict=True)
        return tuple(group._replace(times=times) for group, times in pairs)

    def repaired(self, vector: Floats) -> Floats:
        """A vector near this one that meets every constraint; the same if it does so already."""
        vector = vector.copy()
        for members in self.kinds:
            vector[members] = self.regions[members[0]].nearest(vector[members])
        for members, gap in zip(self.series, self.gaps, strict=True):
            if gap:
                regions = [self.regions[index] for index in members]
                placed = spread_apart(vector[members].tolist(), regions, gap)
                vector[members] = self._fallback[members] if placed is None else placed
        return vector

    def in_order(self, vectors: Floats) -> Floats:
        """The same designs (..., size), with interchangeable samples sorted."""
        vectors = vectors.copy()
        for members in self.kinds:
            vectors[..., members] = np.sort(vectors[..., members], axis=-1)
        return vectors

    def too_close(self, vectors: Floats, coordinate: int, times: Floats) -> Bools:
        """Which of the times (vectors, candidates) for this coordinate would break `min_gap`."""
        series = self.series_of[coordinate]
        others = self.series[series][self.series[series] != coordinate]
        distances = np.abs(times[:, :, None] - vectors[:, None, others])
        return any_along(distances < self.gaps[series] * GAP_SLACK, 2)

    @cached_property
    def delay(self) -> float:
        """How soon after a dose a sample may be put: a power of ten, about 1e-5 of the widest range.

        The ranges of the whole study count as one.
        """
        ranges = [(region.lows[0], region.highs[-1]) for region in self.regions]
        general = list(compress(ranges, (coordinate.limits.is_general for coordinate in self.coordinates)))
        if general:
            ranges.append(hull(general))
        width = max(high - low for low, high in ranges)
        return 10.0 ** math.floor(math.log10(1e-5 * width)) if width > 0 else 0.0

    @cached_property
    def breaks(self) -> list[Floats]:
        """For each block, the sorted moments at which its curves start afresh, from 0 or earlier."""
        breaks = []
        for block, positions in enumerate(self.blocks):
            first = min(self.regions[index].lows[0] for index in np.flatnonzero(self.block_of == block))
            moments = {moment for position in positions for moment in _breaks_of(self.design[position].arm)}
            breaks.append(np.array(sorted({min(first, 0.0), *moments})))
        return breaks

    @cached_property
    def pieces(self) -> list[Region]:
        """For each kind, its region cut into pieces on which the information is smooth."""
        return [
            self.regions[members[0]].cut(self._breaks_for(kind).tolist(), self.delay)
            for kind, members in enumerate(self.kinds)
        ]

    def _breaks_for(self, kind: int) -> Floats:
        return self.breaks[self.block_of[self.kinds[kind][0]]]

    def box(self, vectors: Floats) -> Box:
        """The smooth piece that each time (..., size) lies in."""
        box = Box(np.empty_like(vectors), np.empty_like(vectors), np.empty_like(vectors))
        for kind, members in enumerate(self.kinds):
            pieces = self.pieces[kind]
            breaks = self._breaks_for(kind)
            times = vectors[..., members]
            index = pieces.stretch(times)
            lows = np.minimum(pieces.lows[index], times)
            highs = np.maximum(pieces.highs[index], times)
            last_break = breaks[np.searchsorted(breaks, lows, "right") - 1]
            margin = 1e-9 * (1 + np.abs(last_break))  # for a piece that is a single time, at a break
            box.low[..., members] = lows
            box.high[..., members] = highs
            box.anchor[..., members] = last_break - _OFFSET * (highs - last_break) - margin
        return box

    def reach(self, vectors: Floats) -> Floats:
        """Each time's distance from its anchor: the scale against which a move is small or large."""
        return vectors - self.box(vectors).anchor

    def grid(self, kind: int, count: int, rng: np.random.Generator) -> Floats:
        """Sorted times to try for one kind of coordinate, shifted at random at each call.

        There are about `count` for each dose (up to four), closest together just after it, with the ends.
        A short list of allowed times is given whole.
        """
        pieces = self.pieces[kind]
        if pieces.is_list and len(pieces.lows) <= 3 * count:
            return pieces.lows
        first = pieces.lows[0]
        last = pieces.highs[-1]
        starts, ends = _some_intervals(self._breaks_for(kind), first, last, rng)
        count_each = max(3, math.ceil(count * min(len(starts), 4) ** 0.75 / len(starts)))
        times = [np.array([first, last])]
        for start, end in zip(starts, ends, strict=True):
            offset = _OFFSET * (end - start)
            near = max(first - start, 0.0) + offset
            far = end - start + offset
            even_shares = (np.arange(count_each) + rng.random()) / count_each
            shares = 1 - (1 - even_shares) ** 1.5  # A purely geometric grid is too sparse late on.
            times.append(start - offset + near * (far / near) ** shares)
            times.append(np.array([start + self.delay, end]))
        return np.unique(pieces.nearest(np.concatenate(times)))


def within_time_limits(
    design: Design, settings: Optimize, by_output: Mapping[int, Region] | None = None
) -> Design:
    """The design with its times moved as far as the limits demand. It is unchanged if none is free."""
    if all(limits.fixed for group in design for limits in group.limits):
        return design
    space = TimeSpace(design, settings, by_output)
    return space.design_at(space.repaired(space.vector()))


def _members(labels: Ints) -> list[Ints]:
    """For each label from 0, the indices that have it."""
    return [np.flatnonzero(labels == label) for label in range(max(labels.tolist(), default=-1) + 1)]


def _some_intervals(
    breaks: Floats, first: float, last: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The starts and ends of the intervals between breaks that cover a range.

    Of many, it keeps the first two, the last two, and some at random between them.
    """
    first_index = max(np.searchsorted(breaks, first, "right") - 1, 0)
    starts = breaks[first_index : np.searchsorted(breaks, last)]
    ends = np.append(starts[1:], last)
    if len(starts) <= _MOST_GRID_INTERVALS:
        return starts, ends
    between = rng.choice(np.arange(2, len(starts) - 2), _MOST_GRID_INTERVALS - 4, replace=False)
    chosen = np.array([0, 1, *between, -2, -1])
    return starts[chosen], ends[chosen]


def _breaks_of(arm: Arm) -> set[float]:
    """When doses start, infusions end, and occasions or covariates change."""
    doses = [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    ends = {decimal(dose.time + dose.value) for dose in doses if dose.form == "duration"}
    return {dose.time for dose in doses} | ends | {*arm.occasions, *arm.joint_covariates.change_times}
