"""Scores on drawn generators that no search has seen, for a search that is steered from outside."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.search.design import Design
from aggdesign.search.scoring.refitting import design_key
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.uncertain.draws import Purpose
from aggdesign.search.uncertain.search import UncertainStep


class UnseenScorer(CriterionScorer):
    """The mean score over one set of draws, by true refits. Each batch makes the draws anew."""

    def __init__(self, step: UncertainStep, purpose: Purpose) -> None:
        self.criterion = step.scorer.criterion
        self.judge = step.judge
        self.purpose = purpose
        self._scores: dict[Hashable, float] = {}

    def score(self, design: Design) -> float:
        """-inf if it is as bad as can be under every draw."""
        return float(self.score_each([design])[0])

    def score_each(self, designs: Sequence[Design]) -> Floats:
        """Those that are new are scored in one batch."""
        new = {design_key(design): design for design in designs if design_key(design) not in self._scores}
        if new:
            judge = self.judge
            criteria = [judge.problem.criterion]
            batch = list(new.values())
            [by_design] = judge.generators.scores(self.purpose, criteria, batch, judge.jobs, judge.scheduler)
            for key, scores in zip(new, by_design, strict=True):
                is_usable = (scores > judge.worst).any()
                self._scores[key] = np.maximum(scores, judge.worst).mean() if is_usable else -math.inf
        return np.array([self._scores[design_key(design)] for design in designs])
