"""Which rows of a table of summaries belong together, and what their subjects were given."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import MappedTable, folded, parse_flag
from aggdesign.files.data.targets import dosed_states
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.units import factor_to_study_time
from aggdesign.study import Arm, Model

_DOSE_KEY_OF_COLUMN = {
    "dose": "amount",
    "dose_time": "time",
    "duration": "duration",
    "every": "every",
    "count": "count",
}
_COLUMNS_OF_TIME = ("dose_time", "duration", "every")


class Group(NamedTuple):
    """Rows that summarise the same subjects.

    Attributes:
        name: Their study.
        rows: In the order of the table.
        arm: Has the subjects' doses, covariates and occasions. Its samples and its size mean nothing.
    """

    name: str
    rows: list[int]
    arm: Arm


class _Design(NamedTuple):
    """What the rows of a group have in common. Its mappings are pairs, so that it can be a key."""

    study: str
    dose: tuple[tuple[str, Any], ...]
    covariates: tuple[tuple[str, float], ...]
    occasions: str


def groups_of(table: MappedTable, kept: Bools, outputs: Coded) -> Iterator[Group]:
    """The `kept` rows, grouped by their study, dosing, covariates and occasions.

    Rows with no dose whose study is named like an arm of the study file take that arm's dosing, and any
    covariates that they leave out.
    """
    sheet = table.sheet
    study_column = table.column("study")
    names = _study_names(table, study_column) if study_column else ["study"] * len(sheet)
    sheet.refuse(kept & (np.array(names) == ""), study_column, "The study is missing", "Name it in every row")

    dose_numbers = _dose_numbers(table)
    amounts = dose_numbers["amount"]
    arms = dict(zip(table.study.arm_names, table.study.arms, strict=True))
    follows_arm = np.isnan(amounts) & np.isin(names, list(arms))
    _check_undosed(table, kept & np.isnan(amounts) & ~follows_arm)
    states = dosed_states(table, kept & (amounts > 0))
    steady_column = table.column("steady_state")
    occasions_column = table.column("occasions")
    is_steady = sheet.parsed(steady_column, parse_flag) if steady_column else [False] * len(sheet)
    covariates = _covariates(table, kept, follows_arm)
    occasions = list(occasions_column.texts()) if occasions_column else [""] * len(sheet)

    rows_by_design: dict[_Design, list[int]] = {}
    for row in np.flatnonzero(kept).tolist():
        dose: dict[str, Any] = {}
        if abs(amounts[row]) > 0:  # A negative amount is passed on, for the arm to refuse.
            dose = {
                key: float(column[row]) for key, column in dose_numbers.items() if not np.isnan(column[row])
            }
            dose["to"] = states[row]
            dose["steady_state"] = is_steady[row]
        in_row = ((name, float(values[row])) for name, values in covariates.items())
        covariates_of_row = tuple((name, value) for name, value in in_row if not np.isnan(value))
        design = _Design(names[row], tuple(dose.items()), covariates_of_row, occasions[row])
        rows_by_design.setdefault(design, []).append(row)

    for design, rows in rows_by_design.items():
        try:
            if follows_arm[rows[0]]:
                arm = _followed_arm(table, arms[design.study], design, rows, [outputs[row] for row in rows])
            else:
                arm = _new_arm(design)
        except InputError as error:
            _, _, key = error.place.rpartition(".")
            raise sheet.fault(f"{key}: {error.cause}", error.fix, rows[0]) from None
        yield Group(design.study, rows, arm)


def has_outcomes(model: Model, outputs: Iterable[str]) -> bool:
    """Whether any of these is a response, a count or a score. A fit then averages over covariates."""
    return not all(model.outputs[name].form.is_continuous for name in outputs)


def pooled_covariates(model: Model, arm: Arm, outputs: Iterable[str] | None = None) -> list[str]:
    """Those that the model or a dose uses, that differ between the arm's subjects, and that a fit holds.

    `outputs` are those that are summarised, if not the arm's own.
    """
    if has_outcomes(model, outputs or (sample.output for sample in arm.schedule.samples)):
        return []
    used = {*model.covariate_names, *arm.dose_covariates}
    return [name for name in arm.joint_covariates.varying if name in used]


def pooling_text(covariates: Sequence[str]) -> str:
    """What becomes of a summary over such covariates. It follows the summary's name in a sentence."""
    return (
        f"pools subjects who differ in {', '.join(covariates)}. A fit gives them all the typical subject's "
        "covariates and doses, so it takes that spread for random effects, and may be biased."
    )


def _study_names(table: MappedTable, column: Column) -> list[str]:
    """Names that differ only in letter case or in spaces are one study, unless arms are named so.

    The spelling that is kept is an arm's, or else the commonest.
    """
    as_written = column.texts()
    arm_names = table.study.arm_names
    commonest_first = [name for name, _ in Counter(as_written).most_common()]
    spellings: dict[str, str] = {}
    for name in (*arm_names, *commonest_first):
        spellings.setdefault(folded(name), name)

    def respelled(name: str) -> str:
        return name if name in arm_names else spellings[folded(name)]

    for name in as_written.distinct:
        if respelled(name) != name:
            text = f"the study '{name}' is taken to be '{respelled(name)}'."
            table.sheet.warn_of_rows(as_written.equal_to(name), text)
    return list(as_written.mapped(respelled))


def _dose_numbers(table: MappedTable) -> dict[str, Floats]:
    """Each row's value for each numeric key of a dose, or NaN. Times are in the study's unit."""
    sheet = table.sheet
    has_states = bool(table.study.model.system.states)
    numbers = {}
    for name, key in _DOSE_KEY_OF_COLUMN.items():
        column = table.column(name) if has_states else None
        numbers[key] = sheet.numbers(column)
    for name in _COLUMNS_OF_TIME:
        numbers[_DOSE_KEY_OF_COLUMN[name]] *= factor_to_study_time(sheet, table.column(name), table.study)
    return numbers


def _check_undosed(table: MappedTable, undosed: Bools) -> None:
    """Rows may lack a dose only if all do, and the model needs none."""
    if not undosed.any() or not table.study.model.system.states:
        return
    table.require_if_dosed("dose")
    if column := table.column("dose"):
        table.sheet.refuse(undosed, column, "The dose is missing", "Give it in every row; 0 is placebo")


def _covariates(table: MappedTable, kept: Bools, follows_arm: Bools) -> dict[str, Floats]:
    """The covariates in each row. NaN where a row takes one from the arm that it follows.

    Such a row may also give those that the arm's doses and computed covariates are worked out from.
    """
    study = table.study
    used = study.model.covariate_names
    behind = [arm.joint_covariates.sources([*used, *arm.dose_covariates]) for arm in study.arms]
    joints = [arm.joint_covariates for arm in study.arms]
    without_one_value = {name for joint in joints for name in (*joint.changing, *joint.varying)}
    covariates = {}
    for name in dict.fromkeys([*used, *sorted(set().union(*behind))]):
        needs_it = kept & ~follows_arm if name in used else np.zeros_like(kept)
        if not needs_it.any() and (not follows_arm.any() or not table.column(name)):
            continue
        column, values = table.covariate(name)
        if name in used and name not in without_one_value:
            needs_it = kept
        is_missing = needs_it & np.isnan(values)
        table.sheet.refuse(is_missing, column, "This covariate is missing", "Give its mean in every row")
        covariates[name] = values if name in used else np.where(follows_arm, values, np.nan)
    return covariates


def _followed_arm(table: MappedTable, arm: Arm, design: _Design, rows: list[int], outputs: list[str]) -> Arm:
    """The arm with the covariates that the rows give. The others are those of its typical subject."""
    followed = arm.for_subject(dict(design.covariates))
    if differing := pooled_covariates(table.study.model, followed, outputs):
        text = (
            f"the arm '{design.study}' {pooling_text(differing)} A column {differing[0]} would set its value."
        )
        table.sheet.warn_of_rows(rows, text)
    return followed


def _new_arm(design: _Design) -> Arm:
    """An arm must have a subject and a sample, so it is given one of each."""
    occasions = _occasion_starts(design.occasions)
    keys: dict[str, Any] = {
        "doses": [dict(design.dose)] if design.dose else [],
        "covariates": dict(design.covariates),
        "occasions": occasions,
    }
    return Arm(subjects=1, samples={"any": [max(occasions, default=0.0)]}, **keys)


def _occasion_starts(cell: str) -> list[float]:
    try:
        return [float(part) for part in cell.split()]
    except ValueError:
        cause = f"'{cell}' is not a list of times"
        raise InputError(cause, "Separate them with spaces", "occasions") from None
