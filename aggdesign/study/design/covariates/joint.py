"""All of an arm's covariates together: from standard normal numbers to each subject's values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.study.design.covariates.changing import Changing
from aggdesign.study.design.covariates.distributions import Drawn
from aggdesign.study.design.covariates.forms import Correlation, Covariate
from aggdesign.study.language.evaluation import Values, names_used, value_of

START = -math.inf
"""The time that stands for a subject's values before any change."""


class JointCovariates:
    """The joint distribution of one arm's covariates. Get it from `Arm.joint_covariates`.

    A subject is known by the values of the `drawn` covariates. All others follow from those and the time.

    Attributes:
        order: Every covariate's name, each after those that it uses.
        drawn: The names of those that are drawn for each subject, in alphabetical order.
    """

    def __init__(
        self,
        covariates: Mapping[str, Covariate],
        correlations: Sequence[Correlation],
        occasions: Sequence[float],
    ) -> None:
        self.covariates = covariates
        self.correlations = correlations
        self.occasions = occasions
        self.drawn = tuple(sorted(name for name, item in covariates.items() if _is_drawn(item)))
        self._uses = {name: _uses_of(item) for name, item in covariates.items()}
        self.order = _in_order(self._uses)

    @property
    def dimension(self) -> int:
        """How many independent standard normal numbers make one subject."""
        return len(self.drawn)

    @cached_property
    def change_times(self) -> tuple[float, ...]:
        """The times at which any covariate changes."""
        changing = [item for item in self.covariates.values() if isinstance(item, Changing)]
        return tuple(sorted({time for item in changing for time, _ in item.steps(self.occasions)[1:]}))

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """Those that differ between subjects: the drawn ones, and any that are computed from them."""
        return tuple(name for name in self.order if self.sources([name]).intersection(self.drawn))

    @cached_property
    def changing(self) -> tuple[str, ...]:
        """Those that change over time, with any that are computed from them."""
        steps = [name for name, item in self.covariates.items() if isinstance(item, Changing)]
        return tuple(name for name in self.order if self.sources([name]).intersection(steps))

    def sources(self, names: Iterable[str]) -> set[str]:
        """These covariates, and all that they depend on. Other names are left out."""
        found = {name for name in names if name in self._uses}
        for name in reversed(self.order):
            if name in found:
                found.update(self._uses[name])
        return found

    def draw(self, normals: Floats) -> dict[str, Floats]:
        """The `drawn` covariates of subjects who are rows of independent normals, (subjects, dimension)."""
        correlated = normals @ self._copula_root.T if self.correlations else normals
        scores = dict(zip(self.drawn, correlated.T, strict=True))
        values: dict[str, Any] = {}
        for name in self.order:
            item = self.covariates[name]
            if isinstance(item, Drawn) and name in scores:
                values[name] = item.at(scores[name], values)
            else:
                values[name] = self._settled(item, values, START)
        return {name: values[name] for name in self.drawn}

    def values(self, drawn: Values, time: float = START) -> dict[str, Any]:
        """Every covariate at a time, for subjects with these `drawn` values. Any left out are typical."""
        values: dict[str, Any] = {}
        for name in self.order:
            values[name] = (
                drawn[name] if name in drawn else self._settled(self.covariates[name], values, time)
            )
        return values

    def _settled(self, item: Covariate, others: Values, time: float) -> Any:
        if isinstance(item, Drawn):
            return item.typical(others)
        if isinstance(item, Changing):
            return item.at(time, self.occasions)
        return value_of(item, others)

    @cached_property
    def _copula_root(self) -> Floats:
        """Cholesky's factor of the correlation matrix of the scores."""
        matrix = np.eye(len(self.drawn))
        for correlation in self.correlations:
            first, second = map(self.drawn.index, correlation.between)
            matrix[first, second] = matrix[second, first] = correlation.corr
        return np.linalg.cholesky(matrix)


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
