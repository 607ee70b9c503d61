"""Simulated trials with one or several models fitted to each, for a test or a criterion to be applied to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from aggdesign.assess.simulation.replicates import FAILED, SEPARATED, Refitter, refit, stream
from aggdesign.assess.simulation.separated import Separated
from aggdesign.assess.trials import population_of, total_information
from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.errors import ComputationError
from aggdesign.core.parallel import job_count
from aggdesign.core.progress import progress_bar
from aggdesign.core.warnings import Warnings
from aggdesign.estimate.covariance import sandwich_curvature
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.study import Model, Study
from aggdesign.study.datasets import IndividualData


class Fitting(NamedTuple):
    """How models are fitted, and where.

    Attributes:
        method: The estimator.
        integration: Its draws or nodes, and the seed.
        jobs: The number of cores, or None for all.
        scheduler: The address of a Dask scheduler for simulated trials, or None for this computer.
    """

    method: Method
    integration: Integration
    jobs: int | None
    scheduler: str | None = None


class Fitted(NamedTuple):
    """A model to fit to every trial.

    Attributes:
        study: A resolved study with the trials' arms. Its model is fitted, and its `[derived]` worked out.
        start: Where each fit starts, (parameters,). The default is the model's own values.
    """

    study: Study
    start: Floats | None = None


class TrialSet(NamedTuple):
    """Trials of one truth.

    Attributes:
        truth: A resolved study. Its generator makes the data, or else its model.
        models: What is fitted to each trial.
    """

    truth: Study
    models: Sequence[Fitted]


class TrialFits(NamedTuple):
    """One model's fits, a row a trial, on the natural scale. A fit that failed has NaN.

    Attributes:
        names: The estimated parameters, and then the derived quantities.
        status: CONVERGED, NOT_CONVERGED, FAILED or SEPARATED, (trials,).
        ofv: -2 log-likelihood, (trials,).
        estimates: (trials, names).
        covariances: (trials, names, names). NaN in the row and column of a name that is at a bound, or that
            the trial does not determine. All are NaN with separation, where only the objective and the signs
            of the estimates mean anything.
        at_bound: (trials, names).
        infinite: Which estimates are so, (trials, names).
        warnings: About the trials, and about the method for this model.
    """

    names: tuple[str, ...]
    status: Ints
    ofv: Floats
    estimates: Floats
    covariances: Floats
    at_bound: Bools
    infinite: Bools
    warnings: Warnings = ()

    @property
    def separated(self) -> Separated:
        """The trials in which an estimate is infinite, numbered from 1."""
        rows = np.flatnonzero(self.status == SEPARATED)
        return Separated.of(rows + 1, self.names, self.infinite[rows])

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
) -> list[TrialFits]:
    """`fit_sets` for one set, whose trials Ctrl-C abandons. They are those of `sse` with the same seed."""
    (fits,) = fit_sets([TrialSet(truth, models)], method, integration, count, jobs, scheduler)
    if len(fits[0].status) < count:
        raise KeyboardInterrupt
    return fits


def fit_sets(
    sets: Sequence[TrialSet],
    method: Method,
    integration: Integration,
    count: int,
    jobs: int | None = None,
    scheduler: str | None = None,
    *,
    block: bool = False,
) -> list[list[TrialFits]]:
    """Simulate independent sets of trials, and fit each set's models to each of its trials.

    The sets advance together, so Ctrl-C gives fewer trials of them all. Those are the ones before the first
    that is unfinished, as the others would favour quick fits.

    Args:
        sets: What is true, and what is fitted.
        method: The estimator.
        integration: Its draws or nodes, and the seed of the trials.
        count: The number of trials in each set.
        jobs: The processes that share the fits. The results do not depend on them.
        scheduler: A Dask scheduler that runs the fits instead.
        block: Take the covariances from the design's block information at each trial's estimates, and not
            from the fit's own expected information.

    Returns:
        For each set, the fits of each of its models.
    """
    job_count(jobs)  # It refuses a wrong number before any work is done.
    refitters = []
    firsts = []
    warnings = []
    for place, (truth, models) in enumerate(sets):
        for fitted in models:
            refitter = _refitter(truth, fitted, method, integration)
            refitters.append(refitter)
            firsts.append(place * count)
            # The check works on a copy, so that the refitter that goes to the workers holds no objective yet.
            warnings.append((*TrialSimulator(truth).warnings, *replace(refitter).check()))
    trials = _finished(_Batches(refitters, firsts, block), count, jobs, scheduler)
    fits = map(_gathered, refitters, zip(*trials, strict=True), warnings)
    return [list(islice(fits, len(models))) for _, models in sets]


class _Row(NamedTuple):
    """One trial's part of `TrialFits`. `at_bound` and `infinite` are of the parameters alone."""

    status: int
    ofv: float
    estimates: Floats
    covariance: Floats
    at_bound: Bools
    infinite: Bools | None = None


@dataclass(frozen=True, eq=False)
class _Batches:
    """Turns the numbers of trials into each refitter's row for each. A fit that failed has None.

    Attributes:
        refitters: One for each model of each set.
        firsts: For each, the random stream of its first trial.
        block: As for `fit_sets`.
    """

    refitters: Sequence[Refitter]
    firsts: Sequence[int]
    block: bool

    def __call__(self, numbers: Sequence[int]) -> dict[int, list[_Row | None]]:
        pairs = list(zip(self.refitters, self.firsts, strict=True))
        return {
            number: [_row(refitter, first + number, self.block) for refitter, first in pairs]
            for number in numbers
        }


def _finished(
    batches: _Batches, count: int, jobs: int | None, scheduler: str | None
) -> list[list[_Row | None]]:
    """Each trial's rows, in order. After Ctrl-C, those before the first that is unfinished."""
    rows: dict[int, list[_Row | None]] = {}
    try:
        with progress_bar("Fitting trials", count) as advance:
            for batch in refit(batches, range(count), jobs, scheduler):
                rows |= batch
                advance(len(batch))
    except KeyboardInterrupt:
        if 0 not in rows:
            raise
    return [rows[number] for number in takewhile(rows.__contains__, range(count))]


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
    if fit.infinite is not None and np.isnan(fit.hessian).all():
        values = np.concatenate([theta, np.full(len(refitter.study.derived), np.nan)])
        return _Row(fit.status, fit.minimum.ofv, values, np.array(np.nan), ~free, fit.infinite)
    curvature = fit.hessian if fit.scores is None else sandwich_curvature(fit.hessian, fit.scores, free)
    information = _block_information(refitter, theta) if block else curvature / 2
    uncertainty = Uncertainty.of(refitter.population.names, theta, information, free)
    if refitter.study.derived:
        derived = refitter.quantities.at(theta, is_quick=True)
        values = np.concatenate([theta, derived.values])
        gradients = np.vstack([np.eye(len(theta)), derived.gradients])
        uncertainty = uncertainty.propagated((*uncertainty.names, *derived.names), values, gradients)
    return _Row(fit.status, fit.minimum.ofv, uncertainty.values, uncertainty.covariance, ~free, fit.infinite)


def _block_information(refitter: Refitter, theta: Floats) -> Floats:
    """NaN where the model cannot be solved, which leaves every name undetermined."""
    request = InformationRequest(refitter.population, theta, "block", refitter.integration)
    try:
        return total_information(refitter.study, refitter.method, request)
    except (ComputationError, np.linalg.LinAlgError):
        return np.full((len(theta), len(theta)), np.nan)


def _gathered(refitter: Refitter, rows: Sequence[_Row | None], warnings: Warnings) -> TrialFits:
    names = (*refitter.population.names, *refitter.study.derived)
    count = len(rows)
    fits = TrialFits(
        names=names,
        status=np.full(count, FAILED),
        ofv=np.full(count, np.nan),
        estimates=np.full((count, len(names)), np.nan),
        covariances=np.full((count, len(names), len(names)), np.nan),
        at_bound=np.zeros((count, len(names)), np.bool_),
        infinite=np.zeros((count, len(names)), np.bool_),
        warnings=warnings,
    )
    for index, row in enumerate(rows):
        if row is not None:
            fits.status[index] = row.status
            fits.ofv[index] = row.ofv
            fits.estimates[index] = row.estimates
            fits.covariances[index] = row.covariance
            fits.at_bound[index, : len(row.at_bound)] = row.at_bound
            if row.infinite is not None:
                fits.infinite[index, : len(row.infinite)] = row.infinite
    return fits
