"""Residual error: its variance, its correlation in time, and the scale it is added on.

The variance is `add + prop·|f|^(2·power)`, or `(√add + √prop·|f|^power)²` where SDs are added.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel, subroutine
from aggdesign.engine.predictor import Solver
from aggdesign.population.population import Population
from aggdesign.study import Output
from aggdesign.study.design.schedule import ResetEvent, SampleEvent, Schedule

# Where SDs are added, the slope in a variance is infinite at 0. It is held at its value for this share of the
# SD.
LEAST_SHARE = 1e-4


@subroutine
def _magnitude(f: float, power: float) -> float:
    """|f|^power; 0 for the log of a zero prediction, so that additive error stays finite."""
    size = abs(f)
    if size == math.inf:
        return 0.0
    return size if power == 1.0 else size**power


@subroutine
def residual_variance(
    f: float, add: float, prop: float, power: float, adds_sds: bool
) -> tuple[float, float, float]:
    """The variance at one prediction, and its first and second derivatives in that prediction."""
    size = _magnitude(f, power)
    if power == 1.0 and not adds_sds and size:
        return add + prop * f * f, 2.0 * prop * f, 2.0 * prop
    square = prop * size * size
    cross = 2.0 * math.sqrt(add * prop) * size if adds_sds else 0.0
    if square == 0.0:
        return add + cross, 0.0, 2.0 * prop if power == 1.0 else 0.0
    slope = power * (2.0 * square + cross) / f
    bend = power * (2.0 * (2.0 * power - 1.0) * square + (power - 1.0) * cross) / f / f
    return add + square + cross, slope, bend


@subroutine
def residual_slopes(
    f: float, add: float, prop: float, power: float, adds_sds: bool, in_power: bool
) -> tuple[float, float, float]:
    """The derivatives of the variance in `add`, `prop` and, if `in_power`, `power`."""
    size = _magnitude(f, power)
    if size == 0.0:
        return 1.0, 0.0, 0.0
    log_size = math.log(abs(f)) if in_power else 0.0
    if not adds_sds or add + prop == 0.0:
        return 1.0, size * size, 2.0 * prop * size * size * log_size
    flat, growing = math.sqrt(add), math.sqrt(prop) * size
    sd = flat + growing
    least = LEAST_SHARE * sd
    return sd / max(flat, least), sd * size * size / max(growing, least), 2.0 * sd * growing * log_size


@subroutine
def residual_cross_slopes(
    f: float, add: float, prop: float, power: float, adds_sds: bool, in_power: bool
) -> tuple[float, float, float]:
    """The derivatives of d(variance)/df in `add`, `prop` and, if `in_power`, `power`."""
    size = _magnitude(f, power)
    if size == 0.0:
        return 0.0, 0.0, 0.0
    log_size = math.log(abs(f)) if in_power else 0.0
    if not adds_sds or add + prop == 0.0:
        unit = 2.0 * size * size / f
        return 0.0, power * unit, prop * unit * (1.0 + 2.0 * power * log_size)
    flat, growing = math.sqrt(add), math.sqrt(prop) * size
    least = LEAST_SHARE * (flat + growing)
    both = flat + 2.0 * growing
    return (
        power * growing / f / max(flat, least),
        power * both * size * size / f / max(growing, least),
        2.0 * growing / f * (flat + growing + power * both * log_size),
    )


class Residual(NamedTuple):
    """Residual variances and their derivatives, each in the shape of the predictions."""

    variance: Floats
    slope: Floats
    """In the prediction."""
    error_slopes: Floats
    """In `add`, `prop` and `power`, along a further first axis."""


def residual_terms(predictions: Floats, errors: Floats, adds_sds: Bools, in_power: bool = True) -> Residual:
    """For predictions (..., samples), with a row of the error table and a flag for each sample."""
    flat = np.ascontiguousarray(predictions).reshape(math.prod(predictions.shape[:-1]), len(errors))
    terms = np.empty((5, *flat.shape))
    _fill_terms(flat, np.ascontiguousarray(errors), np.ascontiguousarray(adds_sds), in_power, terms)
    terms = terms.reshape(5, *predictions.shape)
    return Residual(terms[0], terms[1], terms[2:])


def residual_at(population: Population, theta: Floats, predictions: Floats, outputs: Ints) -> Residual:
    """For predictions (draws, ...) whose further axes have the shape of `outputs`."""
    flat, in_power = outputs.ravel(), bool(population.error_places[:, 2].max() >= 0)
    each = predictions.reshape(len(predictions), -1)
    found = residual_terms(each, population.errors(theta)[flat], population.adds_sds[flat], in_power)
    return Residual(*(part.reshape(*part.shape[:-2], *predictions.shape) for part in found))


@kernel
def _fill_terms(predictions: Floats, errors: Floats, adds_sds: Bools, in_power: bool, terms: Floats) -> None:
    for row in range(predictions.shape[0]):
        for i in range(predictions.shape[1]):
            f, add, prop, power = predictions[row, i], errors[i, 0], errors[i, 1], errors[i, 2]
            terms[0, row, i], terms[1, row, i], _ = residual_variance(f, add, prop, power, adds_sds[i])
            slopes = residual_slopes(f, add, prop, power, adds_sds[i], in_power)
            terms[2, row, i], terms[3, row, i], terms[4, row, i] = slopes


def error_table(outputs: Sequence[Output]) -> tuple[Floats, Bools]:
    """Rows of add, prop, power and half-life for these outputs, and whether each adds SDs."""
    rows = [
        (
            each.add or 0.0,
            each.prop or 0.0,
            1.0 if each.power is None else each.power,
            each.autocorrelation or 0.0,
        )
        for each in outputs
    ]
    adds_sds = np.array([each.combine == "sd" for each in outputs], dtype=np.bool_)
    return np.array(rows, dtype=np.float64).reshape(-1, 4), adds_sds


class Samples(NamedTuple):
    """The samples of several schedules, a row each, padded to the longest with the output -1."""

    sizes: Ints
    outputs: Ints
    times: Floats
    series: Ints
    """Equal for samples whose errors can be correlated: those of one output with no reset between."""

    def rows(self, chosen: Ints | slice) -> "Samples":
        return Samples(self.sizes[chosen], self.outputs[chosen], self.times[chosen], self.series[chosen])

    @classmethod
    def at(cls, outputs: Ints, times: Floats) -> "Samples":
        """Schedules (designs, samples) that differ only in their times."""
        each = np.broadcast_to(outputs, times.shape)
        return cls(np.full(len(times), len(outputs)), each, times, each)


def samples_of(schedules: Sequence[Schedule], outputs: Sequence[str]) -> Samples:
    """Each column's output, as its place in `outputs`, and its time."""
    place = {name: index for index, name in enumerate(outputs)}
    found = []
    for row, schedule in enumerate(schedules):
        resets = 0
        for event in schedule.events:
            if isinstance(event, SampleEvent):
                output = place[event.output]
                found.append((row, event.column, output, output + resets * len(place), event.time))
            elif isinstance(event, ResetEvent):
                resets += 1
    listed = np.array(found, dtype=np.float64).reshape(-1, 5).T
    rows, columns = listed[:2].astype(np.int64)
    table = np.zeros((3, len(schedules), columns.max(initial=-1) + 1))
    table[0] = -1
    table[:, rows, columns] = listed[2:]
    sizes = np.bincount(rows, minlength=len(schedules))
    return Samples(sizes, table[0].astype(np.int64), table[2], table[1].astype(np.int64))


_samples: WeakKeyDictionary[Solver, Samples] = WeakKeyDictionary()


def samples_for(solver: Solver) -> Samples:
    if solver not in _samples:
        _samples[solver] = samples_of(
            solver.schedules, [name for name, _ in solver.predictor.signature.outputs]
        )
    return _samples[solver]


def autocorrelation(times: Floats, series: Ints, half_lives: Floats) -> tuple[Floats, Floats]:
    """The errors' correlation matrix 2^(−|Δt| / half-life), and its derivative in the half-life.

    The arguments are (..., samples). A half-life of 0 means independent errors. Otherwise two samples of a
    series at one time share their error, so the matrix can be singular.
    """
    gaps = np.abs(times[..., :, None] - times[..., None, :])
    linked = (series[..., :, None] == series[..., None, :]) & (half_lives[..., None] > 0)
    half_life = np.where(linked, half_lives[..., None], 1.0)
    decay = math.log(2) * gaps / half_life
    correlation = np.where(linked, np.exp(-decay), np.eye(times.shape[-1]))
    return correlation, correlation * decay / half_life


def _columns_with(name: str, transforms: Sequence[str | None]) -> slice | list[bool]:
    chosen = [transform == name for transform in transforms]
    return slice(None) if all(chosen) else chosen


def to_error_scale(values: Floats, transforms: Sequence[str | None]) -> Floats:
    """Values (..., samples) on the scale of each sample's error. The log of 0 or less is −inf."""
    scaled = np.array(values, dtype=np.float64)
    for name, function in (("log", np.log), ("log10", np.log10)):
        if name in transforms:
            chosen = _columns_with(name, transforms)
            with np.errstate(divide="ignore"):
                scaled[..., chosen] = function(np.maximum(scaled[..., chosen], 0.0))
    return scaled


def to_natural_scale(values: Floats, transforms: Sequence[str | None]) -> Floats:
    """The inverse of `to_error_scale`."""
    natural = np.array(values, dtype=np.float64)
    for name, factor in (("log", 1.0), ("log10", math.log(10))):
        if name in transforms:
            chosen = _columns_with(name, transforms)
            with np.errstate(over="ignore"):
                natural[..., chosen] = np.exp(factor * natural[..., chosen])
    return natural


@subroutine
def below_limit(z: float) -> tuple[float, float]:
    """log Φ(z) and its derivative φ(z)/Φ(z), accurate far into the lower tail."""
    log_density = -0.5 * z * z - 0.5 * math.log(2.0 * math.pi)
    if z > -30.0:
        log_probability = math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
        return log_probability, math.exp(log_density - log_probability)
    # Laplace's continued fraction for Mills' ratio.
    ratio = -z
    for depth in range(8, 0, -1):
        ratio = -z + depth / ratio
    return log_density - math.log(ratio), ratio
