"""Ds: the determinant for the quantities of interest, while the other parameters are still estimated."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.population.population import Population
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.criteria.factorisation import RIDGE, covariances, inverse, log_determinants
from aggdesign.search.criteria.interest import interest_of
from aggdesign.study import Study

_COVARIANCE_RIDGE = 1e-15
"""For G M⁻¹ Gᵀ, which is regular already, because M has had its ridge."""
_RANK_TOLERANCE = 1e-6
"""Above the error in the gradient of a quantity such as AUC."""


class Ds(Criterion):
    """-ln det(G M⁻¹ Gᵀ), where G holds the gradients of the s quantities of interest.

    For a subset of the parameters that is ln det M less ln det of the others' block.
    """

    name = "Ds"
    label = "log_det of interest"
    keys = ("parameters", "derived")
    multiplicative_exponent = 0.5

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(study, population, theta)
        if not (study.optimize.parameters or study.optimize.derived):
            fix = f'Name them, as in parameters = ["{population.names[0]}"], or use criterion D'
            raise InputError("Criterion Ds needs parameters of interest", fix, place="optimize.parameters")
        interest = interest_of(study, population, theta)
        if not _are_independent(interest.gradients, theta):
            cause = f"Of {', '.join(interest.names)}, some follow from the others, so Ds has no value"
            place = "optimize.derived" if study.optimize.derived else "optimize.parameters"
            raise InputError(cause, "Leave one out, or use criterion A", place)
        # A quantity that follows the dose is taken on the log scale, or else the least dose would win.
        is_relative = np.isin(interest.names, self.following) & (interest.values != 0)
        self.gradients = interest.gradients / np.where(is_relative, interest.values, 1.0)[:, None]

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """-ln det(G M⁻¹ Gᵀ) / s."""
        log_dets = log_determinants(covariances(information, self.gradients, ridge), _COVARIANCE_RIDGE)
        return np.where(np.isfinite(log_dets), -log_dets / len(self.gradients), -np.inf)

    def slope(self, information: Floats) -> Floats:
        """M⁻¹ Gᵀ (G M⁻¹ Gᵀ)⁻¹ G M⁻¹ / s."""
        cross_covariance = self.gradients @ inverse(information)
        covariance = cross_covariance @ self.gradients.T
        return covariances(covariance, cross_covariance.T.copy(), _COVARIANCE_RIDGE) / len(self.gradients)

    def measure(self, score: float) -> float:
        """-ln det(G M⁻¹ Gᵀ), of which higher is better."""
        return score * len(self.gradients)


def _are_independent(gradients: Floats, theta: Floats) -> bool:
    """Whether no row follows from the others, whatever the units of the quantities and the parameters."""
    relative = gradients * np.where(theta == 0, 1.0, theta)
    normalised = relative / np.abs(relative).max(axis=1, keepdims=True)
    return bool(np.linalg.matrix_rank(normalised, _RANK_TOLERANCE) == len(gradients))
