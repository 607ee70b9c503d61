"""The information in means and covariances that are integrated over draws of the random effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.warnings import Warnings
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.information.censoring import patterns
from aggdesign.likelihood.information.curves import model_grid, predictions, solutions_at
from aggdesign.likelihood.method import InformationRequest, Stretches
from aggdesign.likelihood.moments.gaussian import Moments, add_residual_error, information_in
from aggdesign.likelihood.moments.sampled import SampledRule, dense
from aggdesign.likelihood.moments.stated_sd import only_in_sds
from aggdesign.likelihood.monte_carlo import SCRAMBLES, ScrambledInformation
from aggdesign.population.arguments import ArgumentSolver
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import strata
from aggdesign.population.samples import Samples
from aggdesign.population.strata import Strata
from aggdesign.study import Arm

_PROBES = 8  # the draws that the grid is refined for
_GRID_TOLERANCE = 1e-4
_MOST_NODES = 1200
_NEGLIGIBLE_VARIANCE = 1e-7  # of a principal component, where each node's observation has variance 1
_MOST_COMPONENTS = 60
_DESIGNS_AT_ONCE = 64

# The features of a node. The principal components come last.
_MEAN = 0
_RESIDUAL_VARIANCE = 1
_FIRST_COMPONENT = 2


def censored_information(request: InformationRequest, moments: Moments, outputs: Ints) -> Floats:
    """One subject's information in these moments. A sample below a limit of quantification gives none.

    Args:
        request: Which information.
        moments: A row for each design.
        outputs: The output of each sample, (designs, samples).

    Returns:
        (designs, parameters, parameters).
    """
    population = request.population
    if request.fim == "block" and population.error_table.has_sd.any():
        # A typical value that only sets an SD counts among the variances.
        is_variance = np.arange(len(population.names)) >= population.typical
        is_variance |= np.isin(population.names, list(only_in_sds(population.model)))
        moments = moments._replace(variance_slopes=moments.variance_slopes * is_variance[:, None, None])
        full = censored_information(request._replace(fim="full"), moments, outputs)
        return full * np.equal.outer(is_variance, is_variance)
    if not population.censored:
        return information_in(moments, population.typical, request.fim)
    variances = np.einsum("gii->gi", moments.variance)
    size = len(population.names)
    total = np.zeros((len(moments.mean), size, size))
    for quantified, chance in patterns(population, request.theta, moments.mean, variances, outputs):
        total += chance[:, None, None] * information_in(moments, population.typical, request.fim, quantified)
    return total


class SampledInformation:
    """The information in one subject of each arm, from the moments that a rule predicts.

    Args:
        rule: What predicts the moments.
        request: Which information.
        arms: The design.
    """

    _latest: Moments

    def __init__(self, rule: SampledRule, request: InformationRequest, arms: Sequence[Arm]) -> None:
        self.rule = rule
        self.request = request
        self.design = Strata(request.population, arms)

    def from_rule(self) -> Floats:
        """With the rule's own points, (arms, parameters, parameters)."""
        return self._information_in(self._moments_by(self.rule))

    def from_scrambles(self, count: int) -> ScrambledInformation:
        """With `count` draws in each scramble. It is the moments that are pooled, and not the matrices."""
        rules = [replace(self.rule, samples=count, scramble=scramble) for scramble in range(SCRAMBLES)]
        by_scramble = [self._moments_by(rule) for rule in rules]
        mean_moments = Moments(*(np.mean(arrays, axis=0) for arrays in zip(*by_scramble, strict=True)))
        pooled = self._information_in(mean_moments)
        replicates = np.stack([self._information_in(moments) for moments in by_scramble], axis=1)
        return ScrambledInformation(pooled, replicates)

    def warnings(self) -> list[Warnings]:
        """Each arm's, by the variances of the latest draws. The information must be asked for first."""
        return self.design.warnings(self.request.theta, np.einsum("gii->gi", self._latest.variance))

    def _moments_by(self, rule: SampledRule) -> Moments:
        every_stratum = np.arange(len(self.design.arms))
        self._latest = rule.moments(self.request.theta, self.design.solver, every_stratum, strict=True)
        return self._latest

    def _information_in(self, moments: Moments) -> Floats:
        return self.design.by_arm(censored_information(self.request, moments, self.design.samples.outputs))


class SampledOverTimes:
    """An `InformationOverTimes` that interpolates a rule's moments from a grid of times.

    The draws' curves on the grid are reduced to their few principal components, so a candidate design costs
    nothing that grows with the number of draws.

    Args:
        rule: What predicts the moments.
        request: Which information.
        arm: Gives the doses and covariates.
        span: The earliest and the latest time.
        stretches: The only parts of it that are needed, if not all.

    Attributes:
        shares: Of the arm's subjects in each stratum of its covariates.
        values: For each stratum, (outputs, nodes, features × (1 + parameters)). The features are the mean,
            the residual variance and the principal components, each followed by its derivatives.
    """

    def __init__(
        self,
        rule: SampledRule,
        request: InformationRequest,
        arm: Arm,
        span: tuple[float, float],
        stretches: Stretches = None,
    ) -> None:
        population = request.population
        self.request = request
        self.shares, arms = zip(*strata(population.nominal, arm, COARSE), strict=True)
        self.strata = len(arms)
        phi = rule.subjects(request.theta)
        _, weights = rule.points
        probes = phi[np.argsort(-weights, kind="stable")[:_PROBES]]
        solve = self._solve_arguments if population.has_arguments else predictions
        self.grid, _ = model_grid(
            population, request.theta, arms, probes, span, 1, _GRID_TOLERANCE, _MOST_NODES, stretches, solve
        )
        self.values = [
            self._features(rule, solutions_at(population, stratum, phi, self.grid.times, rule.order, solve))
            for stratum in arms
        ]

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        starts = range(0, len(times), _DESIGNS_AT_ONCE)
        batches = [times[start : start + _DESIGNS_AT_ONCE] for start in starts]
        return np.concatenate([self._of_batch(outputs, batch) for batch in batches])

    def _solve_arguments(self, solver: Solver, phi: Floats, order: int) -> Floats:
        return ArgumentSolver(self.request.population, solver).solve(phi, order, strict=False)

    def _features(self, rule: SampledRule, solution: Floats) -> Floats:
        """One stratum's `values`, from its solution (draws, outputs, nodes, ..., components).

        They are NaN at a node where any draw fails.
        """
        draws, outputs, nodes = solution.shape[:3]
        solution = solution.reshape(draws, -1, *solution.shape[3:])
        failed = np.isnan(solution).any(axis=(0, *range(2, solution.ndim)))
        solution[:, failed] = 0.0
        output_of_node = np.repeat(np.arange(outputs), nodes)
        factors = rule.argument_factors if rule.population.has_arguments else rule.masked_factors
        mean, spread, residual_variance = factors(self.request.theta, solution, output_of_node)

        deviations = spread[:, 0]
        scaled = deviations / np.sqrt((deviations**2).sum(axis=0) + residual_variance[0, 0] + 1e-300)
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        kept = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE)[-_MOST_COMPONENTS:]
        basis = scaled @ axes[:, kept] / np.sqrt(variances[kept])
        principal_components = np.tensordot(basis.T, spread, 1)

        features = np.concatenate([mean[None], residual_variance, principal_components])
        features[:, :, failed] = np.nan
        return np.ascontiguousarray(features.reshape(-1, outputs, nodes).transpose(1, 2, 0))

    def _of_batch(self, outputs: Ints, times: Floats) -> Floats:
        request = self.request
        samples = Samples.at(outputs, times)
        shape = (len(times), -1, 1 + len(request.theta), len(outputs))
        by_stratum = []
        for values in self.values:
            interpolated = self.grid.interpolate(values, outputs, times).swapaxes(1, 2)
            features = np.ascontiguousarray(interpolated).reshape(shape)
            residual_variance = features[:, _RESIDUAL_VARIANCE:_FIRST_COMPONENT]
            # Interpolation may take a variance near 0 to just below it.
            residual_variance[:, 0, 0] = np.abs(residual_variance[:, 0, 0])
            between_subjects = dense(features[:, _MEAN], features[:, _FIRST_COMPONENT:])
            moments = add_residual_error(
                between_subjects, request.population, request.theta, samples, residual_variance
            )
            by_stratum.append(censored_information(request, moments, samples.outputs))
        return np.tensordot(self.shares, by_stratum, 1)
