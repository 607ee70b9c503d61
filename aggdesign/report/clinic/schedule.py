"""The schedule by visit, as one plain table, and the number of samples that it takes of each subject."""

from collections import Counter
from typing import NamedTuple

from aggdesign.assess.evaluate import Precision
from aggdesign.assess.schedule import axis_of
from aggdesign.assess.visit_wording import has_assessments, measure_text, nouns_of
from aggdesign.assess.wording import counted
from aggdesign.core.results import Table
from aggdesign.estimate.wording import listed
from aggdesign.report.clinic.names import capitalised, output_name
from aggdesign.report.windows import windows_of
from aggdesign.study import Arm, Study
from aggdesign.study.clinic.clock import has_clock
from aggdesign.study.clinic.labels import clinic_times
from aggdesign.study.time_text import time_text


class _Slot(NamedTuple):
    """When samples are taken, in words. Those that share a slot share a row. What is empty gets no column."""

    visit: str = ""
    label: str = ""
    clock: str = ""
    window: str = ""
    window_clock: str = ""


_Row = tuple[str, ...]


def visit_table(result: Precision) -> Table:
    """A row for each time at which an arm is sampled. Arms with one schedule share their rows."""
    study = result.resolved or result.study
    sampled = {sample.output for arm in study.arms for sample in arm.plan}
    is_followed = any(study.model.outputs[output].form.is_followed for output in sampled)
    by_arm = [_slots(result, study, index) for index in range(len(study.arms))]
    has_replicates = any(max(outputs.values()) > 1 for slots in by_arm for outputs in slots.values())
    arms_of: dict[tuple[_Row, ...], list[str]] = {}
    for label, slots in zip(study.arm_names, by_arm, strict=True):
        rows = []
        for slot, outputs in slots.items():
            is_named = len(sampled) > 1 or is_followed
            what = _measurements(outputs) if is_named else ""
            count = str(outputs.total()) if has_replicates and not is_named else ""
            rows.append((*slot, what, count))
        arms_of.setdefault(tuple(rows), []).append(label)

    cells = [
        ("; ".join(labels) if len(arms_of) > 1 else "", *row)
        for rows, labels in arms_of.items()
        for row in rows
    ]
    when = "Day and time" if has_clock(study) else capitalised(axis_of(study))
    counts = capitalised(f"{nouns_of(study)[0]}s")
    headers = ("Group", "Visit", when, "Clock time", "Window", "Window by the clock", "Measure", counts)
    used = [index for index, column in enumerate(zip(*cells, strict=True)) if any(column)]
    note = "Every group has this schedule." if len(arms_of) == 1 and len(study.arms) > 1 else ""
    shown = [[row[index] for index in used] for row in cells]
    title = "Schedule of assessments" if has_assessments(study) else "Sampling schedule"
    return Table("visits", title, [headers[index] for index in used], shown, note)


def samples_each(study: Study, arm: Arm) -> str:
    """As in "4 samples", or "6 samples (4 of concentration and 2 of effect) and 3 collections"."""
    points = Counter(sample.output for sample in arm.plan if sample.start is None)
    collections = len(arm.plan) - points.total()
    parts = []
    if points:
        kinds = listed([f"{count} of {output_name(study, output)}" for output, count in points.items()])
        parts.append(counted(points.total(), "sample") + (f" ({kinds})" if len(points) > 1 else ""))
    if collections:
        parts.append(counted(collections, "collection"))
    return listed(parts)


def _slots(result: Precision, study: Study, arm_index: int) -> dict[_Slot, Counter[str]]:
    """What is measured in each slot, in order of time. A collection counts from its start."""
    arm = study.arms[arm_index]
    if has_clock(study):
        slots = [
            _Slot(time.visit if sample.visit is not None else "", time.label, time.clock)
            for sample, time in zip(arm.plan, clinic_times(study, arm), strict=True)
        ]
    else:
        slots = [
            _Slot("" if sample.visit is None else arm.visits[sample.visit].name, label=time_text(sample.time))
            for sample in arm.plan
        ]
    names = {output: output_name(study, output) for output in arm.sample_times}
    entries = []
    for sample, slot, row in zip(arm.plan, slots, windows_of(result, arm_index), strict=True):
        first = sample.time if sample.start is None else sample.start
        windowed = slot._replace(window=row.window, window_clock=row.window_clock) if row else slot
        is_last = sample.time == max(arm.sample_times[sample.output])
        measure = measure_text(study, sample.output, is_last)
        entries.append(((first, sample.time), windowed, names.get(measure, measure)))
    outputs: dict[_Slot, Counter[str]] = {}
    for _, slot, output in sorted(entries, key=lambda entry: entry[0]):
        outputs.setdefault(slot, Counter())[output] += 1
    return outputs


def _measurements(outputs: Counter[str]) -> str:
    return ", ".join(name + (f" ×{count}" if count > 1 else "") for name, count in outputs.items())
