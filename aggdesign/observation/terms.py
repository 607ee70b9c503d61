"""One observation's share of the conditional objective, with the derivatives that FOCE needs.

Derivatives are in the prediction f, the residual variance r, and r1, the slope of r in f. An observation
below a limit contributes the chance of being there (the M3 method of Beal 2001).
"""

import math

from aggdesign.core.arrays import Floats
from aggdesign.core.compiled import subroutine
from aggdesign.observation.residual import below_limit

# The columns of a subject's table of terms. LOSS is -2 log-likelihood; WEIGHT is the information about f.
VARIANCE, SLOPE, BEND, LOSS_F, LOSS_R, LOSS_FF, LOSS_FR, LOSS_RR = range(8)
WEIGHT, WEIGHT_F, WEIGHT_R, WEIGHT_R1, LEVERAGE = range(8, 13)
SHARES, COLUMNS = 13, 16  # From SHARES on: the slopes of ln r in add, prop and power.


@subroutine
def fill_terms(terms: Floats, i: int, residual: float, censored: bool) -> float:
    """Fill row i, whose variance and slope are set, and give the loss but for any ln r."""
    r, r1 = terms[i, VARIANCE], terms[i, SLOPE]
    inverse = 1.0 / r
    if not censored:
        pull, relative = residual * inverse, r1 * inverse
        square = residual * pull
        terms[i, LOSS_F], terms[i, LOSS_R] = -2.0 * pull, (1.0 - square) * inverse
        terms[i, LOSS_FF], terms[i, LOSS_FR] = 2.0 * inverse, 2.0 * pull * inverse
        terms[i, LOSS_RR] = (2.0 * square - 1.0) * inverse * inverse
        terms[i, WEIGHT], terms[i, WEIGHT_F] = inverse + 0.5 * relative * relative, 0.0
        terms[i, WEIGHT_R], terms[i, WEIGHT_R1] = (
            -(inverse + relative * relative) * inverse,
            relative * inverse,
        )
        return square
    z_f = -math.sqrt(inverse)
    z = -residual * z_f
    log_chance, hazard = below_limit(z)
    z_r, z_fr, z_rr = -0.5 * z * inverse, -0.5 * z_f * inverse, 0.75 * z * inverse * inverse
    bend = hazard * (z + hazard)
    bend_slope, total = hazard - bend * (z + 2.0 * hazard), z_f + z_r * r1
    terms[i, LOSS_F], terms[i, LOSS_R] = -2.0 * hazard * z_f, -2.0 * hazard * z_r
    terms[i, LOSS_FF], terms[i, LOSS_FR] = 2.0 * bend * z_f * z_f, 2.0 * (bend * z_f * z_r - hazard * z_fr)
    terms[i, LOSS_RR] = 2.0 * (bend * z_r * z_r - hazard * z_rr)
    terms[i, WEIGHT], terms[i, WEIGHT_R1] = bend * total * total, 2.0 * bend * total * z_r
    terms[i, WEIGHT_F] = total * (bend_slope * z_f * total + 2.0 * bend * z_fr * r1)
    terms[i, WEIGHT_R] = total * (bend_slope * z_r * total + 2.0 * bend * (z_fr + z_rr * r1))
    return -2.0 * log_chance
