"""How much of the efficiency that a wrong guess of CL loses does `interim` recover?

The study of examples/interim.toml is designed at its guess, while the true CL is three times higher or lower.
A third of the subjects are simulated on that design, and `interim` designs the rest. Every design is judged
by the D-criterion of its information at the true values.

    python benchmarks/decisions/interim.py [FIRST_STAGES]
"""

import sys
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.progress import silenced

STUDY = Path(__file__).resolve().parents[2] / "examples" / "interim.toml"
FIRST = 12
FACTORS = (3, 1 / 3)


def measure(factor: float, stages: int) -> None:
    """Print the efficiencies against the best schedules for both stages, had the truth been known."""
    planned = ad.optimize(STUDY, jobs=1).study
    truth = planned.with_values({"CL": factor * planned.model.values["CL"]})
    rest = truth.arms[0]
    first = truth.with_arm(subjects=FIRST)
    ideal = ad.optimize(truth.replace(arms=[first.arms[0], rest]), jobs=1).d_criterion

    def efficiency(second: ad.Arm) -> float:
        return ad.evaluate(truth.replace(arms=[first.arms[0], second])).d_criterion / ideal

    held = first.arms[0].replace(samples={"cp": [{"time": t, "fixed": True} for t in rest.samples["cp"]]})
    best = ad.optimize(truth.replace(arms=[held, rest]), jobs=1).d_criterion / ideal
    unchanged = efficiency(rest)
    results = [ad.interim(planned, ad.simulate(first, seed=seed), jobs=1) for seed in range(stages)]
    adapted = np.array([efficiency(result.study.arms[0]) for result in results])
    recovered = (adapted - unchanged) / (1 - unchanged)
    print(f"True CL {truth.model.values['CL']:.3g}, {stages} first stages")
    print(f"  without an interim: {unchanged:.1%}; with the truth known at the interim: {best:.1%}")
    print(f"  with interim: median {np.median(adapted):.1%}, 10th percentile {np.quantile(adapted, 0.1):.1%}")
    print(f"  worst {adapted.min():.1%}; median share of the loss recovered {np.median(recovered):.0%}")
    print(f"  more than half of it recovered in {np.mean(recovered > 0.5):.0%} of first stages")


if __name__ == "__main__":
    with silenced():
        for each in FACTORS:
            measure(each, int(sys.argv[1]) if len(sys.argv) > 1 else 200)
