"""The means and covariances that a study is expected to show (Välitalo 2021, equations 17 and 18)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.generators.arguments import simulate_arguments
from aggdesign.generators.effort import Portion, normals_by_stratum, strata_share_subjects
from aggdesign.generators.quantified import by_quantified, chances_quantified
from aggdesign.generators.registry import source_for
from aggdesign.generators.source import Source
from aggdesign.generators.subjects import cohort_of
from aggdesign.observation.assay import AssayRange, assay_range
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.observation.transforms import to_error_scale
from aggdesign.population.arguments import PREDICTION, further_of
from aggdesign.population.covariates.hermite import gauss_hermite
from aggdesign.population.covariates.rule import FINE, USUAL
from aggdesign.population.draws import rule_warnings, strata
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import AggregateData, Summary

_SCRAMBLES = 4
_FIRST_SUBJECTS = 1024  # in each scramble
_FEWEST = 4  # in each scramble of a stratum that shares them
# The Monte Carlo error, as a share of one trial's sampling error:
_TOLERANCE = 0.01  # Subjects are added until it is below this.
_WARNING_LEVEL = 0.2

_ERROR_NODES = 7  # of the quadrature over a residual error
_MOST_NEGATIVE = 0.01  # the share of samples that this quadrature may take below 0
_NOTABLE_LOSS = 0.05  # the share of a sample's values below a limit, from which the user is told


class ExpectedData(NamedTuple):
    """What a study would show on average.

    Attributes:
        data: One summary for each arm, or for each of its strata. A limit of quantification divides each.
        subjects: The most that were simulated for any one of them, or for strata that share the effort.
        error: The largest Monte Carlo error of their moments, as a share of the sampling error of one trial.
        warnings: About the generator and its subjects.
    """

    data: AggregateData
    subjects: int
    error: float
    warnings: Warnings


class Observed(NamedTuple):
    """The distribution of some subjects' observations, on the scale of the fitted model's errors.

    Attributes:
        means: Each subject's expected observations, (subjects, samples). NaN for a subject who failed.
        sds: Of their residual errors, (subjects, samples).
        correlation: Of a subject's residual errors, (samples, samples). None if they are independent.
        chances: The share of subjects in whom each sample is quantified, (samples,). None without a limit.
    """

    means: Floats
    sds: Floats
    correlation: Floats | None
    chances: Floats | None = None

    def moments(self) -> tuple[Floats, Floats]:
        """The population's mean, (samples,), and covariance with residual error, (samples, samples).

        Subjects who failed are left out. A sample at which any prediction is the log of 0 has the mean NaN.
        """
        means = self.means
        sds = self.sds
        mean = means.mean(axis=0)
        if not np.isfinite(mean).all():
            kept = ~np.isnan(means).any(axis=1)
            is_log_of_zero = (means[kept] == -np.inf).any(axis=0)
            means = np.where(is_log_of_zero, 0.0, means[kept])
            sds = np.where(is_log_of_zero, 0.0, sds[kept])
            mean = np.where(is_log_of_zero, np.nan, means.mean(axis=0))
        deviations = means - np.nan_to_num(mean)
        within_subjects = sds.T @ sds
        within_subjects *= np.eye(len(mean)) if self.correlation is None else self.correlation
        return mean, (deviations.T @ deviations + within_subjects) / len(means)


def observed(
    curves: Floats,
    residual_errors: ResidualErrors,
    transforms: Sequence[str | None],
    limits: AssayRange | None = None,
    further: Floats | None = None,
) -> Observed:
    """What is observed of these curves, as the fitted model takes it.

    Where the generator's error is on another scale than the model's, it is integrated by quadrature.

    Args:
        curves: The generator's predictions on the natural scale, (subjects, samples).
        residual_errors: The generator's errors of those samples.
        transforms: The fitted model's transform of each sample.
        limits: Of quantification. None ignores them.
        further: The generator's further arguments, (arguments, subjects, samples), if it has any.
    """
    chances = None if limits is None else chances_quantified(curves, residual_errors, limits, further)
    means, sds = residual_errors.spread(curves, further)
    if further is not None and (np.isinf(sds) & np.isfinite(means)).any():
        cause = "An error has no finite variance, which expected means and covariances need"
        raise InputError(cause, "Raise its df above 2, or simulate records")
    if list(transforms) == residual_errors.transforms:
        return Observed(means, sds, residual_errors.correlation, chances)

    points, weights = gauss_hermite(_ERROR_NODES, 1)
    natural = residual_errors.quantiles(curves, points[:, :, None], further)
    values = to_error_scale(natural, transforms)
    rescaled = np.array(transforms, dtype=object) != np.array(residual_errors.transforms, dtype=object)
    made_negative = np.isinf(values[:, :, rescaled]).any(axis=0) & (curves[:, rescaled] > 0)
    if limits is not None:
        made_negative &= limits.lower[rescaled] <= 0  # Below a limit, no logarithm is taken.
    if made_negative.mean() > _MOST_NEGATIVE:
        cause = "The generator's error makes observations negative, and the model takes their logarithm"
        raise InputError(cause, "Give the generator's output the same transform", "generator.outputs")
    without_error = values[_ERROR_NODES // 2]
    values = np.where(np.isinf(values), without_error, values)
    with np.errstate(invalid="ignore"):
        rescaled_means = np.tensordot(weights, values, 1)
        rescaled_sds = np.sqrt(np.nan_to_num(np.tensordot(weights, (values - rescaled_means) ** 2, 1)))
    means = np.where(rescaled, rescaled_means, means)
    sds = np.where(rescaled, rescaled_sds, sds)
    return Observed(means, sds, residual_errors.correlation, chances)


def check_summarised(study: Study) -> None:
    """Refuse a study that follows subjects for events, which no mean at a time describes."""
    for arm in study.arms:
        for name in dict.fromkeys(sample.output for sample in arm.schedule.samples):
            if study.model.outputs[name].form.is_followed:
                cause = f"{name} is a hazard, which summaries cannot describe"
                raise InputError(cause, "Use individual records", f"model.outputs.{name}")


def expected_data(
    study: Study,
    seed: int = 0,
    samples: int | None = None,
    jobs: int | None = 1,
    pooled: bool = False,
    censored: bool = False,
) -> ExpectedData:
    """One summary an arm, or one a stratum where the model or a dose uses a covariate that varies.

    Args:
        study: A resolved study. Its generator makes the data, or else its model.
        seed: Of the simulated subjects.
        samples: How many to simulate for each summary, or for all of an arm's if they share the effort. None
            adds them until the Monte Carlo error is small.
        jobs: How many cores may be used.
        pooled: Join each arm's strata in one summary, which has its typical subject's schedule.
        censored: Allow for limits of quantification, as `by_quantified` does. It is for a fit, and so is not
            combined with `pooled`.
    """
    check_summarised(study)
    source = source_for(study)
    warnings = list(source.warnings)
    # The strata follow no generator but equations, and another may use the covariates in its own ways.
    detail = FINE if pooled or study.generator is not None else USUAL
    outputs = (*source.outputs.values(), *study.model.outputs.values())
    has_uloq = any(output.uloq is not None for output in outputs)
    beyond = "below lloq or above uloq" if has_uloq else "below lloq"
    summaries = []
    most_simulated = 0
    monte_carlo_errors = []
    for name, whole_arm in zip(study.arm_names, study.arms, strict=True):
        groups = strata(study.model, whole_arm, detail, study.generator)
        warnings += rule_warnings(study.model, whole_arm, detail, study.generator)
        parts = [(share * whole_arm.subjects, arm) for share, arm in groups]
        teams = [parts] if strata_share_subjects(study.model, whole_arm) else [[part] for part in parts]
        of_arm = []
        chances = []
        for team in teams:
            moments = _moments_of_strata(study, source, team, seed, samples, jobs, censored)
            of_arm += moments.by_stratum
            chances += moments.chances
            most_simulated = max(most_simulated, moments.simulated)
            monte_carlo_errors.append(moments.error)
            warnings += moments.warnings
        if pooled and len(parts) > 1:
            of_arm = [_pooled([share for share, _ in groups], of_arm)]
            parts = [(whole_arm.subjects, whole_arm)]
        for number, ((subjects, arm), (mean, covariance)) in enumerate(zip(parts, of_arm, strict=True), 1):
            label = name if len(parts) == 1 else f"{name}, stratum {number}"
            summary = Summary(label, subjects, arm.schedule, mean, covariance.diagonal(), covariance)
            if pooled:
                summary = replace(summary, arm=arm)
            summaries += by_quantified(summary, chances[number - 1])
        if chances[0] is not None:
            shares = np.array([share for share, _ in groups])
            warnings += _loss_warning(name, whole_arm, shares @ np.array(chances), beyond)
    if not summaries:
        fix = "Sample where the curve is higher, or check lloq and the units"
        raise InputError(f"Every sample is expected to be {beyond}", fix, "arms")

    error = max(monte_carlo_errors)
    if error > _WARNING_LEVEL:
        fix = "Export more subjects" if source.size else "Raise --samples"
        text = (
            f"The generator's population of {most_simulated} is small for the precision shown: its own "
            f"sampling error is about {error:.0%} of that of one trial, and shifts the predicted bias by "
            f"as much. {fix}."
        )
        warnings.append(WarningText(WarningKind.MONTE_CARLO_ERROR, text))
    has_limit = has_uloq or any(output.lloq is not None for output in outputs)
    if not censored and study.generator is not None and has_limit:
        keys = "lloq and uloq" if has_uloq else "lloq"
        text = f"These expected means and covariances ignore {keys}. `evaluate` and `predict` allow for it."
        warnings.append(WarningText(WarningKind.APPROXIMATION, text))
    return ExpectedData(
        AggregateData(tuple(summaries)), most_simulated, error, tuple(dict.fromkeys(warnings))
    )


def _loss_warning(name: str, arm: Arm, chances: Floats, beyond: str) -> Iterator[WarningText]:
    """Names the arm's sample that is the most often `beyond` its limits, unless that is seldom."""
    loss = 1 - chances.min()
    if loss > _NOTABLE_LOSS:
        sample = arm.schedule.samples[int(chances.argmin())]
        text = (
            f"In '{name}', {sample.output} at time {sample.time:g} is {beyond} in {loss:.0%} of subjects. "
            "Expected data count such values for nothing, so figures from them are rough. Simulated trials "
            "keep them, by the M3 method."
        )
        yield WarningText(WarningKind.APPROXIMATION, text)


def _pooled(shares: Sequence[float], moments: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture of strata: the covariance within them, and that between."""
    means = np.array([mean for mean, _ in moments])
    mean = np.average(means, axis=0, weights=shares)
    within = np.average([covariance for _, covariance in moments], axis=0, weights=shares)
    deviations = np.nan_to_num(means - mean)
    return mean, within + (deviations.T * shares) @ deviations


class _Moments(NamedTuple):
    """The moments and `Observed.chances` of each of some strata. The rest is as in `ExpectedData`."""

    by_stratum: list[tuple[Floats, Floats]]
    chances: list[Floats | None]
    simulated: int
    error: float
    warnings: Warnings


def _moments_of_strata(
    study: Study,
    source: Source,
    parts: Sequence[tuple[float, Arm]],
    seed: int,
    samples: int | None,
    jobs: int | None,
    censored: bool,
) -> _Moments:
    """For strata that share the effort. Each comes with the subjects that it has in one trial."""
    sizes = np.array([subjects for subjects, _ in parts])
    arms = [arm for _, arm in parts]
    schedule = arms[0].schedule
    residual_errors = ResidualErrors(schedule, dict(source.outputs))
    transforms = [study.model.outputs[sample.output].transform for sample in schedule.samples]
    limits = assay_range(schedule, source.outputs, study.model.outputs) if censored else None

    def observe(normals: Sequence[Floats]) -> tuple[list[Observed], Warnings]:
        cohorts = [cohort_of(source, arm, rows) for arm, rows in zip(arms, normals, strict=True)]
        by_stratum, warnings = simulate_arguments(source, cohorts, normals, jobs)
        everyone = []
        for arguments in by_stratum:
            further = further_of(arguments) if arguments.shape[-1] > 1 else None
            everyone.append(
                observed(arguments[..., PREDICTION], residual_errors, transforms, limits, further)
            )
        return everyone, warnings

    if source.size:
        everyone, warnings = observe(normals_by_stratum(source, arms, source.size, seed))
        convergence_rate = 0.75 if source.is_quasi_random else 0.5
        error = float(sizes.sum()) ** 0.5 / source.size**convergence_rate
        moments = [stratum.moments() for stratum in everyone]
        return _Moments(moments, [stratum.chances for stratum in everyone], source.size, error, warnings)

    portion = Portion(among=len(parts))
    most = portion.of(-(-samples // _SCRAMBLES) if samples else source.affordable // _SCRAMBLES, _FEWEST)
    count = most if samples else min(most, portion.of(_FIRST_SUBJECTS, _FEWEST))
    while True:
        scrambles = [normals_by_stratum(source, arms, count, seed, number) for number in range(_SCRAMBLES)]
        everyone, warnings = observe([np.concatenate(rows) for rows in zip(*scrambles, strict=True)])
        moments = [stratum.moments() for stratum in everyone]
        errors = np.array(list(map(_monte_carlo_error, everyone, [matrix for _, matrix in moments])))
        # Each stratum's error counts against its own sampling error, and a fit weighs them by their sizes.
        error = float(np.average(sizes * errors**2, weights=sizes) ** 0.5)
        if count >= most or error < _TOLERANCE:
            chances = [stratum.chances for stratum in everyone]
            return _Moments(moments, chances, count * _SCRAMBLES * len(parts), error, warnings)
        count = min(most, 4 * count)


def _monte_carlo_error(everyone: Observed, covariance: Floats) -> float:
    """The root mean square error of means and variances, in their sampling errors for one subject.

    It shows in the scatter between the scrambles, whose subjects follow one another in `everyone`.
    """
    scrambles = zip(np.split(everyone.means, _SCRAMBLES), np.split(everyone.sds, _SCRAMBLES), strict=True)
    moments = [Observed(means, sds, everyone.correlation).moments() for means, sds in scrambles]
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    means = np.nan_to_num([mean for mean, _ in moments])
    relative_variances = np.array([matrix.diagonal() / variances for _, matrix in moments])
    of_means = means.var(axis=0, ddof=1) / variances
    of_variances = relative_variances.var(axis=0, ddof=1) / 2
    return float(np.sqrt((of_means + of_variances).mean() / 2 / _SCRAMBLES))
