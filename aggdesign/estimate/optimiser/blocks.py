"""Correlated random effects in Cholesky coordinates, with structural zeros and fixed entries."""

import math
from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools, Floats, any_along
from aggdesign.population.population import Population

_WIDEST_ANGLE = math.asin(1 - 1e-6)
_VANISHED = 1e-5
"""A variance or a pivot that has fallen to this share counts as being at its bound of 0."""
_SIZE_OF_ZERO = 0.1
"""The order of magnitude that is assumed of a variance whose value is 0."""
_COMPLEX_STEP = 1e-30
"""The imaginary part that carries derivatives through `Block.entries`."""


class Block:
    """Random effects linked by covariances, as `factor @ factor.T`.

    Each estimated entry of the block owns one coordinate: the entry of the factor in its place. Fixed
    entries and zeros determine theirs. Two kinds of coordinate differ, so that the edge of the
    positive semi-definite matrices is a plain bound. A pivot with nothing below it is squared. In the
    row of a fixed variance, a coordinate is the arcsine of a partial correlation.

    Args:
        population: The owner of the random effects.
        members: The block's random effects, in the order of the factor's rows.
        linked: Which of the population's random effects have a covariance, (effects, effects).

    Attributes:
        fixed: The block's covariance matrix, with 0 for what is estimated, (members, members).
        place: The coordinate of each entry of the lower triangle, or -1 where it is not estimated.
        variances: The members' variances in the study.
        indices: The place in theta of each estimated entry. The rest, too, have one item a coordinate.
        rows: Its row in the block.
        columns: Its column.
        squared: Whether its coordinate is a squared pivot.
        angles: Whether that is an arcsine.
        plain: Whether that is the factor's own entry.
        lower: The coordinate's lower bound.
        upper: Its upper bound.
        size: Its order of magnitude.
    """

    def __init__(self, population: Population, members: list[int], linked: Bools) -> None:
        inside = np.ix_(members, members)
        self.fixed = population.omega_fixed[inside]
        basis = np.tril([matrix[inside] for matrix in population.omega_basis])
        self.indices, self.rows, self.columns = np.nonzero(basis)
        self.place = np.full(self.fixed.shape, -1)
        self.place[self.rows, self.columns] = np.arange(len(self.indices))

        has_entries_below = any_along(np.tril(linked[inside], -1), 0)
        self.squared = (self.rows == self.columns) & ~has_entries_below[self.columns]
        self.angles = self.place[self.rows, self.rows] < 0
        self.plain = ~self.squared & ~self.angles

        self.lower = np.where(self.squared, 0.0, -np.inf)
        self.lower[self.angles] = -_WIDEST_ANGLE
        self.upper = np.where(self.angles, _WIDEST_ANGLE, np.inf)
        self.variances = np.diag(population.omega(population.theta))[members]
        row_variances = np.where(self.variances > 0, self.variances, _SIZE_OF_ZERO)[self.rows]
        self.size = np.where(self.squared, row_variances, np.sqrt(row_variances))
        self.size[self.angles] = 1.0

    def coordinates(self, entries: Floats) -> Floats:
        """The coordinates of these estimated entries. A singular block is moved slightly inside."""
        matrix = self.fixed.copy()
        matrix[self.rows, self.columns] = entries
        factor = np.zeros_like(matrix)
        x = np.zeros(len(entries))
        for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
            place = self.place[i, j]
            remainder = matrix[i, j] - factor[i, :j] @ factor[j, :j]
            if i == j:
                least = 1e-4 * self.size[place] ** 2 if place >= 0 and self.plain[place] else 0.0
                factor[i, i] = math.sqrt(max(remainder, least))
            elif factor[j, j] > 0:
                factor[i, j] = remainder / factor[j, j]
            if place < 0:
                continue
            if self.angles[place]:
                room = math.sqrt(max(matrix[i, i] - factor[i, :j] @ factor[i, :j], 1e-300))
                partial_correlation = min(1.0, max(-1.0, factor[i, j] / room))
                x[place] = math.asin(partial_correlation)
            elif self.squared[place]:
                x[place] = factor[i, j] ** 2
            else:
                x[place] = factor[i, j]
        return x

    def entries(self, x: Floats) -> tuple[Floats, Floats]:
        """The estimated entries and their Jacobian in `x`; NaN where the fixed entries cannot hold.

        The Jacobian comes from complex steps, one for each coordinate, along the last axis of every array.
        """
        count = len(x)
        size = len(self.fixed)
        probes = x[:, None] + 1j * _COMPLEX_STEP * np.eye(count)
        factor = np.zeros((size, size, count), dtype=np.complex128)
        entries = np.empty((count, count), dtype=np.complex128)
        for i in range(size):
            for j in range(i + 1):
                place = self.place[i, j]
                from_earlier_columns = (factor[i, :j] * factor[j, :j]).sum(axis=0)
                if place < 0:
                    remainder = self.fixed[i, j] - from_earlier_columns
                    factor[i, j] = _pivot_for(remainder) if i == j else _entry_for(remainder, factor[j, j])
                    continue
                if self.squared[place]:
                    entries[place] = from_earlier_columns + probes[place]
                    continue
                if self.angles[place]:
                    room = _pivot_for(self.fixed[i, i] - (factor[i, :j] ** 2).sum(axis=0))
                    factor[i, j] = np.sin(probes[place]) * room
                else:
                    factor[i, j] = probes[place]
                entries[place] = from_earlier_columns + factor[i, j] * factor[j, j]
        if np.isnan(factor).any():
            entries[:] = np.nan
        return entries[:, 0].real, entries.imag / _COMPLEX_STEP

    def added_curvature(self, gradient: Floats) -> Floats:
        """The convex part of the curvature that squaring the factor adds; it matters as a pivot nears 0.

        Args:
            gradient: Of the objective, in the estimated entries.
        """
        slopes = np.zeros_like(self.fixed)
        slopes[self.rows, self.columns] = gradient
        eigenvalues, vectors = np.linalg.eigh(slopes + slopes.T)
        convex = (vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T
        in_same_column = (self.columns[:, None] == self.columns) & self.plain[:, None] & self.plain
        return convex[np.ix_(self.rows, self.rows)] * in_same_column

    def at_bound(self, x: Floats) -> Bools:
        """The covariances of each effect that the earlier ones determine, and variances near 0."""
        entries = self.entries(x)[0]
        on_diagonal = self.rows == self.columns
        variances = np.diag(self.fixed).copy()
        variances[self.rows[on_diagonal]] = entries[on_diagonal]
        vanished = variances <= _VANISHED * self.variances

        squared_pivots = np.where(self.squared, x, x**2)
        has_no_pivot = on_diagonal & (squared_pivots <= _VANISHED * entries)
        is_fully_correlated = self.angles & (np.abs(x) >= _WIDEST_ANGLE)
        in_determined_row = np.isin(self.rows, self.rows[has_no_pivot | is_fully_correlated])
        return vanished[self.rows] | vanished[self.columns] | (in_determined_row & ~on_diagonal)


def _pivot_for(remainder: np.ndarray) -> np.ndarray | float:
    """The pivot that supplies the remainder of a fixed variance. NaN if that is below 0 beyond rounding."""
    if remainder[0].real > 0:
        return np.sqrt(remainder)
    return 0.0 if remainder[0].real > -1e-14 else math.nan


def _entry_for(remainder: np.ndarray, pivot: np.ndarray) -> np.ndarray | float:
    """The entry below a pivot that supplies the remainder of a fixed covariance. NaN if none can."""
    if pivot[0].real != 0:
        return remainder / pivot
    return 0.0 if remainder[0].real == 0 else math.nan


def blocks(population: Population) -> Iterator[Block]:
    """The groups of two or more linked random effects in which something is estimated."""
    estimated = any_along(population.omega_basis != 0, 0)
    linked = (population.omega_fixed != 0) | estimated
    np.fill_diagonal(linked, False)
    ungrouped = set(np.flatnonzero(linked.any(axis=0)).tolist())
    while ungrouped:
        members = [min(ungrouped)]
        for member in members:  # The list grows until it holds all that are linked to it.
            members += [other for other in np.flatnonzero(linked[member]).tolist() if other not in members]
        ungrouped -= set(members)
        if estimated[np.ix_(members, members)].any():
            yield Block(population, _elimination_order(members, linked, np.diag(estimated)), linked)


def _elimination_order(members: list[int], linked: Bools, estimated: Bools) -> list[int]:
    """An order in which zeros of the block stay zeros of its factor where they can; fixed variances lead."""
    order = []
    remaining = sorted(members)

    def cost(member: int) -> tuple[int, bool]:
        neighbours = [other for other in remaining if linked[member, other]]
        zeros_filled = int((~linked[np.ix_(neighbours, neighbours)]).sum()) - len(neighbours)
        return zeros_filled, bool(estimated[member])

    while remaining:
        cheapest = min(remaining, key=cost)
        order.append(cheapest)
        remaining.remove(cheapest)
    return order
