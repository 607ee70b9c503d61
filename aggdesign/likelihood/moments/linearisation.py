"""The model made linear in its random effects: V = L Ω Lᵀ + residual variance.

The derivative of L Ω Lᵀ in a parameter is a sum of terms u lᵀ + l uᵀ, each with l a column of L. Keeping
that form makes the information cost far less than dense matrices would.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.likelihood.moments.gaussian import Moments, add_noise
from aggdesign.observation.residual import Samples, residual_slopes, residual_variance
from aggdesign.population.population import Population


class Linear(NamedTuple):
    """One row for each set of samples."""

    vectors: Floats
    """(rows, vectors, samples): the columns of L, the mean's slope in each typical value, then each term's u.
    """
    noise: Floats
    """(rows, 1 + parameters, samples): the residual variance and its derivatives."""


class Linearisation:
    def __init__(self, population: Population, theta: Floats, full: bool, interaction: bool) -> None:
        """Without `full`, the variance is taken not to depend on the typical values.

        With `interaction`, the residual variance is averaged over the linearised random effects.
        """
        self.population, self.theta, self.full, self.interaction = population, theta, full, interaction
        self.omega, self.errors = population.omega(theta), population.errors(theta)
        self.slopes, self.terms = population.mu_slope(theta), population.terms[full]
        self.order = 2 if full and population.effects else 1
        self.vectors = population.effects + population.typical + len(self.terms)

    def of(
        self, jets: Floats, outputs: np.ndarray, etas: Floats | None = None, bases: Floats | None = None
    ) -> Linear:
        """Rows of `jets` take the rows of `etas` in turn, and share those of `outputs` and `bases` in runs.

        `etas` are where the model was linearised, if not at 0. `bases` are the jets whose predictions set
        the residual variance, if not these.
        """
        p = self.population
        count, width = jets.shape[:2]
        found = Linear(np.zeros((count, self.vectors, width)), np.zeros((count, 1 + len(p.names), width)))
        _linearise(
            jets, jets if bases is None else bases, p.no_effects if etas is None else etas, outputs,
            self.omega, self.errors, p.adds_sds, p.error_places, self.slopes, p.columns, p.signature.second,
            self.terms, self.full, p.between_subjects * self.interaction, *found,
        )  # fmt: skip
        return found

    def moments(self, mean: Floats, linear: Linear, samples: Samples) -> Moments:
        """The same as dense matrices."""
        (count, width), size, population = mean.shape, len(self.theta), self.population
        found = Moments(
            mean,
            np.zeros((count, width, width)),
            np.zeros((count, size, width)),
            np.zeros((count, size, width, width)),
        )
        _expand(
            *linear, self.omega, self.terms, population.typical, not population.autocorrelated, *found[1:]
        )
        if population.autocorrelated:
            return add_noise(found, population, self.theta, samples, linear.noise[:, None])
        return found


@kernel
def _expand(
    vectors: Floats,
    noise: Floats,
    omega: Floats,
    terms: Ints,
    typical: int,
    with_noise: bool,
    variance: Floats,
    mean_slopes: Floats,
    variance_slopes: Floats,
) -> None:
    q, width = len(omega), vectors.shape[2]
    for row in range(len(vectors)):
        for i in range(width):
            for k in range(q):
                share = 0.0
                for j in range(q):
                    share += omega[k, j] * vectors[row, j, i]
                for j in range(width):
                    variance[row, i, j] += share * vectors[row, k, j]
            for a in range(typical):
                mean_slopes[row, a, i] = vectors[row, q + a, i]
            for term in range(len(terms)):
                slopes, effect, u = (
                    variance_slopes[row, terms[term, 0]],
                    vectors[row, terms[term, 1]],
                    vectors[row, q + typical + term],
                )
                for j in range(width):
                    slopes[i, j] += u[i] * effect[j] + effect[i] * u[j]
            if with_noise:
                variance[row, i, i] += noise[row, 0, i]
                for a in range(variance_slopes.shape[1]):
                    variance_slopes[row, a, i, i] += noise[row, 1 + a, i]


@kernel
def _linearise(
    jets: Floats,
    bases: Floats,
    etas: Floats,
    outputs: Ints,
    omega: Floats,
    errors: Floats,
    adds_sds: Bools,
    places: Ints,
    slopes: Floats,
    columns: Ints,
    second: Ints,
    terms: Ints,
    full: bool,
    interacting: int,
    vectors: Floats,
    noise: Floats,
) -> None:
    count, q, typical = len(jets), len(omega), len(columns)
    for row in range(count):
        base, which = row // (count // len(bases)), row // (count // len(outputs))
        for i in range(jets.shape[1]):
            output, f = outputs[which, i], bases[base, i, 0]
            if output < 0 or f == -np.inf or jets[row, i, 0] == -np.inf:
                continue
            add, prop, power = errors[output, 0], errors[output, 1], errors[output, 2]
            variance, slope, _ = residual_variance(f, add, prop, power, adds_sds[output])
            in_add, in_prop, in_power = residual_slopes(
                f, add, prop, power, adds_sds[output], places[output, 2] >= 0
            )
            spread = 0.0
            for k in range(q):
                vectors[row, k, i] = jets[row, i, 1 + k]
                for j in range(interacting if k < interacting else 0):
                    spread += jets[row, i, 1 + k] * omega[k, j] * jets[row, i, 1 + j]
            # The interaction adds the squared slope of the residual SD, times the variance of the prediction.
            gain = 0.0
            if interacting and (f != 0 or power == 1):
                unit = 1.0 if power == 1 else power * power * abs(f) ** (2 * power - 2)
                gain = prop * unit
                variance, in_prop = variance + gain * spread, in_prop + unit * spread
                if f != 0 and power != 0:
                    slope += gain * spread * (2 * power - 2) / f
                    in_power += gain * spread * 2 * (1 / power + np.log(abs(f)))
            noise[row, 0, i] = variance + 0.0 * jets[row, i, 0]
            for kind, value in enumerate((in_add, in_prop, in_power)):
                if places[output, kind] >= 0:
                    noise[row, 1 + places[output, kind], i] = value
            for a in range(typical):
                moved = jets[row, i, 1 + columns[a]]
                for k in range(etas.shape[1]):
                    moved -= jets[row, i, second[k, columns[a]]] * etas[row % len(etas), k]
                vectors[row, q + a, i] = moved * slopes[a]
                if full:
                    noise[row, 1 + a, i] = slope * bases[base, i, 1 + columns[a]] * slopes[a]
            for term in range(len(terms)):
                a, k, partner, u = terms[term, 0], terms[term, 1], terms[term, 2], 0.0
                if partner < 0:
                    for j in range(q):
                        u += omega[k, j] * jets[row, i, second[j, columns[a]]] * slopes[a]
                else:
                    u = jets[row, i, 1 + partner] * (0.5 if partner == k else 1.0)
                vectors[row, q + typical + term, i] = u
                if k < interacting:
                    noise[row, 1 + a, i] += 2 * gain * u * jets[row, i, 1 + k]
