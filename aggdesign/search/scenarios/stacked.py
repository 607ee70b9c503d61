"""The information under several scenarios as one array, which adds up over subjects as each part does."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.criteria.factorisation import RIDGE
from aggdesign.search.design import Design, Group
from aggdesign.search.scoring.combined import CombinedScorer
from aggdesign.search.scoring.information import InformationScorer

_SHARPNESS_A_DAMPING = 6.0
"""A sharper blend curves more, and the multiplicative algorithm then overshoots unless its steps shrink."""


class StackedScorer(CombinedScorer, InformationScorer):
    """A smooth blend of classical scorers, in the form that the equivalence theorem needs.

    Its one "matrix" is a row (1, entries) that holds each part's matrices, one for each parameter set.
    """

    parts: tuple[InformationScorer, ...]

    def __init__(self, combined: CombinedScorer) -> None:
        CombinedScorer.__init__(self, combined.parts, combined.blend, combined.baselines)
        own = self.parts[0]
        self.problem = own.problem
        self.parameter_sets = own.parameter_sets[:1]
        self.prior = _row([part.priors for part in self.parts])
        self.priors = self.prior[None]
        self.criterion = _Blended(self, [part.criterion for part in self.parts])

    def per_subject(self, groups: Sequence[Group]) -> list[Floats]:
        """(1, 1, entries) for each group."""
        by_part = [part.per_subject(groups) for part in self.parts]
        return [_row(of_group)[None] for of_group in zip(*by_part, strict=True)]

    def information_at(self, index: int, group: Group, times: Floats) -> Floats:
        """(..., 1, entries)."""
        by_part = []
        for part in self.parts:
            by_set = [part.information_at(one, group, times) for one in range(len(part.parameter_sets))]
            by_part.append(np.stack(by_set, axis=-3))
        return _row(by_part)


class _Blended(Criterion):
    """The blend of each part's criterion, as a function of the row."""

    def __init__(self, scorer: StackedScorer, criteria: Sequence[Criterion]) -> None:
        own = criteria[0]
        super().__init__(own.study, own.population, own.theta)
        self.scorer = scorer
        self.criteria = criteria
        damping = 1 + scorer.blend.sharpness / _SHARPNESS_A_DAMPING
        self.multiplicative_exponent = (own.multiplicative_exponent or 1.0) / damping  # type: ignore[misc]

    def for_design(self, design: Design) -> Criterion:
        """Each part's for this design."""
        return _Blended(self.scorer, [part.criterion.for_design(design) for part in self.scorer.parts])

    def values(self, information: Floats, ridge: float = RIDGE) -> Floats:
        """The blend (...) for rows (..., 1, entries)."""
        return self.scorer.combine(self._scores(information, ridge))

    def slope(self, information: Floats) -> Floats:
        """By the chain rule."""
        shares = self.scorer.blend.slopes(np.array(self._scores(information, RIDGE)) - self.scorer.offsets)
        slopes = []
        for share, criterion, matrices in zip(shares, self.criteria, self._parts(information), strict=True):
            slopes.append(share / len(matrices) * np.array([criterion.slope(matrix) for matrix in matrices]))
        return _row(slopes)

    def measure(self, score: float) -> float:
        """A blend has no scale of its own."""
        return score

    def _scores(self, row: Floats, ridge: float) -> list[Floats]:
        pairs = zip(self.criteria, self._parts(row), strict=True)
        return [criterion.values(matrices, ridge).mean(axis=-1) for criterion, matrices in pairs]

    def _parts(self, row: Floats) -> Iterator[Floats]:
        """Each part's matrices (..., sets, p, p)."""
        start = 0
        for part in self.scorer.parts:
            sets = len(part.parameter_sets)
            end = start + sets * part.prior.size
            yield row[..., 0, start:end].reshape(*row.shape[:-2], sets, *part.prior.shape)
            start = end


def _row(by_part: Sequence[Floats]) -> Floats:
    """(..., 1, entries) from each part's matrices (..., sets, p, p)."""
    return np.concatenate([matrices.reshape(*matrices.shape[:-3], 1, -1) for matrices in by_part], axis=-1)
