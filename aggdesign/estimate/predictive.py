"""A visual predictive check: percentiles of the data beside those of data simulated from the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.model import observation_model
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.draws import matrix_root

LEVELS = (0.1, 0.5, 0.9)
"""The quantiles that are compared."""
_MOST_TRIALS = 300
_FEWEST_TRIALS = 20
_MOST_VALUES = 5_000_000
"""Large data sets get fewer trials, to simulate about this many values at most."""
_MOST_BINS = 9
_VALUES_A_BIN = 10
_RANDOM_STREAM = 7
"""Sets these draws apart from others that come from the same seed."""


class PredictiveCheck(NamedTuple):
    """The check of one output, on its natural scale.

    Attributes:
        output: Its name.
        times: Of every observation, (observations,).
        values: The observations.
        centres: The median time of each bin, (bins,).
        observed: The data's quantiles at LEVELS, (bins, levels).
        simulated: The central 95% of each quantile over the simulated trials, (bins, levels, 2).
    """

    output: str
    times: Floats
    values: Floats
    centres: Floats
    observed: Floats
    simulated: Floats


def predictive_checks(data: Observations, theta: Floats, seed: int) -> Iterator[PredictiveCheck]:
    """A check of each observed output, from trials on the data's own schedules at the estimates `theta`.

    Where values are censored, observed and simulated ones alike are raised to the lowest LLOQ.
    """
    samples = data.samples.rows(data.schedule_of)
    simulated = _simulated_trials(data, theta, seed)
    for index, (name, output) in enumerate(data.population.model.outputs.items()):
        of_output = (samples.outputs == index) & ~np.isnan(data.values)
        if not of_output.any():
            continue
        times = samples.times[of_output]
        trials = np.vstack([data.values[of_output], simulated[:, of_output]])  # The real one is first.
        lloq = data.values[of_output & data.censored].min(initial=np.inf)
        if np.isfinite(lloq):
            trials = np.maximum(trials, lloq)
        trials = to_natural_scale(trials, [output.transform] * len(times))

        bins = _bins(times)
        quantiles = np.array([np.nanquantile(trials[:, members], LEVELS, axis=1) for members in bins])
        ranges = np.nanquantile(quantiles[:, :, 1:], [0.025, 0.975], axis=2)
        yield PredictiveCheck(
            output=name,
            times=times,
            values=trials[0],
            centres=np.array([np.median(times[members]) for members in bins]),
            observed=quantiles[:, :, 0],
            simulated=ranges.transpose(1, 2, 0),
        )


def _simulated_trials(data: Observations, theta: Floats, seed: int) -> Floats:
    """Observations (trials, subjects, samples), on the scale of the residual error."""
    population = data.population
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    trials = min(_MOST_TRIALS, max(_FEWEST_TRIALS, _MOST_VALUES // data.values.size))
    samples = data.samples.rows(data.schedule_of)
    phi = population.mu(theta)[None].repeat(trials * len(data), axis=0)
    normals = rng.standard_normal((len(phi), population.effects))
    phi[:, : population.effects] += normals @ matrix_root(population.omega(theta)).T
    solution = data.solver.solve(phi, 0, np.tile(data.schedule_of, trials), strict=False)
    curves = solution.reshape(trials, *data.values.shape)
    normals = rng.standard_normal(curves.shape)
    return observation_model(population, theta).draw(curves, normals, samples.outputs)


def _bins(times: Floats) -> list[Bools]:
    """The members of bins that hold about equally many observations. Equal times share a bin."""
    count = min(_MOST_BINS, 1 + len(times) // _VALUES_A_BIN)
    inner_levels = np.linspace(0, 1, count + 1)[1:-1]
    edges = np.unique(np.quantile(times, inner_levels, method="lower"))
    bin_of = np.searchsorted(edges, times)
    return [bin_of == number for number in np.unique(bin_of)]
