"""The stretches of a follow-up over which a hazard is smooth, and how they are split until a rule suits it.

Panels are laid out in a root of the time, in which a hazard that is infinite at 0 has a finite integrand.
"""

from collections.abc import Iterable

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.study.design.schedule import Event, SampleEvent

_FIRST_EDGES = np.array([0.0, 0.125, 0.4, 0.7])
"""Those of the first stretch, as shares of the root of its end."""
_SPLIT_AT_ZERO = 0.25


def first_edges(events: Iterable[Event], ends: Iterable[float], power: int) -> Floats:
    """From 0 to the last of `ends`: those, every dose and change between, and some that grade the start."""
    times = np.array([*ends], np.float64)
    last = times.max()
    breaks = [event.time for event in events if type(event) is not SampleEvent and event.time < last]
    times = np.unique(np.concatenate([times, breaks]))
    times = times[times > 0]
    return np.concatenate([times[0] * _FIRST_EDGES**power, times])


def nodes_of(edges: Floats, shares: Floats, power: int) -> tuple[Floats, Floats]:
    """The times (panels, nodes) at these shares of each panel, and their derivatives in the share."""
    roots = edges ** (1 / power)
    widths = np.diff(roots)[:, None]
    points = roots[:-1, None] + widths * shares
    times = np.clip(points**power, edges[:-1, None], edges[1:, None])
    return times, power * points ** (power - 1) * widths


def finer_edges(edges: Floats, errors: Floats, tolerance: float, power: int) -> Floats:
    """The edges, with each panel split that has more than its share of the error that is tolerated."""
    roots = edges ** (1 / power)
    shares = np.where(roots[:-1] > 0, 0.5, _SPLIT_AT_ZERO)
    middles = (roots[:-1] + shares * np.diff(roots)) ** power
    return np.unique(np.concatenate([edges, middles[errors > tolerance / len(errors)]]))
