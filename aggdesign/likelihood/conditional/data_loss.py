"""-2 log-likelihood of each subject's data given their own parameters, for many draws at once."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.likelihood.conditional.correlated import error_correlations
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.residual import below_limit, residual_at, residual_slopes, residual_variance


class Loss(NamedTuple):
    """(subjects, draws, ...). The loss is infinite, and its slopes are 0, where the model fails."""

    value: Floats
    in_phi: Floats
    in_theta: Floats
    """The slopes in the error parameters."""


def data_loss(
    data: Observations, theta: Floats, phi: Floats, order: int, subjects: slice | Ints = slice(None)
) -> Loss:
    """For `phi` (subjects, draws, inputs). With order 0 there are no slopes in phi."""
    population, (count, draws, _), rows = data.population, phi.shape, data.schedule_of[subjects]
    jets = data.solver.solve(phi.reshape(count * draws, -1), order, rows.repeat(draws), strict=False)
    jets = jets.reshape(count, draws, *jets.shape[1:])
    if population.autocorrelated:
        return _correlated(data, theta, jets, subjects)
    found = Loss(
        np.zeros((count, draws)),
        np.zeros((count, draws, jets.shape[3] - 1)),
        np.zeros((count, draws, len(theta))),
    )
    observed = data.values[subjects], data.censored[subjects], data.samples.outputs[rows]
    _independent(
        jets, *observed, population.errors(theta), population.adds_sds, population.error_places, *found
    )
    return found


@kernel
def _independent(
    jets: Floats,
    values: Floats,
    censored: Bools,
    outputs: Ints,
    errors: Floats,
    adds_sds: Bools,
    places: Ints,
    loss: Floats,
    in_phi: Floats,
    in_theta: Floats,
) -> None:
    for n in range(jets.shape[0]):
        for s in range(jets.shape[1]):
            total = 0.0
            for i in range(jets.shape[2]):
                f, output = jets[n, s, i, 0], outputs[n, i]
                residual = values[n, i] - f
                if values[n, i] != values[n, i] or (censored[n, i] and residual == np.inf):
                    continue
                add, prop, power = errors[output, 0], errors[output, 1], errors[output, 2]
                r, slope, _ = residual_variance(f, add, prop, power, adds_sds[output])
                if r < LEAST_VARIANCE:
                    total += 0.0 if abs(residual) < 1e-130 or (censored[n, i] and residual > 0) else np.inf
                    continue
                if censored[n, i]:
                    log_chance, hazard = below_limit(residual / np.sqrt(r))
                    term, in_f = -2.0 * log_chance, 2.0 * hazard / np.sqrt(r)
                    in_r = 0.5 * in_f * residual / r
                else:
                    pull = residual / r
                    term, in_f, in_r = residual * pull + np.log(r), -2.0 * pull, 1.0 / r - pull * pull
                total += term
                for c in range(in_phi.shape[2]):
                    in_phi[n, s, c] += (in_f + in_r * slope) * jets[n, s, i, 1 + c]
                if in_phi.shape[2]:
                    for kind, of_r in enumerate(
                        residual_slopes(f, add, prop, power, adds_sds[output], places[output, 2] >= 0)
                    ):
                        if places[output, kind] >= 0:
                            in_theta[n, s, places[output, kind]] += in_r * of_r
            loss[n, s] = total
            if not total < 1e100:
                loss[n, s] = np.inf
                for c in range(in_phi.shape[2]):
                    in_phi[n, s, c] = 0.0
                for a in range(in_theta.shape[2]):
                    in_theta[n, s, a] = 0.0


def _correlated(data: Observations, theta: Floats, jets: Floats, subjects: slice | Ints) -> Loss:
    population, values = data.population, data.values[subjects]
    outputs, predictions = data.samples.outputs[data.schedule_of[subjects]], jets[..., 0].swapaxes(0, 1)
    correlation, slope = (part[subjects] for part in error_correlations(data, theta))
    precision, residual = np.linalg.inv(correlation), residual_at(population, theta, predictions, outputs)
    with np.errstate(all="ignore"):
        seen = ~np.isnan(values) & ~((residual.variance < LEAST_VARIANCE) & (values == predictions))
        variance = np.where(seen, residual.variance, 1.0)
        errors = np.where(seen, values - predictions, 0.0) / np.sqrt(variance)
        weighted = np.einsum("nij,snj->sni", precision, errors)
        value = (errors * weighted + np.log(variance)).sum(axis=2) + np.linalg.slogdet(correlation)[1]
        in_r = seen * (1 - errors * weighted) / variance
        in_f = in_r * residual.slope - 2 * seen * weighted / np.sqrt(variance)
        in_half_life = (precision * slope).sum(axis=2) - weighted * np.einsum("nij,snj->sni", slope, weighted)
        slopes = np.concatenate([in_r * residual.error_slopes, in_half_life[None]])
        in_theta = np.einsum("ksni,anik->nsa", slopes, population.errors_basis[:, outputs], optimize=True)
        in_phi = np.einsum("sni,nsic->nsc", in_f, jets[..., 1:])
    sound = (value.T < 1e100)[..., None]
    return Loss(
        np.where(sound[..., 0], value.T, np.inf), np.where(sound, in_phi, 0.0), np.where(sound, in_theta, 0.0)
    )
