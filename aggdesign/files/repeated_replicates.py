"""Rows of a table of estimates that must not count: a replicate that is there twice, or a damaged line."""

import os
from pathlib import Path

import numpy as np

from aggdesign.core.text.files import read_text
from aggdesign.files.runs import DESCRIPTION, REPLICATES, numbers_in
from aggdesign.files.tables import Column, Sheet, TableSource
from aggdesign.files.tables.cells import MAX_BYTES
from aggdesign.files.tables.sheet import name_rows

_REPEATED = "the same replicate as an earlier row, so left out."


def saved_run_sheet(source: TableSource) -> Sheet | None:
    """A saved run as `sse` itself reads it: the first sound line of each replicate, in their order.

    None for any other table, which includes one that a spreadsheet has rewritten.
    """
    if not isinstance(source, str | os.PathLike):
        return None
    table = Path(source)
    if table.name != REPLICATES or not table.with_name(DESCRIPTION).exists():
        return None
    header, _, body = read_text(table, MAX_BYTES).partition("\n")
    names = header.split(",")[:-1]
    lines = dict(enumerate(body.splitlines(), 2))
    first_line: dict[float, int] = {}
    damaged = []
    repeated = []
    for place, line in lines.items():
        row = numbers_in(line)
        if not row or len(row) != len(names):
            damaged.append(place)
        elif first_line.setdefault(row[0], place) != place:
            repeated.append(place)
    if 2 * len(damaged) >= len(lines):
        return None

    kept = [first_line[replicate] for replicate in sorted(first_line)]
    cells = zip(*(lines[place].split(",")[:-1] for place in kept), strict=True)
    columns = [Column(name, name, "", list(texts)) for name, texts in zip(names, cells, strict=True)]
    reasons = ((damaged, "damaged, so left out. Repeat `sse` to compute them again."), (repeated, _REPEATED))
    notes = [f"{name_rows(places).capitalize()}: {reason}" for places, reason in reasons if places]
    return Sheet(os.fspath(table), columns, kept, notes, ",")


def without_repeats(sheet: Sheet) -> Sheet:
    """The table without rows that repeat an earlier one in every cell, its replicate number included."""
    numbers = sheet.find("replicate", "rep")
    if numbers is None or len(set(numbers.cells)) == len(sheet):
        return sheet
    first_row: dict[tuple[str, ...], int] = {}
    rows = enumerate(zip(*(column.cells for column in sheet.columns), strict=True))
    repeated = np.array([first_row.setdefault(cells, row) != row for row, cells in rows])
    sheet.note(repeated, _REPEATED)
    return sheet.without(repeated)
