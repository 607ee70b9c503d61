"""The estimator as a function of its gradient: the sandwich formula, with bounds, and its test by refits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggdesign.assess.prediction.bounded_steps import bounded_steps
from aggdesign.assess.truth.pseudo_true import PseudoTrueFit
from aggdesign.core.arrays import Bools, Floats
from aggdesign.estimate.covariance import held_inverse, is_definite, sandwich, standard_errors
from aggdesign.estimate.optimiser.space import space_of

DRAWS = 4096
_RANDOM_STREAM = 2
"""Sets these draws apart from others that come from the same seed."""
_SD_PER_MAD = 1.4826
"""A normal distribution's SD over its median absolute deviation."""
ROUNDING = 1e-6
"""A quantity that varies by less than this share of itself is constant but for numerical error."""
_TINY = 1e-200


@dataclass(frozen=True, eq=False)
class LargeSampleFormula:
    """A trial whose gradient at the pseudo-true θ is g has the estimates θ - H⁻¹ g, kept within the bounds.

    Attributes:
        pseudo_true: The fit that gives θ.
        hessian: H, positive definite, for a trial of the study's size, (parameters, parameters).
        gradient_means: The mean of g, from each independent scramble, (scrambles, parameters).
        gradient_covariances: Its covariance from each, (scrambles, parameters, parameters).
        seed: Of `draws`.
    """

    pseudo_true: PseudoTrueFit
    hessian: Floats
    gradient_means: Floats
    gradient_covariances: Floats
    seed: int

    def estimates(self, gradients: Floats) -> Floats:
        """Those of trials with these gradients, on the natural scale. Both are (trials, parameters)."""
        theta = self.pseudo_true.theta
        space = space_of(self.pseudo_true.population)
        unit = np.diag(self.hessian) ** -0.5
        scaled_steps = bounded_steps(
            hessian=self.hessian * np.outer(unit, unit),
            gradients=gradients * unit,
            lower=(space.least - theta) / unit,
            upper=(space.most - theta) / unit,
        )
        estimates = theta + scaled_steps * unit
        at_least = np.abs(estimates - space.least) < 1e-9 * unit  # but for rounding
        return np.where(at_least, space.least, np.minimum(estimates, space.most))

    @property
    def _all_free(self) -> Bools:
        return np.ones_like(self.pseudo_true.free)

    @cached_property
    def sandwiches(self) -> Floats:
        """The covariance of the estimates from each scramble, before any bound applies."""
        return sandwich(self.hessian, self.gradient_covariances, self._all_free)

    @cached_property
    def unbounded_covariance(self) -> Floats:
        """The same from all the scrambles together."""
        return _robust_mean(self.sandwiches)

    @cached_property
    def unbounded_sd(self) -> Floats:
        """The SDs that the estimates would have without bounds."""
        return np.sqrt(np.diag(self.unbounded_covariance))

    @cached_property
    def draws(self) -> Floats:
        """Estimates (DRAWS, parameters) from normal gradients of exactly the intended mean and covariance."""
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM])
        half = rng.standard_normal((DRAWS // 2, len(self.hessian)))
        normals = np.concatenate([half, -half])
        sample_root = np.linalg.cholesky(np.atleast_2d(np.cov(normals.T)))
        return self.estimates(self._gradients_from(np.linalg.solve(sample_root, normals.T).T))

    def matched(self, gradients: Floats) -> Floats:
        """Those of many trials, moved as little as gives them exactly the intended mean and covariance."""
        steps = (gradients - gradients.mean(axis=0)) @ held_inverse(self.hessian, self._all_free)
        steps /= self.unbounded_sd
        root = _symmetric_root(np.atleast_2d(np.cov(steps.T)))
        return self._gradients_from(steps @ np.linalg.pinv(root, ROUNDING, hermitian=True))

    def _gradients_from(self, standardised: Floats) -> Floats:
        """From rows that have a mean of 0 and the identity for their covariance."""
        sd = self.unbounded_sd
        steps = standardised @ _symmetric_root(self.unbounded_covariance / np.outer(sd, sd)) * sd
        return self.gradient_means.mean(axis=0) + steps @ self.hessian

    def linear_sd(self, slopes: Floats) -> Floats:
        """`unbounded_sd` of functions of the estimates with these gradients, (functions, parameters)."""
        return np.sqrt(np.einsum("qi,ij,qj->q", slopes, self.unbounded_covariance, slopes))

    def monte_carlo_errors(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Of such functions' means and SDs, as shares of the SD, from the scatter between scrambles."""
        shifts = self.gradient_means @ held_inverse(self.hessian, self._all_free) @ slopes.T
        sds = np.sqrt(np.einsum("qi,kij,qj->kq", slopes, self.sandwiches, slopes))
        linear_sd = self.linear_sd(slopes)
        scale = np.sqrt(len(sds)) * np.where(linear_sd > 0, linear_sd, np.inf)
        return shifts.std(axis=0, ddof=1) / scale, sds.std(axis=0, ddof=1) / scale


def _symmetric_root(matrix: Floats) -> Floats:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T


def _robust_mean(covariances: Floats) -> Floats:
    """The mean of covariance matrices from independent scrambles, safe from one extreme subject.

    Each variance is capped at the median plus three robust SDs of its values, by scaling its row and column.
    """
    variances = np.einsum("kii->ki", covariances)
    median = np.median(variances, axis=0)
    cap = median + 3 * _SD_PER_MAD * np.median(np.abs(variances - median), axis=0)
    scale = np.sqrt(np.divide(cap, variances, out=np.ones_like(variances), where=variances > cap))
    return np.einsum("ki,kij,kj->ij", scale, covariances, scale) / len(covariances)


def usable_hessian(pseudo_true: PseudoTrueFit) -> Floats | None:
    """The Hessian, made convex in the parameters at a bound. None if no quadratic describes the fit.

    Past a bound the objective may curve downwards. What is left of those parameters' curvature once the
    free ones are fitted (the Schur complement) is then taken from the expected information.
    """
    free = pseudo_true.free
    held = ~free
    space = space_of(pseudo_true.population)
    # A parameter can also be held because it ran off its link scale, or because a block is singular.
    is_on_bound = (pseudo_true.theta == space.least) | (pseudo_true.theta == space.most)
    if not pseudo_true.minimum.converged or not is_on_bound[held].all():
        return None
    hessian = pseudo_true.hessian
    if not is_definite(hessian[np.ix_(free, free)]):
        return None
    expected = hessian
    if pseudo_true.information is None:
        expected = pseudo_true.weight * pseudo_true.objective(pseudo_true.theta).curvature
    if np.isinf(standard_errors(expected[None], free[None])).any():
        return None
    if is_definite(hessian):
        return hessian

    held_block = np.ix_(held, held)

    def explained_by_free(matrix: Floats) -> Floats:
        return (matrix @ held_inverse(matrix, free) @ matrix)[held_block]

    convex = hessian.copy()
    convex[held_block] = explained_by_free(hessian) + expected[held_block] - explained_by_free(expected)
    return convex if is_definite(convex) else None


@dataclass(frozen=True, eq=False)
class FormulaCheck:
    """Refits beside what the formula says for the very same trials. The pairing makes a few dozen enough.

    Attributes:
        formula: What is tested.
        refits: The estimates of real fits, or functions of those, (trials, quantities).
        predicted: The formula's, of the same shape.
        slopes: The gradient of each quantity in the parameters, (quantities, parameters).
    """

    formula: LargeSampleFormula
    refits: Floats
    predicted: Floats
    slopes: Floats

    @cached_property
    def _added_variance(self) -> Floats:
        """A parameter that rarely leaves its bound is judged against half of its unbounded SD."""
        least_sd = np.maximum(
            self.formula.linear_sd(self.slopes) / 2, ROUNDING * np.abs(self.refits).max(axis=0)
        )
        return np.maximum(least_sd**2 - self.predicted.var(axis=0), _TINY)

    @cached_property
    def remainder(self) -> Floats:
        """What the formula misses in each trial."""
        return self.refits - self.predicted

    @property
    def scatter(self) -> Floats:
        """The SD of the remainder, as a share of the SD that the formula predicts, (quantities,)."""
        return self.remainder.std(axis=0) / np.sqrt(self.predicted.var(axis=0) + self._added_variance)

    def log_ratio(self) -> tuple[Floats, Floats]:
        """The log of the refits' SD over the formula's, and its standard error by the delta method."""
        refit_squares = self._squared_deviations(self.refits)
        formula_squares = self._squared_deviations(self.predicted)
        refit_variance = refit_squares.mean(axis=0)
        formula_variance = formula_squares.mean(axis=0)
        influence = refit_squares / refit_variance - formula_squares / formula_variance
        log_ratio = np.log(refit_variance / formula_variance) / 2
        return log_ratio, influence.std(axis=0, ddof=1) / np.sqrt(len(influence)) / 2

    def _squared_deviations(self, estimates: Floats) -> Floats:
        return (estimates - estimates.mean(axis=0)) ** 2 + self._added_variance
