"""Searches for local modes, from any starts and for any of the subjects."""

from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.workspace import driver_address
from aggdesign.likelihood.conditional.edge_barrier import UNASSIGNED
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes, Problem, Scratch, find_modes, scratch_for
from aggdesign.population.draws import root_and_inverse

_OWN_JETS = np.zeros((0, 0, 0))
# The squared step that may be left, in posterior SDs. A blend or a barrier magnifies the gradient's error.
_FOR_PROBES, _FOR_ONE_MODE, _FOR_BLENDS = 0.02, 1e-9, 1e-16


class Starts(NamedTuple):
    """One row a search."""

    subjects: Ints
    etas: Floats
    pieces: Ints | None = None
    """For each edge variable, the piece to stay in. By default, the one that the start is in."""
    edge_values: Floats | None = None
    """The values of those variables at the mode that is being followed."""


class LocalSearch:
    """Newton's method on each subject's random effects, for errors that are independent."""

    def __init__(self, observations: Observations, interaction: bool) -> None:
        self.observations = observations
        self.interaction = interaction
        schedules = len(observations.solver.schedules)
        self._no_edges = np.zeros((schedules, 0, 2)), np.zeros((schedules, 0))
        self._scratch: Scratch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scratch": None}

    def __call__(
        self, theta: Floats, starts: Starts, edges: Edges | None, softness: float, apart: bool = False
    ) -> tuple[LocalModes, Floats]:
        """The modes, and their objectives' curvature in theta: a matrix each if `apart`, else their sum.

        `softness` is the height of the barrier beside an edge, in units of the objective.
        """
        curvatures = np.zeros((len(starts.etas) if apart else 1, len(theta), len(theta)))
        problem = self._problem(theta, edges, softness, _FOR_BLENDS if apart or edges else _FOR_ONE_MODE)
        return self._run(problem, starts, edges, curvatures), curvatures

    def locate(self, theta: Floats, starts: Starts, edges: Edges | None, softness: float) -> LocalModes:
        """The modes alone. Their derivatives in theta may be left out, where that saves time."""
        curvature = np.zeros((1, len(theta), len(theta)))
        return self._run(self._problem(theta, edges, softness, _FOR_ONE_MODE), starts, edges, curvature)

    def probe(self, theta: Floats, starts: Starts) -> LocalModes:
        """Where each start leads, to a seventh of a posterior SD: `etas`, `pulls` and `inner` alone."""
        no_curvatures = np.zeros((0, len(theta), len(theta)))
        return self._run(self._problem(theta, None, 0.0, _FOR_PROBES), starts, None, no_curvatures)

    def _problem(self, theta: Floats, edges: Edges | None, softness: float, tolerance: float) -> Problem:
        data = self.observations
        population = data.population
        mu, omega = population.mu(theta), population.omega(theta)
        typical = _OWN_JETS
        if not self.interaction:
            rows = np.arange(len(data.solver.schedules))
            typical = data.solver.solve(mu[None].repeat(len(rows), axis=0), 2, rows, strict=False)
        levels, widths = self._no_edges if edges is None else (edges.levels, edges.widths)
        return Problem(
            data.values,
            data.censored,
            data.schedule_of,
            data.samples.outputs,
            typical,
            mu,
            omega,
            *root_and_inverse(omega),
            population.errors(theta),
            population.adds_sds,
            population.error_places,
            population.mu_slope(theta),
            population.columns,
            population.signature.second,
            population.terms[0],
            levels,
            widths,
            softness,
            tolerance,
        )

    def _run(self, problem: Problem, starts: Starts, edges: Edges | None, curvatures: Floats) -> LocalModes:
        solver, size, variables = self.observations.solver, curvatures.shape[1], problem.widths.shape[1]
        found = unsolved(starts, starts.etas.dot(problem.inverse), problem.omega, variables, size)
        space = solver.ready(2)
        edge_space = space if edges is None else edges.solver.ready(2)
        if self._scratch is None or self._scratch.edge_jets.shape[1] != variables:
            shape = solver.columns, variables, space.work.components
            self._scratch = scratch_for(len(problem.mu), *shape, len(problem.omega), size)
        find_modes(
            driver_address(), space.address, edge_space.address, problem, found, curvatures, self._scratch
        )
        if solver.widen(space.work.fault) or (edges and edges.solver.widen(edge_space.work.fault)):
            curvatures[:] = 0.0
            return self._run(problem, starts, edges, curvatures)
        return found


def unsolved(starts: Starts, pulls: Floats, omega: Floats, edge_variables: int, size: int) -> LocalModes:
    """Searches at their starts, with room for the results. `size` is the length of theta."""
    count, q = pulls.shape
    pieces, edge_values = np.empty((count, edge_variables), np.int64), np.empty((count, edge_variables))
    if edge_variables:
        pieces[:] = UNASSIGNED if starts.pieces is None else starts.pieces
        edge_values[:] = np.nan if starts.edge_values is None else starts.edge_values
    return LocalModes(
        starts.subjects,
        pulls.dot(omega),
        pulls,
        pieces,
        edge_values,
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.zeros(count, np.bool_),
        np.zeros((count, size)),
        np.zeros((count, size)),
        np.zeros((count, size, q)),
        np.zeros((count, q, q)),
    )


def rows_of(modes: LocalModes, rows: Any) -> LocalModes:
    """The searches that an index or a mask picks."""
    return LocalModes(*(column[rows] for column in modes))


def stacked(*parts: LocalModes) -> LocalModes:
    """The searches of all the parts, in one table."""
    return LocalModes(*map(np.concatenate, zip(*parts, strict=True)))
