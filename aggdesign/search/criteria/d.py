"""D: the determinant of the information, which measures the joint confidence region of all parameters."""

from aggdesign.core.arrays import Floats
from aggdesign.search.criteria.base import Assessed, Criterion, Verdict
from aggdesign.search.criteria.factorisation import RIDGE, inverse, log_determinants


class LogDeterminant(Criterion):
    """The score ln det M / p, for p parameters, which D and ED share."""

    multiplicative_exponent = 1.0
    held_information = 1.0  # It leaves the determinant that of the other parameters.

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """ln det M / p."""
        return log_determinants(information, ridge) / len(self.theta)

    def slope(self, information: Floats) -> Floats:
        """M⁻¹ / p."""
        return inverse(information) / len(self.theta)

    def measure(self, score: float) -> float:
        """ln det M, of which higher is better."""
        return score * len(self.theta)


class D(LogDeterminant):
    """The log-determinant at the study's own values."""

    name = "D"
    label = "log_det"
    is_given_by_evaluate = True

    @classmethod
    def verdict(cls, by_scores: Verdict, start: Assessed, optimum: Assessed) -> Verdict:
        """The figures of `evaluate`, provided that both determinants are over equally many parameters."""
        before = start.precision
        after = optimum.precision
        if before is None or after is None or before.uncertainty.dimension != after.uncertainty.dimension:
            return by_scores
        return Verdict(after.log_det, efficiency=after.d_criterion / before.d_criterion)
