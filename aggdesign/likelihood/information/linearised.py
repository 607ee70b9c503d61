"""The information in a design, from the model linearised at the typical subject or at sampled ones."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.information.censoring import patterns
from aggdesign.likelihood.information.curves import jets_at, model_grid
from aggdesign.likelihood.information.grid import Grid
from aggdesign.likelihood.information.independent_errors import weighted_information
from aggdesign.likelihood.method import Information
from aggdesign.likelihood.moments.gaussian import information_in
from aggdesign.likelihood.moments.linearisation import Linear, Linearisation
from aggdesign.observation.residual import Samples
from aggdesign.population.draws import strata
from aggdesign.population.strata import Strata
from aggdesign.study import Arm

_ENTRIES_AT_ONCE = 2**16
_GRID_ENTRIES = 3 * 10**7
_ONE = np.ones(1)


def mean_information(
    at: Linearisation, jets: Floats, samples: Samples, etas: Floats | None = None, bases: Floats | None = None
) -> Floats:
    """For each row of `samples`, the mean information over its run of `jets`: one for each of `etas`."""
    population, sums = at.population, len(samples.outputs)
    draws, outputs = len(jets) // sums, np.ascontiguousarray(samples.outputs)
    if (
        population.censored
    ):  # What is quantified lies above the limit, and has at least the error of that level.
        bases = (jets if bases is None else bases).copy()
        limits = population.limits[outputs].repeat(len(bases) // sums, axis=0)
        bases[:, :, 0] = np.maximum(bases[:, :, 0], limits)
    linear = at.of(jets, outputs, etas, bases)
    if not (population.censored or population.autocorrelated):
        return weighted_information(at, linear, _ONE / draws, sums)
    samples = samples.rows(np.repeat(np.arange(sums), draws))
    spread = linear.noise[:, 0] if etas is not None else variances_of(at, linear)
    total = np.zeros((sums, len(at.theta), len(at.theta)))
    for kept, chance in patterns(population, at.theta, jets[:, :, 0], spread, samples.outputs):
        if population.autocorrelated:
            each = information_in(at.moments(jets[:, :, 0], linear, samples), 0, "full", kept)
            total += (each.T * chance / draws).T.reshape(sums, draws, *total.shape[1:]).sum(axis=1)
        else:
            total += weighted_information(
                at, Linear(*(x * kept[:, None] for x in linear)), chance / draws, sums
            )
    return total


def variances_of(at: Linearisation, linear: Linear) -> Floats:
    effects = linear.vectors[:, : len(at.omega)]
    return (effects * (at.omega @ effects)).sum(axis=1) + linear.noise[:, 0]


def at_typical(at: Linearisation, arms: Sequence[Arm]) -> list[Information]:
    design = Strata(at.population, arms)
    count = len(design.arms)
    phi = at.population.mu(at.theta)[None].repeat(count, axis=0)
    jets = design.solver.solve(phi, at.order, np.arange(count))
    matrices = design.by_arm(mean_information(at, jets, design.samples))
    return [
        Information(*found)
        for found in zip(
            matrices, [None] * count, [None] * count, typical_warnings(at, design, jets), strict=False
        )
    ]


def typical_warnings(at: Linearisation, design: Strata, jets: Floats) -> list[tuple[str, ...]]:
    if np.abs(jets[:, :, 0]).min() > 1e-100 and jets.min() > -np.inf:
        return [design.solver.caveats(at.population.mu(at.theta))] * design.count
    return design.warnings(at.theta, variances_of(at, at.of(jets, design.samples.outputs)))


class LinearisedOverTimes:
    """With `etas`, the mean over subjects linearised there. See `InformationOverTimes`."""

    def __init__(
        self, at: Linearisation, arm: Arm, span: tuple[float, float], etas: Floats | None = None
    ) -> None:
        self.at, self.etas, population = at, etas, at.population
        self.shares, arms = zip(*strata(population.model, arm), strict=True)
        phi = population.mu(at.theta)[None].repeat(1 if etas is None else 1 + len(etas), axis=0)
        self.grid: Grid
        if etas is None:
            self.grid, jets = model_grid(population, at.theta, arms, phi, span, at.order)
        else:
            phi[1:, : etas.shape[1]] += etas
            each = len(phi) * len(population.outputs) * len(population.signature.components(2)) * len(arms)
            most = min(max(_GRID_ENTRIES // each, 200), 4000)
            self.grid = model_grid(population, at.theta, arms, phi[:9], span, 2, 1e-4, most)[0]
            jets = np.array([jets_at(population, one, phi, self.grid.times, 2) for one in arms])
        self.subjects, self.components = len(phi), jets.shape[-1]
        self.values = np.ascontiguousarray(jets.transpose(0, 2, 3, 1, 4)).reshape(
            len(arms), *jets.shape[2:4], -1
        )

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        width = len(outputs)
        depth = (
            width * len(self.at.theta)
            if self.at.population.autocorrelated
            else self.at.vectors + len(self.at.theta)
        )
        step = max(1, _ENTRIES_AT_ONCE // (self.subjects * width * depth))
        parts = [self._some(outputs, times[start : start + step]) for start in range(0, len(times), step)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _some(self, outputs: Ints, times: Floats) -> Floats:
        samples, total = Samples.at(outputs, times), []
        for values in self.values:
            jets, bases = self.grid.interpolate(values, outputs, times), None
            if self.etas is not None:
                jets = jets.reshape(*times.shape, self.subjects, self.components).swapaxes(1, 2)
                bases = None if self.at.interaction else np.ascontiguousarray(jets[:, 0])
                jets = np.ascontiguousarray(jets[:, 1:]).reshape(-1, *jets.shape[2:])
            total.append(mean_information(self.at, jets, samples, self.etas, bases))
        return total[0] if len(total) == 1 else np.tensordot(self.shares, total, 1)
