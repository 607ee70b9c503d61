"""Curves held on a grid of times, so that a search solves the model once.

The span is cut into panels, first at doses and occasions and then wherever a polynomial through a panel's
Chebyshev points is not yet accurate. Kinks, lag times and the rise from zero after a dose are found that way.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints, any_along
from aggdesign.core.compiled import kernel, long_kernel, subroutine
from aggdesign.study.design.schedule import DoseEvent, SampleEvent, Schedule

NODES = 8
_POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
_LAGRANGE = 1 / np.prod(_POINTS[:, None] - _POINTS + np.eye(NODES), axis=1)
_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, NODES - 1))[-2:] * [
    [0.1],
    [1.0],
]
ROUGH = 0.05
"""A panel with a larger relative error holds a jump, and gives its nearest node."""

Curves = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Grid:
    """Panel k covers the times above `ends[k − 1]` up to `ends[k]`; the first is the span's start."""

    times: Floats
    """`NODES` for each panel, in order."""
    ends: Floats
    rough: Bools

    def stencils(self, times: Floats) -> tuple[Ints, Floats]:
        """For times of any shape, the first of `NODES` consecutive nodes and their weights (..., NODES)."""
        flat = np.ascontiguousarray(times, dtype=np.float64).ravel()
        first, weights = np.empty(len(flat), dtype=np.int64), np.empty((len(flat), NODES))
        _fill_stencils(self.times, self.ends, self.rough, flat, first, weights)
        return first.reshape(np.shape(times)), weights.reshape(*np.shape(times), NODES)

    def interpolate(self, values: Floats, outputs: Ints, times: Floats) -> Floats:
        """From `values` (outputs, nodes, components) to (designs, samples, components).

        `outputs` is (samples) and `times` is (designs, samples). A time outside the span gives NaN.
        """
        times = np.ascontiguousarray(times, dtype=np.float64)
        found = np.empty((*times.shape, values.shape[2]))
        outputs = np.ascontiguousarray(outputs, dtype=np.int64)
        _interpolate(self.times, self.ends, self.rough, values, outputs, times, np.empty(NODES), found)
        return found


def breaks_of(schedule: Schedule) -> list[float]:
    """The times at which a schedule's curves may jump or bend, as far as its events tell."""
    found = {0.0} | {event.time for event in schedule.events if not isinstance(event, SampleEvent)}
    doses = (event for event in schedule.events if isinstance(event, DoseEvent))
    return sorted(found | {dose.time + dose.value for dose in doses if dose.form == "duration"})


def refined_grid(
    curves: Curves,
    span: tuple[float, float],
    breaks: Sequence[float],
    floors: Floats | float = 0.0,
    tolerance: float = 1e-6,
    most_nodes: int = 200_000,
) -> tuple[Grid, Floats]:
    """A grid on which `curves` can be interpolated, and their values on it.

    `curves(times)` gives (curves, times, components). A curve's error is measured against its largest
    component at that time, or against its entry in `floors` where that is more.
    """
    low, high = float(span[0]), float(span[1])
    cuts = np.unique([low, high, *(time for time in breaks if low < time < high)])
    starts, ends = np.append(low, cuts[:-1]), cuts
    instant = 1e-13 * (high - low)
    kept: list[tuple[Floats, Floats, Bools]] = []
    room, depth = most_nodes // NODES, 0
    while len(ends):
        at_break = np.isin(starts, cuts)
        times = _nodes(starts, ends, at_break * np.maximum(instant, 4 * np.spacing(np.abs(starts))))
        values = curves(times.ravel())
        values = values.reshape(len(values), len(ends), NODES, -1)
        errors = _relative_errors(values, floors)
        wide = ends - starts > np.maximum(1e-8 * np.abs(ends), 10 * instant)
        split = _worst((errors > tolerance) & wide, errors, (room - len(ends)) // 3)
        kept.append((times[~split], values[:, ~split], errors[~split] > ROUGH))
        room, depth = room - int((~split).sum()), depth + 1
        starts, ends = _divide(starts[split], ends[split], at_break[split], errors[split], depth)
    times = np.concatenate([part[0] for part in kept])
    order = np.argsort(times[:, -1], kind="stable")
    values = np.concatenate([part[1] for part in kept], axis=1)[:, order]
    grid = Grid(times[order].ravel(), times[order, -1], np.concatenate([part[2] for part in kept])[order])
    return grid, np.ascontiguousarray(values.reshape(len(values), len(grid.times), -1))


def _nodes(starts: Floats, ends: Floats, delays: Floats) -> Floats:
    """A sample at a dose is taken before it, so a panel that starts at a break starts an instant later."""
    starts = np.minimum(starts + delays, ends)
    times = starts[:, None] + (ends - starts)[:, None] * (_POINTS + 1) / 2
    times[:, -1] = ends
    return times


def _relative_errors(values: Floats, floors: Floats | float) -> Floats:
    """Each panel's last Chebyshev coefficients, relative to the least size of the curve on it."""
    finite = np.isfinite(values)
    partly = any_along(any_along(finite, 2) & ~finite.all(axis=2), (0, 2))
    values = np.where(finite, values, 0.0)
    sizes = np.maximum(np.abs(values).max(axis=3).min(axis=2), np.reshape(floors, (-1, 1)))
    with np.errstate(over="ignore"):
        errors = np.abs(_LAST_COEFFICIENTS @ values).max(axis=(2, 3)) / np.maximum(sizes, 1e-140)
    return np.where(partly, np.inf, errors.max(axis=0))


def _worst(wanted: Bools, errors: Floats, most: int) -> Bools:
    """The wanted panels, or as many of the worst as there is room for."""
    chosen = np.zeros_like(wanted)
    candidates = np.flatnonzero(wanted)
    chosen[candidates[np.argsort(-errors[candidates], kind="stable")[: max(most, 0)]]] = True
    return chosen


def _divide(
    starts: Floats, ends: Floats, at_break: Bools, errors: Floats, depth: int
) -> tuple[Floats, Floats]:
    """Halves or quarters; after a break, pieces that shrink towards it, more of them at each depth."""
    towards_start = np.append(0.0, 0.5 ** np.arange(min(2 ** (depth - 1), 8), -1, -1))
    far = errors > 1e-2
    pieces = []
    for chosen, fractions in (
        (at_break, towards_start),
        (~at_break & far, np.linspace(0, 1, 5)),
        (~at_break & ~far, np.linspace(0, 1, 3)),
    ):
        edges = starts[chosen, None] + (ends - starts)[chosen, None] * fractions
        edges[:, -1] = ends[chosen]
        pieces.append((edges[:, :-1].ravel(), edges[:, 1:].ravel()))
    new_starts, new_ends = (np.concatenate(part) for part in zip(*pieces, strict=True))
    order = np.argsort(new_ends)
    return new_starts[order], new_ends[order]


@subroutine
def stencil(nodes: Floats, ends: Floats, rough: Bools, time: float, weights: Floats) -> tuple[int, int]:
    """Fill the `NODES` weights for one time. Gives the first of its nodes, and the nearest."""
    panel, count = 0, len(ends)
    while count > 1:
        half = count // 2
        panel += half if ends[panel + half - 1] < time else 0
        count -= half
    first = panel * NODES
    start, end = nodes[first], ends[panel]
    x = 1.0 if time >= end else -1.0 if time <= start else 2.0 * (time - start) / (end - start) - 1.0
    nearest, product = 0, 1.0
    for k in range(NODES):
        weights[k] = product * _LAGRANGE[k]
        product *= x - _POINTS[k]
        nearest += k > 0 and 2.0 * x > _POINTS[k] + _POINTS[k - 1]
    product = 1.0
    for k in range(NODES - 1, -1, -1):
        weights[k] *= product
        product *= x - _POINTS[k]
    slack = 1e-9 * (ends[-1] - ends[0])
    inside = ends[0] - slack <= time <= ends[-1] + slack
    if rough[panel] or not inside:
        for k in range(NODES):
            weights[k] = math.nan if not inside else 1.0 if k == nearest else 0.0
    return first, first + nearest


@kernel
def _fill_stencils(
    nodes: Floats, ends: Floats, rough: Bools, times: Floats, first: Ints, weights: Floats
) -> None:
    for i in range(len(times)):
        first[i], _ = stencil(nodes, ends, rough, times[i], weights[i])


@long_kernel
def _interpolate(
    nodes: Floats,
    ends: Floats,
    rough: Bools,
    values: Floats,
    outputs: Ints,
    times: Floats,
    weights: Floats,
    found: Floats,
) -> None:
    for design in range(times.shape[0]):
        for i in range(times.shape[1]):
            first, nearest = stencil(nodes, ends, rough, times[design, i], weights)
            output = np.uint64(outputs[i])
            for c in range(values.shape[2]):
                total = 0.0
                for k in range(NODES):
                    total += weights[k] * values[output, np.uint64(first + k), c]
                found[design, i, c] = total
            if not math.isfinite(found[design, i, 0]) and math.isfinite(weights[0]):
                for c in range(values.shape[2]):
                    found[design, i, c] = values[output, nearest, c]
