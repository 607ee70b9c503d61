"""-2 log-likelihood of each subject's data given their own parameters, for many draws at once."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import inlined, kernel
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.correlated_normal import draw_losses
from aggdesign.observation.model import ObservationModel, observation_model
from aggdesign.observation.terms import KINDS, RUN, CompiledModels, Terms, open_terms, terms_at
from aggdesign.population.arguments import PREDICTION

_GREATEST_LOSS = 1e100


class Loss(NamedTuple):
    """The loss at each draw. It is infinite, and its slopes are 0, where the model fails.

    Attributes:
        value: (subjects, draws), without the 2π term.
        in_phi: (subjects, draws, directions): its slopes in the subject's own parameters.
        in_theta: (subjects, draws, parameters): its slopes in the error parameters, and 0 in the others.
    """

    value: Floats
    in_phi: Floats
    in_theta: Floats


def data_loss(
    data: Observations, theta: Floats, phi: Floats, order: int, subjects: slice | Ints = slice(None)
) -> Loss:
    """The loss of some subjects' data, at several draws of each one's parameters.

    Args:
        data: The observations.
        theta: The population parameters, of which only the errors' matter.
        phi: (subjects, draws, inputs).
        order: 1 for the slopes. With 0, `in_phi` is empty and `in_theta` means nothing.
        subjects: Those of `data` that the rows of `phi` belong to.
    """
    count, draws, _ = phi.shape
    schedules = data.schedule_of[subjects]
    solutions = data.arguments.solve(
        phi.reshape(count * draws, -1), order, schedules.repeat(draws), strict=False
    )
    solutions = solutions.reshape(count, draws, *solutions.shape[1:])
    model = observation_model(data.population, theta)
    if data.population.autocorrelated:
        return _correlated_loss(data, model, solutions[:, :, :, PREDICTION], subjects)
    outputs = data.samples.outputs[schedules]
    return loss_given(model, solutions, data.values[subjects], data.sides[subjects], outputs, len(theta))


def loss_given(
    model: ObservationModel, solutions: Floats, values: Floats, sides: Ints, outputs: Ints, parameters: int
) -> Loss:
    """The loss of observations with independent errors, given the solutions at the draws.

    Args:
        model: The outputs' distributions.
        solutions: (subjects, draws, samples, arguments, components), or one row that all subjects share.
        values: (subjects, samples), with NaN where nothing was observed.
        sides: The same shape: which side of a limit each lies on.
        outputs: The same shape.
        parameters: The length of theta.
    """
    shape = len(values), solutions.shape[1]
    loss = Loss(np.zeros(shape), np.zeros((*shape, solutions.shape[-1] - 1)), np.zeros((*shape, parameters)))
    models = model.compiled_density(in_runs=True, with_arguments=True)
    _fill_loss(models, solutions, values, sides, outputs, loss)
    return loss


@kernel
def _fill_loss(
    models: CompiledModels, solutions: Floats, values: Floats, sides: Ints, outputs: Ints, loss: Loss
) -> None:
    """For independent errors. `solutions` is (subjects, draws, samples, arguments, components)."""
    _, draws, samples, _, components = solutions.shape
    has_slopes = components > 1
    address = open_terms(models, int(has_slopes), has_slopes, True)
    for n in range(len(values)):
        own = solutions[min(n, len(solutions) - 1)]
        for first in range(0, draws, RUN):
            count = min(RUN, draws - first)
            for i in range(samples):
                if math.isnan(values[n, i]):
                    continue
                start = outputs[n, i] * RUN
                observed = values[n, i]
                side = sides[n, i]
                for k in range(count):
                    terms = terms_at(address, start + k)
                    terms.observed = observed
                    terms.censored = side
                    terms.prediction = terms.base_prediction = own[np.uint64(first + k), i, PREDICTION, 0]
                for a in range(terms_at(address, start).argument_count):
                    for k in range(count):
                        terms_at(address, start + k).arguments[a] = own[first + k, i, 1 + a, 0]
                call(terms_at(address, start).function, terms_at(address, start), count)
                for k in range(count):
                    terms = terms_at(address, start + k)
                    draw = np.uint64(first + k)
                    if not terms.is_informative:
                        loss.value[n, draw] += terms.deviance
                        continue
                    loss.value[n, draw] += terms.deviance + math.log(terms.normaliser)
                    if has_slopes:
                        solution = own[draw, i, PREDICTION]
                        _add_slopes(terms, solution, loss.in_phi[n, draw], loss.in_theta[n, draw])
                if has_slopes and terms_at(address, start).argument_count:
                    for k in range(count):
                        terms = terms_at(address, start + k)
                        _add_further_slopes(terms, own[first + k, i], loss.in_phi[n, first + k])
        for s in range(draws):
            if not loss.value[n, s] < _GREATEST_LOSS:
                loss.value[n, s] = math.inf
                for c in range(components - 1):
                    loss.in_phi[n, s, c] = 0.0
                for a in range(loss.in_theta.shape[2]):
                    loss.in_theta[n, s, a] = 0.0


@inlined
def _add_slopes(terms: Terms, solution: Floats, in_phi: Floats, in_theta: Floats) -> None:
    """Add a sample's share of a draw's slopes. An unsigned index saves Numba's test for a negative one."""
    slope = terms.loss_f + terms.loss_r * terms.r_f
    for c in range(len(in_phi)):
        in_phi[c] += slope * solution[np.uint64(1 + c)]
    for kind in range(KINDS):
        if terms.places[kind] >= 0:
            in_theta[np.uint64(terms.places[kind])] += terms.loss_r * terms.r_p[kind] + terms.loss_p[kind]


@inlined
def _add_further_slopes(terms: Terms, solution: Floats, in_phi: Floats) -> None:
    """The same through the further arguments. A loop of its own keeps that of a classical model short."""
    for a in range(terms.argument_count):
        if terms.is_informative and terms.loss_a[a] != 0:
            for c in range(len(in_phi)):
                in_phi[c] += terms.loss_a[a] * solution[1 + a, 1 + c]


def _correlated_loss(
    data: Observations, model: ObservationModel, solutions: Floats, subjects: slice | Ints
) -> Loss:
    predictions = solutions[..., 0].swapaxes(0, 1)
    losses = draw_losses(model, data.correlated(model, subjects), predictions)
    with np.errstate(all="ignore"):
        in_phi = np.einsum("sni,nsic->nsc", losses.in_predictions, solutions[..., 1:])
    is_sound = losses.loss.T < _GREATEST_LOSS
    return Loss(
        value=np.where(is_sound, losses.loss.T, np.inf),
        in_phi=np.where(is_sound[..., None], in_phi, 0.0),
        in_theta=np.where(is_sound[..., None], losses.in_theta, 0.0),
    )
