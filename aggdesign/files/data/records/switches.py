"""Records that turn a compartment off or on, by the sign of CMT."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.event_codes import DOSE_EVIDS, OTHER_EVENT, RESET
from aggdesign.files.data.mapping import MappedTable, as_key
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.targets import by_number
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import is_missing
from aggdesign.files.tables.sheet import first_row

_ACCOUNTANTS_NEGATIVE = re.compile(r"\(\d+\)|\d+-")
"""(3) and 3-, as some number formats of a spreadsheet write -3."""


class Switch(NamedTuple):
    """A state, and whether it is turned on or off."""

    state: str
    on: bool


Switches = dict[int, Switch]
"""By row."""


def without_signs(table: MappedTable, evid: Floats) -> tuple[MappedTable, Bools]:
    """The table with every CMT positive, and the rows that turn their compartment off."""
    sheet = table.sheet
    no_row = np.zeros(len(evid), dtype=np.bool_)
    column = table.column("CMT")
    if column is None:
        return table, no_row
    is_unclear = column.coded.matching(lambda cell: _ACCOUNTANTS_NEGATIVE.fullmatch(cell) is not None)
    fix = "Write a minus sign before it, or the number alone"
    sheet.refuse(is_unclear, column, "CMT {cell} may be a negative number", fix)
    is_negative = column.coded.matching(_is_negative)
    if not is_negative.any():
        return table, no_row
    fix = "Turn a compartment off on a row of its own, with EVID 2"
    sheet.refuse(is_negative & np.isin(evid, DOSE_EVIDS), column, "A dose cannot go to CMT {cell}", fix)
    unsigned = column.with_cells(column.coded.mapped(_unsigned))
    columns = [unsigned if other is column else other for other in sheet.columns]
    turns_off = is_negative & (evid != RESET)
    return MappedTable(replace(sheet, columns=columns), table.study), turns_off


def read_switches(
    table: MappedTable, traits: Traits, evid: Floats, turns_off: Bools, doses: Doses, outputs: Coded
) -> Switches:
    """The rows that turn a state off, and those that turn such a state on by a positive CMT with EVID 2.

    Args:
        table: The records, as `without_signs` gives them.
        traits: Tell which states an output reads.
        evid: Each row's EVID.
        turns_off: The rows whose CMT was negative.
        doses: Each row's dose. With `outputs`, they show which state a CMT stands for.
        outputs: Each row's output.
    """
    column = table.column("CMT")
    if column is None or not turns_off.any():
        return {}
    compartments = column.coded.mapped(as_key)
    states_by_use = _states_by_use(compartments, traits, doses, outputs)
    is_switch = turns_off | (evid == OTHER_EVENT)
    switches: Switches = {}
    for compartment in compartments.distinct_among(turns_off):
        rows = compartments.equal_to(compartment)
        state = _stated_states(table).get(compartment)
        if state is None:
            state = _inferred_state(table, column, compartment, states_by_use, rows & turns_off)
        for row in np.flatnonzero(rows & is_switch).tolist():
            switches[row] = Switch(state, on=not turns_off[row])
    return switches


def _stated_states(table: MappedTable) -> dict[str, str]:
    """The state of each CMT that is a state's name, or a key of `[data] dose_to`."""
    states = {as_key(name): name for name in table.study.model.system.states}
    dose_to = table.study.data.dose_to
    if isinstance(dose_to, Mapping):
        states |= {as_key(_unsigned(key)): name for key, name in dose_to.items()}
    return states


def _states_by_use(compartments: Coded, traits: Traits, doses: Doses, outputs: Coded) -> dict[str, str]:
    """The state of each CMT whose doses, or else whose observations, point to just one."""
    dosed: dict[str, set[str]] = {}
    for code, dose_index in set(zip(compartments.codes.tolist(), doses.of_row.tolist(), strict=True)):
        if dose_index >= 0:
            state = doses.distinct[dose_index].event.state
            dosed.setdefault(compartments.distinct[code], set()).add(state)
    observed: dict[str, set[str]] = {}
    for compartment, output in set(zip(compartments, outputs, strict=True)):
        if output:
            observed.setdefault(compartment, set()).update(traits.states_read_by(output))
    return {
        compartment: states.pop()
        for compartment, states in (observed | dosed).items()
        if len(states) == 1 and compartment not in ("", "0")
    }


def _inferred_state(
    table: MappedTable, column: Column, compartment: str, states_by_use: dict[str, str], rows: Bools
) -> str:
    """By the use of this CMT, or else by its number, if every other CMT in use counts the states too."""
    state = states_by_use.get(compartment)
    numbered = by_number(table.study.model.system.states)
    if state is None and states_by_use.items() <= numbered.items():
        state = numbered.get(compartment)
    if state is None:
        cause = f"CMT -{compartment} turns a compartment off, and nothing says which state that is"
        fix = f'Give the model that state, and name it in [data]: dose_to = {{ {compartment} = "...", ... }}'
        raise table.sheet.fault(cause, fix, first_row(rows), column)
    text = f"CMT -{compartment} is taken to be '{state}', which is emptied and turned off."
    table.sheet.warn_of_rows(rows, text)
    return state


def _is_negative(cell: str) -> bool:
    return cell.startswith(("-", "−", "–")) and not is_missing(cell) and as_key(cell[1:]) != "0"


def _unsigned(cell: str) -> str:
    return cell[1:] if _is_negative(cell) else cell
