"""D: the determinant of the information, which measures the joint confidence region of all parameters."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.search.criteria.base import RIDGE, Criterion, covariances, log_determinants


class D(Criterion):
    label = "log_det"

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        return log_determinants(information, ridge) / len(self.theta)

    def slope(self, information: Floats) -> Floats:
        return covariances(information, np.eye(len(self.theta))) / len(self.theta)

    def measure(self, score: float) -> float:
        return score * len(self.theta)
