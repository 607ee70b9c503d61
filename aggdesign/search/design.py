"""A design as a search holds it: plain arrays, which are cheap to copy and change."""

from typing import NamedTuple

from aggdesign.core.arrays import Floats, Ints
from aggdesign.study import Arm


class Group(NamedTuple):
    """Subjects who share their dosing and their sampling times.

    Attributes:
        arm: Gives the doses, covariates and occasions; its own samples and subjects are not used. It stays
            the same object while only times and subjects move, so scorers remember its solution.
        subjects: How many. It need not be whole while an arm is being split over schedules.
        outputs: Each sample's output, as an index into the model's, (samples,).
        times: Each sample's time, in no particular order, (samples,).
        origin: The index of the study's arm that this group comes from.
        variant: Tells apart the schedules that one arm is split over.
    """

    arm: Arm
    subjects: float
    outputs: Ints
    times: Floats
    origin: int
    variant: int = 0

    def distinct_outputs(self) -> list[int]:
        """The outputs that are sampled, in the order of their first samples."""
        return list(dict.fromkeys(self.outputs.tolist()))


Design = tuple[Group, ...]


class Scored(NamedTuple):
    """A design with its score, of which higher is better."""

    score: float
    design: Design


def best_first(candidates: list[Scored]) -> list[Scored]:
    """The candidates by falling score. Those that tie keep their order."""
    return sorted(candidates, key=lambda candidate: -candidate.score)
