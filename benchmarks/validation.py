"""`predict` and the plain information matrix against SSEs: python benchmarks/validation.py

It prints the table of docs/validation.md. With the argument `protocols`, it prints that of studies with
populations and visits. With `pbpk`, it checks one-step designs by SSE instead.
"""

import sys
import time
import tomllib
from collections import Counter

import numpy as np
from peer import EXAMPLES, MAVOGLURANT

import aggdesign as ad
from aggdesign.core.progress import silenced


def _cases():
    warfarin = ad.load(EXAMPLES / "warfarin-stromberg.toml")
    sparse = warfarin.replace(arms=[warfarin.arms[0].replace(subjects=60, samples={"cp": [0.5, 7, 7, 110]})])
    saturable = ad.Study(**tomllib.loads(ad.new("saturable-oral")))
    yield "warfarin, rich", warfarin, "fo"
    yield "warfarin, rich", warfarin, "focei"
    yield "warfarin, sparse", sparse, "focei"
    yield "warfarin, rich", warfarin, "aggregate-mc"
    yield "warfarin, rich", warfarin, "saem"
    yield "emax", ad.load(EXAMPLES / "emax.toml"), "focei"
    yield "saturable (ODE)", saturable, "focei"
    for name, method in (
        ("transit", "fo"),
        ("three-as-two", "fo"),
        ("three-as-two", "focei"),
        ("transit-slow", "fo"),
    ):
        yield f"{name} (wrong model)", ad.load(EXAMPLES / f"{name}.toml"), method


def _protocols():
    for name in ("paediatric", "phase-3", "exposure"):
        yield name, ad.load(EXAMPLES / f"{name}.toml"), "focei"


def _quantities(fields: dict) -> dict:
    """The figures of the parameters and of any derived quantities."""
    return fields["parameters"] | fields.get("derived", {})


def _range(values: list[float]) -> str:
    return f"{np.nanmin(values):.2f} to {np.nanmax(values):.2f}"


def _figures(parameters: dict, names: list[str], key: str) -> np.ndarray:
    """One figure of each of these parameters, with NaN where there is none."""
    return np.array([parameters[name][key] or np.nan for name in names])


def _is_well_determined(simulated: dict) -> bool:
    return bool(simulated["sd"]) and simulated["sd"] < 0.5 * abs(simulated["mean"])


def predictions(cases) -> None:
    """Print how near `predict` and the information matrix come to an SSE of each study."""
    print(
        "| study | method | basis | parameters | information SD / SSE | `predict` SD / SSE | largest "
        "shift of the mean, in SDs | misses |"
    )
    print("| --- " * 8 + "|")
    tally = Counter()
    for label, study, method in cases:
        samples = {"saem": 128, "aggregate-mc": 1024}.get(method)
        replicates = 300 if method == "saem" else 1000
        plain = _quantities(ad.evaluate(study, "fo" if study.generator is None else method).to_dict())
        prediction = ad.predict(study, method, samples=samples).to_dict()
        predicted = _quantities(prediction)
        simulated = _quantities(ad.sse(study, method, replicates, seed=1, samples=samples).to_dict())

        names = [name for name in simulated if _is_well_determined(simulated[name])]
        sds = _figures(simulated, names, "sd")
        ratios = _figures(predicted, names, "sd") / sds
        shifts = np.abs(_figures(predicted, names, "mean") - _figures(simulated, names, "mean")) / sds
        plain_ratios = _figures(plain, names, "se") / sds
        good = (np.abs(ratios - 1) <= 0.15) & (shifts <= 0.25)

        tally["parameters"] += len(names)
        tally["predict"] += good.sum()
        tally["information"] += (np.abs(plain_ratios - 1) <= 0.15).sum()
        misses = ", ".join(name for name, is_good in zip(names, good, strict=True) if not is_good) or "none"
        print(
            f"| {label} | {method} | {prediction['basis']} | {len(names)} | {_range(plain_ratios)} | "
            f"{_range(ratios)} | {np.nanmax(shifts):.2f} | {misses} |",
            flush=True,
        )
    print(
        f"\nOf {tally['parameters']} parameters, `predict` meets both limits for {tally['predict']}; "
        f"the information matrix has the SD within 15% for {tally['information']}."
    )


def one_step_designs() -> None:
    """Print the relative RMSE, by SSE, of each study's three designs, if its generator is exact."""
    print("| study | seconds | starting | two-step | one-step |")
    print("| --- " * 5 + "|")
    for path in (EXAMPLES / "three-as-two.toml", MAVOGLURANT, *sorted((EXAMPLES / "pbpk").glob("*.toml"))):
        study = ad.load(path)
        start = time.perf_counter()
        best = ad.optimize(study.replace(generator=study.generator.replace(uncertainty={})))
        seconds = time.perf_counter() - start
        reference = dict(best.contenders[-1].outcome.reference.values)
        cells = []
        for design in best.contenders:
            run = ad.sse(design.study.replace(reference=reference), replicates=200, seed=1)
            simulated = run.to_dict()["parameters"]
            names = [name for name in design.quantities if name in simulated]
            rmse = np.sqrt(np.mean(_figures(simulated, names, "relative_rmse") ** 2))
            cells.append(f"{rmse:.1f}")
        print(f"| {path.stem} | {seconds:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with silenced():
        if sys.argv[1:] == ["pbpk"]:
            one_step_designs()
        else:
            predictions(_protocols() if sys.argv[1:] == ["protocols"] else _cases())
