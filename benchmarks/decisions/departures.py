"""`windows` and `dropout` under a generator, against trials whose records really stray or are missing.

Run it from the project's root. The trials of examples/three-as-two.toml are simulated here, by NumPy alone,
and each is fitted by `fo`. It prints the relative bias and RMSE in percent, with their Monte Carlo errors.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import aggdesign as ad
from aggdesign.questions.answer import Answer

STUDY = ad.load(Path(__file__).resolve().parents[2] / "examples" / "three-as-two.toml")
TIMES = np.array(STUDY.arms[0].samples["cp"])
SUBJECTS = STUDY.arms[0].subjects
NAMES = ("CL", "VC", "VP", "Q")
MISSED = 0.2
DROPOUT = 0.4


def concentrations(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The generator's observations at each subject's own times, (subjects, samples)."""
    cl, v1, v2, q2, v3, q3 = np.array([[10, 10, 20, 30, 60, 4]]).T * rng.lognormal(0, 0.3, (6, SUBJECTS))
    zero = np.zeros(SUBJECTS)
    rates = [[-(cl + q2 + q3) / v1, q2 / v2, q3 / v3], [q2 / v1, -q2 / v2, zero], [q3 / v1, zero, -q3 / v3]]
    exponents, vectors = np.linalg.eig(np.moveaxis(np.array(rates), 2, 0))
    sizes = 100 / v1[:, None] * vectors[:, 0] * np.linalg.inv(vectors)[:, :, 0]
    curves = (sizes[:, None] * np.exp(times[:, :, None] * exponents[:, None])).sum(axis=2).real
    return curves * rng.lognormal(0, 0.15, times.shape)


def records(times: np.ndarray, is_taken: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """One trial. A subject who gives no sample is left out."""
    subject, _ = np.nonzero(is_taken)
    values = concentrations(times, rng)[is_taken]
    doses = pd.DataFrame({"ID": np.unique(subject), "TIME": 0.0, "AMT": 100, "DV": 0.0, "EVID": 1, "CMT": 1})
    samples = pd.DataFrame(
        {"ID": subject, "TIME": times[is_taken], "AMT": 0, "DV": values, "EVID": 0, "CMT": 1}
    )
    return pd.concat([doses, samples]).sort_values(["ID", "TIME"])


def straying(answer: Answer, rng: np.random.Generator) -> pd.DataFrame:
    """A trial with every sample anywhere in its window."""
    low, high = np.array([(window["low"], window["high"]) for window in answer.windows]).T
    times = rng.uniform(low, high, (SUBJECTS, len(TIMES)))
    return records(times, np.ones(times.shape, bool), rng)


def missing(answer: Answer, rng: np.random.Generator) -> pd.DataFrame:
    """A trial whose subjects miss visits, and leave at a constant rate."""
    leaves_at = rng.exponential(-TIMES[-1] / np.log(1 - DROPOUT), (SUBJECTS, 1))
    is_taken = (rng.random((SUBJECTS, len(TIMES))) > MISSED) & (leaves_at > TIMES)
    return records(np.tile(TIMES, (SUBJECTS, 1)), is_taken, rng)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=int, nargs="?", default=1000)
    trials = parser.parse_args().trials
    cases = {
        "windows --efficiency 0.95": (ad.windows(STUDY, efficiency=0.95), straying),
        "windows --within 0.5": (ad.windows(STUDY, within=0.5), straying),
        f"dropout --missed {MISSED} --dropout {DROPOUT}": (ad.dropout(STUDY, MISSED, DROPOUT), missing),
    }
    print("| command | parameter | bias as planned | stated bias | simulated | stated RMSE | simulated |")
    print("| --- " * 7 + "|")
    rng = np.random.default_rng(0)
    for command, (answer, trial) in cases.items():
        start = STUDY.model.with_values({name: answer.parameters[name]["value"] for name in NAMES})
        fits = [ad.fit(start, trial(answer, rng), method="fo", errors="none", jobs=1) for _ in range(trials)]
        for index, name in enumerate(NAMES):
            stated = answer.parameters[name]
            errors = np.array(
                [100 * (fit.uncertainty.values[index] / stated["reference"] - 1) for fit in fits]
            )
            rmse = np.sqrt(np.mean(errors**2))
            cells = (
                f"`{command}`",
                name,
                f"{answer.planned['parameters'][name]['relative_bias']:.1f}",
                f"{stated['relative_bias']:.1f}",
                f"{errors.mean():.1f} ± {errors.std() / np.sqrt(trials):.1f}",
                f"{stated['relative_rmse']:.1f}",
                f"{rmse:.1f} ± {np.std(errors**2) / (2 * rmse * np.sqrt(trials)):.1f}",
            )
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
