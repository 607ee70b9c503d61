"""Monte Carlo error, from independent scrambles, and how many draws make it small."""

import time
from collections.abc import Callable

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.progress import notice
from aggdesign.likelihood.integration_error import generalised_inverse
from aggdesign.likelihood.method import Information

SCRAMBLES = 8
_SECONDS_UNTOLD = 2.0


def until_precise(
    scrambles: Callable[[int], tuple[Floats, Floats]],
    samples: int | None,
    first: int,
    most: int,
    tolerance: float,
) -> list[Information]:
    """Grow the draws until no arm's standard errors have a relative Monte Carlo error above the tolerance.

    `scrambles(count)` takes `count` draws from each scramble. It gives each arm's information from all of
    them, and (arms, scrambles, p, p) from each.
    """
    count = first if samples is None else max(-(-samples // SCRAMBLES), 2)
    start = time.monotonic()
    while True:
        pooled, each = scrambles(count)
        error = max(map(_relative_error, pooled, each))
        if samples is not None or count >= most or error <= tolerance:
            return [Information(*pair, count * SCRAMBLES) for pair in zip(pooled, each, strict=True)]
        if time.monotonic() - start > _SECONDS_UNTOLD:
            notice(
                f"The Monte Carlo error is {error:.1%} after {count * SCRAMBLES:,} draws. Drawing "
                "more; --samples sets a limit."
            )
        count = min(most, count * (2 if error < 2 * tolerance else 4))


def _relative_error(matrix: Floats, replicates: Floats) -> float:
    inverse = generalised_inverse(matrix)
    changes = np.einsum("ij,kjl,li->ki", inverse, replicates, inverse).std(axis=0, ddof=1)
    shares = changes / np.where(inverse.diagonal() > 0, inverse.diagonal(), np.inf)
    return float(shares.max(initial=0) / 2 / np.sqrt(len(replicates)))
