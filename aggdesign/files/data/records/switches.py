"""Records that turn a compartment off or on, by the sign of CMT."""

import re
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.files.data.mapping import Mapped, code
from aggdesign.files.data.records.doses import Doses
from aggdesign.files.data.traits import Traits
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.numerals import is_missing

Switches = dict[int, tuple[str, bool]]
"""By row: the state, and whether it is turned on."""


def without_signs(table: Mapped, evid: Floats) -> tuple[Mapped, Bools]:
    """The table with every CMT positive, and the rows that turn their compartment off."""
    column = table.column("CMT")
    if column is not None:
        unclear = column.coded.each(lambda cell: re.fullmatch(r"\(\d+\)|\d+-", cell) is not None)
        cause = "CMT {cell} may be a negative number"
        table.sheet.refuse(unclear, column, cause, "Write a minus sign before it, or the number alone")
    if column is None or not (negative := column.coded.each(_is_negative)).any():
        return table, np.zeros(len(evid), dtype=np.bool_)
    fix = "Turn a compartment off on a row of its own, with EVID 2"
    table.sheet.refuse(negative & np.isin(evid, (1, 4)), column, "A dose cannot go to CMT {cell}", fix)
    unsigned = column._replace(cells=column.coded.mapped(_unsigned))
    columns = [unsigned if other is column else other for other in table.sheet.columns]
    return Mapped(replace(table.sheet, columns=columns), table.study), negative & (evid != 3)


def read_switches(
    table: Mapped, traits: Traits, evid: Floats, turned_off: Bools, doses: Doses, outputs: Coded
) -> Switches:
    """A positive CMT with EVID 2 turns a compartment on, which only matters for one that is ever off."""
    column = table.column("CMT")
    if column is None or not turned_off.any():
        return {}
    keys = column.coded.mapped(code)
    state_of = _states_by_use(keys, traits, doses, outputs)
    switches: Switches = {}
    for key in keys.among(turned_off):
        rows = keys.each(key.__eq__)
        state = _state(table, column, key, state_of, rows & turned_off)
        for row in np.flatnonzero(rows & (turned_off | (evid == 2))).tolist():
            switches[row] = state, not turned_off[row]
    return switches


def _states_by_use(keys: Coded, traits: Traits, doses: Doses, outputs: Coded) -> dict[str, str]:
    """The state of each CMT whose doses, or else whose observations, point to just one."""
    dosed: dict[str, set[str]] = {}
    for key, kind in set(zip(keys.codes.tolist(), doses.kind_of.tolist(), strict=True)):
        if kind >= 0:
            dosed.setdefault(keys.distinct[key], set()).add(doses.kinds[kind].event.state)
    observed: dict[str, set[str]] = {}
    for text, output in set(zip(keys, outputs, strict=True)):
        if output:
            observed.setdefault(text, set()).update(traits.states_read_by(output))
    used = (observed | dosed).items()
    return {key: min(states) for key, states in used if len(states) == 1 and key not in ("", "0")}


def _state(table: Mapped, column: Column, key: str, state_of: dict[str, str], rows: Bools) -> str:
    states = table.study.model.system.states
    stated = table.study.data.dose_to
    known = {code(name): name for name in states}
    if stated is not None and not isinstance(stated, str):
        known |= {code(_unsigned(own)): name for own, name in stated.items()}
    if key in known:
        return known[key]
    numbered = {str(number): name for number, name in enumerate(states, start=1)}
    counts_states = all(numbered.get(own) == name for own, name in state_of.items())
    state = state_of.get(key) or (numbered.get(key) if counts_states else None)
    if state is None:
        cause = f"CMT -{key} turns a compartment off, and nothing says which state that is"
        fix = f'Give the model that state, and name it in [data]: dose_to = {{ {key} = "...", ... }}'
        raise table.sheet.fault(cause, fix, int(np.argmax(rows)), column)
    table.sheet.note(rows, f"CMT -{key} is taken to be '{state}', which is emptied and turned off.")
    return state


def _is_negative(cell: str) -> bool:
    return cell.startswith(("-", "−", "–")) and not is_missing(cell) and code(cell[1:]) != "0"


def _unsigned(cell: str) -> str:
    return cell[1:] if _is_negative(cell) else cell
