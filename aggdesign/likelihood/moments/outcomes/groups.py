"""The subjects behind a summary of proportions, counts or scores, over random effects and covariates."""

from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.observation.distribution import Ability, distribution_named
from aggdesign.observation.model import observation_model
from aggdesign.population.arguments import PREDICTION, ArgumentSolver, further_of
from aggdesign.population.draws import normal_draws, smooth_root, strata
from aggdesign.population.population import Population
from aggdesign.population.samples import samples_for
from aggdesign.study import Model, Output
from aggdesign.study.datasets import Summary
from aggdesign.study.design.schedule import Schedule

_SIMULATED_SUBJECTS = 8192


def has_normal_moments(output: Output) -> bool:
    """Whether the normal likelihood of means and covariances suits it. A plain error is taken so."""
    if output.form.is_continuous and not output.arguments:
        return True
    return Ability.NORMAL_MOMENTS in distribution_named(output.distribution).abilities


def samples_outcomes(model: Model, schedule: Schedule) -> bool:
    """Whether it samples an output that lacks normal moments."""
    if model.is_classical:
        return False
    names = {sample.output for sample in schedule.samples}
    return not all(has_normal_moments(model.outputs[name]) for name in names)


class Group:
    """The subjects of one summary, as strata of their covariates.

    Attributes:
        solver: Has a schedule for each stratum.
        shares: Of the subjects in each, (strata,).
    """

    def __init__(self, population: Population, summary: Summary) -> None:
        self._population = population
        schedules = [summary.schedule]
        shares = [1.0]
        if summary.arm is not None and len(parts := strata(population.nominal, summary.arm)) > 1:
            samples = summary.schedule.samples
            outputs, times, starts = zip(
                *((each.output, each.time, each.since) for each in samples), strict=True
            )
            schedules = [arm.schedule_at(outputs, times, starts) for _, arm in parts]
            shares = [share for share, _ in parts]
        self.solver: Solver = population.predictor.bind(schedules)
        self.shares = np.array(shares)
        self._outputs = samples_for(self.solver).outputs[0]

    @cached_property
    def largest(self) -> Floats:
        """Each sample's greatest possible observation, as a mean over the strata. NaN if it is continuous."""
        population = self._population
        model = observation_model(population, population.theta)
        phi = population.mu(population.theta)[None].repeat(len(self.shares), axis=0)
        arguments = ArgumentSolver(population, self.solver).solve(phi, 0, np.arange(len(phi)))[..., 0]
        largest = np.full(len(self._outputs), np.nan)
        for output in np.unique(self._outputs).tolist():
            distribution = model.distribution_of(output)
            if distribution.is_discrete:
                chosen = self._outputs == output
                own = arguments[:, chosen]
                given = model.given(own[..., PREDICTION], self._outputs[chosen], further_of(own))
                by_stratum = distribution.largest(given)
                is_shared = (by_stratum == by_stratum[0]).all(axis=0)
                largest[chosen] = np.where(is_shared, by_stratum[0], self.shares @ by_stratum)
        return largest

    def pooled(self, moments: Moments) -> Moments:
        """From the strata's moments, those of a subject who is picked at random. They have one row."""
        if len(self.shares) == 1:
            return moments
        mean, within, mean_slopes, within_slopes = (np.tensordot(self.shares, part, 1) for part in moments)
        deviations = np.where(
            moments.mean == -np.inf, 0.0, moments.mean - np.where(np.isinf(mean), 0.0, mean)
        )
        weighted = deviations * self.shares[:, None]
        half = np.einsum("gai,gj->aij", moments.mean_slopes, weighted)
        variance = within + weighted.T @ deviations
        variance_slopes = within_slopes + half + half.swapaxes(1, 2)
        return Moments(mean[None], variance[None], mean_slopes[None], variance_slopes[None])

    def simulate(self, theta: Floats) -> tuple[Floats, Floats]:
        """Quasi-random subjects' observations on the errors' scale, (subjects, samples), and shares."""
        population = self._population
        effects = population.effects
        normals = normal_draws(_SIMULATED_SUBJECTS, effects + len(self._outputs), seed=0)
        counts = np.ceil(self.shares * (_SIMULATED_SUBJECTS - len(self.shares))).astype(np.int64)
        stratum_of = np.repeat(np.arange(len(counts)), counts)
        normals = normals[: len(stratum_of)]
        phi = population.phi(theta, normals[:, :effects] @ smooth_root(population, theta)[0].T)
        arguments = ArgumentSolver(population, self.solver).solve(phi, 0, stratum_of, strict=False)[..., 0]
        model = observation_model(population, theta)
        predictions = arguments[..., PREDICTION]
        with np.errstate(all="ignore"):
            values = model.draw(predictions, normals[:, effects:], self._outputs, further_of(arguments))
        is_solved = ~(np.isnan(values) & (predictions != -np.inf)).any(axis=1)
        shares = (self.shares / counts)[stratum_of][is_solved]
        return values[is_solved], shares / shares.sum()
