"""A design as the optimisers hold it, and the scorer through which alone they judge it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.study import Arm


class Group(NamedTuple):
    """Subjects who share their dosing and their sampling times."""

    arm: Arm
    """Gives the doses, covariates and occasions; its own samples and subjects are not used.

    It stays the same object while only times and subjects move.
    """
    subjects: float
    outputs: Ints
    """Each sample's output, as an index into the model's."""
    times: Floats
    """Each sample's time, in no particular order."""
    origin: int
    """The arm of the study that this group comes from."""
    variant: int = 0
    """Tells apart the schedules that one arm is split over."""


Design = tuple[Group, ...]


class Scored(NamedTuple):
    score: float
    design: Design


class Scorer(ABC):
    """Says how good designs are.

    A score is a logarithm, scaled so that `exp(a - b)` is the efficiency of a against b: the factor by
    which b needs more subjects to do as well. It depends on the design alone, whatever was scored before,
    and is -inf for a design that cannot be used. A scorer can be pickled.
    """

    budget: int = 200_000
    """About how many candidates one search of the times may spend."""
    step: float = 1e-4
    """The relative step for finite differences. It must be well above the noise in the scores."""
    tolerance: float = 1e-7
    """Gains below this are not worth pursuing."""

    @abstractmethod
    def score(self, design: Design) -> float: ...

    def score_each(self, designs: Sequence[Design]) -> Floats:
        """The scores of designs that may differ in anything."""
        return np.array([self.score(design) for design in designs])

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """The scores of the design at many other times.

        `times` has an array (..., samples) for each group. Their leading axes broadcast against each
        other, to the shape of the answer.
        """
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in times))
        blocks = [np.broadcast_to(block, (*shape, block.shape[-1])) for block in times]
        designs = [
            tuple(group._replace(times=block[index]) for group, block in zip(design, blocks, strict=True))
            for index in np.ndindex(shape)
        ]
        return self.score_each(designs).reshape(shape)

    def rough(self) -> "Scorer":
        """A cheaper likeness to explore with. Its best designs are then polished with this scorer."""
        return self

    def usable(self, group: Group, output: int, times: Floats) -> Bools:
        """At which of these times the model has a value for this output."""
        return np.ones(len(times), dtype=np.bool_)

    def fault(self, group: Group) -> str:
        """Why this group cannot be scored, where that is known."""
        return ""

    def fault_in(self, design: Design) -> str:
        """Why this design cannot be scored, where that is known."""
        return next(filter(None, map(self.fault, design)), "")

    def estimable(self, design: Design) -> bool:
        """Whether the design can estimate all that the criterion asks for."""
        return bool(np.isfinite(self.score(design)))

    def measure(self, score: float) -> tuple[str, float]:
        """A score on the scale that users know, and that scale's name."""
        return "score", score
