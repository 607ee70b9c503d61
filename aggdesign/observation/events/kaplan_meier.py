"""Events in a data set, as the input of a survival curve and as that curve."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.study.datasets import IndividualData


class Histories(NamedTuple):
    """Each subject's first event. One that is seen at samples counts at the sample that shows it.

    Attributes:
        times: (subjects,): of the first event, or else of the last record. NaN for a subject who has none.
        events: (subjects,): how many the subject has in all.
    """

    times: Floats
    events: Floats

    def kaplan_meier(self, times: Floats) -> Floats:
        """The estimated chance of no event up to each time. NaN once nobody is followed, unless it is 0."""
        ends = np.sort(self.times[~np.isnan(self.times)])
        steps, failing = np.unique(self.times[self.events > 0], return_counts=True)
        at_risk = len(ends) - np.searchsorted(ends, steps)
        survival = np.cumprod([1.0, *(1 - failing / at_risk)])[np.searchsorted(steps, times, "right")]
        return np.where((times <= ends.max(initial=-np.inf)) | (survival == 0), survival, np.nan)


def histories_of(data: IndividualData, output: str) -> Histories:
    """Those of every subject, for one hazard."""
    on_schedules = np.full((len(data.schedules), data.values.shape[1]), np.nan)
    for row, schedule in zip(on_schedules, data.schedules, strict=True):
        for sample in schedule.samples:
            if sample.output == output:
                row[sample.column] = sample.time
    times = np.where(np.isnan(data.values), np.nan, on_schedules[data.schedule_of])
    counts = np.where(np.isnan(times), 0.0, data.values)
    first: Floats = np.fmin.reduce(np.where(counts > 0, times, np.nan), axis=1)
    last: Floats = np.fmax.reduce(times, axis=1)
    return Histories(np.where(np.isnan(first), last, first), counts.sum(axis=1))
