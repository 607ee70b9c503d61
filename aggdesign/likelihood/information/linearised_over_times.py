"""The information in the linearised model as a function of the sampling times, for a search."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.information.curves import Solve, model_grid, predictions, solutions_at
from aggdesign.likelihood.information.grid import Grid
from aggdesign.likelihood.information.linearised import draws_a_stratum, mean_information
from aggdesign.likelihood.method import Stretches
from aggdesign.likelihood.moments.linearisation import Linearisation
from aggdesign.population.covariates.rule import COARSE
from aggdesign.population.draws import is_reduced, strata
from aggdesign.population.samples import Samples
from aggdesign.study import Arm

_ENTRIES_AT_ONCE = 2**16

# A grid holds the curves of all strata, and of all drawn subjects.
_GRID_ENTRIES = 3 * 10**7
_FEWEST_NODES = 200
_MOST_NODES = 4000
_GRID_TOLERANCE = 1e-4
_ARGUMENTS_WITH_SD = 4  # about: the prediction, the SD and two terms of the variance
_PROBES = 9  # the subjects that it is refined for: the typical one and the first few draws


class LinearisedOverTimes:
    """An `InformationOverTimes` that interpolates the linearised model from a grid of times.

    Args:
        linearisation: The model at the values that are taken as true.
        arm: Gives the doses, covariates and collections.
        span: The earliest and the latest time.
        etas: Random effects, (draws, effects), to average over the model linearised at each. None for the
            typical subject alone.
        stretches: The only parts of the span that are needed, if not all.

    Attributes:
        strata: The number of the strata of the arm's covariates.
        subjects: In each stratum. The typical subject comes first, and then any draws.
        etas: The draws of one stratum after another, (strata × draws, effects). None without any.
        shares: The weight of each of those draws, or else of each stratum.
        values: The solution on the grid, (outputs, nodes, strata × subjects × components).
    """

    def __init__(
        self,
        linearisation: Linearisation,
        arm: Arm,
        span: tuple[float, float],
        etas: Floats | None = None,
        stretches: Stretches = None,
    ) -> None:
        population = linearisation.population
        self.linearisation = linearisation
        shares, arms = zip(*strata(population.nominal, arm, COARSE), strict=True)
        self.strata = len(arms)
        self._is_reduced = is_reduced(population.nominal, arm)
        self._solve: Solve = (
            partial(linearisation.solve, strict=False) if linearisation.has_sds else predictions
        )
        self.grid: Grid
        if etas is None:
            draws = self.subjects = 1
            self.etas = None
            self.grid, solution = self._of_typical(arms, span, stretches)
        else:
            draws = len(etas)
            if self._is_reduced and self.strata > 2:
                draws = draws_a_stratum(-(-draws // 2), self.strata)
            self.subjects = 1 + draws
            self.etas = np.resize(etas, (self.strata * draws, etas.shape[1]))
            self.grid, solution = self._of_draws(self.etas, arms, span, stretches)
        self.shares = np.repeat(shares, draws) / draws
        _, _, outputs, nodes, *self._sample_shape = solution.shape
        self.values = np.ascontiguousarray(np.moveaxis(solution, (2, 3), (0, 1))).reshape(outputs, nodes, -1)

    def _of_typical(
        self, arms: Sequence[Arm], span: tuple[float, float], stretches: Stretches
    ) -> tuple[Grid, Floats]:
        """As `model_grid`. The strata of a reduced population are not precise enough for its finest grid."""
        population = self.linearisation.population
        theta = self.linearisation.theta
        order = self.linearisation.order
        phi = population.mu(theta)[None]
        if not self._is_reduced:
            return model_grid(
                population, theta, arms, phi, span, order, stretches=stretches, solve=self._solve
            )
        most_nodes = max(self._room(order) // 10, _MOST_NODES)
        return model_grid(
            population, theta, arms, phi, span, order, _GRID_TOLERANCE, most_nodes, stretches, self._solve
        )

    def _of_draws(
        self, etas: Floats, arms: Sequence[Arm], span: tuple[float, float], stretches: Stretches
    ) -> tuple[Grid, Floats]:
        """As `model_grid`, but refined for a few subjects, and no finer than memory allows for all."""
        population = self.linearisation.population
        theta = self.linearisation.theta
        order = 2
        phi = np.tile(population.mu(theta), (self.strata, self.subjects, 1))
        phi[:, 1:, : etas.shape[1]] += etas.reshape(self.strata, self.subjects - 1, etas.shape[1])
        most_nodes = min(max(self._room(order), _FEWEST_NODES), _MOST_NODES)
        probes = phi[0, :_PROBES]
        grid, _ = model_grid(
            population, theta, arms, probes, span, order, _GRID_TOLERANCE, most_nodes, stretches, self._solve
        )
        solutions = [
            solutions_at(population, arm, of_stratum, grid.times, order, self._solve)
            for arm, of_stratum in zip(arms, phi, strict=True)
        ]
        return grid, np.array(solutions)

    def _room(self, order: int) -> int:
        """The nodes at which memory can hold every curve."""
        population = self.linearisation.population
        components = len(population.signature.components(order))
        if self.linearisation.has_sds:
            components *= _ARGUMENTS_WITH_SD
        return _GRID_ENTRIES // (self.strata * self.subjects * len(population.outputs) * components)

    def __call__(self, outputs: Ints, times: Floats) -> Floats:
        linearisation = self.linearisation
        samples = len(outputs)
        if linearisation.population.autocorrelated:
            entries_a_sample = samples * len(linearisation.theta)
        else:
            entries_a_sample = linearisation.vectors + len(linearisation.theta)
        step = max(1, _ENTRIES_AT_ONCE // (self.strata * self.subjects * samples * entries_a_sample))
        parts = [self._of_batch(outputs, times[start : start + step]) for start in range(0, len(times), step)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _of_batch(self, outputs: Ints, times: Floats) -> Floats:
        solution, bases = self._solution_at(outputs, times)
        samples = Samples.at(outputs, times)
        return mean_information(self.linearisation, solution, samples, self.etas, bases, self.shares)

    def _solution_at(self, outputs: Ints, times: Floats) -> tuple[Floats, Floats | None]:
        """The `solution` and `bases` of `mean_information`, to which every stratum's subjects are draws.

        The interpolated array is freed on return. Held any longer, it makes the heap grow and shrink with
        every batch, and the page faults slow a search by a third.
        """
        interpolated = self.grid.interpolate(self.values, outputs, times)
        if self.strata == self.subjects == 1:
            return interpolated.reshape(*times.shape, *self._sample_shape), None
        by_sample = interpolated.reshape(*times.shape, self.strata, self.subjects, -1)
        by_subject = by_sample.transpose(0, 2, 3, 1, 4)

        def rows(subjects: slice) -> Floats:
            return np.ascontiguousarray(by_subject[:, :, subjects]).reshape(
                -1, len(outputs), *self._sample_shape
            )

        typical = slice(0, 1)
        if self.etas is None:
            return rows(typical), None
        return rows(slice(1, None)), None if self.linearisation.interaction else rows(typical)
