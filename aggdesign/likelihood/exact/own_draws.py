"""The information in a part whose posteriors are too narrow, or have too many effects, for shared nodes.

Each drawn subject's score is a mean over importance samples about its own mode. Three things keep a few enough:

- The scores of the samples are shifted by terms whose posterior mean is 0 (Stein's identity), so that they
  hardly vary where the posterior is nearly normal.
- One set of samples holds the subject's true random effects, which are an exact draw from the posterior. That
  makes its weighted mean a unbiased (Andrieu, Doucet and Holenstein 2010).
- With two further means b and c, the information is that of a b' + a c' - b c'. No noise is squared in it, and
  the bias of b and c enters only as their product.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import USUAL, Outcomes
from aggdesign.observation.densities import densities

_STEPS = 4  # towards the mode
_LONGEST_STEP = 2.0  # in z
_WIDENING = 1.1  # of the samples' SD, beyond that of the normal approximation
_SETS = (16, 8, 8)  # the samples for a, b and c
_FAINT = 0.1  # An effect is faint if the data add less than this to the precision of its z.
_ENTRIES_AT_ONCE = 2**19
SOLVES = _STEPS + 2 + sum(_SETS)
"""For each subject."""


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


class OwnDraws:
    """The scores of a part's drawn subjects."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.subjects = part.subjects
        self.columns = part.columns()
        self._root = np.zeros((self.subjects.directions, len(part.effects)))
        self._root[: self.subjects.effects] = part.root
        self._variance_slopes = part.variance_slopes()

        # The score of a variance near 0 is a tiny difference, which survives only between mirror images.
        is_faint = part.precisions()[:USUAL].mean(axis=0).diagonal() < _FAINT
        signs = np.ones((1, len(is_faint)))
        if is_faint.any() and not is_faint.all():
            signs = np.vstack([signs, np.where(is_faint, -1.0, 1.0)])
        self._signs = np.vstack([signs, -signs])

    def drawn(self, normals: Floats, generator: np.random.Generator) -> Floats:
        """What each drawn subject adds to the information, (subjects, parameters, parameters).

        Args:
            normals: (subjects, effects + columns): their z, and then their observations' quantiles.
            generator: For the importance samples.
        """
        size = len(self.subjects.theta)
        matrices = np.zeros((len(normals), size, size))
        step = max(_ENTRIES_AT_ONCE // (sum(_SETS) * self.subjects.at_pilots[0].size), 16)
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
        outcomes = subjects.observe(arguments[rows], self.columns, quantiles[rows])
        mode = self._mode(true[rows], outcomes)
        a, b, c = self._mean_scores(true[rows], mode, outcomes, generator)
        products = a[:, :, None] * (b + c)[:, None] - b[:, :, None] * c[:, None]
        matrices[rows] = (products + products.swapaxes(1, 2)) / 2

    def _solve(self, points: Floats, order: int) -> Floats:
        return self.subjects.solve(self.part.normals(points), order)[:, self.columns]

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

    def _mean_scores(
        self, true: Floats, mode: _Local, outcomes: Outcomes, generator: np.random.Generator
    ) -> list[Floats]:
        """a, b and c, each (subjects, parameters)."""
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
        scores = self._steadied(points, -loss.in_phi / 2, covariances, mode.information) - loss.in_theta / 2

        means = []
        ends = np.cumsum(_SETS)[:-1]
        for of_set, own_scores in zip(np.split(logs, ends, 1), np.split(scores, ends, 1), strict=True):
            weights = np.exp(of_set - of_set.max(axis=1, keepdims=True))
            means.append((weights[:, None] @ own_scores)[:, 0] / weights.sum(axis=1, keepdims=True))
        return means

    def _steadied(self, points: Floats, in_phi: Floats, covariances: Floats, information: Floats) -> Floats:
        """Scores in the typical values and variances, (subjects, samples, parameters), at these points."""
        count, samples, effects = points.shape
        to_mode = (in_phi @ self._root - points) @ covariances
        of_typical = (in_phi - to_mode @ information) @ self.subjects.to_theta[: self.subjects.directions]
        squares = (points + to_mode)[..., None] * points[:, :, None] + (covariances - np.eye(effects))[
            :, None
        ]
        of_variances = squares.reshape(count, samples, -1) @ self._variance_slopes.reshape(-1, effects**2).T
        return of_typical + of_variances / 2
