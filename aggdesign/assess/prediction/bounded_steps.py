"""Newton steps that keep within bounds, for many gradients at once."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats

_SWEEPS_ALL_AT_ONCE = 5
"""Changing every index at once is quick, but can cycle. Changing the first alone cannot."""


def bounded_steps(hessian: Floats, gradients: Floats, lower: Floats, upper: Floats) -> Floats:
    """For each gradient g, the step d in [lower, upper] that minimises g·d + d·H·d / 2.

    This projects a normal draw onto the bounds in the estimator's own metric, so that the other parameters
    move as they would in a fit. It is an active-set method that solves rows with the same set together.

    Args:
        hessian: H, positive definite, (parameters, parameters).
        gradients: (draws, parameters).
        lower: The least step, (parameters,).
        upper: The greatest.

    Returns:
        The steps, (draws, parameters).
    """
    side = np.zeros(gradients.shape, dtype=np.int8)  # -1 held at the lower bound, 1 at the upper, 0 free
    steps = np.zeros_like(gradients)
    unsettled = np.arange(len(gradients))
    for sweep in range(10 + 10 * len(hessian)):
        patterns, pattern_of = np.unique(side[unsettled] != 0, axis=0, return_inverse=True)
        for index, held in enumerate(patterns):
            group = unsettled[pattern_of.ravel() == index]
            held_steps = np.select([side[group] < 0, side[group] > 0], [lower, upper], 0.0)
            steps[group] = _completed(hessian, gradients[group], held_steps, held)

        # Hold a parameter that has crossed a bound, and free one that would move inwards from its own.
        slopes = gradients[unsettled] + steps[unsettled] @ hessian
        crossed = (steps[unsettled] > upper).astype(np.int8) - (steps[unsettled] < lower)
        change = np.where(side[unsettled] * slopes > 0, -side[unsettled], crossed)
        if sweep >= _SWEEPS_ALL_AT_ONCE:
            change[np.cumsum(change != 0, axis=1) > 1] = 0
        side[unsettled] += change
        unsettled = unsettled[change.any(axis=1)]
        if not len(unsettled):
            break
    return np.clip(steps, lower, upper)


def _completed(hessian: Floats, gradients: Floats, steps: Floats, held: Bools) -> Floats:
    """Steps that are 0 but for the held parameters, filled in with the best moves of the free ones."""
    free = ~held
    slopes = (gradients + steps @ hessian)[:, free]
    steps[:, free] = -np.linalg.solve(hessian[np.ix_(free, free)], slopes.T).T
    return steps
