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
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import decode, read_bytes

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, Any]"
Row = tuple[int, list[str]]
"""A row's line in its file, from 1, and its cells. It is a plain tuple, as a file may have millions."""

MAX_BYTES = 200_000_000
MAX_CELLS = 30_000_000
HEADER_WITHIN = 200
"""The header is looked for among this many rows at the top."""

_SEPARATORS = ("\t", ";", ",", " ")
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b-\x1f\x7f\u200b\u200e\u200f\ufeff]")
"""A terminal's colour codes, control characters, and marks of no width."""
_PIECE = re.compile(r".{1,100000}[^\n]*\n?", re.DOTALL)
"""Whole lines, a few at a time: a stream of all the text would take four bytes a character."""
_SHOWS_DATE = re.compile(r"[dy]|mmm", re.IGNORECASE)
_MOST_ELAPSED_DAYS = 10_000
_AMBIGUOUS_EXCEL_DAY = datetime.date(1900, 2, 28)
"""Excel counts a 29 February 1900, which openpyxl gives as the day before."""


class Block(NamedTuple):
    """Many consecutive rows, which all start with a digit and fill the table's width.

    Such rows can only be data, so they need not be looked at one by one.

    Attributes:
        lines: Their lines in the file, from 1.
        columns: Their cells, column by column.
    """

    lines: range
    columns: list[list[str]]


class Grid(NamedTuple):
    """One way to see the source: a sheet of a workbook, a data frame, or a text split at one separator.

    Attributes:
        rows: Gives the rows from the top, each time it is called.
        separator: Between the cells of a text. Empty for a workbook or a data frame.
        sheet: The title of a workbook's sheet.
        text: The whole of a text file.
    """

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""
    text: str = ""

    def rows_and_blocks(self, width: int) -> Iterator[Row | Block]:
        """The same rows. The middle of a long plain text comes in blocks, which is several times as fast.

        Args:
            width: The number of columns that the header names.
        """
        pieces = [piece.span() for piece in _PIECE.finditer(self.text)]
        if not self._may_have_blocks(pieces):
            yield from self.rows()
            return
        first_line = 1
        for index, (start, end) in enumerate(pieces):
            text = self.text[start:end]
            lines = range(first_line, first_line + text.count("\n"))
            is_inner = 0 < index < len(pieces) - 1 and first_line > HEADER_WITHIN
            columns = _plain_columns(text, self.separator, width) if is_inner else None
            if columns is None:
                yield from _text_rows(text, self.separator, first_line)
            else:
                yield Block(lines, columns)
            first_line = lines.stop

    def _may_have_blocks(self, pieces: list[tuple[int, int]]) -> bool:
        """Whether the text has a middle, in which every separator ends a cell."""
        if len(pieces) < 3 or self.separator == " ":
            return False
        _, end_of_first = pieces[0]
        return self.text.find('"', end_of_first) < 0


def source_name(source: TableSource) -> str:
    """What messages call the source."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the data frame"


def read_grids(source: TableSource) -> list[Grid]:
    """Every grid that may hold the table: one for each visible sheet, or for each separator in a text.

    A file is recognised by its first bytes, whatever its name ends in.
    """
    if isinstance(source, Mapping):
        source = _frame_of(source)
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "itertuples"):
            kind = type(source).__name__
            raise InputError(
                f"A table is a path, a pandas DataFrame or a dict of columns, and this is a {kind}"
            )
        return [Grid(partial(_frame_rows, source))]
    content = read_bytes(source, limit=MAX_BYTES)
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError("This is an .xls or an encrypted workbook", "Save it as .xlsx or CSV")
    if content.startswith(_ZIP_SIGNATURE):
        return _workbook_grids(content)
    text = decode(content, source_name(source))
    separators = [separator for separator in _SEPARATORS if separator in text] or [","]
    return [Grid(partial(_text_rows, text, separator), separator, text=text) for separator in separators]


def clean(cell: str) -> str:
    """Without stray spaces and invisible marks, and with one spelling of accents and full-width letters."""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    visible = _INVISIBLE.sub("", cell)
    composed = unicodedata.normalize("NFC", visible)
    narrow = "".join(map(_narrow, composed))
    return " ".join(narrow.split())


def _narrow(character: str) -> str:
    is_wide = "\uff01" <= character <= "\uff5e"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def _plain_columns(text: str, separator: str, width: int) -> list[list[str]] | None:
    """None unless every line starts with a digit, has `width` cells and something in the last."""
    if not text[0].isdigit() or re.search(r"\n\D", text) or separator + "\n" in text:
        return None
    # Each line end becomes a cell of its own. If all lines have the same width, those fill one more column.
    cells = text.replace("\n", f"{separator}\n{separator}").split(separator)[:-1]
    stride = width + 1
    line_count = text.count("\n")
    if len(cells) != line_count * stride or cells[width::stride].count("\n") != line_count:
        return None
    return [cells[column::stride] for column in range(width)]


def _text_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + first_line
    except csv.Error:
        cause = "A cell is very long, or its quotation mark is never closed"
        raise InputError(cause, place=f"row {line}") from None


def _lines(text: str, separator: str) -> Iterator[str]:
    """A comment line keeps no quotation marks, so that an odd one cannot swallow the rows below."""
    pieces = (io.StringIO(piece[0]) for piece in _PIECE.finditer(text))
    for line in itertools.chain.from_iterable(pieces):
        if line.startswith("#"):
            line = line.replace('"', "")
        if separator == " ":
            line = line.strip() + "\n"
        yield line


def _frame_of(columns: Mapping[str, Any]) -> "DataFrame":
    """A single value stands for a whole column of it."""
    from pandas import DataFrame

    try:
        return DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        fix = "Give each column's name a list of values, all of one length"
        raise InputError(f"This dict is not a table ({error})", fix) from None


def _frame_rows(frame: "DataFrame") -> Iterator[Row]:
    """Rows are numbered as they would be in the frame's CSV file."""
    index_holds_data = any(name is not None and name not in frame.columns for name in frame.index.names)
    if index_holds_data:
        frame = frame.reset_index()
    yield 1, [str(name) for name in frame.columns]
    objects = frame.astype(object).where(frame.notna(), None)
    for line, values in enumerate(objects.itertuples(index=False, name=None), start=2):
        yield line, [_as_text(value) for value in values]


def _workbook_grids(content: bytes) -> list[Grid]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > MAX_BYTES:
            raise InputError(f"The workbook unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip and XML parsers through
        raise _damaged(error) from None
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [Grid(partial(_sheet_rows, sheet), sheet=sheet.title) for sheet in visible]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated size is often wrong
    try:
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            yield line, [_workbook_cell(cell) for cell in cells]
    except InputError:
        raise
    except Exception as error:
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"This is not a readable .xlsx workbook ({error})", "Save it again, as .xlsx or CSV")


def _workbook_cell(cell: Any) -> str:
    """Its value as text. A percentage or an elapsed time is written as the spreadsheet shows it."""
    if cell.data_type == "n" and cell.value is not None and cell.number_format.endswith("%"):
        return f"{cell.value * 100:.15g}%"
    if isinstance(cell.value, datetime.datetime) and not _shows_date(cell.number_format):
        return _as_text(_elapsed(cell) or cell.value)
    return _as_text(cell.value)


def _shows_date(number_format: str) -> bool:
    """Letters in the format's literal text, colours and locale do not count."""
    codes = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format)
    return _SHOWS_DATE.search(codes) is not None


def _elapsed(cell: Any) -> datetime.timedelta | None:
    """A time past 24 hours under h:mm or the like, which openpyxl gives as a date. None for a real date."""
    from openpyxl.utils.datetime import to_excel

    if cell.value.date() == _AMBIGUOUS_EXCEL_DAY:
        cause = "A time of about 60 days cannot be read exactly under a clock format"
        raise InputError(cause, "Format the column as [h]:mm", f"cell {cell.coordinate}")
    book = cell.parent.parent
    days = to_excel(cell.value, book.epoch)
    return datetime.timedelta(days=days) if days < _MOST_ELAPSED_DAYS else None


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return _clock_text(value.total_seconds())
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value)


def _clock_text(total_seconds: float) -> str:
    """As h:mm:ss, to the millisecond."""
    minutes, seconds = divmod(round(abs(total_seconds), 3), 60)
    hours, minutes = divmod(int(minutes), 60)
    sign = "-" if total_seconds < 0 else ""
    return f"{sign}{hours}:{minutes:02d}:{seconds:06.3f}"
