"""A table of estimates with one row a replicate: PsN's raw_results, a saved SSE, or the user's own."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.replicates import SEPARATED
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import suggestion
from aggdesign.core.warnings import WarningKind, Warnings
from aggdesign.files.hypotheses import hypotheses_of
from aggdesign.files.repeated_replicates import saved_run_sheet, without_repeats
from aggdesign.files.runs import DESCRIPTION, REPLICATES
from aggdesign.files.tables import Column, Sheet, TableSource, read_table

_BOOKKEEPING = re.compile(
    r"(|id|index|replicate|rep|run|sample|seed|model|problem|subproblem|minimi[sz]ation.?successful"
    r"|hypothesis|status|converged|ofv|obj|delta_ofv|aic|bic|crc32|unnamed: \d+|(se|at_bound|start)\..*)",
    re.IGNORECASE,
)
"""The names of columns that hold no estimates."""
_PSN_AFTER_ESTIMATES = re.compile(r"(?i:shrinkage[_ ]|npomega|npeta)|EI\d|ci\d")
_PSN_SUCCESS = re.compile(r"minimi[sz]ation.?successful", re.IGNORECASE)
_LABELS_OF_FIRST_MODEL = (
    "PsN heads the columns with the labels of its first model. Under another hypothesis a column holds the "
    "parameter in the same position, whatever that means."
)
_OWN_TRUTHS = (
    "These trials had true values of their own, as with `sse --robust`, and the estimates scatter with them. "
    "The criterion that `sse` gives takes that out; this one does not."
)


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


class EstimatesByHypothesis(NamedTuple):
    """A table's estimates, kept apart by the model that was fitted.

    Attributes:
        by_name: In the table's order. A table that does not name its models has one entry, under "".
        warnings: About the table as a whole.
    """

    by_name: dict[str, Estimates]
    warnings: Warnings


def read_estimates(
    source: TableSource, wanted: Sequence[str], hypothesis: str | None = None
) -> EstimatesByHypothesis:
    """Read a table of estimates.

    Args:
        source: A file, a data frame, or the folder of a saved run.
        wanted: The columns to take. If it is empty, all that seem to hold estimates are taken.
        hypothesis: The only one to take. The default is all.
    """
    sheet = _without_original_fit(without_repeats(_read_sheet(source)))
    rows_of = hypotheses_of(sheet)
    if _is_from_psn(sheet) and sheet.find("hypothesis") and (len(rows_of) > 1 or hypothesis):
        sheet.warn(_LABELS_OF_FIRST_MODEL)
    if _is_robust_run(sheet) or _starts_vary(sheet, rows_of.values()):
        sheet.warn(_OWN_TRUTHS, WarningKind.COMPARISON)
    if hypothesis is not None:
        if hypothesis not in rows_of or not hypothesis:
            fix = suggestion(hypothesis, filter(None, rows_of)) or "It names none, so leave out --hypothesis"
            raise sheet.fault(f"The table has no hypothesis '{hypothesis}'", fix)
        rows_of = {hypothesis: rows_of[hypothesis]}
    by_name = {
        name: _estimates(replace(sheet if rows.all() else sheet.without(~rows), warnings=[]), wanted)
        for name, rows in rows_of.items()
    }
    if not any(estimates.names for estimates in by_name.values()):
        raise sheet.fault("No column holds estimates", "Name them with --parameter")
    return EstimatesByHypothesis(by_name, sheet.warnings_with_source())


def _estimates(sheet: Sheet, wanted: Sequence[str]) -> Estimates:
    """Those in the rows of one model. Its columns are those that it has values in."""
    sheet = _without_separated(sheet)
    columns = sheet.columns
    if _is_from_psn(sheet):
        first_estimate = [column.label.casefold() for column in columns].index("ofv") + 1
        columns = _up_to_end_of_estimates(columns[first_estimate:])
        _warn_of_unsuccessful_fits(sheet)
    if wanted:
        columns = [_required(sheet, name) for name in wanted]
    else:
        columns = [column for column in columns if _holds_estimates(column)]
        columns = _without_derived(sheet, columns)
    values = np.array([sheet.numbers(column) for column in columns]).reshape(len(columns), len(sheet))
    names = [column.name for column in columns]
    return Estimates(names, np.ascontiguousarray(values.T), sheet.warnings_with_source())


def _is_from_psn(sheet: Sheet) -> bool:
    return _success(sheet) is not None and sheet.find("ofv") is not None


def _success(sheet: Sheet) -> Column | None:
    return next((column for column in sheet.columns if _PSN_SUCCESS.fullmatch(column.label)), None)


def _is_robust_run(sheet: Sheet) -> bool:
    """Whether the table is that of a saved run in robustness mode."""
    path = Path(sheet.source)
    if path.name != REPLICATES:
        return False
    try:
        return dict(json.loads(path.with_name(DESCRIPTION).read_bytes())).get("robust") is True
    except (OSError, ValueError, TypeError, RecursionError):
        return False


def _starts_vary(sheet: Sheet, rows_of_models: Iterable[Bools]) -> bool:
    """In a table of `sse`, the fits of a model start apart only where they start at truths of their own."""
    starts = [column for column in sheet.columns if column.name.startswith("start.")]
    return any(
        len(np.unique(column.coded.codes[rows & column.given()])) > 1
        for rows in rows_of_models
        for column in starts
    )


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
    if not any(map(_PSN_SUCCESS.fullmatch, names)) or "ofv" not in names_without_cells:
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
    starts = {
        column.name for column in sheet.columns if column.name.startswith("start.") and column.given().any()
    }
    if not starts:
        return list(columns)
    return [
        column for column in columns if f"start.{column.name}" in starts or f"se.{column.name}" not in heads
    ]


def _up_to_end_of_estimates(columns: Sequence[Column]) -> Sequence[Column]:
    """PsN follows the estimates with their standard errors, or with shrinkages and the like."""
    for index, column in enumerate(columns):
        is_first_standard_error = _run_together(column.name) == "se" + _run_together(columns[0].name)
        if is_first_standard_error or _PSN_AFTER_ESTIMATES.match(column.name):
            return columns[:index]
    return columns


def _run_together(name: str) -> str:
    """The same for "seCL", "SE_CL" and "Se Cl"."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _without_original_fit(sheet: Sheet) -> Sheet:
    """PsN's rows without a bootstrap's fit to the original data."""
    model = sheet.find("model")
    if not _is_from_psn(sheet) or model is None or sheet.find("hypothesis"):
        return sheet
    is_original = model.coded.matching(lambda cell: cell == "0")
    sheet.warn_of_rows(is_original, "model 0 is the fit to the original data, so it is left out.")
    return sheet.without(is_original)


def _without_separated(sheet: Sheet) -> Sheet:
    """A table of `sse` keeps the finite estimates of such a trial, but its statistics leave them all out."""
    status = sheet.find("status")
    if status is None or not any(column.name.startswith("start.") for column in sheet.columns):
        return sheet
    is_separated = np.array(status.cells) == str(SEPARATED)
    if not is_separated.any():
        return sheet
    text = (
        f"{is_separated.sum()} of {len(sheet)} trials had no finite estimate (status "
        f"{SEPARATED}). They are left out, which flatters the design."
    )
    sheet.warn(text, WarningKind.SEPARATION)
    return sheet.without(is_separated)


def _warn_of_unsuccessful_fits(sheet: Sheet) -> None:
    success = _success(sheet)
    if success and (failures := success.cells.count("0")):
        text = f"{failures} fits did not minimise successfully. Their estimates are kept."
        sheet.warn(text, WarningKind.NOT_CONVERGED)
