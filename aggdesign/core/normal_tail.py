"""The standard normal distribution function, for kernels, which cannot call SciPy's."""

import math

from aggdesign.core.compiled import subroutine

_FAR_TAIL = -30.0  # Below this, Φ comes near to underflow.
_FRACTION_DEPTH = 8


@subroutine
def log_cdf(z: float) -> tuple[float, float]:
    """ln Φ(z) and its derivative φ(z)/Φ(z), accurate far into the lower tail."""
    log_density = -0.5 * z * z - 0.5 * math.log(2.0 * math.pi)
    if z > _FAR_TAIL:
        log_chance = math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
        return log_chance, math.exp(log_density - log_chance)
    # Laplace's continued fraction for Mills' ratio.
    ratio = -z
    for depth in range(_FRACTION_DEPTH, 0, -1):
        ratio = -z + depth / ratio
    return log_density - math.log(ratio), ratio
