"""Which state a row doses, and which output it observes. Either is the row's target.

The first of these rules that applies decides:

1. `[data]` has a table from the codes in the file to names.
2. A column holds the names themselves.
3. `[data]` or the model leaves one target, and the rows have at most one code.
4. The codes count the model's states or outputs from 1. CMT never counts outputs.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from aggdesign.core.arrays import Bools
from aggdesign.core.errors import InputError, suggestion
from aggdesign.files.data.mapping import MappedTable, as_key
from aggdesign.files.tables import Column
from aggdesign.files.tables.coded import Coded
from aggdesign.files.tables.sheet import first_row


class _TargetKind(NamedTuple):
    """How states, or outputs, are spoken of and looked for.

    Attributes:
        key: The key of `[data]` that names them.
        noun: What messages call one.
        columns: The standard columns that may say which it is, in order of preference.
        counted_by_cmt: Whether CMT may be taken to number them.
    """

    key: str
    noun: str
    columns: tuple[str, ...]
    counted_by_cmt: bool


_STATE = _TargetKind("dose_to", "state", ("CMT", "route"), counted_by_cmt=True)
_OUTPUT = _TargetKind("observed", "output", ("DVID", "output", "CMT"), counted_by_cmt=False)


def dosed_states(table: MappedTable, rows: Bools, implied_cmt: Column | None = None) -> Coded:
    """The state that each of these rows doses. The cells of the other rows mean nothing.

    Args:
        table: Records or summaries.
        rows: The rows that are doses.
        implied_cmt: Compartments that another column carries. They stand in for an absent CMT.
    """
    states = table.study.model.system.states
    dosed_in_arms = {dose.to for arm in table.study.arms for dose in arm.doses}
    sole_state = None
    if len(states) == 1:
        sole_state = states[0]
    elif len(dosed_in_arms) == 1:
        sole_state = dosed_in_arms.pop()
    return _Decoder(table, _STATE, rows, states).decode(sole_state, implied_cmt)


def observed_outputs(table: MappedTable, rows: Bools) -> Coded:
    """The output that each of these rows observes. The cells of the other rows mean nothing."""
    outputs = tuple(table.study.model.outputs)
    sole_output = outputs[0] if len(outputs) == 1 else None
    return _Decoder(table, _OUTPUT, rows, outputs).decode(sole_output)


def by_number(names: Sequence[str]) -> dict[str, str]:
    """The names under the keys "1", "2", ..., as NONMEM numbers compartments."""
    return {str(number): name for number, name in enumerate(names, start=1)}


class _Decoder:
    """Applies the rules of this module to some rows of a table."""

    def __init__(self, table: MappedTable, kind: _TargetKind, rows: Bools, names: Sequence[str]) -> None:
        self._table = table
        self._sheet = table.sheet
        self._kind = kind
        self._rows = rows
        self._names = names

    def decode(self, sole_target: str | None, implied: Column | None = None) -> Coded:
        """Each row's target. `sole_target` is the one that the study leaves, if it leaves but one."""
        if not self._rows.any():
            return Coded.repeated("", len(self._rows))
        stated = getattr(self._table.study.data, self._kind.key)
        present = [column for column in map(self._table.column, self._kind.columns) if column]
        columns = self._informative([*present, implied] if implied else present)
        by_name = {as_key(name): name for name in self._names}

        if isinstance(stated, Mapping):
            by_key = {as_key(str(key)): name for key, name in stated.items()}
            by_unsigned_key = {key.removeprefix("-"): name for key, name in by_key.items()}
            return self._look_up(columns or present, by_name | by_unsigned_key | by_key)

        for column in columns:
            if self._keys(column) <= by_name.keys():
                return self._look_up([column], by_name)

        target = stated or sole_target
        if not columns:
            if not target:
                raise self._nothing_says_which()
            return Coded.repeated(target, len(self._rows))
        column = columns[0]
        keys = self._keys(column) - {""}
        if target and len(keys) == 1:
            if not stated:
                self._warn_if_numbered_otherwise(column, keys.pop(), target)
            return Coded.repeated(target, len(self._rows))

        if not stated and (self._kind.counted_by_cmt or column.label.upper() != "CMT"):
            return self._count_from_one(column)
        raise self._codes_are_unexplained(column)

    def _informative(self, columns: list[Column]) -> list[Column]:
        """These rows of the columns, without those that hold only zeros and gaps there."""
        restricted = (column.only(self._rows) for column in columns)
        return [column for column in restricted if set(map(as_key, column.coded.distinct)) - {"", "0"}]

    def _keys(self, column: Column) -> set[str]:
        return set(map(as_key, column.coded.distinct_among(self._rows)))

    def _look_up(self, columns: list[Column], target_of: dict[str, str]) -> Coded:
        """Decode the column that fits `target_of` best: with all its keys there, and then with the most."""
        kind = self._kind
        if not columns:
            why = f"[data] {kind.key} is a table keyed by its values"
            raise self._sheet.missing_column(kind.columns[0], why)

        def fit(column: Column) -> tuple[bool, int]:
            keys = self._keys(column)
            return keys <= target_of.keys(), len(keys & target_of.keys())

        column = max(columns, key=fit)
        targets = column.coded.mapped(lambda cell: target_of.get(as_key(cell), ""))
        unknown = self._rows & ~targets.filled()
        if unknown.any():
            cell = column.cells[first_row(unknown)]
            cause = f"[data] {kind.key} does not say which {kind.noun} '{cell}' is"
            fix = f"Add it there, or mend the cell. {suggestion(cell, target_of)}"
            self._sheet.refuse(unknown, column, cause, fix)
        return targets

    def _count_from_one(self, column: Column) -> Coded:
        kind = self._kind
        numbered = by_number(self._names)
        targets = self._look_up([column], numbered)
        used = ", ".join(f"{key} = {numbered[key]}" for key in sorted(self._keys(column)))
        self._sheet.warn(f"[data] has no {kind.key}, so {column.label} counts {kind.noun}s: {used}.")
        return targets

    def _warn_if_numbered_otherwise(self, column: Column, key: str, target: str) -> None:
        """Say so where the one code in the file, read by position, would mean something else."""
        if len(self._names) > 1 and by_number(self._names).get(key) != target:
            self._sheet.warn(f"{column.label} {key} is taken to be '{target}', as in the study's arms.")

    def _nothing_says_which(self) -> InputError:
        kind = self._kind
        fix = f'Add {kind.key} = "{self._names[0]}" to [data], or a column {kind.columns[0]}'
        return self._sheet.fault(f"Nothing says which {kind.noun} the rows belong to", fix)

    def _codes_are_unexplained(self, column: Column) -> InputError:
        kind = self._kind
        values = ", ".join(sorted(self._keys(column) - {""})[:8])
        example = ", ".join(f'{key} = "{name}"' for key, name in by_number(self._names[:2]).items())
        cause = f"The column has the values {values}, and [data] does not say which {kind.noun} each is"
        fix = f"Use a table, such as {kind.key} = {{ {example} }}"
        return self._sheet.fault(cause, fix, column=column)
