"""A long table held as arrays, so that millions of rows cost no Python object each."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

_ROWS_AT_ONCE = 50_000


class ColumnRows(Sequence[list[Any]]):
    """The rows of some columns of equal length. A number that is absent is NaN."""

    def __init__(self, columns: Sequence[NDArray[Any]], absent: str) -> None:
        self.columns = columns
        self.absent = absent
        """What a file has for NaN."""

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
        return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(self), _ROWS_AT_ONCE))
