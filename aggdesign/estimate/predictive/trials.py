"""Trials simulated on the data's own schedules, and the bins in which they are compared with the data."""

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import PREDICTION, further_of
from aggdesign.population.draws import matrix_root

CENTRAL_RANGE = (0.025, 0.975)
_MOST_TRIALS = 300
_FEWEST_TRIALS = 20
_MOST_VALUES = 5_000_000
"""Large data sets get fewer trials, to simulate about this many values at most."""
_MOST_BINS = 9
_VALUES_A_BIN = 10
_RANDOM_STREAM = 7
"""Sets these draws apart from others that come from the same seed."""


def random_numbers(seed: int) -> np.random.Generator:
    """Those of the checks of a fit that has this seed."""
    return np.random.default_rng([seed, _RANDOM_STREAM])


def simulated_arguments(data: Observations, theta: Floats, rng: np.random.Generator) -> Floats:
    """Those of new subjects in the places of the data's, (trials, subjects, samples, arguments)."""
    population = data.population
    trials = min(_MOST_TRIALS, max(_FEWEST_TRIALS, _MOST_VALUES // data.values.size))
    phi = population.mu(theta)[None].repeat(trials * len(data), axis=0)
    normals = rng.standard_normal((len(phi), population.effects))
    phi[:, : population.effects] += normals @ matrix_root(population.omega(theta)).T
    solution = data.arguments.solve(phi, 0, np.tile(data.schedule_of, trials), strict=False)
    return solution.reshape(trials, *data.values.shape, -1)


def simulated_trials(data: Observations, theta: Floats, seed: int) -> Floats:
    """Observations (trials, subjects, samples), on the scale of the residual error."""
    rng = random_numbers(seed)
    arguments = simulated_arguments(data, theta, rng)
    curves = arguments[..., PREDICTION]
    normals = rng.standard_normal(curves.shape)
    outputs = data.samples.outputs[data.schedule_of]
    return observation_model(data.population, theta).draw(curves, normals, outputs, further_of(arguments))


def bins_of(times: Floats) -> list[Bools]:
    """The members of bins that hold about equally many observations. Equal times share a bin."""
    count = min(_MOST_BINS, 1 + len(times) // _VALUES_A_BIN)
    inner_levels = np.linspace(0, 1, count + 1)[1:-1]
    edges = np.unique(np.quantile(times, inner_levels, method="lower"))
    bin_of = np.searchsorted(edges, times)
    return [bin_of == number for number in np.unique(bin_of)]
