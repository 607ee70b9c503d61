"""The distribution of a confidence interval's width from trial to trial, for arms of any size.

A trial reports v, the square of a quantity's relative standard error. It is the product of three factors:

- v at the true values, for the subjects whom that trial enrols;
- a scaled chi-square, for the estimated variances. Its degrees of freedom are Satterthwaite's, and its mean
  is below 1 by the bias that maximum likelihood gives variances;
- a factor for the estimated typical values, which move the reciprocal of the error as a normal variable.

With rich data from N subjects, the first is ω²/N, the second is χ²(N - 1)/N and the third is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtr, ndtr, ndtri, stdtrit

from aggdesign.core.arrays import Floats, Ints
from aggdesign.estimate.covariance import SINGULAR
from aggdesign.population.draws import normal_draws
from aggdesign.questions.sample_size.ingredients import Ingredients

Sizes = tuple[int, ...]
"""The subjects in each arm."""
Interval = Literal["t", "normal", "unbiased"]
"""How the interval is formed: from the fit's standard error and a t quantile; with 1.96 in the place of that
quantile; or with the t quantile, and the standard error corrected for the bias of the variances."""

UPPER_LEVEL = 0.975
_TRIALS = 1024
_DRAWS_A_TRIAL = 16
"""Of the variances, for the chance of several quantities together."""
_KNOTS = 100
_HIGHEST_RANK = 1 - 1e-12
"""So that any trial with a standard error passes in a large enough study."""
_RANDOM_STREAM = 5
"""Sets these draws apart from others that come from the same seed."""
_LEAST_SPREAD = 1e-8
"""Of the log of v, as a variance. It keeps the degrees of freedom finite where no variance matters."""
_MOST_GAIN = 2.0
"""Lucky typical values divide the error by no more. A steep slope says nothing of values so far off."""
_LEAST_MEAN = 0.02
"""Of the chi-square factor. With less, the typical values have used up the subjects."""


@dataclass(frozen=True, eq=False)
class Widths:
    """The distribution of v for arms of given sizes. An array has a column for each quantity.

    Attributes:
        levels: v in each of many trials, but for the chi-square factor, (trials, quantities).
        typical_sds: How much the estimated typical values move the relative standard error, as a share of it.
        means: Of the chi-square factor.
        shapes: Its degrees of freedom.
        scores: Normal scores that are correlated as the quantities' factors are, (draws, quantities).
        df: Of the t quantile. It is 0 where the subjects are too few for any interval.
        shares: How much of v comes from each arm's data, (arms, quantities). The rest is the prior's.
    """

    levels: Floats
    typical_sds: Floats
    means: Floats
    shapes: Floats
    scores: Floats
    df: Ints
    shares: Floats

    def greatest_errors(self, half_width: float, interval: Interval = "t") -> Floats:
        """The largest relative standard errors that keep the log of the interval within ± `half_width`."""
        quantiles = ndtri(UPPER_LEVEL) if interval == "normal" else stdtrit(self.df.clip(1), UPPER_LEVEL)
        correction = np.sqrt(self.means) if interval == "unbiased" else 1.0
        return np.where(self.df > 0, half_width * correction / quantiles, 0.0)

    def chances(self, errors: Floats) -> Floats:
        """That each relative standard error is no more than its entry of `errors`."""
        return self._by_trial(errors).mean(axis=0)

    def chance_of_all(self, errors: Floats, columns: Sequence[int]) -> float:
        """That this holds for all these quantities in the same trial, by a Gaussian copula."""
        by_trial = self._by_trial(errors)[:, columns]
        ranks = ndtr(self.scores[:, columns]).reshape(-1, *by_trial.shape)
        drawn = (ranks <= by_trial).all(axis=2).mean()
        each = by_trial.mean(axis=0)
        # Fréchet's bounds take out the Monte Carlo error where there is one quantity, or one that may miss.
        return float(min(max(drawn, 1 - (1 - each).sum()), each.min()))

    def ranks(self, errors: Floats) -> Floats:
        """`chances` for many rows of errors, by interpolation. An infinite error gets infinity."""
        finite = np.where(np.isfinite(errors), errors, 0.0)
        knots = np.quantile(finite, np.linspace(0, 1, _KNOTS), axis=0)
        at_knots = np.array([self.chances(row) for row in knots])
        ranks = np.array(list(map(np.interp, finite.T, knots.T, at_knots.T))).T
        return np.where(np.isfinite(errors), ranks.clip(max=_HIGHEST_RANK), np.inf)

    def _by_trial(self, errors: Floats) -> Floats:
        return chdtr(self.shapes, self.shapes * errors**2 / (self.levels * self.means))


class _Response(NamedTuple):
    """How v answers to the estimates. The information is taken to change as the first-order one does.

    Attributes:
        slopes: Of the log of v in each parameter, (quantities, parameters).
        scatter: The covariance of the estimates from trial to trial. A prior does not vary.
        means: Of v over its true value, from the bias of the variances, (quantities,).
        precisions: The degrees of freedom that the study and the prior together give v, (quantities,).
        shares: As in `Widths`.
    """

    slopes: Floats
    scatter: Floats
    means: Floats
    precisions: Floats
    shares: Floats


class WidthsBySize:
    """Gives the `Widths` for any sizes of the arms. All sizes share their draws, so chances move smoothly.

    Args:
        ingredients: Of the study's quantities.
        sizes: The study's own, whose proportions settle the degrees of freedom that typical values take.
        seed: Of the trials.
    """

    def __init__(self, ingredients: Ingredients, sizes: Sizes, seed: int) -> None:
        self.ingredients = ingredients
        self._mean_reported = np.array([of_arm.mean(axis=0) for of_arm in ingredients.reported])
        rng = np.random.default_rng([seed, _RANDOM_STREAM])
        self._enrolled = [_balanced_rows(len(of_arm), rng) for of_arm in ingredients.reported]
        self._normals = normal_draws(_TRIALS * _DRAWS_A_TRIAL, len(ingredients.prior), seed, _RANDOM_STREAM)
        taken = sum(sizes) * (1 - self._response(sizes).means)
        self._taken = np.maximum(np.round(taken), 1).astype(np.int64)
        self.at = cache(self._at)

    def _at(self, sizes: Sizes) -> Widths:
        parts = self.ingredients
        typical = parts.typical
        response = self._response(sizes)
        of_typical = response.slopes[:, :typical] @ _root(response.scatter[:typical, :typical])
        of_variances = response.slopes[:, typical:] @ _root(response.scatter[typical:, typical:])
        spreads = (of_variances**2).sum(axis=1).clip(_LEAST_SPREAD)
        means = response.means.clip(_LEAST_MEAN)

        by_arm = [self._information_of_arm(arm, count) for arm, count in enumerate(sizes)]
        enrolled = _variances(sum(by_arm, parts.prior), parts.gradients)
        reciprocals = 1 - self._normals[:_TRIALS, :typical] @ of_typical.T / 2

        df = sum(sizes) - self._taken
        if parts.prior.any():
            df = np.maximum(df, np.round(response.precisions * means).astype(np.int64))
        return Widths(
            levels=enrolled / reciprocals.clip(SINGULAR, _MOST_GAIN) ** 2,
            typical_sds=np.linalg.norm(of_typical, axis=1) / 2,
            means=means,
            shapes=2 * means / spreads,
            scores=self._normals[:, typical:] @ of_variances.T / np.sqrt(spreads),
            df=np.where(response.means > _LEAST_MEAN, df.clip(0), 0),
            shares=response.shares,
        )

    def _response(self, sizes: Sizes) -> _Response:
        parts = self.ingredients
        typical = parts.typical
        information = np.tensordot(sizes, self._mean_reported, 1)
        first_order = np.tensordot(sizes, parts.expected, 1) + parts.prior
        information_slopes = np.tensordot(sizes, parts.expected_slopes, (0, 1))
        covariance = _inverse(information + parts.prior)
        weights = parts.gradients @ covariance
        by_gradient = 2 * np.einsum("kqi,qi->qk", parts.gradient_slopes, weights)
        by_information = np.einsum("qi,kij,qj->qk", weights, information_slopes, weights)
        variances = (weights * parts.gradients).sum(axis=1)
        slopes = by_gradient / variances[:, None]
        slopes -= by_information / (weights @ first_order * weights).sum(axis=1)[:, None]

        # Restricted maximum likelihood adds ln det of the typical values' information to the objective.
        # Maximum likelihood's variances are biased by the Newton step that this term would give them.
        log_det_slopes = np.einsum(
            "ij,kji->k", covariance[:typical, :typical], information_slopes[typical:, :typical, :typical]
        )
        in_variances = slopes[:, typical:] @ covariance[typical:, typical:]
        spreads = (in_variances * slopes[:, typical:]).sum(axis=1)
        return _Response(
            slopes=slopes,
            scatter=covariance @ information @ covariance,
            means=1 + in_variances @ log_det_slopes / 2,
            precisions=2 / spreads.clip(_LEAST_SPREAD),
            shares=np.einsum("a,qi,aij,qj->aq", sizes, weights, self._mean_reported, weights) / variances,
        )

    def _information_of_arm(self, arm: int, count: int) -> Floats:
        """In each trial, (trials, parameters, parameters).

        Of more subjects than were simulated, the departure from the mean grows as the root of their number.
        """
        by_subject = self.ingredients.reported[arm]
        pool = len(by_subject)
        rows = self._enrolled[arm][:, :count]
        cells = rows + pool * np.arange(_TRIALS)[:, None]
        counts = np.bincount(cells.ravel(), minlength=_TRIALS * pool).reshape(_TRIALS, pool)
        drawn = rows.shape[1]
        weights = count / pool + (counts - drawn / pool) * np.sqrt(count / drawn)
        return np.tensordot(weights, by_subject, 1)


def _balanced_rows(pool: int, rng: np.random.Generator) -> Ints:
    """Whom each trial enrols first, second and so on, (trials, pool). All take each place equally often."""
    return rng.permuted(np.resize(np.arange(pool), (pool, _TRIALS)), axis=1).T


def _variances(information: Floats, gradients: Floats) -> Floats:
    """(trials, quantities). A ridge gives a trial that determines too little a vast variance."""
    scale = _scale(information.mean(axis=0))
    scaled = information / np.outer(scale, scale) + SINGULAR * np.eye(len(scale))
    columns = (gradients / scale).T
    variances = (columns * np.linalg.solve(scaled, columns[None])).sum(axis=1)
    return np.where(variances > 0, variances, np.inf)


def _scale(matrix: Floats) -> Floats:
    diagonal = matrix.diagonal()
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _inverse(information: Floats) -> Floats:
    """A generalised one, as a quantity may be determined where some parameters are not."""
    scales = np.outer(*2 * [_scale(information)])
    return np.linalg.pinv(information / scales, SINGULAR, hermitian=True) / scales


def _root(covariance: Floats) -> Floats:
    """R with R Rᵀ = covariance, which may be singular. It is continuous, which pairs draws across sizes."""
    scale = _scale(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
