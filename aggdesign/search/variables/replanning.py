"""From a group of a search back to an arm as it is typed, with its visits and its samples' limits."""

from collections.abc import Hashable

from aggdesign.search.design import Group
from aggdesign.study import Arm, Optimize
from aggdesign.study.design.samples import retyped


def replanned(group: Group, settings: Optimize) -> Arm:
    """The group's arm with its samples. Those that could swap their times are put in order."""
    arm = group.arm
    group = group.with_only(sorted(range(len(group.times)), key=lambda sample: group.limits[sample].number))
    taken = zip((arm.plan[limits.number] for limits in group.limits), _sorted_times(group), strict=True)
    samples, visits = retyped(arm.samples, arm.visits, taken)
    changes: dict[str, object] = {"samples": samples} if arm.samples else {}
    if arm.visits:
        changes["visits"] = visits
    ranges = arm.times or settings.times or ()
    if len(ranges) > 1 and len(group.times) != len(arm.plan):  # Each sample that is left keeps its range.
        changes["times"] = tuple(ranges[limits.number % len(ranges)] for limits in group.limits)
    return arm.unchecked(**changes)


def _sorted_times(group: Group) -> list[float]:
    times = group.times.copy()
    kinds: dict[Hashable, list[int]] = {}
    for sample, (output, limits) in enumerate(zip(group.outputs.tolist(), group.limits, strict=True)):
        kinds.setdefault((output, limits.kind), []).append(sample)
    for samples in kinds.values():
        times[samples] = sorted(times[samples])
    return times.tolist()
