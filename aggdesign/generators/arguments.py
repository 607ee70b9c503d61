"""All the arguments of some subjects' samples, from any source, held to their distributions' rules.

A source gives each further argument as one more curve, under the name that `variable_of` gives it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.warnings import Warnings
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import simulate_together
from aggdesign.observation.checks import check_arguments
from aggdesign.observation.model import ObservationModel
from aggdesign.population.arguments import expand
from aggdesign.population.error_table import ErrorTable
from aggdesign.population.samples import samples_of
from aggdesign.study import Output
from aggdesign.study.design.schedule import Schedule
from aggdesign.study.model.arguments import variable_of


def argument_curves(outputs: Mapping[str, Output]) -> dict[str, tuple[str, ...]]:
    """For each output, the names under which a source gives its further arguments, in order."""
    return {
        name: tuple(variable_of(name, key) for key in output.arguments) for name, output in outputs.items()
    }


def simulate_arguments(
    source: Source, cohorts: Sequence[Cohort], normals: Sequence[Floats], jobs: int | None = 1
) -> tuple[list[Floats], Warnings]:
    """As `simulate_together`, but each cohort gets (subjects, samples, arguments).

    The prediction comes first, on the natural scale. `further_of` gives the rest as distributions take them.

    Raises:
        InputError: If any subject's arguments break a rule of their distribution.
    """
    variables = argument_curves(source.outputs)
    if any(variables.values()):
        expansion = expand([cohort.schedule for cohort in cohorts], variables)
        pairs = zip(cohorts, expansion.schedules, strict=True)
        expanded = [replace(cohort, schedule=schedule) for cohort, schedule in pairs]
        curves, warnings = simulate_together(source, expanded, normals, jobs)
        arguments = [
            expansion.gather(part[:, :, None], np.full(len(part), place))[..., 0]
            for place, part in enumerate(curves)
        ]
    else:
        curves, warnings = simulate_together(source, cohorts, normals, jobs)
        arguments = [part[:, :, None] for part in curves]
    for cohort, of_cohort in zip(cohorts, arguments, strict=True):
        check_rules(source, cohort.schedule, of_cohort)
    return arguments, warnings


def check_rules(source: Source, schedule: Schedule, arguments: Floats) -> None:
    """Refuse arguments (subjects, samples, arguments) that break a rule, with the time and the values."""
    outputs = source.outputs
    if all(output.is_classical for output in outputs.values()):
        return
    model = ObservationModel(ErrorTable(outputs), np.zeros(0))
    samples = samples_of([schedule], tuple(outputs))
    named = list(outputs.items())
    check_arguments(model, named, samples, arguments, "a simulated subject", source.table, source.independent)
