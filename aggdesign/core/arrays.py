"""Names for the array types used throughout, and a table whose rows are held as arrays."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def any_along(flags: Bools, axis: int | tuple[int, ...]) -> Bools:
    """`flags.any(axis)`, typed as the array that it is."""
    return np.asarray(flags.any(axis=axis))


def all_along(flags: Bools, axis: int | tuple[int, ...]) -> Bools:
    """`flags.all(axis)`, typed as the array that it is."""
    return np.asarray(flags.all(axis=axis))


class ColumnRows(Sequence[list[Any]]):
    """A long table's rows, held as columns so that they cost no Python object each.

    Attributes:
        columns: One array a column, all of the same length.
        absent: What a file has for a number that is absent, which is NaN here.
    """

    _AT_ONCE = 50_000

    def __init__(self, columns: Sequence[NDArray[Any]], absent: str) -> None:
        self.columns = columns
        self.absent = absent

    def __len__(self) -> int:
        return len(self.columns[0])

    @overload
    def __getitem__(self, index: int) -> list[Any]: ...

    @overload
    def __getitem__(self, index: slice) -> list[list[Any]]: ...

    def __getitem__(self, index: int | slice) -> list[Any]:
        if isinstance(index, slice):
            return list(map(list, zip(*(column[index].tolist() for column in self.columns), strict=True)))
        return [column.item(index) for column in self.columns]

    def __iter__(self) -> Iterator[list[Any]]:
        for part in self.parts():
            yield from self[part]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ColumnRows):
            return list(self) == other
        return len(self.columns) == len(other.columns) and all(
            np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")
            for ours, theirs in zip(self.columns, other.columns, strict=True)
        )

    __hash__ = None  # type: ignore[assignment]

    def parts(self) -> Iterator[slice]:
        """Stretches of rows that are short enough to hold as Python objects."""
        return (slice(start, start + self._AT_ONCE) for start in range(0, len(self), self._AT_ONCE))
