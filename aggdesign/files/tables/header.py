"""Finding the row that names a table's columns, and with it the right sheet or separator."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.files.tables.cells import HEADER_WITHIN, Grid, Row, clean
from aggdesign.files.tables.sheet import label_and_unit

NameTest = Callable[[str], bool]
"""Whether a reader knows a column's name, which is given in lower case and without its unit."""

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


class Header(NamedTuple):
    """A row that may name the columns.

    Attributes:
        known_names: How many different names in it the reader knows.
        grid: The grid that it is in.
        line: Its line in the file, from 1.
        cells: Its names, without the mark of a comment before the first.
    """

    known_names: int
    grid: Grid
    line: int
    cells: list[str]

    @property
    def has_several_names(self) -> bool:
        """False for a title, and for a row that is split at the wrong separator."""
        return sum(map(bool, self.cells)) > 1


def choose_header(
    grids: Sequence[Grid], is_known: NameTest, expected: str
) -> tuple[Header, list[WarningText]]:
    """The row with the most known names in any of the grids.

    Args:
        grids: The ways to see one source.
        is_known: Tells the reader's names from other text.
        expected: Says which columns should be there, for the message when no row has any.

    Returns:
        The header, and a warning if its sheet is one of several.
    """
    candidates = [header for grid in grids if (header := _best_row(grid, is_known))]
    if not candidates:
        raise InputError("The file is empty", expected)
    best = max(candidates, key=lambda header: (header.known_names, header.has_several_names))
    if not best.known_names:
        first_row = ", ".join(best.cells)[:80]
        raise InputError(f"No row names the columns; the first is '{first_row}'", expected)
    if not best.grid.sheet or len(candidates) == 1:
        return best, []
    equally_good = [header.grid.sheet for header in candidates if header.known_names == best.known_names]
    if len(equally_good) > 1:
        cause = f"Several sheets hold such a table: {', '.join(equally_good)}"
        raise InputError(cause, "Save the one you mean as a file of its own")
    return best, [WarningText(WarningKind.DATA_HANDLING, f"Read the sheet '{best.grid.sheet}'.")]


def starts_comment(first_cell: str) -> bool:
    """Whether a row that starts with this cell is a comment. A spreadsheet's #N/A or #DIV/0! is not."""
    return first_cell.startswith(("#", "@")) and not _SPREADSHEET_ERROR.fullmatch(first_cell)


def _best_row(grid: Grid, is_known: NameTest) -> Header | None:
    """The first row with the most known names, or else the first that is not empty.

    A comment that lists the columns loses to the header below it, which has the same names.
    """
    best = None
    best_rank = (0, False, False)
    for line, raw_cells in _top_rows(grid):
        cells = [clean(cell) for cell in raw_cells]
        if not any(cells):
            continue
        is_comment = starts_comment(cells[0])
        cells[0] = cells[0].lstrip("#@ ")
        if grid.separator == " " and not cells[0]:
            del cells[0]
        labels = {label.casefold() for label, _ in map(label_and_unit, cells)}
        header = Header(sum(map(is_known, labels)), grid, line, cells)
        rank = (header.known_names, not is_comment, header.has_several_names)
        if best is None or (header.known_names and rank > best_rank):
            best = header
            best_rank = rank
    return best


def _top_rows(grid: Grid) -> Iterator[Row]:
    """A wrong separator can make a text unreadable, which only rules that separator out."""
    try:
        yield from itertools.islice(grid.rows(), HEADER_WITHIN)
    except InputError:
        if not grid.separator:
            raise
