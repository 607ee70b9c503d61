"""Observed or simulated data, free of any file format."""

from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import Warnings
from aggdesign.study.design.arm import Arm
from aggdesign.study.design.schedule import Schedule

BELOW = 1
ABOVE = -1
"""The sides of a limit, coded as in the column CENS."""


@dataclass(frozen=True, eq=False)
class IndividualData:
    """Each subject's observations: one row a subject, one column a sample of that subject's schedule.

    Attributes:
        schedules: The distinct schedules.
        schedule_of: Shape (subjects,). Each subject's index in `schedules`.
        values: Shape (subjects, samples), on the natural scale. NaN where a row is shorter than the longest,
            or a sample was missed.
        limits: Limits of quantification, shaped as `values`. Where one is finite, the observation is only
            known to lie below it, and `values` repeats it. Where one is +inf, it is only known to lie above
            its entry in `values`. None stands for no such observation.
        ids: The subjects' IDs in the file.
        rows: The line of the file that each value came from, shaped as `values`, and 0 where there is none.
        source: What messages call the file.
        notes: Warnings of what the reader skipped or assumed, or of what went wrong in a simulation. They
            join the `warnings` of a result that is computed from these data.
    """

    schedules: tuple[Schedule, ...]
    schedule_of: Ints
    values: Floats
    limits: Floats | None = None
    ids: tuple[str, ...] = ()
    rows: Ints | None = None
    source: str = ""
    notes: Warnings = ()

    @property
    def sides(self) -> Ints:
        """Where each observation lies from its entry in `values`: `BELOW`, `ABOVE`, or else 0."""
        if self.limits is None:
            return np.zeros(self.values.shape, np.int64)
        return BELOW * np.isfinite(self.limits) + ABOVE * (self.limits == np.inf)


@dataclass(frozen=True, eq=False)
class Summary:
    """Means and spreads of subjects who share a schedule.

    They are on the scale of each output's error (logs, where it has a transform), with denominator n.

    Attributes:
        name: The study or the arm.
        subjects: Their number, n.
        schedule: Their doses and covariates, and a sample for each mean.
        mean: Shape (samples,).
        variance: Shape (samples,). NaN where no spread was reported.
        covariance: Shape (samples, samples), if it is known.
        rows: Shape (samples,). The line of the file that each mean came from.
        source: What messages call the file.
        counts: Shape (samples,). The subjects behind each mean, where they differ. `subjects` is the largest.
        arm: The arm that they are of, if any. A proportion or a mean count is a mean over its covariates.
    """

    name: str
    subjects: float
    schedule: Schedule
    mean: Floats
    variance: Floats
    covariance: Floats | None = None
    rows: Ints | None = None
    source: str = ""
    counts: Floats | None = None
    arm: Arm | None = None

    @property
    def sizes(self) -> Floats:
        """The subjects behind each mean, (samples,)."""
        return np.full(len(self.mean), float(self.subjects)) if self.counts is None else self.counts


@dataclass(frozen=True, eq=False)
class AggregateData:
    """Summaries of groups of subjects, as publications give them.

    Attributes:
        summaries: One for each group.
        source: What messages call the file.
        notes: Warnings of what the reader skipped or assumed. They join the `warnings` of a result that is
            computed from these data.
    """

    summaries: tuple[Summary, ...]
    source: str = ""
    notes: Warnings = ()


Dataset = IndividualData | AggregateData
