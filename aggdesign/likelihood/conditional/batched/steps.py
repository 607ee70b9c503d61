"""One Newton step of many searches, whose losses have been worked out beforehand."""

import math
from typing import NamedTuple

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import kernel
from aggdesign.likelihood.conditional.batched.terms import SubjectTerms
from aggdesign.likelihood.conditional.edge_barrier import Piece, add_barrier, add_barrier_slopes
from aggdesign.likelihood.conditional.kernels.arrays import (
    BARRIER,
    GRADIENT,
    HESSIAN,
    INFORMATION,
    PARAMETER_LINES,
)
from aggdesign.likelihood.conditional.search import LocalModes, Problem, Search, return_to_piece, take_step


class Batch(NamedTuple):
    """Searches that advance together. The first four have a row for each.

    Attributes:
        searches: From `new_searches`.
        schedules: Each one's schedule.
        hessians: (searches, effects, effects): at the mode, half the Hessian of the loss and any barrier.
        gradient_slopes: (searches, parameters, effects): the derivatives in theta of half their gradient in
            eta. The kernel gives the barrier's part.
        lines: Scratch memory, as `arrays.py` lays it out.
        squares: The same.
    """

    searches: Search
    schedules: Ints
    hessians: Floats
    gradient_slopes: Floats
    lines: Floats
    squares: Floats


@kernel
def advance(
    problem: Problem,
    batch: Batch,
    modes: LocalModes,
    active: Ints,
    terms: SubjectTerms,
    edge_solutions: Floats,
) -> int:
    """Move the `active` searches on, from the points that `terms` and `edge_solutions` have a row for.

    Returns:
        How many go on. Those are put first in `active`. The others have their `inner` and `misfit`.
    """
    q = len(problem.effects.omega)
    every = batch.searches
    lines = batch.lines
    squares = batch.squares
    layout = problem.layout
    has_edges = problem.widths.shape[1] > 0
    going = 0
    for row in range(len(active)):
        n = active[going] = active[row]
        search = Search(
            every.eta[n], every.omega_inv_eta[n], every.state[n], every.moves[n], every.edge_moves[n]
        )
        piece = Piece(
            edge_solutions[row],
            problem.levels[batch.schedules[n]],
            problem.widths[batch.schedules[n]],
            modes.pieces[n],
            modes.edge_values[n],
            problem.softness,
        )
        if has_edges and return_to_piece(search, piece, problem.effects.omega):
            going += 1
            continue
        prior_loss = 0.0
        for j in range(q):
            prior_loss += search.eta[j] * search.omega_inv_eta[j]
            lines[GRADIENT, j] = terms.gradient[row, j]
            for k in range(q):
                squares[HESSIAN, j, k] = terms.hessian[row, j, k]
                squares[INFORMATION, j, k] = terms.information[row, j, k]
                squares[BARRIER, j, k] = 0.0
        inner = terms.loss[row] + prior_loss
        if has_edges:
            inner += add_barrier(piece, layout.second, lines, squares)
        if take_step(inner, problem.tolerance, search, piece, problem.effects, lines, squares):
            going += 1
            continue

        modes.inner[n] = inner if math.isfinite(inner) else math.inf
        modes.misfit[n] = terms.deviance[row] + prior_loss
        for j in range(q):
            for k in range(q):
                batch.hessians[n, j, k] = squares[HESSIAN, j, k]
            for a in range(PARAMETER_LINES, len(lines)):
                lines[a, j] = 0.0
        if has_edges and math.isfinite(inner):
            modes.on_edge[n] = add_barrier_slopes(
                piece, layout.slopes, layout.columns, layout.second, lines, modes.inner_scores[n]
            )
            for a in range(PARAMETER_LINES, len(lines)):
                for j in range(q):
                    batch.gradient_slopes[n, a - PARAMETER_LINES, j] = lines[a, j]
    return going
