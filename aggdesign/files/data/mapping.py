"""A table seen through a study's [data]: which column is which, and what its codes mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import suggestion
from aggdesign.files.tables import Column, Sheet, TableSource, read_table
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import PLAIN, is_missing
from aggdesign.study import Study

RECORD_COLUMNS = "ID TIME DV AMT EVID MDV CMT DVID RATE DUR II ADDL SS CENS LIMIT BLQ LLOQ DATE"
SUMMARY_COLUMNS = (
    "study n time mean sd sem var cv dose route duration output scale denominator "
    "dose_time every count steady_state occasions"
)
STANDARD = {name.casefold() for name in f"{RECORD_COLUMNS} {SUMMARY_COLUMNS}".split()}
SYNONYMS = {
    "ID": ("SUBJECT", "SUBJ", "USUBJID", "SUBJID"),
    "DVID": ("YTYPE",),
    "DUR": ("TINF", "DURATION"),
    "BLQ": ("BQL",),
    "DATE": ("DAT1", "DAT2", "DAT3"),
    "sem": ("se",),
    "var": ("variance",),
}
_SIMULATED_RECORDS = ["ID", "TIME", "DV", "AMT", "EVID", "MDV", "CMT"]
_SIMULATED_SUMMARIES = ["study", "n", "denominator"]
MISSING_CODES = (-99.0, -999.0, -9999.0)
EXPECTED = "Individual data need columns ID, TIME and DV; aggregate data need study, n, time, mean and sd"


class Coding(NamedTuple):
    """How rows say which state they dose, or which output they observe."""

    key: str
    noun: str
    columns: tuple[str, ...]


DOSED = Coding("dose_to", "state", ("CMT", "route"))
OBSERVED = Coding("observed", "output", ("DVID", "output", "CMT"))


@dataclass(frozen=True)
class Mapped:
    sheet: Sheet
    study: Study

    @property
    def is_simulated(self) -> bool:
        """Whether the header is one that `simulate` writes, with standard names whatever [data] says."""
        names = [column.name for column in self.sheet.columns]
        return (names[:7] == _SIMULATED_RECORDS and "ARM" in names) or names[:3] == _SIMULATED_SUMMARIES

    def column(self, name: str) -> Column | None:
        """A standard column, under the name that `[data] columns` gives it, or its own, or a synonym."""
        for standard, own in self.study.data.columns.items():
            if standard.casefold() == name.casefold():
                if self.is_simulated and not self.sheet.find(own):
                    return self.sheet.find(name)
                return self.named(own, f"[data] columns gives it as the name of {standard}")
        taken = {
            own.casefold() for own in (*self.study.data.columns.values(), *self.study.model.covariate_names)
        }
        synonyms = [other for other in SYNONYMS.get(name, ()) if other.casefold() not in taken]
        return self.sheet.find(name, *synonyms)

    def require(self, name: str) -> Column:
        if column := self.column(name):
            return column
        raise self.sheet.absent(name, f'If it has another name, add columns = {{ {name} = "..." }} to [data]')

    def named(self, name: str, why: str) -> Column:
        if column := self.sheet.find(name):
            return column
        raise self.sheet.absent(name, why)

    def independent(self, name: str) -> Column:
        """The column of times, or of whatever else the model's independent variable is."""
        own = self.study.model.system.independent
        if own != "t" and (column := self.column(own)):
            return column
        return self.column(name) or (own == "t" and self.sheet.find(own)) or self.require(name)

    def covariate(self, name: str) -> tuple[Column, Floats]:
        """Its column and its values, NaN where missing."""
        column = self.column(name) or self.named(name, f"The model uses '{name}' as a covariate")
        values = self.sheet.numbers(column)
        fix = "Impute the covariate's value; the model cannot be solved without it"
        self.sheet.refuse(np.isin(values, MISSING_CODES), column, "{cell} is a code for a missing value", fix)
        return column, values

    def states(self, rows: Bools, implied: Column | None = None) -> Coded:
        """The state that each of these rows doses. `implied` stands in for an absent CMT."""
        states = self.study.model.system.states
        dosed = {dose.to for arm in self.study.arms for dose in arm.doses}
        only = states[0] if len(states) == 1 else dosed.pop() if len(dosed) == 1 else None
        return self._decode(DOSED, rows, states, only, implied)

    def outputs(self, rows: Bools) -> Coded:
        """The output that each of these rows observes."""
        outputs = tuple(self.study.model.outputs)
        return self._decode(OBSERVED, rows, outputs, outputs[0] if len(outputs) == 1 else None)

    def check_undosed(self, name: str) -> None:
        """Data with no column of doses suit only a model that needs none."""
        system = self.study.model.system
        expects_doses = self.study.data.dose_to or any(arm.doses for arm in self.study.arms)
        if system.states and (expects_doses or not system.of_kind("initial")):
            self.require(name)

    def _decode(
        self,
        coding: Coding,
        rows: Bools,
        names: Sequence[str],
        only: str | None,
        implied: Column | None = None,
    ) -> Coded:
        if not rows.any():
            return _all_the_same("", len(rows))
        stated = getattr(self.study.data, coding.key)
        present = (column.only(rows) for column in (*map(self.column, coding.columns), implied) if column)
        columns = [column for column in present if set(map(code, column.coded.distinct)) - {"", "0"}]
        by_name = {code(name): name for name in names}
        if isinstance(stated, Mapping):
            keyed = {code(str(key)): name for key, name in stated.items()}
            table = by_name | {key.removeprefix("-"): name for key, name in keyed.items()} | keyed
            columns = columns or [column for column in map(self.column, coding.columns) if column]
            return self._look_up(coding, rows, columns, table)
        for column in columns:
            if _codes(column, rows) <= by_name.keys():
                return self._look_up(coding, rows, [column], by_name)
        if (name := stated or only) and (not columns or len(_codes(columns[0], rows) - {""}) == 1):
            self._check_not_another(coding, rows, columns[:1], name, names)
            return _all_the_same(name, len(rows))
        numbered = {str(number): name for number, name in enumerate(names, start=1)}
        if columns and not stated and (coding is DOSED or columns[0].label.upper() != "CMT"):
            decoded = self._look_up(coding, rows, columns[:1], numbered)
            used = ", ".join(f"{key} = {numbered[key]}" for key in sorted(_codes(columns[0], rows)))
            self.sheet.notes.append(
                f"[data] has no {coding.key}, so {columns[0].label} counts {coding.noun}s: {used}."
            )
            return decoded
        example = ", ".join(f'{key} = "{name}"' for key, name in list(numbered.items())[:2])
        if not columns:
            fix = f'Add {coding.key} = "{names[0]}" to [data], or a column {coding.columns[0]}'
            raise self.sheet.fault(f"Nothing says which {coding.noun} the rows belong to", fix)
        found = ", ".join(sorted(_codes(columns[0], rows) - {""})[:8])
        cause = f"The column has the values {found}, and [data] does not say which {coding.noun} each is"
        raise self.sheet.fault(
            cause, f"Use a table, such as {coding.key} = {{ {example} }}", column=columns[0]
        )

    def _check_not_another(
        self, coding: Coding, rows: Bools, columns: list[Column], name: str, names: Sequence[str]
    ) -> None:
        """Say so where the one code in the file, read by position, would mean something else."""
        for column in columns:
            (key,) = _codes(column, rows) - {""}
            unstated = not getattr(self.study.data, coding.key) and len(names) > 1
            if unstated and key != str(names.index(name) + 1):
                self.sheet.notes.append(
                    f"{column.label} {key} is taken to be '{name}', as in the study's arms."
                )

    def _look_up(self, coding: Coding, rows: Bools, columns: list[Column], table: dict[str, str]) -> Coded:
        if not columns:
            raise self.sheet.absent(coding.columns[0], f"[data] {coding.key} is a table keyed by its values")
        column = max(
            columns, key=lambda c: (_codes(c, rows) <= table.keys(), len(_codes(c, rows) & table.keys()))
        )
        decoded = column.coded.mapped(lambda cell: table.get(code(cell), ""))
        unknown = rows & ~decoded.each(bool)
        if unknown.any():
            cell = column.cells[int(np.argmax(unknown))]
            cause = f"[data] {coding.key} does not say which {coding.noun} '{cell}' is"
            self.sheet.refuse(
                unknown, column, cause, f"Add it there, or mend the cell. {suggestion(cell, table)}"
            )
        return decoded


def open_table(source: TableSource, study: Study) -> Mapped:
    own = (*study.data.columns.values(), *study.model.covariate_names, study.model.system.independent)
    known = STANDARD | {name.casefold() for name in own}
    return Mapped(read_table(source, known.__contains__, EXPECTED), study)


def code(cell: str) -> str:
    """One spelling of a key: 'PO' is 'po', and '1.0' is '1'."""
    if is_missing(cell):
        return ""
    number = cell.replace(",", ".").lower().replace("d", "e")
    return f"{float(number):.15g}" if PLAIN.fullmatch(number) else cell.casefold().rstrip(".")


def folded(name: str) -> str:
    """One spelling of a study's name."""
    return " ".join(name.casefold().split())


def _codes(column: Column, rows: Bools) -> set[str]:
    return set(map(code, column.coded.among(rows)))


def _all_the_same(name: str, count: int) -> Coded:
    return Coded([name], np.zeros(count, dtype=np.int32))
