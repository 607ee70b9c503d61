"""Means and covariances by integration over the random effects (Välitalo 2021, equations 15 to 18).

The draws are fixed standard normal points, so the moments are smooth in theta and their gradient is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.parallel import job_count
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.gaussian import Moments, add_residual_error
from aggdesign.likelihood.moments.objective import MomentObjective, MomentRule
from aggdesign.likelihood.moments.outcomes.groups import samples_outcomes
from aggdesign.observation.checks import breaks_a_rule, check_arguments
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.draws import balanced_draws, smooth_root, usual_variances
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT, samples_for

FIRST_SAMPLES = 2048
MOST_SAMPLES = 32768
SHIFT_TOLERANCE = 0.318  # standard errors at 95% confidence, which from four sets of draws is an SD of 0.1
"""Draws are added until no estimate's Monte Carlo error is above this share of its standard error."""

_OTHER_SCRAMBLES = 3
_GROWTH = 4
_NEAR_ZERO = 1e-3  # of a random effect's usual variance
_DRAWS_FOR_THREADS = 8192
_LEAST_CHECKED_WEIGHT = 1e-6  # A node with less is a subject whom no trial meets, and may break a rule.


class Factors(NamedTuple):
    """One schedule's moments, in a form that is linear in the samples and so can be interpolated in time.

    Along the axis of length 1 + parameters, each has a value and then its derivatives in theta.

    Attributes:
        mean: (1 + parameters, samples).
        spread: (rows, 1 + parameters, samples). The covariance between subjects is the sum of the rows'
            outer squares.
        residual_variance: (draws, 1 + parameters, samples), as `add_residual_error` takes it.
    """

    mean: Floats
    spread: Floats
    residual_variance: Floats


def dense(mean: Floats, spread: Floats) -> Moments:
    """The moments between subjects, from the `Factors` of these names with a first axis of schedules."""
    count, rows, depth, width = spread.shape
    flat = spread.reshape(count, rows, depth * width)
    products = (flat.swapaxes(1, 2) @ spread[:, :, 0]).reshape(count, depth, width, width)
    half_slopes = products[:, 1:]
    return Moments(
        mean=mean[:, 0].copy(),
        variance=products[:, 0].copy(),
        mean_slopes=mean[:, 1:],
        variance_slopes=half_slopes + half_slopes.swapaxes(2, 3),
    )


@dataclass(frozen=True, eq=False)
class SampledRule(MomentRule):
    """The moments of the predictions at quasi-random draws of the random effects.

    Attributes:
        order: The derivatives that the rule needs of the solver.
        population: The model.
        samples: The number of draws.
        seed: With `scramble`, it picks the draws.
        scramble: Each is an independent set.
        grows: Whether draws are added while the Monte Carlo error of a fit is large.
        mirrored: Effects with a variance near 0. Each draw has a twin with their signs reversed, or else the
            slope in such a variance would be Monte Carlo error divided by a vanishing SD.
    """

    order: ClassVar[int] = 1
    population: Population
    samples: int
    seed: int = 0
    scramble: int = 0
    grows: bool = False
    mirrored: tuple[int, ...] = ()

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """Standard normal points (draws, effects), and their weights."""
        effects = self.population.effects
        count = self.samples if effects else 1
        if self.mirrored:
            half = balanced_draws(count // 2, effects, self.seed, self.scramble)
            signs = np.where(np.isin(range(effects), self.mirrored), -1, 1)
            points = np.concatenate([half, half * signs])
        else:
            points = balanced_draws(count, effects, self.seed, self.scramble)
        return points, np.full(len(points), 1 / len(points))

    def at(self, theta: Floats) -> Self:
        """The rule with the twins that these values need."""
        is_small = np.diag(self.population.omega(theta)) < _NEAR_ZERO * usual_variances(self.population)
        mirrored = tuple(sorted({*self.mirrored, *np.flatnonzero(is_small).tolist()}))
        return self if mirrored == self.mirrored else replace(self, mirrored=mirrored)

    def subjects(self, theta: Floats) -> Floats:
        """Each draw's row of phi: (draws, inputs)."""
        root, _ = smooth_root(self.population, theta)
        return self.population.phi(theta, self.points[0] @ root.T)

    def moves(self, theta: Floats) -> Floats:
        """The derivatives of each draw's phi in theta: (draws, parameters, directions)."""
        population = self.population
        points = self.points[0]
        _, root_slopes = smooth_root(population, theta)
        moves = np.zeros((len(points), len(theta), population.signature.directions))
        moves[:, :, : population.effects] = np.tensordot(points, root_slopes, (1, 2))
        moves[:, np.arange(population.typical), population.columns] = population.mu_slope(theta)
        return moves

    def predictions(self, solutions: Floats, moves: Floats) -> Floats:
        """Each draw's predictions, then their derivatives in theta: (draws, 1 + parameters, samples)."""
        draws, size, directions = moves.shape
        predictions = np.empty((draws, 1 + size, solutions.shape[1]))
        predictions[:, 0] = solutions[:, :, 0]
        np.matmul(moves, solutions[:, :, 1 : 1 + directions].swapaxes(1, 2), out=predictions[:, 1:])
        return predictions

    def residual_variance(
        self, theta: Floats, predictions: Floats, outputs: Ints, weights: Floats, each: bool
    ) -> Floats:
        """The residual variances at these `predictions` times the draws' weights, with their derivatives.

        Returns:
            (draws, 1 + parameters, samples) with `each`. Otherwise the sum over draws, as a single draw.
        """
        model = observation_model(self.population, theta)
        residual = model.variances_with_slopes(predictions[:, 0], outputs)
        basis = model.error_basis(outputs)
        if each:
            by_draw = predictions * residual.slope[:, None]
            by_draw[:, 0] = residual.variance
            by_draw[:, 1:] += np.einsum("aik,ksi->sai", basis, residual.error_slopes)
            return by_draw * weights[:, None, None]
        total = np.einsum("sai,si->ai", predictions, residual.slope * weights[:, None])
        total[0] = weights @ residual.variance
        total[1:] += np.einsum("aik,ki->ai", basis, weights @ residual.error_slopes)
        return total[None]

    def factors(self, theta: Floats, solutions: Floats, outputs: Ints, each: bool = False) -> Factors:
        """The moments of the draws' solutions. With `each`, the residual variance is kept draw by draw."""
        weights = self.points[1]
        predictions = self.predictions(solutions, self.moves(theta))
        residual = self.residual_variance(theta, predictions, outputs, weights, each)
        mean = np.tensordot(weights, predictions, 1)
        predictions -= mean
        predictions *= np.sqrt(weights)[:, None, None]
        return Factors(mean, predictions, residual)

    def masked_factors(self, theta: Floats, solutions: Floats, outputs: Ints, each: bool = False) -> Factors:
        """`factors`, with no variance where there is no sample, or where a prediction is the log of 0."""
        is_log_of_zero = (solutions[:, :, 0] == -np.inf).any(axis=0)
        is_blank = is_log_of_zero | (outputs == NO_OUTPUT)
        if is_blank.any():
            solutions = np.where(is_blank[:, None], 0.0, solutions)
        factors = self.factors(theta, solutions, outputs, each)
        factors.mean[0, is_log_of_zero] = -np.inf
        factors.residual_variance[..., is_blank] = 0.0
        return factors

    def solution(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Floats:
        """Each draw's solution on the solver's schedule `row`: (draws, samples, components)."""
        phi = self.subjects(theta)
        jobs = job_count(None) if len(phi) >= _DRAWS_FOR_THREADS else 1
        return solver.solve(phi, self.order, np.full(len(phi), row), jobs, strict)

    def argument_factors(
        self, theta: Floats, solutions: Floats, outputs: Ints, each: bool = False
    ) -> Factors:
        """`masked_factors` for any distribution, from solutions (draws, samples, arguments, components)."""
        weights = self.points[1]
        draws, samples, count, components = solutions.shape
        is_log_of_zero = (solutions[:, :, PREDICTION, 0] == -np.inf).any(axis=0)
        is_blank = is_log_of_zero | (outputs == NO_OUTPUT)
        solutions = np.where(is_blank[:, None, None], 0.0, solutions).reshape(draws, -1, components)
        arguments = self.predictions(solutions, self.moves(theta)).reshape(draws, -1, samples, count)
        predictions = arguments[..., PREDICTION]
        further = further_of(arguments)

        model = observation_model(self.population, theta)
        of_draws = model.variances_with_slopes(predictions[:, 0], outputs, further[:, :, 0])
        residual = predictions * of_draws.slope[:, None]
        residual += np.einsum("ksai,ksi->sai", further, of_draws.further_slopes)
        residual[:, 0] = of_draws.variance
        residual[:, 1:] += np.einsum("aik,ksi->sai", model.error_basis(outputs), of_draws.error_slopes)
        residual[..., is_blank] = 0.0
        residual *= weights[:, None, None]

        # An expected observation is its prediction times a known number, such as that of the trials.
        multiples = model.means(np.ones((draws, samples)), outputs, further[:, :, 0])
        means = predictions * multiples[:, None]
        mean = np.tensordot(weights, means, 1)
        spread = (means - mean) * np.sqrt(weights)[:, None, None]
        mean[0, is_log_of_zero] = -np.inf
        return Factors(mean, spread, residual if each else residual.sum(axis=0, keepdims=True))

    def arguments(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Floats:
        """`solution` with every argument. If a subject breaks a distribution's rule, the model has failed."""
        population = self.population
        phi = self.subjects(theta)
        jobs = job_count(None) if len(phi) >= _DRAWS_FOR_THREADS else 1
        solutions = ArgumentSolver(population, solver).solve(
            phi, self.order, np.full(len(phi), row), jobs, strict
        )
        model = observation_model(population, theta)
        samples = samples_for(solver).rows(slice(row, row + 1))
        checked = solutions[self.points[1] >= min(_LEAST_CHECKED_WEIGHT, self.points[1].max()), ..., 0]
        if strict:
            named = list(population.model.outputs.items())
            check_arguments(model, named, samples, checked, independent=population.model.independent)
        elif breaks_a_rule(model, samples.outputs[0], checked).any():
            solutions[:] = np.nan
        return solutions

    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        """The schedules are solved one at a time, so that memory does not grow with their number."""
        population = self.population
        samples = samples_for(solver)
        parts = []
        for row in rows.tolist():
            factors = self._factors_on(theta, solver, row, strict)
            between_subjects = dense(factors.mean[None], factors.spread[None])
            of_schedule = samples.rows(slice(row, row + 1))
            parts.append(
                add_residual_error(
                    between_subjects, population, theta, of_schedule, factors.residual_variance[None]
                )
            )
        if len(parts) == 1:
            return parts[0]
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _factors_on(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Factors:
        outputs = samples_for(solver).outputs[row]
        each = self.population.autocorrelated
        if not self.population.has_arguments and not samples_outcomes(
            self.population.model, solver.schedules[row]
        ):
            return self.masked_factors(theta, self.solution(theta, solver, row, strict), outputs, each)
        factors = self.argument_factors(theta, self.arguments(theta, solver, row, strict), outputs, each)
        is_infinite = factors.residual_variance[0, 0] == np.inf
        if strict and is_infinite.any():
            name = self.population.outputs[outputs[is_infinite.argmax()]]
            cause = f"The error of {name} has no finite variance, which means and covariances need"
            raise InputError(
                cause, "Raise its df above 2, or use individual records", f"model.outputs.{name}"
            )
        return factors

    def redrawn(self, theta: Floats) -> list[Self]:
        """The same rule with other scrambles. Without random effects there is no Monte Carlo error."""
        if not self.population.effects:
            return []
        return [replace(self, scramble=self.scramble + 1 + k) for k in range(_OTHER_SCRAMBLES)]

    def renewed(self, theta: Floats, objective: MomentObjective) -> MomentRule:
        """With twins for the variances that have come near 0, or else with more draws if it needs them."""
        with_twins = self.at(theta)
        if with_twins is not self:
            return with_twins
        if not self.grows or self.samples >= MOST_SAMPLES:
            return self
        error = objective.integration_error(theta)
        if error and error.estimates > SHIFT_TOLERANCE:
            return replace(self, samples=_GROWTH * self.samples)
        return self
