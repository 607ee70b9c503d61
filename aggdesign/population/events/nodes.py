"""A follow-up that is seen exactly, as observations at the nodes of a quadrature rule.

The chance of a first event at node k is p_k = w_k h_k S_k, with the node's weight, hazard and survival, and
repeated events there are Poisson with the mean w_k h_k. Gains are given here with which a hazard that is
seen at samples has just those chances. A sum over its outcomes is then the quadrature of an integral over
the times of events.

Arrays have the components of a solution on their last axis.
"""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.inputs import FIRST_DERIVATIVE, VALUE, Component

_LEAST_CHANCE = 1e-87
"""Nobody survives so far, and the cube of a much smaller chance would have no inverse."""


class Sensitivities:
    """The chain rule, for arrays with these components."""

    def __init__(self, components: Sequence[Component]) -> None:
        pairs = np.array([pair for pair in components if len(pair) == 2], np.int64).reshape(-1, 2)
        self._left, self._right = FIRST_DERIVATIVE + pairs.T
        self._second = slice(len(components) - len(pairs), None)

    def product(self, a: Floats, b: Floats) -> Floats:
        """That of a and b."""
        product = a * b[..., :1] + a[..., :1] * b
        product[..., VALUE] /= 2
        product[..., self._second] += a[..., self._left] * b[..., self._right]
        product[..., self._second] += a[..., self._right] * b[..., self._left]
        return product

    def function(self, x: Floats, value: Floats, slope: Floats, bend: Floats) -> Floats:
        """A function of x, given its value and its first two derivatives there."""
        result = slope[..., None] * x
        result[..., VALUE] = value
        result[..., self._second] += bend[..., None] * x[..., self._left] * x[..., self._right]
        return result

    def survival(self, gains: Floats) -> Floats:
        """The chance of no event up to each sample, from gains (subjects, samples, components)."""
        cumulative = gains.cumsum(axis=1)
        value = np.exp(-cumulative[..., VALUE])
        return self.function(cumulative, value, -value, value)


def first_event_gains(rates: Floats, gains: Floats, rule: Sensitivities) -> Floats:
    """ln(1 + p_k / R_k), where R_k is the chance of an event at a later node or of none.

    Args:
        rates: (subjects, samples, components): weight times hazard at nodes, in order of time, and else 0.
        gains: The true gains at the nodes, and else 0. The last node is the end of the follow-up.
        rule: For those components.
    """
    survival = rule.survival(gains)
    chances = rule.product(np.where(rates[..., :1] < 0, 0.0, rates), survival)  # Rounding may make one so.
    later = np.zeros_like(chances)
    later[:, :-1] = chances[:, :0:-1].cumsum(axis=1)[:, ::-1]
    later += survival[:, -1:]
    inverse = 1 / np.maximum(later[..., VALUE], _LEAST_CHANCE)
    odds = rule.product(chances, rule.function(later, inverse, -(inverse**2), 2 * inverse**3))
    slope = 1 / (1 + odds[..., VALUE])
    return rule.function(odds, np.log1p(odds[..., VALUE]), slope, -(slope**2))
