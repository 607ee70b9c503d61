"""The power of the crossover's test of equivalence: by the formula, and in simulated trials.

Run it from the project's root. It fits three sets of trials for each size and method: one as the study is,
and one on each limit. It prints the table of docs/validation.md.
"""

import argparse
from pathlib import Path

import aggdesign as ad

STUDY = Path(__file__).resolve().parents[2] / "examples" / "crossover.toml"
LIMITS = {"ratio": (0.8, 1.25)}
HEADS = ("subjects", "fitted by", "formula", "power", "type I error", "cut-off", "power at it", "no answer")


def share(simulated: dict, key: str) -> str:
    """A chance with its 95% interval, in percent."""
    if simulated[key] is None:
        return "none"
    low, high = simulated[f"{key}_interval"]
    return f"{simulated[key]:.1%} ({low:.1%} to {high:.1%})"


def row(subjects: int, method: str, trials: int, jobs: int | None) -> list[str]:
    """The formula is that of the block information of `fo`, whatever fits the trials."""
    study = ad.load(STUDY).with_arms(subjects=subjects // 2).replace(analysis={"method": method})
    answer = ad.power(study, equivalence=LIMITS, replicates=trials, jobs=jobs)
    simulated = answer.simulated
    cut_off = simulated["corrected_cut_off"]
    return [
        str(subjects),
        f"`{method}`",
        f"{answer.power:.1%}",
        share(simulated, "power"),
        share(simulated, "type_1_error"),
        "none" if cut_off is None else f"{cut_off:.2f}",
        share(simulated, "corrected_power"),
        str(simulated["failed"] + simulated["without_standard_error"]),
    ]


def main() -> None:
    """Print a row as each is done."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=int, nargs="?", default=1000, help="in each set")
    parser.add_argument("--subjects", type=int, nargs="+", default=[40, 12], help="in both sequences")
    parser.add_argument("--methods", nargs="+", default=["focei", "fo"])
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print(f"| {' | '.join(HEADS)} |\n|{' --- |' * len(HEADS)}")
    for method in arguments.methods:
        for subjects in arguments.subjects:
            print(f"| {' | '.join(row(subjects, method, arguments.trials, arguments.jobs))} |", flush=True)


if __name__ == "__main__":
    main()
