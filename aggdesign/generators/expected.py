"""The means and covariances that a study is expected to show (Välitalo 2021, equations 17 and 18)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import dimension_of, simulate
from aggdesign.observation.residual import to_error_scale, to_natural_scale
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.population.draws import gauss_hermite, normal_draws, strata
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import AggregateData, Summary

SCRAMBLES = 4
TOLERANCE = 0.01
"""Subjects are added until the Monte Carlo error is this share of one trial's sampling error."""
_WARNING_LEVEL = 0.2


class ExpectedData(NamedTuple):
    data: AggregateData
    subjects: int
    """How many were simulated for the largest arm."""
    error: float
    """The Monte Carlo error of the moments, as a share of their sampling error in one trial."""
    warnings: tuple[str, ...]


class Observed(NamedTuple):
    """Each subject's expected observations on the fitted model's scale, and the SDs of their errors."""

    means: Floats
    sds: Floats
    correlation: Floats | None

    def moments(self) -> tuple[Floats, Floats]:
        means, sds, mean = self.means, self.sds, self.means.mean(axis=0)
        if not np.isfinite(mean).all():  # Some subjects failed, or some prediction is the log of 0.
            kept = ~np.isnan(means).any(axis=1)
            vanished = (means[kept] == -np.inf).any(axis=0)
            means, sds = np.where(vanished, 0.0, means[kept]), np.where(vanished, 0.0, sds[kept])
            mean = np.where(vanished, np.nan, means.mean(axis=0))
        centred, noise = means - np.nan_to_num(mean), sds.T @ sds
        noise *= np.eye(len(mean)) if self.correlation is None else self.correlation
        return mean, (centred.T @ centred + noise) / len(means)


def observed(curves: Floats, noise: ResidualErrors, transforms: Sequence[str | None]) -> Observed:
    """Where the generator's error is on another scale than the model's, it is integrated by quadrature."""
    means, sds = noise.spread(curves)
    if list(transforms) != noise.transforms:
        points, weights = gauss_hermite(7, 1)
        values = to_error_scale(
            to_natural_scale(means + points[:, :, None] * sds, noise.transforms), transforms
        )
        differ = np.array(transforms, dtype=object) != np.array(noise.transforms, dtype=object)
        if (np.isinf(values[:, :, differ]).any(axis=0) & (curves[:, differ] > 0)).mean() > 0.01:
            cause = "The generator's error makes observations negative, and the model takes their logarithm"
            raise InputError(cause, "Give the generator's output the same transform", "generator.outputs")
        values = np.where(np.isinf(values), values[len(points) // 2], values)
        with np.errstate(invalid="ignore"):
            centre = np.tensordot(weights, values, 1)
            spread = np.sqrt(np.nan_to_num(np.tensordot(weights, (values - centre) ** 2, 1)))
        means, sds = np.where(differ, centre, means), np.where(differ, spread, sds)
    return Observed(means, sds, noise.correlation)


def population_normals(source: Source, arm: Arm, count: int, seed: int, scramble: int = 0) -> Floats:
    """Sobol subjects; of an exported population, each subject once."""
    if source.size is None:
        return normal_draws(count, dimension_of(source, arm), seed, 50 + scramble)
    from scipy.special import ndtri

    normals = normal_draws(source.size, dimension_of(source, arm), seed)
    normals[:, 0] = ndtri((np.arange(source.size) + 0.5) / source.size)
    return normals


def expected_data(
    study: Study, seed: int = 0, samples: int | None = None, jobs: int | None = 1
) -> ExpectedData:
    """One summary an arm, or several where the model uses a covariate that has a distribution."""
    source, summaries, errors, counts = source_for(study), [], list[float](), list[int]()
    warnings = list(source.notes)
    for name, whole in zip(study.arm_names, study.arms, strict=True):
        parts = strata(study.model, whole)
        for number, (share, arm) in enumerate(parts, 1):
            subjects = share * whole.subjects
            mean, covariance, count, error, notes = _of_arm(study, source, arm, subjects, seed, samples, jobs)
            label = name if len(parts) == 1 else f"{name}, stratum {number}"
            summaries.append(Summary(label, subjects, arm.schedule, mean, covariance.diagonal(), covariance))
            errors, counts, warnings = [*errors, error], [*counts, count], [*warnings, *notes]
    if max(errors) > _WARNING_LEVEL:
        more = "Export more subjects" if source.size else "Raise --samples"
        warnings.append(
            f"The generator's population of {max(counts)} is small for the precision shown: its own sampling "
            f"error is about {max(errors):.0%} of that of one trial, and shifts the predicted bias by "
            f"as much. {more}."
        )
    if study.generator is not None and any(
        x.lloq is not None for x in (*source.outputs.values(), *study.model.outputs.values())
    ):
        warnings.append(
            "The expected means and covariances ignore lloq. `predict --method focei` allows for it."
        )
    return ExpectedData(
        AggregateData(tuple(summaries)), max(counts), max(errors), tuple(dict.fromkeys(warnings))
    )


def _of_arm(
    study: Study, source: Source, arm: Arm, subjects: float, seed: int, samples: int | None, jobs: int | None
) -> tuple[Floats, Floats, int, float, tuple[str, ...]]:
    noise = ResidualErrors(arm.schedule, dict(source.outputs))
    transforms = [study.model.outputs[sample.output].transform for sample in arm.schedule.samples]
    most = -(-samples // SCRAMBLES) if samples else source.affordable // SCRAMBLES
    count = most if samples or most <= 1024 else 1024
    while True:
        normals = [
            population_normals(source, arm, count, seed, k) for k in range(1 if source.size else SCRAMBLES)
        ]
        curves, notes = simulate(source, arm, np.concatenate(normals), jobs)
        found = observed(curves, noise, transforms)
        mean, covariance = found.moments()
        if source.size:
            return (
                mean,
                covariance,
                source.size,
                subjects**0.5 / source.size ** (0.75 if source.even else 0.5),
                notes,
            )
        parts = zip(np.split(found.means, SCRAMBLES), np.split(found.sds, SCRAMBLES), strict=True)
        error = (
            _error([Observed(*part, found.correlation).moments() for part in parts], covariance)
            * subjects**0.5
        )
        if count >= most or error < TOLERANCE:
            return mean, covariance, count * SCRAMBLES, error, notes
        count = min(most, 4 * count)


def _error(scrambles: list[tuple[Floats, Floats]], covariance: Floats) -> float:
    """The root mean square error of means and variances, in their sampling errors for one subject."""
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    of_means = np.nan_to_num([mean for mean, _ in scrambles]).var(axis=0, ddof=1) / variances
    of_variances = np.array([own.diagonal() / variances for _, own in scrambles]).var(axis=0, ddof=1) / 2
    return float(np.sqrt((of_means + of_variances).mean() / 2 / len(scrambles)))
