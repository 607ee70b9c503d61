"""The chance that `sample-size --within 0.6,1.4` states, beside a count in the trials of `sse`.

Usage: python benchmarks/decisions/interval_within.py [TRIALS [JOBS]]
"""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import aggdesign as ad
from aggdesign.progress import silenced

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
WITHIN = (0.6, 1.4)
ORAL = """
d/dt(gut) = -KA * gut
d/dt(central) = KA * gut - CL * cp
cp = central / V
"""


def oral(subjects: int, schedules: list[list[float]], absorption: dict[str, float]) -> ad.Study:
    """An oral dose, with so many subjects on each schedule."""
    parameters = {
        "CL": {"value": 3, "iiv_var": 0.36},
        "V": {"value": 17, "iiv_var": 0.2},
        "KA": {"value": 1.2, **absorption},
    }
    model = {"equations": ORAL, "parameters": parameters, "outputs": {"cp": {"prop_var": 0.04}}}
    doses = [{"amount": 100, "to": "gut"}]
    arms = [{"subjects": subjects, "doses": doses, "samples": {"cp": times}} for times in schedules]
    return ad.Study(model=model, arms=arms)


def cases() -> Iterator[tuple[str, ad.Study, list[str]]]:
    """Each design, with the quantities whose chances are far from 0 and 1."""
    paediatric = ad.load(EXAMPLES / "paediatric.toml")
    for subjects in (6, 8, 11):
        yield "paediatric.toml", paediatric.with_arms(subjects=subjects), ["CL_infant"]
    bands = ad.load(EXAMPLES / "age-bands.toml").with_arms(subjects=3).with_arm("Under 1 year", subjects=6)
    yield "age-bands.toml", bands, ["CL_infant", "CL_child"]
    yield "oral, 3 samples", oral(17, [[0.5, 3, 12]], {"iiv_var": 0.3}), ["CL", "V"]
    yield "oral, 2 samples", oral(7, [[0.5, 6], [1, 12], [2, 8]], {}), ["CL", "V"]


def main(trials: int = 1000, jobs: int | None = None) -> None:
    """Print a Markdown table. A fit that fails counts as a miss."""
    print("| design | subjects | quantity | basis | stated | simulated | failed fits |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for label, study, names in cases():
        answer = ad.sample_size(study, parameters=names, within=WITHIN, jobs=jobs).to_dict()
        stated = answer["parameters"] | answer.get("derived", {})
        seed = int(answer["basis"] == "simulated")  # A stated chance is not checked on its own trials.
        outcome = ad.sse(study, "focei", trials, seed=seed, jobs=jobs, resamples=100).outcome
        estimates = np.hstack([part.replicates.estimates for part in outcome.parts()])
        errors = np.hstack([part.replicates.errors for part in outcome.parts()])
        sizes = " + ".join(str(arm.subjects) for arm in study.arms)
        for name in names:
            column = outcome.all_names.index(name)
            df = stated[name]["df"] - answer["subjects"] + answer["subjects_now"]
            half_widths = stats.t.ppf(0.975, df) * errors[:, column] / estimates[:, column]
            counted = (half_widths <= math.log(WITHIN[1])).mean()
            figures = f"{stated[name]['power_now']:.3f} | {counted:.3f} | {outcome.counts()['failed']}"
            print(f"| {label} | {sizes} | {name} | {answer['basis']} | {figures} |", flush=True)


if __name__ == "__main__":
    with silenced():
        main(*map(int, sys.argv[1:]))
