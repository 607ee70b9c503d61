"""`predict` and the plain information matrix against SSEs: python benchmarks/validation.py

It prints the table of docs/validation.md. With the argument `pbpk`, it checks one-step designs by SSE
instead.
"""

import sys
import time
import tomllib

import numpy as np
from peer import EXAMPLES, SHARED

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


def _range(values: list[float]) -> str:
    return f"{np.nanmin(values):.2f} to {np.nanmax(values):.2f}"


def predictions() -> None:
    print(
        "| study | method | basis | parameters | information SD / SSE | `predict` SD / SSE | largest "
        "shift of the mean, in SDs | misses |"
    )
    print("| --- " * 8 + "|")
    tally = np.zeros(3, dtype=int)
    for label, study, method in _cases():
        keys = {"samples": {"saem": 128, "aggregate-mc": 1024}.get(method)}
        plain = ad.evaluate(study, "fo" if study.generator is None else method).to_dict()["parameters"]
        predicted = ad.predict(study, method, **keys).to_dict()
        simulated = ad.sse(study, method, 300 if method == "saem" else 1000, seed=1, **keys).to_dict()[
            "parameters"
        ]
        names = [name for name, one in simulated.items() if one["sd"] and one["sd"] < 0.5 * abs(one["mean"])]
        ours, theirs = (
            [(predicted["parameters"][x][key] or np.nan) for x in names] for key in ("sd", "mean")
        )
        sds, means = (np.array([simulated[name][key] for name in names]) for key in ("sd", "mean"))
        ratios, shifts, old = (
            ours / sds,
            np.abs(theirs - means) / sds,
            [plain[x]["se"] or np.nan for x in names] / sds,
        )
        good = (np.abs(ratios - 1) <= 0.15) & (shifts <= 0.25)
        tally += len(names), good.sum(), (np.abs(old - 1) <= 0.15).sum()
        misses = ", ".join(name for name, own in zip(names, good, strict=True) if not own) or "none"
        print(
            f"| {label} | {method} | {predicted['basis']} | {len(names)} | {_range(old)} | "
            f"{_range(ratios)} | {np.nanmax(shifts):.2f} | {misses} |",
            flush=True,
        )
    print(
        (
            "\nOf {} parameters, `predict` meets both limits for {}; the information matrix has the SD "
            "within 15% for {}."
        ).format(*tally)
    )


def one_step_designs() -> None:
    print("| study | seconds | starting | two-step | one-step |\n" + "| --- " * 5 + "|")
    paths = [
        EXAMPLES / "three-as-two.toml",
        SHARED / "data" / "pbpk-mavoglurant.toml",
        *sorted((EXAMPLES / "pbpk").glob("*.toml")),
    ]
    for path in paths:
        start, best = time.perf_counter(), ad.optimize(path)
        seconds, errors = time.perf_counter() - start, []
        reference = dict(best.contenders[-1].outcome.reference.values)
        for design in best.contenders:
            found = ad.sse(design.study.replace(reference=reference), replicates=200, seed=1).to_dict()[
                "parameters"
            ]
            names = [name for name in design.quantities if name in found]
            errors.append(
                f"{np.sqrt(np.mean([(found[name]['relative_rmse'] or np.nan) ** 2 for name in names])):.1f}"
            )
        print(f"| {path.stem} | {seconds:.0f} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    with silenced():
        one_step_designs() if sys.argv[1:] == ["pbpk"] else predictions()
