"""Whether a generator's curves are on the model's scale."""

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.generators.expected import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import simulate
from aggdesign.observation.residual import to_natural_scale
from aggdesign.population.population import Population
from aggdesign.study import Study

REFUSED, DOUBTED = 50.0, 8.0


def unit_slips(study: Study, population: Population) -> tuple[str, ...]:
    """Compare each output's highest level. A large factor is refused, and a smaller one gets a warning."""
    if study.generator is None:
        return ()
    source, levels = source_for(study), np.zeros((2, len(population.outputs)))
    for arm in study.arms[:8]:
        outputs = [sample.output for sample in arm.schedule.samples]
        theirs = np.nanmedian(simulate(source, arm, population_normals(source, arm, 32, 0))[0], axis=0)
        ours = population.predictor.bind((arm.schedule,)).solve(population.mu(population.theta)[None], 1)[
            0, :, 0
        ]
        ours = to_natural_scale(ours, [study.model.outputs[name].transform for name in outputs])
        for level, values in zip(levels, (theirs, ours), strict=True):
            np.maximum.at(level, [population.outputs.index(name) for name in outputs], np.abs(values))
    warnings = []
    for name, theirs, ours in zip(population.outputs, *levels, strict=True):
        if ours == 0 or 1 / DOUBTED < theirs / ours < DOUBTED:
            continue
        cause = (
            f"The generator's {name} is about {theirs / ours:.3g} times the model's, which looks like a "
            "unit slip"
        )
        fix = (
            "Check the units of dose, time and concentration; `scale` converts the last. Or correct the "
            "model's values"
        )
        if not 1 / REFUSED < theirs / ours < REFUSED:
            raise InputError(cause, fix, f"generator.outputs.{name}", study.source)
        warnings.append(f"{cause}. {fix}.")
    return tuple(warnings)
