"""Searches for local modes, from any starts and for any of the subjects."""

from typing import Any, NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.engine.workspace import driver_address
from aggdesign.likelihood.conditional.edge_barrier import UNASSIGNED
from aggdesign.likelihood.conditional.edges import Edges
from aggdesign.likelihood.conditional.kernels.arrays import RandomEffects, ThetaLayout
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import (
    LocalModes,
    Problem,
    Scratch,
    SolverHandle,
    SubjectData,
    find_modes,
    scratch_for,
)
from aggdesign.observation.model import observation_model
from aggdesign.population.draws import root_and_inverse

_NO_TYPICAL_SOLUTIONS = np.zeros((0, 0, 0))
# The squared step that may be left, in posterior SDs. A blend or a barrier magnifies the gradient's error.
TOLERANCE_OF_PROBES = 0.02
TOLERANCE_OF_ONE_MODE = 1e-9
TOLERANCE_OF_BLENDS = 1e-16


class Starts(NamedTuple):
    """Where some searches begin, a row each.

    Attributes:
        subjects: Whose mode each looks for. A subject may have several.
        etas: (searches, effects).
        pieces: For each edge variable, the piece to stay in. By default, the one that the start is in.
        edge_values: The values of those variables at the mode that is being followed.
    """

    subjects: Ints
    etas: Floats
    pieces: Ints | None = None
    edge_values: Floats | None = None


class LocalSearch:
    """Newton's method on each subject's random effects, for errors that are independent.

    Args:
        observations: The subjects' data.
        interaction: Whether the size of an error follows the subject's own prediction, or the typical one.
    """

    passes_arguments = False
    """Whether it gives distributions their further arguments."""

    def __init__(self, observations: Observations, interaction: bool) -> None:
        self.observations = observations
        self.interaction = interaction
        self._data = SubjectData(
            observations.values, observations.sides, observations.schedule_of, observations.samples.outputs
        )
        schedules = len(observations.solver.schedules)
        self._no_levels = np.zeros((schedules, 0, 2))
        self._no_widths = np.zeros((schedules, 0))
        self._scratch: Scratch | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scratch": None}

    def __call__(
        self, theta: Floats, starts: Starts, edges: Edges | None, softness: float, apart: bool = False
    ) -> tuple[LocalModes, Floats]:
        """The modes with their derivatives in theta.

        Args:
            theta: The population parameters.
            starts: Where to begin.
            edges: Where the predictions have kinks or jumps, if they have any.
            softness: The height of the barrier beside an edge, in units of the objective.
            apart: Whether each search needs its own curvature, as modes that are blended do.

        Returns:
            The modes, and their objectives' curvature in theta: (searches, parameters, parameters) if
            `apart`, and otherwise the sum, with a first axis of length 1.
        """
        matrices = len(starts.etas) if apart else 1
        curvatures = np.zeros((matrices, len(theta), len(theta)))
        tolerance = TOLERANCE_OF_BLENDS if apart or edges else TOLERANCE_OF_ONE_MODE
        problem = self._problem(theta, edges, softness, tolerance)
        return self._run(problem, starts, edges, curvatures), curvatures

    def locate(self, theta: Floats, starts: Starts, edges: Edges | None, softness: float) -> LocalModes:
        """The modes alone. Their derivatives in theta may be left out, where that saves time."""
        curvature = np.zeros((1, len(theta), len(theta)))
        problem = self._problem(theta, edges, softness, TOLERANCE_OF_ONE_MODE)
        return self._run(problem, starts, edges, curvature)

    def probe(self, theta: Floats, starts: Starts) -> LocalModes:
        """Where each start leads, to a seventh of a posterior SD.

        Only `etas`, `omega_inv_etas` and `inner` are filled in.
        """
        no_curvatures = np.zeros((0, len(theta), len(theta)))
        problem = self._problem(theta, None, 0.0, TOLERANCE_OF_PROBES)
        return self._run(problem, starts, None, no_curvatures)

    def _problem(self, theta: Floats, edges: Edges | None, softness: float, tolerance: float) -> Problem:
        population = self.observations.population
        mu = population.mu(theta)
        omega = population.omega(theta)
        effects = RandomEffects(omega, *root_and_inverse(omega))
        slopes = population.mu_slope(theta)
        layout = ThetaLayout(slopes, population.columns, population.signature.second, population.omega_terms)
        models = observation_model(population, theta).compiled_density(with_arguments=self.passes_arguments)
        typical = _NO_TYPICAL_SOLUTIONS if self.interaction else self._typical_solutions(mu)
        levels = self._no_levels if edges is None else edges.levels
        widths = self._no_widths if edges is None else edges.widths
        return Problem(mu, effects, layout, models, typical, levels, widths, softness, tolerance)

    def _typical_solutions(self, mu: Floats) -> Floats:
        solver = self.observations.solver
        schedules = np.arange(len(solver.schedules))
        return solver.solve(mu[None].repeat(len(schedules), axis=0), 2, schedules, strict=False)

    def _run(self, problem: Problem, starts: Starts, edges: Edges | None, curvatures: Floats) -> LocalModes:
        solver = self.observations.solver
        size = curvatures.shape[1]
        edge_variables = problem.widths.shape[1]
        omega, _, inverse = problem.effects
        modes = unsolved(starts, starts.etas.dot(inverse), omega, edge_variables, size)
        space = solver.ready(2)
        edge_space = space if edges is None else edges.solver.ready(2)
        if self._scratch is None or self._scratch.edge_solutions.shape[1] != edge_variables:
            self._scratch = scratch_for(
                len(problem.mu), solver.columns, edge_variables, space.work.components, len(omega), size
            )
        handle = SolverHandle(driver_address(), space.address, edge_space.address)
        find_modes(handle, self._data, problem, modes, curvatures, self._scratch)
        was_widened = solver.widen(space.work.fault) or (edges and edges.solver.widen(edge_space.work.fault))
        if was_widened:  # The engine ran out of room for doses, and has more for another try.
            curvatures[:] = 0.0
            return self._run(problem, starts, edges, curvatures)
        return modes


def unsolved(
    starts: Starts, omega_inv_etas: Floats, omega: Floats, edge_variables: int, size: int
) -> LocalModes:
    """Searches at their starts, with room for the results. `size` is the length of theta."""
    count, q = omega_inv_etas.shape
    pieces = np.empty((count, edge_variables), np.int64)
    edge_values = np.empty((count, edge_variables))
    if edge_variables:
        pieces[:] = UNASSIGNED if starts.pieces is None else starts.pieces
        edge_values[:] = np.nan if starts.edge_values is None else starts.edge_values
    return LocalModes(
        subjects=starts.subjects,
        etas=omega_inv_etas.dot(omega),
        omega_inv_etas=omega_inv_etas,
        pieces=pieces,
        edge_values=edge_values,
        inner=np.empty(count),
        ofv=np.empty(count),
        misfit=np.empty(count),
        on_edge=np.zeros(count, np.bool_),
        scores=np.zeros((count, size)),
        inner_scores=np.zeros((count, size)),
        eta_slopes=np.zeros((count, size, q)),
        informations=np.zeros((count, q, q)),
    )


def rows_of(modes: LocalModes, rows: Any) -> LocalModes:
    """The searches that an index or a mask picks."""
    return LocalModes(*(column[rows] for column in modes))


def stacked(*parts: LocalModes) -> LocalModes:
    """The searches of all the parts, in one table."""
    return LocalModes(*map(np.concatenate, zip(*parts, strict=True)))
