"""How names are put into sentences and tables."""

from collections.abc import Sequence
from dataclasses import replace

from aggdesign.core.results import Table
from aggdesign.study import Study
from aggdesign.study.units import unit_of


def listed(names: Sequence[str]) -> str:
    """As in "CL", "CL and V" and "CL, V and KA". Empty for no names."""
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def with_units(table: Table, study: Study) -> Table:
    """The table with the unit of each row's name as its second column, if the study gives any such unit."""
    units = [unit_of(study, row[0]) for row in table.rows] if study.units else []
    if not any(units):
        return table
    first, *others = table.columns
    rows = [(name, unit, *cells) for (name, *cells), unit in zip(table.rows, units, strict=True)]
    return replace(table, columns=(first, "unit", *others), rows=rows)
