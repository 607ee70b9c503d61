"""The times that clinics use, counted from the latest dose: minutes, half and whole hours, then days."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import HOUR, MINUTE, Clock
from aggdesign.study.clinic.dosing import administrations
from aggdesign.study.settings.protocol import DAY

WEEK = 7 * DAY
_STEPS = (
    *(1, 2, 5, 10, 15, 30),
    *(minutes * MINUTE for minutes in (1, 2, 5, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 4, 12)),
    *(DAY, WEEK, 4 * WEEK),
)
"""In seconds. Each level of refinement takes the next shorter."""
_BANDS = (
    (15 * MINUTE, 5 * MINUTE),
    (HOUR, 15 * MINUTE),
    (3 * HOUR, 30 * MINUTE),
    (12 * HOUR, HOUR),
    (DAY, 2 * HOUR),
    (36 * HOUR, 4 * HOUR),
    (3 * DAY, 12 * HOUR),
    (2 * WEEK, DAY),
    (24 * WEEK, WEEK),
    (math.inf, 4 * WEEK),
)
"""Up to each time after a dose, the step of the usual grid."""
_AFTER_INFUSION = (0, 15 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR, 12 * HOUR)
"""The curve turns at the end of an infusion, so these count from there while the usual step is longer."""
MOST_TIMES = 100_000
"""In one sample's range."""


class TooFine(InputError):
    """A grid with more than `MOST_TIMES` in a range."""


class ClinicGrid:
    """The grid of one arm. Times before its first dose count back from that.

    An arm without doses counts from time 0 and from the start of each visit.

    Attributes:
        levels: How many levels there are, from the usual grid, 0, to the finest. One for `protocol.grid`.
    """

    def __init__(self, study: Study, arm: Arm) -> None:
        self.unit = Clock.of(study).unit
        self.given = study.protocol.grid
        doses = administrations(arm, study.model)
        real = [dose for dose in doses if not dose.is_implied]
        self.origins = [dose.time for dose in real] or sorted({0.0, *(visit.at for visit in arm.visits)})
        self.troughs = np.array([*self.origins, *(dose.time for dose in doses if dose.is_implied)])
        self.infusion_ends = {dose.time: dose.ends[0] for dose in real if dose.is_end_common}
        self.shortest = 0 if self.unit <= MINUTE else _STEPS.index(MINUTE)
        self.levels = len(_STEPS) - self.shortest if self.given is None else 1

    def between(self, low: float, high: float, level: int = 0) -> Floats:
        """The times from low to high, in order. The time of a dose is always one, for a pre-dose sample."""
        parts = [self.troughs]
        first = self.origins[0]
        if low < first:
            before = self._elapsed(max(first - high, 0.0), first - low, level)
            parts.append(self._from(first, -before))
        count = 0
        for index in range(max(bisect_right(self.origins, low) - 1, 0), bisect_right(self.origins, high)):
            parts.append(self._after(index, low, high, level))
            count += len(parts[-1])
            _check_count(count)
        times = np.unique(np.concatenate(parts))
        return times[(low <= times) & (times <= high)]

    def elapsed_at(self, time: float) -> float:
        """The time since the latest dose, or until the first."""
        return abs(time - self.origins[max(bisect_right(self.origins, time) - 1, 0)])

    def in_steps(self, times: Sequence[float], step: int) -> tuple[float, ...]:
        """Those that are a multiple of so many seconds after a dose, or at the end of an infusion."""
        ends = set(self.infusion_ends.values())
        return tuple(
            time for time in times if time in ends or round(self.elapsed_at(time) * self.unit) % step == 0
        )

    def reaches(self, elapsed: float, low: float, high: float) -> bool:
        """Whether some time from low to high is this long after the latest dose."""
        times = np.array(self.origins) + elapsed
        following = np.append(self.origins[1:], math.inf)
        return bool(((times <= following) & (low <= times) & (times <= high)).any())

    def _after(self, index: int, low: float, high: float, level: int) -> Floats:
        """The times between one dose and the next."""
        origin = self.origins[index]
        following = self.origins[index + 1] if index + 1 < len(self.origins) else math.inf
        interval = (following - origin) * self.unit
        elapsed = self._elapsed(max(low - origin, 0.0), min(high, following) - origin, level)
        if self.given is not None:
            return self._from(origin, elapsed[elapsed < interval - 1e-6])
        elapsed = elapsed[interval - elapsed >= self._steps_at(elapsed, level) / 2]
        if origin not in self.infusion_ends:
            return self._from(origin, elapsed)
        end = self.infusion_ends[origin]
        duration = (end - origin) * self.unit
        step = self._steps_at(np.array([duration + 1e-3]), level)[0]
        further = np.array([extra for extra in _AFTER_INFUSION if extra < step])
        further = further[duration + further < interval]
        if not len(further):
            return self._from(origin, elapsed)
        margins = np.minimum(self._steps_at(elapsed, level), step) / 2
        is_crowded = (elapsed > duration - margins) & (elapsed < duration + further[-1] + margins)
        after_end = [end, *self._from(end, further[1:])]
        return np.append(self._from(origin, elapsed[~is_crowded]), after_end)

    def _from(self, origin: float, seconds: Floats) -> Floats:
        """Whole seconds are added exactly, so that 5 minutes after 672 h is the nearest number to that."""
        return np.round(origin * self.unit + seconds, 6) / self.unit

    def _elapsed(self, earliest: float, latest: float, level: int) -> Floats:
        """The grid's seconds after a dose, above 0, over a range of the study's times and a little more."""
        first = earliest * self.unit
        last = latest * self.unit
        if isinstance(self.given, Sequence):
            listed = np.array(self.given) * self.unit
            return listed[listed > 0]
        if self.given is not None:
            return _multiples(self.given * self.unit, first, last)
        parts = []
        start = 0.0
        for end, usual in _BANDS:
            if start <= last and first <= end:
                multiples = _multiples(self._step(usual, level), max(first, start), min(last, end))
                parts.append(multiples[(start < multiples) & (multiples <= end)])
            start = end
        return np.concatenate(parts)

    def _step(self, usual: int, level: int) -> int:
        return _STEPS[max(_STEPS.index(usual) - level, self.shortest)]

    def _steps_at(self, elapsed: Floats, level: int) -> Floats:
        steps = np.array([self._step(usual, level) for _, usual in _BANDS], dtype=np.float64)
        return steps[np.searchsorted([end for end, _ in _BANDS], elapsed)]


def _multiples(step: float, first: float, last: float) -> Floats:
    """Those above 0 that cover a range."""
    _check_count((last - first) / step)
    return step * np.arange(max(math.floor(first / step), 1), math.ceil(last / step) + 1, dtype=np.float64)


def _check_count(count: float) -> None:
    if count > MOST_TIMES:
        cause = f"The grid has more than {MOST_TIMES:,} times in one sample's range"
        raise TooFine(cause, "Take a longer step, or narrow the range", "protocol.grid")
