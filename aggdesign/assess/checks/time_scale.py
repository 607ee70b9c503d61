"""Warnings about where the samples lie on the typical subject's curve."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.engine.predictor import Predictor
from aggdesign.estimate.wording import listed
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.population import Population
from aggdesign.study import Arm, Model, Study
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.time_text import time_texts

# Levels, as shares of a curve's peak.
_NEAR_ZERO = 1e-3
_VANISHED = 1e-6
_HARDLY_FALLEN = 0.9

_MOST_ARMS = 20
_MOST_TIMES_NAMED = 6
_GRID_POINTS = 40
_LOOK_AHEAD = 10
"""After a single dose, the grid goes on to so many times the study's duration."""


class _Probe(NamedTuple):
    """Where one output's curve is looked at: the start, its samples, then a grid. No parameter enters."""

    output: str
    schedule: Schedule
    start: float
    """The time of the first dose."""
    times: list[float]
    grid: list[float]
    looks_ahead: bool
    """Whether the grid goes on past the study's last sample."""


class _Curve(NamedTuple):
    """The size of the typical prediction at a probe's times. In plain floats, because the lists are short."""

    label: str
    arm: Arm
    probe: _Probe
    at_start: float
    at_samples: list[float]
    on_grid: list[float]
    peak: float


def curve_warnings(study: Study, population: Population, theta: Floats) -> Warnings:
    """Samples that are near zero, or far from the time scale of the typical curve at `theta`.

    The time scale is judged on all arms together, since one arm may well sample only early or only late.
    Only continuous outputs are judged: a chance or a rate may well stay level, or fall to nothing.
    """
    phi = population.mu(theta)[None]
    duration = max(_last_sample_of(arm) - _start_of(arm) for arm in study.arms)
    curves = []
    for label, arm in zip(study.arm_names[:_MOST_ARMS], study.arms, strict=False):
        continuous = tuple(name for name in arm.sample_times if study.model.outputs[name].form.is_continuous)
        for probe in _probes(population.predictor, arm, continuous, duration):
            values = population.predictor.bind((probe.schedule,)).solve(phi, 1, strict=False)[0, :, 0]
            if transform := study.model.outputs[probe.output].transform:
                values = to_natural_scale(values, [transform] * len(values))
            curves.append(_curve(label, arm, probe, values))
    dosed = [curve for curve in curves if curve.arm.doses]
    return (*_too_late(study, dosed), *_too_early(study, dosed, duration), *_near_zero(study, curves))


def _start_of(arm: Arm) -> float:
    return min((dose.time for dose in arm.doses), default=0.0)


def _last_sample_of(arm: Arm) -> float:
    return max(max(times) for times in arm.sample_times.values() if times)


@lru_cache(maxsize=256)
def _probes(predictor: Predictor, arm: Arm, outputs: tuple[str, ...], duration: float) -> tuple[_Probe, ...]:
    """One for each output that is sampled after the first dose. One that is collected has no curve to judge.

    `outputs` gives their order, which the equality of arms ignores. `duration` is the longest time in the
    study from an arm's first dose to its last sample.
    """
    start = _start_of(arm)
    is_single_dose = arm.dose_count == 1 and not arm.doses[0].is_endless
    looks_ahead = is_single_dose and predictor.is_linear(arm.schedule)
    reach = _LOOK_AHEAD * duration if looks_ahead else duration
    probes = []
    for name in outputs:
        times = list(arm.sample_times[name])
        if not times or max(times) <= start or (name, times[0]) in arm.collections:
            continue
        soonest = 1e-6 * (max(times) - start)
        grid = (start + np.geomspace(soonest, reach, _GRID_POINTS)).tolist()
        probed = [start, *times, *grid]
        schedule = arm.schedule_at([name] * len(probed), probed)
        probes.append(_Probe(name, schedule, start, times, grid, looks_ahead))
    return tuple(probes)


def _curve(label: str, arm: Arm, probe: _Probe, values: Floats) -> _Curve:
    """From the predictions at all of the probe's times. On the grid, one that is not finite counts as 0."""
    at_start, *later = np.abs(values).tolist()
    at_samples = later[:-_GRID_POINTS]
    on_grid = [value if value < math.inf else 0.0 for value in later[-_GRID_POINTS:]]
    return _Curve(label, arm, probe, at_start, at_samples, on_grid, max(*on_grid, *at_samples))


def _advice_on_units(study: Study) -> str:
    return f"Check that the times and the rate constants are both in {study.time_unit}."


def _too_late(study: Study, curves: list[_Curve]) -> Iterator[WarningText]:
    """An output that has vanished at most of the samples that the whole study takes of it after a dose."""
    for name in dict.fromkeys(curve.probe.output for curve in curves):
        of_output = [curve for curve in curves if curve.probe.output == name]
        vanished = [_vanished(curve) for curve in of_output]
        samples = sum(map(len, vanished))
        vanished_samples = sum(map(sum, vanished))
        if 2 * vanished_samples > samples:
            arms = [curve.label for curve, flags in zip(of_output, vanished, strict=True) if any(flags)]
            yield WarningText(
                WarningKind.SAMPLING_TIMES,
                f"In {listed(arms)}, {name} has all but vanished at most sampling times, far beyond the "
                f"model's time scale. {_advice_on_units(study)}",
            )


def _vanished(curve: _Curve) -> list[bool]:
    """For each sample after the first dose, whether the curve has peaked and all but gone by then."""
    probe = curve.probe
    peak_time = probe.grid[curve.on_grid.index(max(curve.on_grid))]
    return [
        time > peak_time and value < _VANISHED * curve.peak
        for time, value in zip(probe.times, curve.at_samples, strict=True)
        if time > probe.start
    ]


def _too_early(study: Study, curves: list[_Curve], duration: float) -> Iterator[WarningText]:
    """A study in which no curve that should fall after its one dose does, even long after the last sample."""
    judged = [curve for curve in curves if curve.probe.looks_ahead and _should_fall(curve, duration)]
    if judged and all(curve.on_grid[-1] > _HARDLY_FALLEN * curve.peak for curve in judged):
        arms = list(dict.fromkeys(curve.label for curve in judged))
        yield WarningText(
            WarningKind.SAMPLING_TIMES,
            f"In {listed(arms)}, {judged[0].probe.output} has hardly begun to fall at ten times the study's "
            f"last sampling time. {_advice_on_units(study)}",
        )


def _should_fall(curve: _Curve, duration: float) -> bool:
    """Not an effect that has a baseline to return to, nor an amount that piles up during the study."""
    has_baseline = curve.at_start != 0 and not curve.arm.doses[0].steady_state
    if has_baseline or not curve.peak > 0:
        return False
    final = curve.on_grid[-1]
    ends_at_peak = final >= (1 - 1e-6) * curve.peak
    at_last_sample = np.interp(curve.probe.start + duration, curve.probe.grid, curve.on_grid)
    passes_half_in_study = at_last_sample > final / 2 > curve.on_grid[0]
    return not (ends_at_peak and passes_half_in_study)


def _near_zero(study: Study, curves: list[_Curve]) -> Iterator[WarningText]:
    for curve in curves:
        name = curve.probe.output
        samples = zip(curve.probe.times, curve.at_samples, strict=True)
        faint = {time for time, value in samples if 0 < value < _NEAR_ZERO * curve.peak}
        if faint and is_purely_proportional(study.model, name):
            times = ", ".join(time_texts(sorted(faint)[:_MOST_TIMES_NAMED]))
            yield WarningText(
                WarningKind.SAMPLING_TIMES,
                f"In {curve.label}, {name} at {times} is near zero, below {_NEAR_ZERO:.1%} of its peak. "
                "Under purely proportional error such samples look as precise as any, and the design leans "
                "on them. Add an additive error or an lloq.",
            )


def is_purely_proportional(model: Model, name: str) -> bool:
    """Whether the residual error shrinks with the prediction all the way to zero."""
    output = model.outputs[name]
    return output.lloq is None and bool(output.transform or not model.has_additive_error(name))
