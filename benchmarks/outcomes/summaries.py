"""Bias and coverage of fits to proportions and mean counts at several visits of the same subjects.

Usage: python benchmarks/outcomes/summaries.py [TRIALS]

The trials are drawn with NumPy alone. Each has two arms of 100 subjects, of whom 10 leave before each visit.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

import aggdesign as ad

TIMES = np.array([0.0, 1, 2, 4])
SIZES = np.array([100, 90, 80, 70])
TRUTH = {"B0": -0.5, "SLOPE": 0.2, "SHIFT": 0.5}
# The name, link, distribution and variance of B0, and whether SDs are reported so that it is estimated.
CASES = [
    ("proportions", "expit", "bernoulli", 4.0, False),
    ("mean counts", "exp", "poisson", 0.5, False),
    ("mean counts with SDs", "exp", "poisson", 0.5, True),
]


def study_of(link: str, distribution: str, variance: float, has_sds: bool) -> ad.Study:
    """The true model."""
    parameters = {name: {"value": value, "distribution": "normal"} for name, value in TRUTH.items()}
    parameters["B0"] |= {"iiv_var": variance, "fixed": [] if has_sds else ["iiv_var"]}
    equations = f"y = {link}(B0 + SLOPE * t + SHIFT * TRT)"
    outputs = {"y": {"distribution": distribution}}
    return ad.Study(ad.Model(equations=equations, parameters=parameters, outputs=outputs))


def table_of(rng: np.random.Generator, link: str, variance: float, has_sds: bool) -> pd.DataFrame:
    """One trial's summaries."""
    rows = []
    for treated in (0, 1):
        levels = rng.normal(TRUTH["B0"], variance**0.5, (SIZES[0], 1))
        levels = levels + TRUTH["SLOPE"] * TIMES + TRUTH["SHIFT"] * treated
        values = rng.poisson(np.exp(levels)) if link == "exp" else rng.binomial(1, expit(levels))
        for visit, (time, size) in enumerate(zip(TIMES, SIZES, strict=True)):
            seen = values[:size, visit]
            row = {"study": f"arm {treated}", "TRT": treated, "time": time, "n": size, "mean": seen.mean()}
            rows.append(row | ({"sd": seen.std(ddof=1)} if has_sds else {}))
    return pd.DataFrame(rows)


def main(trials: int) -> None:
    """Print a line for each parameter of each case."""
    for name, link, distribution, variance, has_sds in CASES:
        study = study_of(link, distribution, variance, has_sds)
        rng = np.random.default_rng(0)
        fits = [ad.fit(study, table_of(rng, link, variance, has_sds), jobs=1) for _ in range(trials)]
        estimates = np.array([fit.uncertainty.values for fit in fits])
        errors = np.array([fit.uncertainty.errors for fit in fits])
        print(f"{name}: {sum(fit.converged for fit in fits)} of {trials} converged")
        for index, parameter in enumerate(fits[0].uncertainty.names):
            misses = estimates[:, index] - TRUTH.get(parameter, variance)
            coverage = np.mean(np.abs(misses) < 1.96 * errors[:, index])
            print(
                f"  {parameter:11} bias {misses.mean() / misses.std():+.2f} SD, "
                f"SE / SD {np.nanmean(errors[:, index]) / misses.std():.2f}, coverage {coverage:.1%}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
