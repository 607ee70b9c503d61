"""Subjects' curves over an interval, as piecewise polynomials that are refined until they are accurate.

The interval is cut into *pieces* at the *knots*, where a curve may jump or bend, and each piece into
*panels*. A panel holds the polynomial through the curve at its Chebyshev points. The derivatives in the
parameters are interpolated alike. All subjects are cut at the same fractions of their pieces, so those with
equal knots are solved on one schedule.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.population.derived.sloped import Sloped

DEGREE = 16
NODES = chebyshev.chebpts2(DEGREE + 1)
"""Within a panel, whose own coordinate x runs from -1 to 1."""

_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))
_DIFFERENTIATE = np.vstack([chebyshev.chebder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])
"""Acts on coefficients."""
_SLOPE_AT_NODES = chebyshev.chebvander(NODES, DEGREE) @ _DIFFERENTIATE @ _TO_COEFFICIENTS
_INTEGRALS = chebyshev.chebval(1.0, chebyshev.chebint(np.eye(DEGREE + 1), lbnd=-1))
_WEIGHTS = _INTEGRALS @ _TO_COEFFICIENTS
"""Of the Clenshaw-Curtis rule."""
_ORDERS = np.arange(DEGREE + 1)

_NUDGE = 1e-12
"""A panel's ends are sampled this far inside, relatively, so that they see its own side of a jump."""
_LEAST_SCALE = 1e-4
"""A panel is judged against its own size, or else against this share of the whole curve's."""
_SPLIT = np.linspace(0.0, 1.0, 5)
_MOST_ROUNDS = 14
_NARROW = 4e-3
"""A panel that is narrower than this share of its distance from a knot holds a kink that no knot marks."""
_ROOT_STEPS = 40
_ROOT_TOLERANCE = 1e-11


class Accuracy(NamedTuple):
    """How closely a curve is followed.

    Attributes:
        solver: The relative tolerance of the differential equations.
        panel: That of a panel's polynomial.
        grading: The fractions at which a piece is first cut. Curves change fastest just after a dose. The
            fractions are not round, so that a crossing at a round time does not fall between two panels.
        most_added: The most panels that refinement may add, besides three times those it began with.
    """

    solver: float
    panel: float
    grading: tuple[float, ...]
    most_added: int


FINE = Accuracy(solver=1e-9, panel=1e-7, grading=(0.0, 0.014713, 0.123791, 1.0), most_added=400)
"""For typical subjects."""
COARSE = Accuracy(solver=1e-7, panel=1e-5, grading=(0.0, 1.0), most_added=64)
"""For the many subjects of a mean."""


class Knots(NamedTuple):
    """Times (rows, knots) in any order, and their derivatives (rows, knots, columns)."""

    times: Floats
    slopes: Floats


class Curve(ABC):
    """One variable of some subjects, as a function of time. Any model or generator can be one."""

    accuracy: Accuracy

    @abstractmethod
    def sample(self, times: Floats) -> Floats:
        """The value and then its derivatives, (rows, samples, 1 + columns), at times (rows, samples).

        A sample at the time of a dose is taken before it. A subject who fails has NaN.
        """

    @abstractmethod
    def knots(self) -> Knots:
        """Where the curve is known to jump or bend. It may do so elsewhere too, and need not here."""


class Points(NamedTuple):
    """Some points of the curves, each given by its subject, its panel and its x."""

    rows: Ints
    panels: Ints
    x: Floats


class _Panels(NamedTuple):
    """Each panel's piece, and the fractions of that piece at which it starts and ends."""

    pieces: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def cut(cls, whole: "_Panels", fractions: Floats) -> "_Panels":
        """Each of these panels, cut at the same fractions."""
        cuts = np.outer(whole.lower, 1 - fractions) + np.outer(whole.upper, fractions)
        return cls(whole.pieces.repeat(len(fractions) - 1), cuts[:, :-1].ravel(), cuts[:, 1:].ravel())

    def chosen(self, which: Bools | Ints) -> "_Panels":
        """Some of them."""
        return _Panels(self.pieces[which], self.lower[which], self.upper[which])


class Pieces:
    """A curve between two finite times, which may differ between subjects.

    Attributes:
        starts: The time at which each panel starts, (rows, panels), in order.
        widths: Their lengths. Knots that coincide leave panels with none.
        start_slopes: The derivatives of `starts`, (rows, panels, columns). They are 0 but at a knot.
        end_slopes: Likewise for the ends.
        starts_at_knot: (panels,).
        ends_at_knot: (panels,).
        samples: The curve and its derivatives at the nodes, (rows, panels, nodes, 1 + columns).
        values: The curve alone, (rows, panels, nodes).
        is_wide: Whether a panel has any length beyond rounding, (rows, panels).
        sizes: The largest absolute value in each.
        is_smooth: Whether it is wide, and its polynomial is accurate relative to its own size.
        has_hidden_kink: Whether a curve jumps or bends where no knot is. Derivatives miss that this moves.
        has_failed: The subjects whose curve is not finite, (rows,). Their `samples` are 0.
    """

    def __init__(self, curve: Curve, start: Sloped, end: Sloped) -> None:
        self._curve = curve
        self._knots = _knots_between(curve.knots(), start, end)
        panels, samples, is_accurate = self._refined()
        self.has_failed: Bools = ~np.asarray(np.isfinite(samples[..., 0]).all(axis=(1, 2)))
        samples[self.has_failed] = 0.0
        self.samples = samples
        self.values = samples[..., 0]
        self.starts, self.widths = self._times_of(panels)
        self.starts_at_knot = panels.lower == 0
        self.ends_at_knot = panels.upper == 1
        self.start_slopes = self._knots.slopes[:, panels.pieces] * self.starts_at_knot[:, None]
        self.end_slopes = self._knots.slopes[:, panels.pieces + 1] * self.ends_at_knot[:, None]
        self.is_wide = _is_wide(self.starts, self.widths)
        self.sizes = np.abs(self.values).max(axis=2)
        self.is_smooth = self.is_wide & (_errors(self.values) <= curve.accuracy.panel * self.sizes)
        is_narrow = panels.upper - panels.lower < _NARROW * panels.lower
        is_unresolved = ~is_accurate.all(axis=0) & ~self.starts_at_knot
        self.has_hidden_kink = bool((is_narrow | is_unresolved).any())

    def integrals(self) -> Floats:
        """Of the curve and its derivatives, with the knots held still: (rows, 1 + columns)."""
        return np.einsum("rp,rpc->rc", self.widths / 2, _WEIGHTS @ self.samples)

    def moved_ends(self, at_starts: Floats, at_ends: Floats) -> Floats:
        """Leibniz's term (rows, columns) for an integrand with these values at the panels' ends."""
        gained = np.einsum("rp,rpc->rc", at_ends, self.end_slopes)
        return gained - np.einsum("rp,rpc->rc", at_starts, self.start_slopes)

    def times(self, points: Points) -> Floats:
        """The time of each point."""
        where = points.rows, points.panels
        return self.starts[where] + self.widths[where] * (points.x + 1) / 2

    def at(self, points: Points, order: int = 0) -> Floats:
        """The curve and its derivatives (points, 1 + columns), differentiated `order` times in time."""
        where = points.rows, points.panels
        weights = _basis(points.x) @ np.linalg.matrix_power(_DIFFERENTIATE, order) @ _TO_COEFFICIENTS
        weights *= (2 / self.widths[where][:, None]) ** order
        return np.einsum("kn,knc->kc", weights, self.samples[where])

    @cached_property
    def turning_points(self) -> Points:
        """Where the slope in time changes sign within a smooth panel."""
        is_rising = self.values @ _SLOPE_AT_NODES.T > 0
        turns = (is_rising[..., 1:] != is_rising[..., :-1]) & self.is_smooth[..., None]
        rows, panels, nodes = np.nonzero(turns)
        coefficients = self.values[rows, panels] @ (_DIFFERENTIATE @ _TO_COEFFICIENTS).T
        return Points(rows, panels, _roots(coefficients, NODES[nodes], NODES[nodes + 1]))

    def crossings(self, levels: Floats, lower: Points, upper_x: Floats) -> Points:
        """Where the curves meet their `levels` (rows,), given a bracket for each within one panel."""
        coefficients = self.values[lower.rows, lower.panels] @ _TO_COEFFICIENTS.T
        coefficients[:, 0] -= levels[lower.rows]
        return lower._replace(x=_roots(coefficients, lower.x, upper_x))

    def _refined(self) -> tuple[_Panels, Floats, Bools]:
        """The panels in order of time, their samples, and whether each is accurate for each subject."""
        accuracy = self._curve.accuracy
        count = self._knots.times.shape[1] - 1
        whole = _Panels(np.arange(count), np.zeros(count), np.ones(count))
        panels = _Panels.cut(whole, np.array(accuracy.grading))
        room = accuracy.most_added + 3 * len(panels.pieces)
        peaks = np.zeros((len(self._knots.times), 1))
        kept = []
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            starts, widths = self._times_of(panels)
            samples = self._sampled(starts, widths)
            sizes = np.abs(samples[..., 0]).max(axis=2)
            peaks = np.fmax(peaks, sizes.max(axis=1, keepdims=True))
            scales = np.maximum(sizes, _LEAST_SCALE * peaks)
            is_inaccurate = _errors(samples[..., 0]) > accuracy.panel * scales
            is_inaccurate &= _is_wide(starts, widths)
            to_split = is_inaccurate.any(axis=0)
            room -= (len(_SPLIT) - 2) * int(to_split.sum())
            if room < 0 or not rounds_left:
                to_split[:] = False
            kept.append((panels.chosen(~to_split), samples[:, ~to_split], ~is_inaccurate[:, ~to_split]))
            if not to_split.any():
                break
            panels = _Panels.cut(panels.chosen(to_split), _SPLIT)
        if len(kept) == 1:
            return kept[0]
        all_panels, all_samples, all_accurate = zip(*kept, strict=True)
        panels = _Panels(*map(np.concatenate, zip(*all_panels, strict=True)))
        order = np.lexsort((panels.lower, panels.pieces))
        return panels.chosen(order), np.hstack(all_samples)[:, order], np.hstack(all_accurate)[:, order]

    def _times_of(self, panels: _Panels) -> tuple[Floats, Floats]:
        """The start and the width of each, (rows, panels)."""
        firsts = self._knots.times[:, panels.pieces]
        lengths = self._knots.times[:, panels.pieces + 1] - firsts
        return firsts + lengths * panels.lower, lengths * (panels.upper - panels.lower)

    def _sampled(self, starts: Floats, widths: Floats) -> Floats:
        times = starts[..., None] + widths[..., None] * ((NODES + 1) / 2)
        nudges = np.minimum(_NUDGE * (np.abs(starts) + widths), widths / 2)
        times[..., 0] += nudges
        times[..., -1] -= nudges
        samples = self._curve.sample(times.reshape(len(times), -1))
        return samples.reshape(*times.shape, samples.shape[-1])


def _errors(values: Floats) -> Floats:
    """The error of each panel's polynomial, as its last coefficients show it."""
    return np.abs(values @ _TO_COEFFICIENTS[-3:].T).max(axis=2)


def _is_wide(starts: Floats, widths: Floats) -> Bools:
    return widths > 200 * _NUDGE * np.abs(starts)


def _knots_between(knots: Knots, start: Sloped, end: Sloped) -> Knots:
    """The start, the knots in order, and the end. A knot outside is moved to the nearer limit."""
    first = start.value[:, None]
    last = end.value[:, None]
    is_inside = (knots.times > first) & (knots.times < last)
    used = is_inside.any(axis=0)
    is_late = knots.times[:, used] >= last
    times = np.where(is_inside[:, used], knots.times[:, used], np.where(is_late, last, first))
    of_limits = np.where(is_late[..., None], end.slopes[:, None], start.slopes[:, None])
    slopes = np.where(is_inside[:, used, None], knots.slopes[:, used], of_limits)
    rows = np.arange(len(times))[:, None]
    order = np.argsort(times, axis=1, kind="stable")
    times = np.hstack([first, times[rows, order], last])
    slopes = np.hstack([start.slopes[:, None], slopes[rows, order], end.slopes[:, None]])
    is_new = np.ones(times.shape[1], dtype=np.bool_)
    is_new[1:-1] = (np.diff(times[:, :-1]) != 0).any(axis=0)
    is_new[1:-1] |= (np.diff(slopes[:, :-1], axis=1) != 0).any(axis=(0, 2))
    return Knots(times[:, is_new], slopes[:, is_new])


def _basis(x: Floats) -> Floats:
    """The Chebyshev polynomials at x, (points, nodes)."""
    return np.cos(np.arccos(x)[:, None] * _ORDERS)


def _roots(coefficients: Floats, lower: Floats, upper: Floats) -> Floats:
    """A root of each polynomial within its bracket, by Newton's method, or else by bisection."""
    slope_coefficients = coefficients @ _DIFFERENTIATE.T
    at_lower = (_basis(lower) * coefficients).sum(axis=1)
    at_upper = (_basis(upper) * coefficients).sum(axis=1)
    is_rising = at_upper > at_lower
    x = lower + (upper - lower) * np.clip(np.nan_to_num(at_lower / (at_lower - at_upper)), 0.0, 1.0)
    for _ in range(_ROOT_STEPS):
        basis = _basis(x)
        values = (basis * coefficients).sum(axis=1)
        is_past = (values > 0) == is_rising
        lower = np.where(is_past, lower, x)
        upper = np.where(is_past, x, upper)
        newton = x - values / (basis * slope_coefficients).sum(axis=1)
        moved = np.where((lower <= newton) & (newton <= upper), newton, (lower + upper) / 2)
        if (np.abs(moved - x) < _ROOT_TOLERANCE).all():
            return moved
        x = moved
    return x
