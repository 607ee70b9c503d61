"""An arm's subjects, drawn from a source: their covariates, their curves, and those who fail."""

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.source import Source
from aggdesign.study import Arm
from aggdesign.study.design.schedule import Schedule

MOST_FAILED = 0.05
"""The share of simulated subjects who may fail and be left out."""


def dimension_of(source: Source, arm: Arm) -> int:
    """The standard normal numbers that make one subject: the source's, then one a distributed covariate."""
    return source.dimension + arm.joint_covariates.dimension


def covariates_of(source: Source, arm: Arm, normals: Floats) -> dict[str, Floats]:
    """Each subject's value of every covariate that is drawn."""
    return arm.joint_covariates.draw(normals[:, source.dimension : dimension_of(source, arm)])


def simulate(
    source: Source, arm: Arm, normals: Floats, jobs: int | None = 1, schedule: Schedule | None = None
) -> tuple[Floats, Warnings]:
    """Some subjects' curves, on the natural scale and without residual error.

    Args:
        source: The population.
        arm: Gives the covariates' distributions, and the schedule.
        normals: A row a subject, of at least `dimension_of` standard normal numbers.
        jobs: How many cores may be used.
        schedule: In the place of the arm's.

    Returns:
        The curves (subjects, samples), with NaN for subjects who fail, and a warning if any do.

    Raises:
        ComputationError: If all fail, or more than one and more than `MOST_FAILED` of them.
    """
    schedule = schedule or arm.schedule
    covariates = covariates_of(source, arm, normals)
    curves = source.curves(schedule, normals[:, : source.dimension], covariates, jobs)
    if np.isfinite(curves).all():
        return curves, ()

    failed = np.flatnonzero(~np.isfinite(curves).all(axis=1))
    first = failed[:1]
    covariates_of_first = {name: values[first] for name, values in covariates.items()}
    reason = source.failure(schedule, normals[first, : source.dimension], covariates_of_first).rstrip(".")
    counted = f"{len(failed)} of {len(curves)} simulated subjects failed"
    if len(failed) > max(MOST_FAILED * len(curves), 1) or len(failed) == len(curves):
        raise ComputationError(f"{counted}. The first: {reason}.")
    curves = curves.copy()
    curves[failed] = np.nan
    return curves, (WarningText(WarningKind.FAILURES, f"{counted} and are left out. The first: {reason}."),)
