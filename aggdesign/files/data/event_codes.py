"""NONMEM's codes in the columns EVID, SS and RATE, as records are read and written with them."""

OBSERVATION = 0
DOSE = 1
OTHER_EVENT = 2
RESET = 3
RESET_AND_DOSE = 4
EVIDS = (OBSERVATION, DOSE, OTHER_EVENT, RESET, RESET_AND_DOSE)
DOSE_EVIDS = (DOSE, RESET_AND_DOSE)
RESET_EVIDS = (RESET, RESET_AND_DOSE)

STEADY_STATE_CODES = (0, 1, 2, 3)
"""The values of SS. 0 is no steady state, and 3 is read as 1."""
STEADY_STATE = 1
ADDED_STEADY_STATE = 2
"""The SS of a steady state that is added to what came before, instead of replacing it."""

MODELLED_RATE = -1
"""The RATE of an infusion whose rate the model's rate() gives."""
MODELLED_DURATION = -2
"""The RATE of an infusion whose duration the model's dur() gives."""
