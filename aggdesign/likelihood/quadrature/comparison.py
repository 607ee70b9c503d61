"""What a finer rule would do to a fit: to its objective, its estimates and their standard errors."""

import math
from collections.abc import Callable

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.likelihood.integration_error import NodeError, generalised_inverse, positive_diagonal
from aggdesign.likelihood.quadrature.subjects import Totals

_STEP = 0.02  # of a difference, in the standard error that a parameter would have if it were the only one


class Comparison:
    """Two rules at one theta.

    Args:
        totals: Gives the objective at any theta with any number of nodes.
        theta: Where they are compared.
        nodes: Those of the rule that is judged.
        more: Those of the finer one.

    Attributes:
        ofv: See `NodeError`. It is NaN where either rule fails.
        estimates: Likewise.
    """

    def __init__(self, totals: Callable[[Floats, int], Totals], theta: Floats, nodes: int, more: int) -> None:
        self._totals = totals
        self._theta = theta
        self._nodes = nodes
        self._more = more
        self._coarse = totals(theta, nodes)
        self._fine = totals(theta, more)
        coarse = self._coarse.evaluation
        fine = self._fine.evaluation
        self.ofv = math.nan
        self.estimates = math.nan
        if not math.isfinite(coarse.ofv + fine.ofv + coarse.gradient.sum() + fine.curvature.sum()):
            return
        self._curvature = _curvature_of(self._fine)
        self._inverse = generalised_inverse(self._curvature)
        self._variances = 2 * positive_diagonal(self._inverse)
        self._gradient_change = fine.gradient - coarse.gradient
        self.ofv = abs(fine.ofv - coarse.ofv)
        self._move = -self._inverse @ self._gradient_change
        self._shifts = np.abs(self._move) / np.sqrt(self._variances)
        self.estimates = float(self._shifts.max(initial=0))

    def by_subject(self) -> Floats:
        """The most that each subject's objective changes within a standard error of theta, (subjects,)."""
        if math.isnan(self.ofv):
            return np.full(len(self._fine.ofvs), np.inf)
        changes = self._fine.scores - self._coarse.scores
        squares = 2 * ((changes @ self._inverse) * changes).sum(axis=1)
        return np.abs(self._fine.ofvs - self._coarse.ofvs) + np.sqrt(np.abs(squares))

    def error(self) -> NodeError:
        """The whole error. That of the standard errors takes three more evaluations."""
        if math.isnan(self.ofv):
            return NodeError(self._nodes, math.nan, math.nan, math.nan)
        inverse = self._inverse
        # To first order, the change in the sandwich H⁻¹ S H⁻¹.
        from_scores = ((self._fine.scores @ inverse) ** 2 - (self._coarse.scores @ inverse) ** 2).sum(axis=0)
        from_hessian = -4 * (inverse @ self._hessian_change() @ inverse).diagonal()
        relative = (np.abs(from_scores + from_hessian) + np.abs(self._from_move())) / (2 * self._variances)
        return NodeError(self._nodes, self.ofv, self.estimates, float(relative.max(initial=0)))

    def _from_move(self) -> Floats:
        """How the variances change as the estimates move: a larger omega has a larger standard error."""
        share = _STEP / max(self.estimates, _STEP)
        moved = self._totals(self._theta + share * self._move, self._more)
        curvature = _curvature_of(moved)
        if not math.isfinite(moved.evaluation.ofv + curvature.sum()):  # It has left the parameters' range.
            return np.zeros(len(self._theta))
        return 2 * (generalised_inverse(curvature) - self._inverse).diagonal() / share

    def _hessian_change(self) -> Floats:
        """Only the row and column of the parameter that moves most, which have nearly all of the change."""
        change = np.zeros(self._curvature.shape)
        if not self.estimates:
            return change
        index = int(self._shifts.argmax())
        step = _STEP * math.sqrt(2 / self._curvature[index, index])
        moved = self._theta.copy()
        moved[index] += step
        fine = self._totals(moved, self._more).evaluation
        coarse = self._totals(moved, self._nodes).evaluation
        row = (fine.gradient - coarse.gradient - self._gradient_change) / step
        if np.isfinite(row).all():  # The step may have left the parameter's range.
            change[index] = change[:, index] = row
        return change


def _curvature_of(totals: Totals) -> Floats:
    curvature = totals.evaluation.curvature
    return curvature if totals.walls is None else curvature + totals.walls
