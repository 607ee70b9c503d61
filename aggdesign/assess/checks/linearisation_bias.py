"""The bias that a first-order estimator has of its own, even when the model is true.

The model is fitted to the means and covariances of its own subjects. That is what the estimator converges
to in large trials, so neither a generator nor the noise of an SSE enters. The subjects are drawn twice,
and only a bias that both draws show is reported.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.estimate.uncertainty import Uncertainty, listed
from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.likelihood.methods.first_order import FirstOrder
from aggdesign.observation.residual import to_natural_scale
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.population.draws import matrix_root, strata
from aggdesign.population.population import Population
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import AggregateData, Summary

BAD_SHARE = 0.10
"""A typical value is badly biased when it is off by this share and by half a standard error, or by half of
this share and by two standard errors."""
BAD_SHARE_OF_VARIANCE = 0.25
"""The same for the other parameters."""
_SUBJECTS = 256
_MOST_NAMED = 4
_MOST_QUICK_WORK = 5_000
"""Samples times parameters."""


class Bias(NamedTuple):
    """Of one parameter."""

    name: str
    value: float
    error: float
    """The estimate in large trials, less the value."""

    def __str__(self) -> str:
        if self.value == 0:
            return f"{self.name} by {self.error:+.2g}"
        return f"{self.name} by {self.error / abs(self.value):+.0%}"


def bad_biases(study: Study, method: Method, theta: Floats) -> tuple[Bias, ...]:
    """The parameters that `method` gets badly wrong if the model is true at `theta`, the worst first.

    Empty for a method that does not linearise at the typical subject, and where the check cannot be made.
    """
    population = population_of(study)
    if not isinstance(method, FirstOrder) or not population.effects:
        return ()
    try:
        with np.errstate(all="ignore"):
            errors = np.array([_converges_to(study, method, population, theta, k) - theta for k in (0, 1)])
            standard_errors = _standard_errors(study, method, population, theta)
    except (AggdesignError, ArithmeticError, np.linalg.LinAlgError):
        return ()
    agreed = np.abs(errors).min(axis=0) * (np.sign(errors[0]) == np.sign(errors[1]))
    is_bad = _is_bad(population, theta, agreed, standard_errors)
    order = sorted(
        np.flatnonzero(is_bad), key=lambda k: (k >= population.typical, -agreed[k] / standard_errors[k])
    )
    return tuple(Bias(population.names[k], float(theta[k]), float(errors[:, k].mean())) for k in order)


def quickly_known_biases(study: Study, method: Method, theta: Floats) -> tuple[Bias, ...]:
    """`bad_biases` for a command that fits no trials itself. It passes over a study that is slow to fit."""
    sizes = [len(arm.schedule.samples) * len(strata(study.model, arm)) for arm in study.arms]
    if sum(sizes) * len(population_of(study).names) > _MOST_QUICK_WORK:
        return ()
    return bad_biases(study, method, theta)


def _named(biases: tuple[Bias, ...]) -> str:
    """As in "V by +15% and KA by +20%"."""
    named = [str(bias) for bias in biases[:_MOST_NAMED]]
    if len(biases) > _MOST_NAMED:
        named.append(f"{len(biases) - _MOST_NAMED} more")
    return listed(named)


def fit_warning(study: Study, method: str, biases: tuple[Bias, ...]) -> Iterator[str]:
    """For results that describe fits by the method."""
    if not biases:
        return
    if study.generator is None:
        cause = "That comes from its linearisation, and more subjects do not remove it."
    else:
        cause = (
            "That is with the fitted model taken as true, so it comes from the linearisation and not from "
            "the generator. A reference value from a rich design is such a fit too, and can hide it."
        )
    yield (
        f"Method {method} is badly biased for this study: in large trials it misses {_named(biases)}, "
        f"roughly. {cause} Unless you will fit by {method}, use --method focei."
    )


def information_warning(method: str, biases: tuple[Bias, ...]) -> Iterator[str]:
    """For results that rest on the method's information, which says nothing of bias."""
    if biases:
        yield (
            f"A fit by {method} would be badly biased here even if the model is true, missing "
            f"{_named(biases)}, roughly. Fit by focei, and check the design with `predict --method focei`."
        )


def _is_bad(population: Population, theta: Floats, errors: Floats, standard_errors: Floats) -> Bools:
    is_typical = np.arange(len(theta)) < population.typical
    much = np.abs(theta) * np.where(is_typical, BAD_SHARE, BAD_SHARE_OF_VARIANCE)
    is_large = (theta != 0) & (errors >= much) & (errors >= standard_errors / 2)
    is_certain = (errors >= much / 2) & (errors >= 2 * standard_errors)
    return is_large | is_certain


def _standard_errors(study: Study, method: Method, population: Population, theta: Floats) -> Floats:
    """NaN for a parameter that the design does not determine, whose estimate says nothing of bias."""
    each = method.information(InformationRequest(population, theta, "block", Integration()), study.arms)
    total = np.sum([arm.subjects * one.matrix for arm, one in zip(study.arms, each, strict=True)], axis=0)
    return Uncertainty.of(population.names, theta, total).errors


def _converges_to(study: Study, method: Method, population: Population, theta: Floats, draw: int) -> Floats:
    from aggdesign.estimate.optimiser.minimise import minimise

    model = study.model.at_values(dict(zip(population.names, theta.tolist(), strict=True)))
    phi = np.tile(population.mu(theta), (_SUBJECTS, 1))
    phi[:, : population.effects] += (
        _normals(population.effects, draw) @ matrix_root(population.omega(theta)).T
    )
    summaries = []
    for whole in study.arms:
        for share, arm in strata(study.model, whole):
            noise = ResidualErrors(arm.schedule, dict(model.outputs))
            summaries.append(_summary(population, arm, share * whole.subjects, phi, noise))
    objective = method.objective(population, [AggregateData(tuple(summaries))], Integration())
    return minimise(objective, theta, 1e-2, 30).theta


def _summary(
    population: Population, arm: Arm, subjects: float, phi: Floats, noise: ResidualErrors
) -> Summary:
    """The moments of these subjects' observations. A sample that is mostly below its lloq is left out."""
    from aggdesign.generators.expected import Observed

    scaled = population.predictor.bind((arm.schedule,)).solve(phi, 1, strict=False)[:, :, 0]
    curves = to_natural_scale(scaled, noise.transforms)
    mean, covariance = Observed(*noise.spread(curves), noise.correlation).moments()
    mean = np.where(np.median(curves, axis=0) < noise.limits, np.nan, mean)
    return Summary("", subjects, arm.schedule, mean, covariance.diagonal(), covariance)


def _normals(dimension: int, draw: int) -> Floats:
    """A Latin hypercube of opposite pairs, made uncorrelated. Sobol points would cost a slow import."""
    half = _SUBJECTS // 2
    quantiles = [NormalDist().inv_cdf(0.5 + (k + 0.5) / _SUBJECTS) for k in range(half)]
    rng = np.random.default_rng([7, draw])
    sizes = rng.permuted(np.tile(quantiles, (dimension, 1)), axis=1).T
    normals = sizes * rng.choice([-1.0, 1.0], sizes.shape)
    normals = np.concatenate([normals, -normals])
    if 2 * dimension >= half:
        return normals
    spreads, axes = np.linalg.eigh(normals.T @ normals / _SUBJECTS)
    return normals @ (axes / np.sqrt(spreads)) @ axes.T
