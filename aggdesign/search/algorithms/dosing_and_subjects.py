"""The moves of everything but the times: doses, durations, intervals, covariates and numbers of subjects."""

import numpy as np

from aggdesign.search.design import Scored
from aggdesign.search.scoring.scorer import Scorer
from aggdesign.search.variables.allocation import Allocation
from aggdesign.search.variables.choices import Variable

_LEAST_GAIN = 1e-12
_ZOOMS = 6
_ZOOMED_POINTS = 7


def choose_values(variables: list[Variable], scorer: Scorer, best: Scored) -> Scored:
    """Move each variable in turn to the best point of a grid, and narrow the grid around that point."""
    for variable in variables:
        values = np.union1d(variable.grid(), variable.value(best.design))
        for _ in range(1 if variable.choice.allowed else _ZOOMS):
            rounded = [variable.nearest(float(f"{value:.6g}")) for value in values]
            designs = [variable.set(best.design, value) for value in rounded]
            scores = scorer.score_each(designs)
            top = int(scores.argmax())
            if scores[top] > best.score + _LEAST_GAIN:
                best = Scored(float(scores[top]), designs[top])
            below = values[max(top - 1, 0)]
            above = values[min(top + 1, len(values) - 1)]
            values = np.linspace(below, above, _ZOOMED_POINTS)
    return best


def allocate_subjects(allocation: Allocation, scorer: Scorer, best: Scored) -> Scored:
    """Move subjects from one arm to another for as long as that gains."""
    total = allocation.total(best.design)
    while designs := allocation.neighbours(best.design, total):
        scores = scorer.score_each(designs)
        if not scores.max() > best.score + _LEAST_GAIN:
            break
        best = Scored(float(scores.max()), designs[int(scores.argmax())])
    return best
