"""Small changes that make a schedule easier to run: one set of times for all, and room on both sides."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.questions.protocol.grid import ClinicGrid
from aggdesign.questions.protocol.yardstick import Yardstick
from aggdesign.search.design import Design, Group, Scored
from aggdesign.search.variables.region import permitted
from aggdesign.search.variables.time_space import within_time_limits
from aggdesign.study.clinic.clock import Clock
from aggdesign.study.settings.protocol import DAY

_COST_OF_SHARING = 0.02
"""The most log efficiency that is given up so that arms and periods have the same times."""
_COST_OF_CENTRING = 0.005
"""And so that windows open both ways."""
_MOST_SOURCES = 6
"""Of the distinct schedules that could be shared, how many are tried."""
_SLACK = 1e-3
"""In seconds."""


class _Block(NamedTuple):
    """Some samples of the group at a position, by output and then by time, and the time they count from."""

    position: int
    samples: Ints
    origin: float

    def elapsed(self, design: Design) -> Floats:
        """Their times since the origin."""
        return design[self.position].times[self.samples] - self.origin


class Simplifier:
    """Moves samples among their allowed times, at little cost.

    Args:
        yardstick: Judges designs, and has each sample's own limits.
        grids: That of each group.
    """

    def __init__(self, yardstick: Yardstick, grids: Sequence[ClinicGrid]) -> None:
        self.scorer = yardstick.guide
        self.leeway = yardstick.leeway
        self.free = yardstick.optimum.design
        self.grids = grids
        self.settings = yardstick.searcher.settings
        self.clock = Clock.of(yardstick.searcher.problem.study)

    def simplified(self, best: Scored) -> Scored:
        """A clinic runs one schedule more easily than several, and it keeps a trial blind."""
        least = best.score - self.leeway * _COST_OF_SHARING
        for blocks in _alike(best.design):
            shared = self._shared(best, blocks)
            if shared is not None and shared.score > least:
                best = shared
        return self._centred(best)

    def _shared(self, best: Scored, blocks: Sequence[_Block]) -> Scored | None:
        """The best design that gives all these blocks the times of one of them, or times near those."""
        blocks = [_in_order(block, best.design) for block in blocks]
        rows = [block.elapsed(best.design) for block in blocks]
        distinct = list({np.round(row * self.clock.unit, 3).tobytes(): row for row in rows}.values())
        if len(distinct) == 1:
            return best
        shared = self._best_of(best.design, blocks, distinct[:_MOST_SOURCES])
        while shared is not None and shared.score < best.score - self.scorer.tolerance:
            nearby = self._best_of(shared.design, blocks, list(_steps_from(shared.design, blocks[0])))
            if nearby is None or nearby.score <= shared.score + self.scorer.tolerance:
                break
            shared = nearby
        return shared

    def _best_of(self, design: Design, blocks: Sequence[_Block], rows: Sequence[Floats]) -> Scored | None:
        """With one of these rows of elapsed times in every block. None if the limits allow none."""
        designs = [moved for row in rows if (moved := self._moved(design, blocks, row))]
        if not designs:
            return None
        scores = self.scorer.score_times(design, _stacked(designs))
        for index in np.argsort(-scores, kind="stable"):
            if self._keeps_limits(designs[index]):
                return Scored(self.scorer.score(designs[index]), designs[index])
        return None

    def _moved(self, design: Design, blocks: Sequence[_Block], elapsed: Floats) -> Design | None:
        """None if some sample may not be taken then."""
        times = [group.times.copy() for group in design]
        slack = _SLACK / self.clock.unit
        for position, samples, origin in blocks:
            for sample, time in zip(samples.tolist(), (origin + elapsed).tolist(), strict=True):
                limits = design[position].limits[sample]
                allowed = (limits.low,) if limits.fixed else limits.allowed
                index = bisect_left(allowed, time - slack)
                if index == len(allowed) or allowed[index] > time + slack:
                    return None
                times[position][sample] = allowed[index]
        return tuple(group._replace(times=moved) for group, moved in zip(design, times, strict=True))

    def _keeps_limits(self, design: Design) -> bool:
        """Those between samples: `min_gap` and `same_times`."""
        try:
            within = within_time_limits(design, self.settings)
        except InputError:
            return False
        return all(
            _samples_of(group) == _samples_of(kept) for group, kept in zip(design, within, strict=True)
        )

    def _centred(self, best: Scored) -> Scored:
        """A sample at the edge of its limits moves inwards, with all that are taken as long into a period."""
        least = best.score - self.leeway * _COST_OF_CENTRING
        alike: dict[float, list[_Block]] = {}
        for position, group in enumerate(best.design):
            for _, samples, origin in _periods(position, group):
                for sample in samples:
                    seconds = round((group.times[sample] - origin) * self.clock.unit, 3)
                    if not group.limits[sample].fixed:
                        alike.setdefault(seconds, []).append(_Block(position, np.array([sample]), origin))
        for blocks in alike.values():
            rows = [row for block in blocks for row in self._inward(best.design, block)]
            centred = self._best_of(best.design, blocks, rows[:_MOST_SOURCES])
            if centred is not None and centred.score > least:
                best = centred
        return best

    def _inward(self, design: Design, block: _Block) -> Iterator[Floats]:
        """Where one sample could go instead. A trough stays, and so does a morning visit's time of day."""
        [sample] = block.samples
        time = design[block.position].times[sample]
        grid = self.grids[block.position]
        if self._has_room(block, time) or time in grid.troughs or time in grid.infusion_ends.values():
            return
        daytime = self.clock.or_daytime()
        is_whole_days = round(grid.elapsed_at(time) * self.clock.unit) % DAY == 0
        for row in _steps_from(design, block):
            other = block.origin + row[0]
            keeps_clock = round((other - time) * self.clock.unit) % DAY == 0
            if self._has_room(block, other) and daytime.is_open(other) and (keeps_clock or not is_whole_days):
                yield row

    def _has_room(self, block: _Block, time: float) -> bool:
        """Whether a window could open both ways, as far as ranges, `avoid_times` and hours go."""
        limits = self.free[block.position].limits[block.samples[0]]
        slack = _SLACK / self.clock.unit
        bounds = [self.clock.open_around(time)]
        if limits.allowed:
            bounds.append((limits.allowed[0], limits.allowed[-1]))
        if limits.key:
            region = permitted(limits.low, limits.high, self.settings.unchecked(allowed_times=None))
            bounds += [(low, high) for low, high in region.stretches if low - slack <= time <= high + slack]
        return all(low + slack < time < high - slack for low, high in bounds)


def _alike(design: Design) -> Iterator[list[_Block]]:
    """Blocks that might share their times: all periods of all arms, else whole arms, else single outputs."""
    periods = [block for position, group in enumerate(design) for block in _periods(position, group)]
    arms = [_Block(position, np.arange(len(group.times)), 0.0) for position, group in enumerate(design)]
    outputs = [
        _Block(position, np.array(group.samples_of(output)), 0.0)
        for position, group in enumerate(design)
        for output in group.distinct_outputs()
    ]
    for blocks in (periods, arms, outputs):
        alike: dict[Hashable, list[_Block]] = {}
        for block in blocks:
            group = design[block.position]
            alike.setdefault((group.variant, *sorted(group.outputs[block.samples])), []).append(block)
        yield from (members for members in alike.values() if len(members) > 1)


def _periods(position: int, group: Group) -> list[_Block]:
    """A sample's period is its visit, or else its occasion."""
    starts = [0.0, *group.arm.occasions[1:]]
    by_origin: dict[float, list[int]] = {}
    for sample, (limits, time) in enumerate(zip(group.limits, group.times.tolist(), strict=True)):
        if limits.visit is None:
            origin = starts[max(bisect_right(starts, time) - 1, 0)]
        else:
            origin = group.arm.visits[limits.visit].at
        by_origin.setdefault(origin, []).append(sample)
    return [_Block(position, np.array(samples), origin) for origin, samples in by_origin.items()]


def _in_order(block: _Block, design: Design) -> _Block:
    """Fixed samples come first, so that they are matched with each other."""
    group = design[block.position]
    keys = {
        sample: (group.outputs[sample], not group.limits[sample].fixed, group.times[sample])
        for sample in block.samples.tolist()
    }
    return block._replace(samples=np.array(sorted(keys, key=keys.__getitem__)))


def _steps_from(design: Design, block: _Block) -> Iterator[Floats]:
    """The block's elapsed times, with all that is drawn at one time moved to the next allowed either way."""
    group = design[block.position]
    times = group.times[block.samples]
    for time, sample in dict(zip(times.tolist(), block.samples.tolist(), strict=True)).items():
        allowed = group.limits[sample].allowed
        index = bisect_left(allowed, time)
        for other in (*allowed[max(index - 1, 0) : index], *allowed[index + 1 : index + 2]):
            yield np.where(times == time, other, times) - block.origin


def _stacked(designs: Sequence[Design]) -> list[Floats]:
    return [np.array([group.times for group in groups]) for groups in zip(*designs, strict=True)]


def _samples_of(group: Group) -> list[tuple[int, float]]:
    return sorted(zip(group.outputs.tolist(), group.times.tolist(), strict=True))
