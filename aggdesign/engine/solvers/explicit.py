"""Tsitouras' 5(4) method, also called Tsit5. Every nonlinear solution starts with it.

An explicit Runge-Kutta method of order 5, with an embedded method of order 4 for the error. It has seven
stages, of which the last is the first of the next step (FSAL), so a step evaluates the rates six times. The
clock is a state, so the tableau needs no nodes.

Source: Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
assumption. Computers & Mathematics with Applications 62, 770-775.
"""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import ahead, call
from aggdesign.engine.runtime.work import ERROR_RATIO, STEP_SIZE, Work
from aggdesign.engine.solvers.step_error import error_ratio

# The Butcher tableau: Aij is the weight of stage j in stage i.
A21 = 0.161

A31 = -0.008480655492356989
A32 = 0.335480655492357

A41 = 2.8971530571054935
A42 = -6.359448489975075
A43 = 4.3622954328695815

A51 = 5.325864828439257
A52 = -11.748883564062828
A53 = 7.4955393428898365
A54 = -0.09249506636175525

A61 = 5.86145544294642
A62 = -12.92096931784711
A63 = 8.159367898576159
A64 = -0.071584973281401
A65 = -0.028269050394068383

# The weights of the stages in the solution.
B1 = 0.09646076681806523
B2 = 0.01
B3 = 0.4798896504144996
B4 = 1.379008574103742
B5 = -3.290069515436081
B6 = 2.324710524099774

# Their weights in the error, which is the difference between the two methods.
E1 = -0.00178001105222577714
E2 = -0.0008164344596567469
E3 = 0.007880878010261995
E4 = -0.1447110071732629
E5 = 0.5823571654525552
E6 = -0.45808210592918697
E7 = 1 / 66


@subroutine
def attempt_explicit(work: Work) -> None:
    """Attempt a step from `y`, whose rates are in the first stage.

    It leaves the new state in `y_next`, its rates in the last stage, and the error ratio in `attempt`.
    """
    y = work.y
    z = work.y_next
    error = work.error
    rates = work.rates
    constants = work.constants
    slots = work.slots
    h = work.attempt[STEP_SIZE]
    stride = slots + 1
    k1 = work.stages
    k2 = ahead(k1, stride)
    k3 = ahead(k2, stride)
    k4 = ahead(k3, stride)
    k5 = ahead(k4, stride)
    k6 = ahead(k5, stride)
    k7 = ahead(k6, stride)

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
        # Both sums come before either store, so that each stage is loaded once.
        slope = B1 * k1[i] + B2 * k2[i] + B3 * k3[i] + B4 * k4[i] + B5 * k5[i] + B6 * k6[i]
        slope_error = E1 * k1[i] + E2 * k2[i] + E3 * k3[i] + E4 * k4[i] + E5 * k5[i] + E6 * k6[i]
        z[i] = y[i] + h * slope
        error[i] = slope_error
    call(rates, z, constants, k7)
    for i in range(slots):
        error[i] = h * (error[i] + E7 * k7[i])
    work.attempt[ERROR_RATIO] = error_ratio(work)
