"""When the initial values hold: at a subject's start, and at each record that starts afresh."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.files.data.mapping import Mapped
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.records.subjects import Subjects
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import clock


def read_resets(
    table: Mapped,
    traits: Traits,
    subjects: Subjects,
    times: Floats,
    evid: Floats,
    occasions: Ints,
    doses: Doses,
    turned_off: Bools,
) -> Floats:
    """The time that the clock is set to at each row that starts afresh, and NaN at the others."""
    stated = evid >= 3
    restarts = _restarts(table, subjects, times, stated, occasions)
    opening = np.zeros(len(times), dtype=np.bool_)
    opening[subjects.first_rows] = True
    opening &= ~stated
    if table.study.data.initial_values == "first-record":
        return np.where(stated | restarts | (opening & (times != 0)), times, np.nan)
    acts = (doses.kind_of >= 0) | turned_off
    starts = np.zeros(len(times))
    np.minimum.at(starts, subjects.latest(stated | restarts)[acts], times[acts])
    replaces = [kind.event.steady_interval > 0 and not kind.event.adds for kind in doses.kinds]
    from_initial = (opening | restarts) & ~np.array([*replaces, False])[doses.kind_of]
    _note_other_start(table, traits, from_initial & (times < starts), from_initial & (times > starts))
    return np.where(stated, times, np.where(restarts, starts, np.nan))


def _note_other_start(table: Mapped, traits: Traits, earlier: Bools, later: Bools) -> None:
    """Only where the states would move between the first record and the initial values."""
    differs = np.zeros(len(earlier), dtype=np.bool_)
    if earlier.any() and traits.moving_before_zero:
        differs |= earlier
    if later.any() and traits.moving_after_zero:
        differs |= later
    table.sheet.note(
        differs,
        "the initial values hold at time 0, or at an earlier dose, and not at this first record as in "
        'NONMEM. For that, add initial_values = "first-record" to [data].',
    )


def _restarts(table: Mapped, subjects: Subjects, times: Floats, stated: Bools, occasions: Ints) -> Bools:
    """The rows at which time starts again with a new occasion. It may run backwards at no other."""
    previous = subjects.previous
    backwards = (times < times[previous]) & ~stated
    restarts = backwards & (occasions != occasions[previous]) & (table.study.data.occasion is not None)
    if (backwards & ~restarts).any():
        row = int(np.argmax(backwards & ~restarts))
        raise _time_runs_backwards(table, row, int(previous[row]))
    table.sheet.note(restarts, "time restarts with a new occasion, so the states are reset.")
    return restarts


def _time_runs_backwards(table: Mapped, row: int, before: int) -> InputError:
    sheet, column = table.sheet, table.independent("TIME")
    cause = (
        f"Time runs backwards without a reset, from {column.cells[before]} in row {sheet.lines[before]} "
        f"to {column.cells[row]}"
    )
    fix = "Sort each subject's rows by time, or mark a fresh start with EVID 3 or 4"
    occasion = sheet.find("OCC", "OCCASION", "PERIOD")
    if occasion and occasion.cells[row] != occasion.cells[before]:
        fix = f'If time restarts with each occasion, add occasion = "{occasion.label}" to [data]'
    elif before != row - 1:
        fix = "The ID also has rows further up: sort them by time, or give different subjects different IDs"
    elif clock.is_clock(column):
        fix += ". Clock times that pass midnight need a DATE column"
    return sheet.fault(cause, fix, row, column)
