"""The search for distinct times on the clinic's grid, starting from the unrestricted optimum."""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.estimate.wording import listed
from aggdesign.questions.protocol.grid import ClinicGrid, TooFine
from aggdesign.questions.protocol.yardstick import Yardstick
from aggdesign.search.design import Design, Group, Scored
from aggdesign.search.variables.region import region_of
from aggdesign.search.variables.time_space import TimeSpace, within_time_limits
from aggdesign.study.clinic.clock import HOUR, MINUTE, Clock
from aggdesign.study.settings.protocol import DAY
from aggdesign.study.settings.sample_limits import SampleLimits
from aggdesign.study.time_text import time_texts

_FINER_LEVELS = 4
"""How far the grid may be refined, to make room for samples that keep apart."""
_COST_OF_ROUNDING = 0.015
"""The log efficiency that one sample may lose to the usual grid before a finer time is offered to it."""
_AS_GOOD_AS_OPTIMUM = 0.001
_CLOSE_TO_OPTIMUM = 0.0075
"""The losses of log efficiency within which the nearest peak will do, and a search from few starts."""
_FINEST_STEP = 0.04
"""As a share of the time since the dose. A grid with so short a step is refined no further."""
_WIDER_STEPS = (DAY, HOUR, 15 * MINUTE)
_FEWEST_STEPS = 50
"""A wider step is tried only if the samples span so many of it."""
_COST_OF_WIDER_STEP = 0.015
_DISTINCT = 0.01
"""Times that are fewer seconds apart count as one."""


class _Move(NamedTuple):
    """The score of the optimum once one of its samples is at another time."""

    score: float
    time: float


class RoundTimes:
    """Confines each free sample to the grid, within its own limits and the clinic's hours.

    A sample with `allowed_times` keeps to those, which are the clinic's own grid. The usual grid is refined
    only where it must be: in a range that is too short for its samples, or about a sample whose time matters
    much. Doses, subjects and the number of samples stay as the optimum has them. Arms that are tied together
    share the grid of the one with the most doses.

    Args:
        yardstick: Has the best design within the study's limits, and judges others.
    """

    def __init__(self, yardstick: Yardstick) -> None:
        self.searcher = yardstick.searcher
        self.scorer = yardstick.guide
        self.preferred = yardstick.preferred
        self.leeway = yardstick.leeway
        self.cost_of_rounding = self.leeway * _COST_OF_ROUNDING
        self.optimum = optimum = yardstick.optimum.design
        self.best_score = self.scorer.score(optimum)
        self.study = self.searcher.problem.study
        self.clock = Clock.of(self.study)
        arms = [group.arm for group in optimum]
        are_tied = "arms" in self.study.optimize.same_times
        if are_tied:
            arms = [max(arms, key=lambda arm: arm.dose_count)] * len(arms)
        self.grids = [ClinicGrid(self.study, arm) for arm in arms]
        self.extra_times = [list(self._extra_times(position)) for position in range(len(optimum))]
        if are_tied:
            self.extra_times = [[time for times in self.extra_times for time in times]] * len(optimum)

    def best(self, level: int = 0) -> Scored:
        """The best design at a level of the grid, or at the first finer one that has room for the samples."""
        levels = self.grids[0].levels
        for finer in range(level, min(level + _FINER_LEVELS, levels - 1) + 1):
            try:
                design = tuple(self._confined(position, finer) for position in range(len(self.optimum)))
            except TooFine:
                if finer == level:
                    raise
                break
            try:
                start = within_time_limits(design, self.study.optimize)
            except InputError:
                continue
            best = self.preferred(start, self._searched(start))
            return best if level else self._uncrowded(best)
        cause = f"The samples do not all fit at distinct times within {self._limiting_keys()}"
        raise InputError(cause, "Relax one of those, or take fewer samples", "protocol")

    def _searched(self, start: Design) -> Scored:
        """No design on the grid beats the optimum, so one that comes close to it needs no more starts."""
        if not TimeSpace(start, self.study.optimize).size:
            return Scored(self.scorer.score(start), start)
        nearest = self.searcher.settle(self.scorer, start).design
        best = Scored(self.scorer.score(nearest), nearest)
        if best.score > self.best_score - self.leeway * _AS_GOOD_AS_OPTIMUM:
            return best
        best = self.searcher.optimise_times(self.scorer, nearest, thorough=False)[0]
        if best.score > self.best_score - self.leeway * _CLOSE_TO_OPTIMUM:
            return best
        return self.searcher.optimise_times(self.scorer, best.design, thorough=True)[0]

    def _uncrowded(self, best: Scored) -> Scored:
        """In whole days, hours or quarters of an hour after the dose, if closer draws gain little.

        The optimum repeats times, and for a slow drug the usual grid would make those draws minutes apart.
        """
        if self.study.protocol.grid is not None:
            return best
        draws = [np.unique(group.times) * self.clock.unit for group in best.design]
        closest = min(np.diff(seconds).min(initial=np.inf) for seconds in draws)
        span = max(np.abs(seconds).max() for seconds in draws)
        for step in _WIDER_STEPS:
            if not closest + _DISTINCT < step <= span / _FEWEST_STEPS:
                continue
            design = tuple(
                self._in_steps(position, group, step) for position, group in enumerate(best.design)
            )
            if all(wide.limits == group.limits for wide, group in zip(design, best.design, strict=True)):
                continue
            with suppress(InputError):
                start = within_time_limits(design, self.study.optimize)
                wider = self.searcher.optimise_times(self.scorer, start, thorough=False)[0]
                wider = self.preferred(start, wider)
                if wider.score > best.score - self.leeway * _COST_OF_WIDER_STEP:
                    return wider
        return best

    def _in_steps(self, position: int, group: Group, step: int) -> Group:
        """A sample keeps all its times if they are the study's own, or if none is a multiple of the step."""
        by_kind: dict[Hashable, tuple[float, ...]] = {}
        narrowed = []
        for limits, own in zip(group.limits, self.optimum[position].limits, strict=True):
            if own.kind not in by_kind:
                in_steps = () if own.allowed else self.grids[position].in_steps(limits.allowed, step)
                by_kind[own.kind] = in_steps or limits.allowed
            narrowed.append(limits._replace(allowed=by_kind[own.kind]))
        return group._replace(limits=tuple(narrowed))

    def _confined(self, position: int, level: int) -> Group:
        group = self.optimum[position]
        kinds = [limits.kind for limits in group.limits]
        counts = Counter(zip(group.outputs.tolist(), kinds, strict=True))
        by_kind: dict[Hashable, tuple[float, ...]] = {}
        confined = []
        for limits in group.limits:
            limits = limits._replace(min_gap=max(limits.min_gap, _DISTINCT / self.clock.unit))
            if not limits.fixed:
                if limits.kind not in by_kind:
                    needed = max(counts[output, limits.kind] for output in group.distinct_outputs())
                    by_kind[limits.kind] = self._enough_times(position, limits, level, needed)
                limits = limits._replace(allowed=by_kind[limits.kind])
            confined.append(limits)
        return group._replace(limits=tuple(confined))

    def _enough_times(
        self, position: int, limits: SampleLimits, level: int, needed: int
    ) -> tuple[float, ...]:
        """Those of the coarsest grid, from this level on, that has a time for each sample of a kind."""
        grid = self.grids[position]
        times = self._offered(position, limits, level)
        with suppress(TooFine):
            while len(times) < needed and not limits.allowed and level + 1 < grid.levels:
                level += 1
                times = self._offered(position, limits, level)
        if len(times) < needed:
            raise self._too_few(position, limits, len(times), needed)
        return tuple(times.tolist())

    def _offered(self, position: int, limits: SampleLimits, level: int) -> Floats:
        grid = self.grids[position]
        if limits.low == limits.high:
            times = np.array([limits.low])
        elif not limits.allowed:
            times = np.union1d(grid.between(limits.low, limits.high, level), self.extra_times[position])
        elif grid.given is None:
            times = np.array(limits.allowed)
        else:
            times = np.array(limits.allowed)
            seconds = np.round(times * self.clock.unit, 3)
            on_grid = np.round(grid.between(limits.low, limits.high) * self.clock.unit, 3)
            times = times[np.isin(seconds, on_grid)]
        return self._permitted(limits, times)

    def _permitted(self, limits: SampleLimits, times: Floats) -> Floats:
        allowed = tuple(filter(self.clock.is_open, times.tolist()))
        if not allowed:
            return np.empty(0)
        return region_of(limits._replace(allowed=allowed), self.study.optimize).lows

    def _extra_times(self, position: int) -> Iterator[float]:
        """For each sample that the usual grid serves badly, the roundest time that serves it well."""
        for sample, limits in enumerate(self.optimum[position].limits):
            if limits.fixed or limits.allowed or self.grids[position].levels == 1:
                continue
            moves = list(self._moves_by_level(position, sample))
            best = max((move.score for move in moves), default=-np.inf)
            if moves and best > moves[0].score + self.cost_of_rounding:
                yield next(move.time for move in moves if move.score >= best - self.cost_of_rounding / 2)

    def _moves_by_level(self, position: int, sample: int) -> Iterator[_Move]:
        """To the better of a sample's two neighbours on ever finer grids, until one costs next to nothing."""
        grid = self.grids[position]
        limits = self.optimum[position].limits[sample]
        time = self.optimum[position].times[sample]
        low = limits.low
        high = limits.high
        for level in range(grid.levels):
            try:
                times = self._permitted(limits, grid.between(low, high, level))
            except TooFine:
                return
            before = times[times <= time][-1:]
            after = times[times >= time][:1]
            low = min(before, default=low)
            high = max(after, default=high)
            if len(times):
                move = self._best_move(position, sample, np.append(before, after))
                yield move
                is_fine = high - low <= self.leeway * _FINEST_STEP * grid.elapsed_at(time)
                if is_fine or move.score > self.best_score - self.cost_of_rounding / 2:
                    return

    def _best_move(self, position: int, sample: int, candidates: Floats) -> _Move:
        times = [group.times[None] for group in self.optimum]
        times[position] = np.repeat(times[position], len(candidates), axis=0)
        times[position][:, sample] = candidates
        scores = self.scorer.score_times(self.optimum, times)
        return _Move(float(scores.max()), float(candidates[scores.argmax()]))

    def misread_grid_times(self) -> list[float]:
        """Listed times that no sample can take, and that would suit one if they counted from time 0."""
        listed_times = self.study.protocol.grid
        if not isinstance(listed_times, tuple):
            return []
        ranges = [
            (grid, limits.low, limits.high)
            for grid, group in zip(self.grids, self.optimum, strict=True)
            for limits in group.limits
            if not limits.fixed
        ]
        return [
            time
            for time in sorted(set(listed_times))
            if any(low <= time <= high for _, low, high in ranges)
            and not any(grid.reaches(time, low, high) for grid, low, high in ranges)
        ]

    def _too_few(self, position: int, limits: SampleLimits, found: int, needed: int) -> InputError:
        group = self.optimum[position]
        low, high = time_texts([limits.low, limits.high])
        left = {0: "no time", 1: "only one time"}.get(found, f"only {found} times")
        samples = "this sample" if needed == 1 else f"{needed} samples at distinct times"
        cause = f"From {low} to {high} there is {left} for {samples}, within {self._limiting_keys()}"
        place = f"arms[{group.origin + 1}].{group.arm.plan[limits.number].place}"
        fix = "Relax one of those, widen the range, or fix the sample"
        if self.study.protocol.grid is not None:
            fix += ". The grid counts from the latest dose"
        return InputError(cause, fix, place)

    def _limiting_keys(self) -> str:
        settings = self.study.optimize
        free = [limits for group in self.optimum for limits in group.limits if not limits.fixed]
        keys = {
            "protocol.grid": self.study.protocol.grid is not None,
            "the clinic's grid": self.study.protocol.grid is None and not all(one.allowed for one in free),
            "protocol.hours": self.study.protocol.hours,
            "allowed_times": any(limits.allowed for limits in free),
            "avoid_times": settings.avoid_times,
            "min_gap": any(limits.min_gap for limits in free),
            "same_times": settings.same_times,
        }
        return listed([key for key, is_given in keys.items() if is_given])
