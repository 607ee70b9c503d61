"""What the data so far say of the parameters: the values to design at, and how uncertain those are.

A badly timed first stage leaves some estimates at a bound, or anywhere along a flat direction. A design at
such values would be as bad as the first. So those parameters are fitted again, with the study's own values as
a weak prior, and are drawn as widely as that prior and the data allow.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from aggdesign.assess.so_far import SubjectsSoFar
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.estimate.fitted import Fit
from aggdesign.estimate.optimiser.minimise import minimise
from aggdesign.likelihood.joint import JointObjective
from aggdesign.likelihood.method import Evaluation, Objective
from aggdesign.likelihood.registry import method_named
from aggdesign.population.domains import Domain, Scale, domains_of
from aggdesign.population.population import Population
from aggdesign.population.uncertainty import WIDEST
from aggdesign.search.problem import Problem
from aggdesign.study import Model
from aggdesign.study.datasets import Dataset, IndividualData

_RIDGE = 1e-6
"""The information that gives a flat direction a finite error, of 1000 on the scale of its link."""


class Knowledge(NamedTuple):
    """What the next stage is designed on.

    Attributes:
        model: At the values to design at: the estimates, unless some are `weak`.
        names: Its estimated parameters.
        information: Of the design so far at those values, (names, names), on the natural scale.
        weak: The parameters that the data hardly determine.
        drawn: Those that can be drawn: all but a variance that is 0 in the study and in the fit.
        covariance: Of their values, (drawn, drawn), on the natural scale.
    """

    model: Model
    names: tuple[str, ...]
    information: Floats
    weak: tuple[str, ...]
    drawn: tuple[str, ...]
    covariance: Floats


def knowledge_from(fit: Fit, guess: Model, stated: Mapping[str, float], problem: Problem) -> Knowledge:
    """The estimates and their covariance, made safe to design on.

    The covariance is that of the expected information, as a few subjects give a poor sandwich or none.

    Args:
        fit: Of the data so far.
        guess: The study's model, with the values from before the data.
        stated: The SDs that the study's own uncertainty gives some of those values.
        problem: Says how information is worked out.
    """
    subjects = SubjectsSoFar(fit.data, guess)
    method = method_named(problem.method)
    information_at = partial(
        subjects.information, method=method, fim=problem.fim, integration=problem.integration
    )
    names = fit.uncertainty.names
    guessed = domains_of(guess)
    model = fit.study.model
    try:
        information = information_at(model)
    except ComputationError:  # The estimates are too extreme to solve the model at.
        information = np.zeros((len(names), len(names)))
    weak = _weak(_scale_at(model, names), names, information, guessed)
    if weak:
        model = _refitted(fit, guess, weak, stated)
        information = information_at(model)
    scale = _scale_at(model, names)
    also_weak = _weak(scale, names, information, guessed)
    weak = tuple(name for name in names if name in (*weak, *also_weak))
    of_guess = np.diag(_precisions(scale.names, weak, guessed, stated))
    to_natural = np.linalg.inv(scale.slopes({}))
    covariance = to_natural @ _inverse(_on_scale(scale, names, information) + of_guess) @ to_natural.T
    return Knowledge(model, names, information, weak, scale.names, covariance)


def _scale_at(model: Model, names: Sequence[str]) -> Scale:
    domains = domains_of(model)
    return Scale([name for name in names if Scale.serves(name, domains, {})], domains)


def _on_scale(scale: Scale, names: Sequence[str], information: Floats) -> Floats:
    """The information about a scale's parameters. The others lie at 0, and count as known."""
    kept = [names.index(name) for name in scale.names]
    to_natural = np.linalg.inv(scale.slopes({}))
    return to_natural.T @ information[np.ix_(kept, kept)] @ to_natural


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, whatever the units of its rows."""
    scales = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    return np.linalg.inv(matrix / scales) / scales


def _weak(
    scale: Scale, names: Sequence[str], information: Floats, guessed: Mapping[str, Domain]
) -> tuple[str, ...]:
    """Those at the edge of their domain, and those whose standard error is as large as they are."""
    sizes = np.array(
        [
            WIDEST if is_relative else max(_size(guessed[name]), abs(scale.domains[name].value))
            for name, is_relative in zip(scale.names, scale.is_relative, strict=True)
        ]
    )
    relative = _on_scale(scale, names, information) * np.outer(sizes, sizes)
    variances = np.linalg.inv(relative + _RIDGE * np.eye(len(sizes))).diagonal()
    determined = [name for name, variance in zip(scale.names, variances, strict=True) if 0 < variance < 1]
    return tuple(name for name in names if name not in determined)


def _size(domain: Domain) -> float:
    """How far a guess may be off, on the scale of its link, if nothing says otherwise."""
    return (abs(domain.value) or 1.0) if domain.link == "identity" else WIDEST


def _precisions(
    names: Sequence[str], weak: Sequence[str], guessed: Mapping[str, Domain], stated: Mapping[str, float]
) -> Floats:
    """The weak prior's information about each parameter, on the scale of its link; 0 for one not `weak`."""
    precisions = np.zeros(len(names))
    for index, name in enumerate(names):
        if name not in weak:
            continue
        sd = _size(guessed[name])
        if name in stated and Scale.serves(name, guessed, {}):
            sd = min(sd, stated[name] * Scale([name], guessed).slopes({}).item())
        precisions[index] = sd**-2
    return precisions


def _refitted(fit: Fit, guess: Model, weak: Sequence[str], stated: Mapping[str, float]) -> Model:
    """The model at the most likely values, given the data and the weak prior.

    Where only spreads are weak, the typical values stay at their estimates.
    """
    names = fit.uncertainty.names
    population = fit.objective.population
    scale = _scale_at(guess, names)
    prior = _WeakPrior(population, scale, _precisions(scale.names, weak, scale.domains, stated))
    is_typical = np.arange(len(names)) < population.typical
    is_sound = is_typical & ~np.isin(names, weak)
    starts = [np.where(is_sound, fit.uncertainty.values, population.theta), population.theta]
    ends = [minimise(JointObjective(copy.copy(fit.objective), prior, ""), start) for start in starts]
    best = min(ends, key=lambda end: end.ofv)
    theta = best.theta if math.isfinite(best.ofv) else population.theta
    if (is_sound == is_typical).all():
        theta = np.where(is_typical, fit.uncertainty.values, theta)
    return guess.at_values(dict(zip(names, theta.tolist(), strict=True)))


class _WeakPrior(Objective):
    """-2 log density of independent normals about the centre of a scale, with these precisions."""

    def __init__(self, population: Population, scale: Scale, precisions: Floats) -> None:
        self.population = population
        self.scale = scale
        self.precisions = precisions

    def __call__(self, theta: Floats) -> Evaluation:
        scale = self.scale
        names = self.population.names
        values = dict(zip(names, theta.tolist(), strict=True))
        slopes = np.zeros((len(scale.names), len(names)))
        if not all(Scale.serves(name, scale.domains, values) for name in scale.names):
            return Evaluation(math.inf, np.zeros(len(names)), slopes.T @ slopes)
        slopes[:, [names.index(name) for name in scale.names]] = scale.slopes(values)
        step = scale.step_to(values)
        weighted = slopes.T * self.precisions
        return Evaluation(float(self.precisions @ step**2), 2 * weighted @ step, 2 * weighted @ slopes)

    def scores(self, theta: Floats, subjects: IndividualData | None = None) -> Floats:
        """It has no subjects."""
        return np.zeros((0, len(theta)))

    def with_data(self, data: Sequence[Dataset]) -> Objective:
        """It is the same for any data."""
        return self
