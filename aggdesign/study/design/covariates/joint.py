"""All of an arm's covariates together: from standard normal numbers to each subject's values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError, suggestion
from aggdesign.study.design.covariates.changing import Changing
from aggdesign.study.design.covariates.distributions import Drawn, chances_of
from aggdesign.study.design.covariates.forms import Correlation, Covariate
from aggdesign.study.design.covariates.population_file import PopulationFile, ReadPopulation, Rows
from aggdesign.study.language.evaluation import Values, names_used, value_of

START = -math.inf
"""The time that stands for a subject's values before any change."""


class JointCovariates:
    """The joint distribution of one arm's covariates. Get it from `Arm.joint_covariates`.

    A subject is known by the values of the `drawn` covariates. All others follow from those and the time.

    Attributes:
        order: Every covariate's name, each after those that it uses.
        uses: The covariates that each is computed from, or that its mean depends on.
        scored: Those that are typed with a spread, and so take a normal score each, in alphabetical order.
        columns: Those that a row of the population file gives. One that is also typed is not among them.
        drawn: Both kinds together, in alphabetical order.
        has_file: Whether the arm has a population file. Until that is read, the `columns` are the names
            that other covariates use, and no subject can be drawn.
    """

    def __init__(
        self,
        covariates: Mapping[str, Covariate],
        correlations: Sequence[Correlation],
        occasions: Sequence[float],
        population: PopulationFile | None = None,
    ) -> None:
        self.covariates = covariates
        self.correlations = correlations
        self.occasions = occasions
        self.has_file = population is not None
        self._rows: Rows | None = population.rows if isinstance(population, ReadPopulation) else None
        uses = {name: _uses_of(item) for name, item in covariates.items()}
        in_file: Iterable[str] = ()
        if self.has_file:
            in_file = self._rows.columns if self._rows else {name for used in uses.values() for name in used}
        self.columns = tuple(sorted(name for name in in_file if name not in covariates))
        self.scored = tuple(sorted(name for name, item in covariates.items() if _is_drawn(item)))
        self.drawn = tuple(sorted(self.scored + self.columns))
        self.uses = dict.fromkeys(self.columns, ()) | uses
        self.order = _in_order(self.uses)

    @property
    def rows(self) -> Rows:
        """The subjects of the population file."""
        if self._rows is None:
            fix = "Pass the study to one of aggdesign's commands"
            raise InputError("The arm's population file has not been read", fix)
        return self._rows

    @property
    def dimension(self) -> int:
        """How many independent standard normal numbers make one subject. The last picks a row of any file."""
        return len(self.scored) + bool(self.columns)

    @cached_property
    def change_times(self) -> tuple[float, ...]:
        """The times at which any covariate changes."""
        changing = [item for item in self.covariates.values() if isinstance(item, Changing)]
        return tuple(sorted({time for item in changing for time, _ in item.steps(self.occasions)[1:]}))

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """Those that differ between subjects: the drawn ones, and any that are computed from them."""
        return self._following(self.drawn)

    @cached_property
    def changing(self) -> tuple[str, ...]:
        """Those that change over time, with any that are computed from them."""
        steps = [name for name, item in self.covariates.items() if isinstance(item, Changing)]
        return self._following(steps)

    def _following(self, names: Iterable[str]) -> tuple[str, ...]:
        """These covariates, and all that depend on them."""
        found = set(names)
        for name in self.order:
            if not found.isdisjoint(self.uses[name]):
                found.add(name)
        return tuple(name for name in self.order if name in found)

    def sources(self, names: Iterable[str]) -> set[str]:
        """These covariates, and all that they depend on. Other names are left out."""
        found = {name for name in names if name in self.uses}
        for name in reversed(self.order):
            if name in found:
                found.update(self.uses[name])
        return found

    def draw(self, normals: Floats) -> dict[str, Floats]:
        """The `drawn` covariates of subjects who are rows of independent normals, (subjects, dimension)."""
        if not self.columns:
            return self.subjects(normals)
        count = self.rows.count
        rows = np.minimum((chances_of(normals[:, -1]) * count).astype(np.int64), count - 1)
        return self.subjects(normals[:, :-1], rows)

    def subjects(self, normals: Floats, rows: Ints | None = None) -> dict[str, Floats]:
        """As `draw`, from independent normals for the `scored` covariates and each one's row of the file."""
        correlated = normals @ self._copula_root.T if self.correlations else normals
        scores = dict(zip(self.scored, correlated.T, strict=True))
        values: dict[str, Any] = {name: self.rows.columns[name][rows] for name in self.columns}
        for name in self.order:
            item = self.covariates.get(name)
            if isinstance(item, Drawn) and name in scores:
                values[name] = item.at(scores[name], values)
            elif name not in values:
                values[name] = self._settled(name, values, START)
        return {name: values[name] for name in self.drawn}

    def values(self, drawn: Values, time: float = START) -> dict[str, Any]:
        """Every covariate at a time, for subjects with these `drawn` values. Any left out are typical."""
        typical = self.rows.typical if self.has_file else {}
        values: dict[str, Any] = {name: drawn.get(name, typical[name]) for name in self.columns}
        for name in self.order:
            if name not in values:
                values[name] = drawn[name] if name in drawn else self._settled(name, values, time)
        return values

    def linked(self, names: Iterable[str]) -> set[str]:
        """These covariates with their `sources`, and all that a correlation or a file's rows tie to those.

        Once the drawn ones among them are held at numbers, any other that is drawn in the usual way has
        its right distribution given those numbers.
        """
        ties = [set(self.columns), *(set(pair.between) for pair in self.correlations)]
        found = self.sources(names)
        while more := {name for tie in ties if tie & found for name in tie} - found:
            found = self.sources(found | more)
        return found

    def _settled(self, name: str, others: Values, time: float) -> Any:
        item = self.covariates[name]
        if isinstance(item, Drawn):
            return item.typical(others)
        if isinstance(item, Changing):
            return item.at(time, self.occasions)
        return value_of(item, others)

    @cached_property
    def correlation_matrix(self) -> Floats:
        """That of the normal scores of the `scored` covariates."""
        matrix = np.eye(len(self.scored))
        for correlation in self.correlations:
            first, second = map(self.scored.index, correlation.between)
            matrix[first, second] = matrix[second, first] = correlation.corr
        return matrix

    @cached_property
    def _copula_root(self) -> Floats:
        return np.linalg.cholesky(self.correlation_matrix)


def _is_drawn(item: Covariate) -> bool:
    return isinstance(item, Drawn) and item.varies


def _uses_of(item: Covariate) -> tuple[str, ...]:
    if isinstance(item, Drawn):
        return item.uses
    return names_used(item) if isinstance(item, str) else ()


def _in_order(uses: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    if not any(uses.values()):
        return tuple(uses)
    for name, used in uses.items():
        for other in used:
            if other not in uses:
                fix = suggestion(other, uses) or "Add it to the arm's covariates"
                raise InputError(f"This arm has no covariate '{other}'", fix, f"covariates.{name}")
    try:
        return tuple(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        cause = f"These covariates are defined in a circle: {' uses '.join(circle)}"
        raise InputError(cause, "Give one of them without the others", f"covariates.{circle[0]}") from None
