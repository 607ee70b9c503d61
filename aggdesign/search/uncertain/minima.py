"""Fits under a drawn generator that allow for other minima, such as a flip-flop.

`predict` takes the lowest minimum from a dozen starts, which is too costly for every draw. But a draw's
minima lie near those of the generator as stated, so a fit from each of those stands for the dozen.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from aggdesign.assess.truth.pseudo_true import STARTS
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.optimiser.restarts import TIE, minimise_from_several
from aggdesign.search.design import Design
from aggdesign.search.scoring.refitting import RefitScorer

_MOST_MINIMA = 3
_NEAR_A_SUBJECT = 0.5
"""A minimum that is further above the best than this for each subject is not the best under a draw."""
_SAME = 0.05
"""Typical values that differ by a smaller share are those of one minimum."""
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 60


def minima_of(scorer: RefitScorer, design: Design) -> list[Minimum]:
    """The best fit to a design's expected data from many starts, and then any others that come near it."""
    objective, _ = scorer.fit_to(design)
    start = scorer.population.theta
    minima = minimise_from_several(objective, start, STARTS, scorer.problem.seed, 1, None, _TOLERANCE)
    highest = minima.best.ofv + _NEAR_A_SUBJECT * sum(group.subjects for group in design)
    return [minima.best, *(other for other in minima.others if other.ofv < highest)][:_MOST_MINIMA]


def other_starts(scorer: RefitScorer, design: Design) -> list[Floats]:
    """The minima that the scorer's own start does not lead to, and that are not mere mirrors of that one."""
    typical = slice(scorer.population.typical)
    with suppress(AggdesignError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        _, own = scorer.fit_to(design)
        return [
            other.theta
            for other in minima_of(scorer, design)
            if abs(other.ofv - own.ofv) > TIE
            and not np.allclose(other.theta[typical], own.theta[typical], rtol=_SAME, atol=0)
        ]
    return []


def starts_for_draws(stated: RefitScorer, design: Design) -> list[Floats]:
    """The model's values, the fit under the generator as stated, and the other minima under that.

    A draw's own start is its fit to a rich design, which may lie in another valley than any of these.
    """
    starts = [stated.population.theta]
    with suppress(AggdesignError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        _, own = stated.fit_to(design)
        starts.append(own.theta)
    return starts + other_starts(stated, design)


def best_fit(scorer: RefitScorer, design: Design, others: Sequence[Floats]) -> Minimum:
    """The fit from the scorer's own start, unless one from these other starts is lower."""
    objective, best = scorer.fit_to(design)
    for start in others:
        fit = minimise(objective, start, _TOLERANCE, _MOST_ITERATIONS)
        if fit.ofv < best.ofv - TIE:
            best = fit
    return best


def score_at_best(scorer: RefitScorer, design: Design, others: Sequence[Floats]) -> float:
    """The score of `best_fit`."""
    own_start = scorer.start
    try:
        with suppress(AggdesignError, np.linalg.LinAlgError):
            scorer.start = best_fit(scorer, design, others).theta
        return scorer.score_as_sampled(design, design)
    finally:
        scorer.start = own_start
