"""The records that lie beyond a limit of quantification, and what that limit is."""

import re
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import MappedTable, as_key, parse_flag
from aggdesign.files.tables import Column, Sheet
from aggdesign.files.tables.coded import Coded
from aggdesign.study.datasets import ABOVE, BELOW


class Side(NamedTuple):
    """How records say that a value lies on one side of an assay's range.

    Attributes:
        code: Under CENS.
        word: For messages.
        key: Of an output's limit. In capitals it is the column of each row's own.
        flag: The column that says yes or no.
        example: Of a bound in DV.
        in_words: Matches a cell of DV that gives no number.
        with_bound: Matches one that gives the limit.
    """

    code: int
    word: str
    key: str
    flag: str
    example: str
    in_words: re.Pattern[str]
    with_bound: re.Pattern[str]


SIDES = (
    Side(
        code=BELOW,
        word="below",
        key="lloq",
        flag="BLQ",
        example="<0.1",
        in_words=re.compile(r"(bl?o?q|bql|bllo?q|bld|bdl|lloq|< ?l?lo[qd])\.?", re.IGNORECASE),
        with_bound=re.compile(r"(?:(?:blq|bql) ?)?\(?(?:<=?|≤) ?(?P<bound>[^()]+)\)?", re.IGNORECASE),
    ),
    Side(
        code=ABOVE,
        word="above",
        key="uloq",
        flag="ALQ",
        example=">500",
        in_words=re.compile(r"(au?lo?q|aql|ulo?q|> ?u?lo?q)\.?", re.IGNORECASE),
        with_bound=re.compile(r"(?:(?:alq|aql) ?)?\(?(?:>=?|≥) ?(?P<bound>[^()]+)\)?", re.IGNORECASE),
    ),
)


class Marks(NamedTuple):
    """The rows that say that they lie on one side, (rows,).

    Attributes:
        is_marked: By DV, by the side's flag, or by CENS.
        limit_in_dv: NaN where DV does not hold the limit.
    """

    is_marked: Bools
    limit_in_dv: Floats


def read_marks(table: MappedTable, rows: Bools, numbers: Floats) -> list[Marks]:
    """The marks of these rows for each of `SIDES`. `numbers` are those in DV, bounds included."""
    sheet = table.sheet
    dv = table.require("DV")
    cells = dv.coded.only(rows)
    cens = _read_cens(table, rows)
    marks = []
    for side in SIDES:
        is_marked = rows & (_flags(sheet, table.column(side.flag), rows) | (cens == side.code))
        dv_is_limit = (cens == side.code) & (numbers != 0)
        if cells.plain_numbers is None:
            is_bound = cells.is_in([cell for cell in cells.distinct if side.with_bound.fullmatch(cell)])
            is_word = cells.is_in([cell for cell in cells.distinct if side.in_words.fullmatch(cell)])
            is_marked |= is_bound | is_word
            dv_is_limit |= is_bound
        marks.append(Marks(is_marked, np.where(dv_is_limit, numbers, np.nan)))
    cause = "The row is marked as both below and above the limits of quantification"
    sheet.refuse(
        marks[0].is_marked & marks[1].is_marked, dv, cause, "CENS is 1 below a limit, and -1 above one"
    )
    return marks


def apply_limits(
    table: MappedTable, outputs: Coded, numbers: Floats, marks: list[Marks]
) -> tuple[Floats, Floats]:
    """The `values` and `limits` of `IndividualData`, by rows.

    A row's limit is that in its DV, or else in its LLOQ or ULOQ column, or else its output's.
    """
    sheet = table.sheet
    dv = table.require("DV")
    stated = [_stated_limits(table, outputs, side) for side in SIDES]
    is_marked = marks[0].is_marked | marks[1].is_marked
    _refuse_unless_continuous(table, outputs, is_marked, dv, "The row is marked as beyond a limit")
    cause = "The upper limit of quantification is not above the lower one"
    sheet.refuse(stated[1] <= stated[0], table.column("ULOQ") or table.column("LLOQ"), cause, "Correct one")
    values = numbers
    limits = np.full(len(numbers), np.nan)
    for side, of_side, limit in zip(SIDES, marks, stated, strict=True):
        limit = np.where(np.isnan(of_side.limit_in_dv), limit, of_side.limit_in_dv)
        cause = f"The value is {side.word} the limit of quantification, and nothing says what that limit is"
        column = "an LLOQ" if side.code == BELOW else "a ULOQ"
        fix = (
            f"Give {side.key} for the output in [model.outputs], add {column} column, "
            f"or write the limit as in {side.example}"
        )
        sheet.refuse(of_side.is_marked & np.isnan(limit), dv, cause, fix)
        is_beyond_unmarked = (side.code * (limit - numbers) > 0) & ~is_marked
        past = "under" if side.code == BELOW else "over"
        text = f"DV is {past} the limit of quantification, and counts only as being {side.word} it."
        sheet.warn_of_rows(is_beyond_unmarked, text)
        is_beyond = of_side.is_marked | is_beyond_unmarked
        values = np.where(is_beyond, limit, values)
        limits = np.where(is_beyond, limit if side.code == BELOW else np.inf, limits)
    return values, limits


def _flags(sheet: Sheet, column: Column | None, rows: Bools) -> Bools:
    if column is None:
        return np.zeros(len(rows), dtype=np.bool_)
    return np.array(sheet.parsed(column.only(rows), parse_flag))


def _read_cens(table: MappedTable, rows: Bools) -> Ints:
    """Monolix's and nlmixr2's convention: CENS is 1 below a limit and -1 above, and DV holds the limit."""
    sheet = table.sheet
    column = table.column("CENS")
    if column is None:
        return np.zeros(len(rows), dtype=np.int64)
    codes = np.array(sheet.parsed(column.only(rows), _parse_cens), dtype=np.int64)
    if other_bound := table.column("LIMIT"):
        for side in SIDES:
            text = f"LIMIT is not used; all that counts is that DV is {side.word} its limit."
            sheet.warn_of_rows((codes == side.code) & other_bound.given(), text)
    return codes


def _parse_cens(cell: str) -> int:
    if as_key(cell.replace("\N{MINUS SIGN}", "-")) == str(ABOVE):
        return ABOVE
    try:
        return BELOW if parse_flag(cell) else 0
    except InputError as error:
        raise InputError(error.cause, "Use 1 below a limit, -1 above one, and else 0") from None


def _stated_limits(table: MappedTable, outputs: Coded, side: Side) -> Floats:
    """Each row's limit from its column, or else from its output. NaN if neither has one."""
    model_outputs = table.study.model.outputs
    of_output = [getattr(model_outputs[name], side.key) if name else None for name in outputs.distinct]
    limits = np.array(of_output, dtype=np.float64)[outputs.codes]
    if column := table.column(side.key.upper()):
        in_column = table.sheet.numbers(column.only(outputs.filled()), default=0.0)
        _refuse_unless_continuous(table, outputs, in_column > 0, column, "The row has the limit {cell}")
        limits = np.where(in_column > 0, in_column, limits)
    return limits


def _refuse_unless_continuous(
    table: MappedTable, outputs: Coded, rows: Bools, column: Column, what: str
) -> None:
    for name, output in table.study.model.outputs.items():
        if not output.form.is_continuous:
            cause = f"{what}, but {name} is {output.distribution}, and has no limit of quantification"
            fix = (
                f"On the rows of {name}, leave CENS, BLQ, ALQ, LLOQ and ULOQ empty, and write a number in DV"
            )
            if output.form.is_followed:
                fix += ". DV is 1 at an event, and 0 where follow-up ends without one"
            table.sheet.refuse(rows & outputs.is_in([name]), column, cause, fix)
