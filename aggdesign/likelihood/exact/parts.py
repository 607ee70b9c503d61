"""A schedule's items in groups that share no random effect, and so are independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.likelihood.exact.conditional import at_pilots, closed_forms
from aggdesign.likelihood.exact.subjects import Subjects


class Part(NamedTuple):
    """Items, by their places in `Subjects.items`, with the random effects that they depend on.

    An item that is listed twice is observed twice.
    """

    subjects: Subjects
    items: tuple[int, ...]
    effects: tuple[int, ...]

    def columns(self, items: Sequence[int] | None = None) -> Ints:
        """The samples of these items, or of all."""
        chosen = self.items if items is None else items
        return np.concatenate([self.subjects.items[item] for item in chosen])

    def normals(self, own: Floats) -> Floats:
        """z for all the model's effects, from that of the part's own, (subjects, effects)."""
        normals = np.zeros((len(own), self.subjects.effects))
        normals[:, self.effects] = own
        return normals

    @property
    def root(self) -> Floats:
        """The slopes of all the random effects in the part's own z."""
        return self.subjects.root[:, self.effects]

    def precisions(self) -> Floats:
        """(pilots, effects, effects): what the data of each pilot would add to the precision of its z."""
        effects = self.subjects.effects
        of_items = at_pilots(self.subjects).information[self.items, :, :effects, :effects]
        return self.root.T @ of_items.sum(axis=0) @ self.root

    def variance_slopes(self) -> Floats:
        """(parameters, effects, effects): the derivatives in theta of the covariance of the part's z."""
        own = np.ix_(range(len(self.subjects.theta)), self.effects, self.effects)
        halves = np.linalg.solve(self.subjects.root, self.subjects.root_slopes)[own]
        return halves + halves.swapaxes(1, 2)


def split(subjects: Subjects, items: Sequence[int]) -> tuple[Floats, list[Part]]:
    """The information in those of the items that no random effect moves, and the parts of the others."""
    size = len(subjects.theta)
    moves = subjects.kept("moves", lambda: _moving_effects(subjects))
    fixed = []
    groups: list[tuple[set[int], list[int]]] = []
    for item in items:
        effects = set(moves[item])
        if not effects:
            fixed.append(item)
            continue
        joined = [item]
        for group in [group for group in groups if group[0] & effects]:
            groups.remove(group)
            effects |= group[0]
            joined += group[1]
        groups.append((effects, joined))
    closed = closed_forms(subjects)[fixed].sum(axis=0) if fixed else np.zeros((size, size))
    return closed, [Part(subjects, tuple(sorted(own)), tuple(sorted(effects))) for effects, own in groups]


def _moving_effects(subjects: Subjects) -> list[list[int]]:
    """For each item, the effects that move it, and those that are or could be correlated with them."""
    if not subjects.effects:
        return [[] for _ in subjects.items]
    diagonals = at_pilots(subjects).information.diagonal(axis1=2, axis2=3)
    moves = (diagonals[..., : subjects.effects] != 0).any(axis=1)
    return [np.flatnonzero(row).tolist() for row in moves @ _are_linked(subjects)]


def _are_linked(subjects: Subjects) -> Bools:
    population = subjects.population
    is_linked = (
        (population.omega_fixed != 0)
        | population.omega_basis.any(axis=0)
        | np.eye(subjects.effects, dtype=bool)
    )
    return np.linalg.matrix_power(is_linked, subjects.effects)
