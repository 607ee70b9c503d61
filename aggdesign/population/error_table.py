"""Where the outputs' error parameters lie in theta. What they mean is for `aggdesign.observation` to say."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.study import Output
from aggdesign.study.model.output import ERROR_COLUMNS

NOT_ESTIMATED = -1
"""In place of an index into theta."""


class OutputTraits(NamedTuple):
    """What decides which distribution serves an output, and what that distribution must be able to do."""

    name: str
    distribution: str
    has_limit: bool
    """Whether it has either limit of quantification."""
    is_autocorrelated: bool
    has_sd: bool


class ErrorTable:
    """The error parameters as a table with a row an output, and with `ERROR_COLUMNS`.

    The table is linear in theta: `fixed + theta @ basis`.

    Args:
        outputs: By name, in the order of the rows.
        names: The names of theta's entries. By default there are none, and every value is as given.

    Attributes:
        traits: Those of each output.
        fixed: (outputs, columns), with 0 for what is estimated.
        basis: (parameters, outputs, columns), with a 1 where an entry of theta goes.
        places: (outputs, columns): the index in theta of each cell, or `NOT_ESTIMATED`.
        most_arguments: The most that any output has, besides its prediction.
    """

    def __init__(self, outputs: Mapping[str, Output], names: Sequence[str] = ()) -> None:
        self.traits = tuple(
            OutputTraits(
                name,
                output.distribution,
                _has_limit(output),
                bool(output.autocorrelation),
                output.sd is not None,
            )
            for name, output in outputs.items()
        )
        self._outputs = tuple(outputs.values())
        self.most_arguments = max((len(output.arguments) for output in self._outputs), default=0)
        shape = (len(outputs), len(ERROR_COLUMNS))
        self.fixed = np.array([output.error_row for output in outputs.values()], np.float64).reshape(shape)
        self.basis = np.zeros((len(names), *shape))
        self.places = np.full(shape, NOT_ESTIMATED, np.int64)
        for row, (name, output) in enumerate(outputs.items()):
            for kind, _ in output.error_parameters:
                if f"{kind}.{name}" in names:
                    self._estimate(row, ERROR_COLUMNS.index(kind), names.index(f"{kind}.{name}"))
        self._flat_basis = self.basis.reshape(len(names), self.fixed.size).T.copy()

    @cached_property
    def estimated_columns(self) -> Ints:
        """The columns in which any cell is estimated."""
        return np.flatnonzero(self.basis.any(axis=(0, 1)))

    @cached_property
    def estimated_basis(self) -> Floats:
        """Those columns of `basis`."""
        return self.basis.take(self.estimated_columns, axis=2)

    @cached_property
    def limits(self) -> Floats:
        """Each output's lower limit of quantification on the scale of its error, or -inf."""
        return np.array([_scaled(output, output.lloq, -math.inf) for output in self._outputs])

    @cached_property
    def upper_limits(self) -> Floats:
        """Each one's upper limit, or inf."""
        return np.array([_scaled(output, output.uloq, math.inf) for output in self._outputs])

    @cached_property
    def has_sd(self) -> Bools:
        """Whether each output states its `sd`."""
        return np.array([traits.has_sd for traits in self.traits])

    @cached_property
    def is_transformed(self) -> Bools:
        """Whether each output's error is on a logarithmic scale."""
        return np.array([output.transform is not None for output in self._outputs])

    def at(self, theta: Floats) -> Floats:
        """The table (outputs, columns) at these values, on their natural scale."""
        return self.fixed + self._flat_basis.dot(theta).reshape(self.fixed.shape)

    def _estimate(self, row: int, column: int, place: int) -> None:
        self.fixed[row, column] = 0.0
        self.basis[place, row, column] = 1.0
        self.places[row, column] = place


def _has_limit(output: Output) -> bool:
    return output.lloq is not None or output.uloq is not None


def _scaled(output: Output, limit: float | None, when_absent: float) -> float:
    if limit is None:
        return when_absent
    if output.transform is None:
        return limit
    return math.log(limit) if output.transform == "log" else math.log10(limit)
