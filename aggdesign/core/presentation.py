"""The seam through which a result is shown and saved.

Results are made in low layers, and drawing them needs high ones. So this module says what a presenter does,
`report.presenter` does it, and the package's `__init__` joins the two. Nothing heavy is imported here.
"""

from os import PathLike
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from aggdesign.core.results import Result, Table


class Clauses(str):
    """A table's cell of clauses with "; " between them. A terminal gives each a line if the cell is long."""


class Presenter(Protocol):
    """Turns a result into text, tables, plots and pages."""

    def text(self, result: "Result") -> str:
        """The conclusion, the main tables, the warnings and the notes, for a terminal."""

    def frame(self, table: "Table") -> "DataFrame":
        """The table, indexed by its first column."""

    def save_csv(self, result: "Result", path: str | PathLike[str], name: str | None) -> None:
        """Write the table of this name, unless `path` is one of the result's inputs."""

    def html_page(self, result: "Result", path: str | PathLike[str] | None) -> str:
        """The self-contained report, also written to any `path` that is not one of the result's inputs."""

    def html_fragment(self, result: "Result") -> str:
        """What `text` shows, as HTML for a notebook."""

    def figure(self, result: "Result", name: str | None) -> "Figure":
        """The plot of this name, or else the first that applies."""


_presenter: Presenter


def install_presenter(presenter: Presenter) -> None:
    """Let every result be shown by this presenter."""
    global _presenter
    _presenter = presenter


def presenter() -> Presenter:
    """The one that is installed."""
    return _presenter
