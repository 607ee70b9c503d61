"""A: the mean squared relative standard error of the quantities of interest."""

import math

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.population.population import Population
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.criteria.factorisation import RIDGE, covariances, inverse
from aggdesign.search.criteria.interest import interest_of
from aggdesign.study import Study


class A(Criterion):
    """The trace of G M⁻¹ Gᵀ, where G holds the relative gradients of the s quantities of interest.

    Errors are relative, so that the design does not depend on the parameters' units.
    """

    name = "A"
    label = "root mean square RSE (%)"
    keys = ("parameters", "derived")
    multiplicative_exponent = 0.5

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(study, population, theta)
        self.gradients = interest_of(study, population, theta).relative_gradients(A.name)

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """-ln(trace(G M⁻¹ Gᵀ) / s)."""
        total = np.trace(covariances(information, self.gradients, ridge), axis1=-2, axis2=-1)
        return np.where(np.isfinite(total), -np.log(total / len(self.gradients)), -np.inf)

    def slope(self, information: Floats) -> Floats:
        """M⁻¹ Gᵀ G M⁻¹ / trace(G M⁻¹ Gᵀ)."""
        cross_covariance = self.gradients @ inverse(information)
        return cross_covariance.T @ cross_covariance / np.sum(cross_covariance * self.gradients)

    def measure(self, score: float) -> float:
        """The root of the mean squared relative error, in percent, of which lower is better."""
        return 100 * math.exp(-score / 2)
