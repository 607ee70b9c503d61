"""The edges that a population's subjects can reach. They cut the random effects into smooth pieces."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.engine.predictor import Predictor, Solver
from aggdesign.likelihood.conditional.edge_variables import Levels, edge_schedule, edge_variables
from aggdesign.population.draws import root_and_inverse, spread_points
from aggdesign.population.population import Population
from aggdesign.study.design.schedule import Schedule

_SCOUTS = 64
_SCOUT_SPREAD = 2.5  # in the population's SDs
_WIDTH = 0.05  # of the barrier beside an edge, in the population's SDs
_MOST_WHOLE_NUMBERS = 32


class Edges(NamedTuple):
    """Where each edge variable makes an edge. In piece k, it lies between its levels k and k + 1."""

    solver: Solver
    """Gives the variables, with their derivatives."""
    levels: Floats
    """(schedules, variables, levels), rising from -inf and padded with inf."""
    widths: Floats
    """(schedules, variables): how near to a level the barrier begins. 0 where no level is within reach."""


class EdgeFinder:
    """Finds the edges of one model on one set of schedules, at any values of its parameters."""

    def __init__(self, predictor: Predictor, schedules: Sequence[Schedule]) -> None:
        self.solver: Solver | None = None
        self.levels: list[list[Levels]] = []
        variables = edge_variables(predictor.equations, predictor.signature)
        if variables is not None:
            pairs = [edge_schedule(variables, schedule) for schedule in schedules]
            self.levels = [levels for _, levels in pairs]
            if any(self.levels):
                self.solver = variables.predictor.bind([schedule for schedule, _ in pairs])

    def within_reach(self, population: Population, theta: Floats) -> Edges | None:
        """The edges that have subjects of this population, however rare, on both sides. None without any."""
        if self.solver is None:
            return None
        root = root_and_inverse(population.omega(theta))[0]
        phi = population.phi(theta, _SCOUT_SPREAD * spread_points(_SCOUTS, len(root)) @ root.T)
        widths = np.zeros((len(self.levels), self.solver.columns))
        reached: dict[tuple[int, int], list[float]] = {}
        for row, of_schedule in enumerate(self.levels):
            scouted = self.solver.solve(phi, 0, np.full(_SCOUTS, row), strict=False)[:, :, 0]
            for column, levels in enumerate(of_schedule):
                values = np.sort(scouted[np.isfinite(scouted[:, column]), column])
                if len(values) and (between := _between(levels, values[0], values[-1])):
                    reached[row, column] = between
                    widths[row, column] = _WIDTH * _spread(values)
        if not reached:
            return None
        table = np.full((*widths.shape, 2 + max(map(len, reached.values()))), np.inf)
        table[:, :, 0] = -np.inf
        for (row, column), between in reached.items():
            table[row, column, 1 : 1 + len(between)] = between
        return Edges(self.solver, table, widths)


_finders: WeakKeyDictionary[Solver, EdgeFinder] = WeakKeyDictionary()


def edge_finder(solver: Solver) -> EdgeFinder:
    """The finder for a solver's model and schedules, built once."""
    if solver not in _finders:
        _finders[solver] = EdgeFinder(solver.predictor, solver.schedules)
    return _finders[solver]


def _between(levels: Levels, low: float, high: float) -> list[float]:
    """The levels strictly within a range, in order. Those that differ by rounding alone count once."""
    if levels is None:
        too_many = high - low > _MOST_WHOLE_NUMBERS
        levels = () if too_many else tuple(map(float, range(math.ceil(low), math.floor(high) + 1)))
    between: list[float] = []
    for level in sorted(levels):
        if low < level < high and not (between and math.isclose(level, between[-1], rel_tol=1e-9)):
            between.append(level)
    return between


def _spread(values: Floats) -> float:
    """About the population's SD of a variable, from the scouts' sorted values."""
    quarter = len(values) // 4
    between_quartiles = values[-1 - quarter] - values[quarter]
    return float(between_quartiles or values[-1] - values[0]) / (1.35 * _SCOUT_SPREAD)
