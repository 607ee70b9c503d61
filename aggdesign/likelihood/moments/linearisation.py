"""The model made linear in its random effects: V = L Ω Lᵀ + residual variance.

The derivative of L Ω Lᵀ in a parameter is a sum of terms u lᵀ + l uᵀ, each with l a column of L. Keeping
that form makes the information cost far less than dense matrices would.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.engine.predictor import Solver
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.moments.gaussian import Moments, add_residual_error
from aggdesign.likelihood.moments.stated_sd import (
    independent_parts,
    is_impossible,
    only_in_sds,
    solve_with_terms,
)
from aggdesign.observation.checks import check_arguments
from aggdesign.observation.model import ObservationModel, observation_model
from aggdesign.observation.terms import KINDS, CompiledModels, open_terms, terms_at
from aggdesign.population.arguments import PREDICTION, ArgumentSolver
from aggdesign.population.error_table import ErrorTable
from aggdesign.population.population import NO_PARTNER, Population
from aggdesign.population.samples import NO_OUTPUT, Samples, samples_for
from aggdesign.study import Output

_AT_ZERO = np.zeros((1, 0))


class Linear(NamedTuple):
    """The linearised model, with a row for each set of samples. It is 0 for a sample that has no value.

    Attributes:
        vectors: (rows, vectors, samples): the columns of L, the mean's slope in each typical value, then the
            u of each of `Linearisation.terms`.
        residual_variance: (rows, 1 + parameters, samples): its value, then its derivatives in theta.
    """

    vectors: Floats
    residual_variance: Floats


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
        full: Whether the covariances are taken to depend on the typical values. They always depend on those
            that bear only on an `sd`, which are error parameters in all but name.
        interaction: Whether the residual variance is averaged over the linearised random effects.

    Attributes:
        terms: (terms, 3): the parameter of each term, the column of L that is its l, and the one that is its
            u, or `NO_PARTNER` if u comes of second derivatives.
        order: The derivatives that solutions must have.
        vectors: How many `Linear.vectors` a row has.
        has_sds: Whether any output states its `sd`. Solutions then have an axis of arguments before that of
            their components, as `solve` gives them.
    """

    def __init__(self, population: Population, theta: Floats, full: bool, interaction: bool) -> None:
        self.population = population
        self.theta = theta
        self.full = full
        self.interaction = interaction
        self.omega = population.omega(theta)
        self.terms = population.full_terms if full else population.omega_terms
        self.has_sds = population.has_arguments and all(
            tuple(output.arguments) in ((), ("sd",)) for output in population.model.outputs.values()
        )
        needs_bends = full or (interaction and self.has_sds)
        self.order = 2 if needs_bends and population.effects else 1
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

    def solve(
        self, solver: Solver, phi: Floats, order: int, schedule_of: Ints | None = None, strict: bool = True
    ) -> Floats:
        """The solutions that `of` takes. If `strict`, an `sd` that is not above 0 is refused too."""
        if not self.has_sds:
            return solver.solve(phi, order, schedule_of, strict=strict)
        population = self.population
        if schedule_of is None:
            schedule_of = np.zeros(len(phi), np.int64)
        if self.interaction:
            arguments = solve_with_terms(population, solver, phi, order, schedule_of, strict)
        else:
            arguments = ArgumentSolver(population, solver).solve(phi, order, schedule_of, strict=strict)
        if strict:
            model = population.model
            named = list(model.outputs.items())
            samples = samples_for(solver).rows(schedule_of)
            check_arguments(self._model, named, samples, arguments[..., 0], independent=model.independent)
        return arguments

    def of(
        self, solutions: Floats, outputs: Ints, etas: Floats | None = None, bases: Floats | None = None
    ) -> Linear:
        """The model linearised at each of these solutions.

        Args:
            solutions: (rows, samples, components), or as `solve` gives them.
            outputs: Each sample's output. Equal runs of the solutions share a row.
            etas: Where the model was linearised, if not at 0. The solutions take their rows in turn.
            bases: The solutions whose predictions set the residual variance, if not the same. Equal runs of
                the solutions share a row.
        """
        if bases is None:
            bases = solutions
        if etas is None:
            etas = _AT_ZERO
        if solutions.ndim == 3:
            return _linear(
                solutions, bases, etas, outputs, self._layout, self._model.compiled_variance(), self.theta
            )
        # The kernel leaves the arguments at 0, so an output with an sd gets no variance from it.
        models = self._model.compiled_variance(with_arguments=self.has_sds)
        predictions = predictions_in(solutions)
        linear = _linear(predictions, predictions_in(bases), etas, outputs, self._layout, models, self.theta)
        if self.has_sds:
            linear.residual_variance[...] += self._stated_variance(solutions, bases, outputs)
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
        _expand(*linear, self.omega, self.terms, population.typical, is_independent, *moments[1:])
        if is_independent:
            return moments
        return add_residual_error(moments, population, self.theta, samples, linear.residual_variance[:, None])

    def _stated_variance(self, solutions: Floats, bases: Floats, outputs: Ints) -> Floats:
        """`Linear.residual_variance` of the outputs that state their `sd`, and 0 for the others."""
        population = self.population
        rows, _, _, components = solutions.shape
        sds, signs = independent_parts(bases, population)
        sds, signs = (array.repeat(rows // len(bases), axis=0) for array in (sds, signs))
        signs[is_impossible(solutions)] = np.nan
        has_sd = population.error_table.has_sd[outputs] & (outputs != NO_OUTPUT)
        counts = has_sd.repeat(rows // len(outputs), axis=0) & (solutions[:, :, PREDICTION, 0] != -np.inf)

        terms = population.full_terms if self.interaction else population.omega_terms
        layout = self._layout._replace(terms=terms, full=True)
        flat = sds.reshape(rows, -1, components)
        one_output = np.zeros((1, flat.shape[1]), np.int64)
        models = _unit_proportional_error().compiled_variance()
        of_parts = _linear(flat, flat, _AT_ZERO, one_output, layout, models, self.theta).residual_variance
        residual = np.einsum("raip,rip->rai", of_parts.reshape(rows, -1, *signs.shape[1:]), signs)
        if not self.full:
            of_errors = only_in_sds(population.model)
            residual[
                :, [1 + a for a in range(population.typical) if population.names[a] not in of_errors]
            ] = 0.0
        return np.where(counts[:, None], residual, 0.0)


def predictions_in(solutions: Floats) -> Floats:
    """(rows, samples, components), from what `Linearisation.solve` gives."""
    return solutions if solutions.ndim == 3 else np.ascontiguousarray(solutions[:, :, PREDICTION])


@cache
def _unit_proportional_error() -> ObservationModel:
    return ObservationModel(ErrorTable({"sd": Output(prop_var=1)}), np.zeros(0))


def _linear(
    solutions: Floats,
    bases: Floats,
    etas: Floats,
    outputs: Ints,
    layout: _Layout,
    models: CompiledModels,
    theta: Floats,
) -> Linear:
    rows, samples = solutions.shape[:2]
    vectors = np.zeros((rows, len(layout.omega) + len(layout.columns) + len(layout.terms), samples))
    residual = np.zeros((rows, 1 + len(theta), samples))
    _linearise(solutions, bases, etas, outputs, layout, models, vectors, residual)
    return Linear(vectors, residual)


@kernel
def _expand(
    vectors: Floats,
    residual: Floats,
    omega: Floats,
    terms: Ints,
    typical: int,
    with_residual: bool,
    variance: Floats,
    mean_slopes: Floats,
    variance_slopes: Floats,
) -> None:
    """Fill in the last three, which are those of `Moments` and come in as 0. The first two are `Linear`."""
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
    all_vectors: Floats,
    all_residuals: Floats,
) -> None:
    """Fill in the last two, which are `Linear` and come in as 0. See `Linearisation.of`.

    An unsigned index saves Numba's test for a negative one.
    """
    omega, slopes, columns, second, terms, full, interacting = layout
    rows = len(solutions)
    q = len(omega)
    typical = len(columns)
    address = open_terms(models, 1, True, interacting > 0)
    for row in range(rows):
        vectors = all_vectors[row]
        residual = all_residuals[row]
        row_bases = bases[row // (rows // len(bases))]
        row_outputs = outputs[row // (rows // len(outputs))]
        eta = etas[row % len(etas)]
        for i in range(solutions.shape[1]):
            solution = solutions[row, i]
            base = row_bases[i]
            if row_outputs[i] == NO_OUTPUT or base[0] == -math.inf or solution[0] == -math.inf:
                continue
            for k in range(q):
                vectors[k, i] = solution[1 + k]
            prediction_variance = 0.0
            for k in range(interacting):
                for j in range(interacting):
                    prediction_variance += solution[1 + k] * omega[k, j] * solution[1 + j]
            error = terms_at(address, row_outputs[i])
            error.prediction = base[0]
            error.prediction_variance = prediction_variance
            call(error.function, error, 1)
            residual[0, i] = error.variance + 0.0 * solution[0]  # NaN where the model failed
            for kind in range(KINDS):
                if error.places[kind] >= 0:
                    residual[np.uint64(1 + error.places[kind]), i] = error.variance_p[kind]
            for a in range(typical):
                column = np.uint64(columns[a])
                derivative = np.uint64(1 + columns[a])
                mean_slope = solution[derivative]
                for k in range(len(eta)):
                    mean_slope -= solution[np.uint64(second[k, column])] * eta[k]
                vectors[np.uint64(q + a), i] = mean_slope * slopes[a]
                if full:
                    residual[1 + a, i] = error.variance_f * base[derivative] * slopes[a]
            for term in range(len(terms)):
                parameter = np.uint64(terms[term, 0])
                effect = terms[term, 1]
                partner = terms[term, 2]
                u = 0.0
                if partner == NO_PARTNER:
                    column = np.uint64(columns[parameter])
                    for j in range(q):
                        mixed_derivative = solution[np.uint64(second[j, column])]
                        u += omega[np.uint64(effect), j] * mixed_derivative * slopes[parameter]
                else:
                    u = solution[np.uint64(1 + partner)] * (0.5 if partner == effect else 1.0)
                vectors[np.uint64(q + typical + term), i] = u
                if effect < interacting:
                    residual[1 + terms[term, 0], i] += 2 * error.variance_gain * u * solution[1 + effect]
