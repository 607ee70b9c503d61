"""What a user is told of the limits on times that a search assumed, or could not use."""

from collections.abc import Iterator, Sequence

from aggdesign.estimate.wording import listed
from aggdesign.search.variables.follow_up import idle_samples
from aggdesign.search.variables.region import hull
from aggdesign.study import Arm, Study
from aggdesign.study.settings.sample_limits import SampleLimits
from aggdesign.study.time_text import time_texts

_MOST_NAMED = 4


def assumptions_in_words(study: Study, by_arm: Sequence[Sequence[SampleLimits]]) -> Iterator[str]:
    """A sentence or two on each default that stood in for a range, and on unusable allowed times."""
    free = [limits for of_arm in by_arm for limits in of_arm if not limits.fixed]
    unstated = [(limits.low, limits.high) for limits in free if limits.is_general and not limits.is_stated]
    if unstated:
        low, high = time_texts(hull(unstated))
        yield f"[optimize] gives no range of times, so samples were free from {low} to {high}."
    stays = [stay for pair in zip(study.arms, by_arm, strict=True) for stay in _stays_in_words(*pair)]
    if stays := list(dict.fromkeys(stays)):
        if len(stays) > _MOST_NAMED:
            stays[_MOST_NAMED:] = [f"{len(stays) - _MOST_NAMED} more"]
        yield (
            f"Samples with no range stayed in their visits, counting from each: {listed(stays)}. "
            "Give a visit times = [low, high] to change that."
        )
    for name, arm in zip(study.arm_names, study.arms, strict=True):
        if arm.allowed_times and not arm.times and study.optimize.times:
            low_time, high_time = hull(study.optimize.times)
            if not all(low_time <= time <= high_time for time in arm.allowed_times):
                yield f"Some allowed_times of {name} lie outside optimize.times. Give the arm its own times."


def held_sample_notes(study: Study) -> Iterator[str]:
    """Of any samples that a search leaves as they are, though the study does not fix them."""
    idle = [arm.plan[number].output for arm in study.arms for number in idle_samples(study, arm)]
    if idle:
        yield (
            f"Events of {listed(list(dict.fromkeys(idle)))} are timed exactly, so a search moves only the "
            "last sample, which ends the follow-up."
        )
    if collected := list(dict.fromkeys(output for arm in study.arms for output, _ in arm.collections)):
        yield f"A search does not move collections, so those of {listed(collected)} keep their intervals."


def _stays_in_words(arm: Arm, of_plan: Sequence[SampleLimits]) -> Iterator[str]:
    """As in "0 to 8 at Week 4", for each sample that only its visit's span holds."""
    for sample, limits in zip(arm.plan, of_plan, strict=True):
        if sample.visit is not None and not (limits.fixed or limits.allowed or sample.range):
            visit = arm.visits[sample.visit]
            low, high = time_texts(round(time - visit.at, 9) for time in (limits.low, limits.high))
            yield f"{low} to {high} at {visit.name or f'visit {sample.visit + 1}'}"
