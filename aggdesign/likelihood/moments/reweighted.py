"""Means and covariances from draws that are simulated once a round, and then only reweighted.

This is the method of van de Beek et al. (2025). Weights cannot stand for a typical value that has no random
effect. Its change shifts every prediction by kappa, the change in the typical subject's prediction.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.objective import MomentObjective, MomentRule
from aggdesign.likelihood.moments.sampled import Factors, SampledRule
from aggdesign.population.draws import smooth_root

_LEAST_EFFECTIVE_SHARE = 0.1  # of the draws; with a smaller effective sample, the weights are not trusted
_MOST_ROUNDS = 12  # Weights fail near a singular omega; the fit is then finished without them.
_SETTLED = 1e-3  # in the objective: a round that gains less than this is the last


class _Simulated(NamedTuple):
    """What a round has solved on one schedule.

    Attributes:
        solver: Kept alive, because its `id` is part of the key that this is stored under.
        draws: Each draw's predictions, (draws, samples, 1).
        typical: The typical subject's, with their first derivatives, (samples, components).
    """

    solver: Solver
    draws: Floats
    typical: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ReweightedRule(SampledRule):
    """The draws of one round, each weighted by its density at `theta` over its density at the centre.

    Attributes:
        centre: The `theta` that the draws were simulated at.
        exact_kappa: Whether kappa comes from solving the typical subject anew, and not from extrapolating.
        round: How many rounds came before this one.
    """

    centre: Floats
    exact_kappa: bool
    round: int = 0
    _simulated: dict[tuple[int, int], _Simulated] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_simulated": {}}

    def at(self, theta: Floats) -> Self:
        """The draws stay as they are throughout a round."""
        return self

    def solution(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Floats:
        """The stored predictions plus kappa, with kappa's derivatives, (draws, samples, components)."""
        population = self.population
        rows = np.array([row])
        simulated = self._simulate(solver, row, strict)
        at_centre = population.mu(self.centre)
        has_random_effect = np.arange(len(at_centre)) < population.effects
        moved = np.where(has_random_effect, at_centre, population.mu(theta))
        if self.exact_kappa and (moved != at_centre).any():
            typical = solver.solve(moved[None], 1, rows, strict=False)[0]
            # Two logarithms of 0 are equal, but have no difference.
            unchanged = typical[:, 0] == simulated.typical[:, 0]
            kappa = np.where(unchanged, 0.0, typical[:, 0] - simulated.typical[:, 0])
        else:
            typical = simulated.typical
            kappa = typical[:, 1:] @ (moved - at_centre)[: population.signature.directions]
        solution = np.empty((len(simulated.draws), *typical.shape))
        solution[:] = typical
        solution[:, :, 0] = simulated.draws[:, :, 0] + kappa
        solution[:, :, 1 : 1 + population.effects] = 0.0
        return solution

    def factors(self, theta: Floats, solution: Floats, outputs: Ints, each: bool = False) -> Factors:
        """The derivatives come from those of the weights, and from those of kappa."""
        population = self.population
        weights, log_slopes = self._weights(theta)
        kappa_slopes = solution[0][:, 1 + population.columns] * population.mu_slope(theta)
        predictions = np.zeros((len(solution), 1 + len(theta), solution.shape[1]))
        predictions[:, 0] = solution[:, :, 0]
        predictions[:, 1 : 1 + population.typical] = kappa_slopes.T

        residual_variance = self.residual_variance(theta, predictions, outputs, weights, each=True)
        residual_variance[:, 1:] += log_slopes[:, :, None] * residual_variance[:, :1]

        mean = np.tensordot(weights, predictions, 1)
        mean[1:] += (weights[:, None] * log_slopes).T @ predictions[:, 0]

        predictions -= mean
        predictions[:, 1:] += 0.5 * log_slopes[:, :, None] * predictions[:, :1]
        spread = predictions * np.sqrt(weights)[:, None, None]
        return Factors(mean, spread, residual_variance)

    def renewed(self, theta: Floats, objective: MomentObjective) -> MomentRule:
        """The next round, centred at `theta`, until a round gains next to nothing."""
        gain = objective(self.centre).ofv - objective(theta).ofv
        if gain < _SETTLED * (1 + self.round):
            return self
        if self.round < _MOST_ROUNDS:
            return replace(self, centre=theta, round=self.round + 1)
        return SampledRule(self.population, self.samples, self.seed).at(theta)

    def _simulate(self, solver: Solver, row: int, strict: bool) -> _Simulated:
        """The solutions at the centre. They are made once, or again where a failure must raise its cause."""
        key = (id(solver), row)
        if strict or key not in self._simulated:
            phi = self.subjects(self.centre)
            draws = solver.solve(phi, 0, np.full(len(phi), row), strict=strict)
            mu = self.population.mu(self.centre)
            typical = solver.solve(mu[None], 1, np.array([row]), strict=strict)[0]
            self._simulated[key] = _Simulated(solver, draws, typical)
        return self._simulated[key]

    def _weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each draw's share, (draws,), and the derivatives of its logarithm, (draws, parameters).

        They are NaN where too few draws carry the weight, which keeps a search near to the centre.
        """
        population = self.population
        points = self.points[0]
        inverse_root = np.linalg.inv(smooth_root(population, theta)[0])
        etas = (self.subjects(self.centre) - population.mu(theta))[:, : population.effects]
        standardised = etas @ inverse_root.T
        log_weights = 0.5 * (points**2 - standardised**2).sum(axis=1)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        effective_draws = 1 / (weights @ weights)
        if effective_draws < _LEAST_EFFECTIVE_SHARE * len(weights):
            weights[:] = np.nan

        omega_inv_eta = standardised @ inverse_root
        log_slopes = 0.5 * ((omega_inv_eta @ population.omega_basis) * omega_inv_eta).sum(axis=2).T
        with_effect = np.flatnonzero(population.columns < population.effects)
        mu_slopes = population.mu_slope(theta)[with_effect]
        log_slopes[:, with_effect] = omega_inv_eta[:, population.columns[with_effect]] * mu_slopes
        return weights, log_slopes - weights @ log_slopes


class ReweightedObjective(MomentObjective):
    """The likelihood of means and covariances under a `ReweightedRule`."""

    def approach(self, theta: Floats) -> Floats:
        """Begin the first round at `theta`, as the weights are good only near their centre."""
        assert isinstance(self._first_rule, ReweightedRule)
        self.rule = replace(self._first_rule, centre=theta)
        return theta
