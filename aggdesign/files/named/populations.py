"""The files that an arm's `population` names: tables of people, whose columns are covariates."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.text.files import read_bytes
from aggdesign.core.text.places import shown, within
from aggdesign.files.data.mapping import MISSING_CODES, as_key
from aggdesign.files.tables import Column, Sheet, read_table
from aggdesign.files.tables.cells import MAX_BYTES
from aggdesign.files.tables.numerals import is_missing
from aggdesign.study import Arm, Study, limits
from aggdesign.study.covariate_uses import Wanted, wanted_covariates
from aggdesign.study.design.covariates.population_file import Rows
from aggdesign.study.language.evaluation import names_used, value_of

_ID_NAMES = ("ID", "SUBJECT", "SUBJ", "USUBJID", "SUBJID")
_RECORD_NAMES = ("TIME", "DV", "AMT", "EVID", "MDV", "VISIT", "OCC")
"""With any of these columns, rows that share an ID are the records of one subject."""
_EXPECTED = "A population file has a header that names its covariates, and then a row for each person"


def with_rows(study: Study, sbml: str | None = None, also: Collection[str] = ()) -> tuple[Arm, ...]:
    """The study's arms, each with the subjects that its population file holds now. A file is read once.

    Args:
        study: It says which columns are needed.
        sbml: The text of its generator, if that is an SBML model.
        also: Further columns to take, which scenarios use.
    """
    wanted = []
    for arm in study.arms:
        of_arm = wanted_covariates(study, arm, sbml)
        further = [name for name in also if name not in (*of_arm.needed, *of_arm.optional)]
        wanted.append(of_arm._replace(optional=(*of_arm.optional, *further)))
    names = {name for of_arm in wanted for name in (*of_arm.needed, *of_arm.optional)}
    for arm in study.arms:
        names.update(names_used(arm.population.where) if arm.population else ())
    sheets: dict[str, Sheet] = {}
    arms = list(study.arms)
    for index, arm in enumerate(study.arms):
        if arm.population is None:
            continue
        path = arm.population.file.location
        try:
            if path not in sheets:
                sheets[path] = _read_sheet(path, [*names, *study.data.columns.values()])
            table = _Table(replace(sheets[path], warnings=list(sheets[path].warnings)), study)
            arms[index] = arm.with_rows(_rows_of(table, arm, wanted[index]))
        except InputError as error:
            raise within(f"arms[{index + 1}]", error) if not error.file else error from None
    return tuple(arms)


def _read_sheet(path: str, names: Iterable[str]) -> Sheet:
    """Its header is the row with the most of these names, or else the row with the most words."""
    try:
        read_bytes(path, MAX_BYTES)
    except InputError as error:
        raise InputError(str(error), place="population.file") from None
    known = {name.casefold() for name in (*names, *_ID_NAMES)}
    try:
        return read_table(path, known.__contains__, _EXPECTED)
    except InputError as error:
        try:  # If it is a table all the same, the column that it lacks is named later.
            sheet = read_table(path, str.isidentifier, _EXPECTED)
        except InputError:
            raise error from None
        if sheet.find(*known):
            raise
        return sheet


class _Table:
    """A sheet whose columns are asked for by the study's names, which `[data] columns` may translate."""

    def __init__(self, sheet: Sheet, study: Study) -> None:
        limits.at_most(limits.POPULATION_ROWS, len(sheet), "rows in a population file", "population.file")
        self.sheet = sheet
        self._renamed = {name.casefold(): other for name, other in study.data.columns.items()}

    def find(self, *names: str) -> Column | None:
        """The column of the first of these names that has one."""
        others = [self._renamed[name.casefold()] for name in names if name.casefold() in self._renamed]
        return self.sheet.find(*others, *names)

    def numbers(self, column: Column, rows: Bools) -> Floats:
        """Its values in these rows. They are NaN where missing, and in every other row."""
        try:
            return self.sheet.numbers(column)
        except InputError:
            column = column.only(rows)
        is_text = column.coded.matching(lambda cell: cell[:1].isalpha() and not is_missing(cell))
        fix = "Give each category a number, such as 0 and 1, and write '.' for a missing value"
        self.sheet.refuse(is_text, column, "'{cell}' is not a number", fix)
        return self.sheet.numbers(column)

    def refuse_missing_codes(self, column: Column, values: Floats, rows: Bools) -> None:
        """A code such as -99 would count as a real weight or age."""
        is_code = np.isin(values, MISSING_CODES) & rows
        fix = "Write '.' instead, or leave such rows out with where"
        self.sheet.refuse(is_code, column, "{cell} is a code for a missing value", fix)


def _rows_of(table: _Table, arm: Arm, wanted: Wanted) -> Rows:
    sheet = table.sheet
    kept, is_undecided = _chosen_by_where(table, arm)
    values = {}
    subjects = _subjects_of_rows(table)
    is_incomplete = is_undecided & ~np.isin(subjects, subjects[~is_undecided])
    for name, column in _columns(table, arm, wanted):
        values[name] = table.numbers(column, kept)
        table.refuse_missing_codes(column, values[name], kept)
        if np.isnan(values[name][kept]).all():
            raise sheet.fault("It is empty in every row that the arm takes", "Fill it in", column=column)
        is_incomplete |= kept & np.isnan(values[name])
    complete = np.flatnonzero(kept & ~is_incomplete)
    if not len(complete):
        raise sheet.fault(f"No row has a value for each of {', '.join(values)}", "Fill in the empty cells")
    taken, first = np.unique(subjects[complete], return_index=True)
    if len(taken) < len(complete):
        sheet.warn(
            f"Its rows are the records of {len(taken)} subjects. Each counts once, by its first record."
        )
    is_lost = is_incomplete & ~np.isin(subjects, taken)
    sheet.warn_of_rows(is_lost, "left out of the population, for a missing covariate.")
    if not values:
        sheet.warn("Nothing in the study uses a column of this population file.")
    columns = {name: of_rows[complete[first]] for name, of_rows in values.items()}
    return Rows(columns, sheet.warnings_with_source())


def _columns(table: _Table, arm: Arm, wanted: Wanted) -> Iterator[tuple[str, Column]]:
    """The columns that the arm takes, by the names of their covariates."""
    for name in arm.covariates:
        if table.find(name):
            table.sheet.warn(f"The column {name} is not used, because the arm's covariates give {name} too.")
    for name, user in wanted.needed.items():
        column = table.find(name)
        if column is None:
            fix = f"{user} uses {name}, so add it to the file or to the arm's covariates"
            raise table.sheet.missing_column(name, fix)
        yield name, column
    optional = list(wanted.optional)
    if wanted.accepts is not None:
        taken = [table.find(name) for name in (*wanted.needed, *optional, *_ID_NAMES, *_RECORD_NAMES)]
        spare = [
            column for column in table.sheet.columns if column not in taken and _is_numeric(table, column)
        ]
        optional += [column.label for column in spare if wanted.accepts(column.label)]
    for name in optional:
        if name not in arm.covariates and (column := table.find(name)):
            yield name, column


def _is_numeric(table: _Table, column: Column) -> bool:
    try:
        return bool(np.isfinite(table.sheet.numbers(column)).any())
    except InputError:
        return False


def _chosen_by_where(table: _Table, arm: Arm) -> tuple[Bools, Bools]:
    """The rows that `where` keeps, and those that lack a value which it needs."""
    assert arm.population is not None
    where = arm.population.where
    everyone = np.ones(len(table.sheet), np.bool_)
    if where is None:
        return everyone, ~everyone
    values: dict[str, Any] = {}
    _add_values(values, names_used(where), table, arm)
    verdicts = np.broadcast_to(value_of(where, values), everyone.shape)
    is_undecided = np.isnan(verdicts)
    kept = (verdicts != 0) & ~is_undecided
    if not kept.any():
        ranges = [
            f"{name} runs from {np.nanmin(of_rows):g} to {np.nanmax(of_rows):g}"
            for name, of_rows in values.items()
            if np.isfinite(of_rows).any()
        ]
        cause = f"None of the {len(kept):,} rows of {arm.population.file} meets {shown(where)}"
        fix = "Widen the condition" + (f": {', '.join(ranges)}" if ranges else "")
        raise InputError(cause, fix, "population.where")
    for name in values:
        if column := table.find(name):
            table.refuse_missing_codes(column, values[name], kept)
    return kept, is_undecided


def _add_values(values: dict[str, Any], names: Sequence[str], table: _Table, arm: Arm) -> None:
    """Enter what `where` means by these names: a column, or else a covariate that follows from columns."""
    for name in names:
        item = arm.covariates.get(name)
        if name in values:
            continue
        if column := table.find(name):
            values[name] = table.numbers(column, np.ones(len(table.sheet), np.bool_))
        elif isinstance(item, str | float):
            _add_values(values, names_used(item), table, arm)
            values[name] = value_of(item, values)
        elif item is None:
            fault = table.sheet.missing_column(name, "where can use only the file's columns, and numbers")
            raise InputError(f"{fault.file} has no column {shown(name)}", fault.fix, "population.where")
        else:
            cause = f"{name} is drawn or changes over time, so it cannot choose rows of the file"
            raise InputError(cause, "Use the file's columns here", "population.where")


def _subjects_of_rows(table: _Table) -> Ints:
    """A number for each row's subject. Only in a table of records do rows share one."""
    each_alone = np.arange(len(table.sheet))
    column = table.find(*_ID_NAMES)
    if column is None or len(column.coded.distinct) == len(each_alone):
        return each_alone
    if not table.find(*_RECORD_NAMES):
        table.sheet.warn(f"Some rows share their {column.name}. Each row counts as a subject all the same.")
        return each_alone
    table.sheet.refuse(~column.given(), column, "The ID is missing", "Give it on every row")
    return (
        column.texts()
        .mapped(lambda cell: as_key(cell) if cell.endswith((".0", ",0")) else cell)
        .codes.astype(np.int64)
    )
