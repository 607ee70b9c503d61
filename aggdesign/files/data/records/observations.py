"""The observations among event records, those below a limit of quantification included."""

import re
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.event_codes import OBSERVATION
from aggdesign.files.data.mapping import MISSING_CODES, MappedTable, as_key, parse_flag
from aggdesign.files.data.targets import observed_outputs
from aggdesign.files.tables import Column, Sheet
from aggdesign.files.tables.coded import Coded

_MDV_CODES = (0, 1, 100, 101)
_BELOW_IN_WORDS = re.compile(r"(bl?o?q|bql|bllo?q|bld|bdl|lloq|< ?l?lo[qd])\.?", re.IGNORECASE)
_BELOW_A_NUMBER = re.compile(r"(?:(?:blq|bql) ?)?\(?(?:<=?|≤) ?(?P<bound>[^()]+)\)?", re.IGNORECASE)


class Observations(NamedTuple):
    """What the rows of a table observe. Each attribute has shape (rows,).

    Attributes:
        outputs: The output's name. Empty for a row that is not an observation.
        values: On the natural scale. An observation below its limit of quantification has that limit.
        lloq: The limit of quantification of a row that lies below it, and NaN for the others.
    """

    outputs: Coded
    values: Floats
    lloq: Floats


class _DvCells(NamedTuple):
    """What the cells of DV hold. Each attribute has shape (rows,).

    Attributes:
        values: The number, or the bound. NaN if the cell has neither.
        says_below: The cell is a word such as BLQ.
        is_bound: The cell is a bound such as <0.1.
    """

    values: Floats
    says_below: Bools
    is_bound: Bools


def read_observations(table: MappedTable, evid: Floats) -> Observations:
    """Read DV, with MDV, DVID and the columns that mark a value as below a limit: BLQ, CENS and LLOQ.

    Args:
        table: The records.
        evid: Each row's EVID.
    """
    sheet = table.sheet
    column = table.require("DV")
    to_fit = _rows_to_fit(table, column, evid)
    cells = _read_dv(sheet, column.only(to_fit))
    has_blq_flag = to_fit & _flags(sheet, table.column("BLQ"), to_fit)
    has_cens_flag = _cens_flags(table, to_fit)
    is_marked_below = cells.says_below | has_blq_flag | has_cens_flag

    is_observed = to_fit & (np.isfinite(cells.values) | is_marked_below)
    sheet.warn_of_rows(to_fit & ~is_observed, "DV is missing, so there is nothing to fit.")
    if not is_observed.any():
        fix = "Observations have a value in DV, with EVID and MDV 0 or absent"
        raise sheet.fault("There are no observations", fix, column=column)
    has_missing_code = is_observed & np.isin(cells.values, MISSING_CODES)
    fix = "Write '.' for a missing value, or set MDV to 1"
    sheet.refuse(has_missing_code, column, "{cell} is a code for a missing value", fix)

    outputs = observed_outputs(table, is_observed).only(is_observed)
    dv_is_lloq = cells.is_bound | (has_cens_flag & (cells.values != 0))
    lloq_in_dv = np.where(dv_is_lloq, cells.values, np.nan)
    lloq = _lloq_of_rows_below(table, outputs, cells.values, lloq_in_dv, is_marked_below)
    values = np.where(np.isfinite(lloq), lloq, cells.values)
    _check_logarithms(table, outputs, values)
    return Observations(outputs, values, lloq)


def _rows_to_fit(table: MappedTable, dv: Column, evid: Floats) -> Bools:
    """The rows with EVID 0 and MDV 0. Warns of what that leaves out."""
    sheet = table.sheet
    mdv_column = table.column("MDV")
    mdv = sheet.numbers(mdv_column, default=0.0)
    sheet.refuse(~np.isin(mdv, _MDV_CODES), mdv_column, "MDV is {cell}", "Use 0 or 1")
    is_observation = evid == OBSERVATION
    is_marked_missing = mdv != 0
    sheet.warn_of_rows(is_observation & is_marked_missing, "marked as missing by MDV, and not fitted.")
    dv_of_other_events = dv.coded.only(~is_observation & ~is_marked_missing)
    sheet.warn_of_rows(
        dv_of_other_events.matching(lambda cell: as_key(cell) not in ("", "0")),
        "DV is not fitted, as the row is a dose or another event. Give it a row of its own.",
    )
    return is_observation & ~is_marked_missing


def _read_dv(sheet: Sheet, column: Column) -> _DvCells:
    coded = column.coded
    if coded.plain_numbers is not None:
        no_row = np.zeros(len(coded), dtype=np.bool_)
        return _DvCells(sheet.numbers(column), says_below=no_row, is_bound=no_row)
    words = set()
    bounds = {}
    for cell in coded.distinct:
        if _BELOW_IN_WORDS.fullmatch(cell):
            words.add(cell)
        elif match := _BELOW_A_NUMBER.fullmatch(cell):
            bounds[cell] = match["bound"]
    numerals = coded.mapped(lambda cell: "" if cell in words else bounds.get(cell, cell))
    values = sheet.numbers(column.with_cells(numerals))
    return _DvCells(values, says_below=coded.is_in(words), is_bound=coded.is_in(bounds))


def _flags(sheet: Sheet, column: Column | None, rows: Bools) -> Bools:
    if column is None:
        return np.zeros(len(rows), dtype=np.bool_)
    return np.array(sheet.parsed(column.only(rows), parse_flag))


def _cens_flags(table: MappedTable, rows: Bools) -> Bools:
    """Monolix's and nlmixr2's convention: CENS is 1 and DV holds the limit. CENS -1 is above a limit."""
    sheet = table.sheet
    column = table.column("CENS")
    lower_bound = table.column("LIMIT")
    if column and "-1" in map(as_key, column.coded.distinct):
        is_above = rows & (sheet.numbers(column, default=0.0) < 0)
        cause = "Observations above an upper limit are not supported"
        sheet.refuse(is_above, column, cause, "Set MDV to 1 to leave it out")
    flags = _flags(sheet, column, rows)
    if lower_bound:
        text = "LIMIT is not used; all that counts is that DV is below its limit."
        sheet.warn_of_rows(flags & lower_bound.given(), text)
    return flags


def _lloq_of_rows_below(
    table: MappedTable, outputs: Coded, values: Floats, lloq_in_dv: Floats, is_marked_below: Bools
) -> Floats:
    """The limit of each row that lies below one: that in its DV, or its LLOQ column's, or its output's."""
    sheet = table.sheet
    model_outputs = table.study.model.outputs
    lloq_of_output = [model_outputs[name].lloq if name else None for name in outputs.distinct]
    lloq = np.array(lloq_of_output, dtype=np.float64)[outputs.codes]
    if column := table.column("LLOQ"):
        lloq_in_column = sheet.numbers(column.only(outputs.filled()), default=0.0)
        lloq = np.where(lloq_in_column > 0, lloq_in_column, lloq)

    none_in_dv = np.isnan(lloq_in_dv)
    cause = "The value is below the limit of quantification, and nothing says what that limit is"
    fix = "Give lloq for the output in [model.outputs], add an LLOQ column, or write the limit as in <0.1"
    sheet.refuse(is_marked_below & none_in_dv & np.isnan(lloq), table.column("DV"), cause, fix)
    is_below_unmarked = (values < lloq) & ~is_marked_below & none_in_dv
    text = "DV is under the limit of quantification, and counts only as being below it."
    sheet.warn_of_rows(is_below_unmarked, text)
    lloq = np.where(is_marked_below | is_below_unmarked, lloq, np.nan)
    return np.where(np.isfinite(lloq_in_dv), lloq_in_dv, lloq)


def _check_logarithms(table: MappedTable, outputs: Coded, values: Floats) -> None:
    on_log_scale = [name for name, output in table.study.model.outputs.items() if output.transform]
    if on_log_scale:
        cause = "DV is {cell}, which has no logarithm, and the output's error is on the log scale"
        fix = "DV stays on the natural scale. Give the output an lloq, or set MDV to 1"
        table.sheet.refuse(outputs.is_in(on_log_scale) & (values <= 0), table.column("DV"), cause, fix)
