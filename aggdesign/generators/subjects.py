"""An arm's subjects, drawn from a source: their covariates, their curves, and those who fail."""

from collections.abc import Sequence

import numpy as np

from aggdesign.core.arrays import Floats, all_along
from aggdesign.core.errors import ComputationError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.source import Source
from aggdesign.study import Arm
from aggdesign.study.design.schedule import Schedule

MOST_FAILED = 0.05
"""The share of simulated subjects who may fail and be left out."""


def dimension_of(source: Source, arm: Arm) -> int:
    """The standard normal numbers that make one subject: the source's, then those of the covariates."""
    return source.dimension + arm.joint_covariates.dimension


def covariates_of(source: Source, arm: Arm, normals: Floats) -> dict[str, Floats]:
    """Each subject's value of every covariate that is drawn."""
    return arm.joint_covariates.draw(normals[:, source.dimension : dimension_of(source, arm)])


def cohort_of(source: Source, arm: Arm, normals: Floats, schedule: Schedule | None = None) -> Cohort:
    """The subjects that these rows of normals stand for, on the arm's schedule or on another of its own."""
    return Cohort.of_arm(arm, covariates_of(source, arm, normals), len(normals), schedule or arm.schedule)


def curves_at(
    source: Source,
    arm: Arm,
    normals: Floats,
    outputs: Sequence[str],
    times: Sequence[float],
    jobs: int | None = 1,
) -> Floats:
    """Some subjects' curves at any outputs and times, each subject with their own covariates and doses.

    Args:
        source: The population.
        arm: Gives the covariates and the dosing.
        normals: A row a subject, of at least `dimension_of` standard normal numbers.
        outputs: Each sample's output.
        times: Its time. None is a collection.
        jobs: How many cores may be used.

    Returns:
        (subjects, samples), on the natural scale and without residual error. What has no value is NaN.
    """
    cohort = cohort_of(source, arm, normals, arm.schedule_at(outputs, times))
    return source.cohort_curves(cohort, normals[:, : source.dimension], jobs)


def simulate(
    source: Source, arm: Arm, normals: Floats, jobs: int | None = 1, schedule: Schedule | None = None
) -> tuple[Floats, Warnings]:
    """As `simulate_cohort`, for the subjects of `cohort_of`."""
    return simulate_cohort(source, cohort_of(source, arm, normals, schedule), normals, jobs)


def simulate_cohort(
    source: Source, cohort: Cohort, normals: Floats, jobs: int | None = 1
) -> tuple[Floats, Warnings]:
    """Some subjects' curves, on the natural scale and without residual error.

    Args:
        source: The population.
        cohort: The subjects' samples, doses and covariates.
        normals: A row a subject, which starts with the source's standard normal numbers.
        jobs: How many cores may be used.

    Returns:
        The curves (subjects, samples), with NaN for subjects who fail, and a warning if any do.

    Raises:
        ComputationError: If all fail, or more than one and more than `MOST_FAILED` of them.
    """
    (curves,), warnings = simulate_together(source, [cohort], [normals], jobs)
    return curves, warnings


def simulate_strata(
    source: Source, arms: Sequence[Arm], normals: Sequence[Floats], jobs: int | None = 1
) -> tuple[list[Floats], Warnings]:
    """As `simulate`, for each stratum of one arm. Their failures are counted together."""
    cohorts = [cohort_of(source, arm, rows) for arm, rows in zip(arms, normals, strict=True)]
    return simulate_together(source, cohorts, normals, jobs)


def simulate_together(
    source: Source, cohorts: Sequence[Cohort], normals: Sequence[Floats], jobs: int | None
) -> tuple[list[Floats], Warnings]:
    """As `simulate_cohort`, for cohorts that have the same samples. Their failures are counted together."""
    of_source = [rows[:, : source.dimension] for rows in normals]
    curves = source.curves_of_each(cohorts, of_source, jobs)
    if all(np.isfinite(part).all() for part in curves):
        return curves, ()

    has_failed = [~all_along(np.isfinite(part), 1) for part in curves]
    failed = sum(int(part.sum()) for part in has_failed)
    total = sum(cohort.size for cohort in cohorts)
    index = next(index for index, part in enumerate(has_failed) if part.any())
    first = np.flatnonzero(has_failed[index])[:1]
    reason = source.failure(cohorts[index].part(first), of_source[index][first]).rstrip(".")
    counted = f"{failed} of {total} simulated subjects failed"
    if failed > max(MOST_FAILED * total, 1) or any(part.all() for part in has_failed):
        raise ComputationError(f"{counted}. The first: {reason}.")
    kept = [np.where(rows[:, None], np.nan, part) for rows, part in zip(has_failed, curves, strict=True)]
    return kept, (WarningText(WarningKind.FAILURES, f"{counted} and are left out. The first: {reason}."),)
