"""A design's arms as schedules for the solver, with one for each stratum of a covariate distribution."""

from collections.abc import Iterator, Sequence

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.observation.residual import samples_for
from aggdesign.population.draws import strata
from aggdesign.population.population import Population
from aggdesign.study import Arm


class Strata:
    def __init__(self, population: Population, arms: Sequence[Arm]) -> None:
        found = [(index, *one) for index, arm in enumerate(arms) for one in strata(population.model, arm)]
        self.population, self.count = population, len(arms)
        self.owners, self.shares, self.arms = zip(*found, strict=True)
        self.solver = population.predictor.bind([arm.schedule for arm in self.arms])
        self.samples = samples_for(self.solver)

    def by_arm(self, matrices: Floats) -> Floats:
        """The mean over each arm's strata, which lie along the first axis."""
        if not np.isfinite(matrices).all():
            raise ComputationError(
                "The predicted covariance of a subject's samples is singular or not finite. Samples at one "
                "time need an independent residual error, and no parameter value may be extreme."
            )
        if len(self.owners) == self.count:
            return matrices
        sums = np.zeros((self.count, *matrices.shape[1:]))
        np.add.at(sums, list(self.owners), (matrices.T * self.shares).T)
        return sums

    def warnings(self, theta: Floats, variances: Floats) -> list[tuple[str, ...]]:
        """For each arm: its samples with no predicted variance, and doubts about the derivatives."""
        found = [self.solver.caveats(self.population.mu(theta))] * self.count
        empty = (variances < LEAST_VARIANCE) & (self.samples.outputs >= 0)
        for row in np.flatnonzero(empty.any(axis=1)).tolist() if empty.any() else ():
            named = ", ".join(dict.fromkeys(self._named(row, np.flatnonzero(empty[row]).tolist())))
            warning = f"The predicted variance is zero for {named}, so such samples carry no information."
            found[self.owners[row]] += (warning,)
        return found

    def _named(self, row: int, columns: list[int]) -> Iterator[str]:
        independent = self.population.model.independent
        for column in columns:
            output = self.population.outputs[self.samples.outputs[row, column]]
            yield f"{output} at {independent} = {self.samples.times[row, column]:g}"
