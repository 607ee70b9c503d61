"""The sampling times of a design as one vector of free coordinates, with their constraints."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints, any_along
from aggdesign.core.errors import InputError
from aggdesign.search.design import Design
from aggdesign.search.variables.region import Range, Region, decimal, permitted
from aggdesign.search.variables.spacing import GAP_SLACK, any_placement, spread_apart
from aggdesign.search.variables.ties import number_of, ties_of
from aggdesign.study import Arm, Optimize
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.time_text import time_text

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

    A *block* is a set of groups that share coordinates. A *series* is the coordinates of one output in an
    arm, which `min_gap` keeps apart. A *kind* is the coordinates of a series that have the same range, and
    so can swap their times without changing anything. Limits that cannot all hold are refused.

    Args:
        design: Gives everything but the times.
        settings: The limits on times. Its `times` must be given.
        by_output: Further regions that the samples of some outputs keep to.

    Attributes:
        size: The number of coordinates.
        coordinates: What is known of each.
        columns: For each group, the coordinate of each sample.
        blocks: For each block, the positions of its groups in the design.
        series: For each series, its coordinates.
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
        self.gap = settings.min_gap
        self.coordinates, self.columns, self.blocks = ties_of(design, settings)
        self.size = len(self.coordinates)
        self.block_of = np.array([coordinate.block for coordinate in self.coordinates])
        self.series_of = np.array([coordinate.series for coordinate in self.coordinates])
        self.series = _members(self.series_of)
        kind_numbers: dict[Hashable, int] = {}
        kind_keys = [(coordinate.series, coordinate.limits) for coordinate in self.coordinates]
        self.kind_of = np.array([number_of(key, kind_numbers) for key in kind_keys])
        self.kinds = _members(self.kind_of)
        self.regions = self._regions(by_output or {})
        self.is_list = all(region.is_list for region in self.regions)
        self._fallback = self._any_feasible_vector()

    def _regions(self, by_output: Mapping[int, Region]) -> list[Region]:
        """The times that each coordinate may take. Coordinates with the same limits share the object."""
        confined_outputs: list[set[int]] = [set() for _ in self.coordinates]
        for group, columns in zip(self.design, self.columns, strict=True):
            for output, index in zip(group.outputs.tolist(), columns.tolist(), strict=True):
                if output in by_output:
                    confined_outputs[index].add(output)
        keys = [
            (coordinate.limits, frozenset(outputs))
            for coordinate, outputs in zip(self.coordinates, confined_outputs, strict=True)
        ]
        regions = {}
        for limits, outputs in set(keys):
            regions[limits, outputs] = self._region(limits, [by_output[output] for output in outputs])
        return [regions[key] for key in keys]

    def _region(self, limits: Range, further: Sequence[Region]) -> Region:
        low, high = limits
        if low > high:
            cause = (
                "times and same_times conflict: samples that move together have ranges that do not overlap"
            )
            raise InputError(cause, "Make them overlap", place="optimize")
        region = permitted(low, high, self.settings)
        for other in further:
            region = region.within(other)
        if not region.stretches:
            between = f"between {time_text(low)} and {time_text(high)}"
            cause = f"{self._limiting_keys()} conflict: they leave no time {between}"
            raise InputError(cause, "Relax one of them", place="optimize")
        return region

    def _limiting_keys(self, *more: str) -> str:
        """The keys to blame for a conflict, in words."""
        given = [key for key in ("allowed_times", "avoid_times") if getattr(self.settings, key)]
        keys = ["times", *given, *more]
        if len(keys) == 1:
            keys.append("same_times")
        return f"{', '.join(keys[:-1])} and {keys[-1]}"

    def _any_feasible_vector(self) -> Floats:
        vector = np.array([region.lows[0] for region in self.regions])
        if not self.gap:
            return vector
        for members in self.series:
            placed = any_placement([self.regions[index] for index in members], self.gap)
            if placed is None:
                group = self.design[self.coordinates[members[0]].position]
                cause = (
                    f"{self._limiting_keys('min_gap')} conflict: {len(members)} samples of one output in "
                    f"arm {group.origin + 1} do not fit {self.gap:g} apart"
                )
                raise InputError(cause, "Lower min_gap, allow more times or take fewer samples", "optimize")
            vector[members] = placed
        return vector

    def vector(self) -> Floats:
        """The times (size,) of the space's own design. Of tied samples, the first counts."""
        return np.array(
            [self.design[coordinate.position].times[coordinate.sample] for coordinate in self.coordinates]
        )

    def design_at(self, vector: Floats) -> Design:
        """The design with these times."""
        pairs = zip(self.design, self.columns, strict=True)
        return tuple(group._replace(times=vector[columns]) for group, columns in pairs)

    def repaired(self, vector: Floats) -> Floats:
        """A vector near this one that meets every constraint; the same if it does so already."""
        vector = vector.copy()
        for members in self.kinds:
            vector[members] = self.regions[members[0]].nearest(vector[members])
        if not self.gap:
            return vector
        for members in self.series:
            regions = [self.regions[index] for index in members]
            placed = spread_apart(vector[members].tolist(), regions, self.gap)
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
        series = self.series[self.series_of[coordinate]]
        others = series[series != coordinate]
        distances = np.abs(times[:, :, None] - vectors[:, None, others])
        return any_along(distances < self.gap * GAP_SLACK, 2)

    @cached_property
    def delay(self) -> float:
        """How soon after a dose a sample may be put: a power of ten, about 1e-5 of the whole range."""
        first = min(region.lows[0] for region in self.regions)
        last = max(region.highs[-1] for region in self.regions)
        width = last - first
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
    """The design with its times moved as far as the limits demand. It is unchanged if times are not free."""
    if not settings.times:
        return design
    space = TimeSpace(design, settings, by_output)
    return space.design_at(space.repaired(space.vector()))


def _members(labels: Ints) -> list[Ints]:
    """For each label from 0, the indices that have it."""
    return [np.flatnonzero(labels == label) for label in range(max(labels.tolist()) + 1)]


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
    """When doses start, infusions end and occasions change."""
    doses = [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    ends = {decimal(dose.time + dose.value) for dose in doses if dose.form == "duration"}
    return {dose.time for dose in doses} | ends | set(arm.occasions or ())
