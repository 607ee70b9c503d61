"""Whether a model's covariances fit its variances, so that together they make a covariance matrix."""

import math
from collections.abc import Mapping, Sequence

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown
from aggdesign.study.model.parameter import Covariance, Parameter

_SLACK = 1e-6
"""A correlation may pass 1 by this much, as the rounded estimates of a fit at the boundary do."""


def check_covariances(parameters: Mapping[str, Parameter], covariances: Sequence[Covariance]) -> None:
    """Refuse a pair that does not vary, is listed twice, or makes the matrix other than semi-definite."""
    variances = {name: item.iiv for name, item in parameters.items() if item.iiv is not None}
    correlations: dict[frozenset[str], float] = {}
    for number, pair in enumerate(covariances, 1):
        place = f"covariances[{number}]"
        for name in pair.between:
            if name not in parameters:
                raise InputError(f"There is no parameter {shown(name)}", suggestion(name, variances), place)
            if name not in variances:
                raise InputError(f"'{name}' does not vary between subjects", "Give it iiv_var", place)
        if frozenset(pair.between) in correlations:
            raise InputError("This pair is listed twice", "Keep one", place)
        first, second = pair.between
        largest = math.sqrt(variances[first] * variances[second])
        covariance = pair.value(parameters)
        if abs(covariance) > largest * (1 + _SLACK) + 1e-300:
            cause = f"The covariance {covariance:g} is more than these variances allow, ±{largest:.4g}"
            raise InputError(cause, "If it is a correlation, write corr", place)
        correlations[frozenset(pair.between)] = covariance / largest if largest else 0.0
    if len(correlations) > 1 and not _is_semidefinite(correlations):
        cause = "These correlations cannot all hold at once: their matrix is not positive definite"
        raise InputError(cause, "Weaken them, or add the pairs that were left at 0", "covariances")


def _is_semidefinite(correlations: Mapping[frozenset[str], float]) -> bool:
    """By Gaussian elimination in plain Python, since reading a study does not import NumPy."""
    names = sorted(frozenset().union(*correlations))

    def correlation(first: str, second: str) -> float:
        if first == second:
            return 1 + _SLACK
        return correlations.get(frozenset((first, second)), 0.0)

    rows = [[correlation(first, second) for second in names] for first in names]
    while rows:
        pivot_row = rows.pop(0)
        if pivot_row[0] <= 0:
            return False
        rows = [_eliminated(row, pivot_row) for row in rows]
    return True


def _eliminated(row: list[float], pivot_row: list[float]) -> list[float]:
    """The row less the multiple of the pivot's row that clears its first column, without that column."""
    pairs = zip(row[1:], pivot_row[1:], strict=True)
    return [entry - row[0] * above / pivot_row[0] for entry, above in pairs]
