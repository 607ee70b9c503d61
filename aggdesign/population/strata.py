"""A design's arms as schedules for the solver, with one for each stratum of a covariate distribution."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.errors import ComputationError
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.population.covariates.rule import USUAL, Detail
from aggdesign.population.draws import is_reduced, rule_warnings, strata
from aggdesign.population.population import Population
from aggdesign.population.samples import NO_OUTPUT, samples_for
from aggdesign.study import Arm


class Strata:
    """The strata of all arms, one after another, bound to one solver.

    An arm whose covariates are fixed is a single stratum.

    Attributes:
        count: The number of arms.
        arms: Each stratum, as an arm with fixed covariates.
        owners: The index of the arm that each stratum belongs to.
        shares: Each stratum's share of its arm's subjects.
        solver: It has a schedule for each stratum.
        samples: Those of the solver's schedules.
    """

    def __init__(self, population: Population, arms: Sequence[Arm], detail: Detail = USUAL) -> None:
        parts = [
            (owner, share, stratum)
            for owner, arm in enumerate(arms)
            for share, stratum in strata(population.nominal, arm, detail)
        ]
        self.population = population
        self.count = len(arms)
        self._whole_arms = arms
        self._detail = detail
        self.owners, self.shares, self.arms = zip(*parts, strict=True)
        self.solver = population.predictor.bind([arm.schedule for arm in self.arms])
        self.samples = samples_for(self.solver)

    @cached_property
    def teams(self) -> list[range]:
        """The strata in runs that share their draws of the random effects out, each taking different ones.

        The strata of a reduced population are such a run. Any other stratum is a run of its own.
        """
        teams = []
        for owner, arm in enumerate(self._whole_arms):
            rows = range(bisect_left(self.owners, owner), bisect_right(self.owners, owner))
            is_team = is_reduced(self.population.nominal, arm)
            teams += [rows] if is_team else [range(row, row + 1) for row in rows]
        return teams

    def caveats(self, theta: Floats) -> list[Warnings]:
        """For each arm, the solver's warnings and any about how well its strata stand for it."""
        of_solver = self.solver.caveats(self.population.mu(theta))
        if len(self.owners) == self.count:
            return [of_solver] * self.count
        model = self.population.nominal
        return [of_solver + rule_warnings(model, arm, self._detail) for arm in self._whole_arms]

    def by_arm(self, matrices: Floats) -> Floats:
        """The mean over each arm's strata: (strata, ...) becomes (arms, ...). All must be finite."""
        if not np.isfinite(matrices).all():
            raise ComputationError(
                "The predicted covariance of a subject's samples is singular or not finite. Samples at one "
                "time need an independent residual error, and no parameter value may be extreme."
            )
        if len(self.owners) == self.count:
            return matrices
        means = np.zeros((self.count, *matrices.shape[1:]))
        np.add.at(means, list(self.owners), (matrices.T * self.shares).T)
        return means

    def warnings(self, theta: Floats, variances: Floats) -> list[Warnings]:
        """For each arm, the `caveats` and a warning for samples that have no predicted variance.

        Args:
            theta: The population parameters.
            variances: (strata, samples): each observation's predicted variance.
        """
        warnings = self.caveats(theta)
        is_empty = (variances < LEAST_VARIANCE) & (self.samples.outputs != NO_OUTPUT)
        for stratum in np.flatnonzero(is_empty.any(axis=1)).tolist():
            named = self._named(stratum, is_empty[stratum])
            text = f"The predicted variance is zero for {named}, so such samples carry no information."
            warnings[self.owners[stratum]] += (WarningText(WarningKind.SAMPLING_TIMES, text),)
        return warnings

    def _named(self, stratum: int, chosen: Bools) -> str:
        """As in "cp at t = 0, effect at t = 0"."""
        independent = self.population.model.independent
        outputs = self.samples.outputs[stratum, chosen]
        times = self.samples.times[stratum, chosen]
        names = [
            f"{self.population.outputs[output]} at {independent} = {time:g}"
            for output, time in zip(outputs, times, strict=True)
        ]
        return ", ".join(dict.fromkeys(names))
