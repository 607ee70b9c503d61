"""The estimator as a function of its gradient: the sandwich formula, with bounds, and its test by refits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggdesign.assess.truth.pseudo_true import PseudoTrueFit
from aggdesign.core.arrays import Floats
from aggdesign.estimate.optimiser.space import space_of
from aggdesign.estimate.sandwich import bounded_steps, held_inverse, is_definite, robust_mean, standard_errors

DRAWS = 4096


@dataclass(frozen=True, eq=False)
class Linearised:
    """A trial whose gradient at the limit is g has the estimates limit - H⁻¹ g, projected onto the bounds."""

    limit: PseudoTrueFit
    hessian: Floats
    means: Floats
    covariances: Floats
    """The mean and the covariance of g, from each independent scramble."""
    seed: int

    def estimates(self, gradients: Floats) -> Floats:
        theta, space = self.limit.theta, space_of(self.limit.population)
        unit = np.diag(self.hessian) ** -0.5
        scaled = self.hessian * np.outer(unit, unit), gradients * unit
        steps = bounded_steps(*scaled, (space.least - theta) / unit, (space.most - theta) / unit) * unit
        near = np.abs(theta + steps - space.least) < 1e-9 * unit
        return np.where(near, space.least, np.minimum(theta + steps, space.most))

    @cached_property
    def _inverse(self) -> Floats:
        return held_inverse(self.hessian, np.ones_like(self.limit.free))

    @cached_property
    def sandwiches(self) -> Floats:
        """H⁻¹ J H⁻¹ from each scramble, before any bound applies."""
        return self._inverse @ self.covariances @ self._inverse

    @cached_property
    def unbounded_sd(self) -> Floats:
        return np.sqrt(np.diag(robust_mean(self.sandwiches)))

    @cached_property
    def draws(self) -> Floats:
        """Estimates from normal gradients, which have exactly the intended mean and covariance."""
        half = np.random.default_rng([self.seed, 2]).standard_normal((DRAWS // 2, len(self.hessian)))
        normals = np.concatenate([half, -half])
        normals = np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(normals.T))), normals.T).T
        sd = self.unbounded_sd
        values, vectors = np.linalg.eigh(robust_mean(self.sandwiches) / np.outer(sd, sd))
        steps = normals @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T) * sd
        return self.estimates(self.means.mean(axis=0) + steps @ self.hessian)

    def monte_carlo_errors(self) -> tuple[Floats, Floats]:
        """Of the mean and of the SD, as shares of the SD, from the scatter between scrambles."""
        sds = np.sqrt(np.einsum("kii->ki", self.sandwiches))
        root = np.sqrt(len(sds)) * self.unbounded_sd
        return (self.means @ self._inverse).std(axis=0, ddof=1) / root, sds.std(axis=0, ddof=1) / root


def usable_hessian(limit: PseudoTrueFit) -> Floats | None:
    """The Hessian, made convex in the parameters at a bound. None if no quadratic describes the fit.

    Past a bound the objective may curve downwards. What is left of those parameters' curvature once the
    free ones are fitted (the Schur complement) is then taken from the expected information.
    """
    free, held, space = limit.free, ~limit.free, space_of(limit.population)
    on_face = (limit.theta == space.least) | (limit.theta == space.most)
    if not (
        limit.minimum.converged and on_face[held].all() and is_definite(limit.hessian[np.ix_(free, free)])
    ):
        return None
    expected = limit.weight * limit.objective(limit.theta).curvature
    if np.isinf(standard_errors(expected[None], free[None])).any():
        return None
    if is_definite(limit.hessian):
        return limit.hessian

    def explained(matrix: Floats) -> Floats:
        return (matrix @ held_inverse(matrix, free) @ matrix)[np.ix_(held, held)]

    convex = limit.hessian.copy()
    convex[np.ix_(held, held)] = explained(limit.hessian) + expected[np.ix_(held, held)] - explained(expected)
    return convex if is_definite(convex) else None


@dataclass(frozen=True, eq=False)
class Check:
    """Refits beside what the formula says for the very same trials. The pairing makes a few dozen enough."""

    formula: Linearised
    refits: Floats
    predicted: Floats

    @cached_property
    def _floor(self) -> Floats:
        """A parameter that rarely leaves its bound is judged against the spread it would have without one."""
        return np.maximum(0.25 * self.formula.unbounded_sd**2 - self.predicted.var(axis=0), 0.0)

    @cached_property
    def remainder(self) -> Floats:
        return self.refits - self.predicted

    @property
    def scatter(self) -> Floats:
        """The SD of what the formula misses, as a share of the SD that it predicts."""
        return self.remainder.std(axis=0) / np.sqrt(self.predicted.var(axis=0) + self._floor)

    def log_ratio(self) -> tuple[Floats, Floats]:
        """The log of the refits' SD over the formula's, and its standard error by the delta method."""
        ours, theirs = ((one - one.mean(axis=0)) ** 2 + self._floor for one in (self.refits, self.predicted))
        influence = ours / ours.mean(axis=0) - theirs / theirs.mean(axis=0)
        ratio = np.log(ours.mean(axis=0) / theirs.mean(axis=0)) / 2
        return ratio, influence.std(axis=0, ddof=1) / np.sqrt(len(ours)) / 2
