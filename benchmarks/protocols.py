"""Studies with populations, visits and derived quantities, from the file to the result."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from growth import growth_row
from peer import EXAMPLES
from timing import Row, best_time, duration

import aggdesign as ad

CASES = ("paediatric", "phase-3", "antibody", "exposure", "crossover")
TARGETS = {"evaluate": "50 ms", "optimize": "3 s", "protocol": "3 s"}


def _answer(command: str, path: Path) -> dict:
    """The study is read afresh, so that nothing is kept from the last call. Warnings are worked out too."""
    return getattr(ad, command)(path, jobs=1).to_dict()


def _with_visits(folder: Path, count: int) -> Path:
    """phase-3 with its second visit at so many evenly spaced doses."""
    study = ad.load(EXAMPLES / "phase-3.toml")
    visit = study.arms[0].visits[-1]
    days = np.linspace(0, 84, count + 1)[1:].round()
    visits = [visit.replace(name=f"Day {day + 1:.0f}", at=24 * day) for day in days]
    path = folder / f"visits-{count}.toml"
    ad.save(study.with_arm(visits=visits), path)
    return path


def _with_rows(folder: Path, count: int) -> Path:
    """phase-3 with its covariates from a file of so many people."""
    rng = np.random.default_rng(0)
    weights = rng.lognormal(np.log(76), 0.2, count)
    clearances = weights * rng.lognormal(0.1, 0.25, count)
    people = np.column_stack([rng.random(count) < 0.4, weights, clearances])
    table = folder / f"people-{count}.csv"
    np.savetxt(table, people, "%.4g", ",", header="SEX,WT,CRCL", comments="")
    study = ad.load(EXAMPLES / "phase-3.toml")
    path = folder / f"rows-{count}.toml"
    ad.save(study.with_arm(covariates={}, correlations=[], population={"file": table}), path)
    return path


def _growth(what: str, make: Callable[[Path, int], Path], count: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [make(Path(folder), size) for size in (count // 10, count)]
        for command in TARGETS:
            calls = (partial(_answer, command, path) for path in paths)
            yield growth_row(f"`{command}` phase-3, {count:,} {what}", *calls, repeats=2)


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    for command, target in TARGETS.items():
        for case in CASES:
            call = partial(_answer, command, EXAMPLES / f"{case}.toml")
            seconds = best_time(call, repeats=2)
            log_det = f"log_det {call()['log_det']:.4f}"
            yield Row(f"`{command}` {case}", duration(seconds), target=target, accuracy=log_det)
    yield from _growth("visits", _with_visits, 20)
    yield from _growth("population rows", _with_rows, 10_000)
