"""Individual data as the means and covariances of subjects who share their samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.population.samples import Samples, samples_of
from aggdesign.study import Model
from aggdesign.study.datasets import BELOW, AggregateData, IndividualData, Summary


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredSubject(Summary):
    """One subject with values beyond a limit of quantification. `mean` has the limit in their place.

    Attributes:
        sides: As `IndividualData.sides`, (samples,).
    """

    sides: Ints


def on_error_scale(
    model: Model, data: IndividualData, values: Floats, samples: Samples | None = None
) -> Floats:
    """Observations on the scale where their residual error is added: logged, if their output is.

    Args:
        model: Gives each output's transform.
        data: Gives the output of each value.
        values: On the natural scale, (subjects, samples).
        samples: Those of the data's schedules, if they are at hand.

    Returns:
        `values` itself, if no output is transformed. A simulated 0 has no logarithm, and becomes NaN.
    """
    if not any(output.transform for output in model.outputs.values()):
        return values
    if samples is None:
        samples = samples_of(data.schedules, tuple(model.outputs))
    outputs = samples.outputs[data.schedule_of]
    scaled = values[:, : outputs.shape[1]].copy()
    for index, output in enumerate(model.outputs.values()):
        if output.transform:
            logarithm = getattr(np, output.transform)
            of_output = outputs == index
            natural = scaled[of_output]
            scaled[of_output] = logarithm(np.where(natural > 0, natural, np.nan))
    return scaled


def subject_groups(data: IndividualData, values: Floats) -> Iterator[Ints]:
    """The rows of each group of subjects who share a schedule and have the same `values` missing."""
    missing = np.isnan(values)
    if len(data.schedules) == 1 and not missing.any():
        yield np.arange(len(values))
        return
    members: dict[tuple[int, bytes], list[int]] = {}
    for row, schedule in enumerate(data.schedule_of.tolist()):
        members.setdefault((schedule, missing[row].tobytes()), []).append(row)
    yield from map(np.array, members.values())


def is_censored(data: IndividualData) -> bool:
    """Whether any observation is beyond a limit of quantification."""
    return data.limits is not None and bool(data.sides.any())


def summarise_trial(model: Model, trial: IndividualData) -> AggregateData:
    """As `summarise`, but each subject with a value beyond a limit is kept apart, as a `CensoredSubject`."""
    if trial.limits is None:
        return summarise(model, trial)
    sides = trial.sides
    apart = sides.any(axis=1)
    others = replace(trial, schedule_of=trial.schedule_of[~apart], values=trial.values[~apart], limits=None)
    summaries = [] if apart.all() else list(summarise(model, others).summaries)
    values = on_error_scale(model, trial, trial.values)
    width = values.shape[1]
    no_spread = np.zeros((width, width))
    for row in np.flatnonzero(apart).tolist():
        schedule = trial.schedules[trial.schedule_of[row]]
        subject = CensoredSubject(
            "", 1, schedule, values[row], no_spread[0], no_spread, sides=sides[row, :width]
        )
        summaries.append(subject)
    return AggregateData(tuple(summaries), trial.source, trial.notes)


def summarise(model: Model, data: IndividualData, samples: Samples | None = None) -> AggregateData:
    """One summary for each of the `subject_groups`, on the error's scale and with denominator n.

    A missing sample has the mean NaN.

    Raises:
        InputError: If an observation is beyond a limit of quantification.
    """
    if is_censored(data):
        side = "below" if (data.sides == BELOW).any() else "above"
        cause = (
            f"Some observations are {side} a limit of quantification, which means and covariances cannot "
            "describe"
        )
        fix = "Use foce, focei or saem, which treat them by the M3 method"
        raise InputError(cause, fix, file=data.source)
    values = on_error_scale(model, data, data.values, samples)
    summaries = []
    for number, rows in enumerate(subject_groups(data, values), 1):
        first = rows[0]
        deviations = values[rows]
        mean = deviations.sum(axis=0) / len(rows)
        deviations -= mean
        covariance = deviations.T @ deviations / len(rows)
        summary = Summary(
            name=str(number),
            subjects=len(rows),
            schedule=data.schedules[data.schedule_of[first]],
            mean=mean,
            variance=covariance.diagonal(),
            covariance=covariance,
            rows=None if data.rows is None else data.rows[first],
            source=data.source,
        )
        summaries.append(summary)
    return AggregateData(tuple(summaries), data.source, data.notes)
