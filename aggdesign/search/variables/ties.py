"""Which samples of a design move together under `same_times`, and within which ranges."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Ints
from aggdesign.core.errors import InputError
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.region import Range
from aggdesign.study import Optimize


class Coordinate(NamedTuple):
    """One free time, which all the samples that are tied together take.

    Attributes:
        position: In the design, of the first group that takes it.
        sample: The index of that group's first sample that takes it.
        block: The index of the set of groups that share coordinates.
        series: The index of the set of coordinates that `min_gap` keeps apart.
        limits: What the ranges of its samples have in common. It runs backwards if that is nothing.
    """

    position: int
    sample: int
    block: int
    series: int
    limits: Range

    def narrowed(self, limits: Range) -> "Coordinate":
        """The coordinate once a further sample with these limits is tied to it."""
        low, high = self.limits
        return self._replace(limits=(max(limits[0], low), min(limits[1], high)))


class Ties(NamedTuple):
    """How a design's samples map to coordinates.

    Attributes:
        coordinates: In the order of their first samples.
        of_samples: For each group, the index of each sample's coordinate.
        blocks: For each block, the positions of its groups in the design.
    """

    coordinates: list[Coordinate]
    of_samples: list[Ints]
    blocks: list[list[int]]


def ties_of(design: Design, settings: Optimize) -> Ties:
    """Give each sample a coordinate. Tied schedules share their first samples, their second, and so on."""
    ties = Ties([], [], [])
    block_numbers: dict[Hashable, int] = {}
    series_numbers: dict[Hashable, int] = {}
    coordinate_numbers: dict[Hashable, int] = {}
    series_lengths: dict[int, int] = {}
    for position, group in enumerate(design):
        arm = None if "arms" in settings.same_times else group.origin
        block = number_of((group.variant, arm), block_numbers)
        if block == len(ties.blocks):
            ties.blocks.append([])
        ties.blocks[block].append(position)

        outputs = group.outputs.tolist()
        indices = []
        for sample, limits in enumerate(ranges_of(group, settings)):
            output = outputs[sample]
            series = number_of((block, None if "outputs" in settings.same_times else output), series_numbers)
            length = outputs.count(output)
            _check_lengths(series_lengths.setdefault(series, length), length)
            rank = outputs[:sample].count(output)
            index = number_of((series, rank), coordinate_numbers)
            if index == len(ties.coordinates):
                ties.coordinates.append(Coordinate(position, sample, block, series, limits))
            else:
                ties.coordinates[index] = ties.coordinates[index].narrowed(limits)
            indices.append(index)
        ties.of_samples.append(np.array(indices, dtype=np.int64))
    return ties


def number_of(key: Hashable, numbers: dict[Any, int]) -> int:
    """The key's number in `numbers`. A new key is entered with the next number, from 0."""
    return numbers.setdefault(key, len(numbers))


def _check_lengths(first: int, second: int) -> None:
    if first != second:
        cause = f"Schedules of {first} and of {second} samples cannot be the same"
        raise InputError(cause, "Give them equally many samples", place="optimize.same_times")


def ranges_of(group: Group, settings: Optimize) -> list[Range]:
    """Each sample's range in `settings.times`: one for all, one for each, or one for each of an output's."""
    ranges = list(settings.times or ())
    outputs = group.outputs.tolist()
    if len(ranges) == 1:
        return ranges * len(outputs)
    if len(ranges) == len(outputs):
        return ranges
    if all(outputs.count(output) == len(ranges) for output in set(outputs)):
        return ranges * len(set(outputs))
    cause = f"There are {len(ranges)} ranges, and arm {group.origin + 1} has {len(outputs)} samples"
    raise InputError(cause, "Give one range for all samples, or one for each", place="optimize.times")
