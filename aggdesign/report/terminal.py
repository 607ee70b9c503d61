"""A result as plain text."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest

from aggdesign.core.presentation import Clauses
from aggdesign.core.progress import printable
from aggdesign.core.results import Cell, Result, Table
from aggdesign.report.tables import numeric_columns, text_of

WIDTH = 100
"""The columns that sentences are wrapped to. Tables may be wider."""
_LONGEST_CLAUSES = 60


def render(result: Result, warnings: bool = True) -> str:
    """The study's title, the conclusion and the main tables.

    Args:
        result: Any result.
        warnings: Whether its warnings and notes follow. The command line sends them to stderr instead.
    """
    blocks = [result.as_text() or _answer(result)]
    if warnings:
        blocks += [_wrapped(f"Warning: {warning}") for warning in result.warnings]
        blocks += [_wrapped(f"Note: {note}") for note in result.notes]
    return _paragraphs(blocks)


def _answer(result: Result) -> str:
    title = result.study.title if result.study else ""
    blocks = [_wrapped(title), _wrapped(result.conclusion())]
    blocks += [_table(table) for table in result.tables() if table.shown]
    return _paragraphs(blocks)


def _paragraphs(blocks: list[str]) -> str:
    return "\n\n".join(block for block in blocks if block)


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def _table(table: Table) -> str:
    rows = [[printable(text_of(cell)) for cell in row] for row in (table.columns, *_lines_of(table))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.rjust if numeric else str.ljust for numeric in numeric_columns(table)]
    lines = [table.title]
    for row in rows:
        cells = [align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True)]
        lines.append(("  " + "  ".join(cells)).rstrip())
    lines.append(_wrapped(table.note))
    return "\n".join(lines).rstrip()


def _lines_of(table: Table) -> Iterator[Sequence[Cell]]:
    """The rows. Rows that share their label and long clauses become one block, with a clause on each line."""
    for (_, column, clauses), rows in groupby(table.rows, _long_clauses):
        if column is None:
            yield from rows
            continue
        blank = [""] * len(table.columns)
        for line, (row, clause) in enumerate(zip_longest(rows, clauses.split("; "))):
            cells = row or blank
            yield [*(blank if line else cells)[:column], clause or "", *cells[column + 1 :]]


def _long_clauses(row: Sequence[Cell]) -> tuple[Cell, int | None, str]:
    """The row's label, and the column and the text of any cell of clauses that is too long for a line."""
    for column, cell in enumerate(row):
        if isinstance(cell, Clauses) and len(cell) > _LONGEST_CLAUSES:
            return row[0], column, cell
    return row[0], None, ""
