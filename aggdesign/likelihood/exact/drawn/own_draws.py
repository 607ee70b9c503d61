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
from aggdesign.likelihood.exact.drawn.modes import Local, Posteriors
from aggdesign.likelihood.exact.drawn.observer import Observer
from aggdesign.likelihood.exact.parts import Part
from aggdesign.likelihood.exact.subjects import USUAL, Outcomes

_STEPS = 4  # towards the mode, usually
_WIDENING = 1.1  # of the samples' SD, beyond that of the normal approximation
_SETS = (16, 8, 8)  # the samples for a, b and c
_FAINT = 0.1  # An effect is faint if the data add less than this to the precision of its z.
_ENTRIES_AT_ONCE = 2**19
_EVEN = 0.35  # an unevenness at which the bias in log_det is about 0.002
_TRIES = 4  # for each subject, to find a second mode
_SPREAD_OF_TRIES = 1.5

_SLIGHT = 0.3  # the most that listed items may add to the precision of z, as a share of it
_MOST_LISTED = 256  # outcomes, but for a series
_SHARE_OF_LISTED = 1 / 16  # of the drawn subjects, for whom they are listed at first

# Seconds, roughly:
_A_SOLVE = 2e-6
_A_SOLVED_NUMBER = 1.2e-8
_A_LISTED_NUMBER = 1.5e-8


class Probe(NamedTuple):
    """How far posteriors are from normal.

    Attributes:
        distant_share: The mean share of one that lies at a mode which its samples miss.
        unevenness: The mean relative variance of their weights.
    """

    distant_share: float
    unevenness: float

    @property
    def multiple(self) -> int:
        """Of the importance samples. The bias of b and c grows with the unevenness, over their number."""
        return next((multiple for multiple in (1, 2) if self.unevenness <= multiple * _EVEN), 4)


class _Shifts(NamedTuple):
    """What steadies the scores at some samples of z: the posterior's covariance and `Local.information`."""

    points: Floats
    covariances: Floats
    information: Floats


class OwnDraws:
    """The scores of a part's drawn subjects.

    Args:
        part: The items that are drawn.
        listed: Further items, each with its number of outcomes. All of those are taken for each subject, and
            only what they add to the information of the part is given.
        multiple: Of the usual number of importance samples.

    Attributes:
        allotment: The share of an arm's drawn subjects that it needs.
    """

    def __init__(self, part: Part, listed: Sequence[tuple[int, int]] = (), multiple: int = 1) -> None:
        self.part = part
        self.subjects = part.subjects
        self.columns = part.columns()
        self.observer = Observer(
            self.subjects, self.columns, self.subjects.at_pilots[..., 0][:, self.columns]
        )
        self._listed = listed
        self._samples = multiple * sum(_SETS)
        self.allotment = _SHARE_OF_LISTED if listed else 1.0
        self._posteriors = Posteriors(part)
        self._outcomes = math.prod(count for _, count in listed)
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
        seconds = (_STEPS + 2 + self._samples) * (_A_SOLVE + _A_SOLVED_NUMBER * solved[self.columns].size)
        followed = self.subjects.is_followed
        is_integrated = followed[self.columns].any() or (followed.any() and bool(self._listed))
        seconds += is_integrated * (_STEPS + 2 + self._samples) * self.subjects.seconds_to_integrate
        if self._listed:
            seconds += (
                self._samples
                * _A_LISTED_NUMBER
                * (4 * solved.size + self._outcomes * len(self.subjects.theta))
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
        step = max(_ENTRIES_AT_ONCE // (self._samples * max(solved.size, self._outcomes * size)), 4)
        with np.errstate(all="ignore"):
            for start in range(0, len(normals), step):
                self._fill(matrices[start : start + step], normals[start : start + step], generator)
        return matrices

    def probe(self, count: int, generator: np.random.Generator) -> Probe:
        """What so many subjects show of the posteriors."""
        effects = len(self.part.effects)
        normals = generator.standard_normal((count, effects + self.observer.dimension))
        with np.errstate(all="ignore"):
            rows, true, outcomes = self._observed(normals, generator)
            if not len(rows):
                return Probe(0.0, 0.0)
            mode = self._posteriors.modes(true, outcomes)
            starts = _SPREAD_OF_TRIES * generator.standard_normal((_TRIES // 2, *true.shape))
            shares = self._posteriors.distant_shares(mode, outcomes, np.vstack([starts, -starts]))
            _, logs, _ = self._sampled(true, mode, outcomes, generator)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            variations = weights.var(axis=1) / weights.mean(axis=1) ** 2
        return Probe(float(shares.mean()), float(variations.mean()))

    def _fill(self, matrices: Floats, normals: Floats, generator: np.random.Generator) -> None:
        rows, true, outcomes = self._observed(normals, generator)
        if len(rows):
            mode = self._posteriors.modes(true, outcomes)
            matrices[rows] = self._information(true, mode, outcomes, generator)

    def _observed(self, normals: Floats, generator: np.random.Generator) -> tuple[Ints, Floats, Outcomes]:
        """The subjects who are sound, with their z and their data."""
        true, quantiles = np.hsplit(normals, [len(self.part.effects)])
        arguments = self._posteriors.solve(true, 0)[..., 0]
        rows = np.flatnonzero(~self.subjects.is_unsound(arguments, self.columns).any(axis=1))
        return rows, true[rows], self.observer.outcomes(arguments[rows], quantiles[rows], generator)

    def _information(
        self, true: Floats, mode: Local, outcomes: Outcomes, generator: np.random.Generator
    ) -> Floats:
        shifts, logs, scores = self._sampled(true, mode, outcomes, generator)
        alone = _products(logs[None], scores[None])
        if not self._listed:
            return alone
        added_logs, added_slopes = self._of_listed(shifts.points)
        return _products(logs + added_logs, scores + self._steadied(shifts, added_slopes)) - alone

    def _sampled(
        self, true: Floats, mode: Local, outcomes: Outcomes, generator: np.random.Generator
    ) -> tuple[_Shifts, Floats, Floats]:
        """Each subject's importance samples, the logs of their weights, and their scores."""
        count, effects = true.shape
        covariances = np.linalg.inv(mode.precision)
        roots = _WIDENING * np.linalg.cholesky(covariances)
        originals = generator.standard_normal((count, self._samples // len(self._signs), 1, effects))
        originals[:, 0, 0] = np.linalg.solve(roots, (true - mode.point)[..., None])[..., 0]
        standard = (originals * self._signs).reshape(count, -1, effects)
        points = mode.point[:, None] + standard @ roots.swapaxes(1, 2)

        solutions = self._posteriors.solve(points.reshape(-1, effects), 1)
        loss = self.subjects.loss(solutions.reshape(count, -1, *solutions.shape[1:]), self.columns, outcomes)
        logs = np.maximum((standard**2 - points**2).sum(axis=2) - loss.value, -1e200) / 2
        shifts = _Shifts(points, covariances, mode.information)
        scores = self._steadied(shifts, -loss.in_phi / 2) + self._of_prior(shifts) - loss.in_theta / 2
        return shifts, logs, scores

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
        to_mode = in_phi @ (self._posteriors.root @ shifts.covariances)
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


def own_draws_for(part: Part, multiple: int = 1) -> list[OwnDraws]:
    """Those whose information adds up to the part's.

    Continuous items are drawn. What a few listed ones add to them needs far fewer subjects.
    """
    listed = _few_outcomes(part)
    rest = list(part.items)
    for item, _ in listed:
        rest.remove(item)
    drawn = part._replace(items=tuple(rest))
    alone = OwnDraws(drawn, (), multiple)
    return [alone, OwnDraws(drawn, listed, multiple)] if listed else [alone]


def _few_outcomes(part: Part) -> list[tuple[int, int]]:
    """Items that are cheap to list beside continuous ones, each with its number of outcomes."""
    subjects = part.subjects
    discrete = [item for item in part.items if subjects.is_discrete(subjects.items[item][0])]
    if len(discrete) == len(part.items):
        return []
    listed: list[tuple[int, int]] = []
    for count, item in sorted(((subjects.outcomes_of(item), item) for item in discrete), reverse=True):
        is_series = len(subjects.items[item]) > 1
        if (is_series and not listed) or count * math.prod(own for _, own in listed) <= _MOST_LISTED:
            listed.append((item, int(count)))
    if not listed:
        return []
    # The draws follow the other items alone, so they must still cover the posterior.
    added = part._replace(items=tuple(item for item, _ in listed)).precisions()[:USUAL].mean(axis=0)
    others = part.precisions()[:USUAL].mean(axis=0) - added + np.eye(len(added))
    return listed if np.trace(np.linalg.solve(others, added)) <= _SLIGHT else []


def _products(logs: Floats, scores: Floats) -> Floats:
    """Each subject's a b' + a c' - b c', averaged over the outcomes by their chances in the first set.

    Args:
        logs: Of the samples' weights, (outcomes, subjects, samples).
        scores: (outcomes, subjects, samples, parameters).
    """
    ends = np.cumsum(_SETS)[:-1] * (logs.shape[2] // sum(_SETS))
    means = []
    for of_set, own_scores in zip(np.split(logs, ends, 2), np.split(scores, ends, 2), strict=True):
        weights = np.exp(of_set - of_set.max(axis=2, keepdims=True))
        means.append((weights[:, :, None] @ own_scores)[:, :, 0] / weights.sum(axis=2, keepdims=True))
    a, b, c = (mean.swapaxes(0, 1) for mean in means)
    first = logs[..., : ends[0]]
    chances = np.exp(first - first.max(axis=(0, 2), keepdims=True)).sum(axis=2).T[..., None]
    chances /= chances.sum(axis=1, keepdims=True)
    products = (chances * a).swapaxes(1, 2) @ (b + c) - (chances * b).swapaxes(1, 2) @ c
    return (products + products.swapaxes(1, 2)) / 2
