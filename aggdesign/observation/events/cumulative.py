"""Cumulative hazards from any source of curves, as polynomials on panels that all the subjects share."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.derivatives import TINY
from aggdesign.population.events.panels import finer_edges, first_edges, nodes_of
from aggdesign.study.design.schedule import Schedule

HazardCurves = Callable[[str, Floats, Ints], Floats]
"""Gives (subjects, times): the hazard of this output at these times, for the subjects in these rows."""

_POWER = 8
_DEGREE = 12
# Chebyshev's extreme points, drawn in a little. They see a jump near an edge, and not one that is on it.
_POINTS = (1 - 1e-6) * chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE)).T
_TO_INTEGRAL = chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1).T
_GRID = np.linspace(-1, 1, 129)
_ON_GRID = _TO_INTEGRAL @ chebyshev.chebvander(_GRID, _DEGREE + 1).T
_NEWTON_STEPS = 3

_TOLERANCE = 1e-5
"""For the last terms of the polynomials. Away from jumps, the error of their integrals is far smaller."""
_MOST_ERROR = 2e-3
"""What is put up with where jumps come at each subject's own times, and so cannot all be edges."""
_MOST_ROUNDS = 20
_MOST_PANELS = 20_000
_FURTHER_PANELS = 500
"""Once so many have been added, panels are split only to get within `_MOST_ERROR`."""
SCANNED_SUBJECTS = 8
_SCANNED_TIMES = 4096
_MOST_MISSED = 1e-4
_VALUES_A_BATCH = 2_000_000
_ROUNDING = 1e-9
"""A solver's error may make a hazard negative by this share of its mean."""


class CumulativeHazards(NamedTuple):
    """Those of some subjects.

    Attributes:
        rows: The subjects.
        edges: (panels + 1,): times, from 0.
        series: (subjects, panels, terms): each integrand's Chebyshev series, as a panel runs from -1 to 1.
        at_edges: (subjects, panels + 1): the cumulative hazards there.
    """

    rows: Ints
    edges: Floats
    series: Floats
    at_edges: Floats

    def at(self, times: Floats) -> Floats:
        """(subjects, times), for times from 0 to the last edge."""
        panels, points = _places(self.edges, times)
        weights = chebyshev.chebvander(points, _DEGREE + 1) @ _TO_INTEGRAL.T
        within = np.einsum("stk,tk->st", self.series[:, panels], weights)
        return self.at_edges[:, panels] + np.where(points > -1, within, 0.0)

    def times_of(self, subjects: Ints, levels: Floats) -> Floats:
        """When each of these subjects, counted among `rows`, reaches a level that is below their last."""
        panels = np.zeros(len(levels), np.int64)
        for bit in reversed(range(len(self.edges).bit_length())):
            further = np.minimum(panels + 2**bit, len(self.edges) - 2)
            panels = np.where(self.at_edges[subjects, further] < levels, further, panels)
        series = self.series[subjects, panels]
        points = _crossings(series, levels - self.at_edges[subjects, panels])
        roots = self.edges ** (1 / _POWER)
        times = (roots[panels] + np.diff(roots)[panels] * (points + 1) / 2) ** _POWER
        return np.clip(times, np.nextafter(self.edges[panels], np.inf), self.edges[panels + 1])


def cumulative_hazards(
    curves: HazardCurves,
    name: str,
    schedule: Schedule,
    rows: Ints,
    ends: Sequence[float],
    table: str = "model",
) -> Iterator[CumulativeHazards]:
    """Integrate a hazard from 0, for a batch of the subjects at a time.

    Args:
        curves: The subjects' hazards.
        name: The output.
        schedule: Its doses and changes become edges.
        rows: The subjects.
        ends: Further edges, such as `scanned_edges`. The latest, which is above 0, ends the follow-up.
        table: The key of the study that holds the outputs, for messages.

    Raises:
        InputError: If a hazard is negative or has no value, or cannot be integrated.
    """
    place = f"{table}.outputs.{name}"
    edges = first_edges(schedule.events, ends, _POWER)
    plenty = len(edges) + _FURTHER_PANELS
    rounds = 0
    while len(rows):
        batch = rows[: max(_VALUES_A_BATCH // (len(edges) * len(_POINTS)), 1)]
        times, stretches = nodes_of(edges, (_POINTS + 1) / 2, _POWER)
        hazards = curves(name, times.ravel(), batch).reshape(len(batch), *times.shape)
        _check(hazards, times, stretches, name, place)
        series = (np.maximum(hazards, 0.0) * (stretches / 2)) @ _TO_SERIES
        gains = np.maximum(series @ _ON_GRID[:, -1], 0.0)
        at_edges = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))
        # A first event needs the cumulative hazard most where it is near 1, however high it ends.
        sizes = np.minimum(at_edges[:, -1:], 1 + at_edges[:, 1:]) + TINY
        errors = (np.abs(series[..., -2:]).sum(axis=2) / sizes).mean(axis=0)
        tolerance = _TOLERANCE if len(edges) < plenty and rounds < _MOST_ROUNDS else _MOST_ERROR
        if errors.sum() <= tolerance:
            yield CumulativeHazards(batch, edges, series, at_edges)
            rows = rows[len(batch) :]
        elif len(edges) > _MOST_PANELS or rounds > _MOST_ROUNDS:
            cause = f"The hazard {name} changes too sharply near {edges[errors.argmax()]:g} to be integrated"
            raise InputError(cause, "Make it smoother there, or shorten the follow-up", place)
        else:
            edges = finer_edges(edges, errors, tolerance, _POWER)
            rounds += 1


def scanned_edges(curves: HazardCurves, name: str, schedule: Schedule, rows: Ints) -> Floats:
    """Edges that show a brief peak or window to `cumulative_hazards`, whose first panels may pass over it.

    A few subjects' hazards are read at many even times up to the output's last sample, and panels are split
    until their polynomials meet those readings. There are no edges if the first panels do.
    """
    end = max((sample.time for sample in schedule.samples if sample.output == name), default=0.0)
    if end <= 0:
        return np.zeros(0)

    def read(times: Floats) -> Floats:
        hazards = curves(name, times.ravel(), rows).reshape(len(rows), *times.shape)
        return np.where(np.isfinite(hazards), np.abs(hazards), 0.0)  # A trial says what is wrong with them.

    step = end / _SCANNED_TIMES
    scanned = step * (np.arange(_SCANNED_TIMES) + 0.5)
    readings = read(scanned)
    cumulative = step * readings.cumsum(axis=1)
    sizes = np.minimum(cumulative[:, -1:], 1 + cumulative) + TINY
    edges = first = first_edges(schedule.events, [end], _POWER)
    for _ in range(_MOST_ROUNDS):
        times, stretches = nodes_of(edges, (_POINTS + 1) / 2, _POWER)
        series = (read(times) * stretches) @ _TO_SERIES
        panels, points = _places(edges, scanned)
        integrands = np.einsum("stk,tk->st", series[:, panels], chebyshev.chebvander(points, _DEGREE))
        widths = np.diff(edges ** (1 / _POWER))[panels]
        fitted = integrands / (_POWER * scanned ** (1 - 1 / _POWER) * widths)
        misses = (step * np.abs(fitted - readings) / sizes).mean(axis=0)
        errors = np.bincount(panels, misses, len(times)).astype(np.float64)
        if errors.sum() <= _MOST_MISSED or len(edges) > len(first) + _FURTHER_PANELS:
            break
        edges = finer_edges(edges, errors, _MOST_MISSED, _POWER)
    return np.zeros(0) if edges is first else edges[1:]


def _places(edges: Floats, times: Floats) -> tuple[Ints, Floats]:
    """The panel of each time, and its place there from -1 to 1."""
    panels = np.clip(np.searchsorted(edges, times, "right") - 1, 0, len(edges) - 2)
    roots = edges ** (1 / _POWER)
    return panels, 2 * (times ** (1 / _POWER) - roots[panels]) / np.diff(roots)[panels] - 1


def _check(hazards: Floats, times: Floats, stretches: Floats, name: str, place: str) -> None:
    finite = np.where(np.isfinite(hazards), hazards, np.nan)
    means = np.nansum(np.abs(finite) * stretches, axis=(1, 2), keepdims=True) / stretches.sum()
    is_bad = ~(finite >= -_ROUNDING * means)
    if not is_bad.any():
        return
    panel, node, subject = np.argwhere(is_bad.transpose(1, 2, 0))[0]
    value = hazards[subject, panel, node]
    found = f"but at t = {times[panel, node]:.4g} a simulated subject has {name} = {value:.4g}"
    if value < 0:
        raise InputError(
            f"A hazard cannot be negative, {found}", "Write it as exp(...) of a logarithm", place
        )
    raise InputError(f"A hazard must be finite after time 0, {found}", "Guard it with ifelse or max", place)


def _crossings(series: Floats, levels: Floats) -> Floats:
    """Where the integral of each series reaches its level: by Newton's method, within one cell of a grid."""
    on_grid = series @ _ON_GRID
    cells = np.clip((on_grid < levels[:, None]).sum(axis=1), 1, len(_GRID) - 1)
    low = _GRID[cells - 1]
    high = _GRID[cells]
    integrals = series @ _TO_INTEGRAL
    points = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        terms = np.cos(np.arccos(points)[:, None] * np.arange(_DEGREE + 2))
        excess = (terms * integrals).sum(axis=1) - levels
        slopes = (terms[:, :-1] * series).sum(axis=1)
        points = np.clip(points - excess / np.maximum(slopes, TINY), low, high)
    return points
