"""Visual predictive checks: statistics of the data beside those of data simulated from the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.model import observation_model
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.arguments import PREDICTION, further_of
from aggdesign.population.draws import matrix_root
from aggdesign.study.datasets import ABOVE, BELOW

LEVELS = (0.1, 0.5, 0.9)
"""The quantiles that are compared."""
_MOST_TRIALS = 300
_FEWEST_TRIALS = 20
_MOST_VALUES = 5_000_000
"""Large data sets get fewer trials, to simulate about this many values at most."""
_MOST_BINS = 9
_VALUES_A_BIN = 10
_HIGHEST_CLASS = 10
"""Counts from this up share a class."""
_CENTRAL_RANGE = (0.025, 0.975)
_RANDOM_STREAM = 7
"""Sets these draws apart from others that come from the same seed."""


class PredictiveCheck(NamedTuple):
    """The check of one continuous output, on its natural scale.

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


class OutcomeCheck(NamedTuple):
    """The check of one output of responses, counts or scores. The mean of responses is their proportion.

    Attributes:
        output: Its name.
        centres: The median time of each bin, or the median of whatever else the bins are by, (bins,).
        sizes: The number of observations in each, (bins,).
        means: The data's mean in each, (bins,).
        simulated_means: The central 95% of that over the simulated trials, (bins, 2).
        shares: The data's share of 0, of 1, and so on, (bins, classes). The last holds all that is higher.
        simulated_shares: The central 95% of each, (bins, classes, 2).
    """

    output: str
    centres: Floats
    sizes: Ints
    means: Floats
    simulated_means: Floats
    shares: Floats
    simulated_shares: Floats


def predictive_checks(data: Observations, theta: Floats, seed: int) -> Iterator[PredictiveCheck]:
    """A check of each continuous output, from trials on the data's own schedules at the estimates `theta`.

    Where values are censored, observed and simulated ones alike are kept within the widest limits.
    """
    samples = data.samples.rows(data.schedule_of)
    simulated = _simulated_trials(data, theta, seed)
    for index, (name, output) in enumerate(data.population.model.outputs.items()):
        of_output = (samples.outputs == index) & ~np.isnan(data.values)
        if not (of_output.any() and output.form.is_continuous):
            continue
        times = samples.times[of_output]
        trials = np.vstack([data.values[of_output], simulated[:, of_output]])  # The real one is first.
        if (is_below := of_output & (data.sides == BELOW)).any():
            trials = np.maximum(trials, data.values[is_below].min())
        if (is_above := of_output & (data.sides == ABOVE)).any():
            trials = np.minimum(trials, data.values[is_above].max())
        trials = to_natural_scale(trials, [output.transform] * len(times))

        bins = _bins(times)
        quantiles = np.array([np.nanquantile(trials[:, members], LEVELS, axis=1) for members in bins])
        ranges = np.nanquantile(quantiles[:, :, 1:], _CENTRAL_RANGE, axis=2)
        yield PredictiveCheck(
            output=name,
            times=times,
            values=trials[0],
            centres=np.array([np.median(times[members]) for members in bins]),
            observed=quantiles[:, :, 0],
            simulated=ranges.transpose(1, 2, 0),
        )


def outcome_checks(
    data: Observations, theta: Floats, seed: int, against: Floats | None = None
) -> Iterator[OutcomeCheck]:
    """A check of each output of responses, counts or scores, as `predictive_checks` makes them.

    Its bins are by time, or else by `against`, (subjects, samples). With one visit a subject, use PRED.
    """
    samples = data.samples.rows(data.schedule_of)
    simulated = _simulated_trials(data, theta, seed)
    for index, (name, output) in enumerate(data.population.model.outputs.items()):
        of_output = (samples.outputs == index) & ~np.isnan(data.values)
        if output.form.is_continuous or output.form.is_followed or not of_output.any():
            continue
        places = (samples.times if against is None else against)[of_output]
        trials = np.vstack([data.values[of_output], simulated[:, of_output]])  # The real one is first.
        highest = int(min(np.nanmax(trials), _HIGHEST_CLASS))
        classes = np.minimum(trials, highest)

        bins = _bins(places)
        is_drawn = ~np.isnan(trials)
        sizes = np.array([is_drawn[:, members].sum(axis=1) for members in bins])
        totals = [np.nansum(trials[:, members], axis=1) for members in bins]
        counts = [[(classes[:, members] == k).sum(axis=1) for members in bins] for k in range(highest + 1)]
        with np.errstate(invalid="ignore"):
            means = totals / sizes
            shares = counts / sizes
        yield OutcomeCheck(
            output=name,
            centres=np.array([np.median(places[members]) for members in bins]),
            sizes=sizes[:, 0],
            means=means[:, 0],
            simulated_means=np.nanquantile(means[:, 1:], _CENTRAL_RANGE, axis=1).T,
            shares=shares[:, :, 0].T,
            simulated_shares=np.nanquantile(shares[:, :, 1:], _CENTRAL_RANGE, axis=2).T,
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
    solution = data.arguments.solve(phi, 0, np.tile(data.schedule_of, trials), strict=False)
    arguments = solution.reshape(trials, *data.values.shape, -1)
    curves = arguments[..., PREDICTION]
    normals = rng.standard_normal(curves.shape)
    return observation_model(population, theta).draw(curves, normals, samples.outputs, further_of(arguments))


def _bins(times: Floats) -> list[Bools]:
    """The members of bins that hold about equally many observations. Equal times share a bin."""
    count = min(_MOST_BINS, 1 + len(times) // _VALUES_A_BIN)
    inner_levels = np.linspace(0, 1, count + 1)[1:-1]
    edges = np.unique(np.quantile(times, inner_levels, method="lower"))
    bin_of = np.searchsorted(edges, times)
    return [bin_of == number for number in np.unique(bin_of)]
