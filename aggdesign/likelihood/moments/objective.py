"""The aggregate likelihood of several data sets, for any rule that predicts means and covariances."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.integration_error import DrawError, scatter_between
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.likelihood.moments.batches import Batch, in_batches, schedules_at_once
from aggdesign.likelihood.moments.censored import censored_terms
from aggdesign.likelihood.moments.gaussian import Moments, terms
from aggdesign.likelihood.moments.outcomes.groups import Group, samples_outcomes
from aggdesign.likelihood.moments.outcomes.terms import OutcomeTerms
from aggdesign.likelihood.moments.outcomes.warnings import approximations, check_possible, untold_variances
from aggdesign.likelihood.moments.scores import censored_scores, subject_scores
from aggdesign.likelihood.moments.summaries import on_error_scale, subject_groups, summarise
from aggdesign.likelihood.moments.variances_only import Marginals
from aggdesign.population.population import Population
from aggdesign.population.samples import samples_for
from aggdesign.study.datasets import Dataset, IndividualData, Summary
from aggdesign.study.design.schedule import SampleEvent, Schedule


class MomentRule(ABC):
    """Predicts a subject's means and covariances. It is all that the methods for summaries differ in.

    A rule never changes; a search that needs another is given a new one.

    Attributes:
        population: The model's parameters.
        samples: The number of draws or quadrature points; 0 if there are none.
    """

    population: Population
    samples: int = 0

    @abstractmethod
    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        """The moments on the scale of the residual error, with their derivatives in `theta`.

        Args:
            theta: The population parameters.
            solver: The model, bound to some schedules.
            rows: The places of the wanted schedules among the solver's. The moments have a row for each.
            strict: Where the model fails, raise an error that names the cause instead of giving NaN.
        """

    def redrawn(self, theta: Floats) -> Sequence["MomentRule"]:
        """The same rule with independent draws, where it has Monte Carlo error."""
        return ()

    def renewed(self, theta: Floats, objective: "MomentObjective") -> "MomentRule":
        """The rule for a further search from `theta`; this one if none is needed."""
        return self


class _BatchLikelihood(NamedTuple):
    """One batch's share of the objective.

    `score_covariance` works that out, where it is not four times the information.
    """

    ofv: float
    gradient: Floats
    information: Floats
    score_covariance: Callable[[], Floats] | None = None


class MomentObjective(Objective):
    """-2 log-likelihood of observed means and covariances (Välitalo 2021, equation 14).

    A group of n subjects with mean ȳ and covariance S adds n [ln det V + tr(V⁻¹ S) + (ȳ - μ)ᵀ V⁻¹ (ȳ - μ)],
    where the rule predicts μ and V. Individual data are summarised first, which leaves that sum unchanged.
    A simulated subject with values beyond a limit of quantification is fitted by M3, as in `censored.py`.
    A summary of responses, counts or scores has the likelihood of `outcomes/`.

    Args:
        rule: What predicts the moments.
        data: Summaries, individual data, or both.
        name: The method's name.

    Attributes:
        batches: All the summaries that hold an observation.
        is_alone: False where other data are fitted too, which may tell what these cannot.
        further_warnings: For `check` to give.
    """

    is_alone = True
    further_warnings: Warnings = ()

    def __init__(self, rule: MomentRule, data: Sequence[Dataset], name: str) -> None:
        self.population = rule.population
        self.rule = rule
        self.name = name
        self._first_rule = rule
        self._bind(data)
        if not self.batches:
            raise InputError("The data hold no observations", file=data[0].source)

    def __call__(self, theta: Floats) -> Evaluation:
        try:
            with np.errstate(all="ignore"):
                first, *others = self._likelihoods(theta)
        except np.linalg.LinAlgError:
            size = len(theta)
            return Evaluation(math.inf, np.zeros(size), np.zeros((size, size)))
        ofv, gradient, information, _ = first
        for other in others:
            ofv = ofv + other.ofv
            gradient = gradient + other.gradient
            information = information + other.information
        return Evaluation(ofv if math.isfinite(ofv) else math.inf, gradient, 2 * information)

    def predicted(self, theta: Floats, strict: bool = False) -> Iterator[tuple[Batch, Moments]]:
        """Each batch, with the moments of every schedule of its solver. `strict` is as for the rule."""
        for batch in self.batches:
            solver = batch.solver if batch.group is None else batch.group.solver
            moments = self.rule.moments(theta, solver, np.arange(len(solver.schedules)), strict)
            yield batch, moments if batch.group is None else batch.group.pooled(moments)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """Each subject is taken as normal, with the predicted moments."""
        if subjects is None:
            datasets = [dataset for dataset in self.data if isinstance(dataset, IndividualData)]
        else:
            datasets = [subjects]
        no_subjects = np.empty((0, len(theta)))
        return np.concatenate([no_subjects, *(self._scores(theta, dataset) for dataset in datasets)])

    def with_data(self, data: Sequence[Dataset]) -> "MomentObjective":
        """It starts from the first rule again, so that no fit depends on those before it."""
        other = copy.copy(self)
        other.rule = self._first_rule
        other._bind(data)
        return other

    def check(self, theta: Floats) -> Warnings:
        """The model must be solvable, and must give every observation some variance."""
        warnings = list(self.further_warnings)
        summaries = []
        outcomes = []
        for batch, moments in self.predicted(theta, strict=True):
            warnings += batch.solver.caveats(self.population.mu(theta))
            if batch.group is None:
                warnings += _zero_variances(batch, moments)
                continue
            summaries.append(batch.summaries[0])
            outcomes.append(_outcome_terms(batch, moments))
            check_possible(summaries[-1], outcomes[-1], moments.mean[0], self.population.model.independent)
        if not math.isfinite(self(theta).ofv):
            raise ComputationError(
                "The predicted covariance of the observations is singular at the starting values. "
                "Start the residual error above 0."
            )
        if outcomes:
            warnings += approximations(summaries, outcomes)
        if outcomes and self.is_alone:
            warnings += untold_variances(self.population.names, outcomes, self._informed_by_others(theta))
        return tuple(dict.fromkeys(warnings))

    def may_be_separated(self) -> bool:
        """Means inside their range are not. A search that runs away from them lacks identifiability.

        The spread of a score may still show that a category was never seen.
        """
        for batch in self.batches:
            if batch.group is None:
                continue
            largest = batch.group.largest
            summary = batch.summaries[0]
            means = summary.mean[: len(largest)]
            has_spread = ~np.isnan(summary.variance[: len(largest)])
            is_graded = np.isfinite(largest) & (largest > 1)
            if ((means == 0) | (means >= largest) | (is_graded & has_spread)).any():
                return True
        return False

    def refresh(self, theta: Floats) -> bool:
        """Let the rule renew itself, as by taking more draws."""
        earlier_rule = self.rule
        self.rule = earlier_rule.renewed(theta, self)
        return self.rule is not earlier_rule

    def score_covariance(self, theta: Floats) -> Floats:
        """Individuals show theirs. For summaries it is what the model implies."""
        total = super().score_covariance(theta)
        of_summaries = copy.copy(self)
        of_summaries._bind([dataset for dataset in self.data if not isinstance(dataset, IndividualData)])
        for likelihood in of_summaries._likelihoods(theta):
            if likelihood.score_covariance is None:
                total += 4 * likelihood.information
            else:
                total += likelihood.score_covariance()
        return total

    def draw_error(self, theta: Floats) -> DrawError | None:
        """The scatter between this objective and the same with independent draws."""
        redrawn_rules = self.rule.redrawn(theta)
        if not redrawn_rules:
            return None
        evaluations = [self(theta)]
        for rule in redrawn_rules:
            redrawn = copy.copy(self)
            redrawn.rule = rule
            evaluations.append(redrawn(theta))
        ofv = np.array([evaluation.ofv for evaluation in evaluations])
        gradients = np.array([evaluation.gradient for evaluation in evaluations])
        return scatter_between(ofv, gradients, self.rule.samples)

    def _bind(self, data: Sequence[Dataset]) -> None:
        self.data = tuple(data)
        summaries: list[Summary] = []
        for dataset in data:
            if isinstance(dataset, IndividualData):
                summaries += summarise(self.population.model, dataset).summaries
            else:
                summaries += dataset.summaries
        self.batches = in_batches(self.population, summaries)
        self.is_composite = any(batch.group is not None for batch in self.batches)

    def _informed_by_others(self, theta: Floats) -> Bools:
        """The parameters on which the summaries of normal errors bear."""
        is_informed = np.zeros(len(theta), np.bool_)
        for batch, likelihood in zip(self.batches, self._likelihoods(theta), strict=True):
            if batch.group is None:
                is_informed |= likelihood.information.diagonal() > 0
        return is_informed

    def _likelihoods(self, theta: Floats) -> Iterator[_BatchLikelihood]:
        for batch, moments in self.predicted(theta):
            residuals = batch.means - moments.mean.take(batch.rows, 0)
            # `argmax` finds any NaN, and on so small an array is several times as quick as `max`.
            model_failed = math.isnan(moments.mean.item(moments.mean.argmax()))
            if model_failed:
                size = len(theta)
                yield _BatchLikelihood(math.inf, np.zeros(size), np.zeros((size, size)))
            elif batch.group is not None:
                outcomes = _outcome_terms(batch, moments)
                score_covariance = partial(outcomes.score_covariance, partial(batch.group.simulate, theta))
                yield _BatchLikelihood(*outcomes.loss(), outcomes.information(), score_covariance)
            elif batch.sides is not None:
                ofv, gradient, information = censored_terms(moments, batch.rows, residuals, batch.sides)
                yield _BatchLikelihood(float(ofv[0]), gradient[0], information[0])
            elif batch.spreads is not None and batch.spreads.ndim == 2:
                marginals = Marginals.of(moments, batch.rows, batch.counts, residuals, batch.spreads)
                yield _BatchLikelihood(
                    marginals.ofv, marginals.gradient(), marginals.information(), marginals.score_covariance
                )
            else:
                ofv, gradient, information = terms(
                    moments, batch.rows, batch.counts, residuals, batch.spreads
                )
                yield _BatchLikelihood(float(ofv[0]), gradient[0], information[0])

    def _scores(self, theta: Floats, data: IndividualData) -> Floats:
        solver = self.population.predictor.bind(data.schedules)
        samples = samples_for(solver)
        values = on_error_scale(self.population.model, data, data.values, samples)[:, : solver.columns]
        groups = list(subject_groups(data, values))
        step = schedules_at_once(len(theta), solver.columns)
        scores = np.zeros((len(values), len(theta)))
        all_sides = data.sides
        for start in range(0, len(groups), step):
            some_groups = groups[start : start + step]
            schedules = data.schedule_of[[rows[0] for rows in some_groups]]
            moments = self.rule.moments(theta, solver, schedules)
            for rows, *of_schedule in zip(some_groups, *moments, strict=True):
                sides = all_sides[rows, : solver.columns]
                schedule = data.schedules[data.schedule_of[rows[0]]]
                if samples_outcomes(self.population.model, schedule):
                    scores[rows] = self._outcome_scores(schedule, Moments(*of_schedule), values[rows])
                elif not sides.any():
                    scores[rows] = subject_scores(Moments(*of_schedule), values[rows])
                else:
                    scores[rows] = censored_scores(Moments(*of_schedule), values[rows], sides)
        return scores

    def _outcome_scores(self, schedule: Schedule, moments: Moments, values: Floats) -> Floats:
        """Of subjects who are summarised together. Only the size of their summary plays a part."""
        size = len(schedule.samples)
        no_spread = np.zeros((size, size))
        summary = Summary("", len(values), schedule, values[0, :size], no_spread[0], no_spread)
        return OutcomeTerms(summary, moments, Group(self.population, summary).largest).scores(values)


def _outcome_terms(batch: Batch, moments: Moments) -> OutcomeTerms:
    assert batch.group is not None
    return OutcomeTerms(batch.summaries[0], Moments(*(part[0] for part in moments)), batch.group.largest)


def _zero_variances(batch: Batch, moments: Moments) -> Iterator[WarningText]:
    """`zero_variance` for each observation of the batch that the model gives no variance."""
    has_no_variance = (np.einsum("gii->gi", moments.variance) < LEAST_VARIANCE)[batch.rows]
    is_measured = ~np.isnan(batch.means)
    if batch.sides is not None:
        is_measured &= batch.sides == 0
    for group, column in np.argwhere(has_no_variance & is_measured).tolist():
        summary = batch.summaries[group]
        predicted = moments.mean[batch.rows[group], column]
        agrees = summary.mean[column] == predicted and not summary.variance[column] > 0
        row = None if summary.rows is None else summary.rows[column]
        yield zero_variance(summary.schedule.samples[column], summary.source, row, agrees)


def zero_variance(sample: SampleEvent, source: str, row: int | None, agrees: bool) -> WarningText:
    """Refuse an observation that the model gives no variance, or only warn if it was simulated so.

    Args:
        sample: The observation's time and output.
        source: The file that it came from.
        row: Its line in that file; None if it was simulated.
        agrees: Whether it is exactly as predicted.
    """
    cause = f"The predicted variance of {sample.output} at time {sample.time:g} is zero"
    if row is None and agrees:
        return WarningText(WarningKind.SAMPLING_TIMES, f"{cause}, so that sample carries no information.")
    fix = (
        "Give the output an additive error on the natural scale, or leave the sample out (MDV = 1 in records)"
    )
    place = "" if row is None else f"row {row}"
    raise InputError(f"{cause}, because the prediction is 0", fix, place, source)
