"""The toenail fit beside lme4's glmer with as many nodes: warm, on one core, standard errors included.

Usage: python benchmarks/outcomes/toenail.py [REPEATS]

It needs ../shared/outcomes/toenail.csv, and Rscript with lme4. Times are the least CPU time of the repeats.
aggdesign's include reading the study and the data, and measuring the error of the nodes.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.estimate.fitted import Fit

HERE = Path(__file__).resolve().parent
CASES = HERE.parents[2] / "shared" / "outcomes"
NODES = (None, 9, 25)
"""None leaves them to aggdesign, and lme4 then gets as many as that chose."""


def ours(folder: Path, nodes: int | None, repeats: int) -> tuple[float, Fit]:
    """The seconds and the fit. The standard errors are from the Hessian, as lme4's are."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.process_time()
        fit = ad.fit(folder / "toenail.toml", folder / "toenail.csv", nodes=nodes, errors="r", jobs=1)
        seconds.append(time.process_time() - start)
    return min(seconds[1:]), fit


def lme4(folder: Path, nodes: int, repeats: int) -> list[float] | None:
    """What toenail.R prints. None if R or lme4 is absent."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", HERE / "toenail.R", folder / "toenail.csv", str(nodes), str(repeats)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if done.returncode else [float(word) for word in done.stdout.split()]


def main(repeats: int, folder: Path = CASES) -> None:
    """Print a line for each number of nodes."""
    if not (folder / "toenail.csv").exists():
        sys.exit(f"{folder / 'toenail.csv'} is missing.")
    for nodes in NODES:
        seconds, fit = ours(folder, nodes, repeats)
        used = fit.quadrature.nodes
        line = f"{used} nodes{'' if nodes else ' (default)'}: aggdesign {seconds:.3f} s, ofv {fit.ofv:.3f}"
        if peer := lme4(folder, used, repeats):
            peer_seconds, ofv, variance, *fixed = peer
            estimates = np.abs(fit.uncertainty.values / [*fixed[:4], variance] - 1).max()
            errors = np.abs(fit.uncertainty.errors[:4] / fixed[4:] - 1).max()
            line += (
                f"; lme4 {peer_seconds:.2f} s, ofv {ofv:.3f}; {peer_seconds / seconds:.1f} times as fast; "
                f"estimates within {estimates:.2%}, standard errors within {errors:.2%}"
            )
        print(line)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
