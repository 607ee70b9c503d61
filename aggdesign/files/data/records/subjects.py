"""Which event records belong to which subject."""

import re
from collections import Counter
from decimal import Decimal
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Bools, Ints
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.tables.sheet import name_rows


class Subjects:
    """Subjects are numbered from 0, as they first appear."""

    def __init__(self, ids: list[str], of_row: Ints, order: Ints | None = None) -> None:
        self.ids = ids
        self.of_row = of_row
        self.order = np.argsort(of_row, kind="stable") if order is None else order
        """The rows, subject by subject."""
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(of_row))])
        """Where each subject's rows start in `order`, and where the last one's end."""

    def rows(self, subject: int) -> Ints:
        return self.order[self.bounds[subject] : self.bounds[subject + 1]]

    @cached_property
    def first_rows(self) -> Ints:
        return self.order[self.bounds[:-1]]

    @cached_property
    def previous(self) -> Ints:
        """For each row, the same subject's row before it. A first row has itself."""
        previous = np.empty_like(self.order)
        previous[self.order[1:]] = self.order[:-1]
        previous[self.first_rows] = self.first_rows
        return previous

    def latest(self, marked: Bools) -> Ints:
        """For each row, the subject's last marked row up to it, or else its first row."""
        places = np.where(marked[self.order], np.arange(len(self.order)), 0)
        places[self.bounds[:-1]] = self.bounds[:-1]
        found = np.empty_like(self.order)
        found[self.order] = self.order[np.maximum.accumulate(places)]
        return found

    def upcoming(self, marked: Bools) -> Ints:
        """For each row, the subject's first marked row after it, or else -1."""
        count = len(self.order)
        places = np.where(marked[self.order], np.arange(count), count)
        later = np.append(np.minimum.accumulate(places[::-1])[::-1][1:], count)
        is_own = later < self.bounds[self.of_row[self.order] + 1]
        found = np.empty_like(self.order)
        found[self.order] = np.where(is_own, self.order[np.minimum(later, count - 1)], -1)
        return found


def read_subjects(table: Mapped) -> Subjects:
    sheet = table.sheet
    column = table.require("ID")
    sheet.refuse(~column.given(), column, "The ID is missing", "Give it on every row")
    ids = column.labels().mapped(_plain_id)
    subjects = Subjects(ids.distinct, ids.codes.astype(np.int64))
    last_rows = subjects.order[subjects.bounds[1:] - 1]
    apart = np.flatnonzero(last_rows - subjects.first_rows >= np.diff(subjects.bounds))
    if len(apart):
        sheet.notes.append(
            f"The rows of {name_rows([ids.distinct[k] for k in apart], 'ID')} are not together. Each ID is "
            "read as one subject; NONMEM would start a new subject at each change of ID."
        )
    stems = [name.casefold().lstrip("0") for name in ids.distinct]
    counts = Counter(stems)
    if alike := [name for name, stem in zip(ids.distinct, stems, strict=True) if counts[stem] > 1]:
        sheet.notes.append(
            f"Only letter case or leading zeros tell {name_rows(alike, 'ID')} apart. Each is read as a "
            "subject of its own."
        )
    return subjects


def _plain_id(cell: str) -> str:
    """1.0 and 1e+00 are ID 1, while 1.10 and 1.1 stay apart."""
    if not cell.isdigit() and re.fullmatch(r"\d+[.,]0*|\d(\.\d+)?[eE][+-]\d\d?", cell, re.ASCII):
        number = Decimal(cell.replace(",", "."))
        return str(int(number)) if number == number.to_integral() else cell
    return cell
