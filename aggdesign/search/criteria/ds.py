"""Ds: the determinant for the quantities of interest, while the other parameters are still estimated."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.population.population import Population
from aggdesign.search.criteria.base import RIDGE, Criterion, covariances, log_determinants
from aggdesign.search.criteria.interest import interest_of
from aggdesign.study import Study


class Ds(Criterion):
    """-ln det(G M⁻¹ Gᵀ). For a subset of the parameters that is ln det M less ln det of the others' block."""

    keys = ("parameters", "derived")
    label = "log_det of interest"

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        super().__init__(study, population, theta)
        if not (study.optimize and (study.optimize.parameters or study.optimize.derived)):
            fix = f'Name them, as in parameters = ["{population.names[0]}"], or use criterion D'
            raise InputError("Criterion Ds needs parameters of interest", fix, place="optimize.parameters")
        interest = interest_of(study, population, theta)
        self.gradients = interest.gradients
        scaled = self.gradients * np.where(theta == 0, 1.0, theta)
        if np.linalg.matrix_rank(scaled / np.abs(scaled).max(axis=1, keepdims=True), 1e-9) < len(scaled):
            cause = f"Of {', '.join(interest.names)}, some follow from the others, so Ds has no value"
            raise InputError(cause, "Leave one out, or use criterion A", place="optimize.derived")

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        log_dets = log_determinants(covariances(information, self.gradients, ridge), 1e-15)
        return np.where(np.isfinite(log_dets), -log_dets / len(self.gradients), -np.inf)

    def slope(self, information: Floats) -> Floats:
        spread = self.gradients @ covariances(information, np.eye(len(self.theta)))
        return covariances(spread @ self.gradients.T, spread.T.copy(), 1e-15) / len(self.gradients)

    def measure(self, score: float) -> float:
        return score * len(self.gradients)
