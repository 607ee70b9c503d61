"""What the exact information costs, how near it is to the references, and whether its error is honest.

    python benchmarks/outcomes/information.py [SEEDS]

Cases that draw subjects are evaluated with SEEDS seeds (default 20).
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.progress import silenced

ROOT = Path(__file__).resolve().parents[2]
CASES = ("dose-finding", "survival", "binary", "counts", "ordered", "exposure-response")


def row_of(name: str, seeds: int) -> str:
    """Seconds of CPU once the model has been compiled, and the worst misses over the seeds."""
    path = ROOT / "examples" / "outcomes" / f"{name}.toml"
    expected = json.loads((ROOT / "tests" / "reference" / "outcomes" / f"{name}.expected.json").read_text())
    error = ad.evaluate(path).monte_carlo
    start = time.process_time()
    results = [ad.evaluate(path, seed=seed) for seed in range(seeds if error and error.samples else 1)]
    seconds = (time.process_time() - start) / len(results)
    misses = np.array([result.log_det - expected["log_det"] for result in results])
    errors = np.array([expected["se"][parameter] for parameter in results[0].uncertainty.names])
    of_errors = max(np.abs(result.uncertainty.errors / errors - 1).max() for result in results)
    reported = np.mean([result.monte_carlo.log_det if result.monte_carlo else 0.0 for result in results])
    usual = np.sqrt((misses**2).mean())
    of_log_det = f"{np.abs(misses).max():.5f} | {usual:.5f} | {reported:.5f}"
    return f"| {name} | {seconds:.2f} | {of_log_det} | {of_errors:.3%} |"


def main(seeds: int) -> None:
    """Print a table."""
    print(
        "| case | seconds | worst miss in log_det | root mean square | reported error | worst miss in an SE |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    with silenced():
        for name in CASES:
            print(row_of(name, seeds))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
