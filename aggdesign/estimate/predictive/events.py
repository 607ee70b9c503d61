"""Kaplan-Meier curves and mean cumulative events, observed and simulated.

Nobody knows how a subject would have been dosed and followed after a final event. So events are simulated
among those who were really at risk at each time, each with the hazard of a subject who has come so far.
"""

import heapq
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.estimate.predictive.groups import Group, everyone
from aggdesign.estimate.predictive.trials import CENTRAL_RANGE, random_numbers, simulated_arguments
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.events.kaplan_meier import Histories, histories_of
from aggdesign.population.arguments import FIRST_FURTHER
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import SampleEvent, Schedule

_STEPS = 24
"""Exact times are simulated in so many even steps, and as many more that hold equally many records."""
_LARGEST_GAIN = 1e12


class EventCheck(NamedTuple):
    """The check of one hazard in one group: the share with no event yet, or a subject's mean events so far.

    An event that is seen at samples counts at the sample that shows it, in the data and the trials alike.

    Attributes:
        output: Its name.
        group: The group's.
        subjects: How many of the group are followed.
        times: 0, and those of the records, (times,).
        observed: The estimate of Kaplan and Meier, or of Nelson and Aalen, from each of those on.
        censored: Whether somebody's follow-up ends there without a final event.
        steps: The times at which the simulated trials are read, from 0, (steps,).
        expected: The mean of their estimates, (steps,).
        simulated: The central 95% of them, (steps, 2).
    """

    output: str
    group: str
    subjects: int
    times: Floats
    observed: Floats
    censored: Bools
    steps: Floats
    expected: Floats
    simulated: Floats


class _Spells(NamedTuple):
    """Stretches of the subjects' follow-up. Each array's last axis is the stretches.

    Attributes:
        subjects: Whose each is.
        starts: When it begins.
        ends: When it ends.
        gains: (trials, spells): the integral of the hazard over it, for new subjects in that place.
        pooled: That of the mean hazard of those among them who have had no event yet.
    """

    subjects: Ints
    starts: Floats
    ends: Floats
    gains: Floats
    pooled: Floats

    def of(self, members: Bools) -> "_Spells":
        """Those of some subjects."""
        is_kept = members[self.subjects]
        return _Spells._make(column[..., is_kept] for column in self)


def event_checks(
    data: Observations, theta: Floats, seed: int, groups: Sequence[Group] = ()
) -> Iterator[EventCheck]:
    """A check of each hazard, at the estimates `theta`, in each group or else in all the subjects."""
    samples = data.samples.rows(data.schedule_of)
    rng = random_numbers(seed)
    for index, (name, output) in enumerate(data.population.model.outputs.items()):
        is_record = (samples.outputs == index) & ~np.isnan(data.values) & (samples.times > 0)
        if not (output.form.is_followed and is_record.any()):
            continue
        times = np.where(is_record, samples.times, 0.0)
        last = times.max(axis=1)
        grid = _grid(times[is_record]) if output.is_timed else None
        spells = _spells(data, theta, rng, name, _readings(times, grid))
        histories = histories_of(data.data, name)
        for group in groups or [everyone(data)]:
            members = group.members & (last > 0)
            if not members.any():
                continue
            ends = np.sort(last[members])
            is_own = is_record & members[:, None]
            own = Histories(histories.times[members], histories.events[members])
            observed = _observed(times[is_own], data.values[is_own], ends, None if output.repeated else own)
            steps, trials = _simulated(spells.of(members), ends, grid, output.repeated, rng)
            ranges = np.quantile(trials, CENTRAL_RANGE, axis=0).T
            yield EventCheck(name, group.name, len(ends), *observed, steps, trials.mean(axis=0), ranges)


def _at_risk(ends: Floats, times: Floats) -> Ints:
    """How many are followed at each time. `ends` are in order."""
    return len(ends) - np.searchsorted(ends, times)


def _observed(
    times: Floats, counts: Floats, ends: Floats, first: Histories | None
) -> tuple[Floats, Floats, Bools]:
    """The times, estimates and censoring of `EventCheck`. Without `first`, events are repeated."""
    steps = np.unique([0.0, *times])
    if first is not None:
        return steps, first.kaplan_meier(steps), np.isin(steps, first.times[first.events == 0])
    events = np.bincount(np.searchsorted(steps, times), counts)
    return steps, np.cumsum(events / _at_risk(ends, steps)), np.isin(steps, ends)


def _grid(times: Floats) -> Floats:
    shares = np.linspace(0, 1, _STEPS + 1)[1:]
    return np.unique([*(times.max() * shares), *np.quantile(times, shares, method="lower")])


def _readings(times: Floats, grid: Floats | None) -> list[Floats]:
    """The ends of each subject's spells: their records, or the grid as far as they are followed."""
    if grid is None:
        return [np.unique(own[own > 0]) for own in times]
    return [np.append(grid[grid < last], last) if last else grid[:0] for last in times.max(axis=1)]


def _spells(
    data: Observations, theta: Floats, rng: np.random.Generator, name: str, readings: Sequence[Floats]
) -> _Spells:
    followed = np.flatnonzero([len(own) for own in readings])
    ends = np.full((len(followed), max(map(len, readings))), np.nan)
    schedules = []
    for row, subject in zip(ends, followed.tolist(), strict=True):
        row[: len(readings[subject])] = readings[subject]
        schedules.append(_read_at(data.data.schedules[data.schedule_of[subject]], name, readings[subject]))
    blank = IndividualData(tuple(schedules), np.arange(len(followed)), np.zeros(ends.shape))
    gains = simulated_arguments(Observations(data.population, [blank]), theta, rng)[..., FIRST_FURTHER]
    gains = _without_failures(gains)
    log_survival = np.logaddexp.reduce(-gains.cumsum(axis=2), axis=0) - np.log(len(gains))
    pooled = np.maximum(-np.diff(log_survival, axis=1, prepend=0.0), 0.0)
    starts = np.pad(ends[:, :-1], ((0, 0), (1, 0)))
    is_spell = ~np.isnan(ends)
    subjects = followed[np.nonzero(is_spell)[0]]
    return _Spells(subjects, starts[is_spell], ends[is_spell], gains[:, is_spell], pooled[is_spell])


def _without_failures(gains: Floats) -> Floats:
    """A simulated subject who has no solution takes the mean of the others in that place."""
    is_solved = np.isfinite(gains)
    means = np.sum(gains, axis=0, where=is_solved) / np.maximum(is_solved.sum(axis=0), 1)
    return np.minimum(np.where(is_solved, gains, means), _LARGEST_GAIN)


def _read_at(schedule: Schedule, name: str, times: Floats) -> Schedule:
    """The same doses and covariates, with no samples but those of this hazard at these times."""
    samples = [SampleEvent(time, name, column) for column, time in enumerate(times.tolist())]
    others = [event for event in schedule.events if type(event) is not SampleEvent]
    return schedule._replace(events=tuple(heapq.merge(samples, others, key=attrgetter("time"))))


def _simulated(
    spells: _Spells, ends: Floats, grid: Floats | None, repeated: bool, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The steps, and each trial's estimates there, (trials, steps). Exact times have a `grid`."""
    if grid is None:
        steps = np.unique([0.0, *spells.ends])
        weights = 1 / _at_risk(ends, spells.ends)
    else:
        steps = np.array([0.0, *grid[grid < ends[-1]], ends[-1]])
        weights = _mean_weights(ends, spells.starts, spells.ends)
    step_of = np.searchsorted(steps, spells.ends)

    def by_step(events: Floats) -> Floats:
        """What the events of each spell add to the estimate of the cumulative hazard."""
        return np.array([np.bincount(step_of, weights * row, len(steps)) for row in events])

    if repeated:
        return steps, by_step(rng.poisson(spells.gains).astype(np.float64)).cumsum(axis=1)
    if grid is None:
        failing = by_step(1.0 * (rng.standard_exponential(spells.gains.shape) < spells.pooled))
    else:
        at_risk = np.rint([len(ends), *(1 / _mean_weights(ends, steps[:-1], steps[1:]))]).astype(np.int64)
        chances = -np.expm1(-by_step(spells.pooled[None]))
        failing = rng.binomial(at_risk, chances, (len(spells.gains), len(steps))) / at_risk
    return steps, np.maximum(1 - failing, 0.0).cumprod(axis=1)


def _mean_weights(ends: Floats, lows: Floats, highs: Floats) -> Floats:
    """The mean, over each stretch of time, of 1 over the number who are followed."""
    edges = np.unique([0.0, *ends])
    integral = np.cumsum([0.0, *(np.diff(edges) / _at_risk(ends, edges[1:]))])
    means = (np.interp(highs, edges, integral) - np.interp(lows, edges, integral)) / (highs - lows)
    # Rounding spoils the mean over a very short stretch.
    return np.clip(means, 1 / _at_risk(ends, lows), 1 / _at_risk(ends, highs))
