"""rmse: the root mean of squared relative bias plus relative variance, by default over the typical values."""

from aggdesign.core.arrays import Floats
from aggdesign.population.population import Population
from aggdesign.search.criteria.a import A
from aggdesign.search.criteria.base import Assessed, Verdict
from aggdesign.search.criteria.interest import with_default_interest
from aggdesign.study import Study


class RMSE(A):
    """Without a generator there is no bias to predict, and it is A. With one, `RefitScorer` adds the bias."""

    name = "rmse"
    label = "relative RMSE (%)"
    includes_bias = True

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(with_default_interest(study, population), population, theta)

    @classmethod
    def verdict(cls, by_scores: Verdict, start: Assessed, optimum: Assessed) -> Verdict:
        """The figures of resampled trials, if there are any. Efficiency is a ratio of mean squared errors."""
        if start.rmse is None or optimum.rmse is None:
            return by_scores
        return Verdict(optimum.rmse, efficiency=(start.rmse / optimum.rmse) ** 2)
