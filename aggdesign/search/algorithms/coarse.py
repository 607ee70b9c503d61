"""A compass search, for a score with small jumps, whose slopes would mislead."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.progress import with_progress
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.design import Design, Scored
from aggdesign.search.scoring.scorer import Scorer

_STEPS = (0.4, 0.4, 0.15, 0.15)  # in each sweep, as a share of a value or of a time since its dose
_LEAST_REACH = 0.02  # of the latest time
_LEAST_GAIN = 5e-4  # in the log of the efficiency. Less is mostly chance.


def moved_coarsely(searcher: Searcher, scorer: Scorer, best: Scored, budget: int) -> Scored:
    """Try each time, dose and covariate a step higher and lower, and keep what gains.

    Args:
        searcher: Gives what may change, and the limits.
        scorer: It should have the same random numbers for every design.
        best: The start, with its score by that scorer.
        budget: About the most schedules to score.
    """
    times = searcher.space_of(best.design).size if searcher.problem.times_are_free else 0
    turns = [(step, place) for step in _STEPS for place in range(len(searcher.variables) + times)]
    for step, place in with_progress("Moving on simulated subjects", turns):
        for design, changed in _neighbours(searcher, best.design, place, step):
            if budget <= 0:
                return best
            budget -= changed
            score = scorer.score(design)
            if score > best.score + _LEAST_GAIN:
                best = Scored(score, design)
                break
    return best


def _neighbours(searcher: Searcher, design: Design, place: int, step: float) -> Iterator[tuple[Design, int]]:
    """With one number moved either way, each with how many schedules change. Times follow the variables."""
    if place < len(searcher.variables):
        variable = searcher.variables[place]
        value = variable.value(design)
        for factor in (1 + step, 1 - step):
            if (other := variable.nearest(_rounded(factor * value))) != value:
                yield variable.set(design, other), len(variable.targets)
        return
    coordinate = place - len(searcher.variables)
    space = searcher.space_of(design)
    vector = space.in_order(space.vector())
    reach = max(space.reach(vector)[coordinate], _LEAST_REACH * np.abs(vector).max())
    for shift in (step * reach, -step * reach):
        moved = vector.copy()
        moved[coordinate] += _rounded(shift)
        moved = space.in_order(space.repaired(moved))
        if not np.allclose(moved, vector):
            yield space.design_at(moved), len(space.blocks[space.block_of[coordinate]])


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
