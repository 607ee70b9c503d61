"""Finding the table in a grid: its header, its units and its rows of data."""

import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from aggdesign.core.errors import InputError
from aggdesign.files.tables.cells import (
    HEADER_WITHIN,
    MAX_CELLS,
    Block,
    Grid,
    Row,
    TableSource,
    clean,
    grids,
    source_name,
)
from aggdesign.files.tables.coded import Coded, Coder
from aggdesign.files.tables.numerals import is_missing, looks_numeric
from aggdesign.files.tables.sheet import Column, Sheet, label_and_unit, name_rows

_ROWS_AT_ONCE = 256
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
FRAMING = re.compile(r"```|~~~|sep=.?$|TABLE NO\.")

Landmark = Callable[[str], bool]
EndsEarly = Callable[[list[str], list[str]], bool]
"""From the names and a row with fewer cells, whether the rest of that row is simply missing."""


class Header(NamedTuple):
    landmarks: int
    grid: Grid
    line: int
    cells: list[str]


def read_table(
    source: TableSource, landmark: Landmark, expected: str, ends_early: EndsEarly | None = None
) -> Sheet:
    """The table whose header is the row with the most names that `landmark` knows.

    `landmark` is given names in lower case and without units. `expected` says which columns should be
    there, for the message when no row has any.
    """
    name = source_name(source)
    try:
        header, notes = _choose_header(grids(source), landmark, expected)
        return _sheet(name, header, notes, ends_early)
    except InputError as error:
        raise error.at(file=name) from None


def _choose_header(views: Sequence[Grid], landmark: Landmark, expected: str) -> tuple[Header, list[str]]:
    headers = [header for grid in views if (header := _best_row(grid, landmark))]
    if not headers:
        raise InputError("The file is empty", expected)
    best = max(headers, key=lambda header: (header.landmarks, sum(map(bool, header.cells)) > 1))
    if not best.landmarks:
        first = ", ".join(best.cells)[:80]
        raise InputError(f"No row names the columns; the first is '{first}'", expected)
    rivals = [header.grid.sheet for header in headers if header.landmarks == best.landmarks]
    if best.grid.sheet and len(rivals) > 1:
        cause = f"Several sheets hold such a table: {', '.join(rivals)}"
        raise InputError(cause, "Save the one you mean as a file of its own")
    return best, [f"Read the sheet '{best.grid.sheet}'."] if best.grid.sheet and len(headers) > 1 else []


def _best_row(grid: Grid, landmark: Landmark) -> Header | None:
    """A comment that lists the columns loses to the header below it, which has the same names."""
    found = []
    for line, cells in _opening(grid):
        cells = [clean(cell) for cell in cells]
        if not any(cells):
            continue
        commented = _is_comment(cells[0])
        cells[0] = cells[0].lstrip("#@ ")
        if grid.separator == " " and not cells[0]:
            del cells[0]
        known = {label for cell in cells if landmark(label := label_and_unit(cell)[0].casefold())}
        rank = (len(known), not commented, sum(map(bool, cells)) > 1) if known else (0, False, False)
        found.append((rank, Header(len(known), grid, line, cells)))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _opening(grid: Grid) -> Iterator[Row]:
    """A wrong separator can make a text unreadable, which only rules that separator out."""
    try:
        yield from itertools.islice(grid.rows(), HEADER_WITHIN)
    except InputError:
        if not grid.separator:
            raise


def _is_comment(first: str) -> bool:
    return first.startswith(("#", "@")) and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", first)


def _sheet(name: str, header: Header, notes: list[str], ends_early: EndsEarly | None) -> Sheet:
    names = list(header.cells)
    while not names[-1]:
        names.pop()
    skipped: dict[str, list[int]] = {}
    rows = _data_rows(header, names, skipped, ends_early)
    units = [""] * len(names)
    first = list(itertools.islice(rows, 1))
    unit_lines = []
    if first and not isinstance(first[0], Block) and _is_units(first[0][1]):
        unit_lines = [first[0][0]]
        units = [clean(cell).strip("()[] ") for cell in first[0][1]]
        first.clear()
    body = _Body(len(names))
    for row in itertools.chain(first, rows):
        body.add(row)
    if unit_lines:
        skipped["units"] = unit_lines
    if len(body.held) > 1 and _is_total(body.held[-1][1], body.held[-2][1]):
        skipped["totals"] = [body.held.pop()[0]]
    body.release(len(body.held))
    notes += [f"Skipped {name_rows(places)}: {reason}." for reason, places in skipped.items()]
    if not body.lines:
        raise InputError("There are no rows of data below the header", " ".join(notes), f"row {header.line}")
    columns = [_column(own, unit, body.coders.pop(0).coded()) for own, unit in zip(names, units, strict=True)]
    return Sheet(name, columns, body.lines, notes, header.grid.separator)


class _Body:
    """Rows of data on their way into columns. The last two are held back: the last may be one of totals."""

    def __init__(self, width: int) -> None:
        self.coders = [Coder() for _ in range(width)]
        self.lines = array("q")
        self.held: list[Row] = []

    def add(self, row: Row | Block) -> None:
        if isinstance(row, Block):
            self.release(len(self.held))
            self._extend(row.lines[:-1], [cells[:-1] for cells in row.columns])
            self.held.append((row.lines[-1], [cells[-1] for cells in row.columns]))
            return
        self.held.append(row)
        if len(self.held) > _ROWS_AT_ONCE:
            self.release(len(self.held) - 2)

    def release(self, count: int) -> None:
        """Move the first rows that are held into the columns."""
        if count:
            lines, cells = zip(*self.held[:count], strict=True)
            self._extend(lines, zip(*cells, strict=True))
            del self.held[:count]

    def _extend(self, lines: Iterable[int], columns: Iterable[Iterable[str]]) -> None:
        self.lines.extend(lines)
        for coder, cells in zip(self.coders, columns, strict=True):
            coder.add(cells)


def _column(name: str, unit: str, cells: Coded) -> Column:
    label, own_unit = label_and_unit(name)
    unit = "" if is_missing(unit) else unit
    is_clean = re.fullmatch(r"[!-~]*", "".join(cells.distinct))
    return Column(name, label, own_unit or unit, cells if is_clean else cells.mapped(clean))


def _data_rows(
    header: Header, names: list[str], skipped: dict[str, list[int]], ends_early: EndsEarly | None
) -> Iterator[Row | Block]:
    width, count = len(names), 0
    for row in header.grid.rows_and_blocks(width):
        count += len(row.lines) * width if isinstance(row, Block) else len(row[1])
        if count > MAX_CELLS:
            raise InputError(f"The table has more than the limit of {MAX_CELLS:,} cells")
        if isinstance(row, Block):
            yield row
            continue
        line, cells = row
        if line > header.line and len(cells) == width and cells[0][:1].isdigit() and cells[-1]:
            yield line, cells
            continue
        if line == header.line or not "".join(cells).strip():
            continue
        reason = _reason_to_skip(line, [clean(cell) for cell in cells], header, names)
        if reason is None:
            if ends_early is not None and len(cells) < width and ends_early(names, cells):
                cells = cells + [""] * (width - len(cells))
            yield line, _fitted(line, cells, width, header.grid.separator)
        elif reason:
            skipped.setdefault(reason, []).append(line)


def _reason_to_skip(line: int, cells: list[str], header: Header, names: list[str]) -> str | None:
    """None for a row of data, and "" for a row that holds nothing worth a note."""
    filled = [cell for cell in cells if cell]
    if not filled or FRAMING.match(" ".join(filled)):
        return ""
    if _is_comment(cells[0]):
        return "comment"
    if line < header.line:
        return "above the header"
    if cells[: len(names)] == names:
        return "the header again"
    if len(names) > 1 and _is_remark(cells, filled, names, header.grid.separator):
        return "comment"
    return None


def _is_remark(cells: list[str], filled: list[str], names: list[str], separator: str) -> bool:
    """Words alone in the first cell, or NONMEM's C in a first column that is there for it."""
    if cells[0] in ("C", "c") and names[0].casefold() in ("c", "comment", "ignore"):
        return True
    if cells[0] == "C" and separator == " " and len(cells) != len(names):
        return True
    return filled == cells[:1] and " " in cells[0] and not any(map(looks_numeric, cells[0].split()[:2]))


def _fitted(line: int, cells: list[str], width: int, separator: str) -> list[str]:
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if len(cells) < width and not separator:
        return cells + [""] * (width - len(cells))
    if len(cells) != width:
        fix = "Give every column a name and a cell, with '.' for a missing value"
        if separator == "," and len(cells) > width:
            fix = "A decimal comma, or a comma in a text, needs quotation marks around its cell"
        cause = f"This row has {len(cells)} cells and the header has {width}"
        raise InputError(cause, fix, f"row {line}")
    return cells


def _is_units(cells: Iterable[str]) -> bool:
    return not any(looks_numeric(clean(cell)) for cell in cells)


def _is_total(last: list[str], before: list[str]) -> bool:
    first = next(index for index, cell in enumerate(last) if cell.strip())
    return clean(last[first]).casefold().rstrip(":") in TOTALS and last[first] != before[first]
