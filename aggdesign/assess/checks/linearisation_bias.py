"""The bias that a first-order estimator has of its own, even when the model is true.

The model is fitted to the means and covariances of its own subjects. That is what the estimator converges
to in large trials, so neither a generator nor the Monte Carlo error of an SSE enters. The subjects are drawn
twice, and only a bias that both draws show is reported.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from aggdesign.assess.trials import population_of, total_information
from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import AggdesignError
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.estimate.uncertainty import Uncertainty
from aggdesign.estimate.wording import listed
from aggdesign.generators.quantified import by_quantified, with_generator_limits
from aggdesign.likelihood.method import InformationRequest, Integration, Method
from aggdesign.observation.assay import assay_range
from aggdesign.observation.simulation import ResidualErrors
from aggdesign.observation.transforms import to_natural_scale
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import matrix_root, rule_for, strata
from aggdesign.population.population import Population
from aggdesign.study import Arm, Study
from aggdesign.study.datasets import AggregateData, Summary

BAD_SHARE = 0.10
"""A typical value is badly biased when it is off by this share and by half a standard error, or by half of
this share and by two standard errors."""
BAD_SHARE_OF_VARIANCE = 0.25
"""The same for the other parameters."""
_SUBJECTS = 256
_RANDOM_STREAM = 7
_MOST_NAMED = 4
_MOST_QUICK_WORK = 5_000
"""Samples times parameters."""


class Bias(NamedTuple):
    """A method's own bias in one parameter, on the natural scale.

    Attributes:
        name: The parameter's.
        value: Its true value.
        error: The estimate in large trials, less the value.
    """

    name: str
    value: float
    error: float

    def __str__(self) -> str:
        if self.value == 0:
            return f"{self.name} by {self.error:+.2g}"
        return f"{self.name} by {self.error / abs(self.value):+.0%}"


def bad_biases(study: Study, method: Method, theta: Floats) -> tuple[Bias, ...]:
    """The parameters that `method` gets badly wrong if the model is true at `theta`.

    Typical values come first, and within each kind the worst. Empty for a method that does not linearise at
    the typical subject, and where the check cannot be made.
    """
    study = with_generator_limits(study)
    population = population_of(study)
    if not method.is_first_order or not population.effects:
        return ()
    try:
        with np.errstate(all="ignore"):
            first = _converges_to(study, method, population, theta, draw=0) - theta
            second = _converges_to(study, method, population, theta, draw=1) - theta
            standard_errors = _standard_errors(study, method, population, theta)
    except (AggdesignError, ArithmeticError, np.linalg.LinAlgError):
        return ()
    same_sign = np.sign(first) == np.sign(second)
    shown_by_both = np.where(same_sign, np.minimum(np.abs(first), np.abs(second)), 0.0)
    bad = np.flatnonzero(_is_bad(population, theta, shown_by_both, standard_errors))

    def rank(index: int) -> tuple[bool, float]:
        return index >= population.typical, -shown_by_both[index] / standard_errors[index]

    mean = (first + second) / 2
    return tuple(
        Bias(population.names[index], float(theta[index]), float(mean[index]))
        for index in sorted(bad.tolist(), key=rank)
    )


def quickly_known_biases(study: Study, method: Method, theta: Floats) -> tuple[Bias, ...]:
    """`bad_biases` for a command that fits no trials itself. It passes over a study that is slow to fit."""
    samples = sum(
        len(arm.schedule.samples) * len(rule_for(study.model, arm, COARSE).shares) for arm in study.arms
    )
    if samples * len(population_of(study).names) > _MOST_QUICK_WORK:
        return ()
    return bad_biases(study, method, theta)


def fit_warning(study: Study, method: str, biases: tuple[Bias, ...]) -> Iterator[WarningText]:
    """A warning of any biases, for results that describe fits by the method."""
    if not biases:
        return
    if study.generator is None:
        cause = "That comes from its linearisation, and more subjects do not remove it."
    else:
        cause = (
            "That is with the fitted model taken as true, so it comes from the linearisation and not from "
            "the generator. A reference value from a rich design is such a fit too, and can hide it."
        )
    text = (
        f"Method {method} is badly biased for this study: in large trials it misses {_named(biases)}, "
        f"roughly. {cause} Unless you will fit by {method}, use --method focei."
    )
    yield WarningText(WarningKind.BIAS, text, [bias.name for bias in biases])


def information_warning(method: str, biases: tuple[Bias, ...]) -> Iterator[WarningText]:
    """A warning of any biases, for results that rest on the method's information, which is blind to them."""
    if not biases:
        return
    text = (
        f"A fit by {method} would be badly biased here even if the model is true, missing "
        f"{_named(biases)}, roughly. Fit by focei, and check the design with `predict --method focei`."
    )
    yield WarningText(WarningKind.BIAS, text, [bias.name for bias in biases])


def _named(biases: tuple[Bias, ...]) -> str:
    """As in "V by +15% and KA by +20%"."""
    named = [str(bias) for bias in biases[:_MOST_NAMED]]
    if len(biases) > _MOST_NAMED:
        named.append(f"{len(biases) - _MOST_NAMED} more")
    return listed(named)


def _is_bad(population: Population, theta: Floats, sizes: Floats, standard_errors: Floats) -> Bools:
    """Whether biases of these absolute sizes are bad, as BAD_SHARE has it."""
    is_typical = np.arange(len(theta)) < population.typical
    bad_size = np.abs(theta) * np.where(is_typical, BAD_SHARE, BAD_SHARE_OF_VARIANCE)
    is_large = (theta != 0) & (sizes >= bad_size) & (sizes >= standard_errors / 2)
    is_certain = (sizes >= bad_size / 2) & (sizes >= 2 * standard_errors)
    return is_large | is_certain


def _standard_errors(study: Study, method: Method, population: Population, theta: Floats) -> Floats:
    """NaN for a parameter that the design does not determine, whose estimate says nothing of bias."""
    request = InformationRequest(population, theta, "block", Integration())
    return Uncertainty.of(population.names, theta, total_information(study, method, request)).errors


def _converges_to(study: Study, method: Method, population: Population, theta: Floats, draw: int) -> Floats:
    """A coarse fit to the moments of one draw of subjects, for whom the model is true at `theta`."""
    from aggdesign.estimate.optimiser.minimise import minimise

    model = study.model.at_values(dict(zip(population.names, theta.tolist(), strict=True)))
    etas = _normals(population.effects, draw) @ matrix_root(population.omega(theta)).T
    phi = np.tile(population.mu(theta), (_SUBJECTS, 1))
    phi[:, : population.effects] += etas
    summaries = []
    for arm in study.arms:
        for share, stratum in strata(study.model, arm, COARSE):
            residual_errors = ResidualErrors(stratum.schedule, dict(model.outputs))
            summaries += _summaries(population, stratum, share * arm.subjects, phi, residual_errors)
    objective = method.objective(population, [AggregateData(tuple(summaries))], Integration())
    return minimise(objective, theta, tolerance=1e-2, iterations=30).theta


def _summaries(
    population: Population, arm: Arm, subjects: float, phi: Floats, residual_errors: ResidualErrors
) -> list[Summary]:
    """The moments of these subjects' observations. Each sample counts as often as it is quantified."""
    from aggdesign.generators.expected import observed

    solver = ArgumentSolver(population, population.predictor.bind((arm.schedule,)))
    arguments = solver.solve(phi, 1, strict=False)[..., 0]
    curves = to_natural_scale(arguments[..., PREDICTION], residual_errors.transforms)
    further = further_of(arguments) if population.has_arguments else None
    limits = assay_range(arm.schedule, population.model.outputs)
    everyone = observed(curves, residual_errors, residual_errors.transforms, limits, further)
    mean, covariance = everyone.moments()
    summary = Summary("", subjects, arm.schedule, mean, covariance.diagonal(), covariance)
    return by_quantified(summary, everyone.chances)


def _normals(dimension: int, draw: int) -> Floats:
    """A Latin hypercube of opposite pairs, made uncorrelated. Sobol points would cost a slow import."""
    half = _SUBJECTS // 2
    upper_quantiles = [NormalDist().inv_cdf(0.5 + (rank + 0.5) / _SUBJECTS) for rank in range(half)]
    rng = np.random.default_rng([_RANDOM_STREAM, draw])
    sizes = rng.permuted(np.tile(upper_quantiles, (dimension, 1)), axis=1).T
    normals = sizes * rng.choice([-1.0, 1.0], sizes.shape)
    normals = np.concatenate([normals, -normals])
    if 2 * dimension >= half:  # too few points to whiten
        return normals
    eigenvalues, axes = np.linalg.eigh(normals.T @ normals / _SUBJECTS)
    return normals @ (axes / np.sqrt(eigenvalues)) @ axes.T
