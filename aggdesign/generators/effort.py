"""The quasi-random subjects that stand for an arm's population, and how its strata share them.

Each stratum takes its own stretch of one Sobol sequence. Their errors are then independent or opposed, and
average out in a fit, so an arm of dozens of strata needs no more subjects in all than an arm of one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import dimension_of
from aggdesign.population.draws import is_reduced, normal_draws
from aggdesign.study import Arm, Model

_FIRST_SCRAMBLE = 50  # keeps these draws apart from others of the same seed


class Portion(NamedTuple):
    """Which of the strata that share one sequence of subjects this is, from 0, and how many do."""

    number: int = 0
    among: int = 1

    def of(self, subjects: int, fewest: int) -> int:
        """Its part of so many subjects. A true part is a power of two, which is an even stretch."""
        if self.among == 1:
            return subjects
        part = max(-(-subjects // self.among), fewest)
        return 1 << (part - 1).bit_length()


def population_normals(source: Source, arm: Arm, count: int, seed: int, scramble: int = 0) -> Floats:
    """Rows of standard normal numbers that stand for an arm's population, (subjects, `dimension_of`).

    They are `count` Sobol subjects. Of an exported population they are each subject once, whatever the count.
    """
    dimension = dimension_of(source, arm)
    if source.size is None:
        return normal_draws(count, dimension, seed, _FIRST_SCRAMBLE + scramble)
    from scipy.special import ndtri

    normals = normal_draws(source.size, dimension, seed)
    normals[:, 0] = ndtri((np.arange(source.size) + 0.5) / source.size)
    return normals


def normals_by_stratum(
    source: Source, arms: Sequence[Arm], count: int, seed: int, scramble: int = 0
) -> Sequence[Floats]:
    """`count` rows for each of the strata that share a sequence. Each has all of an exported population."""
    widest = max(arms, key=lambda arm: arm.joint_covariates.dimension)
    normals = population_normals(source, widest, count * len(arms), seed, scramble)
    return [normals] * len(arms) if source.size else np.split(normals, len(arms))


def strata_share_subjects(model: Model, arm: Arm) -> bool:
    """Whether the arm's strata share one sequence of subjects, or each has the whole of it.

    Each has the whole where the covariates are independent and given by a plain mean and SD, so that a seed
    gives such a study the results that it always has.
    """
    has_cv = any(getattr(covariate, "cv", None) for covariate in arm.distributions.values())
    return has_cv or is_reduced(model, arm)
