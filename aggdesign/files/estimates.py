"""A table of estimates with one row a replicate: PsN's raw_results, a saved SSE, or the user's own."""

import os
import re
from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.files.repeated_replicates import saved_run_sheet, without_repeats
from aggdesign.files.runs import REPLICATES
from aggdesign.files.tables import Column, Sheet, TableSource, read_table

_BOOKKEEPING = re.compile(
    r"(|id|index|replicate|rep|run|sample|seed|model|problem|subproblem"
    r"|status|converged|ofv|obj|crc32|unnamed: \d+|(se|at_bound|start)\..*)",
    re.IGNORECASE,
)
_AFTER_ESTIMATES = re.compile(r"(shrinkage_|EI\d|ci\d|npomega|npeta)")


def read_estimates(source: TableSource, wanted: Sequence[str]) -> tuple[list[str], Floats, list[str]]:
    """The parameters' names, their estimates, and notes on what was left out."""
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        source = os.path.join(source, REPLICATES)
    sheet = saved_run_sheet(source) or read_table(
        source,
        lambda name: bool(re.match(r"[^\W\d]", name)) and name not in ("na", "nan"),
        "Estimates need a row of names",
        _is_crashed_run,
    )
    sheet = without_repeats(sheet)
    columns, objective = list(sheet.columns), sheet.find("ofv")
    if sheet.find("minimization_successful") and objective:
        sheet = _one_model(sheet)
        columns = list(sheet.columns)[columns.index(objective) + 1 :]
        ends = (
            k
            for k, x in enumerate(columns)
            if x.name == f"se{columns[0].name}" or _AFTER_ESTIMATES.match(x.name)
        )
        columns = columns[: next(ends, None)]
    if wanted:
        columns = [sheet.find(name) or _absent(sheet, name) for name in wanted]
    else:
        columns = [
            column for column in columns if not _BOOKKEEPING.fullmatch(column.name) and column.given().any()
        ]
    if not columns:
        raise sheet.fault("No column holds estimates", "Name them with --parameter")
    return (
        [column.name for column in columns],
        np.column_stack([sheet.numbers(column) for column in columns]),
        list(sheet.sourced_notes()),
    )


def _is_crashed_run(names: list[str], cells: list[str]) -> bool:
    """PsN ends the row of a run that crashed with a message, before any estimate."""
    if "minimization_successful" not in names or "ofv" not in names[len(cells) :]:
        return False
    return any(" " in cell.strip() for cell in cells)


def _absent(sheet: Sheet, name: str) -> Column:
    raise sheet.absent(name, "Name a column of estimates")


def _one_model(sheet: Sheet) -> Sheet:
    hypothesis, model, success = (
        sheet.find("hypothesis"),
        sheet.find("model"),
        sheet.find("minimization_successful"),
    )
    if hypothesis and len(kinds := set(hypothesis.cells)) > 1:
        raise InputError(
            f"The table mixes the fits of several models: {', '.join(sorted(kinds))}",
            "Save the rows of one hypothesis, with the header, as a file of their own",
            "column hypothesis",
            sheet.source,
        )
    if model and not hypothesis and model.cells[0] == "0":
        sheet.note([0], "model 0 is the fit to the original data, so it is left out.")
        sheet = sheet.without(np.arange(len(sheet)) == 0)
    if success and (failed := success.cells.count("0")):
        sheet.notes.append(f"{failed} fits did not minimise successfully. Their estimates are kept.")
    return sheet
