"""Outputs that a final event ends. Its later samples, by time and then by column, are not observed.

In each function `outputs` and `times` are those of one schedule's samples, (samples,).
"""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.observation.model import ObservationModel
from aggdesign.population.arguments import PREDICTION, further_of


def ending_series(model: ObservationModel, outputs: Ints, times: Floats) -> Iterator[Ints]:
    """The columns of each such output, in order of time."""
    for output in np.unique(outputs[model.ends_series(outputs) & (outputs >= 0)]):
        columns = np.flatnonzero(outputs == output)
        yield columns[np.argsort(times[columns], kind="stable")]


def after_final(model: ObservationModel, outputs: Ints, times: Floats, observed: Floats) -> Bools:
    """Which of these observations (..., samples) follow a final event."""
    is_later = np.zeros(observed.shape, np.bool_)
    for columns in ending_series(model, outputs, times):
        is_later[..., columns[1:]] = np.logical_or.accumulate(observed[..., columns[:-1]] > 0, axis=-1)
    return is_later


def first_event_rows(times: Floats) -> Floats:
    """One such output's outcomes, (samples + 1, samples): an event at each sample in turn, then none."""
    ranks = np.argsort(np.argsort(times, kind="stable"))
    final = np.arange(len(times) + 1)[:, None]
    return np.where(ranks > final, np.nan, ranks == final)


def chances_at_risk(model: ObservationModel, outputs: Ints, times: Floats, arguments: Floats) -> Floats:
    """The chance that each sample is observed, given the arguments (..., samples, arguments) of them all."""
    chances = np.ones(arguments.shape[:-1])
    for columns in ending_series(model, outputs, times):
        earlier = arguments[..., columns[:-1], :]
        ending = model.means(earlier[..., PREDICTION], outputs[columns[:-1]], further_of(earlier))
        chances[..., columns[1:]] = np.cumprod(1 - ending, axis=-1)
    return chances
