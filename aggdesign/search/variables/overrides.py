"""What a user is told of limits that the study gives, and that a search will not be held to."""

from collections.abc import Iterator, Sequence

from aggdesign.search.variables.region import Range, hull, is_avoided
from aggdesign.study import Arm, Optimize, Study
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.time_text import time_text


def overrides_in_words(study: Study) -> Iterator[str]:
    """A sentence or two on each limit that a fixed time or a nearer range breaks, or that can do nothing.

    Troughs are often fixed outside `optimize.times`, so that is named only if no sample at all takes it.
    """
    settings = study.optimize
    for number, arm in enumerate(study.arms, 1):
        yield from _of_arm(arm, f"arms[{number}]", settings)
    if settings.times and all(arm.times or all(map(_has_own_limits, arm.plan)) for arm in study.arms):
        low, high = hull(settings.times)
        if any(_lies_outside(sample, (low, high)) for arm in study.arms for sample in arm.plan):
            yield "optimize.times limits no sample, since each is fixed or has a nearer range."


def _of_arm(arm: Arm, place: str, settings: Optimize) -> Iterator[str]:
    points = [sample for sample in arm.plan if sample.start is None]
    if arm.times:
        outside = [sample for sample in points if _lies_outside(sample, hull(arm.times))]
        yield from _breaches(outside, place, f"outside {place}.times, which counts from time 0")
    for index, visit in enumerate(arm.visits):
        if limits := visit.absolute_times:
            outside = [sample for sample in points if sample.visit == index and _lies_outside(sample, limits)]
            yield from _breaches(outside, place, "outside its visit's times")
    avoided = [sample for sample in points if sample.fixed and is_avoided(sample.time, settings)]
    yield from _breaches(avoided, place, "within optimize.avoid_times")
    if (arm.max_samples or 0) > len(arm.plan) and not settings.sample_counts:
        yield (
            f"{place}.max_samples is {arm.max_samples}, but the arm lists {len(arm.plan)}, and a search adds "
            "none. List more samples to have more."
        )


def _has_own_limits(sample: PlannedSample) -> bool:
    return sample.fixed or sample.range is not None


def _lies_outside(sample: PlannedSample, limits: Range) -> bool:
    """Whether its fixed time, or some of its own or its visit's range, does."""
    times = (sample.time,) if sample.fixed else sample.range or ()
    return not all(limits[0] <= time <= limits[1] for time in times)


def _breaches(samples: Sequence[PlannedSample], place: str, where: str) -> Iterator[str]:
    """The first of the fixed ones is named, and so is the first of the others."""
    for is_fixed in (True, False):
        alike = [sample for sample in samples if sample.fixed == is_fixed]
        if not alike:
            continue
        first = f"{place}.{alike[0].place}"
        more = f" The same goes for {len(alike) - 1} more." if len(alike) > 1 else ""
        if is_fixed:
            cause = f"{first} is fixed at {time_text(alike[0].time)}, {where}, and stays there."
            yield f"{cause}{more} If that is not meant, move it or remove fixed."
        else:
            cause = f"{first} may go {where}, since the nearest range is the one that holds."
            yield f"{cause}{more} If that is not meant, narrow that range."
