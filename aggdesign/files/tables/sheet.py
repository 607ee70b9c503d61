"""A table that has been read: named columns of text, which know their place in the file."""

import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.files.csv_writer import MARKED_STARTS
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import (
    AMBIGUOUS,
    decimal_marks,
    is_missing,
    parse_number,
    thousands_separators,
)

Value = TypeVar("Value")

_NAME_WITH_UNIT = re.compile(
    r"(.+)\[([^\[\]]*)\]"  # Time [min]
    r"|(.+)\(([^()]*[^\d(),][^()]*)\)"  # Time (min), but not OMEGA(1,1)
    r"|(.+)(%)"  # CV%
)
_LONGEST_NAME = 1000
_MOST_ROWS_NAMED = 5


class Column(NamedTuple):
    """One column of a table, as text.

    Attributes:
        name: As in the header.
        label: The name without its unit.
        unit: From the header, as in "Time [min]", or from a row of units. Empty if there is none.
        cells: One for each row of data.
    """

    name: str
    label: str
    unit: str
    cells: Sequence[str]

    @property
    def coded(self) -> Coded:
        """The cells, with each distinct text kept once."""
        return Coded.of(self.cells)

    def texts(self) -> Coded:
        """The cells without the apostrophe that keeps text from being a formula."""
        return self.coded.mapped(_unmarked)

    def given(self) -> Bools:
        """Which rows have a value."""
        return ~self.coded.matching(is_missing)

    def only(self, rows: Bools) -> "Column":
        """With the other rows left empty, so that nothing in them can be a fault."""
        return self.with_cells(self.coded.only(np.asarray(rows)))

    def with_cells(self, cells: Sequence[str]) -> "Column":
        """Other cells under the same name, so that a fault in them is still placed in this column."""
        return self._replace(cells=cells)


class _DecimalMarks(NamedTuple):
    """The decimal mark by which to read 1.234, and that by which to read 1,234. Empty where it is unknown."""

    with_point: str
    with_comma: str

    def parse(self, cell: str) -> float:
        """The cell's value, or NaN if it is missing."""
        return parse_number(cell, self.with_comma if "," in cell else self.with_point)


@dataclass(frozen=True)
class Sheet:
    """A table of text. Readers take numbers from it, and raise faults and add warnings through it.

    A `row` counts the rows of data from 0. A `line` is the number that the user sees in the file.

    Attributes:
        source: What messages call the file.
        columns: In the file's order.
        lines: The line of each row, from 1.
        warnings: What was skipped or assumed so far. Copies of the sheet share this list.
        separator: Between the cells of a text. Empty for a workbook or a data frame.
    """

    source: str
    columns: Sequence[Column]
    lines: Sequence[int]
    warnings: list[WarningText]
    separator: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> Column | None:
        """The column with the first of these names that is there. Letter case matters only to break a tie."""
        for name in names:
            folded = name.casefold()
            in_any_case = [
                column
                for column in self.columns
                if folded in (column.label.casefold(), column.name.casefold())
            ]
            exact = [column for column in in_any_case if name in (column.label, column.name)]
            matches = exact or in_any_case
            if not matches:
                continue
            if any(other.cells != matches[0].cells for other in matches[1:]):
                raise self.fault(f"{len(matches)} columns are named '{name}'", "Rename or remove all but one")
            return matches[0]
        return None

    def without(self, rows: Bools) -> "Sheet":
        """A copy that lacks these rows. The others keep their lines."""
        kept = ~rows
        columns = [column.with_cells(column.coded.taken(kept)) for column in self.columns]
        lines = array("q", itertools.compress(self.lines, kept.tolist()))
        return Sheet(self.source, columns, lines, self.warnings, self.separator)

    def fault(
        self, cause: str, fix: str = "", row: int | None = None, column: Column | None = None
    ) -> InputError:
        """An error to raise, placed in this file, and at the row and the column where they are given."""
        place = []
        if row is not None:
            place.append(f"row {self.lines[row]}")
        if column:
            place.append(f"column {column.name}")
        return InputError(cause, fix, ", ".join(place), self.source)

    def missing_column(self, name: str, fix: str) -> InputError:
        """An error to raise, which names the nearest spellings or else the columns that are there."""
        names = [column.name for column in self.columns if column.name]
        hint = suggestion(name, names).replace("Choose from", "It has")
        return self.fault(f"There is no column '{name}'", f"{fix}. {hint}")

    def refuse(self, rows: Bools, column: Column | None, cause: str, fix: str = "") -> None:
        """Raise a fault at the first of these rows, if there are any. "{cell}" stands for its cell."""
        if rows.any():
            row = first_row(rows)
            cell = column.cells[row] if column else ""
            raise self.fault(cause.replace("{cell}", cell), fix, row, column)

    def warn(self, text: str, kind: WarningKind = WarningKind.DATA_HANDLING) -> None:
        """Add a warning about the table as a whole."""
        self.warnings.append(WarningText(kind, text))

    def warn_of_rows(self, rows: Bools | Sequence[int], text: str) -> None:
        """Add one warning about these rows, if there are any.

        Args:
            rows: A mask, or a list of rows.
            text: What follows "Rows 3 and 7: ".
        """
        listed = np.flatnonzero(rows).tolist() if isinstance(rows, np.ndarray) else rows
        if listed:
            self.warnings.append(warning_at([self.lines[row] for row in listed], text))

    def warnings_with_source(self) -> Warnings:
        """Each warning once, after the name of the file."""
        distinct = dict.fromkeys(self.warnings)
        return tuple(warning.reworded(f"{self.source}: {warning}") for warning in distinct)

    def parsed(self, column: Column, parse: Callable[[str], Value]) -> list[Value]:
        """The value of each row. Each distinct cell is parsed once. A fault is given its row and column."""
        values = self._parse_distinct(column, parse)
        return list(map(values.__getitem__, column.coded.codes.tolist()))

    def numbers(self, column: Column | None, default: float = np.nan) -> Floats:
        """The column's values, of shape (rows,). A cell that is neither a number nor missing is a fault.

        Args:
            column: None for one that the table does not have.
            default: Stands for missing values, and for all of a column that is absent.
        """
        if column is None:
            return np.full(len(self), default)
        coded = column.coded
        marks = self._marks_for(column)
        values = coded.plain_numbers if marks.with_point == "." else None
        if values is None:
            values = np.array(self._parse_distinct(column, marks.parse))
        values = np.where(np.isnan(values), default, values)
        return values[coded.codes]

    def _parse_distinct(self, column: Column, parse: Callable[[str], Value]) -> list[Value]:
        coded = column.coded
        values: list[Value] = []
        try:
            for cell in coded.distinct:
                values.append(parse(cell))
        except InputError as error:
            failed_code = len(values)
            raise self.fault(error.cause, error.fix, first_row(coded.codes == failed_code), column) from None
        return values

    def _marks_for(self, column: Column) -> _DecimalMarks:
        """How to read 1.234 and 1,234 in this column.

        The column's other cells decide, and else the rest of the table. A mark counts as a thousands
        separator only where the table shows one for certain, or where commas also separate the cells.
        """
        cells = column.coded.distinct
        if not self._has_commas or not any(map(AMBIGUOUS.fullmatch, cells)):
            return _DecimalMarks(with_point=".", with_comma="")
        marks = decimal_marks(cells) or self._decimal_marks
        if marks == {","}:
            point_groups = "." in self._thousands_separators
            return _DecimalMarks(with_point="," if point_groups else "", with_comma=",")
        if marks == {"."}:
            comma_groups = "," in self._thousands_separators or self.separator == ","
            return _DecimalMarks(with_point=".", with_comma="." if comma_groups else "")
        is_mixed = len(marks) == 2 and self.separator == ";"
        if is_mixed or any("," in cell for cell in cells):
            return _DecimalMarks(with_point="", with_comma="")
        return _DecimalMarks(with_point=".", with_comma="")

    @cached_property
    def _distinct_cells(self) -> set[str]:
        return {cell for column in self.columns for cell in column.coded.distinct}

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(column.coded.distinct) for column in self.columns)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(self._distinct_cells)

    @cached_property
    def _thousands_separators(self) -> set[str]:
        return thousands_separators(self._distinct_cells)


def first_row(rows: Bools) -> int:
    """The first row that a mask picks out, or 0 if it picks none."""
    return int(np.argmax(rows))


def label_and_unit(name: str) -> tuple[str, str]:
    """'Time [min]' is the label 'Time' with the unit 'min'. Brackets around a bare number are no unit."""
    name = _unmarked(name)
    match = _NAME_WITH_UNIT.fullmatch(name[:_LONGEST_NAME])
    if match is None:
        return name, ""
    label, unit = (part.strip() for part in match.groups() if part is not None)
    return label, unit


def name_rows(lines: Iterable[int | str], noun: str = "row") -> str:
    """'row 3', 'rows 3 and 7', or '53 rows (3, 7, 9, 12, 20, ...)'. There must be at least one."""
    listed = list(lines)
    named = [str(line) for line in listed[:_MOST_ROWS_NAMED]]
    if len(listed) > _MOST_ROWS_NAMED:
        return f"{len(listed)} {noun}s ({', '.join(named)}, ...)"
    if len(named) > 1:
        return f"{noun}s {', '.join(named[:-1])} and {named[-1]}"
    return f"{noun} {named[0]}"


def warning_at(lines: Iterable[int], text: str) -> WarningText:
    """A warning about how these lines of a file were read: "Rows 3 and 7: " and then the text."""
    return WarningText(WarningKind.DATA_HANDLING, f"{name_rows(lines).capitalize()}: {text}")


def _unmarked(text: str) -> str:
    is_marked = text[:1] == "'" and text[1:2] in MARKED_STARTS
    return text[1:] if is_marked else text
