"""Means and covariances from the model linearised at the typical subject."""

from dataclasses import dataclass

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.predictor import Solver
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.moments.linearisation import Linearisation, predictions_in
from aggdesign.likelihood.moments.objective import MomentRule
from aggdesign.population.population import Population
from aggdesign.population.samples import samples_for


@dataclass(frozen=True)
class FirstOrderRule(MomentRule):
    """The mean is the typical prediction, and the covariance is L Ω Lᵀ plus the residual variance.

    L holds the slopes of the predictions in the random effects, at 0.

    Attributes:
        population: The model's parameters.
        interaction: Whether the residual variance is averaged over the linearised random effects.
    """

    population: Population
    interaction: bool

    def moments(self, theta: Floats, solver: Solver, rows: Ints, strict: bool = False) -> Moments:
        """From one solve of the typical subject on each schedule."""
        full = True  # An objective's gradient needs the slope of the covariance in the typical values too.
        linearisation = Linearisation(self.population, theta, full, self.interaction)
        phi = self.population.mu(theta)[None]
        if len(rows) != 1:
            phi = phi.repeat(len(rows), axis=0)
        solution = linearisation.solve(solver, phi, linearisation.order, rows, strict)
        samples = samples_for(solver)
        if len(rows) != 1 or len(samples.sizes) != 1:
            samples = samples.rows(rows)
        mean = np.ascontiguousarray(predictions_in(solution)[:, :, 0])
        linear = linearisation.of(solution, samples.outputs)
        return linearisation.moments(mean, linear, samples)
