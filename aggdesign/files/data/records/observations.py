"""The observations among event records, those beyond a limit of quantification included."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.event_codes import OBSERVATION
from aggdesign.files.data.mapping import MISSING_CODES, MappedTable, as_key
from aggdesign.files.data.records.censoring import SIDES, apply_limits, read_marks
from aggdesign.files.data.targets import observed_outputs
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.study import Output

_MDV_CODES = (0, 1, 100, 101)
_ANSWERS = dict.fromkeys(("yes", "y", "true", "t"), "1") | dict.fromkeys(("no", "n", "false", "f"), "0")


class Observations(NamedTuple):
    """What the rows of a table observe. Each attribute has shape (rows,).

    Attributes:
        outputs: The output's name. Empty for a row that is not an observation.
        values: On the natural scale. An observation beyond a limit of quantification has that limit.
        limits: As `IndividualData.limits`.
    """

    outputs: Coded
    values: Floats
    limits: Floats


def read_observations(table: MappedTable, evid: Floats) -> Observations:
    """Read DV, with MDV, DVID and the columns that mark a value as beyond a limit.

    Args:
        table: The records.
        evid: Each row's EVID.
    """
    sheet = table.sheet
    column = table.require("DV")
    to_fit = _rows_to_fit(table, column, evid)
    numbers, is_answer = _read_dv(table, column.only(to_fit))
    marks = read_marks(table, to_fit, numbers)

    is_observed = to_fit & (np.isfinite(numbers) | marks[0].is_marked | marks[1].is_marked)
    sheet.warn_of_rows(to_fit & ~is_observed, "DV is missing, so there is nothing to fit.")
    if not is_observed.any():
        fix = "Observations have a value in DV, with EVID and MDV 0 or absent"
        raise sheet.fault("There are no observations", fix, column=column)
    has_missing_code = is_observed & np.isin(numbers, MISSING_CODES)
    fix = "Write '.' for a missing value, or set MDV to 1"
    sheet.refuse(has_missing_code, column, "{cell} is a code for a missing value", fix)

    outputs = observed_outputs(table, is_observed).only(is_observed)
    of_answers = [name for name, output in table.study.model.outputs.items() if _is_yes_or_no(output)]
    cause = "DV is '{cell}', and the row's output is not a yes or a no"
    sheet.refuse(is_answer & ~outputs.is_in(of_answers), column, cause, "Write a number")
    values, limits = apply_limits(table, outputs, numbers, marks)
    _check_logarithms(table, outputs, values)
    return Observations(outputs, values, limits)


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


def _read_dv(table: MappedTable, column: Column) -> tuple[Floats, Bools]:
    """Each cell's number or bound, or NaN if it has neither; and whether it is a word for yes or no."""
    coded = column.coded
    if coded.plain_numbers is not None:
        return table.sheet.numbers(column), np.zeros(len(coded), dtype=np.bool_)
    takes_answers = any(map(_is_yes_or_no, table.study.model.outputs.values()))
    answers = {cell for cell in coded.distinct if takes_answers and as_key(cell) in _ANSWERS}

    def numeral(cell: str) -> str:
        for side in SIDES:
            if side.in_words.fullmatch(cell):
                return ""
            if match := side.with_bound.fullmatch(cell):
                return match["bound"]
        return _ANSWERS[as_key(cell)] if cell in answers else cell

    return table.sheet.numbers(column.with_cells(coded.mapped(numeral))), coded.is_in(answers)


def _is_yes_or_no(output: Output) -> bool:
    """Whether its observations are only ever 0 or 1."""
    if output.form.is_followed:
        return not output.repeated or output.seen == "exactly"
    return output.form.variable == "probability" and output.trials in (None, 1)


def _check_logarithms(table: MappedTable, outputs: Coded, values: Floats) -> None:
    on_log_scale = [name for name, output in table.study.model.outputs.items() if output.transform]
    if on_log_scale:
        cause = "DV is {cell}, which has no logarithm, and the output's error is on the log scale"
        fix = "DV stays on the natural scale. Give the output an lloq, or set MDV to 1"
        table.sheet.refuse(outputs.is_in(on_log_scale) & (values <= 0), table.column("DV"), cause, fix)
