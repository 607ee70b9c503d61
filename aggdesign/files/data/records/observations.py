"""The observations among event records, those below a limit of quantification included."""

import re
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import MISSING_CODES, Mapped, code
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded

BELOW_WORDS = re.compile(r"(bl?o?q|bql|bllo?q|bld|bdl|lloq|< ?l?lo[qd])\.?", re.IGNORECASE)
BELOW_NUMBER = re.compile(r"(?:(?:blq|bql) ?)?\(?(?:<=?|≤) ?([^()]+)\)?", re.IGNORECASE)
FLAGS = {"": False, "0": False, "n": False, "no": False, "false": False}
FLAGS |= {"1": True, "y": True, "yes": True, "true": True, "blq": True, "bql": True}


class Observations(NamedTuple):
    """One item a row of the table."""

    outputs: Coded
    """Empty for a row that is not an observation."""
    values: Floats
    limits: Floats


def read_observations(table: Mapped, evid: Floats) -> Observations:
    sheet, column = table.sheet, table.require("DV")
    mdv = sheet.numbers(table.column("MDV"), 0.0)
    sheet.refuse(~np.isin(mdv, (0, 1, 100, 101)), table.column("MDV"), "MDV is {cell}", "Use 0 or 1")
    wanted = (evid == 0) & (mdv == 0)
    sheet.note((evid == 0) & (mdv != 0), "marked as missing by MDV, and not fitted.")
    unused = column.coded.only((evid != 0) & (mdv == 0)).each(lambda cell: code(cell) not in ("", "0"))
    sheet.note(unused, "DV is not fitted, as the row is a dose or another event. Give it a row of its own.")

    values, in_words, bounded = _values(table, column.only(wanted))
    flagged = wanted & _flags(table, table.column("BLQ"), wanted)
    censored = _censored(table, wanted)
    observed = wanted & (np.isfinite(values) | in_words | flagged | censored)
    sheet.note(wanted & ~observed, "DV is missing, so there is nothing to fit.")
    if not observed.any():
        fix = "Observations have a value in DV, with EVID and MDV 0 or absent"
        raise sheet.fault("There are no observations", fix, column=column)
    fix = "Write '.' for a missing value, or set MDV to 1"
    sheet.refuse(
        observed & np.isin(values, MISSING_CODES), column, "{cell} is a code for a missing value", fix
    )

    outputs = table.outputs(observed).only(observed)
    limits = np.where(bounded | (censored & (values != 0)), values, np.nan)
    limits = _limits(table, outputs, values, limits, in_words | flagged | censored)
    values = np.where(np.isfinite(limits), limits, values)
    _check_logs(table, outputs, values)
    return Observations(outputs, values, limits)


def parse_flag(cell: str) -> bool:
    if code(cell) not in FLAGS:
        raise InputError(f"'{cell[:40]}' is neither yes nor no", "Use 1 or 0")
    return FLAGS[code(cell)]


def _values(table: Mapped, column: Column) -> tuple[Floats, Bools, Bools]:
    """The numbers, the cells that say BLQ in words, and the cells that give a bound such as <0.1."""
    if column.coded.plain_numbers is not None:
        never = np.zeros(len(column.cells), dtype=np.bool_)
        return table.sheet.numbers(column), never, never
    distinct = set(column.coded.distinct)
    words = {cell for cell in distinct if BELOW_WORDS.fullmatch(cell)}
    bounds = {cell: match[1] for cell in distinct - words if (match := BELOW_NUMBER.fullmatch(cell))}
    coded = column.coded
    numbers = column._replace(
        cells=coded.mapped(lambda cell: "" if cell in words else bounds.get(cell, cell))
    )
    return table.sheet.numbers(numbers), coded.each(words.__contains__), coded.each(bounds.__contains__)


def _flags(table: Mapped, column: Column | None, rows: Bools) -> Bools:
    if column is None:
        return np.zeros(len(rows), dtype=np.bool_)
    return np.array(table.sheet.parsed(column.only(rows), parse_flag))


def _censored(table: Mapped, rows: Bools) -> Bools:
    """Monolix's and nlmixr2's convention: CENS is 1 and DV holds the limit."""
    sheet, column, lower = table.sheet, table.column("CENS"), table.column("LIMIT")
    above = (
        rows & (sheet.numbers(column, 0.0) < 0)
        if column and "-1" in map(code, column.coded.distinct)
        else rows & False
    )
    sheet.refuse(
        above, column, "Observations above an upper limit are not supported", "Set MDV to 1 to leave it out"
    )
    censored = _flags(table, column, rows)
    if lower:
        sheet.note(
            censored & lower.given(), "LIMIT is not used; all that counts is that DV is below its limit."
        )
    return censored


def _limits(table: Mapped, outputs: Coded, values: Floats, stated: Floats, below: Bools) -> Floats:
    """The limit of each row that lies below one: its own, or its LLOQ column's, or its output's."""
    sheet, described = table.sheet, table.study.model.outputs
    observed = outputs.each(bool)
    stated_lloq = [described[name].lloq if name else None for name in outputs.distinct]
    lloq = np.array(stated_lloq, dtype=np.float64)[outputs.codes]
    if column := table.column("LLOQ"):
        own = sheet.numbers(column.only(observed), 0.0)
        lloq = np.where(own > 0, own, lloq)
    fix = "Give lloq for the output in [model.outputs], add an LLOQ column, or write the limit as in <0.1"
    cause = "The value is below the limit of quantification, and nothing says what that limit is"
    sheet.refuse(below & np.isnan(stated) & np.isnan(lloq), table.column("DV"), cause, fix)
    unmarked = (values < lloq) & ~below & np.isnan(stated)
    sheet.note(unmarked, "DV is under the limit of quantification, and counts only as being below it.")
    return np.where(np.isfinite(stated), stated, np.where(below | unmarked, lloq, np.nan))


def _check_logs(table: Mapped, outputs: Coded, values: Floats) -> None:
    logged = [name for name, output in table.study.model.outputs.items() if output.transform]
    if logged:
        cause = "DV is {cell}, which has no logarithm, and the output's error is on the log scale"
        fix = "DV stays on the natural scale. Give the output an lloq, or set MDV to 1"
        table.sheet.refuse(outputs.each(logged.__contains__) & (values <= 0), table.column("DV"), cause, fix)
