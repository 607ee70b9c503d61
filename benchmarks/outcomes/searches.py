"""What `optimize` costs on the exact information, and how its optima compare with a grid of designs.

    python benchmarks/outcomes/searches.py [POINTS]

The grid has POINTS times over each case's range (default 9), and every schedule of them is evaluated.
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.progress import silenced

CASES = Path(__file__).resolve().parents[2] / "examples" / "outcomes"
GRIDDED = ("dose-finding", "binary", "counts")
OTHERS = ("ordered", "survival", "exposure-response", "target-dose")


def timed_optimum(study: ad.Study) -> tuple[float, "ad.Optimum"]:
    """Seconds of CPU on one core, once the model has been compiled."""
    ad.evaluate(study)
    start = time.process_time()
    optimum = ad.optimize(study, jobs=1)
    optimum.to_dict()
    return time.process_time() - start, optimum


def best_on_grid(study: ad.Study, points: int) -> float:
    """The highest log_det of any schedules on the grid. Information adds up over the arms."""
    [output] = study.model.outputs
    last = max(time for arm in study.arms for time in arm.sample_times[output])
    [(low, high)] = study.optimize.times or [(0, last)]
    grid = np.linspace(low, high, points).tolist()
    by_arm = []
    for arm in study.arms:
        schedules = itertools.combinations_with_replacement(grid, len(arm.plan))
        alone = (study.replace(arms=[arm.replace(samples={output: times})]) for times in schedules)
        by_arm.append(np.array([ad.evaluate(design).information for design in alone]))
    first, *others = by_arm
    of_others = map(sum, itertools.product(*others))
    return max(float(np.linalg.slogdet(first + rest)[1].max()) for rest in of_others)


def main(points: int = 9) -> None:
    """Print a row for each case."""
    print("| case | CPU (s) | efficiency | log_det | best log_det on the grid |\n" + "| --- " * 5 + "|")
    for name in (*GRIDDED, *OTHERS):
        study = ad.load(CASES / f"{name}.toml")
        with silenced():
            seconds, optimum = timed_optimum(study)
            on_grid = f"{best_on_grid(study, points):.3f}" if name in GRIDDED else ""
        print(f"| {name} | {seconds:.2g} | {optimum.efficiency:.3f} | {optimum.log_det:.3f} | {on_grid} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
