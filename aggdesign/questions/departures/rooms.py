"""Keeps windows to the times at which a generator has values. An export, for one, has a first and a last."""

import numpy as np

from aggdesign.assess.schedule import times_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.questions.window_limits import WindowLimits
from aggdesign.search.design import Group
from aggdesign.search.problem import Problem
from aggdesign.search.undefined_times import GeneratedCurves

_HALVINGS = 12


class ProbedCurves(GeneratedCurves):
    """For times that the user did not ask for. One that an export would refuse merely has no value."""

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """The planned times go with them, as a subject who has no value at all would count as a failure."""
        probes = np.concatenate([times, group.times[group.outputs == output]])
        try:
            return super().usable(group, output, probes)[: len(times)]
        except InputError:
            if len(times) == 1:
                return np.zeros(1, np.bool_)
            return np.concatenate([self.usable(group, output, time) for time in times[:, None]])


def keep_to_generator(allowed: WindowLimits, problem: Problem) -> None:
    """Move in each end of a room at which the generator or the model has no value, and warn of that."""
    curves = ProbedCurves(problem)
    rooms = allowed.rooms.copy()
    for group, windows in zip(allowed.design, allowed.window_of, strict=True):
        for output in group.distinct_outputs():
            of_output = np.unique(windows[group.outputs == output])
            for ends in rooms:
                ends[of_output] = _furthest(curves, group, output, allowed.times[of_output], ends[of_output])
    is_cut = (rooms != allowed.rooms).any(axis=0)
    if is_cut.any():
        allowed.rooms = allowed.rounded(rooms)
        times = times_of(sorted(set(allowed.times[is_cut].tolist())))
        text = f"At {times}, a window can reach only as far as the generator and the model have values."
        allowed.warnings.append(WarningText(WarningKind.SAMPLING_TIMES, text))


def _furthest(curves: ProbedCurves, group: Group, output: int, planned: Floats, ends: Floats) -> Floats:
    """The time nearest each end that has a value, by bisection from the planned one."""
    furthest = ends.copy()
    for index in np.flatnonzero(~curves.usable(group, output, ends) & (ends != planned)):
        furthest[index] = planned[index]
        beyond = ends[index]
        for _ in range(_HALVINGS):
            middle = (furthest[index] + beyond) / 2
            if curves.usable(group, output, np.array([middle]))[0]:
                furthest[index] = middle
            else:
                beyond = middle
    return furthest
