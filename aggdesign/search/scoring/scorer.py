"""The scorer, through which alone the algorithms judge a design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.search.criteria.base import Criterion
from aggdesign.search.design import Design, Group

_LARGEST_EXPONENT = 700


def efficiency_of(gain: float) -> float:
    """The efficiency that a difference of two scores stands for, short of overflow."""
    return math.exp(min(gain, _LARGEST_EXPONENT))


class Scorer(ABC):
    """Says how good designs are. A subclass needs only `score`; the rest makes a search faster or clearer.

    A score is a logarithm, scaled so that `exp(a - b)` is the efficiency of a against b: the factor by
    which b needs more subjects to do as well. It depends on the design alone, whatever was scored before,
    and is -inf for a design that cannot be used. A scorer can be pickled.
    """

    budget: int = 200_000
    """About how many candidates one search of the times may spend."""
    step: float = 1e-4
    """The relative step for finite differences. It must be well above the numerical error of the scores."""
    tolerance: float = 1e-7
    """Gains below this are not worth pursuing."""

    @abstractmethod
    def score(self, design: Design) -> float:
        """The score of one design."""

    def score_each(self, designs: Sequence[Design]) -> Floats:
        """The scores (designs,) of designs that may differ in anything."""
        return np.array([self.score(design) for design in designs])

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """The scores of one design at many other times.

        Args:
            design: Gives everything but the times.
            times: An array (..., samples) for each group. Their leading axes broadcast against each other.

        Returns:
            The scores, in the shape of the broadcast leading axes.
        """
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in times))
        blocks = [np.broadcast_to(block, (*shape, block.shape[-1])) for block in times]
        designs = []
        for index in np.ndindex(shape):
            groups = (group._replace(times=block[index]) for group, block in zip(design, blocks, strict=True))
            designs.append(tuple(groups))
        return self.score_each(designs).reshape(shape)

    def surrogate(self) -> "Scorer":
        """A cheaper likeness to explore with. Its best designs are then polished with this scorer."""
        return self

    def interpolating(self) -> "Scorer":
        """A likeness for scoring many whole designs with the same arms, if that saves much."""
        return self

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """At which of these times the model has a value for this output."""
        return np.ones(len(times), dtype=np.bool_)

    def fault(self, group: Group) -> str:
        """Why this group cannot be scored, where that is known; else ""."""
        return ""

    def fault_in(self, design: Design) -> str:
        """Why this design cannot be scored, where that is known; else ""."""
        for group in design:
            if reason := self.fault(group):
                return reason
        return ""

    def estimable(self, design: Design) -> bool:
        """Whether the design can estimate all that the criterion asks for."""
        return bool(np.isfinite(self.score(design)))


class CriterionScorer(Scorer):
    """A scorer whose scores are those of the problem's criterion, so that results can quote them."""

    criterion: Criterion

    def afresh(self) -> "CriterionScorer":
        """The scorer to quote figures by. If this one draws at random, a search has fitted those draws."""
        return self
