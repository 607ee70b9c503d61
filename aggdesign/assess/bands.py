"""A population's curves over an arm's time span, for plots."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.effort import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import cohort_of
from aggdesign.likelihood.information.grid import breaks_of
from aggdesign.study import Arm, Study

Span = tuple[float, float]

_SUBJECTS = 256
_MOST_VALUES = 4_000_000
"""A curve of many points is drawn for fewer subjects, down to `_FEWEST_SUBJECTS`."""
_FEWEST_SUBJECTS = 32
_POINTS = 4000
"""About as many times as a curve is traced at, unless it has more doses than that can follow."""
_FEWEST_PER_INTERVAL = 16
_MOST_PER_INTERVAL = 120
_STEPS_OVER_SPAN = 120
"""No step is longer than its span over this."""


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

    def within(self, low: float, high: float) -> "Band":
        """Its part from one time to another, both included."""
        is_inside = (self.times >= low) & (self.times <= high)
        return Band(*(column[is_inside] for column in self))


def span_of(study: Study, arm: Arm) -> Span:
    """An arm's whole course: from time 0 to its last sample, and wherever a search may put one."""
    times = [
        *(sample.time for sample in arm.plan),
        *np.ravel(arm.times or study.optimize.times or []).tolist(),
    ]
    return min(0.0, *times), max(times)


def band_of(study: Study, arm: Arm, output: str, spans: Sequence[Span] = ()) -> Band:
    """The band of one output in one arm, from the study's generator, or else from its model.

    Each subject has their own covariates and doses. An output that is collected has a point for each
    collection, at its end, with what is collected.

    Args:
        study: A resolved study.
        arm: One of its arms.
        output: An output that the arm samples.
        spans: The stretches of time to trace. Default: the whole course.
    """
    ends = sorted(end for name, end in arm.collections if name == output)
    times = np.array(ends) if ends else traced_times(arm, spans or [span_of(study, arm)])
    starts = [arm.collections.get((output, time)) for time in times.tolist()]
    source = source_for(study)
    subjects = min(_SUBJECTS, source.affordable // 16, max(_MOST_VALUES // len(times), _FEWEST_SUBJECTS))
    normals = population_normals(source, arm, subjects, 0)
    schedule = arm.schedule_at([output] * len(times), times.tolist(), starts)
    curves = source.cohort_curves(cohort_of(source, arm, normals, schedule), normals[:, : source.dimension])
    is_finite = np.isfinite(curves)
    has_value = is_finite.any(axis=0)
    curves = np.where(is_finite, curves, np.nan)[:, has_value]
    quantile = np.nanquantile if np.isnan(curves).any() else np.quantile  # the first is slow
    return Band(times[has_value], *quantile(curves, [0.05, 0.5, 0.95], axis=0))


def traced_times(arm: Arm, spans: Sequence[Span]) -> Floats:
    """Times that trace every dosing interval at the same phases, so that equal cycles look equal."""
    breaks = breaks_of(arm.schedule)
    edges_of = [sorted({low, high, *(time for time in breaks if low < time < high)}) for low, high in spans]
    intervals = sum(len(edges) - 1 for edges in edges_of)
    per_interval = min(max(_POINTS // max(intervals, 1), _FEWEST_PER_INTERVAL), _MOST_PER_INTERVAL)

    # Half of an interval's points crowd towards its start, where the curve rises. The rest are even.
    early_phases = np.geomspace(2e-3, 1, per_interval // 2)
    pieces = []
    for (low, high), edges in zip(spans, edges_of, strict=True):
        pieces.append(np.array([*edges, *(sample.time for sample in arm.plan if low <= sample.time <= high)]))
        for start, end in pairwise(edges):
            steps = max(per_interval // 2, math.ceil(_STEPS_OVER_SPAN * (end - start) / (high - low)))
            pieces.append(np.minimum(start + (end - start) * early_phases, end))
            pieces.append(np.linspace(start, end, steps + 1))
    return np.unique(np.concatenate(pieces))
