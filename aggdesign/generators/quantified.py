"""What limits of quantification leave of a study's expected data.

A value beyond a limit counts for nothing, as in the information without a generator. The others keep the
moments that they would have without a limit: the M3 method allows for their having been selected, so a
true model is still fitted without bias.
"""

from dataclasses import replace

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.observation.assay import AssayRange
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.study import Study
from aggdesign.study.datasets import Summary

_NEGLIGIBLE_CHANCE = 1e-6


def chances_quantified(
    curves: Floats, errors: ResidualErrors, limits: AssayRange, further: Floats | None = None
) -> Floats | None:
    """The share of these subjects in whom each sample lies between its limits. None if there are none."""
    if not limits.has_limits:
        return None
    chances = errors.chances_above(curves, limits.lower, further)
    has_upper = np.isfinite(limits.upper)
    if has_upper.any():
        upper = np.where(has_upper, limits.upper, -np.inf)
        chances = np.maximum(chances - has_upper * errors.chances_above(curves, upper, further), 0.0)
    return chances


def with_generator_limits(study: Study) -> Study:
    """The study whose model has each limit that its data will have, for work that asks the model alone."""
    if study.generator is None:
        return study
    narrowed = {}
    for name, generated in study.generator.errors(study.model).items():
        output = study.model.outputs[name]
        least = 0.0 if output.transform else -np.inf
        if generated.lloq is not None and generated.lloq > (least if output.lloq is None else output.lloq):
            output = narrowed[name] = output.unchecked(lloq=generated.lloq)
        if generated.uloq is not None and (output.uloq is None or generated.uloq < output.uloq):
            narrowed[name] = output.unchecked(uloq=generated.uloq)
    if not narrowed:
        return study
    return study.unchecked(model=study.model.unchecked(outputs={**study.model.outputs, **narrowed}))


def by_quantified(summary: Summary, chances: Floats | None) -> list[Summary]:
    """A summary for each set of samples that a subject may have within their limits, with its subjects.

    Within a subject, samples are lost in the order of their chances, as along a falling curve.

    Args:
        summary: The moments that there would be without a limit.
        chances: The share of subjects in whom each sample is quantified, (samples,). None stands for all.
    """
    if chances is None or chances.min() > 1 - _NEGLIGIBLE_CHANCE:
        return [summary]
    chances = np.where(chances > 1 - _NEGLIGIBLE_CHANCE, 1.0, chances)
    levels = np.unique(chances[chances > _NEGLIGIBLE_CHANCE])
    shares = np.diff(levels, prepend=0.0)
    return [
        replace(
            summary, subjects=share * summary.subjects, mean=np.where(chances < level, np.nan, summary.mean)
        )
        for level, share in zip(levels.tolist(), shares.tolist(), strict=True)
    ]
