"""`evaluate` and `optimize`, beside PopED."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from peer import EXAMPLES, MAVOGLURANT, Timing, beside, in_r
from timing import Row, best_time, duration

import aggdesign as ad


def _evaluate(name: str, fim: str, target: str) -> Row:
    study = ad.load(EXAMPLES / f"{name}.toml")
    first = next(iter(study.model.parameters))
    values = (study.model.values[first] * (1 + 1e-6 * step) for step in itertools.count())
    seconds = best_time(lambda: ad.evaluate(study.with_values({first: next(values)}), fim=fim), 300)
    ours = Timing(seconds, ad.evaluate(study, fim=fim).log_det)
    return beside(f"`evaluate` {name}, {fim}, new values each call", ours, in_r(fim, name), "PopED", target)


def _optimize(name: str, task: str, target: str) -> Row:
    search = partial(ad.optimize, ad.load(EXAMPLES / f"{name}.toml"), jobs=1)
    ours = Timing(best_time(search, 3), search().log_det)
    return beside(f"`optimize` {name}", ours, in_r(task, name), "PopED", target)


def _one_step(path: Path, target: str) -> Row:
    results = []
    seconds = best_time(lambda: results.append(ad.optimize(path, jobs=1)), 1)
    errors = ", ".join(f"{design.label} {design.rmse:.1f}%" for design in results[0].contenders)
    return Row(
        f"`optimize` {path.stem}, one step", duration(seconds), target=target, accuracy=f"RMSE: {errors}"
    )


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    for name in ("warfarin", "two-compartment"):
        yield _evaluate(name, "block", "20")
    for name, fim in itertools.product(("hcv", "tmdd"), ("block", "full")):
        yield _evaluate(name, fim, "500")
    sampled = partial(ad.evaluate, ad.load(EXAMPLES / "two-compartment.toml"), "foce", samples=300)
    ours = Timing(best_time(sampled), sampled().log_det)
    yield beside(
        "`evaluate` two-compartment, foce, 300 draws", ours, in_r("foce", "two-compartment"), "PopED", "300"
    )
    for name in ("warfarin-stromberg", "two-compartment"):
        yield _optimize(name, "optimize", "200")
    yield _optimize("hcv", "limited", "100")
    search = partial(ad.optimize, EXAMPLES / "warfarin-stromberg.toml", "foce", samples=4000, jobs=1)
    yield Row(
        "`optimize` warfarin-stromberg, foce, 4000 draws",
        duration(best_time(search, 1)),
        target="30 s",
        accuracy=f"log_det {search().log_det:.3f}",
    )
    yield _one_step(EXAMPLES / "three-as-two.toml", "10 s")
    yield _one_step(MAVOGLURANT, "60 s")
