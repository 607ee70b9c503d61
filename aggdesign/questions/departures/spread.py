"""Subjects whose samples are spread evenly over windows, and the widest windows that keep an efficiency."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.draws import normal_draws
from aggdesign.questions.window_limits import HIGH, LOW, WindowLimits
from aggdesign.search.design import Design, Group
from aggdesign.search.variables.ties import number_of

_DRAWS = (16, 512)
"""The fewest and the most subjects of a group that are spread over its windows."""
_SECONDS_A_WIDTH = 0.25
"""What all of those may cost, for each set of windows that is tried."""
_STEPS = np.append(0.0, np.geomspace(1e-4, 1, 80))
"""The shares of its room by which a sample is moved, to see what that costs."""
_CHANGES_SEARCHED = (1e-9, 10.0)
"""The range of the change in log efficiency that one sample at the end of its window may make."""
_LARGEST_CHANGE = 1e3
"""Stands for an infinite change, which could not be interpolated."""
_HALVINGS = 24
_SUBGROUPS = 32
"""Into which each arm is divided, where its subjects are fitted together."""
_SHUFFLES = 64
"""Of which the one is taken that leaves the subgroups' times least correlated."""


class Judge(Protocol):
    """Measures what subjects give who depart from a plan. `ByInformation` does so by D-efficiency."""

    planned_by_group: list[Floats]
    seconds_a_schedule: float
    """What one subject's information costs, where that is known; else 0."""

    def planned_information(self) -> Floats:
        """The study's information if all goes to plan."""

    def per_subject(self, group: Group, times: Floats) -> Floats:
        """The information in one subject for each schedule of times (..., samples), along the same axes."""

    def efficiency(self, information: Floats) -> Floats:
        """Against the plan, as a fraction."""


class Spread(ABC):
    """Subjects whose samples are spread evenly over given windows. Limits are as in `WindowLimits`."""

    steps = _STEPS

    def __init__(self, allowed: WindowLimits) -> None:
        self.allowed = allowed
        self.groups = list(zip(allowed.design, allowed.window_of, strict=True))
        self._efficiencies: dict[bytes, float] = {}

    def efficiency(self, limits: Floats) -> float:
        """Against the planned times. Rounding often gives the same limits again, so answers are kept."""
        key = limits.tobytes()
        if key not in self._efficiencies:
            self._efficiencies[key] = self._efficiency(limits)
        return self._efficiencies[key]

    def widest(self, target: float, least: Floats | None = None) -> Floats:
        """The limits that keep an efficiency, each window as wide as changes it by one common amount.

        Args:
            target: The efficiency.
            least: Limits that keep it, and that no window is to be narrower than. Default: the planned times.
        """
        narrowest = np.array([self.allowed.times, self.allowed.times]) if least is None else least
        distances = np.abs(self.allowed.rooms - self.allowed.times)[:, :, None] * self.steps
        changes = self.changes

        def limits_at(change: float) -> Floats:
            reaches = np.empty_like(self.allowed.rooms)
            for end in np.ndindex(reaches.shape):
                reaches[end] = np.interp(change, changes[end], distances[end])
            low, high = self.allowed.rounded(self.allowed.fitted(reaches))
            return np.array([np.minimum(low, narrowest[LOW]), np.maximum(high, narrowest[HIGH])])

        best = narrowest
        low, high = _CHANGES_SEARCHED
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            limits = limits_at(middle)
            if self.efficiency(limits) >= target:
                low = middle
                best = limits
            else:
                high = middle
        return best

    @cached_property
    def changes(self) -> Floats:
        """The most that the log efficiency has changed so far, as one window's samples move in `steps`."""
        with np.errstate(divide="ignore"):
            changes = np.minimum(self._changes_at_steps(), _LARGEST_CHANGE)
        return np.maximum.accumulate(changes, axis=2)

    @abstractmethod
    def _efficiency(self, limits: Floats) -> float:
        """Against the planned times."""

    @abstractmethod
    def _changes_at_steps(self) -> Floats:
        """The size of the change in log efficiency at each step through a room, (sides, windows, steps)."""


class SpreadSamples(Spread):
    """Where information adds up over subjects, so that each drawn subject has times of their own."""

    def __init__(self, allowed: WindowLimits, departures: Judge, seed: int) -> None:
        from scipy.special import ndtr

        super().__init__(allowed)
        self.departures = departures
        draws = _affordable_draws(len(self.groups) * departures.seconds_a_schedule)
        if draws < max(_DRAWS):
            self.steps = _STEPS[::4]
        self.shares = []
        """For each group, how far through its window each sample of each drawn subject is taken."""
        for group, windows in self.groups:
            draw_of = _draw_of_each_sample(group, windows)
            uniforms = ndtr(normal_draws(draws, draw_of.max() + 1, seed))
            self.shares.append(uniforms[:, draw_of])

    def information(self, limits: Floats) -> Floats:
        """The study's expected information (p, p), without the prior."""
        total = np.zeros(())
        for (group, windows), shares in zip(self.groups, self.shares, strict=True):
            low, high = limits[:, windows]
            by_subject = self.departures.per_subject(group, low + (high - low) * shares)
            total = total + group.subjects * by_subject.mean(axis=0)
        return total

    def _efficiency(self, limits: Floats) -> float:
        return float(self.departures.efficiency(self.information(limits)))

    def _changes_at_steps(self) -> Floats:
        """One sample moves alone. Where samples share a window, the most sensitive one counts."""
        departures = self.departures
        rooms = self.allowed.rooms
        changes = np.zeros((*rooms.shape, len(self.steps)))
        for (group, windows), planned in zip(self.groups, departures.planned_by_group, strict=True):
            of_other_groups = departures.planned_information() - planned
            for sample, window in enumerate(windows):
                moved = np.tile(group.times, (len(rooms), len(self.steps), 1))
                moved[:, :, sample] += np.outer(rooms[:, window] - group.times[sample], self.steps)
                information = of_other_groups + group.subjects * departures.per_subject(group, moved)
                change = np.abs(np.log(departures.efficiency(information)))
                changes[:, window] = np.maximum(changes[:, window], change)
        return changes


class SpreadSubgroups(Spread):
    """Each arm in equal subgroups, whose times are a Latin hypercube of the windows.

    Bias does not add up over subjects, so the expected data of all subgroups go into one fit.

    Args:
        allowed: The windows.
        score: Of the study when its subjects are sampled as any groups are, as a log efficiency.
        seed: Of the hypercube.
    """

    steps = np.array([0.0, 0.05, 0.15, 0.4, 1.0])

    def __init__(self, allowed: WindowLimits, score: Callable[[Design], float], seed: int) -> None:
        super().__init__(allowed)
        self.score = score
        self.planned_score = score(allowed.design)
        rng = np.random.default_rng(seed)
        draws = [_draw_of_each_sample(group, windows) for group, windows in self.groups]
        self.shares = [_hypercube(draw_of.max() + 1, rng)[:, draw_of] for draw_of in draws]

    def subgroups(self, limits: Floats) -> Design:
        """Those of every arm, in windows that have these limits."""
        subgroups = []
        for (group, windows), shares in zip(self.groups, self.shares, strict=True):
            low, high = limits[:, windows]
            subgroup = group._replace(subjects=group.subjects / _SUBGROUPS)
            subgroups += [subgroup._replace(times=times) for times in low + (high - low) * shares]
        return tuple(subgroups)

    def _efficiency(self, limits: Floats) -> float:
        return math.exp(self.score(self.subgroups(limits)) - self.planned_score)

    def _changes_at_steps(self) -> Floats:
        rooms = self.allowed.rooms
        planned = self.allowed.times
        changes = np.zeros((*rooms.shape, len(self.steps)))
        for side, window, step in np.ndindex(changes.shape):
            time = planned[window] + self.steps[step] * (rooms[side, window] - planned[window])
            if time != planned[window]:
                scores = map(self.score, self._moved(window, time))
                changes[side, window, step] = max(abs(score - self.planned_score) for score in scores)
        return changes

    def _moved(self, window: int, time: float) -> Iterator[Design]:
        """The designs that show what it costs to reach this time. A window's samples all move together."""
        yield tuple(
            group._replace(times=np.where(windows == window, time, group.times))
            for group, windows in self.groups
        )


def _affordable_draws(seconds_a_draw: float) -> int:
    """A power of two, as Sobol points are even only in such numbers."""
    draws = max(_DRAWS)
    while draws > min(_DRAWS) and draws * seconds_a_draw > _SECONDS_A_WIDTH:
        draws //= 2
    return draws


def _draw_of_each_sample(group: Group, windows: Ints) -> Ints:
    """Which random number times each sample. Outputs that share a window are taken at one moment."""
    replicates: Counter[Hashable] = Counter()
    numbers: dict[Hashable, int] = {}
    draws = []
    for output, window in zip(group.outputs.tolist(), windows.tolist(), strict=True):
        draws.append(number_of((window, replicates[output, window]), numbers))
        replicates[output, window] += 1
    return np.array(draws)


def _hypercube(dimension: int, rng: np.random.Generator) -> Floats:
    """Shares of each window, (subgroups, dimension). Each subgroup has a mirror image among the others."""
    half = _SUBGROUPS // 2
    offsets = np.tile((np.arange(half) + 0.5) / _SUBGROUPS, (_SHUFFLES, dimension, 1))
    offsets = rng.permuted(offsets, axis=2) * rng.choice([-1, 1], offsets.shape)
    products = np.triu(offsets @ offsets.swapaxes(1, 2), 1)
    best = offsets[(products**2).sum(axis=(1, 2)).argmin()].T
    return 0.5 + np.vstack([best, -best])
