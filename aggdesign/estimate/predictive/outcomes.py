"""The proportions, means and categories of responses, counts and scores, observed and simulated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.estimate.predictive.groups import Group, everyone
from aggdesign.estimate.predictive.intervals import highest_value, mean_interval
from aggdesign.estimate.predictive.trials import CENTRAL_RANGE, bins_of, simulated_trials
from aggdesign.likelihood.conditional.observations import Observations

_HIGHEST_CLASS = 10
"""Counts from this up share a class."""
_MOST_VISITS = 12
"""Up to this many distinct times each have a bin."""
_FEWEST_VISITS = 5
"""With fewer a subject, irregular times get bins of equal counts instead."""
_ROUNDS = 10


class OutcomeCheck(NamedTuple):
    """The check of one output in one group. The mean of responses is their proportion.

    Attributes:
        output: Its name.
        group: The group's.
        subjects: How many of the group have it observed.
        centres: The median time of each bin, or the median of whatever else the bins are by, (bins,).
        sizes: The number of observations in each, (bins,).
        means: The data's mean in each, (bins,).
        intervals: Its 95% confidence interval, which allows for a subject's repeats in a bin, (bins, 2).
        expected_means: Its mean over the simulated trials, (bins,).
        simulated_means: Its central 95% over them, (bins, 2).
        shares: The data's share of 0, of 1, and so on, (bins, classes). The last holds all that is higher.
        expected_shares: The mean of each over the simulated trials, (bins, classes).
        simulated_shares: The central 95% of each, (bins, classes, 2).
    """

    output: str
    group: str
    subjects: int
    centres: Floats
    sizes: Ints
    means: Floats
    intervals: Floats
    expected_means: Floats
    simulated_means: Floats
    shares: Floats
    expected_shares: Floats
    simulated_shares: Floats


def outcome_checks(
    data: Observations, theta: Floats, seed: int, against: Floats | None = None, groups: Sequence[Group] = ()
) -> Iterator[OutcomeCheck]:
    """A check of each output of responses, counts or scores, from trials on the data's own schedules.

    Args:
        data: The subjects.
        theta: The estimates.
        seed: The fit's.
        against: What the bins are by, (subjects, samples). By default it is time.
        groups: Each gets its own checks. By default all the subjects are one.
    """
    samples = data.samples.rows(data.schedule_of)
    places = samples.times if against is None else against
    simulated = None
    for index, (name, output) in enumerate(data.population.model.outputs.items()):
        if output.form.is_continuous or output.form.is_followed:
            continue
        if simulated is None:
            simulated = simulated_trials(data, theta, seed)
        for group in groups or [everyone(data)]:
            is_used = (samples.outputs == index) & ~np.isnan(data.values) & group.members[:, None]
            if is_used.any():
                trials = np.vstack([data.values[is_used], simulated[:, is_used]])
                subjects = np.nonzero(is_used)[0]
                yield _check(name, group.name, trials, places[is_used], subjects, highest_value(output))


def _check(
    name: str, group: str, trials: Floats, places: Floats, subjects: Ints, highest: int | None
) -> OutcomeCheck:
    """`trials` is (trials, observations), with the real one first."""
    last_class = highest or min(int(np.nanmax(trials)), _HIGHEST_CLASS)
    classes = np.minimum(trials, last_class)
    bins = _bins(places, subjects)
    is_drawn = ~np.isnan(trials)
    sizes = np.array([is_drawn[:, members].sum(axis=1) for members in bins])
    totals = [np.nansum(trials[:, members], axis=1) for members in bins]
    counts = [[(classes[:, members] == k).sum(axis=1) for members in bins] for k in range(last_class + 1)]
    with np.errstate(invalid="ignore"):
        means = totals / sizes
        shares = counts / sizes
    return OutcomeCheck(
        output=name,
        group=group,
        subjects=len(np.unique(subjects)),
        centres=np.array([np.median(places[members]) for members in bins]),
        sizes=sizes[:, 0],
        means=means[:, 0],
        intervals=np.array([_interval(trials[0, members], subjects[members], highest) for members in bins]),
        expected_means=np.nanmean(means[:, 1:], axis=1),
        simulated_means=np.nanquantile(means[:, 1:], CENTRAL_RANGE, axis=1).T,
        shares=shares[:, :, 0].T,
        expected_shares=np.nanmean(shares[:, :, 1:], axis=2).T,
        simulated_shares=np.nanquantile(shares[:, :, 1:], CENTRAL_RANGE, axis=2).T,
    )


def _bins(places: Floats, subjects: Ints) -> list[Bools]:
    """A bin for each visit, as far as they can be told. Those at irregular times are found by k-medians."""
    distinct = np.unique(places)
    if len(distinct) <= _MOST_VISITS:
        return [places == place for place in distinct]
    visits = int(np.median(np.unique(subjects, return_counts=True)[1]))
    if not _FEWEST_VISITS <= visits <= _MOST_VISITS:
        return bins_of(places)
    centres = np.quantile(places, (np.arange(visits) + 0.5) / visits)
    for _ in range(_ROUNDS):
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, places)
        bins = [nearest == number for number in np.unique(nearest)]
        centres = np.array([np.median(places[members]) for members in bins])
    return bins


def _interval(values: Floats, subjects: Ints, highest: int | None) -> tuple[float, float]:
    """The standard error is from the subjects' totals, which are independent."""
    mean = float(values.mean())
    departures = np.bincount(subjects, values - mean)
    error = float(np.linalg.norm(departures)) / len(values)
    return mean_interval(mean, error, len(np.unique(subjects)), highest)
