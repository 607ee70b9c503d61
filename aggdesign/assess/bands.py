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
_POINTS = 4000
"""About as many times as a curve is traced at, unless it has more doses than that can follow."""
_FEWEST_PER_INTERVAL = 16
_MOST_PER_INTERVAL = 120
_MOST_VALUES = 4_000_000


class Band(NamedTuple):
    times: Floats
    low: Floats
    median: Floats
    high: Floats
    """The central 90% of subjects, without residual error."""


def band_of(study: Study, arm: Arm, output: str) -> Band:
    """From the study's generator, or else from its model."""
    times = _times(study, arm)
    source = source_for(study)
    subjects = min(_SUBJECTS, source.affordable // 16, max(_MOST_VALUES // len(times), 32))
    normals = population_normals(source, arm, subjects, 0)
    schedule = arm.schedule_at([output] * len(times), times.tolist())
    curves = np.ma.masked_invalid(
        source.curves(schedule, normals[:, : source.dimension], covariates_of(source, arm, normals))
    )
    known = curves.count(axis=0) > 0
    quantile = np.nanquantile if np.ma.is_masked(curves[:, known]) else np.quantile  # the first is slow
    return Band(times[known], *quantile(curves.filled(np.nan)[:, known], [0.05, 0.5, 0.95], axis=0))


def _times(study: Study, arm: Arm) -> Floats:
    """Times that trace every dosing interval at the same phases, so that equal cycles look equal."""
    listed = [time for times in arm.samples.values() for time in times]
    ends = [*listed, *np.ravel(study.optimize.times or []).tolist()]
    low = min(0.0, *ends)
    high = max(ends)
    edges = sorted({low, high, *(time for time in breaks_of(arm.schedule) if low < time < high)})
    intervals = list(pairwise(edges))
    each = min(max(_POINTS // max(len(intervals), 1), _FEWEST_PER_INTERVAL), _MOST_PER_INTERVAL)
    rise = np.geomspace(2e-3, 1, each // 2)
    pieces = [np.array(edges), np.array(ends)]
    for start, end in intervals:
        steps = max(each // 2, math.ceil(120 * (end - start) / (high - low)))
        pieces.append(np.minimum(start + (end - start) * rise, end))
        pieces.append(np.linspace(start, end, steps + 1))
    return np.unique(np.concatenate(pieces))
