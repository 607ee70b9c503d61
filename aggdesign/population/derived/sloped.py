"""Numbers that carry their derivatives, and arithmetic on them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.compiler.formula import Formula
from aggdesign.study.language.expressions import Expression, Name, Number
from aggdesign.study.language.parser import names_in


class Sloped(NamedTuple):
    """A number for each of some subjects, with its derivatives.

    Attributes:
        value: (rows,). It is NaN for a subject who has none.
        slopes: (rows, columns). With no columns, only values are worked out. NaN beside a finite value
            means that there is no exact derivative.
    """

    value: Floats
    slopes: Floats

    @classmethod
    def constant(cls, value: float | Floats, shape: tuple[int, int]) -> "Sloped":
        """A number whose derivatives are 0. `shape` is (rows, columns)."""
        return cls(np.full(shape[0], value, dtype=np.float64), np.zeros(shape))


def calculated(expression: Expression, inputs: Mapping[str, Sloped], shape: tuple[int, int]) -> Sloped:
    """The expression of these inputs, by the chain rule. `shape` is (rows, columns)."""
    if isinstance(expression, Name):
        return inputs[expression.name]
    if isinstance(expression, Number):
        return Sloped.constant(expression.value, shape)
    formula, names = _formula(expression)
    points = np.empty((shape[0], len(names)))
    for column, name in enumerate(names):
        points[:, column] = inputs[name].value
    slopes = np.zeros(shape)
    if shape[1] and names:
        partials = formula.gradient(points)
        for partial, name in zip(partials.T[:, :, None], names, strict=True):
            inner = inputs[name].slopes
            # A factor of 0 counts even where the other is infinite or unknown.
            slopes += np.where((inner == 0) | (partial == 0), 0.0, partial * inner)
    return Sloped(formula.value(points), slopes)


@lru_cache(maxsize=4096)
def _formula(expression: Expression) -> tuple[Formula, tuple[str, ...]]:
    names = tuple(dict.fromkeys(names_in(expression)))
    return Formula(expression, names), names
