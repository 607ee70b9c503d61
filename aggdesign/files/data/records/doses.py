"""The doses among event records."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.distinct import distinct_rows
from aggdesign.files.data.event_codes import (
    ADDED_STEADY_STATE,
    MODELLED_DURATION,
    MODELLED_RATE,
    STEADY_STATE_CODES,
)
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.targets import dosed_states
from aggdesign.files.tables import Column, clock
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.sheet import first_row
from aggdesign.files.tables.units import SECONDS_IN, factor_to_study_time, time_unit
from aggdesign.study.design.schedule import DoseEvent, DoseForm
from aggdesign.study.language.equations import Kind

_FORMS: tuple[DoseForm, ...] = ("rate", "duration", "modelled", "modelled rate", "bolus", "default")


class _ModelledInfusion(NamedTuple):
    """A negative RATE, and the statement of the equations that it asks for."""

    rate_code: int
    kind: Kind
    keyword: str
    meaning: str


_MODELLED_INFUSIONS = (
    _ModelledInfusion(MODELLED_RATE, kind="infusion_rate", keyword="rate", meaning="rate"),
    _ModelledInfusion(MODELLED_DURATION, kind="dur", keyword="dur", meaning="duration"),
)


class DoseRecord(NamedTuple):
    """What a dose's record says, apart from its time.

    Attributes:
        event: The dose, as if given at time 0.
        additional: ADDL, the number of doses that follow it.
        interval: II, in the study's unit of time.
    """

    event: DoseEvent
    additional: int
    interval: float


class Doses(NamedTuple):
    """The doses of a table, with each different one kept once.

    Attributes:
        distinct: The different doses.
        of_row: Shape (rows,). Each row's index in `distinct`, or -1 if it has no dose.
    """

    distinct: list[DoseRecord]
    of_row: Ints

    def per_row(self, function: Callable[[DoseEvent], Any], otherwise: Any) -> NDArray[Any]:
        """The function of each row's dose, and `otherwise` for a row that has none."""
        values = [function(dose.event) for dose in self.distinct]
        return np.array([*values, otherwise])[self.of_row]


def read_doses(table: MappedTable, rows: Bools, time_factor: float, implied_cmt: Column | None) -> Doses:
    """Read AMT, RATE, DUR, II, ADDL, SS and CMT. An amount of 0 is no dose, except at a steady state.

    Args:
        table: The records.
        rows: Those whose EVID is that of a dose.
        time_factor: Took TIME to the study's unit. Lengths of time and rates without a unit follow it.
        implied_cmt: The compartments that nlmixr2's EVID carries, if it does.
    """
    sheet = table.sheet
    of_row = np.full(len(sheet), -1)
    if not rows.any():
        return Doses([], of_row)
    if not table.study.model.system.states:
        sheet.warn_of_rows(rows, "a dose has no effect, as the model has no states.")
        return Doses([], of_row)
    steady = _numbers(table, "SS", rows)
    amounts = _amounts(table, rows, steady)
    intervals = _lengths_of_time(table, "II", rows, time_factor)
    additional = _numbers(table, "ADDL", rows)
    sheet.refuse(~np.isin(steady, STEADY_STATE_CODES), table.column("SS"), "SS is {cell}", "Use 0, 1 or 2")
    _check_repeats(table, rows, amounts, intervals, steady, additional)

    rows = rows & ((amounts > 0) | (steady > 0))
    states = dosed_states(table, rows, implied_cmt)
    forms, rates_or_durations = _forms(table, rows, states, time_factor)
    # A steady state with no interval is that of a constant infusion.
    steady_intervals = np.where(intervals > 0, intervals, math.inf)
    steady_intervals = np.where(steady > 0, steady_intervals, 0.0)

    runs_on = np.where(steady_intervals == math.inf, _lengths_of_time(table, "DUR", rows, time_factor), 0.0)

    dose_rows = np.flatnonzero(rows)
    fields = (states.codes, amounts, forms, rates_or_durations, steady, additional, intervals, runs_on)
    examples, of_dose_row = distinct_rows([field[dose_rows] for field in fields], len(dose_rows))
    of_row[dose_rows] = of_dose_row
    distinct = []
    for row in dose_rows[examples].tolist():
        event = DoseEvent(
            time=0.0,
            state=states[row],
            amount=float(amounts[row]),
            form=_FORMS[forms[row]],
            value=float(rates_or_durations[row]),
            steady_interval=float(steady_intervals[row]),
            adds=bool(steady[row] == ADDED_STEADY_STATE),
            runs_on=float(runs_on[row]),
        )
        distinct.append(DoseRecord(event, int(additional[row]), float(intervals[row])))
    return Doses(distinct, of_row)


def _numbers(table: MappedTable, name: str, rows: Bools) -> Floats:
    """The column's values on these rows. They are 0 on the others, and where they are missing."""
    column = table.column(name)
    if column is not None:
        column = column.only(rows)
    return table.sheet.numbers(column, default=0.0)


def _amounts(table: MappedTable, rows: Bools, steady: Floats) -> Floats:
    """A steady state may have none: it is that of a constant infusion."""
    sheet = table.sheet
    column = table.require("AMT").only(rows)
    amounts = sheet.numbers(column)
    may_be_constant_infusion = (steady != 0) & (_numbers(table, "RATE", rows) != 0)
    missing = rows & np.isnan(amounts) & ~may_be_constant_infusion
    sheet.refuse(missing, column, "This dose has no amount", "Give AMT, or 0 for a placebo")
    sheet.refuse(amounts < 0, column, "The amount {cell} is negative")
    return np.nan_to_num(amounts)


def _lengths_of_time(table: MappedTable, name: str, rows: Bools, time_factor: float) -> Floats:
    """In the study's unit. In the table they are in the unit of TIME, unless they state their own."""
    sheet = table.sheet
    column = table.column(name)
    if column and clock.is_clock(column):
        seconds = np.nan_to_num(clock.elapsed_seconds(sheet, column.only(rows)))
        lengths = seconds / SECONDS_IN[table.study.time_unit]
    else:
        has_unit = column and column.unit
        factor = factor_to_study_time(sheet, column, table.study) if has_unit else time_factor
        lengths = _numbers(table, name, rows) * factor
    sheet.refuse(lengths < 0, column, f"{name} is negative")
    return lengths


def _check_repeats(
    table: MappedTable, rows: Bools, amounts: Floats, intervals: Floats, steady: Floats, additional: Floats
) -> None:
    """II, ADDL and SS must make sense together."""
    sheet = table.sheet
    steady_column = table.column("SS")
    additional_column = table.column("ADDL")
    is_steady = steady > 0
    is_no_count = (additional < 0) | (additional % 1 != 0)
    sheet.refuse(is_no_count, additional_column, "ADDL is {cell}", "Use a whole number from 0")

    lacks_interval = intervals == 0
    cause = "This dose repeats and has no interval"
    fix = "Give it in II"
    sheet.refuse(is_steady & (amounts > 0) & lacks_interval, steady_column, cause, fix)
    sheet.refuse((additional > 0) & lacks_interval, additional_column, cause, fix)

    rates = _numbers(table, "RATE", rows)
    if is_steady.any():
        durations = _lengths_of_time(table, "DUR", rows, time_factor=1.0)
        is_timed = (
            (rates == MODELLED_DURATION) | ((durations > 0) & (rates <= 0)) | ((rates != 0) & (intervals > 0))
        )
        cause = "A steady state with no amount is a constant infusion, which has a rate and no interval"
        fix = "Give AMT, or else RATE with II 0"
        sheet.refuse(is_steady & (amounts == 0) & is_timed, steady_column, cause, fix)

    has_unused_interval = (intervals > 0) & (steady == 0) & (additional == 0)
    sheet.warn_of_rows(has_unused_interval, "II has no effect without ADDL or SS; the dose is given once.")


def _forms(table: MappedTable, rows: Bools, states: Coded, time_factor: float) -> tuple[Ints, Floats]:
    """How each dose enters, as an index in `_FORMS`, and its rate or duration in the study's unit of time."""
    sheet = table.sheet
    column = table.column("RATE")
    rates = _numbers(table, "RATE", rows)
    durations = _lengths_of_time(table, "DUR", rows, time_factor)
    is_unknown_code = (rates < 0) & ~np.isin(rates, (MODELLED_RATE, MODELLED_DURATION))
    fix = "Use a rate, 0 for a bolus, -1 for rate() or -2 for dur()"
    sheet.refuse(is_unknown_code, column, "RATE is {cell}", fix)
    cause = "RATE -1 asks for a modelled rate, and the row also gives a duration"
    sheet.refuse((rates == MODELLED_RATE) & (durations > 0), column, cause, "Keep one")

    # Without a column RATE, the equations decide how a dose enters. With one, RATE 0 overrules them.
    asks_for_bolus = rows & (rates == 0) & (durations == 0) & (column is not None)
    overrules_model = np.zeros(len(rows), dtype=np.bool_)
    for infusion in _MODELLED_INFUSIONS:
        has_statement = states.is_in(table.study.model.system.of_kind(infusion.kind))
        asks_for_statement = (rates == infusion.rate_code) & (durations == 0)
        _refuse_unmodelled(table, asks_for_statement & ~has_statement, states, infusion)
        overrules_model |= asks_for_bolus & has_statement
        sheet.warn_of_rows(
            asks_for_bolus & has_statement,
            f"RATE is 0, so the dose is a bolus although the model has a {infusion.keyword}(). "
            f"RATE {infusion.rate_code} would use it.",
        )

    rows_by_form: dict[DoseForm, Bools] = {  # The first that applies wins.
        "rate": rates > 0,
        "duration": durations > 0,
        "modelled": rates == MODELLED_DURATION,
        "modelled rate": rates == MODELLED_RATE,
        "bolus": overrules_model,
    }
    indices = [_FORMS.index(form) for form in rows_by_form]
    forms = np.select(list(rows_by_form.values()), indices, default=_FORMS.index("default"))
    factor = _time_factor_of_rates(table, column, time_factor)
    return forms, np.where(rates > 0, rates / factor, durations)


def _refuse_unmodelled(table: MappedTable, rows: Bools, states: Coded, infusion: _ModelledInfusion) -> None:
    if rows.any():
        statement = f"{infusion.keyword}({states[first_row(rows)]})"
        cause = (
            f"RATE {infusion.rate_code} asks for a modelled {infusion.meaning}, and the equations have no "
            f"{statement}"
        )
        fix = f"Add {statement} = ... to the equations, or give the rate"
        table.sheet.refuse(rows, table.column("RATE"), cause, fix)


def _time_factor_of_rates(table: MappedTable, column: Column | None, time_factor: float) -> float:
    """A rate is per unit of TIME, unless its own unit ends in a time, as mg/min does."""
    if column is None:
        return time_factor
    _, slash, denominator = column.unit.rpartition("/")
    if slash and time_unit(denominator):
        return factor_to_study_time(table.sheet, column, table.study, denominator)
    return time_factor
