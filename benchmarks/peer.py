"""Running the peers in R: PopED, nlme and deSolve. A peer that is not installed is left out of the table."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from timing import Row, duration

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples"
SHARED = HERE.parent.parent / "shared"
PUBLISHED = HERE.parent / "tests" / "reference" / "published"
MAVOGLURANT = PUBLISHED / "pbpk-mavoglurant.toml"


class Timing(NamedTuple):
    """How long some work took, and a figure of its result by which two programs can be compared."""

    seconds: float
    value: float


@cache
def _folder() -> "tempfile.TemporaryDirectory[str]":
    folder = tempfile.TemporaryDirectory()
    shutil.copy(HERE / "peers" / "models.c", folder.name)
    subprocess.run(["R", "CMD", "SHLIB", "models.c"], cwd=folder.name, capture_output=True, check=False)
    return folder


def in_r(*arguments: object) -> Timing | None:
    """Run a task of peers/peers.R. None if R is absent or not wanted, or the task fails."""
    if not shutil.which("Rscript") or os.environ.get("NO_PEERS"):
        return None
    command = ["Rscript", str(HERE / "peers" / "peers.R"), *map(str, arguments)]
    done = subprocess.run(command, cwd=_folder().name, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"R could not run {arguments[0]}: {' '.join(done.stderr.split())[:200]}")
        return None
    return Timing(*map(float, done.stdout.split()[-2:]))


def beside(
    work: str, ours: Timing, peer: Timing | None, name: str, target: str, what: str = "log_det"
) -> Row:
    """A row that sets aggdesign's timing beside that of the peer `name`. `what` labels their values."""
    if peer is None:
        return Row(work, duration(ours.seconds), target=target, accuracy=f"{what} {ours.value:.6g}")
    ratio = peer.seconds / ours.seconds
    decimals = 0 if ratio > 10 else 2
    return Row(
        work,
        duration(ours.seconds),
        peer=f"{name} {duration(peer.seconds)}",
        ratio=f"{ratio:.{decimals}f}",
        target=target,
        accuracy=f"{what} {ours.value:.6g}; {name} {peer.value:.6g}",
    )
