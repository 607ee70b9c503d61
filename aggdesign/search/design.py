"""A design as a search holds it: plain arrays, which are cheap to copy and change."""

from collections.abc import Iterable
from typing import NamedTuple

from aggdesign.core.arrays import Floats, Ints
from aggdesign.study import Arm
from aggdesign.study.settings.sample_limits import SampleLimits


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
        limits: Each sample's, which also say which sample of the arm's plan it stands for.
    """

    arm: Arm
    subjects: float
    outputs: Ints
    times: Floats
    origin: int
    variant: int = 0
    limits: tuple[SampleLimits, ...] = ()

    def distinct_outputs(self) -> list[int]:
        """The outputs that are sampled, in the order of their first samples."""
        return list(dict.fromkeys(self.outputs.tolist()))

    def samples_of(self, output: int) -> list[int]:
        """The indices of one output's samples."""
        return [sample for sample, other in enumerate(self.outputs.tolist()) if other == output]

    def with_only(self, samples: Iterable[int]) -> "Group":
        """The group with the samples at these indices, which may be repeated."""
        indices = list(samples)
        limits = tuple(self.limits[index] for index in indices)
        return self._replace(outputs=self.outputs[indices], times=self.times[indices], limits=limits)


Design = tuple[Group, ...]


class Scored(NamedTuple):
    """A design with its score, of which higher is better."""

    score: float
    design: Design


def best_first(candidates: list[Scored]) -> list[Scored]:
    """The candidates by falling score. Those that tie keep their order."""
    return sorted(candidates, key=lambda candidate: -candidate.score)
