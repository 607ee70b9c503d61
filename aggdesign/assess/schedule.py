"""A design's arms as they are shown, with their samples gathered into support points."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from aggdesign.core.results import Table
from aggdesign.study import Arm, Dose, Study
from aggdesign.study.time_text import time_text, time_texts

CLOSE = 0.02
"""Samples are one support point if they differ by less than this share of the time since the last dose."""


def clusters(arm: Arm, times: Sequence[float]) -> list[list[int]]:
    """The places of the samples at each support point, in order of time."""
    doses = [time for dose in arm.doses for time in dose.times]
    found: list[list[int]] = []
    for place in sorted(range(len(times)), key=times.__getitem__):
        time = times[place]
        since = time - max((dose for dose in doses if dose < time), default=0.0)
        if found and time - times[found[-1][0]] <= CLOSE * abs(since):
            found[-1].append(place)
        else:
            found.append([place])
    return found


def support_points(arm: Arm, output: str) -> list[tuple[float, int]]:
    """Each support point's time and its number of samples."""
    times = arm.samples[output]
    return [(times[places[len(places) // 2]], len(places)) for places in clusters(arm, times)]


def arm_fields(study: Study) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "subjects": arm.subjects,
            "doses": [dose.model_dump(exclude_defaults=True) for dose in arm.doses],
            "covariates": arm.model_dump(include={"covariates"})["covariates"],
            "samples": arm.samples,
            "support_points": {
                output: [time for time, _ in support_points(arm, output)] for output in arm.samples
            },
            "replicates": {
                output: [count for _, count in support_points(arm, output)] for output in arm.samples
            },
        }
        for name, arm in zip(study.arm_names, study.arms, strict=True)
    ]


def schedule_table(study: Study) -> Table:
    rows = [
        (name, arm.subjects, dosing_of(arm), output, times_of(arm.samples[output]))
        for name, arm in zip(study.arm_names, study.arms, strict=True)
        for output in arm.samples
    ]
    return Table("schedule", "Schedule", ("arm", "subjects", "dosing", "output", axis_of(study)), rows)


def axis_of(study: Study) -> str:
    """What the samples are placed along."""
    return (
        f"time ({study.time_unit})" if study.model.independent in ("t", "time") else study.model.independent
    )


def times_of(times: Sequence[float]) -> str:
    """The times in order, with the number of samples at any that is repeated."""
    counts = Counter(time_texts(sorted(times)))
    return ", ".join(time if count == 1 else f"{time} ×{count}" for time, count in counts.items())


def dosing_of(arm: Arm) -> str:
    covariates = [
        f"{name} = {value:g}" if isinstance(value, float | int) else f"{name} = {value.mean:g} ± {value.sd:g}"
        for name, value in arm.covariates.items()
    ]
    return "; ".join([*map(_dose, arm.doses), *covariates]) or "none"


def _dose(dose: Dose) -> str:
    parts = [f"{dose.amount:g} to {dose.to}"]
    if dose.time:
        parts.append(f"at {time_text(dose.time)}")
    if dose.duration:
        parts.append(f"over {time_text(dose.duration)}")
    if dose.rate:
        parts.append(f"at rate {dose.rate:g}")
    if dose.every:
        parts.append(f"every {time_text(dose.every)}")
    if dose.count > 1:
        parts.append(f"×{dose.count}")
    if dose.steady_state:
        parts.append("at steady state")
    return " ".join(parts)
