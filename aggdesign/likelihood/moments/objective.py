"""The aggregate likelihood of several data sets, for any rule that predicts means and covariances."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.integration_error import DrawError, noise_between
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.likelihood.moments.gaussian import Moments, terms
from aggdesign.likelihood.moments.summaries import on_error_scale, pooled, summarise
from aggdesign.likelihood.moments.variances_only import Marginals
from aggdesign.observation.residual import samples_for
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import SampleEvent

_ENTRIES_AT_ONCE = 2**21


class MomentRule(ABC):
    """Predicts means and covariances.

    A rule never changes; a search that needs another is given a new one.
    """

    population: Population
    samples: int = 0

    @abstractmethod
    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        """On these schedules of the solver. NaN where the model fails, or an error if `strict`."""

    def rivals(self, theta: Floats) -> Sequence["MomentRule"]:
        """The same rule with independent draws, where it has Monte Carlo error."""
        return ()

    def renewed(self, theta: Floats, objective: "MomentObjective") -> "MomentRule":
        """The rule for a further search from `theta`; this one if none is needed."""
        return self


class _Batch(NamedTuple):
    """Summaries of one kind, padded with NaN, and the schedules that they need."""

    summaries: list[Summary]
    solver: Solver
    rows: Ints
    counts: Floats
    means: Floats
    spreads: Floats | None
    """Covariance matrices or variances; None where every group is one subject."""


class MomentObjective(Objective):
    def __init__(self, rule: MomentRule, data: Sequence[Dataset], name: str) -> None:
        self.population, self.rule, self._first_rule, self.name = rule.population, rule, rule, name
        self._bind(data)
        if not self.batches:
            raise InputError("The data hold no observations", file=data[0].source)

    def _bind(self, data: Sequence[Dataset]) -> None:
        self.data, model = tuple(data), self.population.model
        parts = [summarise(model, one) if isinstance(one, IndividualData) else one for one in data]
        kinds: dict[tuple[bool, int], list[Summary]] = {}
        for summary in (summary for part in parts for summary in part.summaries):
            used = np.flatnonzero(~np.isnan(summary.mean))
            if len(used):
                kinds.setdefault((summary.covariance is None, int(used[-1]) // 8), []).append(summary)
        self.batches = []
        for (_, eighths), summaries in kinds.items():
            step = max(1, _ENTRIES_AT_ONCE // ((1 + len(self.population.names)) * (8 * eighths + 8) ** 2))
            self.batches += [self._batch(summaries[at : at + step]) for at in range(0, len(summaries), step)]

    def _batch(self, summaries: list[Summary]) -> _Batch:
        schedules = {id(summary.schedule): summary.schedule for summary in summaries}
        place = {key: index for index, key in enumerate(schedules)}
        solver = self.population.predictor.bind(list(schedules.values()))
        width, matrices = solver.columns, summaries[0].covariance is not None
        means = np.full((len(summaries), width), np.nan)
        spreads = np.zeros((*means.shape, width) if matrices else means.shape)
        for row, summary in enumerate(summaries):
            size = min(width, len(summary.mean))
            means[row, :size] = summary.mean[:size]
            if summary.covariance is None:
                spreads[row, :size] = summary.variance[:size]
            else:
                spreads[row, :size, :size] = summary.covariance[:size, :size]
        counts = np.array([summary.subjects for summary in summaries], dtype=np.float64)
        rows = np.array([place[id(summary.schedule)] for summary in summaries])
        return _Batch(
            summaries,
            solver,
            rows,
            counts,
            means,
            None if matrices and not np.nansum(np.abs(spreads)) else spreads,
        )

    def with_data(self, data: Sequence[Dataset]) -> "MomentObjective":
        other = copy.copy(self)
        other.rule = self._first_rule
        other._bind(data)
        return other

    def predicted(self, theta: Floats, strict: bool = False) -> Iterator[tuple[_Batch, Moments]]:
        for batch in self.batches:
            yield (
                batch,
                self.rule.moments(theta, batch.solver, np.arange(len(batch.solver.schedules)), strict),
            )

    def _parts(self, theta: Floats) -> Iterator[tuple[float, Floats, Floats, Marginals | None]]:
        for batch, moments in self.predicted(theta):
            residuals = batch.means - moments.mean.take(batch.rows, 0)
            if math.isnan(moments.mean.max()):
                yield math.inf, np.zeros(len(theta)), np.zeros((len(theta),) * 2), None
            elif batch.spreads is not None and batch.spreads.ndim == 2:
                found = Marginals.of(moments, batch.rows, batch.counts, residuals, batch.spreads)
                yield found.ofv, found.gradient(), found.information(), found
            else:
                ofv, gradient, information = terms(
                    moments, batch.rows, batch.counts, residuals, batch.spreads
                )
                yield float(ofv[0]), gradient[0], information[0], None

    def __call__(self, theta: Floats) -> Evaluation:
        try:
            with np.errstate(all="ignore"):
                (ofv, gradient, information, _), *others = self._parts(theta)
        except np.linalg.LinAlgError:
            return Evaluation(math.inf, np.zeros(len(theta)), np.zeros((len(theta),) * 2))
        for part in others:
            ofv, gradient, information = ofv + part[0], gradient + part[1], information + part[2]
        return Evaluation(ofv if math.isfinite(ofv) else math.inf, gradient, 2 * information)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        given = (
            [one for one in self.data if isinstance(one, IndividualData)] if subjects is None else [subjects]
        )
        return np.concatenate([np.empty((0, len(theta))), *(self._scores(theta, one) for one in given)])

    def _scores(self, theta: Floats, data: IndividualData) -> Floats:
        solver = self.population.predictor.bind(data.schedules)
        values = on_error_scale(self.population.model, data, data.values, samples_for(solver))[
            :, : solver.columns
        ]
        scores, groups = np.zeros((len(values), len(theta))), list(pooled(data, values))
        step = max(1, _ENTRIES_AT_ONCE // ((1 + len(theta)) * solver.columns**2))
        for start in range(0, len(groups), step):
            some = groups[start : start + step]
            moments = self.rule.moments(theta, solver, data.schedule_of[[rows[0] for rows in some]])
            for rows, *own in zip(some, *moments, strict=True):
                scores[rows] = subject_scores(Moments(*own), values[rows])
        return scores

    def score_covariance(self, theta: Floats) -> Floats:
        """Individuals show theirs. For summaries it is what the model implies."""
        total = super().score_covariance(theta)
        summaries = copy.copy(self)
        summaries._bind([one for one in self.data if not isinstance(one, IndividualData)])
        for _, _, information, marginals in summaries._parts(theta):
            total += 4 * information if marginals is None else marginals.score_covariance()
        return total

    def check(self, theta: Floats) -> tuple[str, ...]:
        notes: list[str] = []
        for batch, moments in self.predicted(theta, strict=True):
            notes += batch.solver.caveats(self.population.mu(theta))
            empty = (np.einsum("gii->gi", moments.variance) < LEAST_VARIANCE)[batch.rows] & ~np.isnan(
                batch.means
            )
            for group, column in np.argwhere(empty).tolist():
                summary = batch.summaries[group]
                agrees = (
                    summary.mean[column] == moments.mean[batch.rows[group], column]
                    and not summary.variance[column] > 0
                )
                notes.append(
                    zero_variance(
                        summary.schedule.samples[column],
                        summary.source,
                        None if summary.rows is None else summary.rows[column],
                        agrees,
                    )
                )
        if not math.isfinite(self(theta).ofv):
            raise ComputationError(
                "The predicted covariance of the observations is singular at the starting values. "
                "Start the residual error above 0."
            )
        return tuple(dict.fromkeys(notes))

    def draw_error(self, theta: Floats) -> DrawError | None:
        others = []
        for rule in self.rule.rivals(theta):
            others.append(copy.copy(self))
            others[-1].rule = rule
        if not others:
            return None
        evaluations = [one(theta) for one in (self, *others)]
        ofv = np.array([one.ofv for one in evaluations])
        return noise_between(ofv, np.array([one.gradient for one in evaluations]), self.rule.samples)

    def refresh(self, theta: Floats) -> bool:
        before, self.rule = self.rule, self.rule.renewed(theta, self)
        return self.rule is not before


def subject_scores(moments: Moments, values: Floats) -> Floats:
    """Each subject's gradient, given the moments of their one schedule."""
    kept = np.flatnonzero(~np.isnan(values[0]) & ~(moments.variance.diagonal() < LEAST_VARIANCE))
    scale = moments.variance.diagonal()[kept] ** -0.5
    scales = np.outer(scale, scale)
    precision = np.linalg.inv(moments.variance[np.ix_(kept, kept)] * scales)
    slopes = moments.variance_slopes[:, kept[:, None], kept] * scales
    weighted = (values[:, kept] - moments.mean[kept]) * scale @ precision
    squares = ((weighted @ slopes) * weighted).sum(axis=2).T
    return (
        (slopes * precision).sum(axis=(1, 2))
        - squares
        - 2 * weighted @ (moments.mean_slopes[:, kept] * scale).T
    )


def zero_variance(sample: SampleEvent, source: str, row: int | None, agrees: bool) -> str:
    """Refuse an observation that the model gives no variance, unless it was simulated and is just as
    predicted.
    """
    cause = f"The predicted variance of {sample.output} at time {sample.time:g} is zero"
    if row is None and agrees:
        return f"{cause}, so that sample carries no information."
    fix = (
        "Give the output an additive error on the natural scale, or leave the sample out (MDV = 1 in records)"
    )
    raise InputError(
        f"{cause}, because the prediction is 0", fix, "" if row is None else f"row {row}", source
    )
