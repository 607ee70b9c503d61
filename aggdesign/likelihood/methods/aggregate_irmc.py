"""`aggregate-irmc`: draws are simulated once a round and then only reweighted (van de Beek et al. 2025).

Weights cannot stand for a typical value that has no random effect. Its change shifts every prediction by
kappa, the change in the typical subject's: solved anew ("exact") or extrapolated ("linearised").
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.method import Integration, Objective
from aggdesign.likelihood.methods.aggregate_mc import AggregateMonteCarlo
from aggdesign.likelihood.moments.objective import MomentObjective, MomentRule
from aggdesign.likelihood.moments.sampled import Factors, SampledRule
from aggdesign.population.draws import smooth_root
from aggdesign.population.population import Population
from aggdesign.study.datasets import Dataset

SAMPLES = 8192
_LEAST_EFFECTIVE = 0.1
_MOST_ROUNDS = 12  # Weights fail near a singular omega; the fit is then finished without them.
_SETTLED = 1e-3  # in the objective: a round that gains less than this is the last


@dataclass(frozen=True, eq=False, kw_only=True)
class ReweightedRule(SampledRule):
    centre: Floats
    """The values that the draws were simulated at."""
    exact: bool
    round: int = 0
    _solved: dict[tuple[int, int], tuple[Any, ...]] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solved": {}}

    def at(self, theta: Floats) -> Self:
        return self

    def jets(self, theta: Floats, solver: Solver, row: int, strict: bool) -> Floats:
        """The stored predictions plus kappa, with kappa's derivatives."""
        population, rows = self.population, np.array([row])
        start = population.mu(self.centre)
        if strict or (id(solver), row) not in self._solved:
            phi = self.subjects(self.centre)
            stored = solver.solve(phi, 0, np.full(len(phi), row), strict=strict)
            self._solved[id(solver), row] = (
                solver,
                stored,
                solver.solve(start[None], 1, rows, strict=strict)[0],
            )
        _, stored, typical = self._solved[id(solver), row]
        moved = np.where(np.arange(len(start)) < population.effects, start, population.mu(theta))
        if self.exact and (moved != start).any():
            now = solver.solve(moved[None], 1, rows, strict=False)[0]
            kappa = np.where(now[:, 0] == typical[:, 0], 0.0, now[:, 0] - typical[:, 0])
        else:
            now, kappa = typical, typical[:, 1:] @ (moved - start)[: population.signature.directions]
        jets = np.empty((len(stored), *now.shape))
        jets[:] = now
        jets[:, :, 0], jets[:, :, 1 : 1 + population.effects] = stored[:, :, 0] + kappa, 0.0
        return jets

    def _weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each draw's share, and the derivatives of its logarithm."""
        population, points = self.population, self.points[0]
        inverse = np.linalg.inv(smooth_root(population, theta)[0])
        standard = (self.subjects(self.centre) - population.mu(theta))[:, : population.effects] @ inverse.T
        logs = 0.5 * (points**2 - standard**2).sum(axis=1)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        if 1 / (weights @ weights) < _LEAST_EFFECTIVE * len(weights):
            weights[:] = np.nan
        pulls = standard @ inverse
        slopes = 0.5 * ((pulls @ population.omega_basis) * pulls).sum(axis=2).T
        varying = np.flatnonzero(population.columns < population.effects)
        slopes[:, varying] = pulls[:, population.columns[varying]] * population.mu_slope(theta)[varying]
        return weights, slopes - weights @ slopes

    def factors(self, theta: Floats, jets: Floats, outputs: Ints, each: bool = False) -> Factors:
        population, (weights, slopes) = self.population, self._weights(theta)
        predictions = np.zeros((len(jets), 1 + len(theta), jets.shape[1]))
        predictions[:, 0] = jets[:, :, 0]
        predictions[:, 1 : 1 + population.typical] = (
            jets[0][:, 1 + population.columns] * population.mu_slope(theta)
        ).T
        noise = self.noise(theta, predictions, outputs, weights, each=True)
        noise[:, 1:] += slopes[:, :, None] * noise[:, :1]
        mean = np.tensordot(weights, predictions, 1)
        mean[1:] += (weights[:, None] * slopes).T @ predictions[:, 0]
        predictions -= mean
        predictions[:, 1:] += 0.5 * slopes[:, :, None] * predictions[:, :1]
        return Factors(mean, predictions * np.sqrt(weights)[:, None, None], noise)

    def renewed(self, theta: Floats, objective: MomentObjective) -> MomentRule:
        gain = objective(self.centre).ofv - objective(theta).ofv
        if gain < _SETTLED * (1 + self.round):
            return self
        if self.round < _MOST_ROUNDS:
            return replace(self, centre=theta, round=self.round + 1)
        return SampledRule(self.population, self.samples, self.seed).at(theta)


class ReweightedObjective(MomentObjective):
    def approach(self, theta: Floats) -> Floats:
        assert isinstance(self._first_rule, ReweightedRule)
        self.rule = replace(self._first_rule, centre=theta)
        return theta


class AggregateReweighted(AggregateMonteCarlo):
    name = "aggregate-irmc"
    objective_options = ("samples", "seed", "kappa")

    def objective(
        self, population: Population, data: Sequence[Dataset], integration: Integration
    ) -> Objective:
        samples, exact = integration.samples or SAMPLES, integration.kappa == "exact"
        rule = ReweightedRule(population, samples, integration.seed, centre=population.theta, exact=exact)
        return ReweightedObjective(rule, data, self.name)


AGGREGATE_IRMC = AggregateReweighted()
