"""Simulated trials with one or several models fitted to each, for a test or a criterion to be applied to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.replicates import FAILED, Refitter, refit, stream
from aggdesign.assess.trials import population_of, total_information
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import ComputationError
from aggdesign.core.parallel import job_count
from aggdesign.core.progress import progress_bar
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.study import Model, Study
from aggdesign.study.datasets import IndividualData


class Fitted(NamedTuple):
    """A model to fit to every trial.

    Attributes:
        study: A resolved study with the trials' arms. Its model is fitted, and its `[derived]` worked out.
        start: Where each fit starts, (parameters,). The default is the model's own values.
    """

    study: Study
    start: Floats | None = None


class TrialFits(NamedTuple):
    """One model's fits, a row a trial, on the natural scale. A fit that failed has NaN.

    Attributes:
        names: The estimated parameters, and then the derived quantities.
        status: CONVERGED, NOT_CONVERGED or FAILED, (trials,).
        ofv: -2 log-likelihood, (trials,).
        estimates: (trials, names).
        covariances: (trials, names, names). NaN in the row and column of a name that is at a bound, or that
            the trial does not determine.
        at_bound: (trials, names).
        warnings: About the trials, and about the method for this model.
    """

    names: tuple[str, ...]
    status: Ints
    ofv: Floats
    estimates: Floats
    covariances: Floats
    at_bound: Bools
    warnings: Warnings = ()

    @property
    def errors(self) -> Floats:
        """The standard errors, (trials, names)."""
        return np.sqrt(np.einsum("kii->ki", self.covariances))


@dataclass(frozen=True, eq=False)
class SimulatedTrials:
    """Trials of a study, each with the values that its fit starts from.

    Attributes:
        study: Its generator makes the data, or else its model.
        start: (parameters,).
        every_covariate: As for `TrialSimulator`. The observations are the same either way.
    """

    study: Study
    start: Floats
    every_covariate: bool = False

    @cached_property
    def simulator(self) -> TrialSimulator:
        """Made once, in whichever process first draws."""
        return TrialSimulator(self.study, self.every_covariate)

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        """One trial, and the start."""
        return self.simulator.draw(rng), self.start


def needs_every_covariate(truth: Study, model: Model) -> bool:
    """Whether the model reads a covariate that the study's own trials do not record for each subject."""
    varying = {name for arm in truth.arms for name in arm.joint_covariates.varying}
    return bool(varying.intersection(model.covariate_names).difference(truth.model.covariate_names))


def fit_trials(
    truth: Study,
    models: Sequence[Fitted],
    method: Method,
    integration: Integration,
    count: int,
    jobs: int | None = None,
    scheduler: str | None = None,
    *,
    block: bool = False,
    first: int = 0,
    label: str = "Fitting trials",
) -> list[TrialFits]:
    """Simulate trials and fit every model to each. The trials are those of `sse` with the same seed.

    Args:
        truth: A resolved study. Its generator makes the data, or else its model.
        models: What is fitted.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        count: The number of trials.
        jobs: The processes that share the fits. The results do not depend on them.
        scheduler: A Dask scheduler that runs the fits instead.
        block: Take the covariances from the design's block information at each trial's estimates, and not
            from the fit's own expected information.
        first: The number of the first trial. Runs whose numbers do not overlap are independent.
        label: Of the progress bar.

    Returns:
        The fits of each of `models`.
    """
    job_count(jobs)  # It refuses a wrong number before any work is done.
    refitters = [_refitter(truth, fitted, method, integration) for fitted in models]
    # The checks work on copies, so that the refitters that go to the workers hold no objective yet.
    warnings = [(*TrialSimulator(truth).warnings, *replace(refitter).check()) for refitter in refitters]
    results = [_all_failed(refitter, count) for refitter in refitters]
    with progress_bar(label, count) as advance:
        for batch in refit(_Batches(refitters, block), range(first, first + count), jobs, scheduler):
            for number, rows in batch:
                for fits, row in zip(results, rows, strict=True):
                    _enter(fits, number - first, row)
            advance(len(batch))
    return [fits._replace(warnings=tuple(found)) for fits, found in zip(results, warnings, strict=True)]


class _Row(NamedTuple):
    """One trial's part of `TrialFits`. `at_bound` is of the parameters alone."""

    status: int
    ofv: float
    estimates: Floats
    covariance: Floats
    at_bound: Bools


@dataclass(frozen=True, eq=False)
class _Batches:
    """Turns the numbers of trials into each model's row for each. A fit that failed has None."""

    refitters: Sequence[Refitter]
    block: bool

    def __call__(self, numbers: Sequence[int]) -> list[tuple[int, list[_Row | None]]]:
        return [
            (number, [_row(refitter, number, self.block) for refitter in self.refitters])
            for number in numbers
        ]


def _refitter(truth: Study, fitted: Fitted, method: Method, integration: Integration) -> Refitter:
    population = population_of(fitted.study)
    start = population.theta if fitted.start is None else fitted.start
    trials = SimulatedTrials(truth, start, needs_every_covariate(truth, fitted.study.model))
    return Refitter(fitted.study, population, method, integration, trials)


def _row(refitter: Refitter, number: int, block: bool) -> _Row | None:
    fit = refitter.fit(*refitter.trials(stream(refitter.integration.seed, number)))
    if fit is None:
        return None
    theta = fit.minimum.theta
    free = ~fit.minimum.at_bound
    information = _block_information(refitter, theta) if block else fit.hessian / 2
    uncertainty = Uncertainty.of(refitter.population.names, theta, information, free)
    if refitter.study.derived:
        derived = refitter.quantities.at(theta, is_quick=True)
        values = np.concatenate([theta, derived.values])
        gradients = np.vstack([np.eye(len(theta)), derived.gradients])
        uncertainty = uncertainty.propagated((*uncertainty.names, *derived.names), values, gradients)
    return _Row(fit.status, fit.minimum.ofv, uncertainty.values, uncertainty.covariance, ~free)


def _block_information(refitter: Refitter, theta: Floats) -> Floats:
    """NaN where the model cannot be solved, which leaves every name undetermined."""
    request = InformationRequest(refitter.population, theta, "block", refitter.integration)
    try:
        return total_information(refitter.study, refitter.method, request)
    except (ComputationError, np.linalg.LinAlgError):
        return np.full((len(theta), len(theta)), np.nan)


def _all_failed(refitter: Refitter, count: int) -> TrialFits:
    names = (*refitter.population.names, *refitter.study.derived)
    return TrialFits(
        names=names,
        status=np.full(count, FAILED),
        ofv=np.full(count, np.nan),
        estimates=np.full((count, len(names)), np.nan),
        covariances=np.full((count, len(names), len(names)), np.nan),
        at_bound=np.zeros((count, len(names)), np.bool_),
    )


def _enter(fits: TrialFits, index: int, row: _Row | None) -> None:
    if row is None:
        return
    fits.status[index] = row.status
    fits.ofv[index] = row.ofv
    fits.estimates[index] = row.estimates
    fits.covariances[index] = row.covariance
    fits.at_bound[index, : len(row.at_bound)] = row.at_bound
