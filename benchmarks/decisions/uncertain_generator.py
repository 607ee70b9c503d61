"""What a design delivers when its generator is uncertain.

It times `optimize` on examples/uncertain-generator.toml, and checks each reported median on fresh draws. The
check shares nothing with that search. It makes a plain generator for each draw, takes its reference from
`evaluate` on 16 samples, and its bias and Hessian errors from `evaluate` on the design.

With `pbpk`, it optimises each PBPK example that has an uncertainty instead.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import aggdesign as ad
from aggdesign.progress import silenced

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
RICH_TIMES = np.geomspace(0.1, 48, 16).tolist()


def plain_study(study: ad.Study, rng: np.random.Generator) -> ad.Study:
    """The study with one lognormal draw of its generator as the exact truth."""
    generator = study.generator
    parameters = dict(generator.parameters)
    for name, uncertainty in generator.uncertainty.items():
        log_variance = np.log1p((uncertainty.rse / 100) ** 2)
        factor = rng.lognormal(-log_variance / 2, np.sqrt(log_variance))
        parameters[name] = parameters[name].replace(value=parameters[name].value * factor)
    return study.replace(generator=generator.replace(parameters=parameters, uncertainty={}))


def fit_at(study: ad.Study, times: list[float]) -> np.ndarray:
    """The typical values that a fit converges to at these times, and their standard errors, (2, values)."""
    found = ad.evaluate(study.with_arm(samples={"cp": times}), jobs=1).to_dict()["parameters"]
    return np.array(
        [[found[name][key] or np.inf for name in study.model.parameters] for key in ("value", "se")]
    )


def checked_rmses(study: ad.Study, designs: list[list[float]], draws: int) -> np.ndarray:
    """The relative RMSE in percent, (designs, draws)."""
    rng = np.random.default_rng(2024)
    rmses = np.empty((len(designs), draws))
    for draw in range(draws):
        plain = plain_study(study, rng)
        reference, _ = fit_at(plain, RICH_TIMES)
        for number, times in enumerate(designs):
            values, errors = fit_at(plain, times)
            rmses[number, draw] = 100 * np.sqrt(
                np.mean(((values - reference) ** 2 + errors**2) / reference**2)
            )
    return rmses


def check(draws: int, jobs: int) -> None:
    """Print the time of the search, and its figures beside those of the check."""
    study = ad.load(EXAMPLES / "uncertain-generator.toml")
    ad.evaluate(study, jobs=1)  # It compiles the models.
    start = time.perf_counter()
    best = ad.optimize(study, jobs=jobs)
    print(f"`optimize` took {time.perf_counter() - start:.0f} s on {jobs} cores; the target is 60 s on 2.\n")
    designs = best.uncertain.designs
    times = [list(design.study.arms[0].sample_times["cp"]) for design in designs]
    print(f"| design | times | reported median | 10% to 90% | on {draws} fresh draws | 10% to 90% | ratio |")
    print("| --- " * 7 + "|")
    for design, own, rmses in zip(designs, times, checked_rmses(study, times, draws), strict=True):
        spread = design.spread
        median, low, high = np.quantile(rmses, [0.5, 0.1, 0.9], method="nearest")
        schedule = ", ".join(f"{time:.3g}" for time in own)
        print(
            f"| {design.label} | {schedule} | {spread.median:.1f} | {spread.low:.1f} to {spread.high:.1f} "
            f"| {median:.1f} | {low:.1f} to {high:.1f} | {spread.median / median:.2f} |"
        )


def examples(names: list[str], jobs: int) -> None:
    """Print each design's median over the drawn generators, and the result's RMSE without uncertainty."""
    print(
        "| study | seconds | starting | two-step | exact-generator | result | 10% to 90% | if exact | gain |"
    )
    print("| --- " * 9 + "|")
    for name in names:
        start = time.perf_counter()
        best = ad.optimize(EXAMPLES / "pbpk" / f"{name}.toml", jobs=jobs)
        seconds = time.perf_counter() - start
        uncertain = best.uncertain
        medians = [
            f"{design.spread.median:.1f}" for design in (*uncertain.designs[:3], uncertain.designs[-1])
        ]
        efficiency, low, high = uncertain.designs[-1].gain.efficiencies
        gain = "the start is kept" if uncertain.keeps_start else f"{efficiency:.2f} ({low:.2f} to {high:.2f})"
        print(
            f"| {name} | {seconds:.0f} | {' | '.join(medians)} | {uncertain.spread.low:.1f} to "
            f"{uncertain.spread.high:.1f} | {best.contenders[-1].rmse:.1f} | {gain} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["check", "pbpk"], default="check")
    parser.add_argument("--draws", type=int, default=400, help="The fresh draws of the check.")
    parser.add_argument("--examples", nargs="+", default=["whole-body", "icg", "glimepiride"])
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with silenced():
        if arguments.part == "pbpk":
            examples(arguments.examples, arguments.jobs)
        else:
            check(arguments.draws, arguments.jobs)
