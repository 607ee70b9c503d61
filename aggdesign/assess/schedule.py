"""A design's arms as they are shown, with their samples gathered into support points."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from aggdesign.assess.wording import counted
from aggdesign.core.presentation import Clauses
from aggdesign.core.results import Table
from aggdesign.study import Arm, Dose, Study
from aggdesign.study.clinic.clock import has_clock
from aggdesign.study.design.covariates.forms import covariate_text
from aggdesign.study.design.samples import PlannedSample
from aggdesign.study.time_text import time_text, time_texts
from aggdesign.study.units import unit_of, with_unit

CLOSE = 0.02
"""Samples are one support point if they differ by less than this share of the time since the last dose."""


def clusters(arm: Arm, times: Sequence[float]) -> list[list[int]]:
    """For each support point in order of time, the places in `times` of its samples."""
    dose_times = sorted({time for dose in arm.doses for time in dose.times})
    points: list[list[int]] = []
    for place in sorted(range(len(times)), key=times.__getitem__):
        time = times[place]
        earlier_doses = bisect_left(dose_times, time)
        last_dose = dose_times[earlier_doses - 1] if earlier_doses else 0.0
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
    """Every time is absolute. The keys after `replicates` are there only if the arm has such things."""
    support = {output: support_points(arm, output) for output in arm.sample_times}
    typed = arm.model_dump(include={"covariates", "correlations", "population"}, exclude_none=True)
    further = {
        "visits": _visit_fields(arm),
        "fixed": _times_by_output([sample for sample in arm.plan if _is_pinned(sample)]),
        "collections": _collection_fields(arm),
        "correlations": typed["correlations"],
        "population": typed.get("population"),
    }
    return {
        "name": name,
        "subjects": arm.subjects,
        "doses": [dose.model_dump(exclude_defaults=True) for dose in arm.doses],
        "covariates": typed["covariates"],
        "samples": _listed_times(arm),
        "support_points": {output: [time for time, _ in points] for output, points in support.items()},
        "replicates": {output: [count for _, count in points] for output, points in support.items()},
        **{key: value for key, value in further.items() if value},
    }


def _listed_times(arm: Arm) -> Mapping[str, Sequence[float]]:
    """Plain lists as they are typed. Those with visits or limits are in order of time."""
    if not arm.visits and not any(sample.fixed or sample.range for sample in arm.plan):
        return arm.sample_times
    return {output: tuple(sorted(times)) for output, times in arm.sample_times.items()}


def _visit_fields(arm: Arm) -> list[dict[str, Any]]:
    groups = _by_visit(arm)
    return [
        {"name": _visit_name(arm, number), "at": visit.at, "samples": _times_by_output(groups[number])}
        for number, visit in enumerate(arm.visits)
    ]


def _collection_fields(arm: Arm) -> dict[str, list[dict[str, float]]]:
    collections: dict[str, list[dict[str, float]]] = {}
    for sample in arm.plan:
        if sample.start is not None:
            collections.setdefault(sample.output, []).append({"from": sample.start, "to": sample.time})
    return collections


def _times_by_output(samples: Sequence[PlannedSample]) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    for sample in samples:
        times.setdefault(sample.output, []).append(sample.time)
    return times


def _by_visit(arm: Arm) -> dict[int | None, list[PlannedSample]]:
    """The arm's own samples under None, and then those of each visit under its index."""
    groups: dict[int | None, list[PlannedSample]] = {key: [] for key in (None, *range(len(arm.visits)))}
    for sample in arm.plan:
        groups[sample.visit].append(sample)
    return groups


def _is_pinned(sample: PlannedSample) -> bool:
    """Whether it is typed as fixed. A collection never moves, and needs no mark."""
    return sample.fixed and sample.start is None


def _visit_name(arm: Arm, number: int) -> str:
    return arm.visits[number].name or f"Visit {number + 1}"


def schedule_table(study: Study) -> Table:
    """The table "schedule", with a row for each output of each arm, or of each visit. Times are absolute."""
    rows = []
    for name, arm in zip(study.arm_names, study.arms, strict=True):
        dosing = _dosing_text(study, arm)
        for number, samples in _by_visit(arm).items():
            visit = "" if number is None else _visit_name(arm, number)
            outputs = arm.samples if number is None else arm.visits[number].samples
            for output in outputs:
                times = _samples_text([sample for sample in samples if sample.output == output])
                rows.append((name, arm.subjects, dosing, visit, output, unit_of(study, output), times))
    columns = ("arm", "subjects", "dosing", "visit", "output", "unit", axis_of(study))
    used = [
        index
        for index, column in enumerate(columns)
        if column not in ("visit", "unit") or any(row[index] for row in rows)
    ]
    return Table(
        "schedule",
        "Schedule",
        tuple(columns[index] for index in used),
        [tuple(row[index] for index in used) for row in rows],
    )


def axis_of(study: Study) -> str:
    """What the samples are placed along: time with its unit, or another independent variable."""
    if has_clock(study):
        return f"time ({study.time_unit})"
    return with_unit(study, study.model.independent)


def times_of(times: Sequence[float]) -> str:
    """The times in order, with the number of samples at any that is repeated, as in "0.5, 2 ×3, 24"."""
    return _with_repeats(time_texts(sorted(times)))


def _with_repeats(texts: Sequence[str]) -> str:
    return ", ".join(text if count == 1 else f"{text} ×{count}" for text, count in Counter(texts).items())


def _samples_text(samples: Sequence[PlannedSample]) -> str:
    """As in "0 (fixed), 2 ×3", or for collections "0 to 4, 4 to 12"."""
    samples = sorted(samples, key=lambda sample: (sample.time, not sample.fixed))
    texts = []
    for sample, text in zip(samples, time_texts(sample.time for sample in samples), strict=True):
        if sample.start is not None:
            texts.append(f"{time_text(sample.start)} to {text}")
        else:
            texts.append(f"{text} (fixed)" if sample.fixed else text)
    return _with_repeats(texts)


def _dosing_text(study: Study, arm: Arm) -> Clauses:
    """The arm's doses, and then its covariates."""
    parts = [_dose_text(study, dose) for dose in arm.doses]
    parts += [f"{with_unit(study, name)} = {covariate_text(item)}" for name, item in arm.covariates.items()]
    parts += [f"corr({', '.join(pair.between)}) = {pair.corr:g}" for pair in arm.correlations]
    if arm.population is not None:
        parts.append(f"drawn from {population_text(arm)}")
    return Clauses("; ".join(parts) or "none")


def population_text(arm: Arm) -> str:
    """As in "the 212 rows of patients.csv where AGE >= 60". Only a resolved arm knows their number."""
    assert arm.population is not None
    count = 0 if arm.awaits_rows else arm.joint_covariates.rows.count
    which = f"the {counted(count, 'row')}" if count else "the rows"
    where = f" where {arm.population.where}" if arm.population.where else ""
    return f"{which} of {arm.population.file}{where}"


def _dose_text(study: Study, dose: Dose) -> str:
    unit = unit_of(study, "dose")
    parts = ["infusion" if dose.amount is None else _with_label(dose.amount, unit)]
    if dose.round_to:
        parts.append(f"in steps of {dose.round_to:g}")
    parts.append(f"to {dose.to}")
    if dose.time:
        parts.append(f"at {time_text(dose.time)}")
    if dose.duration and not dose.is_endless:
        parts.append(f"over {covariate_text(dose.duration)}")
    if dose.rate:
        parts.append(f"at rate {_with_label(dose.rate, unit and f'{unit}/{study.time_unit}')}")
    if dose.every:
        parts.append(f"every {time_text(dose.every)}")
    if dose.count > 1:
        parts.append(f"×{dose.count}")
    if dose.steady_state:
        parts.append("at steady state, added" if dose.steady_state == "add" else "at steady state")
    if dose.is_endless and dose.duration is not None:
        parts.append(f"for a further {covariate_text(dose.duration)}")
    return " ".join(parts)


def _with_label(given: float | str, unit: str) -> str:
    if not unit:
        return covariate_text(given)
    return f"({given}) {unit}" if isinstance(given, str) else f"{given:g} {unit}"
