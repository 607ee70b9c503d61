"""The model made linear in its random effects: V = L Ω Lᵀ + residual variance.

The derivative of L Ω Lᵀ in a parameter is a sum of terms u lᵀ + l uᵀ, each with l a column of L. Keeping
that form makes the information cost far less than dense matrices would.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.moments.gaussian import Moments, add_noise
from aggdesign.observation.model import observation_model
from aggdesign.observation.terms import KINDS, CompiledModels, open_terms, terms_at
from aggdesign.population.population import NO_PARTNER, Population
from aggdesign.population.samples import NO_OUTPUT, Samples

_AT_ZERO = np.zeros((1, 0))


class Linear(NamedTuple):
    """The linearised model, with a row for each set of samples. It is 0 for a sample that has no value.

    Attributes:
        vectors: (rows, vectors, samples): the columns of L, the mean's slope in each typical value, then the
            u of each of `Linearisation.terms`.
        noise: (rows, 1 + parameters, samples): the residual variance, then its derivatives in theta.
    """

    vectors: Floats
    noise: Floats


class _Layout(NamedTuple):
    """What the kernel needs of the population.

    Attributes:
        omega: The covariance of the random effects.
        slopes: `Population.mu_slope`.
        columns: `Population.columns`.
        second: `Signature.second`.
        terms: `Linearisation.terms`.
        full: `Linearisation.full`.
        interacting: How many random effects, the first, the residual variance is averaged over.
    """

    omega: Floats
    slopes: Floats
    columns: Ints
    second: Ints
    terms: Ints
    full: bool
    interacting: int


class Linearisation:
    """Turns the model's solutions into means and covariances, with their derivatives at one theta.

    Args:
        population: The model.
        theta: Its parameters, on their natural scale.
        full: Whether the covariances are taken to depend on the typical values.
        interaction: Whether the residual variance is averaged over the linearised random effects.

    Attributes:
        terms: (terms, 3): the parameter of each term, the column of L that is its l, and the one that is its
            u, or `NO_PARTNER` if u comes of second derivatives.
        order: The derivatives that solutions must have.
        vectors: How many `Linear.vectors` a row has.
    """

    def __init__(self, population: Population, theta: Floats, full: bool, interaction: bool) -> None:
        self.population = population
        self.theta = theta
        self.full = full
        self.interaction = interaction
        self.omega = population.omega(theta)
        self.terms = population.full_terms if full else population.omega_terms
        self.order = 2 if full and population.effects else 1
        self.vectors = population.effects + population.typical + len(self.terms)
        self._model = observation_model(population, theta)
        self._layout = _Layout(
            self.omega,
            population.mu_slope(theta),
            population.columns,
            population.signature.second,
            self.terms,
            full,
            population.between_subjects if interaction else 0,
        )

    def of(
        self, solutions: Floats, outputs: Ints, etas: Floats | None = None, bases: Floats | None = None
    ) -> Linear:
        """The model linearised at each of these solutions.

        Args:
            solutions: (rows, samples, components).
            outputs: Each sample's output. Equal runs of the solutions share a row.
            etas: Where the model was linearised, if not at 0. The solutions take their rows in turn.
            bases: The solutions whose predictions set the residual variance, if not the same. Equal runs of
                the solutions share a row.
        """
        rows, samples = solutions.shape[:2]
        vectors = np.zeros((rows, self.vectors, samples))
        linear = Linear(vectors, np.zeros((rows, 1 + len(self.theta), samples)))
        if bases is None:
            bases = solutions
        if etas is None:
            etas = _AT_ZERO
        _linearise(solutions, bases, etas, outputs, self._layout, self._model.compiled_variance(), linear)
        return linear

    def moments(self, mean: Floats, linear: Linear, samples: Samples) -> Moments:
        """The linearised model as dense matrices, about this `mean` (rows, samples)."""
        rows, width = mean.shape
        size = len(self.theta)
        population = self.population
        moments = Moments(
            mean,
            np.zeros((rows, width, width)),
            np.zeros((rows, size, width)),
            np.zeros((rows, size, width, width)),
        )
        is_independent = not population.autocorrelated
        _expand(linear, self.omega, self.terms, population.typical, is_independent, *moments[1:])
        if is_independent:
            return moments
        return add_noise(moments, population, self.theta, samples, linear.noise[:, None])


@kernel
def _expand(
    linear: Linear,
    omega: Floats,
    terms: Ints,
    typical: int,
    with_residual: bool,
    variance: Floats,
    mean_slopes: Floats,
    variance_slopes: Floats,
) -> None:
    """Fill in the last three, which are those of `Moments` and come in as 0."""
    vectors, residual = linear
    q = len(omega)
    samples = vectors.shape[2]
    for row in range(len(vectors)):
        for i in range(samples):
            for k in range(q):
                omega_l = 0.0
                for j in range(q):
                    omega_l += omega[k, j] * vectors[row, j, i]
                for j in range(samples):
                    variance[row, i, j] += omega_l * vectors[row, k, j]
            for a in range(typical):
                mean_slopes[row, a, i] = vectors[row, q + a, i]
            for term in range(len(terms)):
                slopes = variance_slopes[row, terms[term, 0]]
                column = vectors[row, terms[term, 1]]
                u = vectors[row, q + typical + term]
                for j in range(samples):
                    slopes[i, j] += u[i] * column[j] + column[i] * u[j]
            if with_residual:
                variance[row, i, i] += residual[row, 0, i]
                for a in range(variance_slopes.shape[1]):
                    variance_slopes[row, a, i, i] += residual[row, 1 + a, i]


@kernel
def _linearise(
    solutions: Floats,
    bases: Floats,
    etas: Floats,
    outputs: Ints,
    layout: _Layout,
    models: CompiledModels,
    linear: Linear,
) -> None:
    """Fill in `linear`, which comes in as 0. See `Linearisation.of`."""
    omega, slopes, columns, second, terms, full, interacting = layout
    vectors, residual = linear
    rows = len(solutions)
    q = len(omega)
    typical = len(columns)
    address = open_terms(models, 1, True, interacting > 0)
    for row in range(rows):
        solution = solutions[row]
        base = bases[row // (rows // len(bases))]
        outputs_row = row // (rows // len(outputs))
        etas_row = row % len(etas)
        for i in range(len(solution)):
            output = outputs[outputs_row, i]
            if output == NO_OUTPUT or base[i, 0] == -math.inf or solution[i, 0] == -math.inf:
                continue
            for k in range(q):
                vectors[row, k, i] = solution[i, 1 + k]
            prediction_variance = 0.0
            for k in range(interacting):
                for j in range(interacting):
                    prediction_variance += solution[i, 1 + k] * omega[k, j] * solution[i, 1 + j]
            error = terms_at(address, output)
            error.prediction = base[i, 0]
            error.prediction_variance = prediction_variance
            call(error.function, error)
            residual[row, 0, i] = error.variance + 0.0 * solution[i, 0]  # NaN where the model failed
            for kind in range(KINDS):
                if error.places[kind] >= 0:
                    residual[row, 1 + error.places[kind], i] = error.variance_p[kind]
            for a in range(typical):
                mean_slope = solution[i, 1 + columns[a]]
                for k in range(etas.shape[1]):
                    mean_slope -= solution[i, second[k, columns[a]]] * etas[etas_row, k]
                vectors[row, q + a, i] = mean_slope * slopes[a]
                if full:
                    residual[row, 1 + a, i] = error.variance_f * base[i, 1 + columns[a]] * slopes[a]
            for term in range(len(terms)):
                a = terms[term, 0]
                k = terms[term, 1]
                partner = terms[term, 2]
                u = 0.0
                if partner == NO_PARTNER:
                    for j in range(q):
                        u += omega[k, j] * solution[i, second[j, columns[a]]] * slopes[a]
                else:
                    u = solution[i, 1 + partner] * (0.5 if partner == k else 1.0)
                vectors[row, q + typical + term, i] = u
                if k < interacting:
                    residual[row, 1 + a, i] += 2 * error.variance_gain * u * solution[i, 1 + k]
