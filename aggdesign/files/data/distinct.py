"""The distinct rows of columns of numbers, so that work in Python is done once for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggdesign.core.arrays import Ints


def distinct_rows(columns: Sequence[NDArray[Any]], count: int) -> tuple[Ints, Ints]:
    """Group the rows that are equal in every column.

    Args:
        columns: Each of shape (count,).
        count: The number of rows.

    Returns:
        One row of each group, of shape (groups,), and the group of each row, of shape (count,).
    """
    group_of = np.zeros(count, dtype=np.int64)
    examples = np.zeros(min(count, 1), dtype=np.int64)
    for column in columns:
        is_constant = (column == column[:1]).all()
        if is_constant:
            continue
        levels, level_of = np.unique(column, return_inverse=True)
        group_and_level = group_of * len(levels) + level_of
        _, examples, group_of = np.unique(group_and_level, return_index=True, return_inverse=True)
    return examples, group_of
