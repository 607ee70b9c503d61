"""An arm's subjects, drawn from a source: their covariates, their curves, and those who fail."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.generators.source import Source
from aggdesign.study import Arm
from aggdesign.study.design.schedule import Schedule

MOST_FAILED = 0.05


def dimension_of(source: Source, arm: Arm) -> int:
    """The standard normal numbers that make one subject: the source's, then one a distributed covariate."""
    return source.dimension + len(arm.distributions)


def covariates_of(source: Source, arm: Arm, normals: Floats) -> dict[str, Floats]:
    spreads = enumerate(sorted(arm.distributions.items()), source.dimension)
    return {name: spread.at(normals[:, column]) for column, (name, spread) in spreads}


def simulate(
    source: Source, arm: Arm, normals: Floats, jobs: int | None = 1, schedule: Schedule | None = None
) -> tuple[Floats, tuple[str, ...]]:
    """Error-free curves, with NaN for subjects who fail, and a warning that names one.

    Many failures raise.
    """
    schedule, covariates = schedule or arm.schedule, covariates_of(source, arm, normals)
    curves = source.curves(schedule, normals[:, : source.dimension], covariates, jobs)
    if np.isfinite(curves).all():
        return curves, ()
    failed = np.flatnonzero(~np.isfinite(curves).all(axis=1))
    first: Mapping[str, Floats] = {name: values[failed[:1]] for name, values in covariates.items()}
    reason = source.failure(schedule, normals[failed[:1], : source.dimension], first).rstrip(".")
    counted = f"{len(failed)} of {len(curves)} simulated subjects failed"
    if len(failed) > max(MOST_FAILED * len(curves), 1) or len(failed) == len(curves):
        raise ComputationError(f"{counted}. The first: {reason}.")
    curves = curves.copy()
    curves[failed] = np.nan
    return curves, (f"{counted} and are left out. The first: {reason}.",)
