"""A few subjects, with positive shares, whose mean of any smooth function is nearly that of many.

This is kernel quadrature. The kernel is Gaussian in the subjects' levels and quadratic in their slopes, as
their information is. Each of its columns is a test function. Subjects are added one at a time, where the test
functions are integrated worst, and the shares are then fitted afresh by non-negative least squares.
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
_TARGETS_AT_ONCE = 128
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

    def reduced(self, tolerance: float, most: int) -> Reduction:
        """As few subjects as meet the tolerance, and at most `most` unless the slopes' moments need more."""
        from scipy.linalg import cholesky, solve_triangular
        from scipy.optimize import nnls

        slopes = self._candidates.slopes.shape[1]
        moments = (slopes + 1) * (slopes + 2) // 2
        most = min(max(most, moments + moments // 2), _MOST_SUBJECTS)
        indicators = self._indicators
        sizes = _sizes(self._candidates)
        diagonal = (1 + _WEIGHT_OF_MOMENTS) * sizes**2 + _WEIGHT_OF_SHARES * (indicators**2).sum(axis=1)
        means = self._means + _WEIGHT_OF_SHARES * indicators @ self._wanted_shares
        chosen = np.zeros(0, np.int64)
        rows = np.zeros((0, len(means)))
        gains = means**2 / diagonal
        for _ in range(2 * most):
            best = np.array([gains.argmax()])
            row = _kernel(self._candidates.taken(best), self._candidates)
            chosen = np.append(chosen, best)
            rows = np.concatenate([rows, row])
            weighted = rows + _WEIGHT_OF_SHARES * indicators[chosen] @ indicators.T
            root = cholesky(weighted[:, chosen] + _JITTER * np.diag(diagonal[chosen]), lower=True)
            shares, _ = nnls(root.T, solve_triangular(root, means[chosen], lower=True), maxiter=100 * most)

            shortfalls = means - shares @ weighted
            explained = (solve_triangular(root, weighted, lower=True, check_finite=False) ** 2).sum(axis=0)
            gains = np.maximum(shortfalls, 0.0) ** 2 / np.maximum(diagonal - explained, _JITTER * diagonal)
            gains[chosen] = 0.0
            errors = (self._means - shares @ rows) / sizes
            error = float(np.sqrt(np.average(errors**2, weights=self._shares * sizes)))
            has_every_category = (shares @ indicators[chosen] > 0).all()
            chosen, rows, shares = (array[shares > 0] for array in (chosen, rows, shares))
            if (error <= tolerance and has_every_category) or len(chosen) >= most or not gains.any():
                break
        return Reduction(self._rows[chosen], shares / shares.sum(), error)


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
