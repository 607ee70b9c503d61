"""A quick score over many drawn generators: one scoring step stands for each refit.

A refit for every draw and candidate would take hours. But a draw's fit to a candidate lies near its fit to
another design, its centre. At the centre, the candidate's expected data give the objective a gradient g and
the information M. The fit is then about M⁻¹ g / 2 away, and has the covariance M⁻¹.

The candidates of a batch share most of their times. So each draw's means and covariances are worked out once,
for all the distinct samples together, and each candidate takes its own rows and columns of them.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.optimiser.step import LINEAR
from aggdesign.generators.expected import observed
from aggdesign.likelihood.moments.first_order import FirstOrderRule
from aggdesign.likelihood.moments.gaussian import Moments, terms
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.search.criteria.factorisation import inverse
from aggdesign.search.criteria.interest import dosing_key
from aggdesign.search.design import Design, Group
from aggdesign.search.scoring.refitting import RefitScorer
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.study import Arm

_ENTRIES_AT_ONCE = 2**22
"""Of the covariances' derivatives, over all draws."""
_MOST_ADDED_SAMPLES = 48
"""That the other candidates of a batch may add to those of the first."""
_MOST_KEPT = 64
_LONGEST_STEP = 5.0
"""On a log scale. Anything longer is as bad as can be."""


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


class _Slopes(NamedTuple):
    """Of the objective at each centre. NaN where it cannot be worked out.

    Attributes:
        gradient: (draws, ..., parameters).
        information: (draws, ..., parameters, parameters).
    """

    gradient: Floats
    information: Floats


class _Aims(NamedTuple):
    """The quantities of interest at each centre, over their reference values there.

    Attributes:
        values: (draws, 1, quantities).
        gradients: (draws, 1, quantities, parameters).
    """

    values: Floats
    gradients: Floats


class LinearisedScorer(CriterionScorer):
    """The mean over drawn generators of about what `RefitScorer` gives under each.

    Scores are logarithms, so a few wild draws do not dominate their mean.

    Args:
        stated: The scorer under the generator as stated. It gives the criterion, the steps and the faults.
        centres: One for each draw.
        worst: The score of a draw that fails. No draw scores less.
    """

    def __init__(self, stated: RefitScorer, centres: Sequence[Centre], worst: float) -> None:
        self.stated = stated
        self.problem = stated.problem
        self.criterion = stated.criterion
        self.centres = centres
        self.worst = worst
        self.budget = stated.budget
        self.step = stated.step
        self.tolerance = stated.tolerance
        self._rule = FirstOrderRule(stated.population, stated.method.name != "fo")
        self._thetas = np.array([centre.theta for centre in centres])[:, None]
        self._free = np.array([centre.free for centre in centres])[:, None]
        self._slopes: dict[Hashable, _Slopes] = {}
        self._aims: dict[Hashable, _Aims] = {}

    def score(self, design: Design) -> float:
        """-inf if it is as bad as can be under every draw."""
        return self.score_as_sampled(design, design)

    def score_as_sampled(self, design: Design, sampled: Design) -> float:
        """The score of a design whose subjects are in fact sampled as these groups are."""
        return float(self._scores(design, sampled, [group.times for group in sampled]))

    def score_times(self, design: Design, times: Sequence[Floats]) -> Floats:
        """A group whose times stay the same is worked out once."""
        return self._scores(design, design, times)

    def fault_in(self, design: Design) -> str:
        """That under the generator as stated."""
        return self.stated.fault_in(design)

    @np.errstate(all="ignore")
    def _scores(self, design: Design, sampled: Design, times: Sequence[Floats]) -> Floats:
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in times))
        draws, _, size = self._thetas.shape
        gradient = np.zeros((draws, *shape, size))
        information = np.zeros((draws, *shape, size, size))
        for group, block in zip(sampled, times, strict=True):
            slopes = self._of_group(group, block.reshape(-1, block.shape[-1]))
            leading = (draws, *(1,) * (len(shape) + 1 - block.ndim), *block.shape[:-1])
            gradient += group.subjects * slopes.gradient.reshape(*leading, size)
            information += group.subjects * slopes.information.reshape(*leading, size, size)
        slopes = _Slopes(gradient.reshape(draws, -1, size), information.reshape(draws, -1, size, size))
        if self.criterion.includes_bias:
            scores = self._by_errors(design, slopes)
        else:
            scores = self._by_information(design, slopes.information)
        is_usable = scores > self.worst
        means = np.where(is_usable, scores, self.worst).mean(axis=0)
        return np.where(is_usable.any(axis=0), means, -math.inf).reshape(shape)

    def _with_held(self, information: Floats) -> Floats:
        """A parameter at a bound counts as known."""
        both_free = self._free[..., None] & self._free[..., None, :]
        held = ~self._free[..., None] * np.eye(information.shape[-1]) * self.criterion.held_information
        return np.where(both_free, information, held)

    def _by_information(self, design: Design, information: Floats) -> Floats:
        """(draws, candidates)."""
        prior = 0.0 if self.stated.prior is None else self.stated.prior
        pairs = zip(self.centres, self._with_held(information + prior), strict=True)
        return np.array([centre.scorer.criterion.for_design(design).values(own) for centre, own in pairs])

    def _by_errors(self, design: Design, slopes: _Slopes) -> Floats:
        """(draws, candidates). A positive parameter takes its step on the log scale, where it holds further."""
        covariance = inverse(self._with_held(slopes.information))
        steps = -(covariance @ (self._free * slopes.gradient)[..., None])[..., 0] / 2
        is_logged = space_of(self.stated.population).links != LINEAR
        log_steps = np.where(is_logged, steps / self._thetas, 0.0).clip(-_LONGEST_STEP, _LONGEST_STEP)
        steps = np.where(is_logged, self._thetas * np.expm1(log_steps), steps)
        aims = self._aims_of(design)
        biases = aims.values - 1 + (aims.gradients @ steps[..., None])[..., 0]
        gradients = aims.gradients * np.exp(log_steps)[..., None, :]
        variances = ((gradients @ covariance) * gradients).sum(axis=-1)
        return -np.log((biases**2 + variances).mean(axis=-1))

    def _aims_of(self, design: Design) -> _Aims:
        key = dosing_key(design) if self.stated.targets.following else None
        if key not in self._aims:
            _make_room(self._aims)
            values = []
            gradients = []
            for centre in self.centres:
                quantities, truth = centre.scorer.targets.of(design)
                interest = quantities.at(centre.theta)
                values.append([interest.values / truth])
                gradients.append([interest.gradients / truth[:, None]])
            self._aims[key] = _Aims(np.array(values), np.array(gradients))
        return self._aims[key]

    def _of_group(self, group: Group, times: Floats) -> _Slopes:
        """For one subject of a group, at each candidate's times (candidates, samples)."""
        key = dosing_key((group,)), group.outputs.tobytes(), times.tobytes()
        if key in self._slopes:
            return self._slopes[key]
        draws, _, size = self._thetas.shape
        most = max(_ENTRIES_AT_ONCE // (draws * size * times.shape[1] ** 2), 1)
        batches = [self._of_batch(group, batch) for batch in _batches(group.outputs, times, most)]
        slopes = _Slopes(*(np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)))
        if len(times) == 1:
            _make_room(self._slopes)
            self._slopes[key] = slopes
        return slopes

    def _of_batch(self, group: Group, batch: "_Batch") -> _Slopes:
        together = group._replace(outputs=batch.outputs, times=batch.times)
        strata = self.stated.source.strata(self.problem.arm_of(together))
        for centre in self.centres if len(strata) > 1 else ():
            centre.scorer.source.strata(group.arm)  # It shares its subjects out between them.
        parts = [(share, self._of_stratum(arm, batch)) for share, arm in strata]
        gradient = sum(share * slopes.gradient for share, slopes in parts)
        information = sum(share * slopes.information for share, slopes in parts)
        return _Slopes(np.asarray(gradient), np.asarray(information))

    def _of_stratum(self, arm: Arm, batch: "_Batch") -> _Slopes:
        population = self.stated.population
        errors = ResidualErrors(arm.schedule, self.stated.source.outputs)
        transforms = [population.model.outputs[sample.output].transform for sample in arm.schedule.samples]
        solver = population.predictor.bind((arm.schedule,))
        only_row = np.zeros(1, dtype=np.int64)
        draws = len(self.centres)
        means = np.full((draws, len(batch.times)), np.inf)  # A draw that fails is infinitely far off.
        scatters = np.zeros((*means.shape, len(batch.times)))
        predicted = []
        for number, centre in enumerate(self.centres):
            predicted.append(self._rule.moments(centre.theta, solver, only_row))
            try:
                curves = centre.scorer.source.at(arm, batch.outputs, batch.times)
                means[number], scatters[number] = observed(curves, errors, transforms).moments()
            except AggdesignError:
                continue
        model = Moments(*map(np.concatenate, zip(*predicted, strict=True)))
        residuals = np.where(np.isnan(model.mean), np.inf, means - model.mean)

        columns = batch.columns
        pairs = (..., columns[:, :, None], columns[:, None, :])
        own = Moments(
            _as_rows(model.mean[:, columns]),
            _as_rows(model.variance[pairs]),
            _as_rows(model.mean_slopes[..., columns].swapaxes(1, 2)),
            _as_rows(model.variance_slopes[pairs].swapaxes(1, 2)),
        )
        count = len(own.mean)
        sums = terms(
            own, np.arange(count), np.ones(count), _as_rows(residuals[:, columns]), _as_rows(scatters[pairs]), count
        )
        sums.information[~np.isfinite(sums.ofv)] = np.nan
        return _Slopes(*(part.reshape(draws, -1, *part.shape[1:]) for part in sums[1:]))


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


_Sample = tuple[int, float, int]
"""Its output, its time, and how many replicates come before it."""


def _batches(outputs: Ints, times: Floats, most: int) -> Iterator[_Batch]:
    """The candidates (candidates, samples) in their order, at most so many at once."""
    candidates: list[list[_Sample]] = []
    distinct: set[_Sample] = set()
    for row in times.tolist():
        pairs = list(zip(outputs.tolist(), row, strict=True))
        samples = [(*pair, pairs[:index].count(pair)) for index, pair in enumerate(pairs)]
        if len(candidates) == most or len(distinct.union(samples)) > len(samples) + _MOST_ADDED_SAMPLES:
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


def _as_rows(array: Floats) -> Floats:
    """With the axes of the draws and the candidates as one."""
    return np.ascontiguousarray(array).reshape(-1, *array.shape[2:])


def _make_room(cache: dict[Hashable, _Slopes] | dict[Hashable, _Aims]) -> None:
    if len(cache) >= _MOST_KEPT:
        del cache[next(iter(cache))]
