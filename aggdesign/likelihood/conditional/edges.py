"""The edges that a population's subjects can reach. They cut the random effects into smooth pieces.

An edge is where a prediction bends or jumps as the random effects change, as when a lag time passes a sample.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.predictor import Predictor, Solver
from aggdesign.likelihood.conditional.edge_variables import Levels, edge_schedule, edge_variables
from aggdesign.population.draws import root_and_inverse, spread_points
from aggdesign.population.population import Population
from aggdesign.study.design.schedule import Schedule

_TRIAL_SUBJECTS = 64  # who show the range of each edge variable
_TRIAL_SPREAD = 2.5  # of their random effects, in the population's SDs
_WIDTH = 0.05  # of the barrier beside an edge, in the population's SDs
_MOST_WHOLE_NUMBERS = 32
_INTERQUARTILE_RANGE = 1.35  # of a standard normal distribution


class Edges(NamedTuple):
    """Where each edge variable makes an edge. In piece k, it lies between its levels k and k + 1.

    Attributes:
        solver: Gives the variables, with their derivatives, as if they were samples.
        levels: (schedules, variables, levels), rising from -inf and padded with inf.
        widths: How near to a level the barrier begins, (schedules, variables). 0 where no level is within
            reach.
    """

    solver: Solver
    levels: Floats
    widths: Floats


class EdgeFinder:
    """Finds the edges of one model on one set of schedules, at any values of its parameters.

    Args:
        predictor: The model's.
        schedules: Those of the data.
        observed: The variables that the likelihood reads: the outputs, and their further arguments.

    Attributes:
        solver: Gives the edge variables. None if there are none.
        levels: For each schedule and each of its variables, all the levels, whether within reach or not.
    """

    def __init__(self, predictor: Predictor, schedules: Sequence[Schedule], observed: Sequence[str]) -> None:
        self.solver: Solver | None = None
        self.levels: list[list[Levels]] = []
        signature = replace(predictor.signature, outputs=tuple((name, None) for name in observed))
        variables = edge_variables(predictor.equations, signature)
        if variables is not None:
            pairs = [edge_schedule(variables, schedule) for schedule in schedules]
            self.levels = [levels for _, levels in pairs]
            if any(self.levels):
                self.solver = variables.predictor.bind([schedule for schedule, _ in pairs])

    def within_reach(self, population: Population, theta: Floats) -> Edges | None:
        """The edges that have subjects of this population, however rare, on both sides. None without any."""
        if self.solver is None:
            return None
        root, _ = root_and_inverse(population.omega(theta))
        phi = population.phi(theta, _TRIAL_SPREAD * spread_points(_TRIAL_SUBJECTS, len(root)) @ root.T)
        widths = np.zeros((len(self.levels), self.solver.columns))
        reached: dict[tuple[int, int], list[float]] = {}
        for row, of_schedule in enumerate(self.levels):
            variables = self.solver.solve(phi, 0, np.full(_TRIAL_SUBJECTS, row), strict=False)[:, :, 0]
            for column, levels in enumerate(of_schedule):
                values = variables[:, column]
                values = np.sort(values[np.isfinite(values)])
                between = _between(levels, values[0], values[-1]) if len(values) else []
                if between:
                    reached[row, column] = between
                    widths[row, column] = _WIDTH * _population_sd(values)
        if not reached:
            return None

        most_levels = max(map(len, reached.values()))
        table = np.full((*widths.shape, most_levels + 2), np.inf)
        table[:, :, 0] = -np.inf
        for (row, column), between in reached.items():
            table[row, column, 1 : 1 + len(between)] = between
        return Edges(self.solver, table, widths)


_finders: WeakKeyDictionary[Solver, EdgeFinder] = WeakKeyDictionary()


def edge_finder(solver: Solver, observed: Sequence[str]) -> EdgeFinder:
    """The finder for a solver's model and schedules, built once."""
    if solver not in _finders:
        _finders[solver] = EdgeFinder(solver.predictor, solver.schedules, observed)
    return _finders[solver]


def _between(levels: Levels, low: float, high: float) -> list[float]:
    """The levels strictly within a range, in order. Those that differ by rounding alone count once."""
    if levels is None:
        if high - low > _MOST_WHOLE_NUMBERS:
            return []
        levels = tuple(map(float, range(math.ceil(low), math.floor(high) + 1)))
    between: list[float] = []
    for level in sorted(levels):
        is_repeat = bool(between) and math.isclose(level, between[-1], rel_tol=1e-9)
        if low < level < high and not is_repeat:
            between.append(level)
    return between


def _population_sd(values: Floats) -> float:
    """About the population's SD of a variable, from the trial subjects' sorted values."""
    quarter = len(values) // 4
    between_quartiles = values[-1 - quarter] - values[quarter]
    whole_range = values[-1] - values[0]
    return float(between_quartiles or whole_range) / (_INTERQUARTILE_RANGE * _TRIAL_SPREAD)
