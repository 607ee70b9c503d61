"""Warnings about where the samples lie on the typical subject's curve."""

import math
from collections.abc import Iterator
from functools import lru_cache
from statistics import median
from typing import NamedTuple

import numpy as np

from aggdesign.arrays import Floats
from aggdesign.engine.predictor import Predictor
from aggdesign.likelihood.population import Population
from aggdesign.likelihood.residual import to_natural_scale
from aggdesign.study import Arm, Study
from aggdesign.study.schedule import Schedule

FAINT = 1e-3
"""A prediction below this share of its curve's peak is near zero."""
_MOST_ARMS = 20
_PROBES = 40


class _Probe(NamedTuple):
    """Where one output's curve is looked at: its samples, then a grid. No parameter's value enters."""

    output: str
    schedule: Schedule
    times: list[float]
    grid: list[float]
    start: float
    """The time of the first dose."""
    reach: int
    """The grid ends at this multiple of the last sample's time after the start."""
    median_time: float


def curve_warnings(study: Study, population: Population, theta: Floats) -> tuple[str, ...]:
    """Samples that are near zero, or far from the time scale of the typical curve at `theta`."""
    typical = population.mu(theta)[None]
    found: list[str] = []
    for label, arm in zip(study.arm_names[:_MOST_ARMS], study.arms, strict=False):
        for probe in _probes(population.predictor, arm, tuple(arm.samples)):
            values = population.predictor.bind((probe.schedule,)).solve(typical, 1, strict=False)[0, :, 0]
            if transform := study.model.outputs[probe.output].transform:
                values = to_natural_scale(values, [transform] * len(values))
            found += _of_curve(study, label, arm, probe, np.abs(values).tolist())
    return tuple(found)


@lru_cache(maxsize=256)
def _probes(predictor: Predictor, arm: Arm, outputs: tuple[str, ...]) -> tuple[_Probe, ...]:
    """`outputs` gives their order, which the equality of arms ignores."""
    start = min((dose.time for dose in arm.doses), default=0.0)
    reach = 10 if arm.doses and arm.dose_count < 100 and predictor.is_linear(arm.schedule) else 1
    found = []
    for name in outputs:
        times = list(arm.samples[name])
        if not times or max(times) <= start:
            continue
        grid = (start + (max(times) - start) * np.geomspace(1e-6, reach, _PROBES)).tolist()
        schedule = arm.schedule_at([name] * (len(times) + _PROBES), times + grid)
        found.append(_Probe(name, schedule, times, grid, start, reach, median(times)))
    return tuple(found)


def _of_curve(study: Study, label: str, arm: Arm, probe: _Probe, values: list[float]) -> Iterator[str]:
    """In plain floats, because this runs in every evaluation and the lists are short."""
    name = probe.output
    output = study.model.outputs[name]
    sampled = values[:-_PROBES]
    curve = [value if value < math.inf else 0.0 for value in values[-_PROBES:]]
    peak = max(*curve, *sampled)
    after_dose = [value for time, value in zip(probe.times, sampled, strict=True) if time > probe.start]
    slip = f"Check that the times and the rate constants are both in {study.time_unit}."
    if (
        arm.doses
        and median(after_dose) < 1e-6 * peak
        and probe.grid[curve.index(max(curve))] < probe.median_time
    ):
        yield (
            f"In {label}, {name} has all but vanished at most sampling times, far beyond the model's "
            f"time scale. {slip}"
        )
    elif probe.reach > 1 and curve[-1] > 0.9 * peak > 0 and arm.dose_count == 1:
        yield f"In {label}, {name} has hardly begun to fall at ten times the last sampling time. {slip}"
    faint = {time for time, value in zip(probe.times, sampled, strict=True) if 0 < value < FAINT * peak}
    if faint and output.lloq is None and (output.transform or not output.add):
        listing = ", ".join(f"{time:.4g}" for time in sorted(faint)[:6])
        yield (
            f"In {label}, {name} at {listing} is near zero, below {FAINT:.1%} of its peak. Under purely "
            "proportional error such samples look as precise as any, and the design leans on them. Add an "
            "additive error or an lloq."
        )
