"""A population's curves over an arm's time span, for plots."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.expected import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import covariates_of
from aggdesign.likelihood.information.grid import breaks_of
from aggdesign.study import Arm, Study

_SUBJECTS = 256
_MOST_VALUES = 4_000_000
"""A curve of many points is drawn for fewer subjects, down to `_FEWEST_SUBJECTS`."""
_FEWEST_SUBJECTS = 32
_POINTS = 4000
"""About as many times as a curve is traced at, unless it has more doses than that can follow."""
_FEWEST_PER_INTERVAL = 16
_MOST_PER_INTERVAL = 120
_STEPS_OVER_SPAN = 120
"""No step is longer than the whole span over this."""


class Band(NamedTuple):
    """The central 90% of subjects, without residual error, on the natural scale. Each array is (times,).

    Attributes:
        times: Ascending. Those at which no subject has a value are left out.
        low: The 5th percentile.
        median: The 50th.
        high: The 95th.
    """

    times: Floats
    low: Floats
    median: Floats
    high: Floats


def band_of(study: Study, arm: Arm, output: str) -> Band:
    """The band of one output in one arm, from the study's generator, or else from its model."""
    times = _times(study, arm)
    source = source_for(study)
    subjects = min(_SUBJECTS, source.affordable // 16, max(_MOST_VALUES // len(times), _FEWEST_SUBJECTS))
    normals = population_normals(source, arm, subjects, 0)
    schedule = arm.schedule_at([output] * len(times), times.tolist())
    curves = source.curves(schedule, normals[:, : source.dimension], covariates_of(source, arm, normals))
    is_finite = np.isfinite(curves)
    has_value = is_finite.any(axis=0)
    curves = np.where(is_finite, curves, np.nan)[:, has_value]
    quantile = np.nanquantile if np.isnan(curves).any() else np.quantile  # the first is slow
    return Band(times[has_value], *quantile(curves, [0.05, 0.5, 0.95], axis=0))


def _times(study: Study, arm: Arm) -> Floats:
    """Times that trace every dosing interval at the same phases, so that equal cycles look equal."""
    sampled = [time for times in arm.sample_times.values() for time in times]
    required = [*sampled, *np.ravel(study.optimize.times or []).tolist()]
    low = min(0.0, *required)
    high = max(required)
    edges = sorted({low, high, *(time for time in breaks_of(arm.schedule) if low < time < high)})
    intervals = list(pairwise(edges))
    per_interval = min(max(_POINTS // max(len(intervals), 1), _FEWEST_PER_INTERVAL), _MOST_PER_INTERVAL)

    # Half of an interval's points crowd towards its start, where the curve rises. The rest are even.
    early_phases = np.geomspace(2e-3, 1, per_interval // 2)
    pieces = [np.array(edges), np.array(required)]
    for start, end in intervals:
        steps = max(per_interval // 2, math.ceil(_STEPS_OVER_SPAN * (end - start) / (high - low)))
        pieces.append(np.minimum(start + (end - start) * early_phases, end))
        pieces.append(np.linspace(start, end, steps + 1))
    return np.unique(np.concatenate(pieces))
