"""A table of estimates with one row a replicate: PsN's raw_results, a saved SSE, or the user's own."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings
from aggdesign.files.repeated_replicates import saved_run_sheet, without_repeats
from aggdesign.files.runs import REPLICATES
from aggdesign.files.tables import Column, Sheet, TableSource, read_table

_BOOKKEEPING = re.compile(
    r"(|id|index|replicate|rep|run|sample|seed|model|problem|subproblem"
    r"|status|converged|ofv|obj|crc32|unnamed: \d+|(se|at_bound|start)\..*)",
    re.IGNORECASE,
)
"""The names of columns that hold no estimates."""
_PSN_AFTER_ESTIMATES = re.compile(r"(shrinkage_|EI\d|ci\d|npomega|npeta)")
_PSN_SUCCESS = "minimization_successful"


class Estimates(NamedTuple):
    """The estimates of many replicates.

    Attributes:
        names: The parameters, as the table calls them.
        values: Shape (replicates, parameters). NaN where a cell is empty.
        warnings: What was left out, or kept although it is suspect.
    """

    names: list[str]
    values: Floats
    warnings: Warnings


def read_estimates(source: TableSource, wanted: Sequence[str]) -> Estimates:
    """Read a table of estimates.

    Args:
        source: A file, a data frame, or the folder of a saved run.
        wanted: The columns to take. If it is empty, all that seem to hold estimates are taken.
    """
    sheet = without_repeats(_read_sheet(source))
    columns = sheet.columns
    ofv_column = sheet.find("ofv")
    is_from_psn = sheet.find(_PSN_SUCCESS) is not None
    if is_from_psn and ofv_column:
        first_estimate = columns.index(ofv_column) + 1
        sheet = _fits_of_one_model(sheet)
        columns = _up_to_end_of_estimates(sheet.columns[first_estimate:])
    if wanted:
        columns = [_required(sheet, name) for name in wanted]
    else:
        columns = [column for column in columns if _holds_estimates(column)]
        columns = _without_derived(sheet, columns)
    if not columns:
        raise sheet.fault("No column holds estimates", "Name them with --parameter")
    names = [column.name for column in columns]
    values = np.column_stack([sheet.numbers(column) for column in columns])
    return Estimates(names, values, sheet.warnings_with_source())


def _read_sheet(source: TableSource) -> Sheet:
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        source = os.path.join(source, REPLICATES)
    if sheet := saved_run_sheet(source):
        return sheet
    return read_table(source, _could_be_name, "Estimates need a row of names", ends_early=_is_crashed_run)


def _could_be_name(text: str) -> bool:
    """Whether it starts with a letter or an underscore, and is not a missing value."""
    return bool(re.match(r"[^\W\d]", text)) and text not in ("na", "nan")


def _is_crashed_run(names: list[str], cells: list[str]) -> bool:
    """PsN ends the row of a run that crashed with a message, before any estimate."""
    names_without_cells = names[len(cells) :]
    if _PSN_SUCCESS not in names or "ofv" not in names_without_cells:
        return False
    return any(" " in cell.strip() for cell in cells)


def _required(sheet: Sheet, name: str) -> Column:
    if column := sheet.find(name):
        return column
    raise sheet.missing_column(name, "Name a column of estimates")


def _holds_estimates(column: Column) -> bool:
    return not _BOOKKEEPING.fullmatch(column.name) and bool(column.given().any())


def _without_derived(sheet: Sheet, columns: Sequence[Column]) -> list[Column]:
    """In the table "replicates" of `sse`, a derived quantity has a standard error, but no start."""
    heads = {column.name for column in sheet.columns}
    if not any(head.startswith("start.") for head in heads):
        return list(columns)
    return [
        column for column in columns if f"start.{column.name}" in heads or f"se.{column.name}" not in heads
    ]


def _up_to_end_of_estimates(columns: Sequence[Column]) -> Sequence[Column]:
    """PsN follows the estimates with their standard errors, or with shrinkages and the like."""
    for index, column in enumerate(columns):
        is_first_standard_error = column.name == f"se{columns[0].name}"
        if is_first_standard_error or _PSN_AFTER_ESTIMATES.match(column.name):
            return columns[:index]
    return columns


def _fits_of_one_model(sheet: Sheet) -> Sheet:
    """PsN's rows without a bootstrap's fit to the original data. Fits of several models are refused."""
    hypothesis = sheet.find("hypothesis")
    model = sheet.find("model")
    if hypothesis and len(hypotheses := set(hypothesis.cells)) > 1:
        cause = f"The table mixes the fits of several models: {', '.join(sorted(hypotheses))}"
        fix = "Save the rows of one hypothesis, with the header, as a file of their own"
        raise InputError(cause, fix, "column hypothesis", sheet.source)
    if model and not hypothesis and model.cells[0] == "0":
        sheet.warn_of_rows([0], "model 0 is the fit to the original data, so it is left out.")
        sheet = sheet.without(np.arange(len(sheet)) == 0)
    success = sheet.find(_PSN_SUCCESS)
    if success and (failures := success.cells.count("0")):
        text = f"{failures} fits did not minimise successfully. Their estimates are kept."
        sheet.warn(text, WarningKind.NOT_CONVERGED)
    return sheet
