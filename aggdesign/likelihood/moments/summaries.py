"""Individual data as the means and covariances of subjects who share their samples."""

from collections.abc import Iterator

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.observation.residual import Samples, samples_of
from aggdesign.study import Model
from aggdesign.study.datasets import AggregateData, IndividualData, Summary


def on_error_scale(
    model: Model, data: IndividualData, values: Floats, samples: Samples | None = None
) -> Floats:
    """Values of the data's shape, logged where their output is.

    A simulated 0 has no logarithm and is missing.
    """
    if not any(output.transform for output in model.outputs.values()):
        return values
    outputs = (samples or samples_of(data.schedules, tuple(model.outputs))).outputs[data.schedule_of]
    scaled = values[:, : outputs.shape[1]].copy()
    for index, output in enumerate(model.outputs.values()):
        if output.transform:
            chosen = outputs == index
            scaled[chosen] = getattr(np, output.transform)(
                np.where(scaled[chosen] > 0, scaled[chosen], np.nan)
            )
    return scaled


def pooled(data: IndividualData, values: Floats) -> Iterator[Ints]:
    """The subjects of each group that shares a schedule and has the same samples missing."""
    missing = np.isnan(values)
    if len(data.schedules) == 1 and not missing.any():
        yield np.arange(len(values))
        return
    members: dict[tuple[int, bytes], list[int]] = {}
    for row, schedule in enumerate(data.schedule_of.tolist()):
        members.setdefault((schedule, missing[row].tobytes()), []).append(row)
    yield from map(np.array, members.values())


def summarise(model: Model, data: IndividualData, samples: Samples | None = None) -> AggregateData:
    """One summary for each group. A missing sample has the mean NaN."""
    if data.limits is not None and np.isfinite(data.limits).any():
        cause = (
            "Some observations are below a limit of quantification, which means and covariances cannot "
            "describe"
        )
        raise InputError(
            cause, "Use foce, focei or saem, which treat them by the M3 method", file=data.source
        )
    values, summaries = on_error_scale(model, data, data.values, samples), list[Summary]()
    for rows in pooled(data, values):
        schedule = data.schedules[data.schedule_of[rows[0]]]
        own = values[rows]
        mean = own.sum(axis=0) / len(rows)
        own -= mean
        covariance = own.T @ own / len(rows)
        lines = None if data.rows is None else data.rows[rows[0]]
        name = str(len(summaries) + 1)
        summaries.append(
            Summary(name, len(rows), schedule, mean, covariance.diagonal(), covariance, lines, data.source)
        )
    return AggregateData(tuple(summaries), data.source, data.notes)
