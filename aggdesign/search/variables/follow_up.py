"""The samples of an output that is followed for events. If those are timed exactly, only the last counts."""

from collections.abc import Sequence

from aggdesign.study import Arm, Model, Study
from aggdesign.study.settings.sample_limits import SampleLimits


def exactly_timed(model: Model) -> list[str]:
    """The outputs whose events are recorded when they happen, and not at the next sample."""
    followed = {name: output for name, output in model.outputs.items() if output.form.is_followed}
    return [name for name, output in followed.items() if output.seen == "exactly"]


def idle_samples(study: Study, arm: Arm) -> list[int]:
    """The indices in an arm's plan of the samples whose times change nothing, and are not fixed.

    There are none where samples are tied or chosen among, as any of them may then come to be the last.
    """
    settings = study.optimize
    if "outputs" in settings.same_times or settings.sample_counts or arm.max_samples:
        return []
    idle = []
    for output in exactly_timed(study.model):
        numbers = [number for number, sample in enumerate(arm.plan) if sample.output == output]
        idle += sorted(numbers, key=lambda number: arm.plan[number].time)[:-1]
    return [number for number in idle if not arm.plan[number].fixed]


def with_idle_held(study: Study, arm: Arm, of_plan: Sequence[SampleLimits]) -> list[SampleLimits]:
    """The limits of an arm's plan, with each idle sample held, unless it has to move to keep its limits."""
    held = list(of_plan)
    for number in idle_samples(study, arm):
        limits = of_plan[number]
        time = arm.plan[number].time
        if limits.low <= time <= limits.high and time in (limits.allowed or (time,)):
            held[number] = limits.held_at(time)
    return held
