"""rmse: the root mean of squared relative bias plus relative variance, by default over the typical values."""

from aggdesign.core.arrays import Floats
from aggdesign.population.population import Population
from aggdesign.search.criteria.a import A
from aggdesign.study import Study


class RMSE(A):
    """Without a generator there is no bias to predict, and it is A. With one, `search.refitting` adds the
    bias.
    """

    label = "relative RMSE (%)"

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(with_interest(study, population), population, theta)


def with_interest(study: Study, population: Population) -> Study:
    settings = study.optimize
    if settings.parameters or settings.derived:
        return study
    return study.unchecked(optimize=settings.unchecked(parameters=population.names[: population.typical]))
