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
    """Write the file whole or not at all. None and numbers that are not finite are empty cells."""
    if isinstance(rows, ColumnRows):
        content = bytearray(csv_text(columns, []).encode("utf-8", errors="replace"))
        for part in rows.parts():
            cells = [_cells(column[part], rows.absent) for column in rows.columns]
            lines = "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"
            content += lines.encode("utf-8", errors="replace")
        write_bytes(path, bytes(content))
    else:
        write_text(path, csv_text(columns, rows))


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cells(values: NDArray[Any], absent: str) -> list[str]:
    """A column as it goes into the file. Each distinct value is written out once."""
    if values.dtype == object:
        texts = {value: csv_text([value], []).rstrip("\n") for value in set(values.tolist())}
        return list(map(texts.__getitem__, values.tolist()))
    distinct, places = np.unique(values, return_inverse=True)
    written = np.array([repr(number).removesuffix(".0") for number in (distinct + 0).tolist()], dtype=object)
    written[~np.isfinite(distinct)] = absent
    return written[places].tolist()


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        number = float(value)
        return repr(number + 0.0).removesuffix(".0") if math.isfinite(number) else ""
    text = str(value).replace("\r", "\n")
    return "'" + text if text.lstrip().startswith(MARKED_STARTS) else text
