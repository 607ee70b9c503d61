"""The sampling times of a design as one vector of free coordinates, with their constraints."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints, any_along
from aggdesign.core.errors import InputError
from aggdesign.search.scoring.scorer import Design, Group
from aggdesign.search.variables.region import Region, any_placement, decimal, permitted, spread_apart
from aggdesign.study import Arm, Optimize
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.time_text import time_text


class Box(NamedTuple):
    """Limits for a polish. It works on the logarithm of the distance from `anchor`, which is below `low`."""

    low: Floats
    high: Floats
    anchor: Floats


class TimeSpace:
    """Samples that `same_times` ties share a coordinate.

    A series is the coordinates of one output in an arm, which `min_gap` keeps apart. A block is a set of
    groups that share coordinates.
    """

    def __init__(
        self, design: Design, settings: Optimize, by_output: Mapping[int, Region] | None = None
    ) -> None:
        """`settings.times` must be given. `by_output` narrows it further for the samples of some outputs."""
        self.design, self.settings, self.gap = design, settings, settings.min_gap
        self.columns: list[Ints] = []
        """For each group, the coordinate of each sample."""
        self.owner: list[tuple[int, int]] = []
        """For each coordinate, a group and a sample that take it."""
        self.blocks: list[list[int]] = []
        block_of, series_of, limits = self._tie()
        self.size = len(limits)
        self.block_of, self.series_of = np.array(block_of), np.array(series_of)
        self.series = [np.flatnonzero(self.series_of == index) for index in range(max(series_of) + 1)]
        self.regions = self._regions(limits, by_output or {})
        self.is_list = all(region.is_list for region in self.regions)
        kinds: dict[Hashable, int] = {}
        self.kind_of = np.array(
            [kinds.setdefault(key, len(kinds)) for key in zip(series_of, limits, strict=True)]
        )
        self.kinds = [np.flatnonzero(self.kind_of == index) for index in range(len(kinds))]
        """Sets of coordinates that can swap their times without changing anything."""
        self.fallback = self._placement()

    def _tie(self) -> tuple[list[int], list[int], list[tuple[float, float]]]:
        same = self.settings.same_times
        blocks: dict[Hashable, int] = {}
        series: dict[Hashable, int] = {}
        coordinates: dict[Hashable, int] = {}
        block_of, series_of, limits = [], [], list[tuple[float, float]]()
        counts: dict[int, int] = {}
        for position, group in enumerate(self.design):
            block = blocks.setdefault((group.variant, "arms" in same or group.origin), len(blocks))
            if block == len(self.blocks):
                self.blocks.append([])
            self.blocks[block].append(position)
            outputs, columns = group.outputs.tolist(), []
            for column, (low, high) in enumerate(ranges_of(group, self.settings)):
                output = outputs[column]
                member = series.setdefault((block, "outputs" in same or (output,)), len(series))
                if counts.setdefault(member, outputs.count(output)) != outputs.count(output):
                    cause = (
                        f"Schedules of {counts[member]} and of {outputs.count(output)} samples cannot be "
                        "the same"
                    )
                    raise InputError(cause, "Give them equally many samples", place="optimize.same_times")
                index = coordinates.setdefault((member, outputs[:column].count(output)), len(coordinates))
                if index == len(limits):
                    block_of.append(block)
                    series_of.append(member)
                    limits.append((low, high))
                    self.owner.append((position, column))
                limits[index] = max(low, limits[index][0]), min(high, limits[index][1])
                columns.append(index)
            self.columns.append(np.array(columns, dtype=np.int64))
        return block_of, series_of, limits

    def _regions(self, limits: list[tuple[float, float]], by_output: Mapping[int, Region]) -> list[Region]:
        """The times that each coordinate may take. Coordinates with the same limits share the object."""
        outputs: list[set[int]] = [set() for _ in limits]
        for group, columns in zip(self.design, self.columns, strict=True):
            for output, coordinate in zip(group.outputs.tolist(), columns.tolist(), strict=True):
                if output in by_output:
                    outputs[coordinate].add(output)
        keys = list(zip(limits, map(frozenset, outputs), strict=True))
        regions = {
            (pair, own): self._region(*pair, [by_output[output] for output in own]) for pair, own in set(keys)
        }
        return [regions[key] for key in keys]

    def _region(self, low: float, high: float, others: Sequence[Region]) -> Region:
        if low > high:
            cause = (
                "times and same_times conflict: samples that move together have ranges that do not overlap"
            )
            raise InputError(cause, "Make them overlap", place="optimize")
        region = permitted(low, high, self.settings)
        for other in others:
            region = region.within(other)
        if not region.stretches:
            cause = (
                f"{self._named()} conflict: they leave no time between {time_text(low)} and {time_text(high)}"
            )
            raise InputError(cause, "Relax one of them", place="optimize")
        return region

    def _named(self, *more: str) -> str:
        names = [
            "times",
            *(key for key in ("allowed_times", "avoid_times") if getattr(self.settings, key)),
            *more,
        ]
        if len(names) == 1:
            names.append("same_times")
        return ", ".join(names[:-1]) + " and " + names[-1]

    def _placement(self) -> Floats:
        """Some vector that meets every constraint."""
        vector = np.array([region.lows[0] for region in self.regions])
        for members in self.series if self.gap else ():
            placed = any_placement([self.regions[index] for index in members], self.gap)
            if placed is None:
                arm = self.design[self.owner[members[0]][0]].origin + 1
                cause = (
                    f"{self._named('min_gap')} conflict: {len(members)} samples of one output in arm {arm} "
                    f"do not fit {self.gap:g} apart"
                )
                raise InputError(cause, "Lower min_gap, allow more times or take fewer samples", "optimize")
            vector[members] = placed
        return vector

    def vector(self, design: Design) -> Floats:
        return np.array([design[position].times[column] for position, column in self.owner])

    def design_at(self, vector: Floats, design: Design = ()) -> Design:
        pairs = zip(design or self.design, self.columns, strict=True)
        return tuple(group._replace(times=vector[columns]) for group, columns in pairs)

    def repaired(self, vector: Floats) -> Floats:
        """A vector near this one that meets every constraint; the same if it does so already."""
        vector = vector.copy()
        for members in self.kinds:
            vector[members] = self.regions[members[0]].nearest(vector[members])
        for members in self.series if self.gap else ():
            placed = spread_apart(vector[members].tolist(), [self.regions[i] for i in members], self.gap)
            vector[members] = self.fallback[members] if placed is None else placed
        return vector

    def in_order(self, vectors: Floats) -> Floats:
        """The same designs, with interchangeable samples sorted."""
        vectors = vectors.copy()
        for members in self.kinds:
            vectors[..., members] = np.sort(vectors[..., members], axis=-1)
        return vectors

    def too_close(self, vectors: Floats, coordinate: int, times: Floats) -> Bools:
        """Which of the times (vectors, candidates) for this coordinate would break `min_gap`."""
        others = self.series[self.series_of[coordinate]]
        distance = np.abs(times[:, :, None] - vectors[:, None, others[others != coordinate]])
        return any_along(distance < self.gap * (1 - 1e-9), 2)

    @cached_property
    def delay(self) -> float:
        """How soon after a dose a sample may be put."""
        width = max(region.highs[-1] for region in self.regions) - min(r.lows[0] for r in self.regions)
        return 10.0 ** math.floor(math.log10(1e-5 * width)) if width > 0 else 0.0

    @cached_property
    def breaks(self) -> list[Floats]:
        """For each block, the moments at which its curves start afresh."""
        found = []
        for block, positions in enumerate(self.blocks):
            first = min(self.regions[i].lows[0] for i in np.flatnonzero(self.block_of == block))
            moments = {moment for position in positions for moment in moments_of(self.design[position].arm)}
            found.append(np.array(sorted({min(first, 0.0), *moments})))
        return found

    @cached_property
    def pieces(self) -> list[Region]:
        """For each kind, its region cut into pieces on which the information is smooth."""
        firsts = [members[0] for members in self.kinds]
        return [self.regions[i].cut(self.breaks[self.block_of[i]].tolist(), self.delay) for i in firsts]

    def box(self, vectors: Floats, smooth: bool = True) -> Box:
        """The smooth piece that each time lies in, or else its whole stretch."""
        low, high, anchor = (np.empty_like(vectors) for _ in range(3))
        for kind, members in enumerate(self.kinds):
            region = self.pieces[kind] if smooth else self.regions[members[0]]
            times, breaks = vectors[..., members], self.breaks[self.block_of[members[0]]]
            index = region.stretch(times)
            lows, highs = np.minimum(region.lows[index], times), np.maximum(region.highs[index], times)
            since = breaks[np.searchsorted(breaks, lows, "right") - 1]
            low[..., members], high[..., members] = lows, highs
            anchor[..., members] = since - 1e-3 * (highs - since) - 1e-9 * (1 + np.abs(since))
        return Box(low, high, anchor)

    def grid(self, kind: int, count: int, rng: np.random.Generator) -> Floats:
        """About `count` times for each dose (up to four), closest together just after it, with the ends."""
        region = self.pieces[kind]
        if region.is_list and len(region.lows) <= 3 * count:
            return region.lows
        first, last = region.lows[0], region.highs[-1]
        breaks = self.breaks[self.block_of[self.kinds[kind][0]]]
        starts = breaks[max(np.searchsorted(breaks, first, "right") - 1, 0) : np.searchsorted(breaks, last)]
        ends = np.append(starts[1:], last)
        chosen = np.arange(len(starts))
        if len(starts) > 8:
            chosen = np.array([0, 1, *rng.choice(chosen[2:-2], 4, replace=False), -2, -1])
        each = max(3, math.ceil(count * min(len(chosen), 4) ** 0.75 / len(chosen)))
        times = [np.array([first, last])]
        for start, end in zip(starts[chosen], ends[chosen], strict=True):
            offset = 1e-3 * (end - start)
            near, far = max(first - start, 0.0) + offset, end - start + offset
            shares = (np.arange(each) + rng.random()) / each
            shares = 1 - (1 - shares) ** 1.5
            times += [start - offset + near * (far / near) ** shares, np.array([start + self.delay, end])]
        return np.unique(region.nearest(np.concatenate(times)))


def ranges_of(group: Group, settings: Optimize) -> list[tuple[float, float]]:
    """Each sample's range in `settings.times`: one for all, one for each, or one for each of an output's."""
    pairs = list(settings.times or ())
    outputs = group.outputs.tolist()
    if len(pairs) == 1:
        return pairs * len(outputs)
    if len(pairs) == len(outputs):
        return pairs
    if all(outputs.count(output) == len(pairs) for output in set(outputs)):
        return pairs * len(set(outputs))
    cause = f"There are {len(pairs)} ranges, and arm {group.origin + 1} has {len(outputs)} samples"
    raise InputError(cause, "Give one range for all samples, or one for each", place="optimize.times")


def moments_of(arm: Arm) -> set[float]:
    """When doses start, infusions end and occasions change."""
    doses = [event for event in arm.schedule.events if isinstance(event, DoseEvent)]
    ends = {decimal(dose.time + dose.value) for dose in doses if dose.form == "duration"}
    return {dose.time for dose in doses} | ends | set(arm.occasions or ())
