"""A table seen through a study's [data]: which column is which."""

from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.tables import Column, Sheet, TableSource, read_table
from aggdesign.files.tables.numerals import WITH_POINT, is_missing
from aggdesign.study import Study

RECORD_COLUMNS = (
    "ID TIME DV AMT EVID MDV CMT DVID RATE DUR II ADDL SS CENS LIMIT BLQ ALQ LLOQ ULOQ DATE COLLECTED_FROM"
)
SUMMARY_COLUMNS = (
    "study n time mean sd sem var cv dose route duration output scale denominator "
    "dose_time every count steady_state occasions collected_from"
)
OUTCOME_COLUMNS = ("responders", "events", "mean", "proportion", "percent")
"""What may give the mean of a response or a count, with the most exact first."""
MISSING_CODES = (-99.0, -999.0, -9999.0)
"""Numbers that data sets often hold in place of a missing value. They are refused, and never guessed at."""

_STANDARD_NAMES = {name.casefold() for name in f"{RECORD_COLUMNS} {SUMMARY_COLUMNS}".split()}
_SYNONYMS = {
    "ID": ("SUBJECT", "SUBJ", "USUBJID", "SUBJID"),
    "DVID": ("YTYPE",),
    "DUR": ("TINF", "DURATION"),
    "BLQ": ("BQL",),
    "DATE": ("DAT1", "DAT2", "DAT3"),
    "COLLECTED_FROM": ("COLLECTED FROM", "COLLECTED.FROM", "COLLECTED-FROM", "COLLECTEDFROM"),
    "sem": ("se",),
    "var": ("variance",),
    "events": ("total events", "total_events"),
    "percent": ("percentage", "pct", "%"),
}
_START_OF_SIMULATED_RECORDS = ["ID", "TIME", "DV", "AMT", "EVID", "MDV", "CMT"]
_START_OF_SIMULATED_SUMMARIES = ["study", "n", "denominator"]
_EXPECTED = "Individual data need columns ID, TIME and DV; aggregate data need study, n, time, mean and sd"
_NO = {"", "0", "n", "no", "false"}
_YES = {"1", "y", "yes", "true", "blq", "bql"}


@dataclass(frozen=True)
class MappedTable:
    """A table whose columns are asked for by their standard names, whatever the file calls them.

    Attributes:
        sheet: The table as it was read.
        study: Its `[data]` gives other names for columns, and its model names the covariates.
    """

    sheet: Sheet
    study: Study

    @property
    def is_simulated(self) -> bool:
        """Whether the header is one that `simulate` writes, with standard names whatever [data] says."""
        names = [column.name for column in self.sheet.columns]
        if _starts_with(names, _START_OF_SIMULATED_RECORDS):
            return "ARM" in names
        return _starts_with(names, _START_OF_SIMULATED_SUMMARIES)

    def outcome_column(self, name: str) -> Column | None:
        """One of `OUTCOME_COLUMNS`, unless it is a covariate, or `[data]` gives it as another's name."""
        renamed = {key.casefold(): other.casefold() for key, other in self.study.data.columns.items()}
        taken = {*renamed.values(), *(other.casefold() for other in self.study.model.covariate_names)}
        return None if name in taken and name not in renamed else self.column(name)

    def column(self, name: str) -> Column | None:
        """A standard column, under the name that `[data] columns` gives it, or its own, or a synonym."""
        renamed = self.study.data.columns
        for standard_name, name_in_file in renamed.items():
            if standard_name.casefold() != name.casefold():
                continue
            if self.is_simulated and not self.sheet.find(name_in_file):
                return self.sheet.find(name)
            return self.named(name_in_file, f"[data] columns gives it as the name of {standard_name}")
        taken = {other.casefold() for other in (*renamed.values(), *self.study.model.covariate_names)}
        synonyms = [synonym for synonym in _SYNONYMS.get(name, ()) if synonym.casefold() not in taken]
        return self.sheet.find(name, *synonyms)

    def require(self, name: str) -> Column:
        """A standard column that must be there."""
        if column := self.column(name):
            return column
        fix = f'If it has another name, add columns = {{ {name} = "..." }} to [data]'
        raise self.sheet.missing_column(name, fix)

    def named(self, name: str, why: str) -> Column:
        """The column that has this name in the file. If there is none, the fault says `why` it is needed."""
        if column := self.sheet.find(name):
            return column
        raise self.sheet.missing_column(name, why)

    def independent(self, name: str) -> Column:
        """The column of times, or of whatever else the model's independent variable is.

        Args:
            name: The standard name of the times in this kind of table.
        """
        variable = self.study.model.system.independent
        if variable == "t":
            return self.column(name) or self.sheet.find(variable) or self.require(name)
        return self.column(variable) or self.require(name)

    def covariate(self, name: str) -> tuple[Column, Floats]:
        """Its column, and its values of shape (rows,), which are NaN where missing."""
        column = self.column(name) or self.named(name, f"The model uses '{name}' as a covariate")
        values = self.sheet.numbers(column)
        fix = "Impute the covariate's value; the model cannot be solved without it"
        self.sheet.refuse(np.isin(values, MISSING_CODES), column, "{cell} is a code for a missing value", fix)
        return column, values

    def require_if_dosed(self, name: str) -> None:
        """Refuse a table without this column of doses, unless the model needs none."""
        system = self.study.model.system
        expects_doses = self.study.data.dose_to or any(arm.doses for arm in self.study.arms)
        starts_empty = not system.of_kind("initial")
        if system.states and (expects_doses or starts_empty):
            self.require(name)


def open_table(source: TableSource, study: Study) -> MappedTable:
    """Read a table of records or summaries. Its header is found by the standard names and the study's."""
    model = study.model
    names_in_study = (*study.data.columns.values(), *model.covariate_names, model.system.independent)
    known = _STANDARD_NAMES | {name.casefold() for name in names_in_study}
    if model.has_outcomes:
        known |= set(OUTCOME_COLUMNS)
    sheet = read_table(source, lambda name: name in known, _EXPECTED)
    return MappedTable(sheet, study)


def as_key(cell: str) -> str:
    """One spelling of a cell that is compared with others: 'PO' is 'po', '1.0' is '1', and 'NA' is ''."""
    if is_missing(cell):
        return ""
    number = cell.replace(",", ".").lower().replace("d", "e")
    if WITH_POINT.fullmatch(number):
        return f"{float(number):.15g}"
    return cell.casefold().rstrip(".")


def folded(name: str) -> str:
    """One spelling of a study's name, whatever its letter case and its spaces."""
    return " ".join(name.casefold().split())


def parse_flag(cell: str) -> bool:
    """A cell that says yes or no. A missing one says no."""
    key = as_key(cell)
    if key in _YES:
        return True
    if key in _NO:
        return False
    raise InputError(f"'{cell[:40]}' is neither yes nor no", "Use 1 or 0")


def _starts_with(names: list[str], start: list[str]) -> bool:
    return names[: len(start)] == start
