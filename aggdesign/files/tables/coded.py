"""A column's cells, with each distinct text kept once. A table of millions of rows has few."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Bools, Floats, Ints

Codes = NDArray[np.int32]


class Coded(Sequence[str]):
    """Texts stored as a factor is in R, so that work in Python is done once for each distinct text.

    Attributes:
        distinct: The texts in order of first use, and no others.
        codes: Shape (cells,). Cell `k` is `distinct[codes[k]]`.
    """

    def __init__(self, distinct: list[str], codes: Codes) -> None:
        self.distinct = distinct
        self.codes = codes

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Coded":
        """From the cells themselves. Those that are coded already are not copied."""
        if isinstance(cells, Coded):
            return cells
        coder = Coder()
        coder.add(cells)
        return coder.coded()

    @classmethod
    def from_codes(cls, texts: Sequence[str], codes: Codes | Ints) -> "Coded":
        """From a list of distinct texts, in any order and with unused ones, and each cell's index in it."""
        never = len(codes)
        first_use = np.full(len(texts), never)
        # Of several assignments to one element the last stays, so the cells go in backwards.
        first_use[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
        used_count = np.count_nonzero(first_use < never)
        used = np.argsort(first_use, kind="stable")[:used_count]
        renumbered = np.zeros(len(texts), dtype=np.int32)
        renumbered[used] = np.arange(len(used))
        distinct = list(map(texts.__getitem__, used.tolist()))
        return cls(distinct, renumbered[codes])

    @classmethod
    def repeated(cls, text: str, count: int) -> "Coded":
        """The same text in each of `count` cells."""
        return cls([text], np.zeros(count, dtype=np.int32))

    def __len__(self) -> int:
        return len(self.codes)

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> "Coded": ...

    def __getitem__(self, index: int | slice) -> "str | Coded":
        if isinstance(index, slice):
            return Coded.from_codes(self.distinct, self.codes[index])
        return self.distinct[self.codes[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self.distinct.__getitem__, self.codes.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    @cached_property
    def plain_numbers(self) -> Floats | None:
        """The value of each distinct text, if all are empty, a point, or numbers as programs write them."""
        if not re.fullmatch(r"[0-9.eE+-]*", "".join(self.distinct)):
            return None
        try:
            values = np.array([math.nan if cell in ("", ".") else float(cell) for cell in self.distinct])
        except ValueError:
            return None
        return None if np.isinf(values).any() else values

    def matching(self, test: Callable[[str], Any]) -> Bools:
        """Which cells pass the test. It is called once for each distinct text."""
        passes = np.fromiter(map(test, self.distinct), np.bool_, len(self.distinct))
        return passes[self.codes]

    def filled(self) -> Bools:
        """Which cells are not empty."""
        return self.matching(bool)

    def equal_to(self, text: str) -> Bools:
        """Which cells hold this text."""
        return self.matching(text.__eq__)

    def is_in(self, texts: Iterable[str]) -> Bools:
        """Which cells hold one of these texts."""
        return self.matching(set(texts).__contains__)

    def mapped(self, function: Callable[[str], str]) -> "Coded":
        """With the function applied to every cell. Texts that become equal share a code."""
        texts = list(map(function, self.distinct))
        if texts == self.distinct:
            return self
        merged = Coded.of(texts)
        return Coded(merged.distinct, merged.codes[self.codes])

    def only(self, rows: Bools) -> "Coded":
        """As many cells as before, with those outside these rows empty."""
        if rows.all():
            return self
        texts = self.distinct if "" in self.distinct else [*self.distinct, ""]
        return Coded.from_codes(texts, np.where(rows, self.codes, texts.index("")))

    def taken(self, rows: Bools | Ints) -> "Coded":
        """The cells of these rows, and no others."""
        return Coded.from_codes(self.distinct, self.codes[rows])

    def distinct_among(self, rows: Bools) -> list[str]:
        """The distinct texts of these rows."""
        counts = np.bincount(self.codes[rows], minlength=len(self.distinct))
        return [self.distinct[code] for code in np.flatnonzero(counts).tolist()]


class Coder:
    """Builds a `Coded` from cells that come a few at a time, so that they are never all in memory."""

    def __init__(self) -> None:
        # A text takes the next free code when it is first looked up.
        self._code_of: defaultdict[str, int] = defaultdict(itertools.count().__next__)
        self._parts: list[Codes] = [np.empty(0, dtype=np.int32)]

    def add(self, cells: Iterable[str]) -> None:
        """Put these cells after those so far."""
        self._parts.append(np.fromiter(map(self._code_of.__getitem__, cells), np.int32))

    def coded(self) -> Coded:
        """All the cells so far."""
        return Coded(list(self._code_of), np.concatenate(self._parts))
