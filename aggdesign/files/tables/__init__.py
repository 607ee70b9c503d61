"""The one reader behind every table of data, whatever program saved it.

`cells` splits a source into rows of text, `header` finds the row of names, and `layout` gathers the rows
below it into a `Sheet`. The sheet turns columns into numbers, and places each fault by row and column.
"""

from aggdesign.files.tables.cells import TableSource
from aggdesign.files.tables.layout import read_table
from aggdesign.files.tables.sheet import Column, Sheet

__all__ = ["Column", "Sheet", "TableSource", "read_table"]
