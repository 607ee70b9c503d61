"""Fits, SSEs and their prediction, beside nlme."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peer import EXAMPLES, PUBLISHED, SHARED, Timing, beside, in_r
from timing import Row, best_time, duration

import aggdesign as ad
from aggdesign.estimate.optimiser.minimise import minimise


def _beside_nlme(study: ad.Study) -> Row:
    trials = [ad.simulate(study, seed=seed) for seed in range(30)]
    table = pd.concat(trial.to_frame().query("EVID == 0").assign(trial=k) for k, trial in enumerate(trials))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "trials.csv"))
        peer = in_r("nlme", Path(folder, "trials.csv"))
    seconds = best_time(lambda: ad.sse(study, "focei", 1000, jobs=1, resamples=100), 2) / 1000
    mean = np.mean([ad.fit(study, trial, errors="none").study.model.values["CL"] for trial in trials])
    return beside(
        "One FOCEI fit in an SSE, warfarin", Timing(seconds, mean), peer, "nlme", "50", "mean CL of 30 trials"
    )


def _almquist(name: str) -> Row:
    """Five trials' searches, with the exact gradient and with central differences of the objective."""
    study = ad.load(EXAMPLES / "almquist" / f"{name}.toml")
    trials = [ad.simulate(study, seed=seed).data for seed in range(5)]
    exact = ad.fit(study, trials[0], method="focei" if name == "m4" else "foce", no_estimate=True).objective
    start = 1.3 * exact.population.theta

    class Differenced(type(exact)):
        def __call__(self, theta):
            evaluate = super().__call__
            steps = np.diag(1e-4 * np.maximum(np.abs(theta), 1e-2 * np.abs(start)))
            centre = evaluate(theta)
            gradient = []
            for step in steps:
                above = theta + step
                below = np.where(theta >= 0, np.abs(theta - step), theta - step)
                gradient.append((evaluate(above).ofv - evaluate(below).ofv) / (2 * step.sum()))
            return centre._replace(gradient=np.array(gradient))

    def timed(kind) -> Timing:
        def search():
            objectives = (kind(exact.population, [data], exact.interaction) for data in trials)
            return np.mean([minimise(objective, start, 1e-4).ofv for objective in objectives])

        return Timing(best_time(search, 1) / len(trials), search())

    work = f"Exact gradients, Almquist's {name.upper()}"
    return beside(work, timed(type(exact)), timed(Differenced), "differences", "14 to 100", "objective")


def rows() -> Iterator[Row]:
    """Measure this part of the table."""
    study = ad.load(EXAMPLES / "warfarin.toml")
    yield _beside_nlme(study)
    one, two = (best_time(partial(ad.sse, study, "focei", 3000, jobs=jobs), 2) for jobs in (1, 2))
    yield Row(
        "`sse` warfarin, focei, 3000 replicates, two cores",
        duration(two),
        f"one core {duration(one)}",
        f"{one / two:.2f}",
        "1.7",
    )
    seconds = best_time(partial(ad.predict, study, "focei", jobs=1))
    yield Row(
        "`predict` warfarin, focei",
        duration(seconds),
        f"that SSE {duration(one)}",
        f"{one / seconds:.0f}",
        "20",
    )
    data = SHARED / "data"
    if data.exists():
        fit = partial(ad.fit, PUBLISHED / "pheno.toml", data / "pheno.dta")
        yield Row(
            "`fit` phenobarbital, focei",
            duration(best_time(fit)),
            target="1 s",
            accuracy=f"objective {fit().ofv:.4f}",
        )
        fit = partial(
            ad.fit,
            PUBLISHED / "examplomycin.toml",
            data / "examplomycin-aggregate.csv",
            covariance=data / "examplomycin-covariance.csv",
            method="aggregate-mc",
            samples=5000,
            jobs=1,
        )
        yield Row(
            "`fit` examplomycin, aggregate-mc, 5000 draws",
            duration(best_time(fit, 3)),
            target="2 s",
            accuracy=f"objective {fit().ofv:.2f}",
        )
    yield from map(_almquist, ("m1", "m2", "m3", "m4"))
