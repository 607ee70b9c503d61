"""Keeping the search for a mode within one smooth piece, by a logarithmic barrier beside its edges.

A mode may lie on an edge, where the objective has no gradient. With the barrier it lies just inside, and
moves smoothly with theta. At a distance of u widths, for u below 1, the barrier is softness · (u - 1 - ln u).
"""

import math
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.core.compiled import subroutine
from aggdesign.likelihood.conditional.kernels.arrays import BARRIER, GRADIENT, HESSIAN, PARAMETER_LINES

UNASSIGNED = -1
"""In place of a piece: whichever the search begins in."""
_MOST_OF_DISTANCE = 0.99  # to an edge, that one step may use up
_LONGEST_CORRECTION = 2.0  # in the population's SDs
_TOO_NEAR = 0.25  # of the distance from an edge at which a variable was meant to be
_STIFFENING = 1.5  # A step feels an edge if the barrier's curvature grows by more than this factor.
_BISECTIONS = 30


class Piece(NamedTuple):
    """One search's edge variables, a row each, and the smooth piece that they must stay in.

    Attributes:
        solution: Each variable's value, then its derivatives in phi, (variables, components).
        levels: Where it makes an edge, rising from -inf, (variables, levels).
        widths: How near to a level the barrier begins. 0 for a variable that has no edge within reach.
        chosen: The interval that it must stay in, k for that between levels k and k + 1, or `UNASSIGNED`.
        planned: The value that the last step meant it to take, or NaN.
        softness: The scale of the barrier, in -2 log-likelihood.
    """

    solution: Floats
    levels: Floats
    widths: Floats
    chosen: Ints
    planned: Floats
    softness: float


@subroutine
def _barrier(piece: Piece, row: int, value: float) -> tuple[float, float, float]:
    """One variable's barrier at this value, with its first and second derivatives."""
    width = piece.widths[row]
    height = 0.0
    slope = 0.0
    curvature = 0.0
    for side in range(2):
        inwards = 1.0 - 2.0 * side
        distance = inwards * (value - piece.levels[row, piece.chosen[row] + side])
        if not distance > 0:
            return math.inf, -inwards * math.inf, 0.0
        if distance < width:
            height += distance / width - 1.0 - math.log(distance / width)
            slope += inwards * (1.0 / width - 1.0 / distance)
            curvature += 1.0 / (distance * distance)
    return piece.softness * height, piece.softness * slope, piece.softness * curvature


@subroutine
def bring_inside(piece: Piece, omega: Floats, eta: Floats, omega_inv_eta: Floats) -> bool:
    """Correct a point that has left its piece, or is far nearer to an edge than planned. True if it moved.

    The variable that is furthest off is brought to its target by the shortest move in the population's SDs.
    `eta` and `omega_inv_eta` change in place. Once nothing is amiss, each variable without a piece gets the
    one that it is in.
    """
    effects = len(eta)
    for assigning in range(2):
        worst = -1
        worst_squared_length = 0.0
        step = 0.0
        for row in range(len(piece.widths)):
            if piece.widths[row] == 0:
                continue
            value = piece.solution[row, 0]
            if assigning and piece.chosen[row] == UNASSIGNED:
                piece.chosen[row] = 0
                while value < math.inf and piece.levels[row, piece.chosen[row] + 1] <= value:
                    piece.chosen[row] += 1
            if piece.chosen[row] == UNASSIGNED:
                continue
            shortfall = _target(piece, row) - value
            if shortfall == 0:
                continue
            variance = 0.0
            for j in range(effects):
                for k in range(effects):
                    variance += piece.solution[row, 1 + j] * omega[j, k] * piece.solution[row, 1 + k]
            squared_length = shortfall * shortfall / variance
            if variance > 0 and squared_length > worst_squared_length:
                worst = row
                worst_squared_length = squared_length
                step = shortfall / variance
        if worst >= 0:
            step *= min(1.0, _LONGEST_CORRECTION / math.sqrt(worst_squared_length))
            for j in range(effects):
                omega_inv_eta[j] += step * piece.solution[worst, 1 + j]
                for k in range(effects):
                    eta[j] += step * omega[j, k] * piece.solution[worst, 1 + k]
            return True
    return False


@subroutine
def _target(piece: Piece, row: int) -> float:
    """Where a variable should be: where it is, unless that is past an edge or unduly near to one."""
    value = piece.solution[row, 0]
    planned = piece.planned[row]
    low = piece.levels[row, piece.chosen[row]]
    high = piece.levels[row, piece.chosen[row] + 1]
    has_plan = low < planned < high
    for side in range(2):
        inwards = 1.0 - 2.0 * side
        level = high if side else low
        distance = inwards * (value - level)
        meant_distance = min(0.5 * piece.widths[row], 0.5 * (high - low))
        if has_plan:
            meant_distance = min(meant_distance, inwards * (planned - level))
        if distance < _TOO_NEAR * meant_distance and (distance <= 0 or has_plan):
            return level + inwards * meant_distance
    return value


@subroutine
def add_barrier(piece: Piece, second: Ints, lines: Floats, squares: Floats) -> float:
    """The barrier's height. Half its gradient and Hessian in eta are added to those of the loss.

    Args:
        piece: The edge variables at this eta.
        second: The places of the second derivatives, as in `Signature.second`.
        lines: The search's scratch vectors, of which the gradient is added to.
        squares: Its scratch matrices. One gets the whole Hessian, and one its positive semi-definite part.
    """
    effects = squares.shape[1]
    total = 0.0
    for row in range(len(piece.widths)):
        if piece.widths[row] == 0:
            continue
        if piece.chosen[row] == UNASSIGNED:
            return math.inf
        height, slope, curvature = _barrier(piece, row, piece.solution[row, 0])
        total += height
        if curvature == 0:
            continue
        for j in range(effects):
            lines[GRADIENT, j] += 0.5 * slope * piece.solution[row, 1 + j]
            for k in range(effects):
                stiffness = 0.5 * curvature * piece.solution[row, 1 + j] * piece.solution[row, 1 + k]
                squares[BARRIER, j, k] += stiffness
                squares[HESSIAN, j, k] += (
                    stiffness + 0.5 * slope * piece.solution[row, np.uint64(second[j, k])]
                )
    return total


@subroutine
def share_before_edge(piece: Piece, move: Floats, gain: float, share: float, changes: Floats) -> float:
    """How much of a Newton step to take: to where the barrier plus a parabola is least.

    Args:
        piece: The edge variables where the step starts.
        move: The whole step in eta, (effects,).
        gain: The fall in the objective that the whole step promises.
        share: The most of it that may be taken.
        changes: Is filled with what the whole step does to each variable, (variables,).
    """
    # The parabola is the Newton model along the step, less the barrier's part in it.
    parabola_curvature = 2.0 * gain
    parabola_slope = -2.0 * gain
    feels_edge = False
    for row in range(len(piece.widths)):
        changes[row] = 0.0
        if piece.widths[row] == 0:
            continue
        value = piece.solution[row, 0]
        for j in range(len(move)):
            changes[row] += piece.solution[row, 1 + j] * move[j]
        _, slope, curvature = _barrier(piece, row, value)
        parabola_curvature -= curvature * changes[row] * changes[row]
        parabola_slope -= slope * changes[row]
        if changes[row]:
            level_ahead = piece.levels[row, piece.chosen[row] + (changes[row] > 0)]
            share = min(share, _MOST_OF_DISTANCE * (level_ahead - value) / changes[row])
        _, _, curvature_after = _barrier(piece, row, value + share * changes[row])
        feels_edge |= curvature_after > _STIFFENING * curvature
    if not feels_edge:
        return share

    low = 0.0
    high = share
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        total_slope = parabola_slope + middle * parabola_curvature
        for row in range(len(piece.widths)):
            if changes[row]:
                _, slope, _ = _barrier(piece, row, piece.solution[row, 0] + middle * changes[row])
                total_slope += changes[row] * slope
        if total_slope < 0:
            low = middle
        else:
            high = middle
    return low


@subroutine
def add_barrier_slopes(
    piece: Piece, mu_slopes: Floats, columns: Ints, second: Ints, lines: Floats, inner_score: Floats
) -> bool:
    """Add how the typical values change the barrier and half its gradient in eta. True if it is felt.

    Args:
        piece: The edge variables at the mode.
        mu_slopes: The derivative of mu in each typical value.
        columns: The column of phi that each typical value moves.
        second: The places of the second derivatives, as in `Signature.second`.
        lines: The search's scratch vectors. Each parameter's own gets the change of the half gradient.
        inner_score: Gets the change of the barrier itself, (parameters,).
    """
    is_felt = False
    for row in range(len(piece.widths)):
        if piece.widths[row] == 0:
            continue
        _, slope, curvature = _barrier(piece, row, piece.solution[row, 0])
        is_felt |= curvature > 0
        if curvature == 0:
            continue
        for parameter in range(len(columns)):
            column = columns[parameter]
            in_parameter = piece.solution[row, np.uint64(1 + column)] * mu_slopes[parameter]
            inner_score[parameter] += slope * in_parameter
            for j in range(lines.shape[1]):
                in_eta = piece.solution[row, 1 + j]
                in_both = piece.solution[row, np.uint64(second[j, column])] * mu_slopes[parameter]
                lines[PARAMETER_LINES + parameter, j] += 0.5 * (
                    curvature * in_parameter * in_eta + slope * in_both
                )
    return is_felt
