"""A result as plain text."""

import textwrap

from aggdesign.core.progress import printable
from aggdesign.core.results import Result, Table
from aggdesign.report.tables import numeric_columns, text_of

WIDTH = 100
"""The columns that sentences are wrapped to. Tables may be wider."""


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
    rows = [[printable(text_of(cell)) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.rjust if numeric else str.ljust for numeric in numeric_columns(table)]
    lines = [table.title]
    for row in rows:
        cells = [align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True)]
        lines.append(("  " + "  ".join(cells)).rstrip())
    lines.append(_wrapped(table.note))
    return "\n".join(lines).rstrip()
