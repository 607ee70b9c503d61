"""Rows of a table of estimates that must not count: a replicate that is there twice, or a damaged line."""

import os
from pathlib import Path

import numpy as np

from aggdesign.core.text.files import read_text
from aggdesign.files.runs import DESCRIPTION, REPLICATES, numbers_in, replicate_of
from aggdesign.files.tables import Column, Sheet, TableSource
from aggdesign.files.tables.cells import MAX_BYTES
from aggdesign.files.tables.sheet import warning_at

_REPEATED = "the same replicate as an earlier row, so left out."
_DAMAGED = "damaged, so left out. Repeat `sse` to compute them again."


def saved_run_sheet(source: TableSource) -> Sheet | None:
    """A saved run as `sse` itself reads it: the first sound line of each replicate, in their order.

    None for any other table, which includes one that a spreadsheet has rewritten.
    """
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source)
    if path.name != REPLICATES or not path.with_name(DESCRIPTION).exists():
        return None
    header, _, body = read_text(path, MAX_BYTES).partition("\n")
    names = _without_checksum(header)
    text_of_line = dict(enumerate(body.splitlines(), start=2))
    line_of_replicate: dict[float, int] = {}
    damaged = []
    repeated = []
    for line, text in text_of_line.items():
        row = numbers_in(text)
        if not row or len(row) != len(names):
            damaged.append(line)
        elif replicate_of(row) in line_of_replicate:
            repeated.append(line)
        else:
            line_of_replicate[replicate_of(row)] = line
    is_rewritten = 2 * len(damaged) >= len(text_of_line)
    if is_rewritten:
        return None

    lines = [line_of_replicate[replicate] for replicate in sorted(line_of_replicate)]
    rows = [_without_checksum(text_of_line[line]) for line in lines]
    columns = [
        Column(name=name, label=name, unit="", cells=list(cells))
        for name, cells in zip(names, zip(*rows, strict=True), strict=True)
    ]
    warnings = []
    if damaged:
        warnings.append(warning_at(damaged, _DAMAGED))
    if repeated:
        warnings.append(warning_at(repeated, _REPEATED))
    return Sheet(os.fspath(path), columns, lines, warnings, separator=",")


def without_repeats(sheet: Sheet) -> Sheet:
    """The table without rows that repeat an earlier one in every cell, its replicate number included."""
    replicates = sheet.find("replicate", "rep")
    if replicates is None or len(set(replicates.cells)) == len(sheet):
        return sheet
    seen = set()
    is_repeat = np.zeros(len(sheet), dtype=np.bool_)
    for row, cells in enumerate(zip(*(column.cells for column in sheet.columns), strict=True)):
        is_repeat[row] = cells in seen
        seen.add(cells)
    sheet.warn_of_rows(is_repeat, _REPEATED)
    return sheet.without(is_repeat)


def _without_checksum(line: str) -> list[str]:
    return line.split(",")[:-1]
