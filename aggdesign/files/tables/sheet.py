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
from aggdesign.files.csv_writer import MARKED_STARTS
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import EITHER, GROUPED, decimal_marks, is_missing, parse_number

Value = TypeVar("Value")


class Column(NamedTuple):
    name: str
    """As in the header."""
    label: str
    """The name without its unit."""
    unit: str
    """From the header, as in "Time [min]", or from a row of units."""
    cells: Sequence[str]

    @property
    def coded(self) -> Coded:
        return Coded.of(self.cells)

    def labels(self) -> Coded:
        """The cells without the apostrophe that keeps text from being a formula."""
        return self.coded.mapped(_unmarked)

    def texts(self) -> list[str]:
        """The `labels`, as a list."""
        return list(self.labels())

    def given(self) -> Bools:
        return ~self.coded.each(is_missing)

    def only(self, rows: Bools) -> "Column":
        """With the other rows left empty, so that nothing in them can be a fault."""
        return self._replace(cells=self.coded.only(np.asarray(rows)))


@dataclass(frozen=True)
class Sheet:
    """Rows are counted from 0 here; `lines` has the numbers that the user sees."""

    source: str
    columns: Sequence[Column]
    lines: Sequence[int]
    notes: list[str]
    """What was skipped or assumed. Readers add to it."""
    separator: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> Column | None:
        """The column with the first of these names that is there. Letter case matters only to break a tie."""
        for name in names:
            folded = name.casefold()
            found = [c for c in self.columns if folded in (c.label.casefold(), c.name.casefold())]
            found = [c for c in found if name in (c.label, c.name)] or found
            if any(other.cells != found[0].cells for other in found[1:]):
                raise self.fault(f"{len(found)} columns are named '{name}'", "Rename or remove all but one")
            if found:
                return found[0]
        return None

    def absent(self, name: str, fix: str) -> InputError:
        near = suggestion(name, [column.name for column in self.columns if column.name])
        return self.fault(f"There is no column '{name}'", f"{fix}. {near.replace('Choose from', 'It has')}")

    def fault(
        self, cause: str, fix: str = "", row: int | None = None, column: Column | None = None
    ) -> InputError:
        place = [f"row {self.lines[row]}"] if row is not None else []
        place += [f"column {column.name}"] if column else []
        return InputError(cause, fix, ", ".join(place), self.source)

    def refuse(self, rows: Bools, column: Column | None, cause: str, fix: str = "") -> None:
        """Raise a fault at the first of these rows, if there are any. "{cell}" stands for its cell."""
        if rows.any():
            row = int(np.argmax(rows))
            raise self.fault(cause.replace("{cell}", column.cells[row] if column else ""), fix, row, column)

    def note(self, rows: Bools | Sequence[int], remark: str) -> None:
        """Add a note about these rows, given as a mask or by their places, if there are any."""
        places = np.flatnonzero(rows).tolist() if isinstance(rows, np.ndarray) else rows
        if places:
            self.notes.append(f"{name_rows([self.lines[row] for row in places]).capitalize()}: {remark}")

    def sourced_notes(self) -> tuple[str, ...]:
        return tuple(f"{self.source}: {note}" for note in dict.fromkeys(self.notes))

    def without(self, rows: Bools) -> "Sheet":
        columns = [column._replace(cells=column.coded.taken(~rows)) for column in self.columns]
        lines = array("q", itertools.compress(self.lines, (~rows).tolist()))
        return Sheet(self.source, columns, lines, self.notes, self.separator)

    def parsed(self, column: Column, parse: Callable[[str], Value]) -> list[Value]:
        """Each distinct cell is parsed once. A fault is given its row and column."""
        values = self._parsed_once(column, parse)
        return list(map(values.__getitem__, column.coded.codes.tolist()))

    def _parsed_once(self, column: Column, parse: Callable[[str], Value]) -> list[Value]:
        coded = column.coded
        values: list[Value] = []
        try:
            for cell in coded.distinct:
                values.append(parse(cell))
        except InputError as error:
            row = int(np.argmax(coded.codes == len(values)))
            raise self.fault(error.cause, error.fix, row, column) from None
        return values

    def numbers(self, column: Column | None, default: float = np.nan) -> Floats:
        """`default` stands for missing values, and for all of a column that is absent."""
        if column is None:
            return np.full(len(self), default)
        coded = column.coded
        marks = self._marks_for(column)
        values = coded.plain_numbers if marks[0] == "." else None
        if values is None:
            values = np.array(self._parsed_once(column, lambda cell: parse_number(cell, marks["," in cell])))
        return np.where(np.isnan(values), default, values)[coded.codes]

    def _marks_for(self, column: Column) -> tuple[str, str]:
        """The decimal mark by which to read 1.234, and that by which to read 1,234; "" where in doubt.

        The column's other cells decide, and else the rest of the table. A mark counts as a thousands
        separator only where the table shows one beyond doubt, or where commas also separate the cells.
        """
        if not self._has_commas or not any(map(EITHER.fullmatch, column.coded.distinct)):
            return ".", ""
        marks = decimal_marks(column.coded.distinct) or self._marks
        if marks == {","}:
            return "," if "." in self._groupings else "", ","
        if marks == {"."}:
            return ".", "." if "," in self._groupings or self.separator == "," else ""
        is_mixed = len(marks) == 2 and self.separator == ";"
        return ("" if is_mixed or any("," in cell for cell in column.coded.distinct) else "."), ""

    @cached_property
    def _distinct(self) -> set[str]:
        return {cell for column in self.columns for cell in column.coded.distinct}

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(column.coded.distinct) for column in self.columns)

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(self._distinct)

    @cached_property
    def _groupings(self) -> set[str]:
        certain = (GROUPED.fullmatch(cell) for cell in self._distinct if not EITHER.fullmatch(cell))
        return {match["group"] for match in certain if match}


def _unmarked(text: str) -> str:
    return text[1:] if text[:1] == "'" and text[1:2] in MARKED_STARTS else text


def label_and_unit(name: str) -> tuple[str, str]:
    """'Time [min]' is the label 'Time' with the unit 'min'. Brackets around a bare number are no unit."""
    name = _unmarked(name)
    match = re.fullmatch(r"(.+)\[([^\[\]]*)\]|(.+)\(([^()]*[^\d(),][^()]*)\)|(.+)(%)", name[:1000])
    if match is None:
        return name, ""
    label, unit = (part.strip() for part in match.groups() if part is not None)
    return label, unit


def name_rows(lines: Iterable[int | str], noun: str = "row") -> str:
    """'row 3', 'rows 3 and 7', or '53 rows (3, 7, 9, 12, 20, ...)'."""
    listed = list(lines)
    numbers = [str(line) for line in listed[:5]]
    if len(listed) > 5:
        return f"{len(listed)} {noun}s ({', '.join(numbers)}, ...)"
    if len(numbers) > 1:
        return f"{noun}s {', '.join(numbers[:-1])} and {numbers[-1]}"
    return f"{noun} {numbers[0]}"
