"""The percentiles of continuous outputs, observed and simulated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.estimate.predictive.trials import CENTRAL_RANGE, bins_of, simulated_trials
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.study.datasets import ABOVE, BELOW

LEVELS = (0.1, 0.5, 0.9)
"""The quantiles that are compared."""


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


def predictive_checks(data: Observations, theta: Floats, seed: int) -> Iterator[PredictiveCheck]:
    """A check of each continuous output, from trials on the data's own schedules at the estimates `theta`.

    Where values are censored, observed and simulated ones alike are kept within the widest limits.
    """
    samples = data.samples.rows(data.schedule_of)
    simulated = simulated_trials(data, theta, seed)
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

        bins = bins_of(times)
        quantiles = np.array([np.nanquantile(trials[:, members], LEVELS, axis=1) for members in bins])
        ranges = np.nanquantile(quantiles[:, :, 1:], CENTRAL_RANGE, axis=2)
        yield PredictiveCheck(
            output=name,
            times=times,
            values=trials[0],
            centres=np.array([np.median(times[members]) for members in bins]),
            observed=quantiles[:, :, 0],
            simulated=ranges.transpose(1, 2, 0),
        )
