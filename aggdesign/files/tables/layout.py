"""Gathering a table's rows of data, and passing over its titles, comments, units and totals."""

import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.files.tables.cells import MAX_CELLS, Block, Row, TableSource, clean, read_grids, source_name
from aggdesign.files.tables.coded import Coded, Coder
from aggdesign.files.tables.header import Header, NameTest, choose_header, starts_comment
from aggdesign.files.tables.numerals import is_missing, looks_numeric
from aggdesign.files.tables.sheet import Column, Sheet, label_and_unit, name_rows

EndsEarly = Callable[[list[str], list[str]], bool]
"""From the names and a row with fewer cells, whether the rest of that row is simply missing."""
_Skipped = dict[str, list[int]]
"""The lines that were passed over, by the reason."""

_ROWS_AT_ONCE = 256
_WORDS_FOR_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
_FRAMING = re.compile(r"```|~~~|sep=.?$|TABLE NO\.")
"""What programs put around a table: a Markdown fence, Excel's line for the separator, NONMEM's title."""


def read_table(
    source: TableSource, is_known: NameTest, expected: str, ends_early: EndsEarly | None = None
) -> Sheet:
    """The table whose header is the row with the most names that the caller knows.

    Args:
        source: A text file with any common separator, an .xlsx workbook or a data frame.
        is_known: Tells the caller's names from other text. It is given them in lower case, without units.
        expected: Says which columns should be there, for the message when no row has any.
        ends_early: Which short rows of a text to fill with empty cells. Without it, all are faults.

    Returns:
        The columns as text, with warnings about the rows that were skipped.
    """
    name = source_name(source)
    try:
        header, warnings = choose_header(read_grids(source), is_known, expected)
        return _sheet_below(header, name, warnings, ends_early)
    except InputError as error:
        raise error.at(file=name) from None


def _sheet_below(
    header: Header, source: str, warnings: list[WarningText], ends_early: EndsEarly | None
) -> Sheet:
    names = list(header.cells)
    while not names[-1]:
        names.pop()
    skipped: _Skipped = {}
    rows = _data_rows(header, names, skipped, ends_early)
    row_of_units, rows = _split_off_units(rows)
    body = _Body(len(names))
    for row in rows:
        body.add(row)

    units = [""] * len(names)
    if row_of_units is not None:
        line, cells = row_of_units
        skipped["units"] = [line]
        units = [clean(cell).strip("()[] ") for cell in cells]
    if (line_of_totals := body.drop_totals()) is not None:
        skipped["totals"] = [line_of_totals]
    body.release_all()
    for reason, lines in skipped.items():
        warnings.append(WarningText(WarningKind.DATA_HANDLING, f"Skipped {name_rows(lines)}: {reason}."))
    if not body.lines:
        cause = "There are no rows of data below the header"
        raise InputError(cause, " ".join(warnings), f"row {header.line}")

    # Each coder is let go as its column is made, so that the table is not in memory twice.
    columns = [
        _column(name, unit, body.coders.pop(0).coded()) for name, unit in zip(names, units, strict=True)
    ]
    return Sheet(source, columns, body.lines, warnings, header.grid.separator)


def _split_off_units(rows: Iterator[Row | Block]) -> tuple[Row | None, Iterator[Row | Block]]:
    """The first row, if it has no number and so holds units, and the rows of data."""
    first = next(rows, None)
    if first is None:
        return None, rows
    if not isinstance(first, Block):
        _, cells = first
        if not any(looks_numeric(clean(cell)) for cell in cells):
            return first, rows
    return None, itertools.chain([first], rows)


class _Body:
    """Rows of data on their way into columns. The last two are held back: the last may be one of totals."""

    def __init__(self, width: int) -> None:
        self.coders = [Coder() for _ in range(width)]
        self.lines = array("q")
        self._held: list[Row] = []

    def add(self, row: Row | Block) -> None:
        """Take the next row, or the next block of rows."""
        if isinstance(row, Block):
            self.release_all()
            self._extend(row.lines[:-1], [cells[:-1] for cells in row.columns])
            self._held.append((row.lines[-1], [cells[-1] for cells in row.columns]))
            return
        self._held.append(row)
        if len(self._held) > _ROWS_AT_ONCE:
            self._release(len(self._held) - 2)

    def drop_totals(self) -> int | None:
        """Drop the last row if it is one of totals, and give its line."""
        if len(self._held) < 2:
            return None
        _, cells_before = self._held[-2]
        line, cells = self._held[-1]
        if not _is_total(cells, cells_before):
            return None
        self._held.pop()
        return line

    def release_all(self) -> None:
        """Move every row that is held into the columns."""
        self._release(len(self._held))

    def _release(self, count: int) -> None:
        if count:
            lines, cells = zip(*self._held[:count], strict=True)
            self._extend(lines, zip(*cells, strict=True))
            del self._held[:count]

    def _extend(self, lines: Iterable[int], columns: Iterable[Iterable[str]]) -> None:
        self.lines.extend(lines)
        for coder, cells in zip(self.coders, columns, strict=True):
            coder.add(cells)


def _column(name: str, unit_below: str, cells: Coded) -> Column:
    """A unit in the name takes precedence over one in the row below."""
    label, unit = label_and_unit(name)
    if not unit and not is_missing(unit_below):
        unit = unit_below
    is_visible_ascii = re.fullmatch(r"[!-~]*", "".join(cells.distinct))
    if not is_visible_ascii:
        cells = cells.mapped(clean)
    return Column(name, label, unit, cells)


def _data_rows(
    header: Header, names: list[str], skipped: _Skipped, ends_early: EndsEarly | None
) -> Iterator[Row | Block]:
    """The rows of data, each with a cell for every name. Other rows with text are entered in `skipped`."""
    width = len(names)
    cell_count = 0
    for row in header.grid.rows_and_blocks(width):
        if isinstance(row, Block):
            cell_count += len(row.lines) * width
            if cell_count > MAX_CELLS:
                raise _too_many_cells()
            yield row
            continue
        line, cells = row
        cell_count += len(cells)
        if cell_count > MAX_CELLS:
            raise _too_many_cells()
        is_plainly_data = line > header.line and len(cells) == width and cells[0][:1].isdigit() and cells[-1]
        if is_plainly_data:
            yield row
            continue
        if line == header.line or not "".join(cells).strip():
            continue
        cleaned = [clean(cell) for cell in cells]
        filled = [cell for cell in cleaned if cell]
        if not filled or _FRAMING.match(" ".join(filled)):
            continue
        if reason := _reason_to_skip(line, cleaned, header, names):
            skipped.setdefault(reason, []).append(line)
            continue
        if ends_early is not None and len(cells) < width and ends_early(names, cells):
            cells = _padded(cells, width)
        yield line, _fitted_to_width(line, cells, width, header.grid.separator)


def _too_many_cells() -> InputError:
    return InputError(f"The table has more than the limit of {MAX_CELLS:,} cells")


def _reason_to_skip(line: int, cells: list[str], header: Header, names: list[str]) -> str | None:
    """None for a row of data."""
    if starts_comment(cells[0]):
        return "comment"
    if line < header.line:
        return "above the header"
    if cells[: len(names)] == names:
        return "the header again"
    if len(names) > 1 and _is_remark(cells, names, header.grid.separator):
        return "comment"
    return None


def _is_remark(cells: list[str], names: list[str], separator: str) -> bool:
    """NONMEM's C in a first column that is there for it, or words alone in the first cell."""
    first = cells[0]
    if first in ("C", "c") and names[0].casefold() in ("c", "comment", "ignore"):
        return True
    if first == "C" and separator == " " and len(cells) != len(names):
        return True
    if " " not in first or any(cells[1:]):
        return False
    return not any(map(looks_numeric, first.split()[:2]))


def _fitted_to_width(line: int, cells: list[str], width: int, separator: str) -> list[str]:
    """Empty cells past the header are dropped. Only a workbook's row may stop short of it."""
    if len(cells) == width:
        return cells
    is_long = len(cells) > width
    if is_long and not "".join(cells[width:]).strip():
        return cells[:width]
    if not is_long and not separator:
        return _padded(cells, width)
    cause = f"This row has {len(cells)} cells and the header has {width}"
    fix = "Give every column a name and a cell, with '.' for a missing value"
    if is_long and separator == ",":
        fix = "A decimal comma, or a comma in a text, needs quotation marks around its cell"
    raise InputError(cause, fix, f"row {line}")


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def _is_total(cells: list[str], cells_before: list[str]) -> bool:
    """Whether the row starts with a word such as "Total", which the row before does not have there."""
    first_filled = next(index for index, cell in enumerate(cells) if cell.strip())
    word = clean(cells[first_filled]).casefold().rstrip(":")
    return word in _WORDS_FOR_TOTALS and cells[first_filled] != cells_before[first_filled]
