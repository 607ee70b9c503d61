"""What a criterion is, and the factorisation that all of them rest on."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import kernel
from aggdesign.population.population import Population
from aggdesign.study import Study

RIDGE = 1e-11
"""The share by which the diagonal is raised. Singular designs then rank by how much they can estimate."""
_FLOOR = 1e-40


class Criterion(ABC):
    """The logarithm of a concave function of the information that doubles when the information does.

    Differences are therefore log efficiencies, and the equivalence theorem applies (Pukelsheim 2006,
    Optimal Design of Experiments, chapter 5).
    """

    keys: ClassVar[tuple[str, ...]] = ()
    """The keys of [optimize] that it reads, of those that only some criteria read."""
    label: ClassVar[str]
    """What `measure` is."""

    def __init__(self, study: Study, population: Population, theta: Floats) -> None:
        self.study, self.population, self.theta = study, population, theta

    @abstractmethod
    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """The scores of matrices (..., p, p); -inf for one that is not finite."""

    @abstractmethod
    def slope(self, information: Floats) -> Floats:
        """The derivative of one matrix's score in that matrix."""

    @abstractmethod
    def measure(self, score: float) -> float:
        """A score on the scale that the field quotes."""

    def scenarios(self, seed: int) -> list[tuple[Population, Floats]]:
        """The parameter values that scores are averaged over."""
        return [(self.population, self.theta)]


def log_determinants(matrices: Floats, ridge: float) -> Floats:
    return _factorise(matrices, np.empty((0, matrices.shape[-1])), ridge)[0]


def covariances(information: Floats, gradients: Floats, ridge: float = RIDGE) -> Floats:
    """G M⁻¹ Gᵀ for each matrix M; NaN for one that is not finite."""
    return _factorise(information, gradients, ridge)[1]


def _factorise(matrices: Floats, gradients: Floats, ridge: float) -> tuple[Floats, Floats]:
    shape, size, rows = matrices.shape[:-2], matrices.shape[-1], len(gradients)
    flat = np.ascontiguousarray(matrices).reshape(-1, size, size)
    log_dets, products = np.empty(len(flat)), np.empty((len(flat), rows, rows))
    _cholesky_each(flat, gradients, ridge, np.empty((size + rows, size)), log_dets, products)
    return log_dets.reshape(shape), products.reshape(*shape, rows, rows)


@kernel
def _cholesky_each(
    matrices: Floats, gradients: Floats, ridge: float, factor: Floats, log_dets: Floats, products: Floats
) -> None:
    """The gradients ride along as extra rows of the factor, which solves for them."""
    size, rows = matrices.shape[1], gradients.shape[0]
    for index in range(matrices.shape[0]):
        total = 0.0
        for j in range(size):
            least = ridge * abs(matrices[index, j, j]) + _FLOOR
            pivot = matrices[index, j, j] + least
            for k in range(j):
                pivot -= factor[j, k] * factor[j, k]
            scale = 0.0
            if pivot < 0.5 * least:  # Only rounding error is left in this column.
                pivot = least
            else:
                scale = 1.0 / math.sqrt(pivot)
            total += math.log(pivot)
            for i in range(j + 1, size + rows):
                entry = matrices[index, i, j] if i < size else gradients[i - size, j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry * scale if i < size else entry / math.sqrt(pivot)
        finite = abs(total) < math.inf
        log_dets[index] = total if finite else -math.inf
        for i in range(rows):
            for j in range(rows):
                entry = 0.0
                for k in range(size):
                    entry += factor[size + i, k] * factor[size + j, k]
                products[index, i, j] = entry if finite else math.nan
