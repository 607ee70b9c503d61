"""Writing CSV that a spreadsheet shows as it is and that reads back without loss."""

import csv
import io
import math
import numbers
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import ColumnRows
from aggdesign.core.text.files import write_bytes, write_text

MARKED_STARTS = ("=", "+", "-", "@", "#", "\t", "\r")
"""Text that starts so would be a formula or a comment row, and is written after an apostrophe."""


def write_csv(path: str | PathLike[str], columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write the file whole or not at all.

    Args:
        path: Where to.
        columns: The names in the header.
        rows: Written as by `csv_text`. `ColumnRows` are written column by column, which is much quicker, and
            say themselves what stands for a number that is not finite.
    """
    if isinstance(rows, ColumnRows):
        write_bytes(path, _long_table(columns, rows))
    else:
        write_text(path, csv_text(columns, rows))


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The header and the rows as CSV.

    Numbers have the shortest digits that read back exactly. None, and numbers that are not finite, are empty.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _long_table(columns: Sequence[str], rows: ColumnRows) -> bytes:
    header = csv_text(columns, [])
    content = bytearray(header.encode("utf-8", errors="replace"))
    for part in rows.parts():
        cells_by_column = [_column_cells(column[part], rows.absent) for column in rows.columns]
        lines = map(",".join, zip(*cells_by_column, strict=True))
        text = "\n".join(lines) + "\n"
        content += text.encode("utf-8", errors="replace")
    return bytes(content)


def _column_cells(values: NDArray[Any], absent: str) -> list[str]:
    """A column as it goes into the file. Each distinct value is written out once."""
    if values.dtype == object:
        text_of = {value: csv_text([value], []).rstrip("\n") for value in set(values.tolist())}
        return list(map(text_of.__getitem__, values.tolist()))
    distinct, index_of_row = np.unique(values, return_inverse=True)
    distinct = distinct + 0  # -0.0 becomes 0.0
    texts = np.array([repr(number).removesuffix(".0") for number in distinct.tolist()], dtype=object)
    texts[~np.isfinite(distinct)] = absent
    return texts[index_of_row].tolist()


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        number = float(value) + 0.0  # -0.0 becomes 0.0
        return repr(number).removesuffix(".0") if math.isfinite(number) else ""
    text = str(value).replace("\r", "\n")
    if text.lstrip().startswith(MARKED_STARTS):
        return "'" + text
    return text
