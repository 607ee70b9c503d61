"""The doses among event records."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.files.data.distinct import distinct_rows
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Column, clock
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.units import SECONDS, time_unit, to_study_time
from aggdesign.study.design.schedule import DoseEvent, DoseForm
from aggdesign.study.language.equations import Kind

_FORMS: tuple[DoseForm, ...] = ("rate", "duration", "modelled", "modelled rate", "bolus", "default")
_MODELLED: tuple[tuple[int, Kind, str, str], ...] = (
    (-1, "infusion_rate", "rate", "rate"),
    (-2, "dur", "dur", "duration"),
)
"""Each code of RATE, with the kind of statement that it asks for, that statement's word and its meaning."""


class DoseRecord(NamedTuple):
    """What a record says, apart from its time."""

    event: DoseEvent
    additional: int
    interval: float


class Doses(NamedTuple):
    kinds: list[DoseRecord]
    """The distinct doses."""
    kind_of: Ints
    """For each row, its place among them, or -1 if it has none."""


def read_doses(
    table: Mapped, traits: Traits, rows: Bools, time_factor: float, implied_cmt: Column | None
) -> Doses:
    """The doses of these rows. `time_factor` took TIME to the study's unit."""
    sheet = table.sheet
    kind_of = np.full(len(sheet), -1)
    if not rows.any():
        return Doses([], kind_of)
    if not table.study.model.system.states:
        sheet.note(rows, "a dose has no effect, as the model has no states.")
        return Doses([], kind_of)
    steady = _numbers(table, "SS", rows)
    amounts = _amounts(table, rows, steady)
    intervals = _lengths(table, "II", rows, time_factor)
    additional = _numbers(table, "ADDL", rows)
    _check_steady_states(table, traits, steady)
    _check_repeats(table, rows, amounts, intervals, steady, additional)
    rows = rows & ((amounts > 0) | (steady > 0))
    states = table.states(rows, implied_cmt)
    forms, values = _forms(table, rows, states, time_factor)
    periods = np.where(steady > 0, np.where(intervals > 0, intervals, math.inf), 0.0)
    places = np.flatnonzero(rows)
    described = (states.codes, amounts, forms, values, steady, additional, intervals)
    examples, kind_of[places] = distinct_rows([column[places] for column in described], len(places))
    kinds = []
    for row in places[examples].tolist():
        event = DoseEvent(
            time=0.0,
            state=states[row],
            amount=float(amounts[row]),
            form=_FORMS[forms[row]],
            value=float(values[row]),
            steady_interval=float(periods[row]),
            adds=bool(steady[row] == 2),
        )
        kinds.append(DoseRecord(event, int(additional[row]), float(intervals[row])))
    return Doses(kinds, kind_of)


def _numbers(table: Mapped, name: str, rows: Bools) -> Floats:
    column = table.column(name)
    return table.sheet.numbers(column and column.only(rows), 0.0)


def _amounts(table: Mapped, rows: Bools, steady: Floats) -> Floats:
    """A steady state may have none: it is that of a constant infusion."""
    sheet = table.sheet
    column = table.require("AMT").only(rows)
    amounts = sheet.numbers(column)
    is_constant = (steady != 0) & (_numbers(table, "RATE", rows) != 0)
    missing = rows & np.isnan(amounts) & ~is_constant
    sheet.refuse(missing, column, "This dose has no amount", "Give AMT, or 0 for a placebo")
    sheet.refuse(amounts < 0, column, "The amount {cell} is negative")
    return np.nan_to_num(amounts)


def _lengths(table: Mapped, name: str, rows: Bools, time_factor: float) -> Floats:
    """Lengths of time, which are in the unit of TIME unless they state their own."""
    sheet, column = table.sheet, table.column(name)
    if column and clock.is_clock(column):
        lengths = (
            np.nan_to_num(clock.elapsed_seconds(sheet, column.only(rows))) / SECONDS[table.study.time_unit]
        )
    else:
        factor = to_study_time(sheet, column, table.study) if column and column.unit else time_factor
        lengths = _numbers(table, name, rows) * factor
    sheet.refuse(lengths < 0, column, f"{name} is negative")
    return lengths


def _check_steady_states(table: Mapped, traits: Traits, steady: Floats) -> None:
    column = table.column("SS")
    table.sheet.refuse(~np.isin(steady, (0, 1, 2, 3)), column, "SS is {cell}", "Use 0, 1 or 2")
    if (steady == 2).any() and not traits.adds_up:
        cause = (
            "SS 2 adds one steady state to another, which holds only for linear equations with no initial "
            "values, inputs of their own or mtt()"
        )
        fix = "Write the doses that lead up to steady state with ADDL and II"
        table.sheet.refuse(steady == 2, column, cause, fix)


def _check_repeats(
    table: Mapped, rows: Bools, amounts: Floats, intervals: Floats, steady: Floats, additional: Floats
) -> None:
    sheet = table.sheet
    ss = table.column("SS")
    addl = table.column("ADDL")
    sheet.refuse(
        (additional < 0) | (additional % 1 != 0), addl, "ADDL is {cell}", "Use a whole number from 0"
    )
    for needs, column in (((steady > 0) & (amounts > 0), ss), (additional > 0, addl)):
        sheet.refuse(
            needs & (intervals == 0), column, "This dose repeats and has no interval", "Give it in II"
        )
    rates = _numbers(table, "RATE", rows)
    durations = _lengths(table, "DUR", rows, 1.0) if (steady > 0).any() else np.zeros(len(rows))
    is_timed = (rates == -2) | (durations > 0) | ((rates != 0) & (intervals > 0))
    cause = "A steady state with no amount is a constant infusion, which has no interval or duration"
    sheet.refuse((steady > 0) & (amounts == 0) & is_timed, ss, cause, "Give AMT, or else RATE alone")
    idle = (intervals > 0) & (steady == 0) & (additional == 0)
    sheet.note(idle, "II has no effect without ADDL or SS; the dose is given once.")


def _forms(table: Mapped, rows: Bools, states: Coded, time_factor: float) -> tuple[Ints, Floats]:
    """How each dose enters, as a place in `_FORMS`, and its rate or duration."""
    sheet = table.sheet
    column = table.column("RATE")
    rates = _numbers(table, "RATE", rows)
    durations = _lengths(table, "DUR", rows, time_factor)
    fix = "Use a rate, 0 for a bolus, -1 for rate() or -2 for dur()"
    sheet.refuse((rates < 0) & ~np.isin(rates, (-1, -2)), column, "RATE is {cell}", fix)
    cause = "RATE -1 asks for a modelled rate, and the row also gives a duration"
    sheet.refuse((rates == -1) & (durations > 0), column, cause, "Keep one")
    plain = rows & (rates == 0) & (durations == 0) & (column is not None)
    bolus = np.zeros(len(rows), dtype=np.bool_)
    for rate_code, kind, word, meaning in _MODELLED:
        modelled = states.each(table.study.model.system.of_kind(kind).__contains__)
        unmodelled = (rates == rate_code) & (durations == 0) & ~modelled
        if unmodelled.any():
            statement = f"{word}({states[int(np.argmax(unmodelled))]})"
            cause = f"RATE {rate_code} asks for a modelled {meaning}, and the equations have no {statement}"
            fix = f"Add {statement} = ... to the equations, or give the rate"
            sheet.refuse(unmodelled, column, cause, fix)
        bolus |= plain & modelled
        sheet.note(
            plain & modelled,
            f"RATE is 0, so the dose is a bolus although the model has a {word}(). "
            f"RATE {rate_code} would use it.",
        )
    conditions = [rates > 0, durations > 0, rates == -2, rates == -1, bolus]
    forms = np.select(conditions, list(range(len(conditions))), _FORMS.index("default"))
    per = column.unit.rpartition("/")[2] if column and "/" in column.unit else ""
    factor = to_study_time(sheet, column, table.study, per) if time_unit(per) else time_factor
    return forms, np.where(rates > 0, rates / factor, durations)
