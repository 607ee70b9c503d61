"""A scorer that steers a search away from designs whose best fit is not the one that is scored."""

import math
from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.optimiser.minimise import minimise
from aggdesign.search.design import Design
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import CriterionScorer

_SAFE_LEAD = 10.0
"""In the objective of one trial. A competing minimum that is so far behind seldom wins."""
_PENALTY = 0.1
"""The log efficiency that is taken off for each unit by which the lead falls short."""
_ITERATIONS = 10
"""From a competing minimum. They let it adapt to the design; it may have no end to converge to."""
_TOLERANCE = 1e-2
_ALIKE = 0.1


def is_same_fit(scorer: RefitScorer, theta: Floats, other: Floats) -> bool:
    """Whether two fits have nearly the same typical values."""
    typical = scorer.population.typical
    return bool(np.allclose(theta[:typical], other[:typical], rtol=_ALIKE, atol=1e-3))


class WaryScorer(CriterionScorer):
    """`RefitScorer` follows one minimum. This takes off a penalty where another comes near it, or beats it.

    Args:
        scorer: Gives the score before the penalty.
        minima: Where other minima have been seen, each on the natural scale, (parameters,).
        excluded: Designs that are known to be fitted badly. They score -inf.
    """

    def __init__(
        self, scorer: RefitScorer, minima: Sequence[Floats], excluded: Sequence[Design] = ()
    ) -> None:
        self.scorer = scorer
        self.minima = tuple(minima)
        self.criterion = scorer.criterion
        self.budget = scorer.budget // 2
        self.step = scorer.step
        self.tolerance = scorer.tolerance
        self._scores = {_key_of(design): -math.inf for design in excluded}

    def score(self, design: Design) -> float:
        """For designs that differ in their times alone."""
        key = _key_of(design)
        if key not in self._scores:
            score = self.scorer.score(design)
            if self.minima and math.isfinite(score):
                score -= _PENALTY * max(_SAFE_LEAD - self.lead(design), 0.0)
            self._scores[key] = score
        return self._scores[key]

    def lead(self, design: Design) -> float:
        """By how much the objective of the nearest competing minimum is the higher."""
        lead = math.inf
        with np.errstate(all="ignore"):
            objective, fit = self.scorer.fit_to(design)
            for minimum in self.minima:
                try:
                    other = minimise(objective, minimum, _TOLERANCE, _ITERATIONS)
                except (AggdesignError, np.linalg.LinAlgError):
                    continue
                if math.isfinite(other.ofv) and not is_same_fit(self.scorer, fit.theta, other.theta):
                    lead = min(lead, other.ofv - fit.ofv)
        return lead


def _key_of(design: Design) -> bytes:
    """The same for any order of an output's samples."""
    return b"".join(group.times[np.lexsort((group.times, group.outputs))].tobytes() for group in design)
