"""Sampled moments as functions of the sampling times.

The draws' curves on a grid are reduced to their few principal components, so a candidate design costs
nothing that grows with the number of draws.
"""

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.information.censoring import patterns
from aggdesign.likelihood.information.curves import jets_at, model_grid
from aggdesign.likelihood.method import Fim
from aggdesign.likelihood.moments.gaussian import Moments, add_noise, information_in
from aggdesign.likelihood.moments.sampled import SampledRule, dense
from aggdesign.observation.residual import Samples
from aggdesign.population.draws import strata
from aggdesign.population.population import Population
from aggdesign.study import Arm

_NEGLIGIBLE = 1e-7
_MOST_COMPONENTS = 60
_DESIGNS_AT_ONCE = 64


def censored_information(
    population: Population, theta: Floats, moments: Moments, outputs: Ints, fim: Fim
) -> Floats:
    if not population.censored:
        return information_in(moments, population.typical, fim)
    found = patterns(population, theta, moments.mean, np.einsum("gii->gi", moments.variance), outputs)
    total = np.zeros((len(moments.mean), *(len(population.names),) * 2))
    for kept, chance in found:
        total += chance[:, None, None] * information_in(moments, population.typical, fim, kept)
    return total


class SampledOverTimes:
    def __init__(
        self, rule: SampledRule, theta: Floats, arm: Arm, span: tuple[float, float], fim: Fim
    ) -> None:
        self.population, self.theta, self.fim = rule.population, theta, fim
        self.shares, arms = zip(*strata(self.population.model, arm), strict=True)
        phi = rule.subjects(theta)
        probes = phi[np.argsort(-rule.points[1], kind="stable")[:8]]
        self.grid = model_grid(self.population, theta, arms, probes, span, 1, 1e-4, 1200)[0]
        self.values = [
            self._reduced(rule, jets_at(self.population, one, phi, self.grid.times, rule.order))
            for one in arms
        ]

    def _reduced(self, rule: SampledRule, jets: Floats) -> Floats:
        """(outputs, nodes, features): the mean, the noise, then each component, with derivatives."""
        _, outputs, nodes, components = jets.shape
        jets = jets.reshape(len(jets), -1, components)
        failed = np.isnan(jets).any(axis=(0, 2))
        jets[:, failed] = 0.0
        mean, spread, noise = rule.masked_factors(self.theta, jets, np.repeat(np.arange(outputs), nodes))
        scaled = spread[:, 0] / np.sqrt((spread[:, 0] ** 2).sum(axis=0) + noise[0, 0] + 1e-300)
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        kept = np.flatnonzero(values > _NEGLIGIBLE)[-_MOST_COMPONENTS:]
        basis = scaled @ vectors[:, kept] / np.sqrt(values[kept])
        features = np.concatenate([mean[None], noise, np.tensordot(basis.T, spread, 1)])
        features[:, :, failed] = np.nan
        return np.ascontiguousarray(features.reshape(-1, outputs, nodes).transpose(1, 2, 0))

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        starts = range(0, len(times), _DESIGNS_AT_ONCE)
        return np.concatenate(
            [self._some(outputs, times[start : start + _DESIGNS_AT_ONCE]) for start in starts]
        )

    def _some(self, outputs: Ints, times: Floats) -> Floats:
        samples, each = Samples.at(outputs, times), []
        for values in self.values:
            found = self.grid.interpolate(values, outputs, times).swapaxes(1, 2)
            found = np.ascontiguousarray(found).reshape(len(times), -1, 1 + len(self.theta), len(outputs))
            found[:, 1, 0] = np.abs(found[:, 1, 0])
            moments = add_noise(
                dense(found[:, 0], found[:, 2:]), self.population, self.theta, samples, found[:, 1:2]
            )
            each.append(censored_information(self.population, self.theta, moments, samples.outputs, self.fim))
        return np.tensordot(self.shares, each, 1)
