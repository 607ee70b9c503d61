"""Covariates that change over time, in the same way for every subject of an arm."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field

from aggdesign.core.errors import InputError
from aggdesign.study import limits
from aggdesign.study.base import Frozen, Real
from aggdesign.study.ranges import Time
from aggdesign.study.time_text import time_text


class Changing(Frozen):
    """A step function of time. A value holds until the next, and the first also holds before its time."""

    @abstractmethod
    def steps(self, occasions: Sequence[float]) -> list[tuple[float, float]]:
        """Each value with the time from which it holds, in an arm whose occasions start at these times."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for a table."""

    def at(self, time: float, occasions: Sequence[float]) -> float:
        """The value in force at this time. A change at that very time has been made."""
        steps = self.steps(occasions)
        passed = bisect_right(steps, time, key=lambda step: step[0])
        return steps[max(passed - 1, 0)][1]


class ByOccasion(Changing):
    """A covariate with a value for each occasion, such as the treatment in a crossover."""

    by_occasion: tuple[Real, ...] = Field(min_length=1, description="Its value on each of the occasions.")

    def steps(self, occasions: Sequence[float]) -> list[tuple[float, float]]:
        """An arm that lists no occasions has one."""
        return list(zip(occasions or [0.0], self.by_occasion, strict=True))

    def describe(self) -> str:
        """As in "0, 1 by occasion"."""
        return ", ".join(f"{value:g}" for value in self.by_occasion) + " by occasion"


class OverTime(Changing):
    """A covariate that changes at given times."""

    times: tuple[Time, ...] = Field(min_length=1, max_length=limits.SAMPLES, description="When it changes.")
    values: tuple[Real, ...] = Field(description="Its value from each of those times on.")

    def steps(self, occasions: Sequence[float]) -> list[tuple[float, float]]:
        """The occasions play no part."""
        return list(zip(self.times, self.values, strict=True))

    def describe(self) -> str:
        """As in "0 from 0, 1 from 48"."""
        return ", ".join(f"{value:g} from {time_text(time)}" for time, value in self.steps(()))

    def _verify(self) -> None:
        if len(self.times) != len(self.values):
            cause = f"There are {len(self.times)} times but {len(self.values)} values"
            raise InputError(cause, "Give one value for each time", "values")
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("The times must increase", "List them in order, each once", "times")
