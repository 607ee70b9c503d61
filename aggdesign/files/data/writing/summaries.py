"""Simulated or expected summaries as a table that `fit` reads with the same study."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.core.results import Cell, Table
from aggdesign.files.data.mapping import SUMMARY_COLUMNS
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import Summary

_Cells = dict[str, Cell]
"""Some of a row's cells, by their column. None is an empty cell."""


def summaries_table(study: Study, summaries: Sequence[tuple[Arm, Summary]], denominator: str) -> Table:
    """One row a mean. It also has its covariances with the arm's means, in the columns cov1, cov2, ...

    Args:
        study: Its model gives the scale of each output.
        summaries: The study's arms in order, each with a summary that has a covariance matrix.
        denominator: "n" or "n-1", for the SDs and the covariances that are written.
    """
    rows: list[_Cells] = []
    for arm_number, (arm, summary) in enumerate(summaries, 1):
        shared = _shared_cells(study, arm, arm_number, summary, denominator)
        rows += [shared | cells for cells in _cells_of_means(study, summary, denominator)]
    columns = _column_names(rows)
    return Table("data", "Summaries", columns, [list(map(row.get, columns)) for row in rows], shown=False)


def _shared_cells(study: Study, arm: Arm, arm_number: int, summary: Summary, denominator: str) -> _Cells:
    """What all the rows of an arm have in common.

    Doses and covariates that no cell can state are left empty. The reader takes those from the arm so named.
    """
    cells: _Cells = {"study": summary.name, "n": summary.subjects, "denominator": denominator}
    joint = arm.joint_covariates
    used = study.model.covariate_names
    without_one_value = {*joint.changing, *joint.varying}
    if without_one_value.isdisjoint([*used, *arm.dose_covariates]):
        cells |= _dose_cells(study, arm)
    cells["occasions"] = " ".join(map(repr, arm.occasions)) or None
    needed = joint.sources([*used, *arm.dose_covariates])
    for name, value in summary.schedule.covariates:
        if name in joint.changing or name in joint.columns or (name in needed and name in joint.varying):
            continue
        if name in SUMMARY_COLUMNS.split() and cells.get(name) != value:
            cause = f"In summaries, a column {name} would not be read as a covariate alone"
            place = f"arms[{arm_number}].covariates.{name}"
            raise InputError(cause, "Give the covariate another name", place)
        cells[name] = value
    return cells


def _dose_cells(study: Study, arm: Arm) -> _Cells:
    """Nothing where the columns cannot say it all."""
    system = study.model.system
    if not arm.doses:
        return {"dose": 0} if system.states else {}
    if len(arm.doses) > 1 or arm.doses[0].is_endless:
        return {}
    dose = arm.doses[0].for_subject(dict(arm.schedule.covariates))
    (first, *_) = dose.events
    has_duration_scaled_by_f = dose.rate is not None and dose.to in system.of_kind("f")
    is_undosed_steady_state = dose.steady_state and first.amount == 0
    if has_duration_scaled_by_f or is_undosed_steady_state or first.adds:
        return {}
    return {
        "dose": dose.amount,
        "route": dose.to,
        "duration": first.amount / first.value if dose.rate else dose.duration,
        "dose_time": dose.time or None,
        "every": dose.every,
        "count": dose.count if dose.every else None,
        "steady_state": 1 if dose.steady_state else None,
    }


def _cells_of_means(study: Study, summary: Summary, denominator: str) -> Iterator[_Cells]:
    """A sample with no mean gets no row, nor does a continuous one with no spread. A proportion of 0 does."""
    assert summary.covariance is not None
    samples = summary.schedule.samples
    is_informative = summary.variance > 0
    is_informative[: len(samples)] |= [
        not study.model.outputs[each.output].form.is_continuous for each in samples
    ]
    written = np.flatnonzero(np.isfinite(summary.mean) & is_informative)
    factor = summary.subjects / (summary.subjects - 1) if denominator == "n-1" else 1.0
    for index in written.tolist():
        sample = samples[index]
        covariances = factor * summary.covariance[index]
        cells: _Cells = {
            "output": sample.output,
            "scale": study.model.outputs[sample.output].transform,
            "collected_from": sample.since,
            "time": sample.time,
            "mean": summary.mean[index],
            "sd": covariances[index] ** 0.5,
        }
        for number, covariance in enumerate(covariances[written].tolist(), 1):
            cells[f"cov{number}"] = covariance
        yield cells


def _column_names(rows: list[_Cells]) -> list[str]:
    """The columns that hold something, with the covariances last."""
    names = dict.fromkeys(name for row in rows for name, cell in row.items() if cell is not None)
    # Without a column `dose`, a covariate DOSE would be taken for it.
    in_lower_case = {name.casefold() for name in names}
    names |= dict.fromkeys(name for name in SUMMARY_COLUMNS.split() if name in in_lower_case)
    return sorted(names, key=_holds_covariances)


def _holds_covariances(name: str) -> bool:
    return name.startswith("cov") and name.removeprefix("cov").isdigit()
