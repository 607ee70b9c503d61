"""The inner problem of FOCE: a local mode of a subject's random effects, by Newton's method.

It moves eta = Ω u together with u, so Ω is never inverted and a variance may be 0. Searches advance in
blocks, as the engine solves many subjects at once much faster than one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import inlined, kernel, subroutine
from aggdesign.engine.workspace import solve_in_kernel
from aggdesign.likelihood.conditional.edge_barrier import (
    UNASSIGNED,
    Piece,
    add_barrier,
    add_barrier_slopes,
    bring_inside,
    share_before_edge,
)
from aggdesign.likelihood.conditional.kernels.arrays import (
    COVARIANCE,
    INFORMATION,
    LOG_DET_GRADIENT,
    PARAMETER_LINES,
    PARAMETER_SQUARES,
    SCALE_ROOTS,
    ModeDerivatives,
    RandomEffects,
    Subject,
    ThetaLayout,
)
from aggdesign.likelihood.conditional.kernels.curvature import add_sample_curvature, add_shared_curvature
from aggdesign.likelihood.conditional.kernels.gradient import add_direct_slopes, add_mode_slopes, laplace_term
from aggdesign.likelihood.conditional.kernels.loss import subject_loss
from aggdesign.likelihood.conditional.kernels.newton import (
    BEST_ETA,
    BEST_U,
    ETA_STEP,
    MOVE_ROWS,
    U_STEP,
    newton_step,
)
from aggdesign.observation.terms import KINDS, CompiledModels, open_terms

_BLOCK = 64  # The searches that advance together.
_NEAR = 1e-5  # A step that promises less than this is near the mode.
_MOST_NEAR_STEPS = 4
_MOST_STEPS = 200
_MOST_CORRECTIONS = 12  # in a row, of a point that has left its piece
_LONGEST_STEP = 2.0  # in the population's SDs
_BACKTRACK = 0.3
_LEAST_SHARE = 1e-6

# The columns of a search's `state`: the least objective so far; the share of Newton's step that is being
# tried, which is 0 once the search has given up; and three counts.
_BEST, _SHARE, _NEAR_STEPS, _STEPS, _CORRECTIONS, _STATE_COLUMNS = range(6)
# The rows of its `edge_moves`: what a whole step does to each edge variable, and their values at the best.
_EDGE_STEP, _BEST_EDGE, _EDGE_ROWS = range(3)


class SolverHandle(NamedTuple):
    """Addresses: of the engine's driver, and of its workspaces for the model and for the edge variables."""

    driver: int
    work: int
    edge_work: int


class SubjectData(NamedTuple):
    """All subjects' data, as `Observations` holds them. `outputs` has a row a schedule."""

    values: Floats
    sides: Ints
    schedule_of: Ints
    outputs: Ints


class Problem(NamedTuple):
    """What all searches at one theta share.

    Attributes:
        mu: The typical subject's row of phi.
        effects: The distribution of the random effects.
        layout: How theta reaches a subject's parameters.
        models: The outputs' densities.
        typical: (schedules, samples, components): the solutions that set the size of the errors. It has no
            rows if each subject's own do, which is FOCE with interaction.
        levels: `Edges.levels`. Like `widths`, it has no edge variables where the predictions are smooth.
        widths: `Edges.widths`.
        softness: The height of the barrier beside an edge, in units of the objective.
        tolerance: The squared step that may be left, in posterior SDs.
    """

    mu: Floats
    effects: RandomEffects
    layout: ThetaLayout
    models: CompiledModels
    typical: Floats
    levels: Floats
    widths: Floats
    softness: float
    tolerance: float


class LocalModes(NamedTuple):
    """The outcome of some searches, a row each. The first five come in as the starts.

    Attributes:
        subjects: Whose mode each is.
        etas: (searches, effects).
        omega_inv_etas: (searches, effects): Ω⁻¹ eta.
        pieces: (searches, edge variables): the interval between levels that each variable stays in.
        edge_values: (searches, edge variables): their values.
        inner: What the mode minimises: the loss of the data, plus eta·Ω⁻¹·eta. Infinite where none was found.
        ofv: That, plus the Laplace term.
        misfit: The deviance and eta·Ω⁻¹·eta: about chi-squared, on one degree a sample.
        on_edge: Whether the mode feels a barrier.
        scores: (searches, parameters): the gradient of `ofv` in theta.
        inner_scores: That of `inner`.
        eta_slopes: (searches, parameters, effects): the derivatives of `etas` in theta.
        informations: (searches, effects, effects): what the subject's data say about eta.
    """

    subjects: Ints
    etas: Floats
    omega_inv_etas: Floats
    pieces: Ints
    edge_values: Floats
    inner: Floats
    ofv: Floats
    misfit: Floats
    on_edge: Bools
    scores: Floats
    inner_scores: Floats
    eta_slopes: Floats
    informations: Floats


class Scratch(NamedTuple):
    """Room for one block of searches.

    The first five have a row for each search that is still going, in the order of `active`, which holds
    their places in the block. The next three have a row for each place. All searches share the last three.
    """

    active: Ints
    phi: Floats
    schedules: Ints
    solutions: Floats
    edge_solutions: Floats
    state: Floats
    moves: Floats
    edge_moves: Floats
    by_sample: Floats
    lines: Floats
    squares: Floats


class Search(NamedTuple):
    """One search's rows of `LocalModes` and `Scratch`."""

    eta: Floats
    omega_inv_eta: Floats
    state: Floats
    moves: Floats
    edge_moves: Floats


def new_searches(modes: LocalModes) -> Search:
    """Searches that begin at all these starts at once. Each array has a row for each."""
    count, q = modes.etas.shape
    state = np.zeros((count, _STATE_COLUMNS))
    state[:, _BEST] = np.inf
    state[:, _SHARE] = 1.0
    edge_moves = np.zeros((count, _EDGE_ROWS, modes.pieces.shape[1]))
    return Search(modes.etas, modes.omega_inv_etas, state, np.zeros((count, MOVE_ROWS, q)), edge_moves)


def scratch_for(inputs: int, samples: int, edges: int, components: int, q: int, size: int) -> Scratch:
    """For a model with `q` random effects and `size` parameters, on schedules of up to so many samples."""
    return Scratch(
        active=np.empty(_BLOCK, np.int64),
        phi=np.empty((_BLOCK, inputs)),
        schedules=np.empty(_BLOCK, np.int64),
        solutions=np.zeros((_BLOCK, samples, components)),
        edge_solutions=np.zeros((_BLOCK, edges, components)),
        state=np.empty((_BLOCK, _STATE_COLUMNS)),
        moves=np.empty((_BLOCK, MOVE_ROWS, q)),
        edge_moves=np.empty((_BLOCK, _EDGE_ROWS, edges)),
        by_sample=np.empty((samples, SCALE_ROOTS + KINDS)),
        lines=np.empty((PARAMETER_LINES + size, q)),
        squares=np.empty((PARAMETER_SQUARES + 2 * size, q, q)),
    )


@kernel
def find_modes(
    solver: SolverHandle,
    data: SubjectData,
    problem: Problem,
    modes: LocalModes,
    curvatures: Floats,
    scratch: Scratch,
) -> None:
    """Take each start in `modes` to the mode of its basin and piece, in place.

    `curvatures` has a matrix (parameters, parameters) for each search, or one for their sum. With none, no
    `ofv` or derivative is computed.
    """
    q = len(problem.effects.omega)
    searches = len(modes.subjects)
    terms = open_terms(problem.models, 2, False, not len(problem.typical))
    for first in range(0, searches, _BLOCK):
        count = min(_BLOCK, searches - first)
        for place in range(count):
            scratch.active[place] = place
            modes.ofv[first + place] = math.inf
            for column in range(_STATE_COLUMNS):
                scratch.state[place, column] = 0.0
            scratch.state[place, _BEST] = math.inf
            scratch.state[place, _SHARE] = 1.0
        while count:
            for row in range(count):
                n = first + scratch.active[row]
                scratch.schedules[row] = data.schedule_of[modes.subjects[n]]
                for j in range(len(problem.mu)):
                    scratch.phi[row, j] = problem.mu[j] + (modes.etas[n, j] if j < q else 0.0)
            phi = scratch.phi
            schedules = scratch.schedules
            solve_in_kernel(solver.driver, solver.work, phi, schedules, scratch.solutions, count)
            if problem.widths.shape[1]:
                solve_in_kernel(
                    solver.driver, solver.edge_work, phi, schedules, scratch.edge_solutions, count
                )
            going = 0
            for row in range(count):
                place = scratch.active[row]
                if _advance(data, problem, modes, curvatures, scratch, terms, row, first + place):
                    scratch.active[going] = place
                    going += 1
            count = going
    for n in range(len(curvatures)):
        for a in range(curvatures.shape[1]):
            for b in range(a):
                curvatures[n, b, a] = curvatures[n, a, b]


@inlined
def _advance(
    data: SubjectData,
    problem: Problem,
    modes: LocalModes,
    curvatures: Floats,
    scratch: Scratch,
    terms: int,
    row: int,
    n: int,
) -> bool:
    """Use the solution in this row of the scratch for search n. True if the search goes on."""
    place = scratch.active[row]
    schedule = scratch.schedules[row]
    lines = scratch.lines
    squares = scratch.squares
    layout = problem.layout
    has_edges = problem.widths.shape[1] > 0
    search = Search(
        modes.etas[n],
        modes.omega_inv_etas[n],
        scratch.state[place],
        scratch.moves[place],
        scratch.edge_moves[place],
    )
    piece = Piece(
        scratch.edge_solutions[row],
        problem.levels[schedule],
        problem.widths[schedule],
        modes.pieces[n],
        modes.edge_values[n],
        problem.softness,
    )
    if has_edges and return_to_piece(search, piece, problem.effects.omega):
        return True

    solution = scratch.solutions[row]
    base = problem.typical[schedule] if len(problem.typical) else solution
    who = modes.subjects[n]
    subject = Subject(solution, base, data.values[who], data.sides[who], data.outputs[schedule], terms)
    inner, misfit = subject_loss(subject, layout.second, lines, squares)
    if has_edges:
        inner += add_barrier(piece, layout.second, lines, squares)
    for j in range(len(search.eta)):
        inner += search.eta[j] * search.omega_inv_eta[j]
        misfit += search.eta[j] * search.omega_inv_eta[j]
    if take_step(inner, problem.tolerance, search, piece, problem.effects, lines, squares):
        return True

    modes.inner[n] = inner if math.isfinite(inner) else math.inf
    modes.misfit[n] = misfit
    if len(curvatures) and math.isfinite(inner):
        _finish(subject, piece, search, layout, problem.effects.root, modes, n, curvatures, scratch)
    return False


@inlined
def return_to_piece(search: Search, piece: Piece, omega: Floats) -> bool:
    """Correct a point that has left its piece. True if it was moved, and so must be solved anew."""
    may_correct = search.state[_CORRECTIONS] < _MOST_CORRECTIONS and search.state[_SHARE] != 0
    if may_correct and bring_inside(piece, omega, search.eta, search.omega_inv_eta):
        search.state[_CORRECTIONS] += 1
        return True
    return False


@inlined
def _finish(
    subject: Subject,
    piece: Piece,
    search: Search,
    layout: ThetaLayout,
    root: Floats,
    modes: LocalModes,
    n: int,
    curvatures: Floats,
    scratch: Scratch,
) -> None:
    """Fill in the objective and its derivatives for search n, which has just come to its mode."""
    q = len(root)
    lines = scratch.lines
    squares = scratch.squares
    derivatives = ModeDerivatives(modes.scores[n], modes.inner_scores[n], modes.eta_slopes[n])
    curvature = curvatures[n % len(curvatures)]
    for a in range(PARAMETER_LINES, len(lines)):
        for j in range(q):
            lines[a, j] = 0.0
    if len(piece.widths):
        modes.on_edge[n] = add_barrier_slopes(
            piece, layout.slopes, layout.columns, layout.second, lines, derivatives.inner_score
        )
    ofv = modes.inner[n] + laplace_term(root, squares)
    add_direct_slopes(subject, layout, derivatives, scratch.by_sample, lines, squares[COVARIANCE], curvature)
    add_mode_slopes(layout.omega_terms, search.omega_inv_eta, derivatives, lines, squares)
    add_sample_curvature(subject, layout, scratch.by_sample, lines, squares, curvature)
    add_shared_curvature(len(layout.columns), layout.omega_terms, lines, squares, curvature)
    has_step_left = search.state[_NEAR_STEPS] != 0 and search.state[_SHARE] != 0
    for j in range(q):
        if has_step_left:  # It is tiny, and only the Laplace term feels it.
            ofv += lines[LOG_DET_GRADIENT, j] * search.moves[ETA_STEP, j]
        for k in range(q):
            modes.informations[n, j, k] = squares[INFORMATION, j, k]
    if math.isfinite(ofv):
        modes.ofv[n] = ofv
    else:
        modes.inner[n] = math.inf


@subroutine
def take_step(
    inner: float,
    tolerance: float,
    search: Search,
    piece: Piece,
    effects: RandomEffects,
    lines: Floats,
    squares: Floats,
) -> bool:
    """Move on from a point whose objective is `inner`. False if it is the mode, or if none can be found."""
    eta, omega_inv_eta, state, moves, edge_moves = search
    q = len(eta)
    edges = len(piece.widths)
    state[_STEPS] += 1
    state[_CORRECTIONS] = 0.0
    if state[_SHARE] == 0:
        return False
    # Near the mode, the solver's own error may outweigh what a step gains.
    slack = 1e-4 if state[_NEAR_STEPS] else 1e-11 * abs(inner)
    if math.isfinite(inner) and inner < state[_BEST] + slack:
        for row in range(edges):
            edge_moves[_BEST_EDGE, row] = piece.planned[row] = piece.solution[row, 0]
        gain, squared_length = newton_step(omega_inv_eta, moves, effects, lines, squares)
        state[_NEAR_STEPS] = state[_NEAR_STEPS] + 1 if gain < _NEAR else 0.0
        if not gain > tolerance or state[_NEAR_STEPS] > _MOST_NEAR_STEPS or state[_STEPS] >= _MOST_STEPS:
            return False
        share = 1.0
        if squared_length > _LONGEST_STEP * _LONGEST_STEP:
            share = _LONGEST_STEP / math.sqrt(squared_length)
        if edges:
            share = share_before_edge(piece, moves[ETA_STEP], gain, share, edge_moves[_EDGE_STEP])
        state[_BEST] = inner
        state[_SHARE] = share
        for j in range(q):
            moves[BEST_ETA, j] = eta[j]
            moves[BEST_U, j] = omega_inv_eta[j]
    elif state[_BEST] == math.inf:  # The start is no good: try once more from 0.
        for j in range(q):
            eta[j] = omega_inv_eta[j] = 0.0
        for row in range(edges):
            piece.chosen[row] = UNASSIGNED
            piece.planned[row] = math.nan
        return state[_STEPS] == 1
    else:
        may_go_on = state[_SHARE] > _LEAST_SHARE and state[_STEPS] < _MOST_STEPS
        state[_SHARE] *= _BACKTRACK if may_go_on else 0.0
    for j in range(q):
        eta[j] = moves[BEST_ETA, j] + state[_SHARE] * moves[ETA_STEP, j]
        omega_inv_eta[j] = moves[BEST_U, j] + state[_SHARE] * moves[U_STEP, j]
    for row in range(edges):
        piece.planned[row] = edge_moves[_BEST_EDGE, row] + state[_SHARE] * edge_moves[_EDGE_STEP, row]
    return True
