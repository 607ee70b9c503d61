"""The faults of limits on times that cannot all hold, each with the keys to blame."""

from collections.abc import Sequence

from aggdesign.core.errors import InputError
from aggdesign.estimate.wording import listed
from aggdesign.search.design import Group
from aggdesign.search.variables.region import region_of
from aggdesign.study import Optimize
from aggdesign.study.settings.sample_limits import SampleLimits
from aggdesign.study.time_text import time_text


def no_time_left(group: Group, limits: SampleLimits, settings: Optimize) -> InputError:
    """For a sample of this group whose limits leave it no time at all."""
    if limits.low > limits.high:
        cause = "times and same_times conflict: samples that move together have ranges that do not overlap"
        return InputError(cause, "Make them overlap", "optimize")
    keys = _keys_of([limits], settings)
    if limits.min_gap and region_of(limits, settings).stretches:
        keys.append("min_gap from the fixed samples")
    elif len(keys) == 1:
        keys.append("same_times")
    between = f"between {time_text(limits.low)} and {time_text(limits.high)}"
    cause = f"{listed(keys)} conflict: they leave no time {between}"
    fix = "Relax one of them"
    if limits.visit is not None and (limits.allowed or settings.avoid_times):
        fix += ". allowed_times and avoid_times count from time 0, and not from the visit"
    if limits.is_general:
        return InputError(cause, fix, _place_of(group))
    return InputError(cause, fix, f"arms[{group.origin + 1}].{group.arm.plan[limits.number].place}")


def no_room(group: Group, series: Sequence[SampleLimits], settings: Optimize) -> InputError:
    """For the free samples of one output, with these limits, that do not fit `min_gap` apart."""
    cause = (
        f"{listed([*_keys_of(series, settings), 'min_gap'])} conflict: {len(series)} samples of one output "
        f"in arm {group.origin + 1} do not fit {series[0].min_gap:g} apart"
    )
    if any(limits.fixed for limits in group.limits):
        cause += ", and as far from the fixed ones"
    is_general = all(limits.is_general for limits in series)
    place = _place_of(group) if is_general else f"arms[{group.origin + 1}]"
    return InputError(cause, "Lower min_gap, allow more times or take fewer samples", place)


def _keys_of(series: Sequence[SampleLimits], settings: Optimize) -> list[str]:
    keys = list(dict.fromkeys(map(_range_in_words, series)))
    if any(limits.allowed for limits in series):
        keys.append("allowed_times")
    if settings.avoid_times:
        keys.append("avoid_times")
    return keys


def _range_in_words(limits: SampleLimits) -> str:
    if limits.key.endswith(".range"):
        return "range"
    return "times" if limits.visit is None else "the visit's times"


def _place_of(group: Group) -> str:
    """The table with the limits of a sample that has no range of its own."""
    has_own = group.arm.allowed_times or group.arm.min_gap is not None
    return f"arms[{group.origin + 1}]" if has_own else "optimize"
