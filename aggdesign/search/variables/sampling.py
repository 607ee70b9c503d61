"""Which samples are taken: how many under `sample_counts`, and which of an arm's under `max_samples`."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.ties import STAYS, ties_of
from aggdesign.study import Optimize

_MOST_SELECTIONS = 300
"""Up to this many ways of choosing an arm's samples are all tried. Of more, one sample changes at a time."""


class _Draw(NamedTuple):
    """A sample that may be left out, together with those that `same_times` ties to it.

    Attributes:
        samples: For each, the position of its group in the design, and its index there.
        kind: What it shares with any other draw that could take its place to no effect.
    """

    samples: tuple[tuple[int, int], ...]
    kind: Hashable

    def is_in(self, position: int) -> bool:
        """Whether it takes a sample from this group."""
        return any(own == position for own, _ in self.samples)


class Sampling:
    """The ways in which samples may be left out or added. What the study fixes always stays.

    Its designs may break the limits on times, and have the groups of `listed` in the same order.

    Args:
        listed: The design with every sample that the study lists. An added sample has the limits of one.
        settings: Gives `sample_counts` and `same_times`.
    """

    def __init__(self, listed: Design, settings: Optimize) -> None:
        self.listed = listed
        self.settings = settings
        self.counts = settings.sample_counts

    @property
    def has_choice(self) -> bool:
        """Whether the search decides which samples there are."""
        return bool(self.counts) or any(map(_excess, self.listed))

    def first(self, design: Design) -> Design:
        """A start for the search: the fewest samples that `sample_counts` allows, or else the most."""
        if not self.counts:
            return self.capped(design)
        fewest, most = self.counts
        design = tuple(_respread(group, group.distinct_outputs(), fewest) for group in design)
        for group in design:
            place = f"arms[{group.origin + 1}]"
            largest = max(Counter(group.outputs.tolist()).values())
            if largest > most:
                cause = f"This arm fixes {largest} samples of one output, and sample_counts allows {most}"
                raise InputError(cause, "Raise optimize.sample_counts, or fix fewer", place)
            if _excess(group):
                cause = f"sample_counts and max_samples conflict: the arm needs {len(group.times)} samples"
                fix = "Raise max_samples, or lower optimize.sample_counts"
                raise InputError(cause, fix, f"{place}.max_samples")
        return design

    def capped(self, design: Design) -> Design:
        """Without as many samples as `max_samples` demands, taken from where they are most crowded."""
        for position in range(len(design)):
            while _excess(design[position]):
                draws = [draw for draw in self._draws_of(design) if draw.is_in(position)]
                group = design[position]
                if not draws:
                    cause = f"The arm has {len(group.times)} fixed samples, which is more than max_samples"
                    place = f"arms[{group.origin + 1}].max_samples"
                    raise InputError(cause, "Raise it, or fix fewer", place)
                crowding = [_crowding(design[draw.samples[0][0]], draw.samples[0][1]) for draw in draws]
                design = self._changed(design, [draws[crowding.index(max(crowding))]], ())
        return design

    def recounted(self, design: Design) -> Iterator[Design]:
        """With one sample fewer, or one or two more, in one series, spread as the present ones are."""
        if not self.counts:
            return
        fewest, most = self.counts
        ties = ties_of(design, self.settings)
        for series in range(len(ties.fixed_times)):
            members = [index for index, other in enumerate(ties.coordinates) if other.series == series]
            first = ties.coordinates[members[0]]
            present = len(design[first.position].samples_of(design[first.position].outputs[first.sample]))
            counts = {min(max(present + change, fewest), most) for change in (-1, 1, 2)}
            for count in counts - {present}:
                changed = tuple(
                    _respread(group, group.outputs[np.isin(columns, members)].tolist(), count)
                    for group, columns in zip(design, ties.of_samples, strict=True)
                )
                if self._is_allowed(changed):
                    yield changed

    def reselected(self, designs: Iterable[Design]) -> Iterator[Design]:
        """With samples of other limits, visits or outputs in the place of some. No two are alike."""
        if not self.has_choice or all(map(_is_uniform, self.listed)):
            return
        seen = set()
        for design in designs:
            seen.add(_selection(design))
            for dropped, added in self._exchanges(design):
                changed = self._changed(design, dropped, added)
                if _selection(changed) not in seen and self._is_allowed(changed):
                    seen.add(_selection(changed))
                    yield changed

    def _exchanges(self, design: Design) -> Iterator[tuple[Sequence[_Draw], Sequence[_Draw]]]:
        """Some of the design's draws, with listed ones to take their place."""
        present = self._draws_of(design)
        spare = self._spare(design)
        if self.counts:  # The study's own samples are a candidate too.
            yield present, self._listed_draws
        for position in range(len(design)):
            kept = [draw for draw in present if draw.is_in(position)]
            others = [draw for draw in spare if draw.is_in(position)]
            sizes = [(1, 1)]
            if self.counts:
                sizes += [(1, 0), (0, 1)]
            elif math.comb(len(kept) + len(others), len(kept)) <= _MOST_SELECTIONS:
                sizes = [(size, size) for size in range(1, len(kept) + 1)]
            for dropped, added in sizes:
                yield from product(combinations(kept, dropped), combinations(others, added))

    def _spare(self, design: Design) -> list[_Draw]:
        """The listed draws that may be added: under `sample_counts` any, and else those that are left out."""
        if self.counts:
            return list({draw.kind: draw for draw in self._listed_draws}.values())
        taken = [{limits.number for limits in group.limits} for group in design]
        return [
            draw
            for draw in self._listed_draws
            if not any(sample in taken[position] for position, sample in draw.samples)
        ]

    @cached_property
    def _listed_draws(self) -> list[_Draw]:
        return self._draws_of(self.listed)

    def _draws_of(self, design: Design) -> list[_Draw]:
        """Those that move, and those that stay only because nothing sets the times free."""
        tied: dict[Hashable, list[tuple[int, int]]] = {}
        columns = ties_of(design, self.settings).of_samples
        for position, group in enumerate(design):
            for sample, limits in enumerate(group.limits):
                if columns[position][sample] != STAYS:
                    tied.setdefault(columns[position][sample], []).append((position, sample))
                elif limits.fixed and not group.arm.plan[limits.number].fixed:
                    tied[position, sample] = [(position, sample)]
        return [
            _Draw(tuple(samples), tuple((one, _kind_of(design[one], sample)) for one, sample in samples))
            for samples in tied.values()
        ]

    def _changed(self, design: Design, dropped: Sequence[_Draw], added: Sequence[_Draw]) -> Design:
        """Without some of its own draws, and with some listed ones. Samples are in the order of the plan."""
        groups = []
        for position, (group, listed) in enumerate(zip(design, self.listed, strict=True)):
            gone = {sample for draw in dropped for one, sample in draw.samples if one == position}
            rows = [(group, sample) for sample in range(len(group.times)) if sample not in gone]
            rows += [(listed, sample) for draw in added for one, sample in draw.samples if one == position]
            rows.sort(key=lambda row: row[0].limits[row[1]].number)
            outputs = np.array([source.outputs[sample] for source, sample in rows], dtype=np.int64)
            times = np.array([source.times[sample] for source, sample in rows], dtype=np.float64)
            limits = tuple(source.limits[sample] for source, sample in rows)
            groups.append(group._replace(outputs=outputs, times=times, limits=limits))
        return tuple(groups)

    def _is_allowed(self, design: Design) -> bool:
        """An output whose samples are all fixed keeps its number, whatever `sample_counts` says."""
        for group, listed in zip(design, self.listed, strict=True):
            if _excess(group) or not len(group.times):
                return False
            if self.counts:
                fewest, most = self.counts
                pairs = zip(listed.outputs.tolist(), listed.limits, strict=True)
                counted = {output for output, limits in pairs if not limits.fixed}
                if not all(fewest <= len(group.samples_of(output)) <= most for output in counted):
                    return False
        return True


def _excess(group: Group) -> int:
    """How many more samples it has than its arm's `max_samples`."""
    return max(len(group.times) - (group.arm.max_samples or len(group.times)), 0)


def _is_uniform(group: Group) -> bool:
    """Whether only the number of each output's samples can matter, and each number on its own."""
    return not group.arm.max_samples and all(limits.is_general for limits in group.limits)


def _kind_of(group: Group, sample: int) -> Hashable:
    return int(group.outputs[sample]), group.limits[sample].kind


def _selection(design: Design) -> Hashable:
    """How many samples of each kind each group has."""
    kinds = ([_kind_of(group, sample) for sample in range(len(group.times))] for group in design)
    return tuple(frozenset(Counter(of_group).items()) for of_group in kinds)


def _crowding(group: Group, sample: int) -> tuple[int, float]:
    """It rises with the samples of the same output, and then as the nearest of them comes closer."""
    others = [other for other in group.samples_of(group.outputs[sample]) if other != sample]
    return len(others), -np.abs(group.times[others] - group.times[sample]).min(initial=np.inf)


def _respread(group: Group, changed_outputs: Collection[int], count: int) -> Group:
    """With `count` samples of each of some outputs, fixed ones included, spread as the free ones are."""
    chosen: list[int] = []
    for output in group.distinct_outputs():
        samples = sorted(group.samples_of(output), key=group.times.__getitem__)
        fixed = [sample for sample in samples if group.limits[sample].fixed]
        free = [sample for sample in samples if not group.limits[sample].fixed]
        wanted = max(count - len(fixed), 0) if output in changed_outputs else len(free)
        chosen += fixed
        if free:
            ranks = np.around(np.linspace(0, 1, wanted) * (len(free) - 1)).astype(int)
            chosen += [free[rank] for rank in ranks]
    return group.with_only(chosen)
