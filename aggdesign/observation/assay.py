"""The range between the limits of quantification, outside which an assay reports only a limit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.study import Output
from aggdesign.study.design.schedule import Schedule


class AssayRange(NamedTuple):
    """Each sample's limits on the natural scale, (..., samples).

    Attributes:
        lower: -inf where it has no `lloq`.
        upper: inf where it has no `uloq`.
    """

    lower: Floats
    upper: Floats

    @property
    def has_limits(self) -> bool:
        """Whether any sample has either."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def censor(self, values: Floats) -> tuple[Floats, Floats | None]:
        """The `values` and `limits` of `IndividualData` in which whatever is outside is reported as such."""
        if not self.has_limits:
            return values, None
        of_others = np.where(values > self.upper, np.inf, np.nan)
        return np.clip(values, self.lower, self.upper), np.where(values < self.lower, self.lower, of_others)


def assay_range(schedule: Schedule, *stated: Mapping[str, Output]) -> AssayRange:
    """The narrowest range that any of these outputs state, such as a generator's and a model's."""
    lower = np.full(len(schedule.samples), -np.inf)
    upper = np.full(len(schedule.samples), np.inf)
    for outputs in stated:
        sampled = [outputs[sample.output] for sample in schedule.samples]
        lower = np.maximum(lower, [-np.inf if output.lloq is None else output.lloq for output in sampled])
        upper = np.minimum(upper, [np.inf if output.uloq is None else output.uloq for output in sampled])
    return AssayRange(lower, upper)
