"""The samples of schedules as arrays, laid out like the columns of a solver's solution."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.predictor import Solver
from aggdesign.study.design.schedule import ResetEvent, SampleEvent, Schedule, distinct_events

NO_OUTPUT = -1
"""The output of a column that lies past the end of a shorter schedule."""


class Samples(NamedTuple):
    """The samples of several schedules, a row each, padded to the longest.

    Attributes:
        sizes: (schedules,): how many samples each has.
        outputs: (schedules, samples): each sample's place among the model's outputs, or `NO_OUTPUT`.
        times: (schedules, samples).
        series: (schedules, samples): equal for samples whose errors can be correlated, which are those of
            one output with no reset between.
    """

    sizes: Ints
    outputs: Ints
    times: Floats
    series: Ints

    def rows(self, chosen: Ints | slice) -> "Samples":
        """The samples of the chosen schedules, which may repeat."""
        return Samples(self.sizes[chosen], self.outputs[chosen], self.times[chosen], self.series[chosen])

    @classmethod
    def at(cls, outputs: Ints, times: Floats) -> "Samples":
        """Schedules that share their `outputs` (samples,) and differ in their `times` (designs, samples)."""
        repeated = np.broadcast_to(outputs, times.shape)
        sizes = np.full(len(times), len(outputs))
        return cls(sizes, outputs=repeated, times=times, series=repeated)


def samples_of(schedules: Sequence[Schedule], outputs: Sequence[str]) -> Samples:
    """The samples of these schedules. `outputs` are the model's names, in the order that numbers them."""
    return _samples_of(*distinct_events(schedules), outputs)


def _samples_of(distinct: Sequence[Schedule], distinct_of: list[int], outputs: Sequence[str]) -> Samples:
    place_of = {name: place for place, name in enumerate(outputs)}
    records = []
    for row, schedule in enumerate(distinct):
        resets = 0
        for event in schedule.events:
            if type(event) is SampleEvent:
                output = place_of[event.output]
                series = output + resets * len(place_of)
                records.append((row, event.column, output, series, event.time))
            elif type(event) is ResetEvent:
                resets += 1
    fields = np.array(records, dtype=np.float64).reshape(-1, 5).T
    rows, columns = fields[:2].astype(np.int64)
    padded = np.zeros((3, len(distinct), columns.max(initial=-1) + 1))
    padded[0] = NO_OUTPUT
    padded[:, rows, columns] = fields[2:]
    samples = Samples(
        sizes=np.bincount(rows, minlength=len(distinct)),
        outputs=padded[0].astype(np.int64),
        times=padded[2],
        series=padded[1].astype(np.int64),
    )
    return samples if len(distinct) == len(distinct_of) else samples.rows(np.array(distinct_of))


_samples: WeakKeyDictionary[Solver, Samples] = WeakKeyDictionary()


def samples_for(solver: Solver) -> Samples:
    """The samples of a solver's schedules, worked out once for each solver."""
    if solver not in _samples:
        outputs = [name for name, _ in solver.predictor.signature.outputs]
        _samples[solver] = _samples_of(solver.distinct, solver.distinct_of, outputs)
    return _samples[solver]
