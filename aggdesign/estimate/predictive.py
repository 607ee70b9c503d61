"""A visual predictive check: percentiles of the data beside those of data simulated from the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.residual import residual_at, to_natural_scale
from aggdesign.population.draws import matrix_root

LEVELS = (0.1, 0.5, 0.9)
_TRIALS, _BINS, _MOST_VALUES = 300, 9, 5_000_000


class Check(NamedTuple):
    output: str
    times: Floats
    values: Floats
    centres: Floats
    observed: Floats
    """(bins, levels)."""
    simulated: Floats
    """(bins, levels, 2): the central 95% of each percentile over the simulated trials."""


def predictive_checks(data: Observations, theta: Floats, seed: int) -> Iterator[Check]:
    population, rng = data.population, np.random.default_rng([seed, 7])
    trials = min(_TRIALS, max(20, _MOST_VALUES // data.values.size))
    samples, q = data.samples.rows(data.schedule_of), population.effects
    phi = population.mu(theta)[None].repeat(trials * len(data), axis=0)
    phi[:, :q] += rng.standard_normal((len(phi), q)) @ matrix_root(population.omega(theta)).T
    curves = data.solver.solve(phi, 0, np.tile(data.schedule_of, trials), strict=False).reshape(
        trials, *data.values.shape
    )
    drawn = curves + np.sqrt(
        residual_at(population, theta, curves, samples.outputs).variance
    ) * rng.standard_normal(curves.shape)
    for index, (name, output) in enumerate(population.model.outputs.items()):
        chosen = (samples.outputs == index) & ~np.isnan(data.values)
        if not chosen.any():
            continue
        times, floor = samples.times[chosen], data.values[chosen & data.censored].min(initial=np.inf)
        both = np.vstack([data.values[chosen], drawn[:, chosen]])
        both = to_natural_scale(
            np.maximum(both, floor) if np.isfinite(floor) else both, [output.transform] * len(times)
        )
        edges = np.unique(
            np.quantile(times, np.linspace(0, 1, min(_BINS, 1 + len(times) // 10) + 1)[1:-1], method="lower")
        )
        bins = np.searchsorted(edges, times)
        members = [bins == number for number in np.unique(bins)]
        levels = np.array([np.nanquantile(both[:, own], LEVELS, axis=1) for own in members])
        ranges = np.nanquantile(levels[:, :, 1:], [0.025, 0.975], axis=2).transpose(1, 2, 0)
        yield Check(
            name,
            times,
            both[0],
            np.array([np.median(times[own]) for own in members]),
            levels[:, :, 0],
            ranges,
        )
