"""The scorer under a generator: the model is refitted to each candidate's expected data."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from aggdesign.assess.prior import prior_information
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.estimate.covariance import hessian
from aggdesign.estimate.optimiser.minimise import Minimum, minimise
from aggdesign.estimate.sandwich import held_inverse
from aggdesign.generators.expected import Observed, observed
from aggdesign.generators.stored import StoredSource
from aggdesign.likelihood.method import Integration, Method, Objective
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.objective import MomentObjective
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.population.draws import strata
from aggdesign.search.criteria import criterion_for
from aggdesign.search.criteria.interest import interest_of
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.scorer import Design, Scorer
from aggdesign.study.datasets import AggregateData, Summary

_SCORED_SUBJECTS = 256


class RefitScorer(Scorer):
    budget, step, tolerance = 2200, 0.03, 4e-3

    def __init__(
        self, problem: Problem, method: Method, source: StoredSource, start: Floats, reference: Floats
    ) -> None:
        """Every fit begins at `start`. Bias is measured against `reference`."""
        self.problem, self.method, self.source, self.start = problem, method, source, start
        self.population = population = population_of(problem.study)
        self.criterion = criterion_for(problem.criterion, problem.study, population, reference)
        self.reference = interest_of(self.criterion.study, population, reference).values
        self.prior = prior_information(problem.study, population.names, method, "full", problem.integration)
        self.budget = max(self.budget, 130 * sum(len(group.times) for group in problem.start))

    def measure(self, score: float) -> tuple[str, float]:
        return self.criterion.label, self.criterion.measure(score)

    def score(self, design: Design) -> float:
        try:
            with np.errstate(all="ignore"):
                score = self._score(design)
        except (AggdesignError, np.linalg.LinAlgError):
            return -math.inf
        return score if math.isfinite(score) else -math.inf

    def fault_in(self, design: Design) -> str:
        try:
            with np.errstate(all="ignore"):
                fit = self._fit(self._expected(design)[0])[1]
        except (AggdesignError, np.linalg.LinAlgError) as error:
            return str(error)
        values = zip(self.population.names[: self.population.typical], fit.theta, strict=False)
        if held := [f"{name} = {value:.3g}" for name, value in compress(values, fit.at_bound)]:
            return (
                f"The fit to the generator's data ends at a bound, {', '.join(held)}, where a typical value "
                "has no precision to improve. Widen the bound, or fix the value."
            )
        if not fit.converged:
            return f"The fit to the generator's data does not converge ({fit.message})."
        return "The fit to the generator's data does not determine every parameter. See `evaluate` for which."

    def _fit(self, summaries: Sequence[Summary]) -> tuple[Objective, Minimum]:
        objective = self.method.objective(self.population, [AggregateData(tuple(summaries))], Integration())
        return objective, minimise(objective, self.start, 1e-4, 60)

    def _expected(self, design: Design) -> tuple[list[Summary], list[Observed]]:
        model, summaries, subjects = self.population.model, [], []
        for group in design:
            order = np.argsort(
                [group.outputs.tolist().index(output) for output in group.outputs.tolist()], kind="stable"
            )
            outputs, times = group.outputs[order], group.times[order]
            transforms = [model.outputs[self.population.outputs[output]].transform for output in outputs]
            for share, arm in strata(model, self.problem.arm_of(group)):
                subjects.append(
                    observed(
                        self.source.at(arm, outputs, times),
                        ResidualErrors(arm.schedule, dict(self.source.outputs)),
                        transforms,
                    )
                )
                mean, covariance = subjects[-1].moments()
                summaries.append(
                    Summary("", share * group.subjects, arm.schedule, mean, covariance.diagonal(), covariance)
                )
        return summaries, subjects

    def _score(self, design: Design) -> float:
        summaries, subjects = self._expected(design)
        objective, fit = self._fit(summaries)
        free = ~fit.at_bound
        if not fit.converged or not free[: self.population.typical].all():
            return -math.inf
        matrix = hessian(objective, fit.theta, free, central=False, centre=fit.evaluation)
        inverse = held_inverse(matrix, free)
        if np.isnan(inverse).any():
            return -math.inf
        if self.problem.criterion != "rmse":
            return self._of_information(matrix / 2 + (0.0 if self.prior is None else self.prior), free)
        assert isinstance(objective, MomentObjective)
        spread = self._score_covariance(objective, fit.theta, summaries, subjects)
        interest = interest_of(self.criterion.study, self.population, fit.theta)
        slopes = interest.gradients @ inverse
        squares = (interest.values - self.reference) ** 2 + ((slopes @ spread) * slopes).sum(axis=1)
        return -math.log(float(np.mean(squares / self.reference**2)))

    def _of_information(self, information: Floats, free: Bools) -> float:
        """A parameter at a bound counts as known, as in `evaluate`."""
        known = np.diag(np.where(free, 0.0, 1.0 if self.problem.criterion == "D" else 1e30))
        return float(self.criterion.values(np.where(np.outer(free, free), information, known)))

    def _score_covariance(
        self,
        objective: MomentObjective,
        theta: Floats,
        summaries: Sequence[Summary],
        subjects: Sequence[Observed],
    ) -> Floats:
        of_summary, total = dict(zip(map(id, summaries), subjects, strict=True)), np.zeros((len(theta),) * 2)
        for batch, moments in objective.predicted(theta):
            for summary, row in zip(batch.summaries, batch.rows.tolist(), strict=True):
                own = Moments(*(part[row] for part in moments))
                total += summary.subjects * score_covariance(
                    own, of_summary[id(summary)], ~np.isnan(summary.mean)
                )
        return total


def score_covariance(moments: Moments, subjects: Observed, seen: Bools) -> Floats:
    """Of one subject's gradient under the generator, with the normal residual error integrated exactly.

    The gradient is a constant less rᵀ A r + 2 bᵀ r, for residuals r.
    """
    kept = np.flatnonzero(seen & (moments.variance.diagonal()[: len(seen)] > LEAST_VARIANCE))
    precision = np.linalg.inv(moments.variance[np.ix_(kept, kept)])
    quadratic = precision @ moments.variance_slopes[:, kept[:, None], kept] @ precision
    linear = moments.mean_slopes[:, kept] @ precision
    residuals, sds = (
        subjects.means[:_SCORED_SUBJECTS, kept] - moments.mean[kept],
        subjects.sds[:_SCORED_SUBJECTS, kept],
    )
    correlation = (
        np.eye(len(kept)) if subjects.correlation is None else subjects.correlation[np.ix_(kept, kept)]
    )
    count, size = len(sds), len(linear)
    slopes = (residuals @ quadratic.reshape(-1, len(kept)).T).reshape(count, size, -1) + linear
    expected = (
        np.einsum("sai,si->sa", slopes + linear, residuals)
        + ((sds @ (quadratic * correlation)) * sds).sum(axis=2).T
    )
    expected -= expected.mean(axis=0)
    scaled = (slopes * sds[:, None]).swapaxes(0, 1)
    between = (
        expected.T @ expected + 4 * (scaled @ correlation).reshape(size, -1) @ scaled.reshape(size, -1).T
    )
    product = quadratic @ (sds.T @ sds / count * correlation)
    return between / count + 2 * np.einsum("aij,bji->ab", product, product)
