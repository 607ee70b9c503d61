"""Means and covariances by integration over the random effects (Välitalo 2021, equations 15 to 18).

The draws are fixed standard normal points, so the moments are smooth in theta and their gradient is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.parallel import job_count
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.gaussian import Moments, add_noise
from aggdesign.likelihood.moments.objective import MomentObjective, MomentRule
from aggdesign.observation.residual import residual_at, samples_for
from aggdesign.population.draws import balanced_draws, smooth_root, usual_variances
from aggdesign.population.population import Population

FIRST_SAMPLES, MOST_SAMPLES = 2048, 32768
SHIFT_TOLERANCE = 0.318  # standard errors at 95% confidence, which from four sets of draws is an SD of 0.1
"""Draws are added until no estimate's Monte Carlo error is above this share of its standard error."""


class Factors(NamedTuple):
    """Moments in a form that is linear in the samples. Each has a value, then its derivatives, on axis -2."""

    mean: Floats
    spread: Floats
    """(rows, 1 + parameters, samples). The covariance between subjects is the sum of the rows' squares."""
    noise: Floats
    """As `add_noise` takes it for one schedule."""


def dense(mean: Floats, spread: Floats) -> Moments:
    """The moments between subjects from factors with a leading axis of schedules."""
    count, rows, depth, width = spread.shape
    products = (spread.reshape(count, rows, depth * width).swapaxes(1, 2) @ spread[:, :, 0]).reshape(
        count, depth, width, width
    )
    return Moments(
        mean[:, 0].copy(),
        products[:, 0].copy(),
        mean[:, 1:],
        products[:, 1:] + products[:, 1:].swapaxes(2, 3),
    )


@dataclass(frozen=True, eq=False)
class SampledRule(MomentRule):
    """The moments of the predictions at quasi-random draws."""

    order: ClassVar[int] = 1
    population: Population
    samples: int
    seed: int = 0
    scramble: int = 0
    grows: bool = False
    mirrored: tuple[int, ...] = ()
    """Effects with a variance near 0. Each draw has a twin with their signs reversed, or else the slope in
    such a variance would be Monte Carlo error divided by a vanishing SD."""

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """Standard normal points and their weights."""
        effects = self.population.effects
        count = self.samples if effects else 1
        points = balanced_draws(count // 2 if self.mirrored else count, effects, self.seed, self.scramble)
        if self.mirrored:
            points = np.concatenate(
                [points, points * np.where(np.isin(range(effects), self.mirrored), -1, 1)]
            )
        return points, np.full(len(points), 1 / len(points))

    def at(self, theta: Floats) -> Self:
        """The rule with the twins that these values need."""
        small = np.diag(self.population.omega(theta)) < 1e-3 * usual_variances(self.population)
        mirrored = tuple(sorted({*self.mirrored, *np.flatnonzero(small).tolist()}))
        return self if mirrored == self.mirrored else replace(self, mirrored=mirrored)

    def subjects(self, theta: Floats) -> Floats:
        """Each draw's row of phi."""
        phi = self.population.mu(theta)[None].repeat(len(self.points[0]), axis=0)
        phi[:, : self.population.effects] += self.points[0] @ smooth_root(self.population, theta)[0].T
        return phi

    def moves(self, theta: Floats) -> Floats:
        """The derivatives of each draw's phi: (draws, parameters, directions)."""
        population, points = self.population, self.points[0]
        moves = np.zeros((len(points), len(theta), population.signature.directions))
        moves[:, :, : population.effects] = np.tensordot(points, smooth_root(population, theta)[1], (1, 2))
        moves[:, np.arange(population.typical), population.columns] = population.mu_slope(theta)
        return moves

    def predictions(self, jets: Floats, moves: Floats) -> Floats:
        """(draws, 1 + parameters, samples)."""
        found = np.empty((len(jets), 1 + moves.shape[1], jets.shape[1]))
        found[:, 0] = jets[:, :, 0]
        np.matmul(moves, jets[:, :, 1 : 1 + moves.shape[2]].swapaxes(1, 2), out=found[:, 1:])
        return found

    def noise(self, theta: Floats, predictions: Floats, outputs: Ints, weights: Floats, each: bool) -> Floats:
        population = self.population
        residual = residual_at(population, theta, predictions[:, 0], outputs)
        basis = population.errors_basis[:, outputs, :3]
        if each:
            noise = predictions * residual.slope[:, None]
            noise[:, 0] = residual.variance
            noise[:, 1:] += np.einsum("aik,ksi->sai", basis, residual.error_slopes)
            return noise * weights[:, None, None]
        noise = np.einsum("sai,si->ai", predictions, residual.slope * weights[:, None])
        noise[0] = weights @ residual.variance
        noise[1:] += np.einsum("aik,ki->ai", basis, weights @ residual.error_slopes)
        return noise[None]

    def factors(self, theta: Floats, jets: Floats, outputs: Ints, each: bool = False) -> Factors:
        """From each draw's jets. With `each`, the noise is kept draw by draw."""
        weights, predictions = self.points[1], self.predictions(jets, self.moves(theta))
        noise = self.noise(theta, predictions, outputs, weights, each)
        mean = np.tensordot(weights, predictions, 1)
        predictions -= mean
        predictions *= np.sqrt(weights)[:, None, None]
        return Factors(mean, predictions, noise)

    def masked_factors(self, theta: Floats, jets: Floats, outputs: Ints, each: bool = False) -> Factors:
        """The same, with no variance where there is no sample, or where a prediction is the log of 0."""
        vanished = (jets[:, :, 0] == -np.inf).any(axis=0)
        blank = vanished | (outputs < 0)
        if blank.any():
            jets = np.where(blank[:, None], 0.0, jets)
        found = self.factors(theta, jets, outputs, each)
        found.mean[0, vanished], found.noise[..., blank] = -np.inf, 0.0
        return found

    def jets(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Floats:
        phi = self.subjects(theta)
        jobs = job_count(None) if len(phi) >= 8192 else 1
        return solver.solve(phi, self.order, np.full(len(phi), row), jobs, strict)

    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        samples, found = samples_for(solver), []
        for row in rows.tolist():
            jets = self.jets(theta, solver, row, strict)
            mean, spread, noise = self.masked_factors(
                theta, jets, samples.outputs[row], self.population.autocorrelated
            )
            own = samples.rows(slice(row, row + 1))
            found.append(add_noise(dense(mean[None], spread[None]), self.population, theta, own, noise[None]))
        return found[0] if len(found) == 1 else Moments(*map(np.concatenate, zip(*found, strict=True)))

    def rivals(self, theta: Floats) -> list[Self]:
        return [
            replace(self, scramble=self.scramble + 1 + k) for k in range(3 if self.population.effects else 0)
        ]

    def renewed(self, theta: Floats, objective: MomentObjective) -> MomentRule:
        if self.at(theta) is not self:
            return self.at(theta)
        error = objective.integration_error(theta) if self.grows and self.samples < MOST_SAMPLES else None
        return (
            replace(self, samples=4 * self.samples) if error and error.estimates > SHIFT_TOLERANCE else self
        )
