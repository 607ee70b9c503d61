"""`min_gap`: the placing of several samples, each within its region, a least gap apart."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.search.design import Group
from aggdesign.search.variables.region import Region, decimal

GAP_SLACK = 1 - 1e-9
"""The share of `min_gap` that a distance must reach, so that rounding error does not break it."""
_MOST_ORDERS = 20_000


def keeps_gaps(group: Group, schedules: Floats) -> Bools:
    """Which schedules (schedules, samples) of a group keep `min_gap`. Two fixed samples may be closer."""
    keeps = np.ones(len(schedules), dtype=np.bool_)
    is_fixed = np.array([limits.fixed for limits in group.limits])
    for output in group.distinct_outputs():
        samples = group.samples_of(output)
        gap = max(group.limits[sample].min_gap for sample in samples)
        if gap:
            order = np.argsort(schedules[:, samples], axis=1)
            distances = np.diff(np.take_along_axis(schedules[:, samples], order, axis=1), axis=1)
            stays = is_fixed[samples][order]
            keeps &= ((distances >= gap * GAP_SLACK) | (stays[:, 1:] & stays[:, :-1])).all(axis=1)
    return keeps


def spread_apart(times: Sequence[float], regions: Sequence[Region], gap: float) -> list[float] | None:
    """Times near these, in their order, within their regions and `gap` apart; None if that order has none.

    One pass pushes samples later until they are far enough apart. Another brings back any that overran.
    """
    order = sorted(range(len(times)), key=times.__getitem__)
    placed = list(times)
    not_before = -math.inf
    for index in order:
        placed[index] = regions[index].earliest(max(placed[index], not_before))
        not_before = decimal(placed[index] + gap)
    not_after = math.inf
    for index in reversed(order):
        placed[index] = regions[index].latest(min(placed[index], not_after))
        not_after = decimal(round(placed[index] - gap, 12))
    return placed if not_after > -math.inf else None


class _Step(NamedTuple):
    """One sample is put at a time, which leaves others waiting for a time from `not_before` on."""

    waiting: tuple[int, ...]
    not_before: float
    sample: int | None = None
    time: float = 0.0


def any_placement(regions: Sequence[Region], gap: float) -> list[float] | None:
    """One time in each region, all `gap` apart; None when no order of the samples allows it.

    Samples are placed as early as they can be, the most urgent first, with backtracking.
    """
    placed = [0.0] * len(regions)
    tried_from: dict[tuple[int, ...], float] = {}
    urgent_first = tuple(sorted(range(len(regions)), key=lambda index: regions[index].highs[-1]))
    stack = [_Step(urgent_first, -math.inf)]
    while stack:
        step = stack.pop()
        if step.sample is not None:
            placed[step.sample] = step.time
        if not step.waiting:
            return placed
        if tried_from.get(step.waiting, math.inf) <= step.not_before:
            continue  # The same samples did not fit when they had more room.
        tried_from[step.waiting] = step.not_before
        if len(tried_from) > _MOST_ORDERS:
            cause = "No order of the samples was found that keeps min_gap within these ranges"
            raise InputError(cause, "Widen the ranges or lower min_gap", place="optimize.times")
        stack += _next_steps(step, regions, gap)
    return None


def _next_steps(step: _Step, regions: Sequence[Region], gap: float) -> list[_Step]:
    """The samples worth placing next, the most urgent last. Of those that share a region, one is enough."""
    one_a_region = {id(regions[index]): index for index in reversed(step.waiting)}
    starts = {index: regions[index].earliest(step.not_before) for index in one_a_region.values()}
    soonest = min(starts.values())
    deadlines = (regions[index].highs[-1] for index in step.waiting)
    is_crowded = any(decimal(soonest + rank * gap) > deadline for rank, deadline in enumerate(deadlines))
    if is_crowded or math.inf in starts.values():
        return []
    steps = []
    for index, start in starts.items():
        if start < soonest + gap:
            waiting = tuple(other for other in step.waiting if other != index)
            steps.append(_Step(waiting, decimal(start + gap), index, start))
    return steps
