"""One score from several scorers: their weighted mean, or the least."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.search.design import Design, Group
from aggdesign.search.scoring.scorer import Scorer


class Blend(NamedTuple):
    """How log efficiencies become one: the logarithm of a weighted power mean of the efficiencies.

    Like each efficiency, that mean is concave in the information and doubles when the information does.

    Attributes:
        weights: One for each, of any sum.
        sharpness: Minus the power. 0 gives the mean of the logarithms, and infinity the least. In between
            it is smooth, and with n equal weights lies within ln(n) / sharpness of the least.
    """

    weights: tuple[float, ...]
    sharpness: float = 0.0

    def of(self, scores: Floats) -> Floats:
        """The blend (...) of scores (..., parts). It is -inf if any of them is."""
        shares = np.array(self.weights) / sum(self.weights)
        if self.sharpness == 0:
            return (scores * shares).sum(axis=-1)
        least = scores.min(axis=-1)
        if self.sharpness == math.inf:
            return least
        with np.errstate(invalid="ignore"):
            terms = shares * np.exp(-self.sharpness * (scores - least[..., None]))
        return np.where(np.isfinite(least), least - np.log(terms.sum(axis=-1)) / self.sharpness, least)

    def slopes(self, scores: Floats) -> Floats:
        """The derivatives (parts,) of a smooth blend in finite scores (parts,). They sum to 1."""
        terms = np.array(self.weights) * np.exp(-self.sharpness * (scores - scores.min()))
        return terms / terms.sum()


class CombinedScorer(Scorer):
    """Scores a design by several scorers at once. They must agree on the order of the outputs.

    Args:
        parts: Any scorers. A search spends the budget of the dearest on each of them.
        blend: How their scores become one. Default: the plain mean.
        baselines: For each part, the design that its scores are taken against, so that they are log
            efficiencies. Only differences in a mean are the same without them.
    """

    def __init__(
        self, parts: Sequence[Scorer], blend: Blend | None = None, baselines: Sequence[Design] = ()
    ) -> None:
        self.parts = tuple(parts)
        self.blend = blend or Blend((1.0,) * len(parts))
        self.baselines = tuple(baselines)
        self.offsets = np.zeros(len(parts))
        if baselines:
            scores = [part.score(design) for part, design in zip(parts, baselines, strict=True)]
            self.offsets = np.where(np.isfinite(scores), scores, 0.0)
        self.budget = min(part.budget for part in parts)
        self.step = max(part.step for part in parts)
        self.tolerance = max(part.tolerance for part in parts)
        self._surrogate: Scorer | None = None

    def score(self, design: Design) -> float:
        """The blend of the parts' scores."""
        return float(self.score_each([design])[0])

    def score_each(self, designs: Sequence[Design]) -> Floats:
        """Each part scores all the designs in one batch."""
        return self.combine([part.score_each(designs) for part in self.parts])

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """Each part takes its own short cuts."""
        return self.combine([part.score_times(design, times) for part in self.parts])

    def combine(self, by_part: Sequence[Floats] | Sequence[float]) -> Floats:
        """The score (...) from each part's own scores (...)."""
        return self.blend.of(np.stack(by_part, axis=-1) - self.offsets)

    def surrogate(self) -> Scorer:
        """That of each part."""
        if self._surrogate is None:
            self._surrogate = self._with_each(lambda part: part.surrogate())
        return self._surrogate

    def interpolating(self) -> Scorer:
        """That of each part."""
        return self._with_each(lambda part: part.interpolating())

    def _with_each(self, likeness: Callable[[Scorer], Scorer]) -> Scorer:
        parts = tuple(map(likeness, self.parts))
        return self if parts == self.parts else CombinedScorer(parts, self.blend, self.baselines)

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """Where every part has a value."""
        return np.all([part.usable(group, output, times) for part in self.parts], axis=0)

    def fault(self, group: Group) -> str:
        """The first that a part knows of."""
        return next(filter(None, (part.fault(group) for part in self.parts)), "")

    def fault_in(self, design: Design) -> str:
        """That of the first part that cannot score the design."""
        failing = (part for part in self.parts if not math.isfinite(part.score(design)))
        return next((part.fault_in(design) for part in failing), "")

    def estimable(self, design: Design) -> bool:
        """Whether it is so for every part."""
        return all(part.estimable(design) for part in self.parts)
