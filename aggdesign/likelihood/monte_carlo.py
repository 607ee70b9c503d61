"""The Monte Carlo error of an information matrix, and how many draws make it small.

A scramble is one independently randomised set of Sobol points. The scatter between scrambles shows the error.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.progress import notice
from aggdesign.core.warnings import Warnings
from aggdesign.likelihood.integration_error import generalised_inverse, positive_diagonal
from aggdesign.likelihood.method import Information

SCRAMBLES = 8
_SECONDS_BEFORE_NOTICE = 2.0


class ScrambledInformation(NamedTuple):
    """One subject's information in each arm, from `SCRAMBLES` sets of draws.

    Attributes:
        pooled: From all the draws together, (arms, parameters, parameters).
        replicates: From each set alone, (arms, scrambles, parameters, parameters).
    """

    pooled: Floats
    replicates: Floats

    @classmethod
    def mean_of(cls, replicates: Floats) -> "ScrambledInformation":
        """For information that is a mean over the draws, so that pooling the sets averages them."""
        return cls(replicates.mean(axis=1), replicates)


class Precision(NamedTuple):
    """How far the number of draws grows, where the user has not set it.

    Attributes:
        first: The draws in each scramble at the first try.
        most: The most draws in each scramble.
        tolerance: The Monte Carlo error that is small enough, as a fraction of each standard error.
    """

    first: int
    most: int
    tolerance: float


def until_precise(
    information_from: Callable[[int], ScrambledInformation], samples: int | None, precision: Precision
) -> list[Information]:
    """Each arm's information, with more and more draws until its standard errors are precise.

    Args:
        information_from: Takes the number of draws in each scramble.
        samples: The number of draws in all scrambles together, if the user set it. It then does not grow.
        precision: When to stop otherwise.
    """
    count = precision.first if samples is None else max(-(-samples // SCRAMBLES), 2)
    start = time.monotonic()
    while True:
        pooled, replicates = information_from(count)
        error = max(map(_relative_error, pooled, replicates))
        if samples is not None or count >= precision.most or error <= precision.tolerance:
            return [
                Information(matrix, of_scrambles, count * SCRAMBLES)
                for matrix, of_scrambles in zip(pooled, replicates, strict=True)
            ]
        if time.monotonic() - start > _SECONDS_BEFORE_NOTICE:
            notice(
                f"The Monte Carlo error is {error:.1%} after {count * SCRAMBLES:,} draws. Drawing "
                "more; --samples sets a limit."
            )
        growth = 2 if error < 2 * precision.tolerance else 4
        count = min(precision.most, count * growth)


def with_warnings(by_arm: Sequence[Information], warnings: Sequence[Warnings]) -> list[Information]:
    """Each arm's information with that arm's warnings."""
    return [
        information._replace(warnings=of_arm) for information, of_arm in zip(by_arm, warnings, strict=True)
    ]


def _relative_error(matrix: Floats, replicates: Floats) -> float:
    """The largest Monte Carlo SD of a standard error, as a fraction of it, by the delta method."""
    inverse = generalised_inverse(matrix)
    sds_of_variances = np.einsum("ij,kjl,li->ki", inverse, replicates, inverse).std(axis=0, ddof=1)
    relative_sds = sds_of_variances / positive_diagonal(inverse)
    return float(relative_sds.max(initial=0) / 2 / np.sqrt(len(replicates)))
