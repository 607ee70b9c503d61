"""The joint normal density of a subject's observations, where their errors are autocorrelated.

With standardised errors e and their correlation matrix C, the loss is eᵀ C⁻¹ e + Σ ln variance + ln det C.
Values that were not observed are NaN. Everything is on the scale of the errors.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import InputError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.observation.autocorrelation import Correlation
from aggdesign.observation.model import ObservationModel
from aggdesign.population.samples import Samples

_ENDLESS_HALF_LIFE = 1e10  # A search that has run off this far makes correlations of 1 by rounding.


def observed_correlation(
    model: ObservationModel, samples: Samples, values: Floats, censored: Bools
) -> Correlation:
    """The correlation of each subject's observed errors. All the arguments have a row a subject.

    Raises:
        InputError: If the data have no joint density.
    """
    if censored.any():
        cause = "Observations beyond a limit of quantification cannot be fitted with autocorrelated errors"
        raise InputError(cause, "Remove either autocorrelation, or lloq and uloq", "model.outputs")
    is_observed = ~np.isnan(values)
    series = np.where(is_observed, samples.series, -1)
    correlation = model.correlation(samples._replace(series=series), is_observed)
    shares_an_error = (np.triu(correlation.matrix, 1) == 1).any()
    if shares_an_error and (model.half_lives(samples.outputs) * is_observed).max() < _ENDLESS_HALF_LIFE:
        cause = "Two samples of one output share a time, and autocorrelation gives them the same error"
        raise InputError(cause, "Move one of them, or remove autocorrelation", "model.outputs")
    return correlation


class CorrelatedData(NamedTuple):
    """Some subjects' observations, a row each.

    Attributes:
        values: (subjects, samples).
        outputs: (subjects, samples).
        correlation: From `observed_correlation`.
        precision: (subjects, samples, samples): the inverse of the correlation matrix.
    """

    values: Floats
    outputs: Ints
    correlation: Correlation
    precision: Floats


class ScoringTerms(NamedTuple):
    """What Fisher scoring needs of each subject's loss.

    Attributes:
        deviance: (subjects,): eᵀ C⁻¹ e.
        log_variances: (subjects,): Σ ln variance.
        gradient: (subjects, effects): half that of the loss.
        information: (subjects, effects, effects): half its expected Hessian.
    """

    deviance: Floats
    log_variances: Floats
    gradient: Floats
    information: Floats


def scoring_terms(
    model: ObservationModel, data: CorrelatedData, predictions: Floats, slopes: Floats, typical: Floats | None
) -> ScoringTerms:
    """Each subject's loss, with its gradient and information in the random effects.

    Args:
        model: The outputs' errors.
        data: The observations.
        predictions: (subjects, samples).
        slopes: (subjects, samples, effects): their derivatives in the random effects.
        typical: The predictions that set the residual variances, if not the subjects' own.
    """
    interacts = typical is None
    residual = model.variances_with_slopes(predictions if typical is None else typical, data.outputs)
    with np.errstate(all="ignore"):
        is_used, variance, errors = _standardised(data.values, predictions, residual.variance)
        scaled_slopes = slopes * (is_used / np.sqrt(variance))[..., None]
        log_sd_slopes = scaled_slopes * (0.5 * residual.slope / np.sqrt(variance))[..., None] * interacts
        weighted = (data.precision @ errors[..., None])[..., 0]
        through_sds = log_sd_slopes * (1 - errors * weighted)[..., None]
        through_means = scaled_slopes * weighted[..., None]
        log_sd_information = np.eye(errors.shape[1]) + data.precision * data.correlation.matrix
        in_means = scaled_slopes.swapaxes(1, 2) @ data.precision @ scaled_slopes
        in_sds = log_sd_slopes.swapaxes(1, 2) @ log_sd_information @ log_sd_slopes
        return ScoringTerms(
            deviance=(errors * weighted).sum(axis=1),
            log_variances=np.log(variance).sum(axis=1),
            gradient=(through_sds - through_means).sum(axis=1),
            information=in_means + in_sds,
        )


class DrawLosses(NamedTuple):
    """The loss at many draws of each subject's parameters.

    Attributes:
        loss: (draws, subjects).
        in_predictions: (draws, subjects, samples): its derivatives.
        in_theta: (subjects, draws, parameters): its derivatives in the error parameters.
    """

    loss: Floats
    in_predictions: Floats
    in_theta: Floats


def draw_losses(model: ObservationModel, data: CorrelatedData, predictions: Floats) -> DrawLosses:
    """The loss of each subject's data, for predictions (draws, subjects, samples)."""
    residual = model.variances_with_slopes(predictions, data.outputs)
    matrix, matrix_slope = data.correlation
    with np.errstate(all="ignore"):
        is_used, variance, errors = _standardised(data.values, predictions, residual.variance)
        weighted = np.einsum("nij,snj->sni", data.precision, errors)
        loss = (errors * weighted + np.log(variance)).sum(axis=2) + np.linalg.slogdet(matrix)[1]
        in_variance = is_used * (1 - errors * weighted) / variance
        in_predictions = in_variance * residual.slope - 2 * is_used * weighted / np.sqrt(variance)

        of_determinant = (data.precision * matrix_slope).sum(axis=2)
        in_half_life = of_determinant - weighted * np.einsum("nij,snj->sni", matrix_slope, weighted)
        in_errors = np.concatenate([in_variance * residual.error_slopes, in_half_life[None]])
        half_life_basis = model.half_life_basis(data.outputs)[..., None]
        basis = np.concatenate([model.error_basis(data.outputs), half_life_basis], axis=-1)
        in_theta = np.einsum("ksni,anik->nsa", in_errors, basis, optimize=True)
    return DrawLosses(loss, in_predictions, in_theta)


def _standardised(values: Floats, predictions: Floats, variance: Floats) -> tuple[Bools, Floats, Floats]:
    """Which samples count, their variances, and their errors in SDs. The others get 1 and 0."""
    is_certain = (variance < LEAST_VARIANCE) & (values == predictions)
    is_used = ~np.isnan(values) & ~is_certain
    variance = np.where(is_used, variance, 1.0)
    errors = np.where(is_used, values - predictions, 0.0) / np.sqrt(variance)
    return is_used, variance, errors
