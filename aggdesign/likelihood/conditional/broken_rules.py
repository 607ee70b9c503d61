"""A warning for values at which the random effects take some subjects outside a distribution's rules."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError, InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.observation.checks import breaks_a_rule, check_arguments
from aggdesign.observation.model import observation_model
from aggdesign.population.draws import smooth_root, spread_points
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT
from aggdesign.study.datasets import IndividualData

_CENSUS = 1024  # subjects, who take the schedules of the data's in turn
_TOLERATED = 1  # of them


def broken_rules(population: Population, data: Sequence[IndividualData], theta: Floats) -> Warnings:
    """With the time and the values, as where a lognormal probability passes 1 in some subjects.

    It is no refusal, as a fit may start at such values and leave them. The typical subject is checked apart.
    """
    if population.model.is_classical or not (population.effects and data):
        return ()
    observations = Observations(population, data)
    normals = spread_points(_CENSUS, population.effects)
    phi = population.phi(theta, normals @ smooth_root(population, theta)[0].T)
    schedules = observations.schedule_of[np.arange(_CENSUS) * len(observations) // _CENSUS]
    arguments = observations.arguments.solve(phi, 0, schedules, strict=False)[..., 0]
    model = observation_model(population, theta)
    outputs = observations.samples.outputs[schedules]
    has_failed = np.isnan(arguments).any(axis=-1) & (outputs != NO_OUTPUT)
    unsound = np.flatnonzero((has_failed | breaks_a_rule(model, outputs, arguments)).any(axis=1))
    if len(unsound) <= _TOLERATED:
        return ()

    example = unsound[[(normals[unsound] ** 2).sum(axis=1).argmin()]]
    samples = observations.samples.rows(schedules[example])
    named = list(population.model.outputs.items())
    try:
        check_arguments(model, named, samples, arguments[example], independent=population.model.independent)
        observations.arguments.solve(phi[example], 0, schedules[example])
    except (InputError, ComputationError) as error:
        text = (
            f"At these values the model fails for about {100 * len(unsound) / _CENSUS:.2g}% of subjects. The "
            f"likelihood gives them no chance, so the estimates may be biased. {error}"
        )
        return (WarningText(WarningKind.SUSPECT_INPUT, text),)
    return ()
