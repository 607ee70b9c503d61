"""A design's arms as they are shown, with their samples gathered into support points."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from aggdesign.core.results import Table
from aggdesign.study import Arm, Dose, Study
from aggdesign.study.design.covariates.forms import covariate_text
from aggdesign.study.time_text import time_text, time_texts

CLOSE = 0.02
"""Samples are one support point if they differ by less than this share of the time since the last dose."""


def clusters(arm: Arm, times: Sequence[float]) -> list[list[int]]:
    """For each support point in order of time, the places in `times` of its samples."""
    dose_times = [time for dose in arm.doses for time in dose.times]
    points: list[list[int]] = []
    for place in sorted(range(len(times)), key=times.__getitem__):
        time = times[place]
        last_dose = max((dose_time for dose_time in dose_times if dose_time < time), default=0.0)
        if points and time - times[points[-1][0]] <= CLOSE * abs(time - last_dose):
            points[-1].append(place)
        else:
            points.append([place])
    return points


def support_points(arm: Arm, output: str) -> list[tuple[float, int]]:
    """Each support point's time, which is that of its middle sample, and its number of samples."""
    times = arm.sample_times[output]
    return [(times[places[len(places) // 2]], len(places)) for places in clusters(arm, times)]


def arm_fields(study: Study) -> list[dict[str, Any]]:
    """The value of the JSON key `arms`."""
    return [_fields_of(name, arm) for name, arm in zip(study.arm_names, study.arms, strict=True)]


def _fields_of(name: str, arm: Arm) -> dict[str, Any]:
    support = {output: support_points(arm, output) for output in arm.sample_times}
    return {
        "name": name,
        "subjects": arm.subjects,
        "doses": [dose.model_dump(exclude_defaults=True) for dose in arm.doses],
        "covariates": arm.model_dump(include={"covariates"}, exclude_none=True)["covariates"],
        "samples": arm.sample_times,
        "support_points": {output: [time for time, _ in points] for output, points in support.items()},
        "replicates": {output: [count for _, count in points] for output, points in support.items()},
    }


def schedule_table(study: Study) -> Table:
    """The table "schedule", with a row for each output of each arm."""
    rows = [
        (name, arm.subjects, _dosing_text(arm), output, times_of(arm.sample_times[output]))
        for name, arm in zip(study.arm_names, study.arms, strict=True)
        for output in arm.sample_times
    ]
    return Table("schedule", "Schedule", ("arm", "subjects", "dosing", "output", axis_of(study)), rows)


def axis_of(study: Study) -> str:
    """What the samples are placed along: time with its unit, or another independent variable."""
    if study.model.independent in ("t", "time"):
        return f"time ({study.time_unit})"
    return study.model.independent


def times_of(times: Sequence[float]) -> str:
    """The times in order, with the number of samples at any that is repeated, as in "0.5, 2 ×3, 24"."""
    counts = Counter(time_texts(sorted(times)))
    return ", ".join(time if count == 1 else f"{time} ×{count}" for time, count in counts.items())


def _dosing_text(arm: Arm) -> str:
    """The arm's doses, and then its covariates."""
    parts = [_dose_text(dose) for dose in arm.doses]
    parts += [f"{name} = {covariate_text(covariate)}" for name, covariate in arm.covariates.items()]
    return "; ".join(parts) or "none"


def _dose_text(dose: Dose) -> str:
    parts = [f"{covariate_text(dose.amount)} to {dose.to}"]
    if dose.time:
        parts.append(f"at {time_text(dose.time)}")
    if dose.duration:
        parts.append(f"over {covariate_text(dose.duration)}")
    if dose.rate:
        parts.append(f"at rate {covariate_text(dose.rate)}")
    if dose.every:
        parts.append(f"every {time_text(dose.every)}")
    if dose.count > 1:
        parts.append(f"×{dose.count}")
    if dose.steady_state:
        parts.append("at steady state")
    return " ".join(parts)
