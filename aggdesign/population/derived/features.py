"""The area, the extremes and the time above a level of a curve, with exact derivatives.

An interval leaves out the value just before its start, so a bolus at the start counts and one at the end
does not.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.population.derived.pieces import NODES, Curve, Pieces, Points
from aggdesign.population.derived.sloped import Sloped

_TIE = 1e-8
"""Peaks within this relative distance are equally high, and the first of them counts."""
_ROUNDING = 1e-11
"""A curve that rests at a level, as a baseline does, is within this relative distance of it."""
_LEAST_FALL = 1e-6
"""A turning point after which the curve falls by less, relative to its panel, is an error on a plateau."""
_PROBES = 4.0 ** np.arange(-8, 18)
"""The times after the last knot at which a curve's tail is looked at, as multiples of the usual gap."""
_FIRST_PROBES = 12


class Extreme(NamedTuple):
    """The highest or the lowest value of a curve, and when it is first reached."""

    value: Sloped
    time: Sloped


def area(pieces: Pieces) -> Sloped:
    """The integral. A limit or a jump that moves with the parameters adds Leibniz's term."""
    integrals = pieces.integrals()
    moved = pieces.moved_ends(pieces.values[..., 0], pieces.values[..., -1])
    return Sloped(integrals[:, 0], integrals[:, 1:] + moved)


def extreme(pieces: Pieces, sign: float) -> Extreme:
    """The maximum if `sign` is 1, and the minimum if it is -1.

    At a turning point the value follows the envelope theorem, and the time the implicit function theorem.
    At a knot both follow the knot.
    """
    points, is_known = _best_points(pieces, sign)
    where = points.rows, points.panels
    at_point = pieces.at(points)
    rates = pieces.at(points, order=1)
    at_start = ((points.x == -1) & pieces.starts_at_knot[points.panels])[:, None]
    at_end = ((points.x == 1) & pieces.ends_at_knot[points.panels])[:, None]
    of_knot = at_start * pieces.start_slopes[where] + at_end * pieces.end_slopes[where]
    of_turn = -rates[:, 1:] / pieces.at(points, order=2)[:, :1]
    time_slopes = np.where(at_start | at_end, of_knot, np.where(is_known[:, None], of_turn, np.nan))
    value_slopes = at_point[:, 1:] + np.where(of_knot != 0, rates[:, :1] * of_knot, 0.0)
    # The nodes themselves keep the digits of a trough that is far below the rest of its panel.
    values = np.where(points.x == -1, pieces.values[where][:, 0], at_point[:, 0])
    values = np.where(points.x == 1, pieces.values[where][:, -1], values)
    return Extreme(Sloped(values, value_slopes), Sloped(pieces.times(points), time_slopes))


def time_above(pieces: Pieces, level: Sloped, length: Floats) -> Sloped:
    """How long the curve exceeds the level. If it always does, that is exactly the interval's `length`."""
    levels = level.value + _ROUNDING * np.abs(level.value)
    x, is_above = _sides(pieces, levels)
    changes = is_above[..., 1:] != is_above[..., :-1]
    rows, panels, places = np.nonzero(changes & pieces.is_wide[..., None])
    upper = x[rows, panels, places + 1]
    crossings = pieces.crossings(levels, Points(rows, panels, x[rows, panels, places]), upper)

    # Each stretch between two points is first counted as its start is, and then put right after a crossing.
    above = (np.diff(x) * is_above[..., :-1]).sum(axis=2)
    rises = np.where(is_above[rows, panels, places], -1.0, 1.0)
    np.add.at(above, (rows, panels), rises * (upper - crossings.x))
    is_always = (is_above.all(axis=2) | ~pieces.is_wide).all(axis=1)
    total = np.where(is_always, length, (above * pieces.widths / 2).sum(axis=1))

    slopes = pieces.moved_ends(1.0 * is_above[..., 0], 1.0 * is_above[..., -1])
    if slopes.size:
        excess_slopes = pieces.at(crossings)[:, 1:] - level.slopes[rows]
        np.add.at(slopes, rows, excess_slopes / np.abs(pieces.at(crossings, order=1)[:, :1]))
    return Sloped(np.where(np.isnan(level.value), np.nan, total), slopes)


def value_at_end(pieces: Pieces, end: Sloped) -> Sloped:
    """The value just before the end of the interval, which moves with the parameters."""
    rows, count = pieces.is_wide.shape
    last_wide = count - 1 - pieces.is_wide[:, ::-1].argmax(axis=1)
    points = Points(np.arange(rows), last_wide, np.ones(rows))
    last = pieces.samples[points.rows, last_wide, -1]
    return Sloped(last[:, 0], last[:, 1:] + pieces.at(points, order=1)[:, :1] * end.slopes)


def horizon(curve: Curve, start: Floats) -> Floats:
    """A time (rows,) after which nothing is left of the curve's area. It is NaN if there is none.

    Later and later times are tried, two more in each round, so that no model is solved far past its end.
    """
    last_knots = np.fmax.reduce(np.column_stack([start, curve.knots().times]), axis=1)[:, None]
    spans = last_knots - start[:, None]
    # What is left is judged against the whole, since a curve may be spent long before its last knot.
    earlier = spans * _PROBES[_PROBES <= 1]
    delays = np.maximum(spans, 1.0) * _PROBES
    times = np.hstack([start[:, None] + earlier, last_knots + delays])
    skipped = earlier.shape[1]
    for count in range(skipped + _FIRST_PROBES, times.shape[1] + 1, 2):
        sizes = np.abs(curve.sample(times[:, :count])[..., 0])
        areas = sizes * np.hstack([earlier, delays])[:, :count]
        is_spent = areas < curve.accuracy.panel / 10 * np.maximum.accumulate(areas, axis=1)
        stays_low = sizes < curve.accuracy.panel * np.maximum.accumulate(sizes, axis=1)
        # A dose at the last knot takes a while to show, so only what follows the tail's own peak counts.
        is_past_peak = np.arange(count) >= skipped + np.nan_to_num(sizes[:, skipped:]).argmax(axis=1)[:, None]
        is_over = (is_spent & is_past_peak)[:, :-1] & stays_low[:, 1:]
        is_found = is_over.any(axis=1)
        has_levelled = np.abs(sizes[:, -1] - sizes[:, -2]) < _TIE * sizes[:, -1]
        if (is_found | has_levelled | np.isnan(sizes[:, -1])).all():
            break
    ends = times[np.arange(len(times)), np.maximum(is_over.argmax(axis=1), skipped)]
    return np.where(is_found | ~sizes.any(axis=1), ends, np.nan)


def _best_points(pieces: Pieces, sign: float) -> tuple[Points, Bools]:
    """Each subject's first extreme, and whether it is at a knot or a clear turning point."""
    count, panels = pieces.widths.shape
    rows = np.arange(count)
    heights = np.where(pieces.is_wide[..., None], sign * pieces.values, -np.inf)

    # Each panel has three candidates, in order of time: its start, its best turning point, and its end.
    x = np.tile([-1.0, 0.0, 1.0], (count, panels, 1))
    candidates = np.full(x.shape, -np.inf)
    candidates[:, pieces.starts_at_knot, 0] = heights[:, pieces.starts_at_knot, 0]
    candidates[:, pieces.ends_at_knot, 2] = heights[:, pieces.ends_at_knot, -1]
    turns = pieces.turning_points
    turn_heights = sign * pieces.at(turns)[:, 0]
    falls = turn_heights - _lowest_after(pieces, turns, sign)
    is_peak = sign * pieces.at(turns, order=2)[:, 0] < 0
    peaks = np.flatnonzero(is_peak & (falls > _LEAST_FALL * pieces.sizes[turns.rows, turns.panels]))
    np.maximum.at(candidates[..., 1], (turns.rows[peaks], turns.panels[peaks]), turn_heights[peaks])
    of_panels = candidates[turns.rows[peaks], turns.panels[peaks], 1]
    peaks = peaks[turn_heights[peaks] >= of_panels - _TIE * np.abs(of_panels)]
    x[turns.rows[peaks], turns.panels[peaks], 1] = 1.0
    np.minimum.at(x[..., 1], (turns.rows[peaks], turns.panels[peaks]), turns.x[peaks])

    candidates = candidates.reshape(count, -1)
    heights = heights.reshape(count, -1)
    highest = np.maximum(candidates.max(axis=1), heights.max(axis=1))[:, None]
    is_highest = candidates >= highest - _TIE * np.abs(highest)
    is_known = is_highest.any(axis=1)
    first = is_highest.argmax(axis=1)
    best_panel, best_node = np.divmod(heights.argmax(axis=1), len(NODES))
    chosen_x = np.where(is_known, x.reshape(count, -1)[rows, first], NODES[best_node])
    return Points(rows, np.where(is_known, first // 3, best_panel), chosen_x), is_known


def _lowest_after(pieces: Pieces, turns: Points, sign: float) -> Floats:
    """The least height at the nodes after each point, in its panel and in the next of the same piece."""
    own = sign * pieces.values[turns.rows, turns.panels]
    in_own = np.where(turns.x[:, None] <= NODES, own, np.inf).min(axis=1)
    goes_on = ~pieces.ends_at_knot[turns.panels]
    in_next = (sign * pieces.values[turns.rows, turns.panels + goes_on]).min(axis=1)
    return np.where(goes_on, np.minimum(in_own, in_next), in_own)


def _sides(pieces: Pieces, levels: Floats) -> tuple[Floats, Bools]:
    """Points (rows, panels, nodes) between which the curve is monotone, and whether each is above its level.

    A turning point takes the place of the nearest inner node, so that a peak between two nodes is seen.
    """
    x = np.broadcast_to(NODES, pieces.values.shape).copy()
    is_above = pieces.values > levels[:, None, None]
    turns = pieces.turning_points
    nearest = 1 + np.abs(turns.x[:, None] - NODES[1:-1]).argmin(axis=1)
    x[turns.rows, turns.panels, nearest] = turns.x
    is_above[turns.rows, turns.panels, nearest] = pieces.at(turns)[:, 0] > levels[turns.rows]
    return x, is_above
