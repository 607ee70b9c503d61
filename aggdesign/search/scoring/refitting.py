"""The scorer under a generator: the model is refitted to each candidate's expected data."""

import math
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress

import numpy as np

from aggdesign.assess.prior import prior_information
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import AggdesignError, ComputationError, InputError
from aggdesign.estimate.covariance import is_definite, sandwich
from aggdesign.estimate.hessian import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.generators.expected import observed
from aggdesign.generators.quantified import by_quantified
from aggdesign.generators.registry import on_source
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.observation.assay import assay_range
from aggdesign.observation.distribution import Ability
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.search.criteria.interest import dosing_key
from aggdesign.search.design import Design, Group
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.gradient_covariance import Stratum, expected_gradients, gradient_covariance
from aggdesign.search.scoring.scorer import CriterionScorer
from aggdesign.search.scoring.truth import Targets
from aggdesign.study.datasets import AggregateData, Summary

_FIT_TOLERANCE = 1e-4
_MOST_ITERATIONS = 60
_BUDGET_A_SAMPLE = 130
_KEPT_A_GROUP = 2
"""A move changes one group, so the expected data of the others are kept."""


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit of the model to a design's expected data.

    Attributes:
        objective: Of those data.
        minimum: Where the fit ended.
        by_group: The strata of each group of the design.
    """

    objective: MomentObjective
    minimum: Minimum
    by_group: list[list[Stratum]]

    @property
    def theta(self) -> Floats:
        """The pseudo-true values on their natural scale, (parameters,)."""
        return self.minimum.theta

    @property
    def free(self) -> Bools:
        """The parameters that are not at a bound."""
        return ~self.minimum.at_bound

    @property
    def converged(self) -> bool:
        """Whether the fit did."""
        return self.minimum.converged

    @cached_property
    def curvature(self) -> Floats:
        """The Hessian of the objective in the free parameters, with zeros for the others, (p, p)."""
        return hessian(self.objective, self.theta, self.free, central=False, centre=self.minimum.evaluation)

    @cached_property
    def score_covariance(self) -> Floats:
        """The covariance of the objective's gradient from trial to trial, (p, p)."""
        return gradient_covariance(self.objective, self.theta, list(chain.from_iterable(self.by_group)))

    @cached_property
    def gradients(self) -> Floats:
        """Each group's share of the objective's gradient, (groups, p)."""
        return expected_gradients(self.objective, self.theta, [_summaries([own]) for own in self.by_group])


class RefitScorer(CriterionScorer):
    """Scores a design by the pseudo-true fit: what the model converges to on the generator's data.

    A criterion that includes bias gets the mean squared relative error of that fit. Any other gets half
    the Hessian of the fit's objective as its information.

    Args:
        problem: Its study has a generator.
        method: Fits means and covariances.
        source: The generator's stored subjects.
        start: Where every fit begins, on the natural scale, (parameters,).
        reference: The values that bias is measured against, likewise.
    """

    # A score costs a fit, and is only as exact as that fit has converged.
    budget = 2200
    step = 0.03
    tolerance = 4e-3

    def __init__(
        self, problem: Problem, method: Method, source: StoredSource, start: Floats, reference: Floats
    ) -> None:
        study = problem.study
        self.problem = problem
        self.method = method
        self.source = source
        self.start = start
        self._scores: dict[Hashable, float] = {}
        self._of_groups: dict[Hashable, list[Stratum]] = {}
        self.population = population_of(study)
        self.criterion = problem.criterion_type(study, self.population, reference)
        self.targets = Targets(
            on_source(self.criterion.study, source), self.population, reference, problem.seed
        )
        self.prior = prior_information(study, self.population.names, method, "full", problem.integration)
        self.budget = max(self.budget, _BUDGET_A_SAMPLE * len(problem.start_times))
        if self.criterion.includes_bias:  # Its variances rest on the errors' third and fourth moments.
            for arm in study.arms:
                ResidualErrors(arm.schedule, source.outputs).require(Ability.NORMAL_MOMENTS)
            self._require_references(problem.start)

    def _require_references(self, design: Design) -> None:
        target = self.targets.of(design)
        for name in compress(target.quantities.names, target.truth == 0):
            cause = f"Criterion {self.criterion.name} uses relative errors, and the true value of {name} is 0"
            raise InputError(cause, "List the other quantities", "optimize.parameters")

    def score(self, design: Design) -> float:
        """-inf if the fit fails, leaves a parameter undetermined, or puts a typical value at a bound."""
        key = design_key(design)
        if key not in self._scores:  # A search among allowed times comes back to the same designs.
            self._scores[key] = self.score_as_sampled(design, design)
        return self._scores[key]

    def seconds_a_score(self, design: Design) -> float:
        """What scoring a design like this one costs, once its subjects have been simulated."""
        self.score(design)
        self._of_groups.clear()
        start = time.thread_time()
        self.score_as_sampled(design, design)
        return time.thread_time() - start

    def score_as_sampled(self, design: Design, sampled: Design) -> float:
        """The score of a design whose subjects are in fact sampled as these groups are, all in one fit."""
        try:
            with np.errstate(all="ignore"):
                score = self._score(design, sampled)
        except (AggdesignError, np.linalg.LinAlgError):
            return -math.inf
        return score if math.isfinite(score) else -math.inf

    def fault_in(self, design: Design) -> str:
        """What is wrong with the fit, for a design that is known to score -inf."""
        try:
            with np.errstate(all="ignore"):
                _, fit = self.fit_to(design)
        except (AggdesignError, np.linalg.LinAlgError) as error:
            return str(error)
        typical_values = zip(self.population.names[: self.population.typical], fit.theta, strict=False)
        held = [f"{name} = {value:.3g}" for name, value in compress(typical_values, fit.at_bound)]
        if held:
            return (
                f"The fit to the generator's data ends at a bound, {', '.join(held)}, where a typical value "
                "has no precision to improve. Widen the bound, or fix the value."
            )
        if not fit.converged:
            return f"The fit to the generator's data does not converge ({fit.message})."
        return "The fit to the generator's data does not determine every parameter. See `evaluate` for which."

    def _score(self, design: Design, sampled: Design) -> float:
        fit = self.refit(sampled)
        free = fit.free
        if not fit.converged or not free[: self.population.typical].all():
            return -math.inf
        if not is_definite(fit.minimum.curvature):  # Differences could make a flat ridge look curved.
            return -math.inf
        curvature = fit.curvature
        if not is_definite(curvature[np.ix_(free, free)]):
            return -math.inf
        if not self.criterion.includes_bias:
            return self._score_by_information(design, curvature, free)
        return self.score_by_errors(design, fit.theta, sandwich(curvature, fit.score_covariance, free))

    def score_by_errors(self, design: Design, theta: Floats, covariance: Floats) -> float:
        """-ln of the mean squared relative error of estimates with this mean and covariance."""
        target = self.targets.of(design)
        interest = target.quantities.at(theta)
        if not interest.gradients.any(axis=1).all():
            return -math.inf
        variances = ((interest.gradients @ covariance) * interest.gradients).sum(axis=1)
        squared_errors = (interest.values - target.truth) ** 2 + variances
        return -math.log(float(np.mean(squared_errors / target.truth**2)))

    def _score_by_information(self, design: Design, curvature: Floats, free: Bools) -> float:
        """A parameter at a bound counts as known, as in `evaluate`."""
        prior = 0.0 if self.prior is None else self.prior
        information = curvature / 2 + prior
        held = np.diag(np.where(free, 0.0, self.criterion.held_information))
        criterion = self.criterion.for_design(design)
        return float(criterion.values(np.where(np.outer(free, free), information, held)))

    def fit_to(self, design: Design) -> tuple[Objective, Minimum]:
        """The objective of a design's expected data, and the minimum that its score describes."""
        refit = self.refit(design)
        return refit.objective, refit.minimum

    def refit(self, sampled: Design) -> Refit:
        """Fit the expected data of these groups together. Their subjects need not be whole."""
        by_group = self._expected(sampled)
        objective = self._objective(by_group)
        return Refit(objective, minimise(objective, self.start, _FIT_TOLERANCE, _MOST_ITERATIONS), by_group)

    def is_unidentified(self, design: Design) -> bool:
        """Whether its data would leave some combination of parameters free, near the values of `start`."""
        by_group = self._expected(design)
        if not _summaries(by_group):
            return True
        evaluation = self._objective(by_group)(self.start)
        return math.isfinite(evaluation.ofv) and not is_definite(evaluation.curvature)

    def _objective(self, by_group: Sequence[Sequence[Stratum]]) -> MomentObjective:
        data = AggregateData(tuple(_summaries(by_group)))
        if not data.summaries:
            raise ComputationError("Every sample is expected to be below lloq.")
        objective = self.method.objective(self.population, [data], Integration())
        assert isinstance(objective, MomentObjective)
        return objective

    def _expected(self, design: Design) -> list[list[Stratum]]:
        by_group = []
        for group in design:
            key = _key_of(group)
            strata = self._of_groups.pop(key, None) or self._expected_of(group)
            self._of_groups[key] = strata
            by_group.append(strata)
        for key in list(self._of_groups)[: -_KEPT_A_GROUP * len(design)]:
            del self._of_groups[key]
        return by_group

    def _expected_of(self, group: Group) -> list[Stratum]:
        model = self.population.model
        outputs, times = _in_order_of_schedule(group)
        transforms = [model.outputs[self.population.outputs[output]].transform for output in outputs]
        strata = self.source.strata(self.problem.arm_of(group))
        schedule = strata[0][1].schedule
        residual_errors = ResidualErrors(schedule, self.source.outputs)
        limits = assay_range(schedule, self.source.outputs, self.problem.study.model.outputs)
        expected = []
        for share, arm in strata:
            subjects = observed(self.source.at(arm, outputs, times), residual_errors, transforms, limits)
            mean, covariance = subjects.moments()
            size = share * group.subjects
            summary = Summary("", size, arm.schedule, mean, covariance.diagonal(), covariance)
            expected.append(Stratum(size, by_quantified(summary, subjects.chances), subjects))
        return expected


def _summaries(by_group: Sequence[Sequence[Stratum]]) -> list[Summary]:
    return [summary for strata in by_group for stratum in strata for summary in stratum.summaries]


def design_key(design: Design) -> Hashable:
    """Designs with equal keys have the same expected data."""
    return tuple(map(_key_of, design))


def _key_of(group: Group) -> Hashable:
    """Groups with equal keys have the same expected data."""
    return dosing_key((group,)), group.subjects, group.outputs.tobytes(), group.times.tobytes()


def _in_order_of_schedule(group: Group) -> tuple[Ints, Floats]:
    """The group's outputs and times, with each output's samples together as `Problem.arm_of` puts them."""
    outputs = group.outputs.tolist()
    order = np.argsort([outputs.index(output) for output in outputs], kind="stable")
    return group.outputs[order], group.times[order]
