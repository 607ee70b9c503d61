"""A few subjects, with positive shares, whose mean of any smooth function is nearly that of many.

This is kernel quadrature. The kernel is Gaussian in the subjects' levels and quadratic in their slopes, as
their information is. Each of its columns is a test function. Subjects are added a few at a time, where the
test functions are integrated worst, and the shares are then fitted afresh by non-negative least squares.
"""

from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Floats, Ints
from aggdesign.population.covariates.features import Features

_WEIGHT_OF_MOMENTS = 10.0  # added to the Gaussian, so that the slopes' means and covariances come first
_WEIGHT_OF_SHARES = 1e3  # of the total and of each category's share, against the test functions
_CANDIDATES = 1024
_MOST_SUBJECTS = 320
_MOST_TARGETS = 32_768
_TARGETS_AT_ONCE = 32
_KEPT_FOR_EACH_ADDED = 16  # between two fits of the shares, which cost the most
_JITTER = 1e-9


class Reduction(NamedTuple):
    """The subjects that stand for all.

    Attributes:
        chosen: Their rows.
        shares: They sum to 1.
        error: The root mean square error in the means of the test functions, relative to their size. Each
            counts by how much subjects like its own tell, and not by how many they are.
    """

    chosen: Ints
    shares: Floats
    error: float


class Reducer:
    """Reduces one set of weighted subjects, to any tolerance.

    Args:
        features: Of each subject.
        shares: Their weights.
        length: The SD of the Gaussian, in levels. A shorter one follows sharper functions, at a cost.
    """

    def __init__(self, features: Features, shares: Floats, length: float) -> None:
        features = features._replace(levels=features.levels / length)
        self._rows, self._shares = _thinned(features, shares, _CANDIDATES)
        self._candidates = features.taken(self._rows)
        targets, target_shares = _thinned(features, shares, _MOST_TARGETS)
        self._means = np.zeros(len(self._rows))
        for start in range(0, len(targets), _TARGETS_AT_ONCE):
            part = slice(start, start + _TARGETS_AT_ONCE)
            self._means += target_shares[part] @ _kernel(features.taken(targets[part]), self._candidates)
        self._indicators = np.column_stack([np.ones(len(self._rows)), self._candidates.categories])
        self._wanted_shares = np.append(1.0, shares @ features.categories)
        self._diagonal = (1 + _WEIGHT_OF_MOMENTS) * _sizes(self._candidates) ** 2
        self._diagonal += _WEIGHT_OF_SHARES * (self._indicators**2).sum(axis=1)

    def reduced(self, tolerance: float, most: int) -> Reduction:
        """As few subjects as meet the tolerance, and at most `most` unless the slopes' moments need more."""
        from scipy.linalg import cholesky, solve_triangular
        from scipy.optimize import nnls

        slopes = self._candidates.slopes.shape[1]
        moments = (slopes + 1) * (slopes + 2) // 2
        most = min(max(most, moments + moments // 2), _MOST_SUBJECTS)
        indicators = self._indicators
        sizes = _sizes(self._candidates)
        means = self._means + _WEIGHT_OF_SHARES * indicators @ self._wanted_shares
        chosen = np.zeros(0, np.int64)
        rows = np.zeros((0, len(means)))
        added = self._most_helpful(chosen, rows, means, count=1)
        tried = 0
        while added and tried < 2 * most:
            tried += len(added)
            chosen = np.append(chosen, added)
            rows = np.concatenate([rows, _kernel(self._candidates.taken(added), self._candidates)])
            weighted = rows + _WEIGHT_OF_SHARES * indicators[chosen] @ indicators.T
            root = cholesky(weighted[:, chosen] + _JITTER * np.diag(self._diagonal[chosen]), lower=True)
            shares, _ = nnls(root.T, solve_triangular(root, means[chosen], lower=True), maxiter=100 * most)

            error = _error(self._means - shares @ rows, sizes, self._shares)
            has_every_category = (shares @ indicators[chosen] > 0).all()
            kept = shares > 0
            if (error <= tolerance and has_every_category) or kept.sum() >= most:
                added = []
            else:
                basis = solve_triangular(root, weighted, lower=True, check_finite=False)
                count = min(1 + kept.sum() // _KEPT_FOR_EACH_ADDED, most - kept.sum())
                added = self._most_helpful(chosen, basis, means - shares @ weighted, count)
            chosen = chosen[kept]
            rows = rows[kept]
            shares = shares[kept]
        return Reduction(self._rows[chosen], shares / shares.sum(), error)

    def _most_helpful(self, chosen: Ints, basis: Floats, shortfalls: Floats, count: int) -> list[int]:
        """Up to so many further candidates, each the best if those before it could have any shares.

        Args:
            chosen: The candidates so far.
            basis: Their rows of the kernel's Cholesky factor, (chosen, candidates).
            shortfalls: By how much they miss the mean of each test function.
            count: The most to add.
        """
        added: list[int] = []
        unexplained = self._diagonal - (basis**2).sum(axis=0)
        while True:
            unexplained = np.maximum(unexplained, _JITTER * self._diagonal)
            gains = np.maximum(shortfalls, 0.0) ** 2 / unexplained
            gains[[*chosen, *added]] = 0.0
            if not gains.any():
                return added
            best = int(gains.argmax())
            added.append(best)
            if len(added) == count:
                return added
            (row,) = _kernel(self._candidates.taken([best]), self._candidates)
            row += _WEIGHT_OF_SHARES * self._indicators @ self._indicators[best]
            pivot = np.sqrt(unexplained[best])
            row = (row - basis[:, best] @ basis) / pivot
            basis = np.vstack([basis, row])
            shortfalls = shortfalls - row * shortfalls[best] / pivot
            unexplained = unexplained - row**2


def error_between(features: Features, shares: Floats, others: Floats, length: float) -> float:
    """The `Reduction.error` of weighing some subjects by other shares than their own."""
    features = features._replace(levels=features.levels / length)
    return _error((shares - others) @ _kernel(features, features), _sizes(features), shares)


def _error(shortfalls: Floats, sizes: Floats, shares: Floats) -> float:
    return float(np.sqrt(np.average((shortfalls / sizes) ** 2, weights=shares * sizes)))


def _kernel(first: Features, second: Features) -> Floats:
    """Between each subject of one set and each of the other."""
    a = first.levels
    b = second.levels
    gaussian = a @ b.T
    gaussian -= (a**2).sum(axis=1)[:, None] / 2
    gaussian -= (b**2).sum(axis=1) / 2
    np.exp(gaussian, out=gaussian)
    gaussian += _WEIGHT_OF_MOMENTS
    products = first.slopes @ second.slopes.T
    products += 1.0
    products *= products
    products *= gaussian
    return products


def _sizes(features: Features) -> Floats:
    """The root of the kernel between each subject and itself."""
    return 1 + (features.slopes**2).sum(axis=1)


def _thinned(features: Features, shares: Floats, most: int) -> tuple[Ints, Floats]:
    """At most so many rows, spread evenly among the subjects, and their shares.

    A subject with unusual slopes tells much, so is likelier to be kept, with a smaller share.
    """
    if len(shares) <= most:
        return np.arange(len(shares)), shares
    from scipy.spatial import KDTree

    neighbours_together = KDTree(np.column_stack([features.levels, features.slopes]), leafsize=2).indices
    category_shares = shares @ features.categories
    importance = _sizes(features) + features.categories @ (0.1 / category_shares)
    ends = np.cumsum((shares * importance)[neighbours_together])
    picked = neighbours_together[np.searchsorted(ends, (np.arange(most) + 0.5) / most * ends[-1])]
    rows, counts = np.unique(picked, return_counts=True)
    kept = counts / importance[rows]
    return rows, kept / kept.sum()
