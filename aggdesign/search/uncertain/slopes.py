"""The gradient and the information of many candidates' expected data, under many drawn generators.

The candidates of a batch share most of their times. So each draw's means and covariances are worked out once,
for all the distinct samples together, and each candidate takes its own rows and columns of them.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import AggdesignError
from aggdesign.generators.expected import observed
from aggdesign.likelihood.methods.first_order import FirstOrder
from aggdesign.likelihood.moments.first_order import FirstOrderRule
from aggdesign.likelihood.moments.gaussian import Moments, terms
from aggdesign.observation.assay import assay_range
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.search.design import Group
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.study import Arm

_ENTRIES_AT_ONCE = 2**22
"""Of the covariances' derivatives, over all draws."""
_MOST_ADDED_SAMPLES = 48
"""That the other candidates of a batch may add to those of the first."""
_NEGLIGIBLE_CHANCE = 1e-6

_Sample = tuple[int, float, int]
"""Its output, its time, and how many replicates come before it."""


class Centre(NamedTuple):
    """One draw, with the fit that its other fits are taken to lie near.

    Attributes:
        scorer: Under that generator.
        theta: On the natural scale, (parameters,).
        free: The parameters that are not at a bound there.
    """

    scorer: RefitScorer
    theta: Floats
    free: Bools


class Slopes(NamedTuple):
    """Of the objective at each centre.

    Attributes:
        gradient: (draws, candidates, parameters).
        information: (draws, candidates, parameters, parameters). NaN where the objective is not finite.
    """

    gradient: Floats
    information: Floats


class _Batch(NamedTuple):
    """Candidates that are worked out together.

    Attributes:
        outputs: Of their distinct samples, in order of output, (distinct,).
        times: Of the same. The replicates of one candidate are distinct, as their errors differ.
        columns: Where each candidate's samples are among those, (candidates, samples).
    """

    outputs: Ints
    times: Floats
    columns: Ints


class _Generated(NamedTuple):
    """The expected data of a batch's distinct samples.

    Attributes:
        means: (draws, distinct). They are infinite for a draw that cannot be simulated.
        covariances: (draws, distinct, distinct).
        chances: Of being above the limit of quantification, (draws, distinct).
    """

    means: Floats
    covariances: Floats
    chances: Floats


def slopes_at(centres: Sequence[Centre], group: Group, times: Floats) -> Slopes:
    """For one subject of a group, at each candidate's times (candidates, samples)."""
    entries = len(centres) * len(centres[0].theta) * times.shape[1] ** 2
    batches = _batches(group.outputs, times, max(_ENTRIES_AT_ONCE // entries, 1))
    by_batch = [_of_batch(centres, group, batch) for batch in batches]
    return Slopes(*(np.concatenate(parts, axis=1) for parts in zip(*by_batch, strict=True)))


def _batches(outputs: Ints, times: Floats, most: int) -> Iterator[_Batch]:
    """The candidates in their order, at most so many at once."""
    candidates: list[list[_Sample]] = []
    distinct: set[_Sample] = set()
    for row in times.tolist():
        pairs = list(zip(outputs.tolist(), row, strict=True))
        samples = [(*pair, pairs[:index].count(pair)) for index, pair in enumerate(pairs)]
        is_full = len(candidates) == most or len(distinct.union(samples)) > len(row) + _MOST_ADDED_SAMPLES
        if is_full:
            yield _batch_of(candidates, distinct)
            candidates = []
            distinct = set()
        candidates.append(samples)
        distinct.update(samples)
    yield _batch_of(candidates, distinct)


def _batch_of(candidates: Sequence[Sequence[_Sample]], distinct: set[_Sample]) -> _Batch:
    column_of = {sample: column for column, sample in enumerate(sorted(distinct))}
    outputs, times, _ = map(np.array, zip(*column_of, strict=True))
    return _Batch(outputs, times, np.array([[column_of[sample] for sample in own] for own in candidates]))


def _of_batch(centres: Sequence[Centre], group: Group, batch: _Batch) -> Slopes:
    scorer = centres[0].scorer
    together = scorer.problem.arm_of(group._replace(outputs=batch.outputs, times=batch.times))
    shares, arms = zip(*scorer.source.strata(together), strict=True)
    if len(arms) > 1:
        for centre in centres:
            centre.scorer.source.strata(together)  # It then shares its subjects out between them.
    by_stratum = [_of_stratum(centres, arm, batch) for arm in arms]
    return Slopes(*(np.tensordot(shares, parts, 1) for parts in zip(*by_stratum, strict=True)))


def _of_stratum(centres: Sequence[Centre], arm: Arm, batch: _Batch) -> Slopes:
    model = _predicted(centres, arm)
    generated = _generated(centres, arm, batch)
    columns = batch.columns
    pairs = (..., columns[:, :, None], columns[:, None, :])
    moments = Moments(
        _as_rows(model.mean[:, columns]),
        _as_rows(model.variance[pairs]),
        _as_rows(model.mean_slopes[..., columns].swapaxes(1, 2)),
        _as_rows(model.variance_slopes[pairs].swapaxes(1, 2)),
    )
    residuals = _as_rows(np.where(np.isnan(model.mean), np.inf, generated.means - model.mean)[:, columns])
    shares, is_quantified = _patterns(_as_rows(generated.chances[:, columns]))
    count, patterns = shares.shape
    sums = terms(
        moments,
        rows=np.arange(count).repeat(patterns),
        counts=shares.ravel(),
        residuals=_as_rows(np.where(is_quantified, residuals[:, None], np.nan)),
        scatters=_as_rows(generated.covariances[pairs]).repeat(patterns, axis=0),
        sums=count,
    )
    sums.information[~np.isfinite(sums.ofv)] = np.nan
    shape = (len(centres), len(columns), len(centres[0].theta))
    return Slopes(sums.gradient.reshape(shape), sums.information.reshape(*shape, -1))


def _predicted(centres: Sequence[Centre], arm: Arm) -> Moments:
    """The model's moments of an arm's samples, with a row for each centre."""
    scorer = centres[0].scorer
    assert isinstance(scorer.method, FirstOrder)
    rule = FirstOrderRule(scorer.population, scorer.method.interaction)
    solver = scorer.population.predictor.bind((arm.schedule,))
    only_row = np.zeros(1, dtype=np.int64)
    by_centre = [rule.moments(centre.theta, solver, only_row) for centre in centres]
    return Moments(*map(np.concatenate, zip(*by_centre, strict=True)))


def _generated(centres: Sequence[Centre], arm: Arm, batch: _Batch) -> _Generated:
    scorer = centres[0].scorer
    model = scorer.problem.study.model
    errors = ResidualErrors(arm.schedule, scorer.source.outputs)
    limits = assay_range(arm.schedule, scorer.source.outputs, model.outputs)
    transforms = [model.outputs[sample.output].transform for sample in arm.schedule.samples]
    shape = (len(centres), len(batch.times))
    generated = _Generated(np.full(shape, np.inf), np.zeros((*shape, shape[1])), np.ones(shape))
    for number, centre in enumerate(centres):
        with suppress(AggdesignError):
            curves = centre.scorer.source.at(arm, batch.outputs, batch.times)
            subjects = observed(curves, errors, transforms, limits)
            generated.means[number], generated.covariances[number] = subjects.moments()
            if subjects.chances is not None:
                generated.chances[number] = subjects.chances
    return generated


def _patterns(chances: Floats) -> tuple[Floats, Bools]:
    """The sets of samples that a subject may have above their limits, as `by_quantified` takes them.

    Args:
        chances: Of each sample, (rows, samples).

    Returns:
        The share of subjects with each set, (rows, sets), and its samples, (rows, sets, samples).
    """
    chances = np.where(chances > _NEGLIGIBLE_CHANCE, chances, 0.0)
    levels = np.sort(chances, axis=1)
    shares = np.diff(levels, axis=1, prepend=0.0)
    occurs = shares.any(axis=0) | (np.arange(shares.shape[1]) == 0)
    shares = shares[:, occurs]
    return shares, (chances[:, None, :] >= levels[:, occurs, None]) & (shares[..., None] > 0)


def _as_rows(array: Floats) -> Floats:
    """With its first two axes as one."""
    return np.ascontiguousarray(array).reshape(-1, *array.shape[2:])
