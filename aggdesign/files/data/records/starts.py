"""When the initial values hold: at a subject's start, and at each record that starts afresh."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import MappedTable
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import clock
from aggdesign.files.tables.sheet import first_row


def read_resets(
    table: MappedTable,
    traits: Traits,
    subjects: Subjects,
    times: Floats,
    is_reset: Bools,
    occasions: Ints,
    doses: Doses,
    turns_off: Bools,
) -> Floats:
    """The time that the clock is set to at each row that starts afresh, and NaN at the others.

    A reset by EVID sets it to the row's own time. At a subject's first row, and where time restarts with an
    occasion, `[data] initial_values` decides: the row's time as in NONMEM, or else 0 or an earlier dose.

    Args:
        table: The records.
        traits: Tell whether the states move with no dose, so that the choice matters.
        subjects: Whose rows they are.
        times: Each row's time, in the study's unit.
        is_reset: The rows with EVID 3 or 4.
        occasions: Each row's occasion.
        doses: Each row's dose.
        turns_off: The rows with a negative CMT.
    """
    restarts = _restarts(table, subjects, times, is_reset, occasions)
    opens_subject = np.zeros(len(times), dtype=np.bool_)
    opens_subject[subjects.first_rows] = True
    opens_subject &= ~is_reset
    if table.study.data.initial_values == "first-record":
        opens_off_zero = opens_subject & (times != 0)
        return np.where(is_reset | restarts | opens_off_zero, times, np.nan)

    # A period runs from one fresh start to the next. Its start time is kept at its first row.
    first_row_of_period = subjects.last_marked(is_reset | restarts)
    changes_states = (doses.of_row >= 0) | turns_off
    start_times = np.zeros(len(times))
    np.minimum.at(start_times, first_row_of_period[changes_states], times[changes_states])

    replaces_states = doses.per_row(lambda dose: dose.steady_interval > 0 and not dose.adds, False)
    uses_initial_values = (opens_subject | restarts) & ~replaces_states
    is_before_start = uses_initial_values & (times < start_times)
    is_after_start = uses_initial_values & (times > start_times)
    _warn_of_other_start(table, traits, is_before_start, is_after_start)

    resets = np.where(restarts, start_times, np.nan)
    return np.where(is_reset, times, resets)


def _warn_of_other_start(
    table: MappedTable, traits: Traits, is_before_start: Bools, is_after_start: Bools
) -> None:
    """Only where the states would move between the first record and the initial values."""
    differs_from_nonmem = np.zeros(len(is_before_start), dtype=np.bool_)
    if is_before_start.any() and traits.moving_before_zero:
        differs_from_nonmem |= is_before_start
    if is_after_start.any() and traits.moving_after_zero:
        differs_from_nonmem |= is_after_start
    table.sheet.warn_of_rows(
        differs_from_nonmem,
        "the initial values hold at time 0, or at an earlier dose, and not at this first record as in "
        'NONMEM. For that, add initial_values = "first-record" to [data].',
    )


def _restarts(
    table: MappedTable, subjects: Subjects, times: Floats, is_reset: Bools, occasions: Ints
) -> Bools:
    """The rows at which time starts again with a new occasion. Resets aside, it may go back at no other."""
    previous = subjects.previous
    runs_backwards = (times < times[previous]) & ~is_reset
    is_new_occasion = occasions != occasions[previous]
    may_restart = table.study.data.occasion is not None
    restarts = runs_backwards & is_new_occasion & may_restart
    is_unexplained = runs_backwards & ~restarts
    if is_unexplained.any():
        row = first_row(is_unexplained)
        raise _time_runs_backwards(table, row, int(previous[row]))
    table.sheet.warn_of_rows(restarts, "time restarts with a new occasion, so the states are reset.")
    return restarts


def _time_runs_backwards(table: MappedTable, row: int, row_before: int) -> InputError:
    """The fault, with the fix for its likeliest cause."""
    sheet = table.sheet
    column = table.independent("TIME")
    cause = (
        f"Time runs backwards without a reset, from {column.cells[row_before]} in row "
        f"{sheet.lines[row_before]} to {column.cells[row]}"
    )
    fix = "Sort each subject's rows by time, or mark a fresh start with EVID 3 or 4"
    occasion = sheet.find("OCC", "OCCASION", "PERIOD")
    if occasion and occasion.cells[row] != occasion.cells[row_before]:
        fix = f'If time restarts with each occasion, add occasion = "{occasion.label}" to [data]'
    elif row_before != row - 1:
        fix = "The ID also has rows further up: sort them by time, or give different subjects different IDs"
    elif clock.is_clock(column):
        fix += ". Clock times that pass midnight need a DATE column"
    return sheet.fault(cause, fix, row, column)
