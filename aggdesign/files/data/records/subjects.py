"""Which event records belong to which subject."""

import re
from collections import Counter
from decimal import Decimal
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.tables import Sheet
from aggdesign.files.tables.sheet import name_rows

_MAYBE_WHOLE_NUMBER = re.compile(r"\d+[.,]0*|\d(\.\d+)?[eE][+-]\d\d?", re.ASCII)


class Subjects:
    """The rows of each subject, which need not be together in the table.

    Subjects are numbered from 0, as they first appear. A `position` is an index in `order`.

    Attributes:
        ids: Each subject's ID.
        of_row: Shape (rows,). Each row's subject.
        order: Shape (rows,). The rows, subject by subject. Unless it is given, a subject's keep their order.
        bounds: Shape (subjects + 1,). The position at which each subject's rows start, and then the end.
    """

    def __init__(self, ids: list[str], of_row: Ints, order: Ints | None = None) -> None:
        self.ids = ids
        self.of_row = of_row
        self.order = np.argsort(of_row, kind="stable") if order is None else order
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(of_row))])

    def sorted_by(self, values: Floats) -> "Subjects":
        """The same subjects, each with its rows in the order of these values."""
        return Subjects(self.ids, self.of_row, np.lexsort((values, self.of_row)))

    def rows(self, subject: int) -> Ints:
        """One subject's rows, in order."""
        return self.order[self.bounds[subject] : self.bounds[subject + 1]]

    @cached_property
    def first_rows(self) -> Ints:
        """Each subject's first row."""
        return self.order[self.bounds[:-1]]

    @cached_property
    def previous(self) -> Ints:
        """For each row, the same subject's row before it. A first row has itself."""
        previous = np.empty_like(self.order)
        previous[self.order[1:]] = self.order[:-1]
        previous[self.first_rows] = self.first_rows
        return previous

    def at_first_row(self, values: np.ndarray) -> np.ndarray:
        """For each row, the value on its subject's first row."""
        return values[self.first_rows][self.of_row]

    def last_marked(self, marked: Bools) -> Ints:
        """For each row, the subject's last marked row up to and including it, or else its first row."""
        first_positions = self.bounds[:-1]
        positions = np.where(marked[self.order], np.arange(len(self.order)), 0)
        positions[first_positions] = first_positions
        last_positions = np.maximum.accumulate(positions)
        return self._in_table_order(self.order[last_positions])

    def next_marked(self, marked: Bools) -> Ints:
        """For each row, the subject's first marked row after it, or else -1."""
        end = len(self.order)
        positions = np.where(marked[self.order], np.arange(end), end)
        at_or_after = np.minimum.accumulate(positions[::-1])[::-1]
        next_positions = np.append(at_or_after[1:], end)
        end_of_subject = self.bounds[self.of_row[self.order] + 1]
        next_rows = self.order[np.minimum(next_positions, end - 1)]
        return self._in_table_order(np.where(next_positions < end_of_subject, next_rows, -1))

    def _in_table_order(self, by_position: Ints) -> Ints:
        by_row = np.empty_like(self.order)
        by_row[self.order] = by_position
        return by_row


def read_subjects(table: MappedTable) -> Subjects:
    """Read ID. Rows with one ID are one subject wherever they stand, which is not so in NONMEM."""
    sheet = table.sheet
    column = table.require("ID")
    sheet.refuse(~column.given(), column, "The ID is missing", "Give it on every row")
    ids = column.texts().mapped(_plain_id)
    subjects = Subjects(ids.distinct, ids.codes.astype(np.int64))
    _warn_of_scattered_rows(sheet, subjects)
    _warn_of_similar_ids(sheet, subjects.ids)
    return subjects


def _warn_of_scattered_rows(sheet: Sheet, subjects: Subjects) -> None:
    last_rows = subjects.order[subjects.bounds[1:] - 1]
    rows_spanned = last_rows - subjects.first_rows + 1
    row_counts = np.diff(subjects.bounds)
    if scattered := [subjects.ids[subject] for subject in np.flatnonzero(rows_spanned > row_counts)]:
        sheet.warn(
            f"The rows of {name_rows(scattered, 'ID')} are not together. Each ID is "
            "read as one subject; NONMEM would start a new subject at each change of ID."
        )


def _warn_of_similar_ids(sheet: Sheet, ids: list[str]) -> None:
    stems = [name.casefold().lstrip("0") for name in ids]
    counts = Counter(stems)
    if similar := [name for name, stem in zip(ids, stems, strict=True) if counts[stem] > 1]:
        sheet.warn(
            f"Only letter case or leading zeros tell {name_rows(similar, 'ID')} apart. Each is read as a "
            "subject of its own."
        )


def _plain_id(cell: str) -> str:
    """1.0 and 1e+00 are ID 1, while 1.10 and 1.1 stay apart."""
    if cell.isdigit() or not _MAYBE_WHOLE_NUMBER.fullmatch(cell):
        return cell
    number = Decimal(cell.replace(",", "."))
    return str(int(number)) if number == number.to_integral() else cell
