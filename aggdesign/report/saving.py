"""A result's report, plot and tables, saved to files."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aggdesign.core.errors import InputError
from aggdesign.core.results import Result
from aggdesign.core.text.files import check_writable, write_bytes
from aggdesign.core.text.ledger import AnyPath, Ledger, current_ledger
from aggdesign.files.outputs import claim_file, noting_failure, save_held
from aggdesign.files.study_file import files_of
from aggdesign.report import tables

_PICTURES = (".png", ".pdf", ".svg")
_PAGES = (".html", ".htm")
_PICTURE_DPI = 150


@dataclass(frozen=True)
class Targets:
    """Where `--report`, `--plot` and `--csv` go. Each is None where it was not asked for."""

    report: str | None
    plot: str | None
    folder: str | None

    def claim(self, ledger: Ledger, table_names: Sequence[str]) -> None:
        """Refuse, before any work is done, what could not be saved afterwards.

        Args:
            ledger: The command's.
            table_names: The tables that its result may have.
        """
        if self.plot is not None:
            if Path(self.plot).suffix.lower() not in _PICTURES:
                fix = f"End the name with {', '.join(_PICTURES)}"
                raise InputError("A plot cannot be saved in this form", fix, file=self.plot)
            check_writable(self.plot)
            claim_file(ledger, self.plot, "--plot")
        if self.report is not None:
            if Path(self.report).suffix.lower() not in _PAGES:
                raise InputError("A report is an HTML page", "End the name with .html", file=self.report)
            check_writable(self.report)
            claim_file(ledger, self.report, "--report")
        if self.folder is not None:
            check_writable(self._table_path("table"))
            for name in table_names:
                claim_file(ledger, self._table_path(name), "--csv")

    def save(self, ledger: Ledger, result: Result, invocation: str) -> None:
        """Save all that can be saved, and enter the failures in the ledger. Slow drawing is last.

        Args:
            ledger: The one in which the targets were claimed.
            result: What the command gave.
            invocation: The command line as it was typed, for the report.
        """
        with ledger:
            if self.folder is not None:
                with noting_failure(ledger):
                    self._save_tables(ledger, result)
            if self.report is not None:
                with noting_failure(ledger):
                    replace(result, invocation=invocation).to_html(self.report)
                save_held(ledger)
            if self.plot is not None:
                with noting_failure(ledger):
                    write_bytes(self.plot, _picture(result, self.plot))
                save_held(ledger)

    def _save_tables(self, ledger: Ledger, result: Result) -> None:
        for table in result.tables():
            with noting_failure(ledger):
                path = self._table_path(table.name)
                claim_file(ledger, path, "--csv")
                tables.save(table, path)
            save_held(ledger)

    def _table_path(self, name: str) -> str:
        return os.path.join(self.folder or "", f"{name}.csv")


def check_spares_inputs(result: Result, path: AnyPath, method: str) -> None:
    """Refuse to let a method of the result write over a file that the result was computed from."""
    running = current_ledger()
    if running is not None and running.holds_back(path):
        return  # It was checked when the command claimed it.
    ledger = Ledger()
    for read in result.inputs:
        ledger.note_input(read)
    for study in result.studies().values():
        for read in files_of(study):
            ledger.note_input(read)
    claim_file(ledger, path, method)


def _picture(result: Result, path: str) -> bytes:
    """The main plot, in the format that the path's ending names."""
    image_format = Path(path).suffix.removeprefix(".").lower()
    image = io.BytesIO()
    result.plot().savefig(image, format=image_format, dpi=_PICTURE_DPI)
    return image.getvalue()
