"""What the benchmarks share: a row of the table, and a clock."""

import time
from collections.abc import Callable
from typing import NamedTuple

LEAST_SECONDS = 5.0
"""Short work is repeated for this long, to outlast a shared machine's slow spells. The peers do the same."""


class Row(NamedTuple):
    """The cells of one line of the table."""

    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    accuracy: str = ""


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The least wall time of several calls, in seconds, after one call to warm up."""
    function()
    times = []
    end = time.perf_counter() + LEAST_SECONDS
    while len(times) < repeats or time.perf_counter() < end:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def duration(seconds: float) -> str:
    """To three digits, in seconds or milliseconds."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
