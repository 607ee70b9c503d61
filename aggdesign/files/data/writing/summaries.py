"""Simulated or expected summaries as a table that `fit` reads with the same study."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.core.results import Cell, Table
from aggdesign.files.data.mapping import SUMMARY_COLUMNS
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import Summary


def summaries_table(study: Study, summaries: Sequence[tuple[Arm, Summary]], denominator: str) -> Table:
    """Each row also has its covariances with the study's rows, in the columns cov1, cov2, ..."""
    records: list[dict[str, Cell]] = []
    for number, (arm, summary) in enumerate(summaries, 1):
        assert summary.covariance is not None
        seen = np.flatnonzero(np.isfinite(summary.mean) & (summary.variance > 0))
        factor = summary.subjects / (summary.subjects - 1) if denominator == "n-1" else 1.0
        shared: dict[str, Cell] = {"study": summary.name, "n": summary.subjects, "denominator": denominator}
        shared |= _dosing(study, arm)
        shared["occasions"] = " ".join(map(repr, arm.occasions)) or None
        for name, value in summary.schedule.covariates:
            if name in SUMMARY_COLUMNS.split() and shared.get(name) != value:
                cause = f"In summaries, a column {name} would not be read as a covariate alone"
                place = f"arms[{number}].covariates.{name}"
                raise InputError(cause, "Give the covariate another name", place)
            shared[name] = value
        samples = summary.schedule.samples
        for column in seen.tolist():
            sample = samples[column]
            row = factor * summary.covariance[column]
            own: dict[str, Cell] = {
                "output": sample.output,
                "scale": study.model.outputs[sample.output].transform,
                "time": sample.time,
                "mean": summary.mean[column],
                "sd": row[column] ** 0.5,
            }
            covariances = {f"cov{place}": value for place, value in enumerate(row[seen].tolist(), 1)}
            records.append(shared | own | covariances)
    names = dict.fromkeys(name for record in records for name, value in record.items() if value is not None)
    # Without a column `dose`, a covariate DOSE would be taken for it.
    lookalikes = {name.casefold() for name in names}
    names |= dict.fromkeys(name for name in SUMMARY_COLUMNS.split() if name in lookalikes)
    columns = sorted(names, key=lambda name: name[:3] == "cov" and name[3:].isdigit())
    rows = [[record.get(name) for name in columns] for record in records]
    return Table("data", "Summaries", columns, rows, shown=False)


def _dosing(study: Study, arm: Arm) -> dict[str, Cell]:
    """Nothing where the columns cannot say it all. The reader then takes the dosing of the arm so named."""
    system = study.model.system
    if not arm.doses:
        return {"dose": 0} if system.states else {}
    dose = arm.doses[0]
    is_scaled_rate = dose.rate is not None and dose.to in system.of_kind("f")
    if len(arm.doses) > 1 or is_scaled_rate or (dose.steady_state and dose.amount == 0):
        return {}
    return {
        "dose": dose.amount,
        "route": dose.to,
        "duration": dose.amount / dose.rate if dose.rate else dose.duration,
        "dose_time": dose.time or None,
        "every": dose.every,
        "count": dose.every and dose.count,
        "steady_state": int(dose.steady_state) or None,
    }
