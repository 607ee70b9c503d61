"""Text files, workbooks and data frames as grids of text cells."""

import csv
import datetime
import io
import itertools
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import decode, read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"
Row = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""

MAX_BYTES = 200_000_000
MAX_CELLS = 30_000_000
HEADER_WITHIN = 200
SEPARATORS = ("\t", ";", ",", " ")
ZIP_SIGNATURE, OLD_EXCEL_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f\u200b\u200e\u200f\ufeff]")
_PIECE = re.compile(r".{1,100000}[^\n]*\n?", re.DOTALL)
"""Whole lines, a few at a time: a stream of all the text would take four bytes a character."""
_SHOWS_DATE = re.compile(r"[dy]|mmm", re.IGNORECASE)
_MOST_ELAPSED_DAYS = 10_000
_TWO_DAYS_IN_ONE = datetime.date(1900, 2, 28)
"""Excel counts a 29 February 1900, which openpyxl gives as the day before."""


class Block(NamedTuple):
    """Many rows in a run, which all start with a digit and fill the table's width."""

    lines: range
    columns: list[list[str]]


class Grid(NamedTuple):
    """One way to see the source: a sheet of a workbook, or a text split at one separator."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""
    text: str = ""

    def rows_and_blocks(self, width: int) -> Iterator[Row | Block]:
        """The same rows. The middle of a long plain text comes in blocks, which is several times as fast."""
        pieces = [piece.span() for piece in _PIECE.finditer(self.text)]
        if len(pieces) < 3 or self.separator == " " or not self._is_unquoted_from(pieces[0][1]):
            yield from self.rows()
            return
        first_line = 1
        for place, (start, end) in enumerate(pieces):
            text = self.text[start:end]
            lines = range(first_line, first_line + text.count("\n"))
            is_inner = 0 < place < len(pieces) - 1 and first_line > HEADER_WITHIN
            columns = _plain_columns(text, self.separator, width) if is_inner else None
            if columns is None:
                yield from _text_rows(text, self.separator, first_line)
            else:
                yield Block(lines, columns)
            first_line = lines.stop

    def _is_unquoted_from(self, start: int) -> bool:
        return self.text.find('"', start) < 0


def source_name(source: TableSource) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the data frame"


def grids(source: TableSource) -> list[Grid]:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "itertuples"):
            kind = type(source).__name__
            raise InputError(f"A table is a path or a pandas DataFrame, and this is a {kind}")
        return [Grid(partial(_frame_rows, source))]
    content = read_bytes(source, limit=MAX_BYTES)
    if content.startswith(OLD_EXCEL_SIGNATURE):
        raise InputError("This is an .xls or an encrypted workbook", "Save it as .xlsx or CSV")
    if content.startswith(ZIP_SIGNATURE):
        return _workbook_grids(content)
    text = decode(content, source_name(source))
    present = [separator for separator in SEPARATORS if separator in text] or [","]
    return [Grid(partial(_text_rows, text, separator), separator, text=text) for separator in present]


def clean(cell: str) -> str:
    """Without stray spaces and invisible marks, and with one spelling of accents and full-width letters."""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    cell = "".join(map(_narrow, unicodedata.normalize("NFC", INVISIBLE.sub("", cell))))
    return " ".join(cell.split())


def _narrow(character: str) -> str:
    is_wide = "\uff01" <= character <= "\uff5e"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def _plain_columns(text: str, separator: str, width: int) -> list[list[str]] | None:
    """None unless every line starts with a digit, has `width` cells and something in the last."""
    if not text[0].isdigit() or re.search(r"\n\D", text) or separator + "\n" in text:
        return None
    cells = text.replace("\n", f"{separator}\n{separator}").split(separator)[:-1]
    count = text.count("\n")
    if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
        return None
    return [cells[column :: width + 1] for column in range(width)]


def _text_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    start = first_line
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + first_line
    except csv.Error:
        cause = "A cell is very long, or its quotation mark is never closed"
        raise InputError(cause, place=f"row {start}") from None


def _lines(text: str, separator: str) -> Iterator[str]:
    """A comment line keeps no quotation marks, so that an odd one cannot swallow the rows below."""
    pieces = (io.StringIO(piece[0]) for piece in _PIECE.finditer(text))
    for line in itertools.chain.from_iterable(pieces):
        if line.startswith("#"):
            line = line.replace('"', "")
        yield line.strip() + "\n" if separator == " " else line


def _frame_rows(frame: "DataFrame") -> Iterator[Row]:
    """Rows are numbered as they would be in the frame's CSV file."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    yield 1, [str(name) for name in frame.columns]
    plain = frame.astype(object).where(frame.notna(), None)
    for number, values in enumerate(plain.itertuples(index=False, name=None), start=2):
        yield number, [_as_text(value) for value in values]


def _workbook_grids(content: bytes) -> list[Grid]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise InputError(f"The workbook unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip and XML parsers through
        raise _damaged(error) from None
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [Grid(partial(_sheet_rows, sheet), sheet=sheet.title) for sheet in shown]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated size is often wrong
    try:
        for number, cells in zip(itertools.count(1), sheet.iter_rows()):
            yield number, [_workbook_cell(cell) for cell in cells]
    except InputError:
        raise
    except Exception as error:
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"This is not a readable .xlsx workbook ({error})", "Save it again, as .xlsx or CSV")


def _workbook_cell(cell: Any) -> str:
    if cell.data_type == "n" and cell.value is not None and cell.number_format.endswith("%"):
        return f"{cell.value * 100:.15g}%"
    if isinstance(cell.value, datetime.datetime) and not _SHOWS_DATE.search(_codes_of(cell.number_format)):
        return _as_text(_elapsed(cell) or cell.value)
    return _as_text(cell.value)


def _codes_of(number_format: str) -> str:
    """Without its literal text, colours and locale."""
    return re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format)


def _elapsed(cell: Any) -> datetime.timedelta | None:
    """A time past 24 hours under h:mm or the like, which openpyxl gives as a date. None for a real date."""
    from openpyxl.utils.datetime import to_excel

    if cell.value.date() == _TWO_DAYS_IN_ONE:
        cause = "A time of about 60 days cannot be read exactly under a clock format"
        raise InputError(cause, "Format the column as [h]:mm", f"cell {cell.coordinate}")
    days = to_excel(cell.value, cell.parent.parent.epoch)
    return datetime.timedelta(days=days) if days < _MOST_ELAPSED_DAYS else None


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{int(minutes // 60)}:{int(minutes % 60):02d}:{seconds:06.3f}"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
