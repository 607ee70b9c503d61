"""The times at which a trial could measure an output, judged by the population's curves."""

from collections.abc import Sequence

import numpy as np

from aggdesign.assess.checks.time_scale import is_purely_proportional
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.generators.expected import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import MOST_FAILED, covariates_of
from aggdesign.study import Arm, Study

_SUBJECTS = 32
_PROBES = 64
_ASSAY_RANGE = 1e-4
"""The least share of its peak at which an output is taken to be measured."""
_VANISHED = 1e-6
"""A planned sample below this share is no evidence of a wider range."""
_NEARLY_ALL = 0.05
"""The quantile of the subjects that must be above that share."""


class Measurable:
    """An output can be measured where it has a value, and its subjects are not below a floor.

    With an lloq, the median must reach that. Without one, an error that is purely proportional would claim
    any precision near zero, so nearly all subjects must be within an assay's range of the peak. That floor
    is lower where the study itself samples lower, unless it leaves its times to [optimize].
    """

    def __init__(
        self, study: Study, arm: Arm, output: str, span: tuple[float, float], times: Sequence[float]
    ) -> None:
        """`times` are enough to show the curve's peak."""
        self.study = study
        self.arm = arm
        self.output = output
        self.source = source_for(study)
        self.known: dict[float, float] = {}
        """The level at each time that has been looked at; NaN where there is no value."""
        errors = study.model.outputs[output]
        limits = [one.lloq for one in (errors, self.source.outputs[output]) if one.lloq is not None]
        self.quantile = 0.5 if limits else _NEARLY_ALL
        self.floor = max(limits, default=-np.inf)
        if not limits and is_purely_proportional(errors):
            is_free = study.optimize.times or study.optimize.allowed_times
            planned = [] if is_free else [time for time in arm.samples[output] if span[0] <= time <= span[1]]
            levels = np.nan_to_num(self._levels([*times, *planned]))
            at_planned = levels[len(times) :]
            credible = at_planned[at_planned > _VANISHED * levels.max()]
            self.floor = credible.min(initial=_ASSAY_RANGE * levels.max())

    def among(self, times: Sequence[float]) -> list[float]:
        """Those of these times at which it can be measured."""
        return np.array(times)[self._at(times)].tolist()

    def last(self, start: float, end: float) -> float:
        """The last time after `start` and up to `end` at which it can be measured; `end` if there is none."""
        if self._at([end])[0] or start == end:
            return end
        probes = start + (end - start) * np.geomspace(1e-4, 1, _PROBES)[:-1]
        return max(self.among(probes.tolist()), default=end)

    def _at(self, times: Sequence[float]) -> Bools:
        return self._levels(times) >= self.floor

    def _levels(self, times: Sequence[float]) -> Floats:
        if missing := sorted(set(times) - self.known.keys()):
            self.known |= zip(missing, self._simulated(missing).tolist(), strict=True)
        return np.array([self.known[time] for time in times])

    def _simulated(self, times: list[float]) -> Floats:
        sizes = sizes_where_defined(self.study, self.source, self.arm, self.output, times, _SUBJECTS)
        has_value = ~np.isnan(sizes).all(axis=0)
        levels = np.full(len(times), np.nan)
        if has_value.any():
            levels[has_value] = np.nanquantile(sizes[:, has_value], self.quantile, axis=0)
        return levels


def sizes_where_defined(
    study: Study, source: Source, arm: Arm, output: str, times: list[float], subjects: int
) -> Floats:
    """The absolute values (subjects, times) of an output in a few of the source's subjects.

    A time is NaN throughout if the fitted model has no value there, or the subjects of the source have none.
    """
    schedule = arm.schedule_at([output] * len(times), times)
    normals = population_normals(source, arm, subjects, 0)
    curves = source.curves(schedule, normals[:, : source.dimension], covariates_of(source, arm, normals))
    is_finite = np.isfinite(curves)
    solved = is_finite.any(axis=1).sum()
    population = population_of(study)
    typical = population.mu(population.theta)[None]
    fitted = population.predictor.bind((schedule,)).solve(typical, 1, strict=False)[0, :, 0]
    is_defined = (is_finite.sum(axis=0) >= (1 - MOST_FAILED) * solved) & ~np.isnan(fitted)
    return np.where(is_finite & is_defined, np.abs(curves), np.nan)
