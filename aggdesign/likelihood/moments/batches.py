"""Summaries in batches, each of which has one kind of likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.outcomes.groups import Group, samples_outcomes
from aggdesign.likelihood.moments.summaries import CensoredSubject
from aggdesign.population.population import Population
from aggdesign.study.datasets import Summary

_ENTRIES_AT_ONCE = 2**21  # of the covariance matrices and their derivatives
_WIDTH_STEP = 8  # Summaries are batched by their number of samples, rounded up to a multiple of this.


class Batch(NamedTuple):
    """Summaries of one kind and of about one width, whose likelihood is computed together.

    Attributes:
        summaries: One for each group of subjects.
        solver: The model, bound to their distinct schedules.
        rows: Each group's schedule among those, (groups,).
        counts: Each group's number of subjects, (groups,).
        means: (groups, samples), padded with NaN.
        spreads: Covariance matrices, (groups, samples, samples), or variances, (groups, samples). None where
            the matrices are all 0, as when every group is one subject.
        sides: Each group's `CensoredSubject.sides`, where every group is one; else None.
        group: The subjects, where the batch is one summary of responses, counts, scores or heavy tails.
    """

    summaries: list[Summary]
    solver: Solver
    rows: Ints
    counts: Floats
    means: Floats
    spreads: Floats | None
    sides: Ints | None
    group: Group | None = None


def schedules_at_once(parameters: int, samples: int) -> int:
    """How many schedules' moments and their derivatives fit in one batch."""
    return max(1, _ENTRIES_AT_ONCE // ((1 + parameters) * samples**2))


def in_batches(population: Population, summaries: Sequence[Summary]) -> list[Batch]:
    """Sorted by kind and width, so that short summaries are not padded to the width of long ones."""
    alike: dict[tuple[type, bool, int], list[Summary]] = {}
    batches = []
    for summary in summaries:
        observed = np.flatnonzero(~np.isnan(summary.mean))
        if len(observed) and samples_outcomes(population.model, summary.schedule):
            batches.append(_batch_of_outcomes(population, summary))
        elif len(observed):
            width = (int(observed[-1]) // _WIDTH_STEP + 1) * _WIDTH_STEP
            alike.setdefault((type(summary), summary.covariance is None, width), []).append(summary)
    for (_, _, width), members in alike.items():
        step = schedules_at_once(len(population.names), width)
        for start in range(0, len(members), step):
            batches.append(_batch(population, members[start : start + step]))
    return batches


def _batch_of_outcomes(population: Population, summary: Summary) -> Batch:
    if isinstance(summary, CensoredSubject):
        cause = (
            "Means and covariances cannot describe values beyond a limit of quantification in a subject with "
            "responses, counts, scores or t errors"
        )
        raise InputError(cause, "Use quadrature or saem", "method")
    return _batch(population, [summary])._replace(group=Group(population, summary))


def _batch(population: Population, summaries: list[Summary]) -> Batch:
    schedules = {id(summary.schedule): summary.schedule for summary in summaries}
    row_of_schedule = {key: row for row, key in enumerate(schedules)}
    solver = population.predictor.bind(list(schedules.values()))
    width = solver.columns
    has_covariances = summaries[0].covariance is not None
    means = np.full((len(summaries), width), np.nan)
    spreads = np.zeros((*means.shape, width) if has_covariances else means.shape)
    sides = np.zeros(means.shape, np.int64)
    for group, summary in enumerate(summaries):
        size = min(width, len(summary.mean))
        if isinstance(summary, CensoredSubject):
            sides[group, :size] = summary.sides[:size]
        means[group, :size] = summary.mean[:size]
        if summary.covariance is None:
            spreads[group, :size] = summary.variance[:size]
        else:
            spreads[group, :size, :size] = summary.covariance[:size, :size]
    covariances_are_zero = has_covariances and not np.nansum(np.abs(spreads))
    return Batch(
        summaries=summaries,
        solver=solver,
        rows=np.array([row_of_schedule[id(summary.schedule)] for summary in summaries]),
        counts=np.array([summary.subjects for summary in summaries], dtype=np.float64),
        means=means,
        spreads=None if covariances_are_zero else spreads,
        sides=sides if isinstance(summaries[0], CensoredSubject) else None,
    )
