"""A: the mean squared relative standard error of the quantities of interest."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.population.population import Population
from aggdesign.search.criteria.base import RIDGE, Criterion, covariances
from aggdesign.search.criteria.interest import interest_of
from aggdesign.study import Study


class A(Criterion):
    """Errors are relative, so that the design does not depend on the parameters' units."""

    keys = ("parameters", "derived")
    label = "root mean square RSE (%)"

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(study, population, theta)
        interest = interest_of(study, population, theta)
        if zero := [name for name, value in zip(interest.names, interest.values, strict=True) if value == 0]:
            cause = f"Criterion A uses relative errors, and the value of {', '.join(zero)} is 0"
            raise InputError(cause, "List the other parameters, or use Ds", place="optimize.parameters")
        self.gradients = interest.gradients / interest.values[:, None]

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        total = np.trace(covariances(information, self.gradients, ridge), axis1=-2, axis2=-1)
        return np.where(np.isfinite(total), -np.log(total / len(self.gradients)), -np.inf)

    def slope(self, information: Floats) -> Floats:
        spread = self.gradients @ covariances(information, np.eye(len(self.theta)))
        return spread.T @ spread / np.sum(spread * self.gradients)

    def measure(self, score: float) -> float:
        return 100 * math.exp(-score / 2)
