"""`predict` against an SSE, for responses, scores and events: python benchmarks/outcomes/prediction.py

The first argument is the number of simulated trials (default 1000). Any others name the cases. It compares
the SD and the RSE of each parameter whose simulated RSE is under 50%, and fails if one differs by over 15%.
"""

import sys
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.core.progress import silenced

EXAMPLES = Path(__file__).resolve().parents[2] / "examples" / "outcomes"
CASES = ("binary", "ordered", "survival", "exposure-response")
LARGEST_RSE = 0.5
TOLERANCE = 0.15


def _timed(command, *arguments, **options):
    start = time.process_time()
    with silenced():
        outcome = command(*arguments, jobs=1, **options).outcome
    return outcome, time.process_time() - start


def _spreads(outcome):
    """The SD, and the RSE as the SD over the mean, (2, parameters)."""
    sd = outcome.statistics["sd"]
    return np.array([sd, sd / np.abs(outcome.statistics["mean"])])


def main(replicates, cases):
    """Print a row for each case, and give whether all are within the tolerance."""
    print("| case | basis | compared | worst SD | worst RSE | separated | predict, s | SSE, s |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    is_within = True
    for name in cases:
        study = ad.load(EXAMPLES / f"{name}.toml")
        _timed(ad.sse, study, replicates=2)  # It loads the compiled code.
        predicted, predict_seconds = _timed(ad.predict, study)
        simulated, sse_seconds = _timed(ad.sse, study, replicates=replicates, seed=1)
        compared = np.flatnonzero(_spreads(simulated)[1] < LARGEST_RSE)
        gaps = _spreads(predicted) / _spreads(simulated) - 1
        worst = compared[np.abs(gaps[:, compared]).argmax(axis=1)]
        cells = [
            f"{gap[index]:+.1%} ({simulated.names[index]})" for gap, index in zip(gaps, worst, strict=True)
        ]
        print(
            f"| {name} | {predicted.basis} | {len(compared)} of {len(simulated.names)} | {' | '.join(cells)} "
            f"| {simulated.separated.trials} | {predict_seconds:.1f} | {sse_seconds:.1f} |",
            flush=True,
        )
        is_within &= bool((np.abs(gaps[:, compared]) <= TOLERANCE).all())
    return is_within


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 1000, sys.argv[2:] or CASES))
