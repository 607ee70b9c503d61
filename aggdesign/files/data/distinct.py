"""The distinct rows of columns of numbers, so that work in Python is done once for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Ints


def distinct_rows(columns: Sequence[NDArray[Any]], count: int) -> tuple[Ints, Ints]:
    """One row of each kind, and the kind of each of the `count` rows."""
    kinds = np.zeros(count, dtype=np.int64)
    examples = np.zeros(min(count, 1), dtype=np.int64)
    for column in columns:
        if (column == column[:1]).all():
            continue
        levels, own = np.unique(column, return_inverse=True)
        _, examples, kinds = np.unique(kinds * len(levels) + own, return_index=True, return_inverse=True)
    return examples, kinds
