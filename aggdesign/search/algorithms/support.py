"""What each support point of a design is worth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.assess.schedule import clusters
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Group, Scorer

MOST_POINTS = 200


class SupportPoint(NamedTuple):
    arm: str
    output: str
    time: float
    replicates: int
    if_dropped: float
    """The efficiency that is lost, from 0 to 1, if its samples are not taken."""
    if_merged: float
    """The same if they move to the better of the neighbouring points. NaN if there is none."""


def fragility(problem: Problem, scorer: Scorer, design: Design) -> Iterator[str]:
    """Warnings for an optimum that exploits the model in a way that no real study can."""
    model = problem.study.model
    for group in design:
        for index, (name, output) in enumerate(model.outputs.items()):
            gaps = np.diff(np.sort(group.times[group.outputs == index]))
            if gaps.min(initial=np.inf) < 0.05 * (output.autocorrelation or 0):
                yield (
                    f"Some samples of {name} are almost together, which exploits the autocorrelation. Set "
                    "min_gap."
                )
    if not (model.system.of_kind("lag") or model.system.of_kind("dur")) or problem.study.generator:
        return
    full = scorer.score(design)
    for factor in (0.99, 1.01):
        moved = []
        for group in design:
            doses = np.array(sorted({0.0, *(time for dose in group.arm.doses for time in dose.times)}))
            since = doses[np.maximum(np.searchsorted(doses, group.times) - 1, 0)]
            moved.append(
                group._replace(
                    times=since
                    + (group.times - since)
                    * (factor if factor < 1 else np.where(np.isin(group.times, doses), 1, factor))
                )
            )
        if scorer.score(tuple(moved)) < full - 0.02:
            yield (
                "This optimum sits on the edge of the typical lag or input time: a 1% shift of the "
                "samples loses over 2% "
                "of its efficiency, and real subjects' edges vary. Use --method foce, or criterion ED."
            )


def support_of(problem: Problem, scorer: Scorer, design: Design) -> Iterator[SupportPoint]:
    names, outputs, full = (
        problem.study_with(design).arm_names,
        list(problem.study.model.outputs),
        scorer.score(design),
    )
    points = [
        (
            position,
            output,
            [
                np.flatnonzero(group.outputs == output)[places]
                for places in clusters(group.arm, group.times[group.outputs == output].tolist())
            ],
        )
        for position, group in enumerate(design)
        for output in dict.fromkeys(group.outputs.tolist())
    ]
    if sum(len(found) for _, _, found in points) > MOST_POINTS:
        return

    def loss(position: int, changed: Group) -> float:
        other = (*design[:position], *([changed] if len(changed.times) else []), *design[position + 1 :])
        return float(1 - np.exp(scorer.score(other) - full)) if other and scorer.estimable(other) else 1.0

    for position, output, found in points:
        group = design[position]
        for index, places in enumerate(found):
            own = np.isin(range(len(group.times)), places)
            neighbours = [
                group.times[other[0]]
                for other in (*found[max(index - 1, 0) : index], *found[index + 1 : index + 2])
            ]
            merged = [
                loss(position, group._replace(times=np.where(own, time, group.times))) for time in neighbours
            ]
            dropped = loss(position, group._replace(outputs=group.outputs[~own], times=group.times[~own]))
            time = float(group.times[places[len(places) // 2]])
            yield SupportPoint(
                names[position], outputs[output], time, len(places), dropped, min(merged, default=np.nan)
            )
