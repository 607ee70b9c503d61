"""Schedules and windows under a generator, where the model or the generator is not classical."""

import math

from aggdesign.questions.protocol.truth import ModelAsTruth, Refits
from aggdesign.search.at_fit import SearchAtFit
from aggdesign.search.design import Design
from aggdesign.search.scoring.scorer import CriterionScorer


class FitAsTruth(ModelAsTruth):
    """The information at the reference values shapes the windows, and resampled trials judge the times."""

    def __init__(self, search: SearchAtFit) -> None:
        super().__init__(search)
        self.trusts_scores = not search.is_overruled
        self.search: SearchAtFit = search

    def refitted(self, scorer: CriterionScorer, design: Design, optimum: Design, keep: bool) -> Refits:
        """By a criterion that includes bias, the efficiency is a ratio of their mean squared errors."""
        of_optimum = self.search.judged(optimum)._replace(label="optimum")
        schedule = self.search.judged(design)._replace(label="schedule")
        refits = super().refitted(scorer, design, optimum, keep)
        refits = refits._replace(
            contenders=(of_optimum, schedule), warnings=schedule.outcome.warnings if schedule.outcome else ()
        )
        by_refits = (of_optimum.rmse / schedule.rmse) ** 2
        if scorer is self.scorer and scorer.criterion.includes_bias and math.isfinite(by_refits):
            by_scores = math.exp(scorer.score(design) - scorer.score(optimum))
            return refits._replace(correction=by_refits / by_scores)
        return refits
