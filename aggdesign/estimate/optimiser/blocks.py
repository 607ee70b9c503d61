"""Correlated random effects in Cholesky coordinates, with structural zeros and fixed entries."""

import math
from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools, Floats, any_along
from aggdesign.population.population import Population

_WIDEST_ANGLE = math.asin(1 - 1e-6)
_SINGULAR = 1e-5
_COMPLEX_STEP = 1e-30


class Block:
    """Random effects linked by covariances, as `factor @ factor.T`.

    Each estimated entry of the block owns one coordinate: the entry of the factor in its place. Fixed
    entries and zeros determine theirs. Two kinds of coordinate differ, so that the edge of the
    positive semi-definite matrices is a plain bound. A pivot with nothing below it is squared. In the
    row of a fixed variance, a coordinate is the arcsine of a partial correlation.
    """

    def __init__(self, population: Population, members: list[int], linked: Bools) -> None:
        inside = np.ix_(members, members)
        self.fixed = population.omega_fixed[inside]
        basis = np.tril([matrix[inside] for matrix in population.omega_basis])
        self.indices, self.rows, self.columns = np.nonzero(basis)
        """The places in theta of the estimated entries, and their places in the block."""
        self.place = np.full(self.fixed.shape, -1)
        self.place[self.rows, self.columns] = np.arange(len(self.indices))
        diagonal = self.rows == self.columns
        self.squared = diagonal & ~any_along(np.tril(linked[inside], -1), 0)[self.columns]
        self.angles = self.place[self.rows, self.rows] < 0
        self.plain = ~self.squared & ~self.angles
        self.variances = np.diag(population.omega(population.theta))[members]
        self.lower = np.where(self.angles, -_WIDEST_ANGLE, np.where(self.squared, 0.0, -np.inf))
        self.upper = np.where(self.angles, _WIDEST_ANGLE, np.inf)
        spread = np.where(self.variances > 0, self.variances, 0.1)[self.rows]
        self.size = np.where(self.angles, 1.0, np.where(self.squared, spread, np.sqrt(spread)))

    def coordinates(self, entries: Floats) -> Floats:
        """The coordinates of these estimated entries. A singular block is moved slightly inside."""
        matrix = self.fixed.copy()
        matrix[self.rows, self.columns] = entries
        factor, x = np.zeros_like(matrix), np.zeros(len(entries))
        for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
            place = self.place[i, j]
            left = matrix[i, j] - factor[i, :j] @ factor[j, :j]
            if i == j:
                least = 1e-4 * self.size[place] ** 2 if place >= 0 and self.plain[place] else 0.0
                factor[i, i] = math.sqrt(max(left, least))
            elif factor[j, j] > 0:
                factor[i, j] = left / factor[j, j]
            if place >= 0 and self.angles[place]:
                room = math.sqrt(max(matrix[i, i] - factor[i, :j] @ factor[i, :j], 1e-300))
                x[place] = math.asin(min(1.0, max(-1.0, factor[i, j] / room)))
            elif place >= 0:
                x[place] = factor[i, j] ** 2 if self.squared[place] else factor[i, j]
        return x

    def entries(self, x: Floats) -> tuple[Floats, Floats]:
        """The estimated entries and their Jacobian in `x`; NaN where the fixed entries cannot hold."""
        count, size = len(x), len(self.fixed)
        probes = x[:, None] + 1j * _COMPLEX_STEP * np.eye(count)
        factor = np.zeros((size, size, count), dtype=np.complex128)
        result = np.empty((count, count), dtype=np.complex128)
        for i in range(size):
            for j in range(i + 1):
                place, shared = self.place[i, j], (factor[i, :j] * factor[j, :j]).sum(axis=0)
                if place < 0:
                    factor[i, j] = _determined(self.fixed[i, j] - shared, None if i == j else factor[j, j])
                elif self.squared[place]:
                    result[place] = shared + probes[place]
                    continue
                elif self.angles[place]:
                    room = _determined(self.fixed[i, i] - (factor[i, :j] ** 2).sum(axis=0), None)
                    factor[i, j] = np.sin(probes[place]) * room
                else:
                    factor[i, j] = probes[place]
                if place >= 0:
                    result[place] = shared + factor[i, j] * factor[j, j]
        if np.isnan(factor).any():
            result[:] = np.nan
        return result[:, 0].real, result.imag / _COMPLEX_STEP

    def bend(self, gradient: Floats) -> Floats:
        """The convex part of the curvature that squaring the factor adds; it matters as a pivot nears 0."""
        slope = np.zeros_like(self.fixed)
        slope[self.rows, self.columns] = gradient
        values, vectors = np.linalg.eigh(slope + slope.T)
        convex = (vectors * np.maximum(values, 0.0)) @ vectors.T
        together = (self.columns[:, None] == self.columns) & self.plain[:, None] & self.plain
        return convex[np.ix_(self.rows, self.rows)] * together

    def at_bound(self, x: Floats) -> Bools:
        """The covariances of each effect that the earlier ones determine, and variances near 0."""
        entries, diagonal = self.entries(x)[0], self.rows == self.columns
        variances = np.diag(self.fixed).copy()
        variances[self.rows[diagonal]] = entries[diagonal]
        vanished = variances <= _SINGULAR * self.variances
        pivots = np.where(self.squared, x, x**2)
        flat = (diagonal & (pivots <= _SINGULAR * entries)) | (self.angles & (np.abs(x) >= _WIDEST_ANGLE))
        return (
            vanished[self.rows] | vanished[self.columns] | (np.isin(self.rows, self.rows[flat]) & ~diagonal)
        )


def _determined(left: np.ndarray, pivot: np.ndarray | None) -> np.ndarray | float:
    """The entry of the factor that supplies what is `left` of a fixed variance (no pivot) or covariance."""
    if pivot is None:
        return np.sqrt(left) if left[0].real > 0 else 0.0 if left[0].real > -1e-14 else math.nan
    return left / pivot if pivot[0].real != 0 else 0.0 if left[0].real == 0 else math.nan


def blocks(population: Population) -> Iterator[Block]:
    """The groups of two or more linked random effects in which something is estimated."""
    estimated = any_along(population.omega_basis != 0, 0)
    linked = (population.omega_fixed != 0) | estimated
    np.fill_diagonal(linked, False)
    left = set(np.flatnonzero(linked.any(axis=0)).tolist())
    while left:
        members = [min(left)]
        for member in members:
            members += [other for other in np.flatnonzero(linked[member]).tolist() if other not in members]
        left -= set(members)
        if estimated[np.ix_(members, members)].any():
            yield Block(population, _elimination_order(members, linked, np.diag(estimated)), linked)


def _elimination_order(members: list[int], linked: Bools, estimated: Bools) -> list[int]:
    """An order in which zeros of the block stay zeros of its factor where they can; fixed variances lead."""
    order, left = [], sorted(members)

    def fill(member: int) -> tuple[int, bool]:
        near = [other for other in left if linked[member, other]]
        return int((~linked[np.ix_(near, near)]).sum()) - len(near), bool(estimated[member])

    while left:
        order.append(min(left, key=fill))
        left.remove(order[-1])
    return order
