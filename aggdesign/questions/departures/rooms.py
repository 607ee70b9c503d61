"""Keeps windows to the times at which a generator has values. An export, for one, has a first and a last."""

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.undefined_times import GeneratedCurves

_HALVINGS = 12


def keep_to_generator(allowed: WindowLimits, problem: Problem) -> None:
    """Move in each end of a room at which the generator or the model has no value, and warn of that."""
    curves = GeneratedCurves(problem)
    before = allowed.rooms.copy()
    for group, windows in zip(allowed.design, allowed.window_of, strict=True):
        for output in group.distinct_outputs():
            of_output = np.unique(windows[group.outputs == output])
            is_open = allowed.rooms[:, of_output] != allowed.times[of_output]
            if not is_open.any() or _has_values(curves, group, output, *allowed.rooms[:, of_output][is_open]):
                continue
            for side, index in np.argwhere(is_open):
                window = of_output[index]
                end = allowed.rooms[side, window]
                allowed.rooms[side, window] = _furthest(curves, group, output, allowed.times[window], end)
    if (allowed.rooms != before).any():
        found = allowed.rooms
        allowed.rooms = before
        allowed.rooms = allowed.rounded(found)
        times = sorted(set(allowed.times[(found != before).any(axis=0)].tolist()))
        text = f"At {times_of(times)}, a window can reach only as far as the generator and the model have values."
        allowed.warnings.append(WarningText(WarningKind.SAMPLING_TIMES, text))


def _furthest(curves: GeneratedCurves, group: Group, output: int, planned: float, end: float) -> float:
    """The time nearest the end that has a value, by bisection from the planned one."""
    if _has_values(curves, group, output, end):
        return end
    for _ in range(_HALVINGS):
        middle = (planned + end) / 2
        if _has_values(curves, group, output, middle):
            planned = middle
        else:
            end = middle
    return planned


def _has_values(curves: GeneratedCurves, group: Group, output: int, *times: float) -> bool:
    """The planned times go with them, as a subject who has no value at all would count as a failure."""
    probes = np.concatenate([times, group.times[group.outputs == output]])
    try:
        return bool(curves.usable(group, output, probes)[: len(times)].all())
    except InputError:  # An export refuses a time that it does not cover.
        return False
