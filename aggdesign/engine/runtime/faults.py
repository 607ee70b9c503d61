"""Why a subject's solution stopped. Kernels cannot raise, so they give one of these codes."""

NO_FAULT = 0
STUCK = 1
"""The step size collapsed, or the steps ran out."""
TOO_FAST = 2
"""A linear system's rate constant is too large for the matrix exponential, or is not finite."""
BAD_DOSE = 3
"""A dose's lag or duration is negative, or its time or size is not finite."""
NO_STEADY_STATE = 4
"""The trough did not stop changing."""
CROWDED = 5
"""The queue of pending jumps is full."""
NO_CHANNEL = 6
"""Every channel still carries a transit dose. A program with more channels may succeed."""
NEGATIVE = 7
"""A state under a root or a logarithm is below 0 by more than numerical error."""
