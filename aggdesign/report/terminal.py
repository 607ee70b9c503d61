"""A result as plain text."""

import textwrap

from aggdesign.core.progress import printable
from aggdesign.core.results import Result, Table
from aggdesign.report.tables import numeric_columns, text_of

WIDTH = 100


def render(result: Result, warnings: bool = True) -> str:
    title = result.study.title if result.study else ""
    blocks = [
        _wrapped(title),
        _wrapped(result.conclusion()),
        *(_table(table) for table in result.tables() if table.shown),
    ]
    blocks = [result.as_text() or "\n\n".join(filter(None, blocks))]
    blocks += [_wrapped(f"Warning: {warning}") for warning in result.warnings if warnings]
    blocks += [_wrapped(f"Note: {note}") for note in result.notes if warnings]
    return "\n\n".join(filter(None, blocks))


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def _table(table: Table) -> str:
    cells = [[printable(text_of(cell)) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.rjust if numeric else str.ljust for numeric in numeric_columns(table)]
    lines = [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        for row in cells
    ]
    return "\n".join([table.title, *(f"  {line}".rstrip() for line in lines), _wrapped(table.note)]).rstrip()
