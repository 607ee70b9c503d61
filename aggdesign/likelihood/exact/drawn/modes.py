"""The posterior modes of drawn subjects, about which they get their importance samples."""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import Outcomes
from aggdesign.observation.densities import densities

_MOST_STEPS = 40
_LONGEST_STEP = 2.0  # in z
_CHANGE = 3.0  # the most that a step's length changes by
_ARRIVED = 0.05  # posterior SDs from the mode
_DISTANT = 4.0  # posterior SDs, at which no sample about one mode would reach another


class Local(NamedTuple):
    """Each subject's log posterior about a point.

    Attributes:
        point: z, (subjects, effects).
        loss: -2 log posterior, (subjects,).
        slope: Of the log posterior in z.
        information: The data's, between z and the directions of phi, (subjects, effects, directions).
        precision: Of z, with the prior's, (subjects, effects, effects).
    """

    point: Floats
    loss: Floats
    slope: Floats
    information: Floats
    precision: Floats


class Posteriors:
    """Those of the z of a part's subjects.

    Attributes:
        columns: The part's samples.
        root: The slopes of phi in z, (directions, effects).
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        self._subjects = part.subjects
        self.columns = part.columns()
        self._alone = part.subjects.with_only(self.columns)
        self.root = np.zeros((part.subjects.directions, len(part.effects)))
        self.root[: part.subjects.effects] = part.root

    def solve(self, points: Floats, order: int) -> Floats:
        """As `Subjects.solve`, for the part's own z and samples."""
        return self._alone(self._part.normals(points), order)

    def modes(self, starts: Floats, outcomes: Outcomes) -> Local:
        """By Fisher's scoring, with each step's length from the slopes at both ends of the last.

        Every search must arrive. One that stopped near a subject's true z would tell the score what the data
        do not, and so overstate the information.
        """
        best = self._local(starts, outcomes)
        lengths = np.ones(len(starts))
        rows = np.arange(len(starts))
        for _ in range(_MOST_STEPS):
            steps = np.linalg.solve(best.precision[rows], best.slope[rows, :, None])[..., 0]
            is_far = (steps * best.slope[rows]).sum(axis=1) > _ARRIVED**2
            # A faint effect's score is divided by its SD, so its last small step matters.
            best.point[rows[~is_far]] += np.nan_to_num(steps[~is_far], posinf=0.0, neginf=0.0)
            rows = rows[is_far]
            steps = steps[is_far]
            if not len(rows):
                break
            taken = np.minimum(lengths[rows], _LONGEST_STEP / np.linalg.norm(steps, axis=1))
            tried = self._local(best.point[rows] + taken[:, None] * steps, outcomes.rows(rows))
            remaining = (steps * tried.slope).sum(axis=1) / (steps * best.slope[rows]).sum(axis=1)
            by_secant = taken / np.clip(1 - np.nan_to_num(remaining), 1 / _CHANGE, _CHANGE)
            is_better = tried.loss < best.loss[rows]
            lengths[rows] = np.where(is_better, by_secant, taken / _CHANGE)
            for kept, new in zip(best, tried, strict=True):
                kept[rows[is_better]] = new[is_better]
        return best

    def distant_shares(self, near: Local, outcomes: Outcomes, starts: Floats) -> Floats:
        """The share of each posterior that lies at a mode far from the one next to the true z.

        Args:
            near: Each subject's mode there.
            outcomes: Their data.
            starts: Of the searches for another, (tries, subjects, effects).
        """
        rows = np.tile(np.arange(len(near.point)), len(starts))
        other = self.modes(np.concatenate(starts), outcomes.rows(rows))
        apart = other.point - near.point[rows]
        squares = [
            np.einsum("ni,nij,nj->n", apart, own, apart) for own in (near.precision[rows], other.precision)
        ]
        has_arrived = np.einsum("ni,nij,nj->n", other.slope, np.linalg.inv(other.precision), other.slope) < 1
        odds = np.exp(_log_masses(other) - _log_masses(near)[rows])
        is_distant = has_arrived & (np.minimum(*squares) > _DISTANT**2) & (odds > 0)
        return np.where(is_distant, 1 / (1 + 1 / odds), 0.0).reshape(len(starts), -1).max(axis=0)

    def _local(self, points: Floats, outcomes: Outcomes) -> Local:
        solution = self.solve(points, 1)
        count, samples, width, _ = solution.shape
        outputs: Ints = np.tile(self._subjects.outputs[self.columns], count)
        terms = densities(self._subjects.model, *outcomes, outputs, solution[..., 0].reshape(-1, width), 2)
        in_phi = np.nan_to_num(solution[..., 1:], posinf=0.0, neginf=0.0)
        in_z = (in_phi.reshape(-1, in_phi.shape[-1]) @ self.root).reshape(count, samples * width, -1)
        weighted = np.einsum("njab,njbd->njad", terms.weights.reshape(count, samples, width, width), in_phi)
        information = in_z.swapaxes(1, 2) @ weighted.reshape(count, samples * width, -1)
        return Local(
            point=points.copy(),
            loss=terms.loss.reshape(count, samples).sum(axis=1) + (points**2).sum(axis=1),
            slope=-(terms.slopes.reshape(count, 1, -1) @ in_z)[:, 0] / 2 - points,
            information=information,
            precision=information @ self.root + np.eye(points.shape[1]),
        )


def _log_masses(modes: Local) -> Floats:
    """By Laplace's approximation."""
    return -(modes.loss + np.linalg.slogdet(modes.precision)[1]) / 2
