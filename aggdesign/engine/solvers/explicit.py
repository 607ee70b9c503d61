"""The explicit Runge-Kutta pair of order 5(4) by Tsitouras (2011). Every solution starts with it."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import ahead, call
from aggdesign.engine.runtime.work import Work
from aggdesign.engine.solvers.step_error import error_ratio

LAST_STAGE = 6
"""Where an attempt leaves the rates at its end."""

A21 = 0.161
A31, A32 = -0.008480655492356989, 0.335480655492357
A41, A42, A43 = 2.8971530571054935, -6.359448489975075, 4.3622954328695815
A51, A52, A53, A54 = 5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525
A61, A62, A63 = 5.86145544294642, -12.92096931784711, 8.159367898576159
A64, A65 = -0.071584973281401, -0.028269050394068383
B1, B2, B3 = 0.09646076681806523, 0.01, 0.4798896504144996
B4, B5, B6 = 1.379008574103742, -3.290069515436081, 2.324710524099774
E1, E2, E3 = -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995
E4, E5, E6, E7 = -0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 1 / 66


@subroutine
def attempt_explicit(work: Work) -> None:
    y, z, constants, h, slots = work.y, work.trial, work.constants, work.attempted[0], work.slots
    k1, stride, rates, error = work.stages, slots + 1, work.rates, work.error
    k2, k3, k4 = ahead(k1, stride), ahead(k1, 2 * stride), ahead(k1, 3 * stride)
    k5, k6, k7 = ahead(k1, 4 * stride), ahead(k1, 5 * stride), ahead(k1, LAST_STAGE * stride)
    for i in range(slots):
        z[i] = y[i] + h * A21 * k1[i]
    call(rates, z, constants, k2)
    for i in range(slots):
        z[i] = y[i] + h * (A31 * k1[i] + A32 * k2[i])
    call(rates, z, constants, k3)
    for i in range(slots):
        z[i] = y[i] + h * (A41 * k1[i] + A42 * k2[i] + A43 * k3[i])
    call(rates, z, constants, k4)
    for i in range(slots):
        z[i] = y[i] + h * (A51 * k1[i] + A52 * k2[i] + A53 * k3[i] + A54 * k4[i])
    call(rates, z, constants, k5)
    for i in range(slots):
        z[i] = y[i] + h * (A61 * k1[i] + A62 * k2[i] + A63 * k3[i] + A64 * k4[i] + A65 * k5[i])
    call(rates, z, constants, k6)
    for i in range(slots):
        a, b, c, d, e, f = k1[i], k2[i], k3[i], k4[i], k5[i], k6[i]
        z[i] = y[i] + h * (B1 * a + B2 * b + B3 * c + B4 * d + B5 * e + B6 * f)
        error[i] = E1 * a + E2 * b + E3 * c + E4 * d + E5 * e + E6 * f
    call(rates, z, constants, k7)
    for i in range(slots):
        error[i] = h * (error[i] + E7 * k7[i])
    work.attempted[2] = error_ratio(work)
