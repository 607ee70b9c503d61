"""The criterion of Wang et al. (2012): the 95% interval lies within stated multiples of the estimate."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.questions.sample_size.widths import Interval, Sizes, WidthsBySize
from aggdesign.questions.scaling import ScaledPrecision
from aggdesign.study import Study, limits
from aggdesign.study.settings.derived_names import arm_index, as_table

PLACE = "questions.sample_size"
_PREFIX = "(tv|pop|theta)?_?"
_CLEARANCE = re.compile(_PREFIX + "cl.*", re.IGNORECASE)
_VOLUME = re.compile(_PREFIX + r"v(\d|[cdpsz]|ss|ol|olume)?(f|std|pop|ref|_.*)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Criterion:
    """The chances of meeting it, for arms of any size.

    Attributes:
        names: The quantities, in the order of every array.
        widths: The distribution of their intervals.
        half_width: The most that an interval may reach to either side, on the log scale.
        power: The chance that is wanted.
        now: The study's own arms, whose proportions are kept.
        ranks: For each size at which simulated trials correct the formula: its chance of a standard error no
            larger than each trial's, (trials, quantities). The trials of the nearest size stand for any
            other, where one passes if the formula gives that much.
    """

    names: Sequence[str]
    widths: WidthsBySize
    half_width: float
    power: float
    now: Sizes
    ranks: Mapping[Sizes, Floats] = field(default_factory=dict)

    def columns(self, names: Sequence[str]) -> list[int]:
        """The places of these quantities."""
        return [self.names.index(name) for name in names]

    def chances(self, sizes: Sizes, interval: Interval = "t") -> Floats:
        """Of each quantity."""
        widths = self.widths.at(sizes)
        by_formula = widths.chances(widths.greatest_errors(self.half_width, interval))
        return (self._ranks_near(sizes) < by_formula).mean(axis=0) if self.ranks else by_formula

    def least_chance(self, sizes: Sizes, names: Sequence[str], interval: Interval = "t") -> float:
        """Among these quantities."""
        return float(self.chances(sizes, interval)[self.columns(names)].min())

    def chance_together(self, sizes: Sizes, names: Sequence[str]) -> float:
        """That one trial meets it for all these quantities."""
        widths = self.widths.at(sizes)
        errors = widths.greatest_errors(self.half_width)
        columns = self.columns(names)
        if not self.ranks:
            return widths.chance_of_all(errors, columns)
        return float((self._ranks_near(sizes) < widths.chances(errors))[:, columns].all(axis=1).mean())

    def needed(self, names: Sequence[str], interval: Interval = "t") -> Sizes | None:
        """The least arms that give each quantity the power. None if none do.

        The largest moves one subject at a time, and the others are rounded up.
        """
        largest = max(self.now)

        def arms_with(count: int) -> Sizes:
            return tuple(-(-count * size // largest) for size in self.now)

        def is_enough(count: int) -> bool:
            return self.least_chance(arms_with(count), names, interval) >= self.power

        count = least_count(is_enough, largest)
        return None if count is None else arms_with(count)

    def _ranks_near(self, sizes: Sizes) -> Floats:
        nearest = min(self.ranks, key=lambda simulated: abs(math.log(sum(simulated) / sum(sizes))))
        return self.ranks[nearest]


def half_width_of(within: tuple[float, float]) -> float:
    """The nearer limit on the log scale. Limits that do not lie about 1 are refused."""
    low, high = within
    if 0 < low < 1 < high:
        return min(-math.log(low), math.log(high))
    fix = "Give a multiple of the estimate between 0 and 1, and then one above 1, as in --within 0.6,1.4"
    if 1 < low < 100 < high:
        fix = f"For percentages of the estimate, write --within {low / 100:g},{high / 100:g}"
    cause = f"No interval can lie within {low:g} and {high:g} times its estimate"
    if low <= 0 < 1 < high:
        cause = f"The interval is on the log scale, where {low:g} times the estimate is no limit"
    raise InputError(cause, fix, f"{PLACE}.within")


def least_count(is_enough: Callable[[int], bool], start: int, least: int = 1) -> int | None:
    """The least number of subjects that passes, searched for from `start`. None if the limit does not."""
    failing = least - 1
    passing = max(start, least)
    while not is_enough(passing):
        if passing >= limits.SUBJECTS:
            return None
        failing = passing
        passing = min(2 * passing, limits.SUBJECTS)
    while passing - failing > 1:
        middle = (failing + passing) // 2
        if is_enough(middle):
            passing = middle
        else:
            failing = middle
    return passing


def bands_of(study: Study) -> dict[str, int]:
    """The index of the arm that each derived quantity names, for those that name one of several."""
    if len(study.arms) < 2:
        return {}
    arms = {name: as_table(entry).arm for name, entry in study.derived.items()}
    return {name: arm_index(study, arm, "") for name, arm in arms.items() if arm is not None}


def with_interval(scaled: ScaledPrecision) -> list[str]:
    """The typical values and derived quantities that have a relative standard error."""
    study = scaled.precision.study
    has_one = np.isfinite(scaled.now.relative_errors) & (scaled.now.relative_errors > 0)
    return [
        name
        for name, has in zip(scaled.names, has_one, strict=True)
        if has and (name in study.model.parameters or name in study.derived)
    ]


def counted_by_default(scaled: ScaledPrecision) -> list[str]:
    """The arms' own quantities; or else clearances and volumes; or else what varies between subjects."""
    study = scaled.precision.study
    if of_bands := list(bands_of(study)):
        return of_bands
    parameters = study.model.parameters
    values = dict(zip(scaled.names, scaled.values, strict=True))
    typical = [name for name in scaled.names if name in parameters and values[name] != 0]
    # A name such as CL_WT may be a covariate's effect, so a typical value must also vary between subjects.
    varying = [name for name in typical if parameters[name].iiv is not None] or typical
    candidates = [*varying, *study.derived]
    clearances = set(filter(_CLEARANCE.fullmatch, candidates))
    volumes = set(filter(_VOLUME.fullmatch, candidates))
    if clearances and volumes:
        return [name for name in candidates if name in clearances | volumes]
    return candidates
