"""Robustness mode, in which each simulated trial has true values of its own."""

from dataclasses import dataclass

import numpy as np

from aggdesign.assess.simulation.derived import quantities_at
from aggdesign.assess.trials import population_of
from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.generators.trial import TrialSimulator
from aggdesign.population.population import Population
from aggdesign.study import Study
from aggdesign.study.datasets import IndividualData

ROBUST_RANGE = (0.5, 2.0)
"""In robustness mode, true values lie between these multiples of the study's."""
_MOST_ATTEMPTS = 10_000
"""At drawing true values that form a covariance matrix."""


@dataclass(frozen=True, eq=False)
class PerturbedTrials:
    """Trials whose true values are each uniform on 50% to 200% of the study's, within their bounds.

    Attributes:
        study: Its model makes the data.
        population: That model's.
        start: Where each fit starts, (parameters,). The default is the trial's true values.
        every_covariate: As for `TrialSimulator`.
    """

    study: Study
    population: Population
    start: Floats | None = None
    every_covariate: bool = False

    def __call__(self, rng: np.random.Generator) -> tuple[IndividualData, Floats]:
        """One trial, and the start of its fit."""
        population = self.population
        space = space_of(population)
        ends = np.sort(np.outer(ROBUST_RANGE, population.theta), axis=0)  # A value may be negative.
        low, high = np.clip(ends, space.least, space.most)
        for _ in range(_MOST_ATTEMPTS):
            truth = np.asarray(rng.uniform(low, high))
            if not space.blocks or np.linalg.eigvalsh(population.omega(truth))[0] >= 0:
                study = self.study.at_values(dict(zip(population.names, truth.tolist(), strict=True)))
                try:
                    trial = TrialSimulator(study, self.every_covariate).draw(rng)
                except InputError as error:
                    cause = f"At values that --robust drew from 50% to 200% of the study's: {error.cause}"
                    raise InputError(cause, error.fix, error.place) from None
                return trial, truth if self.start is None else self.start
        cause = (
            "Values from 50% to 200% of these variances and covariances hardly ever form a covariance matrix"
        )
        raise InputError(cause, "Weaken the correlations, or leave out --robust", "model.covariances")


def check_robust(study: Study) -> None:
    """Refuse a study that states a truth other than its model's."""
    if study.generator is not None or study.reference:
        cause = (
            "Robustness mode draws the model's own true values, so it allows no [generator] or [reference]"
        )
        raise InputError(cause, "Remove that table, or leave out --robust", file=study.source)


def true_values(study: Study, thetas: Floats) -> dict[str, Floats]:
    """Each parameter and derived quantity, (trials,), in trials whose true parameters are the rows given."""
    population = population_of(study)
    values = np.hstack([thetas, quantities_at(study, population, thetas)])
    return dict(zip((*population.names, *study.derived), values.T, strict=True))
