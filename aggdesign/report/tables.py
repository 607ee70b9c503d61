"""A result's tables as text, data frames and CSV."""

import math
from os import PathLike
from typing import TYPE_CHECKING

from aggdesign.core.arrays import ColumnRows
from aggdesign.core.results import Cell, Table
from aggdesign.files.csv_writer import write_csv
from aggdesign.study.time_text import TimeCell, time_text

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(table: Table) -> "DataFrame":
    """The table indexed by its first column, with NaN for a number that does not exist."""
    from pandas import DataFrame

    if isinstance(table.rows, ColumnRows):
        columns = dict(zip(table.columns, table.rows.columns, strict=True))
        return DataFrame(columns).set_index(table.columns[0])
    rows = [[math.nan if cell is None else cell for cell in row] for row in table.rows]
    return DataFrame(rows, columns=list(table.columns)).set_index(table.columns[0])


def save(table: Table, path: str | PathLike[str]) -> None:
    """Write the table as CSV."""
    write_csv(path, table.columns, table.rows)


def text_of(cell: Cell) -> str:
    """Four significant digits, and a dash for a number that does not exist."""
    if cell is None or (isinstance(cell, float) and not math.isfinite(cell)):
        return "-"
    if isinstance(cell, TimeCell):
        return time_text(cell)
    if isinstance(cell, float):
        if 1e4 <= abs(cell) < 1e7:  # These are read more easily whole than with an exponent.
            return f"{cell:.0f}"
        return f"{cell + 0.0:.4g}"  # Adding 0 turns -0 into 0.
    return str(cell)


def numeric_columns(table: Table) -> list[bool]:
    """Whether each column is free of text, and so is aligned on the right."""
    return [
        not any(isinstance(row[column], str) for row in table.rows) for column in range(len(table.columns))
    ]
