"""This package as the presenter of results.

`import aggdesign` loads this module, so each method imports what it needs when it is first called.
"""

from os import PathLike
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from aggdesign.core.results import Result, Table


class ReportPresenter:
    """A `core.presentation.Presenter`."""

    def text(self, result: "Result") -> str:
        """Wrapped to 100 columns, with control characters spelled out."""
        from aggdesign.report import terminal

        return terminal.render(result)

    def frame(self, table: "Table") -> "DataFrame":
        """With NaN for a number that does not exist."""
        from aggdesign.report import tables

        return tables.frame(table)

    def save_csv(self, result: "Result", path: str | PathLike[str], name: str | None) -> None:
        """A refusal names `to_csv` as what asked for the file."""
        from aggdesign.report import saving, tables

        saving.check_spares_inputs(result, path, "`to_csv`")
        tables.save(result.table(name), path)

    def html_page(self, result: "Result", path: str | PathLike[str] | None) -> str:
        """With every plot that applies, as an embedded PNG."""
        from aggdesign.report import page, saving

        if path is not None:
            saving.check_spares_inputs(result, path, "`to_html`")
        return page.render(result, path)

    def html_fragment(self, result: "Result") -> str:
        """Without plots, which take far longer than the tables."""
        from aggdesign.report import page

        return page.fragment(result)

    def figure(self, result: "Result", name: str | None) -> "Figure":
        """Drawn without pyplot, so that it opens no window and needs no closing."""
        from aggdesign.report import plots

        return plots.figure(result, name)
