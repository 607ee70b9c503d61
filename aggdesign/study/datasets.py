"""Observed or simulated data, free of any file format."""

from dataclasses import dataclass

from aggdesign.core.arrays import Floats, Ints
from aggdesign.study.design.schedule import Schedule


@dataclass(frozen=True, eq=False)
class IndividualData:
    """One row a subject, one column a sample of that subject's schedule."""

    schedules: tuple[Schedule, ...]
    """The distinct schedules."""
    schedule_of: Ints
    values: Floats
    """On the natural scale. NaN where a row is shorter than the longest, or a sample was missed."""
    limits: Floats | None = None
    """Where finite, the observation is only known to lie below this limit, and `values` repeats it."""
    ids: tuple[str, ...] = ()
    rows: Ints | None = None
    """The line of the file that each value came from."""
    source: str = ""
    notes: tuple[str, ...] = ()
    """What the reader skipped or assumed."""


@dataclass(frozen=True, eq=False)
class Summary:
    """Means and spreads of subjects who share a schedule.

    They are on the scale of each output's error (logs, where it has a transform), with denominator n.
    """

    name: str
    subjects: float
    schedule: Schedule
    mean: Floats
    variance: Floats
    """NaN where no spread was reported."""
    covariance: Floats | None = None
    rows: Ints | None = None
    source: str = ""


@dataclass(frozen=True, eq=False)
class AggregateData:
    summaries: tuple[Summary, ...]
    source: str = ""
    notes: tuple[str, ...] = ()


Dataset = IndividualData | AggregateData
