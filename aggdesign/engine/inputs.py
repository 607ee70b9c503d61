"""The columns of the matrix of individual parameters, and of the derivatives that come back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from aggdesign.core.arrays import Ints

Link = Literal["log", "identity", "logit"]


class Input(NamedTuple):
    """One column: a parameter on the scale where its random effect is added, or a subject's covariate."""

    name: str
    link: Link = "identity"
    occasion: int | None = None
    """Set for a shift that is added to the parameter of this name during that occasion only."""


@dataclass(frozen=True)
class Signature:
    """What a predictor takes and gives.

    A prediction comes with its derivatives along the last axis: the value; then the first derivatives in
    the first `directions` inputs; then second derivatives (i, j) for i < `curved` and i <= j < `directions`,
    with j running fastest.
    """

    inputs: tuple[Input, ...]
    outputs: tuple[tuple[str, str | None], ...]
    """Each output's name and transform (None, "log" or "log10"). Predictions are on that scale."""
    directions: int = 0
    curved: int = 0
    relative: tuple[str, ...] = ()
    """Outputs whose relative error matters however small they get. Transformed ones always count."""

    def components(self, order: int) -> list[tuple[int, ...]]:
        """The directions that each place on the last axis is differentiated in."""
        first = [(i,) for i in range(self.directions)]
        second = [(i, j) for i in range(self.curved) for j in range(i, self.directions)]
        return [(), *(first if order >= 1 else []), *(second if order >= 2 else [])]

    @cached_property
    def second(self) -> Ints:
        """`second[i, j]` is the place of the derivative in inputs i < `curved` and j < `directions`."""
        place = {component: index for index, component in enumerate(self.components(2))}
        table = [[place[min(i, j), max(i, j)] for j in range(self.directions)] for i in range(self.curved)]
        return np.array(table, dtype=np.int64).reshape(self.curved, self.directions)
