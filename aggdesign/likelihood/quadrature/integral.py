"""Each subject's likelihood by a rule that is placed at the mode, and its exact gradient.

The random effects are R u, where R is a root of omega and u is standard normal, so a variance may be 0. With
g(u) = loss(R u) + u·u, a node z lies at u = mode + C z, where C Cᵀ is the inverse of half the Hessian of g.

The mode and C move with theta. What that adds to the gradient needs third derivatives of g, and is a weighted
sum of its first derivatives on a small stencil about the mode. So only first-order solutions are needed.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from aggdesign.core.arrays import Bools, Floats, Ints
from aggdesign.likelihood.conditional.data_loss import Loss, data_loss
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.likelihood.conditional.search import LocalModes
from aggdesign.likelihood.importance.integral import Integrals
from aggdesign.likelihood.quadrature.rules import Rule
from aggdesign.population.draws import smooth_root

_STEP = 0.002  # of the stencil, in posterior SDs
_TINY = 0.01  # A last step that would change more than this is no step from near a mode.
_FLATTEST = 0.01  # the least curvature at a mode, as a share of its expected value


class _Stencil(NamedTuple):
    """Points about 0, with the weights that turn a function's values there into its derivatives.

    Attributes:
        points: (points, effects). The first is 0.
        first: (effects, points).
        second: (effects², points).
    """

    points: Floats
    first: Floats
    second: Floats


class _Values(NamedTuple):
    """The loss at some points for each subject.

    Attributes:
        points: In u, (subjects, points, effects).
        loss: Of the data there.
        slopes: Those of g in u, in the shape of `points`.
    """

    points: Floats
    loss: Loss
    slopes: Floats


class Placed:
    """Some subjects' posteriors at one theta, ready for any rule.

    Args:
        data: The observations.
        theta: The population parameters.
        modes: One for each of the subjects.
    """

    def __init__(self, data: Observations, theta: Floats, modes: LocalModes) -> None:
        self._data = data
        self._theta = theta
        self._subjects: Ints = modes.subjects
        self._root, self._root_slopes = smooth_root(data.population, theta)
        identity = np.eye(len(self._root))
        self._stencil = _stencil_for(len(identity))
        self._modes = modes.omega_inv_etas @ self._root

        # The stencil lies along the axes of the expected curvature, in which the true one is near a unit.
        axes = _inverse_roots(identity + self._root.T @ modes.informations @ self._root)
        self._near = self._values_at(axes, self._stencil.points)
        self._slopes_left = (self._near.slopes[:, :1] @ axes)[:, 0]
        bends = self._stencil.first @ self._near.slopes @ axes
        self._is_regular: Bools = np.isfinite(self._near.loss.value.sum(axis=1) + bends.sum(axis=(1, 2)))
        bends = np.where(self._is_regular[:, None, None], (bends + bends.swapaxes(1, 2)) / 4, identity)
        shortfalls = np.maximum(_FLATTEST - np.linalg.eigvalsh(bends)[:, 0], 0.0)
        self._stretches = _inverse_roots(bends + shortfalls[:, None, None] * identity)
        self._spreads = axes @ self._stretches

    def integrals(self, rule: Rule) -> Integrals:
        """The subjects' objectives and scores."""
        values = self._values_at(self._spreads, rule.points)
        prior_loss = np.einsum("nsk,nsk->ns", values.points, values.points)
        log_terms = rule.log_weights - 0.5 * (values.loss.value + prior_loss)
        largest = log_terms.max(axis=1)
        shares = np.exp(log_terms - largest[:, None])
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        log_jacobians = np.log(np.einsum("nkk->nk", self._spreads)).sum(axis=1)
        ofv = -2 * (largest + np.log(totals) + log_jacobians)

        weighted_slopes = values.slopes * shares[:, :, None]
        on_stencil, to_exact_modes = self._through_placement(
            in_modes=(shares[:, None] @ values.slopes)[:, 0],
            in_spreads=weighted_slopes.swapaxes(1, 2) @ rule.points,
        )
        scores = self._scores(values, shares) + self._scores(self._near, on_stencil)
        return Integrals(ofv + to_exact_modes, scores)

    def _values_at(self, spreads: Floats, offsets: Floats) -> _Values:
        points = self._modes[:, None] + offsets @ spreads.swapaxes(1, 2)
        effects = len(self._root)
        etas = points.reshape(-1, effects).dot(self._root.T).reshape(points.shape)
        phi = self._data.population.phi(self._theta, etas)
        loss = data_loss(self._data, self._theta, phi, 1, self._subjects)
        return _Values(points, loss, loss.in_phi[:, :, :effects] @ self._root + 2 * points)

    def _through_placement(self, in_modes: Floats, in_spreads: Floats) -> tuple[Floats, Floats]:
        """What the movement of the rule adds to the scores, as weights on the stencil.

        With them comes what the last, tiny step of the search for each mode would add to its objective.
        `in_modes` and `in_spreads` are the objective's slopes in the mode and in C, but for its Jacobian.
        Both terms vanish as the rule becomes exact.
        """
        stretches = self._stretches
        transposed = self._spreads.swapaxes(1, 2)
        identity = np.eye(len(self._root))
        # The slope in the Hessian of g, along the stencil's axes. C is the inverse of its Cholesky factor.
        in_hessian = (identity - np.triu(transposed @ in_spreads) * (1 - identity / 2)) / 2
        in_hessian = stretches @ in_hessian @ stretches.swapaxes(1, 2)
        weights = in_hessian.reshape(len(stretches), -1) @ self._stencil.second
        # The mode moves so that the slope of g stays 0, and the Hessian changes with it.
        in_modes = in_modes + (weights[:, None] @ self._near.slopes)[:, 0]
        adjoint = (stretches @ transposed @ in_modes[:, :, None])[:, :, 0] / 2
        weights = (weights - adjoint @ self._stencil.first) * self._is_regular[:, None]
        last_steps = -(adjoint * self._slopes_left).sum(axis=1)
        return weights, np.where(self._is_regular & (np.abs(last_steps) < _TINY), last_steps, 0.0)

    def _scores(self, values: _Values, weights: Floats) -> Floats:
        """Weighted sums of the slopes of g in theta, with u held."""
        population = self._data.population
        effects = len(self._root)
        in_phi = values.loss.in_phi
        weights = weights[:, None]
        in_root = (in_phi[:, :, :effects].swapaxes(1, 2) * weights) @ values.points
        scores = (weights @ values.loss.in_theta)[:, 0]
        in_mu = (weights @ in_phi)[:, 0]
        scores[:, : population.typical] += in_mu[:, population.columns] * population.mu_slope(self._theta)
        return scores + in_root.reshape(-1, effects**2) @ self._root_slopes.reshape(-1, effects**2).T


def _inverse_roots(precisions: Floats) -> Floats:
    """Upper-triangular roots of the inverses."""
    return np.linalg.inv(np.linalg.cholesky(precisions)).swapaxes(1, 2)


@lru_cache(maxsize=16)
def _stencil_for(effects: int) -> _Stencil:
    """Central differences along each axis, and along the sum of each pair."""
    pairs = list(combinations(range(effects), 2))
    axes = np.eye(effects)
    directions = np.array([*axes, *(axes[j] + axes[k] for j, k in pairs)])
    picks = np.eye(1 + 2 * len(directions))
    forward, backward = np.split(picks[1:], 2)
    along = (forward - 2 * picks[0] + backward) / _STEP**2
    second = np.zeros((effects, effects, len(picks)))
    second[range(effects), range(effects)] = along[:effects]
    for along_both, (j, k) in zip(along[effects:], pairs, strict=True):
        second[j, k] = second[k, j] = (along_both - along[j] - along[k]) / 2
    return _Stencil(
        points=_STEP * np.concatenate([np.zeros((1, effects)), directions, -directions]),
        first=(forward - backward)[:effects] / (2 * _STEP),
        second=second.reshape(effects**2, -1),
    )
