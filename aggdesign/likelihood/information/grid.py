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
"""In each panel."""
_POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))  # Chebyshev's, from -1 to 1
_LAGRANGE = 1 / np.prod(_POINTS[:, None] - _POINTS + np.eye(NODES), axis=1)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, NODES - 1))
# A panel's error is judged by its last Chebyshev coefficient, and by a tenth of the one before.
_TO_LAST_COEFFICIENTS = _TO_COEFFICIENTS[-2:] * np.array([[0.1], [1.0]])
_EARLY_PROBES = 8.0 ** -np.arange(5, 1, -1)  # as fractions of a panel
_TO_EARLY_PROBES = np.polynomial.chebyshev.chebvander(2 * _EARLY_PROBES - 1, NODES - 1) @ _TO_COEFFICIENTS

_JUMP_ERROR = 0.05  # A panel that is left with a larger relative error holds a jump.
_LARGE_ERROR = 1e-2  # A panel with a larger one is cut in four, and not in two.
_INSTANT = 1e-13  # of the span
_NARROWEST = 1e-8  # of a panel that may still be cut, relative to its time
_MOST_HALVINGS = 8  # towards a break, in one round
_SMALLEST_SIZE = 1e-140  # of a curve, when its relative error is taken

Curves = Callable[[Floats], Floats]
"""From times, (times,), to values, (curves, times, components)."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Panels of `NODES` times each, between which values are interpolated.

    Panel k covers the times above `ends[k − 1]` up to `ends[k]`. The first is just the span's start. A
    grid may have gaps, and the panel after each is likewise just the moment at which it ends.

    Attributes:
        times: The nodes in order, (panels × NODES,).
        ends: (panels,).
        has_jump: The panels that no polynomial fits, which give the value at the nearest node, (panels,).
    """

    times: Floats
    ends: Floats
    has_jump: Bools

    def stencils(self, times: Floats) -> tuple[Ints, Floats]:
        """For times of any shape, the first of `NODES` consecutive nodes and their weights (..., NODES)."""
        flat = np.ascontiguousarray(times, dtype=np.float64).ravel()
        first_nodes = np.empty(len(flat), dtype=np.int64)
        weights = np.empty((len(flat), NODES))
        _fill_stencils(self.times, self.ends, self.has_jump, flat, first_nodes, weights)
        return first_nodes.reshape(np.shape(times)), weights.reshape(*np.shape(times), NODES)

    def interpolate(self, values: Floats, outputs: Ints, times: Floats) -> Floats:
        """The curves at the samples of many designs.

        Args:
            values: The curves on the grid, (outputs, nodes, components).
            outputs: The output of each sample, (samples,).
            times: (designs, samples).

        Returns:
            (designs, samples, components). A time outside the span, or in a gap, gives NaN.
        """
        times = np.ascontiguousarray(times, dtype=np.float64)
        outputs = np.ascontiguousarray(outputs, dtype=np.int64)
        result = np.empty((*times.shape, values.shape[2]))
        _interpolate(self.times, self.ends, self.has_jump, values, outputs, times, np.empty(NODES), result)
        return result


def breaks_of(schedule: Schedule) -> list[float]:
    """The times at which a schedule's curves may jump or bend, as far as its events tell."""
    breaks = {0.0}
    for event in schedule.events:
        if not isinstance(event, SampleEvent):
            breaks.add(event.time)
        if isinstance(event, DoseEvent) and event.form == "duration":
            breaks.add(event.time + event.value)
    return sorted(breaks)


def refined_grid(
    curves: Curves,
    span: tuple[float, float],
    breaks: Sequence[float],
    floors: Floats | float = 0.0,
    tolerance: float = 1e-6,
    most_nodes: int = 200_000,
    stretches: Sequence[tuple[float, float]] | None = None,
) -> tuple[Grid, Floats]:
    """A grid on which some curves can be interpolated, and their values on it.

    Args:
        curves: Gives their values at any times.
        span: The earliest and the latest time.
        breaks: The times at which they are known to jump or bend.
        floors: For each curve, the size below which only its absolute error matters.
        tolerance: The error that a panel may keep, relative to the curve's largest component or its floor.
        most_nodes: About the most nodes. When they run short, the worst panels are cut first.
        stretches: The closed intervals to cover in the place of the whole span. They may overlap.

    Returns:
        The grid, and the values (curves, nodes, components).
    """
    starts, cuts = _first_panels(stretches or [span], breaks)
    ends = cuts
    instant = _INSTANT * float(cuts[-1] - cuts[0])
    kept_times = []
    kept_values = []
    kept_errors = []
    panels_left = most_nodes // NODES
    depth = 0
    may_hide_peaks = True
    while len(ends):
        at_break = np.isin(starts, cuts)
        delays = np.where(at_break, np.maximum(instant, 4 * np.spacing(np.abs(starts))), 0.0)
        times = _nodes(starts, ends, delays)
        values = curves(times.ravel())
        values = values.reshape(len(values), len(ends), NODES, -1)
        errors = _relative_errors(values, floors)
        is_wide = ends - starts > np.maximum(_NARROWEST * np.abs(ends), 10 * instant)
        if may_hide_peaks:
            passed = np.flatnonzero(at_break & is_wide & (errors <= tolerance))
            hiding = passed[_hides_peak(curves, times[passed], values[:, passed], floors, tolerance)]
            errors[hiding] = _LARGE_ERROR + tolerance
            may_hide_peaks = len(hiding) > 0
        split = _worst((errors > tolerance) & is_wide, errors, (panels_left - len(ends)) // 3)
        kept_times.append(times[~split])
        kept_values.append(values[:, ~split])
        kept_errors.append(errors[~split])
        panels_left -= int((~split).sum())
        depth += 1
        starts, ends = _divide(starts[split], ends[split], at_break[split], errors[split], depth)

    times = np.concatenate(kept_times)
    order = np.argsort(times[:, -1], kind="stable")
    has_jump = np.concatenate(kept_errors)[order] > _JUMP_ERROR
    grid = Grid(times[order].ravel(), times[order, -1], has_jump)
    values = np.concatenate(kept_values, axis=1)[:, order]
    return grid, np.ascontiguousarray(values.reshape(len(values), len(grid.times), -1))


def _first_panels(stretches: Sequence[tuple[float, float]], breaks: Sequence[float]) -> tuple[Floats, Floats]:
    """The starts and ends of panels that cover the stretches, and are cut at their ends and at the breaks."""
    lows, highs = np.sort(np.array(stretches, dtype=np.float64), axis=0).T

    def covering(times: Floats) -> Ints:
        """How many stretches cover the moment after each time."""
        return np.searchsorted(lows, times, "right") - np.searchsorted(highs, times, "right")

    known = np.array(breaks, dtype=np.float64)
    ends = np.unique(np.concatenate([lows, highs, known[covering(known) > 0]]))
    follows_on = np.append(False, covering(ends[:-1]) > 0)
    return np.where(follows_on, np.roll(ends, 1), ends), ends


def _nodes(starts: Floats, ends: Floats, delays: Floats) -> Floats:
    """Each panel's times, (panels, NODES).

    A sample at a dose is taken before it, so a panel that starts at a break starts an instant later.
    """
    starts = np.minimum(starts + delays, ends)
    times = starts[:, None] + (ends - starts)[:, None] * (_POINTS + 1) / 2
    times[:, -1] = ends
    return times


def _relative_errors(values: Floats, floors: Floats | float) -> Floats:
    """Each panel's last Chebyshev coefficients, relative to the least size of the curve on it.

    `values` is (curves, panels, NODES, components). A panel that is only partly finite has an infinite error.
    """
    finite = np.isfinite(values)
    partly_finite = any_along(any_along(finite, 2) & ~finite.all(axis=2), (0, 2))
    values = np.where(finite, values, 0.0)
    sizes = np.maximum(np.abs(values).max(axis=3).min(axis=2), np.reshape(floors, (-1, 1)))
    with np.errstate(over="ignore"):
        coefficients = np.abs(_TO_LAST_COEFFICIENTS @ values).max(axis=(2, 3))
        errors = coefficients / np.maximum(sizes, _SMALLEST_SIZE)
    return np.where(partly_finite, np.inf, errors.max(axis=0))


def _hides_peak(
    curves: Curves, times: Floats, values: Floats, floors: Floats | float, tolerance: float
) -> Bools:
    """Whether a curve rises and falls again before each panel's second node, as after a dose in a long gap.

    `times` is (panels, NODES), and `values` is (curves, panels, NODES, components).
    """
    if not len(times):
        return np.zeros(0, np.bool_)
    probes = times[:, :1] + (times[:, -1:] - times[:, :1]) * _EARLY_PROBES
    found = curves(probes.ravel()).reshape(len(values), *probes.shape, -1)
    with np.errstate(all="ignore"):
        misses = np.abs(found - _TO_EARLY_PROBES @ values).max(axis=(2, 3))
        sizes = np.maximum(np.abs(values).max(axis=(2, 3)), np.reshape(floors, (-1, 1)))
        return (misses > max(_LARGE_ERROR, 10 * tolerance) * np.maximum(sizes, _SMALLEST_SIZE)).any(axis=0)


def _worst(wanted: Bools, errors: Floats, most: int) -> Bools:
    """The wanted panels, or as many of the worst as there is room for."""
    candidates = np.flatnonzero(wanted)
    worst_first = candidates[np.argsort(-errors[candidates], kind="stable")]
    chosen = np.zeros_like(wanted)
    chosen[worst_first[: max(most, 0)]] = True
    return chosen


def _divide(
    starts: Floats, ends: Floats, at_break: Bools, errors: Floats, depth: int
) -> tuple[Floats, Floats]:
    """The starts and ends of the panels that these are cut into.

    They are halves or quarters. After a break they shrink towards it, and are more at each depth.
    """
    halvings = min(2 ** (depth - 1), _MOST_HALVINGS)
    towards_start = np.append(0.0, 0.5 ** np.arange(halvings, -1, -1))
    quarters = np.linspace(0, 1, 5)
    halves = np.linspace(0, 1, 3)
    far_off = errors > _LARGE_ERROR
    divisions = [(at_break, towards_start), (~at_break & far_off, quarters), (~at_break & ~far_off, halves)]
    new_starts = []
    new_ends = []
    for chosen, fractions in divisions:
        cuts = starts[chosen, None] + (ends - starts)[chosen, None] * fractions
        cuts[:, -1] = ends[chosen]
        new_starts.append(cuts[:, :-1].ravel())
        new_ends.append(cuts[:, 1:].ravel())
    ends = np.concatenate(new_ends)
    order = np.argsort(ends)
    return np.concatenate(new_starts)[order], ends[order]


@subroutine
def _stencil(nodes: Floats, ends: Floats, has_jump: Bools, time: float, weights: Floats) -> tuple[int, int]:
    """Fill the `NODES` Lagrange weights for one time. Gives the first of its nodes, and the nearest."""
    panel = 0
    count = len(ends)
    while count > 1:
        half = count // 2
        panel += half if ends[panel + half - 1] < time else 0
        count -= half
    rounding = 1e-9 * (ends[-1] - ends[0])
    in_gap = panel > 0 and nodes[panel * NODES] == ends[panel] and time < ends[panel] - rounding
    if in_gap and time <= ends[panel - 1] + rounding:
        in_gap = False
        panel -= 1
    first = panel * NODES
    start = nodes[first]
    end = ends[panel]
    if time >= end:
        position = 1.0
    elif time <= start:
        position = -1.0
    else:
        position = 2.0 * (time - start) / (end - start) - 1.0

    # Each weight is the product of the distances to the points before its own, and of those after.
    nearest = 0
    product = 1.0
    for k in range(NODES):
        weights[k] = product * _LAGRANGE[k]
        product *= position - _POINTS[k]
        past_midpoint = k > 0 and 2.0 * position > _POINTS[k] + _POINTS[k - 1]
        nearest += past_midpoint
    product = 1.0
    for k in range(NODES - 1, -1, -1):
        weights[k] *= product
        product *= position - _POINTS[k]

    if in_gap or not ends[0] - rounding <= time <= ends[-1] + rounding:
        for k in range(NODES):
            weights[k] = math.nan
    elif has_jump[panel]:
        for k in range(NODES):
            weights[k] = 1.0 if k == nearest else 0.0
    return first, first + nearest


@kernel
def _fill_stencils(
    nodes: Floats, ends: Floats, has_jump: Bools, times: Floats, first_nodes: Ints, weights: Floats
) -> None:
    for i in range(len(times)):
        first_nodes[i], _ = _stencil(nodes, ends, has_jump, times[i], weights[i])


@long_kernel
def _interpolate(
    nodes: Floats,
    ends: Floats,
    has_jump: Bools,
    values: Floats,
    outputs: Ints,
    times: Floats,
    weights: Floats,
    result: Floats,
) -> None:
    """Fill `result`; `weights` is scratch. Beside a value that is not finite, the nearest node serves."""
    for design in range(times.shape[0]):
        for sample in range(times.shape[1]):
            first, nearest = _stencil(nodes, ends, has_jump, times[design, sample], weights)
            output = np.uint64(outputs[sample])  # An unsigned index needs no test for a negative one.
            for component in range(values.shape[2]):
                total = 0.0
                for k in range(NODES):
                    total += weights[k] * values[output, np.uint64(first + k), component]
                result[design, sample, component] = total
            if not math.isfinite(result[design, sample, 0]) and math.isfinite(weights[0]):
                for component in range(values.shape[2]):
                    result[design, sample, component] = values[output, nearest, component]
