"""SSEs of a study whose lag has a random effect: python benchmarks/lagged.py

It prints the table of docs/validation.md. A fit that ends above the objective at the true values has missed
its minimum.
"""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.simulation.replicates import stream
from aggdesign.core.progress import silenced
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import population_for

STUDY = Path(__file__).parents[1] / "tests" / "likelihood" / "lagged" / "study.toml"
TRIALS = 200
TYPICAL = ("CL", "V", "KA", "TLAG")


def objective_at_truth(study: ad.Study, method: str, replicate: int) -> float:
    """The objective of one of the SSE's trials, at the values that it was simulated from."""
    trial = TrialSimulator(study).draw(stream(0, replicate))
    population = population_for(study.model, trial.schedules)
    objective = method_named(method).objective(population, [trial], Integration(0))
    objective.check(population.theta)
    return objective(population.theta).ofv


def row(study: ad.Study, method: str) -> str:
    """Run the SSE by this method, and give its line of the table."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = ad.sse(study, method, TRIALS, folder, jobs=1).to_dict()
        seconds = time.perf_counter() - start
        with open(Path(folder) / "replicates.csv") as file:
            fits = list(csv.DictReader(file))
    falls = [objective_at_truth(study, method, int(fit["replicate"])) - float(fit["ofv"]) for fit in fits]
    biases = ", ".join(f"{result['parameters'][name]['relative_bias']:+.1f}" for name in TYPICAL)
    return (
        f"| `{method}` | {result['converged']} | {np.min(falls):.2f} | {biases} | {seconds / TRIALS:.2f} s |"
    )


def main() -> None:
    """Print the table."""
    study = as_study(STUDY)
    print("| method | converged | least fall from the true values | bias of CL, V, KA, TLAG (%) | a fit |")
    print("| --- " * 5 + "|")
    with silenced():
        for method in ("focei", "saem"):
            print(row(study, method), flush=True)


if __name__ == "__main__":
    main()
