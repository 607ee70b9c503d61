"""Which rows of a table of summaries belong together, and what their subjects were given."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import Mapped, folded
from aggdesign.files.data.records.observations import parse_flag
from aggdesign.files.tables import Column
from aggdesign.files.tables.units import to_study_time
from aggdesign.study import Arm

_DOSE_KEYS = {
    "dose": "amount",
    "dose_time": "time",
    "duration": "duration",
    "every": "every",
    "count": "count",
}


def groups_of(table: Mapped, kept: np.ndarray) -> Iterator[tuple[str, list[int], Arm]]:
    """Rows with the same study, dosing and covariates, and an arm that has all but their samples.

    Rows with no dose whose study is named like an arm of the study file take that arm's dosing.
    """
    sheet, model, label = table.sheet, table.study.model, table.column("study")
    names = _study_names(table, label) if label else ["study"] * len(sheet)
    sheet.refuse(kept & (np.array(names) == ""), label, "The study is missing", "Name it in every row")
    numbers = {
        key: sheet.numbers(table.column(name)) if model.system.states else np.full(len(sheet), np.nan)
        for name, key in _DOSE_KEYS.items()
    }
    for name in ("dose_time", "duration", "every"):
        numbers[_DOSE_KEYS[name]] *= to_study_time(sheet, table.column(name), table.study)
    arms = dict(zip(table.study.arm_names, table.study.arms, strict=True))
    borrowed = np.isnan(numbers["amount"]) & np.isin(names, list(arms))
    if (undosed := kept & np.isnan(numbers["amount"]) & ~borrowed).any() and model.system.states:
        table.check_undosed("dose")
        sheet.refuse(
            undosed & bool(table.column("dose")),
            table.column("dose"),
            "The dose is missing",
            "Give it in every row; 0 is placebo",
        )
    states = table.states(kept & (numbers["amount"] > 0))
    steady, occasions = table.column("steady_state"), table.column("occasions")
    flags = sheet.parsed(steady, parse_flag) if steady else [False] * len(sheet)
    covariates = {}
    for name in model.covariate_names:
        if table.column(name) or not borrowed[kept].all():
            column, covariates[name] = table.covariate(name)
            sheet.refuse(
                kept & np.isnan(covariates[name]),
                column,
                "This covariate is missing",
                "Give its mean in every row",
            )
    listed_starts = occasions.texts() if occasions else [""] * len(sheet)
    groups: dict[tuple[Any, ...], list[int]] = {}
    for row in np.flatnonzero(kept).tolist():
        dose = tuple(
            (key, float(values[row])) for key, values in numbers.items() if not np.isnan(values[row])
        )
        dosing = (
            (*dose, ("to", states[row]), ("steady_state", flags[row]))
            if abs(numbers["amount"][row]) > 0
            else ()
        )
        own = tuple((name, float(values[row])) for name, values in covariates.items())
        groups.setdefault((names[row], dosing, own, listed_starts[row]), []).append(row)
    for (name, dosing, own, starts), rows in groups.items():
        try:
            if borrowed[rows[0]]:
                arm = arms[name].replace(covariates={**arms[name].covariates, **dict(own)})
            else:
                keys = {
                    "doses": [dict(dosing)] if dosing else [],
                    "covariates": dict(own),
                    "occasions": _starts(starts),
                }
                arm = Arm(subjects=1, samples={"any": [max(_starts(starts), default=0.0)]}, **keys)
        except InputError as error:
            raise sheet.fault(
                f"{error.place.rpartition('.')[2]}: {error.cause}", error.fix, rows[0]
            ) from None
        yield name, rows, arm


def _study_names(table: Mapped, column: Column) -> list[str]:
    """Names that differ only in letter case or in spaces are one study, unless arms are named so."""
    labels = column.labels()
    arms = table.study.arm_names
    usual = Counter(labels)
    spelling: dict[str, str] = {}
    for name in (*arms, *(name for name, _ in usual.most_common())):
        spelling.setdefault(folded(name), name)
    names = labels.mapped(lambda name: name if name in arms else spelling[folded(name)])
    for name in labels.distinct:
        if name not in arms and name != spelling[folded(name)]:
            remark = f"the study '{name}' is taken to be '{spelling[folded(name)]}'."
            table.sheet.note(labels.each(name.__eq__), remark)
    return list(names)


def _starts(cell: str) -> list[float]:
    try:
        return [float(part) for part in cell.split()]
    except ValueError:
        raise InputError(
            f"'{cell}' is not a list of times", "Separate them with spaces", "occasions"
        ) from None
