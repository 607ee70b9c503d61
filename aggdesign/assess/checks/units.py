"""Whether a generator's curves are on the model's scale."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.effort import population_normals
from aggdesign.generators.registry import source_for
from aggdesign.generators.subjects import simulate
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.population import Population
from aggdesign.study import Study

_REFUSED_FACTOR = 50.0
_SUSPECT_FACTOR = 8.0
_MOST_ARMS = 8
_SUBJECTS = 32
_FIX = (
    "Check the units of dose, time and concentration; `scale` converts the last. Or correct the model's "
    "values"
)


def check_units(study: Study, population: Population) -> Warnings:
    """Compare each output's highest level in the generator with that in the model.

    Returns:
        A warning for each output in which they differ severalfold.

    Raises:
        InputError: If they differ by so much that only a wrong unit can explain it.
    """
    if study.generator is None:
        return ()
    warnings = []
    for name, in_generator, in_model in zip(population.outputs, *_peaks(study, population), strict=True):
        if in_model == 0 or not study.model.outputs[name].form.is_continuous:  # A chance has no unit.
            continue
        ratio = in_generator / in_model
        if 1 / _SUSPECT_FACTOR < ratio < _SUSPECT_FACTOR:
            continue
        cause = f"The generator's {name} is about {ratio:.3g} times the model's, which looks like a unit slip"
        if not 1 / _REFUSED_FACTOR < ratio < _REFUSED_FACTOR:
            raise InputError(cause, _FIX, f"generator.outputs.{name}", study.source)
        warnings.append(WarningText(WarningKind.SUSPECT_INPUT, f"{cause}. {_FIX}."))
    return tuple(warnings)


def _peaks(study: Study, population: Population) -> tuple[Floats, Floats]:
    """Each output's largest size at a sample: of the generator's median, and of the model's typical curve."""
    source = source_for(study)
    in_generator = np.zeros(len(population.outputs))
    in_model = np.zeros(len(population.outputs))
    phi = population.mu(population.theta)[None]
    for arm in study.arms[:_MOST_ARMS]:
        outputs = [sample.output for sample in arm.schedule.samples]
        places = [population.outputs.index(name) for name in outputs]
        curves = simulate(source, arm, population_normals(source, arm, _SUBJECTS, 0))[0]
        np.maximum.at(in_generator, places, np.abs(np.nanmedian(curves, axis=0)))

        transformed = population.predictor.bind((arm.schedule,)).solve(phi, 1)[0, :, 0]
        transforms = [study.model.outputs[name].transform for name in outputs]
        typical = to_natural_scale(transformed, transforms)
        np.maximum.at(in_model, places, np.abs(typical))
    return in_generator, in_model
