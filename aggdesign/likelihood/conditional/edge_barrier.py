"""Keeping the search for a mode within one smooth piece, by a logarithmic barrier beside its edges.

A mode may lie on an edge, where the objective has no gradient. With the barrier it lies just inside, and
moves smoothly with theta. At a distance of u widths, for u below 1, the barrier is softness · (u - 1 - ln u).
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import subroutine
from aggdesign.likelihood.conditional.gradient import BARRIER, CURVE, GRADIENT, OWN_LINES

UNASSIGNED = -1
"""In place of a piece: whichever the search begins in."""
_MOST_OF_SLACK = 0.99  # that one step may use up


class Piece(NamedTuple):
    """One search's edge variables, a row each."""

    jets: Floats
    levels: Floats
    widths: Floats
    chosen: Ints
    """The interval between levels that each must stay in."""
    planned: Floats
    """The value that the last step meant each to take, or NaN."""
    softness: float


@subroutine
def _barrier(piece: Piece, row: int, value: float) -> tuple[float, float, float]:
    """One variable's barrier at this value, with its first and second derivatives."""
    width = piece.widths[row]
    height, slope, bend = 0.0, 0.0, 0.0
    for side in range(2):
        sign = 1.0 - 2.0 * side
        slack = sign * (value - piece.levels[row, piece.chosen[row] + side])
        if not slack > 0:
            return math.inf, -sign * math.inf, 0.0
        if slack < width:
            height += slack / width - 1.0 - math.log(slack / width)
            slope += sign * (1.0 / width - 1.0 / slack)
            bend += 1.0 / (slack * slack)
    return piece.softness * height, piece.softness * slope, piece.softness * bend


@subroutine
def bring_inside(piece: Piece, omega: Floats, eta: Floats, pull: Floats) -> bool:
    """Correct a point that has left its piece, or is far nearer to an edge than planned. True if it moved.

    Once nothing is amiss, each variable without a piece gets the one that it is in.
    """
    q = len(eta)
    for assigning in range(2):
        worst, worst_length, worst_step = -1, 0.0, 0.0
        for row in range(len(piece.widths)):
            if piece.widths[row] == 0:
                continue
            value = piece.jets[row, 0]
            if assigning and piece.chosen[row] == UNASSIGNED:
                piece.chosen[row] = 0
                while value < math.inf and piece.levels[row, piece.chosen[row] + 1] <= value:
                    piece.chosen[row] += 1
            if piece.chosen[row] == UNASSIGNED:
                continue
            shortfall = _target(piece, row) - value
            variance = 0.0
            for j in range(q if shortfall else 0):
                for k in range(q):
                    variance += piece.jets[row, 1 + j] * omega[j, k] * piece.jets[row, 1 + k]
            if variance > 0 and shortfall * shortfall / variance > worst_length:
                worst, worst_length, worst_step = row, shortfall * shortfall / variance, shortfall / variance
        if worst >= 0:
            worst_step *= min(1.0, 2.0 / math.sqrt(worst_length))  # at most two of the population's SDs
            for j in range(q):
                pull[j] += worst_step * piece.jets[worst, 1 + j]
                for k in range(q):
                    eta[j] += worst_step * omega[j, k] * piece.jets[worst, 1 + k]
            return True
    return False


@subroutine
def _target(piece: Piece, row: int) -> float:
    """Where a variable should be: where it is, unless that is past an edge or unduly near to one."""
    value, planned, width = piece.jets[row, 0], piece.planned[row], piece.widths[row]
    low, high = piece.levels[row, piece.chosen[row]], piece.levels[row, piece.chosen[row] + 1]
    for side in range(2):
        sign = 1.0 - 2.0 * side
        level = high if side else low
        slack, meant = sign * (value - level), min(0.5 * width, 0.5 * (high - low))
        if low < planned < high:
            meant = min(meant, sign * (planned - level))
        if slack < 0.25 * meant and (slack <= 0 or low < planned < high):
            return level + sign * meant
    return value


@subroutine
def add_barrier(piece: Piece, second: Ints, lines: Floats, squares: Floats) -> float:
    """The barrier's height. Half its gradient and Hessian in eta are added to those of the loss."""
    q, total = squares.shape[1], 0.0
    for row in range(len(piece.widths)):
        if piece.widths[row] == 0:
            continue
        if piece.chosen[row] == UNASSIGNED:
            return math.inf
        height, slope, bend = _barrier(piece, row, piece.jets[row, 0])
        total += height
        for j in range(q if bend else 0):
            lines[GRADIENT, j] += 0.5 * slope * piece.jets[row, 1 + j]
            for k in range(q):
                stiffness = 0.5 * bend * piece.jets[row, 1 + j] * piece.jets[row, 1 + k]
                squares[BARRIER, j, k] += stiffness
                squares[CURVE, j, k] += stiffness + 0.5 * slope * piece.jets[row, np.uint64(second[j, k])]
    return total


@subroutine
def share_before_edge(piece: Piece, move: Floats, gain: float, share: float, changes: Floats) -> float:
    """How much of a Newton step to take, up to `share`: to where the barrier plus a parabola is least.

    `gain` is the fall that the whole step promises. `changes` is filled with what it does to each variable.
    """
    smooth, start, feels_edge = 2.0 * gain, -2.0 * gain, False
    for row in range(len(piece.widths)):
        changes[row] = 0.0
        if piece.widths[row] == 0:
            continue
        for j in range(len(move)):
            changes[row] += piece.jets[row, 1 + j] * move[j]
        _, slope, bend = _barrier(piece, row, piece.jets[row, 0])
        smooth -= bend * changes[row] * changes[row]
        start -= slope * changes[row]
        if changes[row]:
            level = piece.levels[row, piece.chosen[row] + (changes[row] > 0)]
            share = min(share, _MOST_OF_SLACK * (level - piece.jets[row, 0]) / changes[row])
        there = _barrier(piece, row, piece.jets[row, 0] + share * changes[row])
        feels_edge |= there[2] > 1.5 * bend
    if not feels_edge:
        return share
    low, high = 0.0, share
    for _ in range(30):
        middle = 0.5 * (low + high)
        slope = start + middle * smooth
        for row in range(len(piece.widths)):
            if changes[row]:
                slope += changes[row] * _barrier(piece, row, piece.jets[row, 0] + middle * changes[row])[1]
        if slope < 0:
            low = middle
        else:
            high = middle
    return low


@subroutine
def add_barrier_slopes(
    piece: Piece, slopes: Floats, columns: Ints, second: Ints, lines: Floats, inner_score: Floats
) -> bool:
    """Add how the typical values change the barrier and half its gradient in eta. True if it is felt."""
    felt = False
    for row in range(len(piece.widths)):
        if piece.widths[row] == 0:
            continue
        _, slope, bend = _barrier(piece, row, piece.jets[row, 0])
        felt |= bend > 0
        for a in range(len(columns) if bend else 0):
            moved = piece.jets[row, np.uint64(1 + columns[a])] * slopes[a]
            inner_score[a] += slope * moved
            for j in range(lines.shape[1]):
                bent = piece.jets[row, np.uint64(second[j, columns[a]])] * slopes[a]
                lines[OWN_LINES + a, j] += 0.5 * (bend * moved * piece.jets[row, 1 + j] + slope * bent)
    return felt
