"""The inner problem of FOCE: a local mode of a subject's random effects, by Newton's method.

It moves eta = Ω u together with u, so Ω is never inverted and a variance may be 0.
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.core.compiled import kernel, subroutine
from aggdesign.core.linear_algebra import LEAST_VARIANCE
from aggdesign.engine.workspace import solve_in_kernel
from aggdesign.likelihood.conditional.edge_barrier import (
    UNASSIGNED,
    Piece,
    add_barrier,
    add_barrier_slopes,
    bring_inside,
    share_before_edge,
)
from aggdesign.likelihood.conditional.gradient import (
    BARRIER,
    CURVE,
    DRIFT,
    GRADIENT,
    INFORMATION,
    LEFT,
    OWN_LINES,
    OWN_SQUARES,
    SPREAD,
    finish,
    posterior,
)
from aggdesign.observation import terms as at
from aggdesign.observation.residual import residual_variance
from aggdesign.observation.terms import fill_terms

BLOCK = 64
"""The searches that advance together."""
_NEAR, _MOST_STEPS, _MOST_CORRECTIONS = 1e-5, 200, 12
BEST, SHARE, NEAR_STEPS, STEPS, CORRECTIONS, STATE_COLUMNS = range(6)
ETA_MOVE, PULL_MOVE, BEST_ETA, BEST_PULL, MOVE_ROWS = range(5)
EDGE_MOVE, BEST_EDGE, EDGE_ROWS = range(3)


class Problem(NamedTuple):
    """What all searches at one theta share."""

    values: Floats
    censored: Bools
    schedule_of: Ints
    outputs: Ints
    typical: Floats
    """The jets that set the residual variance. It has no rows if each subject's own do."""
    mu: Floats
    omega: Floats
    root: Floats
    inverse: Floats
    errors: Floats
    adds_sds: Bools
    places: Ints
    slopes: Floats
    columns: Ints
    second: Ints
    omega_terms: Ints
    levels: Floats
    widths: Floats
    """Those of `Edges`. They have no columns where the predictions are smooth."""
    softness: float
    tolerance: float
    """The squared step that may be left, in posterior SDs."""


class LocalModes(NamedTuple):
    """One row a search. The first five come in as its start."""

    subjects: Ints
    etas: Floats
    pulls: Floats
    """Ω⁻¹ eta."""
    pieces: Ints
    edge_values: Floats
    inner: Floats
    """What the mode minimises: the loss of the data, plus eta·Ω⁻¹·eta. Infinite where none was found."""
    ofv: Floats
    """That, plus the Laplace term."""
    misfit: Floats
    """The squared weighted residuals and eta·Ω⁻¹·eta: about chi-squared, on one degree a sample."""
    on_edge: Bools
    scores: Floats
    inner_scores: Floats
    """The gradients in theta of `ofv` and of `inner`."""
    eta_slopes: Floats
    informations: Floats
    """What the subject's data say about eta."""


class Scratch(NamedTuple):
    """Room for one block of searches."""

    phi: Floats
    rows: Ints
    jets: Floats
    edge_jets: Floats
    active: Ints
    state: Floats
    moves: Floats
    edge_moves: Floats
    terms: Floats
    lines: Floats
    squares: Floats


def scratch_for(inputs: int, samples: int, edges: int, components: int, q: int, size: int) -> Scratch:
    """For a model with `q` random effects and `size` parameters, on schedules of up to so many samples."""
    return Scratch(
        phi=np.empty((BLOCK, inputs)),
        rows=np.empty(BLOCK, np.int64),
        jets=np.zeros((BLOCK, samples, components)),
        edge_jets=np.zeros((BLOCK, edges, components)),
        active=np.empty(BLOCK, np.int64),
        state=np.empty((BLOCK, STATE_COLUMNS)),
        moves=np.empty((BLOCK, MOVE_ROWS, q)),
        edge_moves=np.empty((BLOCK, EDGE_ROWS, edges)),
        terms=np.empty((samples, at.COLUMNS)),
        lines=np.empty((OWN_LINES + size, q)),
        squares=np.empty((OWN_SQUARES + 2 * size, q, q)),
    )


@kernel
def find_modes(
    driver: int,
    work: int,
    edge_work: int,
    problem: Problem,
    found: LocalModes,
    curvatures: Floats,
    room: Scratch,
) -> None:
    """Take each start in `found` to the mode of its basin and piece.

    `driver` is the engine's, with a `work` for the model and one for its edge variables. `curvatures` has a
    matrix for each search, or one for their sum. With none, no `ofv` or derivative is computed.
    """
    q, searches, has_edges = len(problem.root), len(found.subjects), problem.widths.shape[1] > 0
    active, state, lines, squares = room.active, room.state, room.lines, room.squares
    for first in range(0, searches, BLOCK):
        count = min(BLOCK, searches - first)
        for k in range(count):
            active[k] = k
            found.ofv[first + k] = math.inf
            for column in range(STATE_COLUMNS):
                state[k, column] = 0.0
            state[k, BEST], state[k, SHARE] = math.inf, 1.0
        while count:
            for k in range(count):
                n = first + active[k]
                room.rows[k] = problem.schedule_of[found.subjects[n]]
                for j in range(len(problem.mu)):
                    room.phi[k, j] = problem.mu[j] + (found.etas[n, j] if j < q else 0.0)
            solve_in_kernel(driver, work, room.phi, room.rows, room.jets, count)
            if has_edges:
                solve_in_kernel(driver, edge_work, room.phi, room.rows, room.edge_jets, count)
            left = 0
            for k in range(count):
                own, row = active[k], room.rows[k]
                n = first + own
                subject, jet, eta, pull = found.subjects[n], room.jets[k], found.etas[n], found.pulls[n]
                piece = Piece(
                    room.edge_jets[k],
                    problem.levels[row],
                    problem.widths[row],
                    found.pieces[n],
                    found.edge_values[n],
                    problem.softness,
                )
                may_correct = has_edges and state[own, CORRECTIONS] < _MOST_CORRECTIONS and state[own, SHARE]
                if may_correct and bring_inside(piece, problem.omega, eta, pull):
                    state[own, CORRECTIONS] += 1
                    active[left] = own
                    left += 1
                    continue
                interaction = not len(problem.typical)
                base = jet if interaction else problem.typical[row]
                value, misfit = _examine(
                    jet,
                    base,
                    interaction,
                    problem.values[subject],
                    problem.censored[subject],
                    problem.outputs[row],
                    problem.errors,
                    problem.adds_sds,
                    problem.second,
                    room.terms,
                    lines,
                    squares,
                )
                if has_edges:
                    value += add_barrier(piece, problem.second, lines, squares)
                for j in range(q):
                    value += eta[j] * pull[j]
                    misfit += eta[j] * pull[j]
                move = room.moves[own]
                if _step(
                    value,
                    problem.tolerance,
                    eta,
                    pull,
                    state[own],
                    move,
                    piece,
                    room.edge_moves[own],
                    problem.omega,
                    problem.root,
                    problem.inverse,
                    lines,
                    squares,
                ):
                    active[left] = own
                    left += 1
                    continue
                found.inner[n], found.misfit[n] = value if abs(value) < math.inf else math.inf, misfit
                if not len(curvatures) or not abs(value) < math.inf:
                    continue
                for a in range(OWN_LINES, len(lines)):
                    for j in range(q):
                        lines[a, j] = 0.0
                if has_edges:
                    found.on_edge[n] = add_barrier_slopes(
                        piece, problem.slopes, problem.columns, problem.second, lines, found.inner_scores[n]
                    )
                found.ofv[n] = value + finish(
                    jet,
                    base,
                    interaction,
                    problem.outputs[row],
                    problem.censored[subject],
                    problem.errors,
                    problem.adds_sds,
                    problem.places,
                    problem.slopes,
                    problem.columns,
                    problem.second,
                    problem.omega_terms,
                    problem.root,
                    pull,
                    room.terms,
                    lines,
                    squares,
                    found.scores[n],
                    found.inner_scores[n],
                    found.eta_slopes[n],
                    found.informations[n],
                    curvatures[n % len(curvatures)],
                )
                for j in range(q if state[own, NEAR_STEPS] and state[own, SHARE] else 0):
                    found.ofv[n] += lines[DRIFT, j] * move[ETA_MOVE, j]  # the last, tiny step, not taken
                if not abs(found.ofv[n]) < math.inf:
                    found.inner[n] = found.ofv[n] = math.inf
            count = left
    for n in range(len(curvatures)):
        for a in range(curvatures.shape[1]):
            for b in range(a):
                curvatures[n, b, a] = curvatures[n, a, b]


@subroutine
def _examine(
    jet: Floats,
    base: Floats,
    interaction: bool,
    values: Floats,
    censored: Bools,
    outputs: Ints,
    errors: Floats,
    adds_sds: Bools,
    second: Ints,
    terms: Floats,
    lines: Floats,
    squares: Floats,
) -> tuple[float, float]:
    """The loss of a subject's data and their squared weighted residuals.

    It fills in half the loss's gradient and Hessian in eta, and the data's information.
    """
    q, loss, misfit = squares.shape[1], 0.0, 0.0
    variances = 1.0  # their product, as one logarithm costs far less than one a sample
    for j in range(q):
        lines[GRADIENT, j] = 0.0
        for k in range(q):
            squares[CURVE, j, k] = squares[INFORMATION, j, k] = squares[BARRIER, j, k] = 0.0
    for i in range(len(values)):
        terms[i, at.VARIANCE], residual, output = 0.0, values[i] - jet[i, 0], outputs[i]
        if values[i] != values[i] or (censored[i] and residual == math.inf):
            continue
        r, r1, r2 = residual_variance(
            base[i, 0], errors[output, 0], errors[output, 1], errors[output, 2], adds_sds[output]
        )
        if r < LEAST_VARIANCE:
            loss += 0.0 if abs(residual) < 1e-130 or (censored[i] and residual > 0) else math.inf
            continue
        r1, r2 = (r1, r2) if interaction else (0.0, 0.0)
        terms[i, at.VARIANCE], terms[i, at.SLOPE], terms[i, at.BEND] = r, r1, r2
        misfit += fill_terms(terms, i, residual, censored[i])
        variances *= 1.0 if censored[i] else r
        if not 1e-20 < variances < 1e20:
            loss, variances = loss + math.log(variances), 1.0
        slope = 0.5 * (terms[i, at.LOSS_F] + terms[i, at.LOSS_R] * r1)
        bend = terms[i, at.LOSS_FF] + (2.0 * terms[i, at.LOSS_FR] + terms[i, at.LOSS_RR] * r1) * r1
        bend, weight = 0.5 * (bend + terms[i, at.LOSS_R] * r2), terms[i, at.WEIGHT]
        for j in range(q):
            lines[GRADIENT, j] += slope * jet[i, 1 + j]
            for k in range(j + 1):
                both = jet[i, 1 + j] * jet[i, 1 + k]
                squares[CURVE, j, k] += bend * both + slope * jet[i, np.uint64(second[j, k])]
                squares[INFORMATION, j, k] += weight * both
    for j in range(q):
        for k in range(j):
            squares[CURVE, k, j] = squares[CURVE, j, k]
            squares[INFORMATION, k, j] = squares[INFORMATION, j, k]
    return loss + misfit + math.log(variances), misfit


@subroutine
def _step(
    value: float,
    tolerance: float,
    eta: Floats,
    pull: Floats,
    state: Floats,
    move: Floats,
    piece: Piece,
    edge_move: Floats,
    omega: Floats,
    root: Floats,
    inverse: Floats,
    lines: Floats,
    squares: Floats,
) -> bool:
    """Move to the next point to try. False if this one is the mode, or if none can be found."""
    q, edges = len(eta), len(piece.widths)
    state[STEPS] += 1
    state[CORRECTIONS] = 0.0
    if state[SHARE] == 0:
        return False
    slack = 1e-4 if state[NEAR_STEPS] else 1e-11 * abs(value)
    if abs(value) < math.inf and value < state[BEST] + slack:
        for row in range(edges):
            edge_move[BEST_EDGE, row] = piece.planned[row] = piece.jets[row, 0]
        gain, length = _newton_move(pull, move, omega, root, inverse, lines, squares)
        state[NEAR_STEPS] = state[NEAR_STEPS] + 1 if gain < _NEAR else 0.0
        if not gain > tolerance or state[NEAR_STEPS] > 4 or state[STEPS] >= _MOST_STEPS:
            return False
        share = 2.0 / math.sqrt(length) if length > 4.0 else 1.0
        if edges:
            share = share_before_edge(piece, move[ETA_MOVE], gain, share, edge_move[EDGE_MOVE])
        state[BEST], state[SHARE] = value, share
        for j in range(q):
            move[BEST_ETA, j], move[BEST_PULL, j] = eta[j], pull[j]
    elif state[BEST] == math.inf:  # The start is no good: try once more from 0.
        for j in range(q):
            eta[j] = pull[j] = 0.0
        for row in range(edges):
            piece.chosen[row], piece.planned[row] = UNASSIGNED, math.nan
        return state[STEPS] == 1
    else:
        state[SHARE] *= 0.3 if state[SHARE] > 1e-6 and state[STEPS] < _MOST_STEPS else 0.0
    for j in range(q):
        eta[j] = move[BEST_ETA, j] + state[SHARE] * move[ETA_MOVE, j]
        pull[j] = move[BEST_PULL, j] + state[SHARE] * move[PULL_MOVE, j]
    for row in range(edges):
        piece.planned[row] = edge_move[BEST_EDGE, row] + state[SHARE] * edge_move[EDGE_MOVE, row]
    return True


@subroutine
def _newton_move(
    pull: Floats, move: Floats, omega: Floats, root: Floats, inverse: Floats, lines: Floats, squares: Floats
) -> tuple[float, float]:
    """Fill in the step. Gives the fall that it promises, and its squared length in the population's SDs.

    Where the Hessian is not positive definite, the information takes its place.
    """
    q = len(pull)
    if not posterior(squares, CURVE, root, SPREAD):
        for j in range(q):
            for k in range(q):
                squares[CURVE, j, k] = squares[INFORMATION, j, k] + squares[BARRIER, j, k]
        posterior(squares, CURVE, root, SPREAD)
    gain, length = 0.0, 0.0
    for j in range(q):
        move[ETA_MOVE, j] = 0.0
        for k in range(q):
            move[ETA_MOVE, j] -= squares[SPREAD, j, k] * (pull[k] + lines[GRADIENT, k])
    for j in range(q):
        move[PULL_MOVE, j] = -(pull[j] + lines[GRADIENT, j])
        gain += move[ETA_MOVE, j] * move[PULL_MOVE, j]
        for k in range(q):
            move[PULL_MOVE, j] -= squares[CURVE, j, k] * move[ETA_MOVE, k]
    # Under a very steep curve that difference loses its digits, and u would part from eta.
    for j in range(q):
        lines[LEFT, j] = move[ETA_MOVE, j]
        for k in range(q):
            lines[LEFT, j] -= omega[j, k] * move[PULL_MOVE, k]
    for j in range(q):
        for k in range(q):
            move[PULL_MOVE, j] += inverse[j, k] * lines[LEFT, k]
        length += move[ETA_MOVE, j] * move[PULL_MOVE, j]
    return gain, length
