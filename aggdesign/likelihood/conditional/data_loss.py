"""-2 log-likelihood of each subject's data given their own parameters, for many draws at once."""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.engine.runtime.lanes import call
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.correlated_normal import draw_losses
from aggdesign.observation.model import ObservationModel, observation_model
from aggdesign.observation.terms import KINDS, CompiledModels, open_terms, terms_at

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
    solutions = data.solver.solve(
        phi.reshape(count * draws, -1), order, schedules.repeat(draws), strict=False
    )
    solutions = solutions.reshape(count, draws, *solutions.shape[1:])
    model = observation_model(data.population, theta)
    if data.population.autocorrelated:
        return _correlated_loss(data, model, solutions, subjects)
    loss = Loss(
        value=np.zeros((count, draws)),
        in_phi=np.zeros((count, draws, solutions.shape[3] - 1)),
        in_theta=np.zeros((count, draws, len(theta))),
    )
    outputs = data.samples.outputs[schedules]
    _fill_loss(
        model.compiled_density(), solutions, data.values[subjects], data.censored[subjects], outputs, loss
    )
    return loss


@kernel
def _fill_loss(
    models: CompiledModels, solutions: Floats, values: Floats, censored: Bools, outputs: Ints, loss: Loss
) -> None:
    """For independent errors. `solutions` is (subjects, draws, samples, components)."""
    subjects, draws, samples, components = solutions.shape
    has_slopes = components > 1
    address = open_terms(models, int(has_slopes), has_slopes, True)
    for n in range(subjects):
        for s in range(draws):
            solution = solutions[n, s]
            in_phi = loss.in_phi[n, s]
            in_theta = loss.in_theta[n, s]
            total = 0.0
            for i in range(samples):
                if math.isnan(values[n, i]):
                    continue
                terms = terms_at(address, outputs[n, i])
                terms.observed = values[n, i]
                terms.censored = censored[n, i]
                terms.prediction = terms.base_prediction = solution[i, 0]
                call(terms.function, terms)
                if not terms.is_informative:
                    total += terms.deviance
                    continue
                if has_slopes:
                    slope = terms.loss_f + terms.loss_r * terms.r_f
                    for c in range(len(in_phi)):
                        in_phi[c] += slope * solution[i, np.uint64(1 + c)]
                    for kind in range(KINDS):
                        if terms.places[kind] >= 0:
                            in_parameter = terms.loss_r * terms.r_p[kind] + terms.loss_p[kind]
                            in_theta[np.uint64(terms.places[kind])] += in_parameter
                total += terms.deviance + math.log(terms.normaliser)
            loss.value[n, s] = total
            if not total < _GREATEST_LOSS:
                loss.value[n, s] = math.inf
                for c in range(len(in_phi)):
                    in_phi[c] = 0.0
                for a in range(len(in_theta)):
                    in_theta[a] = 0.0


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
