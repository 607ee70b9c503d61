"""What each support point of a design is worth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.assess.schedule import clusters
from aggdesign.core.arrays import Ints
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Scorer

_MOST_POINTS = 200
_MOST_POINTS_SOLVED = 12


class SupportPoint(NamedTuple):
    """One distinct sampling time of one output in one arm.

    Attributes:
        arm: The arm's name.
        output: The output's name.
        time: That of its middle sample.
        replicates: The samples that are taken at about this time.
        if_dropped: The efficiency that is lost, from 0 to 1, if its samples are not taken.
        if_merged: The same if they move to the better of the neighbouring points. NaN if there is none
            within their own limits, or if one is fixed.
    """

    arm: str
    output: str
    time: float
    replicates: int
    if_dropped: float
    if_merged: float


class _Series(NamedTuple):
    """The support points of one output in one group, in order of time, each as the indices of its samples."""

    position: int
    output: int
    points: list[Ints]


def support_of(problem: Problem, scorer: Scorer, design: Design) -> Iterator[SupportPoint]:
    """The design's support points; none if there are too many to read."""
    all_series = list(_series_of(design))
    count = sum(len(series.points) for series in all_series)
    if count > _MOST_POINTS:
        return
    if count > _MOST_POINTS_SOLVED:
        scorer = scorer.interpolating()
    arm_names = problem.study_with(design).arm_names
    output_names = list(problem.study.model.outputs)
    full_score = scorer.score(design)

    def loss(position: int, changed: Group) -> float:
        groups = (*design[:position], changed, *design[position + 1 :])
        reduced = tuple(group for group in groups if len(group.times))
        if not reduced or not scorer.estimable(reduced):
            return 1.0
        return float(1 - np.exp(scorer.score(reduced) - full_score))

    for position, output, points in all_series:
        group = design[position]
        for index, samples in enumerate(points):
            is_here = np.isin(range(len(group.times)), samples)
            neighbours = [points[other] for other in (index - 1, index + 1) if 0 <= other < len(points)]
            targets = [group.times[neighbour[0]] for neighbour in neighbours]
            reachable = [
                time for time in targets if all(_may_join(group, sample, time) for sample in samples)
            ]
            mergers = [np.where(is_here, time, group.times) for time in reachable]
            merger_losses = [loss(position, group._replace(times=times)) for times in mergers]
            without = group.with_only(np.flatnonzero(~is_here))
            yield SupportPoint(
                arm=arm_names[position],
                output=output_names[output],
                time=float(group.times[samples[len(samples) // 2]]),
                replicates=len(samples),
                if_dropped=loss(position, without),
                if_merged=min(merger_losses, default=np.nan),
            )


def _may_join(group: Group, sample: int, time: float) -> bool:
    """A sample stays if the study fixes it, and does not leave a range of its own or its visit."""
    limits = group.limits[sample]
    planned = group.arm.plan[limits.number]
    if planned.fixed:
        return False
    return (planned.visit is None and planned.range is None) or limits.low <= time <= limits.high


def _series_of(design: Design) -> Iterator[_Series]:
    for position, group in enumerate(design):
        for output in group.distinct_outputs():
            samples = np.flatnonzero(group.outputs == output)
            points = [samples[cluster] for cluster in clusters(group.arm, group.times[samples].tolist())]
            yield _Series(position, output, points)
