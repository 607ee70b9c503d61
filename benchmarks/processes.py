"""Whole commands, as a user waits for them, and their peak memory."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

from peer import EXAMPLES, MAVOGLURANT, in_r
from timing import Row, best_time, duration

# A child's peak memory starts at its parent's, so a small process in between runs and measures the command.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    """A process's wall time and peak memory."""

    seconds: float
    megabytes: float


def command(*arguments: object, cache: str | None = None) -> Cost:
    """Run aggdesign in a new process, with its usual cache of kernels or with this folder."""
    environment = os.environ | ({"AGGDESIGN_CACHE": cache} if cache else {})
    line = [sys.executable, "-c", MEASURE, sys.executable, "-m", "aggdesign", *map(str, arguments)]
    seconds, megabytes = subprocess.check_output(line, env=environment, text=True).split()
    return Cost(float(seconds), float(megabytes))


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    warfarin = EXAMPLES / "warfarin.toml"
    yield Row("`--help`", duration(min(command("--help").seconds for _ in range(5))), target="0.3 s")
    with tempfile.TemporaryDirectory() as cache:
        yield Row(
            "The first `evaluate` after installing",
            duration(command("evaluate", warfarin, cache=cache).seconds),
            target="20 s",
        )
        seconds, memory = min(command("evaluate", warfarin, cache=cache) for _ in range(7))
    row = Row(
        "Whole process, `evaluate` warfarin", duration(seconds), target="1", accuracy=f"{memory:.0f} MB"
    )
    if in_r("once"):
        peer = best_time(lambda: in_r("once"), 7)
        row = row._replace(peer=f"Rscript {duration(peer)}", ratio=f"{peer / seconds:.2f}")
    yield row
    sizes = {
        count: command("sse", warfarin, "--method", "focei", "--replicates", count, "--jobs", 1).megabytes
        for count in (10, 300, 3000)
    }
    yield Row(
        "Memory of `sse`, 3000 replicates",
        f"{sizes[3000]:.0f} MB",
        f"300 replicates {sizes[300]:.0f} MB",
        target="flat",
    )
    megabytes = command("optimize", MAVOGLURANT, "--jobs", 1).megabytes
    yield Row("Memory of `optimize` pbpk-mavoglurant", f"{megabytes:.0f} MB", target="1 GB")
