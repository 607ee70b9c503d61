"""The information in a part whose posteriors are too narrow, or have too many effects, for shared nodes.

Each drawn subject's score is a mean over importance samples about its own mode. A few are enough:

- The scores of the samples are shifted by terms whose posterior mean is 0 (Stein's identity), so that they
  hardly vary where the posterior is nearly normal.
- One set of samples holds the subject's true random effects, which are an exact draw from the posterior. That
  makes its weighted mean a unbiased (Andrieu, Doucet and Holenstein 2010).
- With two further means b and c, the information is that of a b' + a c' - b c'. No error is squared in it,
  and the bias of b and c enters only as their product.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.drawn.observer import Observer
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import USUAL, Outcomes
from aggdesign.observation.densities import densities

_STEPS = 4  # towards the mode
_LONGEST_STEP = 2.0  # in z
_WIDENING = 1.1  # of the samples' SD, beyond that of the normal approximation
_SETS = (16, 8, 8)  # the samples for a, b and c
_FAINT = 0.1  # An effect is faint if the data add less than this to the precision of its z.
_ENTRIES_AT_ONCE = 2**19

# Seconds, roughly:
_A_SOLVE = 2e-6
_A_SOLVED_NUMBER = 1.2e-8
_A_LISTED_NUMBER = 1.5e-8


class _Local(NamedTuple):
    """Each subject's log posterior about a point.

    Attributes:
        point: z, (subjects, effects).
        loss: -2 log posterior, (subjects,).
        slope: Of the log posterior in z.
        information: The data's, between z and the directions of phi, (subjects, effects, directions).
    """

    point: Floats
    loss: Floats
    slope: Floats
    information: Floats


class _Shifts(NamedTuple):
    """What steadies the scores at some samples of z: the posterior's covariance and `_Local.information`."""

    points: Floats
    covariances: Floats
    information: Floats


class OwnDraws:
    """The scores of a part's drawn subjects.

    Args:
        part: The items that are drawn.
        listed: Further items, each with its number of outcomes. All of those are taken for each subject, and
            only what they add to the information of the part is given.
    """

    def __init__(self, part: Part, listed: Sequence[tuple[int, int]] = ()) -> None:
        self.part = part
        self.subjects = part.subjects
        self.columns = part.columns()
        self.observer = Observer(
            self.subjects, self.columns, self.subjects.at_pilots[..., 0][:, self.columns]
        )
        self._listed = listed
        self._alone = part.subjects.with_only(self.columns)
        self._outcomes = math.prod(count for _, count in listed)
        self._root = np.zeros((self.subjects.directions, len(part.effects)))
        self._root[: self.subjects.effects] = part.root
        self._variance_slopes = part.variance_slopes()

        # The score of a variance near 0 is a tiny difference, which survives only between mirror images.
        is_faint = part.precisions()[:USUAL].mean(axis=0).diagonal() < _FAINT
        signs = np.ones((1, len(is_faint)))
        if is_faint.any() and not is_faint.all():
            signs = np.vstack([signs, np.where(is_faint, -1.0, 1.0)])
        self._signs = np.vstack([signs, -signs])

    @property
    def seconds_a_subject(self) -> float:
        """Roughly what one costs."""
        solved = self.subjects.at_pilots[0]
        seconds = (_STEPS + 2 + sum(_SETS)) * (_A_SOLVE + _A_SOLVED_NUMBER * solved[self.columns].size)
        followed = self.subjects.is_followed
        is_integrated = followed[self.columns].any() or (followed.any() and bool(self._listed))
        seconds += is_integrated * (_STEPS + 2 + sum(_SETS)) * self.subjects.seconds_to_integrate
        if self._listed:
            seconds += (
                sum(_SETS) * _A_LISTED_NUMBER * (4 * solved.size + self._outcomes * len(self.subjects.theta))
            )
        return seconds

    def drawn(self, normals: Floats, generator: np.random.Generator) -> Floats:
        """What each drawn subject adds to the information, (subjects, parameters, parameters).

        Args:
            normals: (subjects, effects + `Observer.dimension`): their z, and then those of the observer.
            generator: For the importance samples.
        """
        size = len(self.subjects.theta)
        matrices = np.zeros((len(normals), size, size))
        solved = self.subjects.at_pilots[0] if self._listed else self.subjects.at_pilots[0, self.columns]
        step = max(_ENTRIES_AT_ONCE // (sum(_SETS) * max(solved.size, self._outcomes * size)), 4)
        with np.errstate(all="ignore"):
            for start in range(0, len(normals), step):
                self._fill(matrices[start : start + step], normals[start : start + step], generator)
        return matrices

    def _fill(self, matrices: Floats, normals: Floats, generator: np.random.Generator) -> None:
        subjects = self.subjects
        true, quantiles = np.hsplit(normals, [len(self.part.effects)])
        arguments = self._solve(true, 0)[..., 0]
        rows = np.flatnonzero(~subjects.is_unsound(arguments, self.columns).any(axis=1))
        if not len(rows):
            return
        outcomes = self.observer.outcomes(arguments[rows], quantiles[rows], generator)
        mode = self._mode(true[rows], outcomes)
        matrices[rows] = self._information(true[rows], mode, outcomes, generator)

    def _solve(self, points: Floats, order: int) -> Floats:
        return self._alone(self.part.normals(points), order)

    def _precisions(self, local: _Local) -> Floats:
        return local.information @ self._root + np.eye(len(self.part.effects))

    def _mode(self, start: Floats, outcomes: Outcomes) -> _Local:
        """By Fisher's scoring. A step that does not help is tried again, shorter."""
        best = self._local(start, outcomes)
        lengths = np.ones((len(start), 1))
        for _ in range(_STEPS):
            steps = np.linalg.solve(self._precisions(best), best.slope[..., None])[..., 0]
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
            tried = self._local(best.point + lengths * steps, outcomes)
            is_better = tried.loss < best.loss
            for kept, new in zip(best, tried, strict=True):
                kept[is_better] = new[is_better]
            lengths = np.where(is_better[:, None], np.minimum(2 * lengths, 1.0), lengths / 3)
        return best

    def _local(self, points: Floats, outcomes: Outcomes) -> _Local:
        solution = self._solve(points, 1)
        count, samples, width, _ = solution.shape
        outputs: Ints = np.tile(self.subjects.outputs[self.columns], count)
        terms = densities(self.subjects.model, *outcomes, outputs, solution[..., 0].reshape(-1, width), 2)
        in_phi = np.nan_to_num(solution[..., 1:], posinf=0.0, neginf=0.0)
        in_z = (in_phi.reshape(-1, in_phi.shape[-1]) @ self._root).reshape(count, samples * width, -1)
        weighted = np.einsum("njab,njbd->njad", terms.weights.reshape(count, samples, width, width), in_phi)
        return _Local(
            point=points.copy(),
            loss=terms.loss.reshape(count, samples).sum(axis=1) + (points**2).sum(axis=1),
            slope=-(terms.slopes.reshape(count, 1, -1) @ in_z)[:, 0] / 2 - points,
            information=in_z.swapaxes(1, 2) @ weighted.reshape(count, samples * width, -1),
        )

    def _information(
        self, true: Floats, mode: _Local, outcomes: Outcomes, generator: np.random.Generator
    ) -> Floats:
        count, effects = true.shape
        covariances = np.linalg.inv(self._precisions(mode))
        roots = _WIDENING * np.linalg.cholesky(covariances)
        originals = generator.standard_normal((count, sum(_SETS) // len(self._signs), 1, effects))
        originals[:, 0, 0] = np.linalg.solve(roots, (true - mode.point)[..., None])[..., 0]
        standard = (originals * self._signs).reshape(count, -1, effects)
        points = mode.point[:, None] + standard @ roots.swapaxes(1, 2)

        solutions = self._solve(points.reshape(-1, effects), 1)
        loss = self.subjects.loss(solutions.reshape(count, -1, *solutions.shape[1:]), self.columns, outcomes)
        logs = np.maximum((standard**2 - points**2).sum(axis=2) - loss.value, -1e200) / 2
        shifts = _Shifts(points, covariances, mode.information)
        scores = self._steadied(shifts, -loss.in_phi / 2) + self._of_prior(shifts) - loss.in_theta / 2
        alone = _products(logs[None], scores[None])
        if not self._listed:
            return alone
        added_logs, added_slopes = self._of_listed(points)
        return _products(logs + added_logs, scores + self._steadied(shifts, added_slopes)) - alone

    def _of_listed(self, points: Floats) -> tuple[Floats, Floats]:
        """The log-chance of each combination of listed outcomes at these points, and its slopes in phi."""
        subjects = self.subjects
        solutions = subjects.solve(self.part.normals(points.reshape(-1, points.shape[-1])))
        solutions = solutions.reshape(*points.shape[:2], *solutions.shape[1:])
        logs = np.zeros((1, *points.shape[:2]))
        slopes = np.zeros((*logs.shape, subjects.directions))
        for item, count in self._listed:
            columns = subjects.items[item]
            own_logs, own_slopes = subjects.of_every_value(solutions[:, :, columns], columns, count)
            logs = (logs[:, None] + own_logs).reshape(-1, *logs.shape[1:])
            slopes = (slopes[:, None] + own_slopes).reshape(-1, *slopes.shape[1:])
        return logs, slopes

    def _steadied(self, shifts: _Shifts, in_phi: Floats) -> Floats:
        """What slopes in phi (..., subjects, samples, directions) add to the scores in theta."""
        to_mode = in_phi @ (self._root @ shifts.covariances)
        of_typical = (in_phi - to_mode @ shifts.information) @ self.subjects.to_theta[
            : self.subjects.directions
        ]
        return of_typical + self._of_variances(to_mode, shifts.points)

    def _of_prior(self, shifts: _Shifts) -> Floats:
        """The rest of the scores, (subjects, samples, parameters)."""
        points, covariances, information = shifts
        to_mode = -points @ covariances
        of_typical = -to_mode @ information @ self.subjects.to_theta[: self.subjects.directions]
        constants = np.tensordot(
            covariances - np.eye(points.shape[-1]), self._variance_slopes, ([1, 2], [1, 2])
        )
        return of_typical + self._of_variances(points + to_mode, points) + constants[:, None] / 2

    def _of_variances(self, left: Floats, right: Floats) -> Floats:
        """Half the bilinear form of each parameter's slope of the covariance of z."""
        products = (left[..., None] * right[..., None, :]).reshape(-1, left.shape[-1] ** 2)
        forms = products @ self._variance_slopes.reshape(-1, products.shape[1]).T
        return forms.reshape(*left.shape[:-1], -1) / 2


def _products(logs: Floats, scores: Floats) -> Floats:
    """Each subject's a b' + a c' - b c', averaged over the outcomes by their chances in the first set.

    Args:
        logs: Of the samples' weights, (outcomes, subjects, samples).
        scores: (outcomes, subjects, samples, parameters).
    """
    ends = np.cumsum(_SETS)[:-1]
    means = []
    for of_set, own_scores in zip(np.split(logs, ends, 2), np.split(scores, ends, 2), strict=True):
        weights = np.exp(of_set - of_set.max(axis=2, keepdims=True))
        means.append((weights[:, :, None] @ own_scores)[:, :, 0] / weights.sum(axis=2, keepdims=True))
    a, b, c = (mean.swapaxes(0, 1) for mean in means)
    first = logs[..., : _SETS[0]]
    chances = np.exp(first - first.max(axis=(0, 2), keepdims=True)).sum(axis=2).T[..., None]
    chances /= chances.sum(axis=1, keepdims=True)
    products = (chances * a).swapaxes(1, 2) @ (b + c) - (chances * b).swapaxes(1, 2) @ c
    return (products + products.swapaxes(1, 2)) / 2
