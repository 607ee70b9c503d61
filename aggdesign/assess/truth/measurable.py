"""The times at which a trial could measure an output, judged by the population's curves."""

from collections.abc import Sequence

import numpy as np

from aggdesign.assess.checks.time_scale import is_purely_proportional
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.generators.effort import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import MOST_FAILED, curves_at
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

    Args:
        study: Its generator, or else its model, gives the subjects.
        arm: Their doses and covariates.
        output: The output's name.
        span: The first and the last time that are considered.
        times: Enough to show the curve's peak.

    Attributes:
        quantile: The quantile of the subjects' absolute values that is called the level.
        floor: The least level that can be measured.
        ceiling: The greatest: any uloq.
        known: The level at each time that has been looked at; NaN where there is no value.
    """

    def __init__(
        self, study: Study, arm: Arm, output: str, span: tuple[float, float], times: Sequence[float]
    ) -> None:
        self.study = study
        self.arm = arm
        self.output = output
        self.source = source_for(study)
        self.known: dict[float, float] = {}
        fitted = study.model.outputs[output]
        generated = self.source.outputs[output]
        lloqs = [lloq for lloq in (fitted.lloq, generated.lloq) if lloq is not None]
        self.ceiling = min(
            (uloq for uloq in (fitted.uloq, generated.uloq) if uloq is not None), default=np.inf
        )
        self.quantile = 0.5 if lloqs else _NEARLY_ALL
        if lloqs:
            self.floor = max(lloqs)
        elif is_purely_proportional(study.model, output):
            self.floor = self._assay_floor(span, times)
        else:
            self.floor = -np.inf

    def among(self, times: Sequence[float]) -> list[float]:
        """Those of these times at which it can be measured."""
        return np.array(times)[self._is_measurable(times)].tolist()

    def last(self, start: float, end: float) -> float:
        """The last time after `start` and up to `end` at which it can be measured; `end` if there is none."""
        if self._is_measurable([end])[0] or start == end:
            return end
        probes = start + (end - start) * np.geomspace(1e-4, 1, _PROBES)[:-1]
        return max(self.among(probes.tolist()), default=end)

    def _assay_floor(self, span: tuple[float, float], times: Sequence[float]) -> float:
        """The bottom of an assay's range, or the lowest credible level that the study plans to sample."""
        low, high = span
        planned = []
        if not any(limits.times or limits.allowed_times for limits in (self.arm, self.study.optimize)):
            planned = [time for time in self.arm.sample_times[self.output] if low <= time <= high]
        levels = np.nan_to_num(self._levels([*times, *planned]))
        peak = levels.max()
        at_planned = levels[len(times) :]
        credible = at_planned[at_planned > _VANISHED * peak]
        return credible.min(initial=_ASSAY_RANGE * peak)

    def _is_measurable(self, times: Sequence[float]) -> Bools:
        levels = self._levels(times)
        return (levels >= self.floor) & (levels <= self.ceiling)

    def _levels(self, times: Sequence[float]) -> Floats:
        if missing := sorted(set(times) - self.known.keys()):
            self.known.update(zip(missing, self._simulated_levels(missing).tolist(), strict=True))
        return np.array([self.known[time] for time in times])

    def _simulated_levels(self, times: list[float]) -> Floats:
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
    outputs = [output] * len(times)
    curves = curves_at(source, arm, population_normals(source, arm, subjects, 0), outputs, times)
    is_finite = np.isfinite(curves)
    solved_subjects = is_finite.any(axis=1).sum()
    source_has_value = is_finite.sum(axis=0) >= (1 - MOST_FAILED) * solved_subjects

    population = population_of(study)
    phi = population.mu(population.theta)[None]
    schedule = arm.schedule_at(outputs, times)
    typical = population.predictor.bind((schedule,)).solve(phi, 1, strict=False)[0, :, 0]
    model_has_value = ~np.isnan(typical)
    return np.where(is_finite & source_has_value & model_has_value, np.abs(curves), np.nan)
