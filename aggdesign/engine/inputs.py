"""What a predictor takes and gives: the columns of `phi`, and the layout of a solution.

`phi` is a matrix with a row for each subject and a column for each `Input`.

A *solution* holds predictions with their sensitivities, as an array of shape (subjects, samples,
components). A *direction* is a column of `phi` in which derivatives are taken. The components are:

    `VALUE`                  the prediction, on the scale of its output's transform
    `FIRST_DERIVATIVE` + i   its derivative in direction i, if the order is 1 or 2
    `Signature.second[i, j]` its second derivative in directions i and j, if the order is 2

Second derivatives are stored for i < `curved` and i <= j < `directions`, with j running fastest. With three
directions, of which two are curved, the components are f, f₀, f₁, f₂, f₀₀, f₀₁, f₀₂, f₁₁, f₁₂.

Inside the engine, anything else that has sensitivities, such as a dose's time, has the same components.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from aggdesign.core.arrays import Ints

VALUE = 0
FIRST_DERIVATIVE = 1

Link = Literal["log", "identity", "logit"]
Component = tuple[int, ...]
"""The directions of a derivative: () is the value, (i,) a first derivative and (i, j) a second."""


class Input(NamedTuple):
    """One column of `phi`: a parameter on the scale where its random effect is added, or a covariate.

    Attributes:
        name: Its name in the equations.
        link: The function that takes its natural value to the value in the column.
        occasion: Set for a shift that is added to the parameter of this name during that occasion only.
    """

    name: str
    link: Link = "identity"
    occasion: int | None = None


@dataclass(frozen=True)
class Signature:
    """The inputs and outputs of a predictor, and the derivatives that it can give.

    Attributes:
        inputs: The columns of `phi`.
        outputs: Each output's name and transform (None, "log" or "log10"). Predictions are on that scale.
        directions: How many of the leading inputs have first derivatives.
        curved: How many of those also have second derivatives, each with every direction. In a population
            model they are the inputs with random effects.
        relative: Outputs whose relative error matters however small they get. Transformed ones always count.
        hazards: Variables that are rates of events. Where one has no finite value at time 0, it is 0 there.
        integrals: States whose rate is one of those. A negative rate is a failure, and a rate that is
            infinite at 0 is integrated with care.
    """

    inputs: tuple[Input, ...]
    outputs: tuple[tuple[str, str | None], ...]
    directions: int = 0
    curved: int = 0
    relative: tuple[str, ...] = ()
    hazards: tuple[str, ...] = ()
    integrals: tuple[str, ...] = ()

    def components(self, order: int) -> list[Component]:
        """What each place on the last axis of a solution holds, with derivatives up to this order."""
        components: list[Component] = [()]
        if order >= 1:
            components += [(i,) for i in range(self.directions)]
        if order >= 2:
            components += [(i, j) for i in range(self.curved) for j in range(i, self.directions)]
        return components

    @cached_property
    def second(self) -> Ints:
        """The places of the second derivatives on a solution's last axis, shape (curved, directions)."""
        place = {component: index for index, component in enumerate(self.components(2))}
        table = [[place[min(i, j), max(i, j)] for j in range(self.directions)] for i in range(self.curved)]
        return np.array(table, dtype=np.int64).reshape(self.curved, self.directions)
