"""The parameter values that a score is averaged over, and what goes with each of them."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.domains import domains_of
from aggdesign.search.criteria.base import Criterion, ParameterSet
from aggdesign.search.criteria.ed import ED
from aggdesign.search.problem import Problem


def parameter_sets_of(problem: Problem, criterion: Criterion) -> list[ParameterSet]:
    """The criterion's own, or those of ED where any criterion is to be averaged over the uncertainty."""
    if problem.over_uncertainty and problem.settings.uncertainty:
        criterion = ED(problem.study, criterion.population, criterion.theta)
    return criterion.parameter_sets(problem.seed)


def rescalings(problem: Problem, criterion: Criterion, sets: list[ParameterSet]) -> Floats | None:
    """Factors (sets, p, p) on the information, by which the criterion judges each set by its relative errors.

    A criterion holds the gradients at the study's own values. With these factors that is exact at every set
    for the parameters and for products of their powers, such as a half-life. None where none are needed.
    """
    if not problem.over_uncertainty:
        return None
    domains = domains_of(problem.study.model)
    is_logged = np.array([domains[name].link == "log" for name in criterion.population.names])
    is_logged &= criterion.theta > 0
    thetas = np.array([values.theta for values in sets])
    ratios = np.divide(thetas, criterion.theta, out=np.ones(thetas.shape), where=is_logged)
    return ratios[:, :, None] * ratios[:, None, :]
