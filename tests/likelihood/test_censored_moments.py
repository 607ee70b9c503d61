"""M3 for jointly normal observations, against SciPy and differences."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from aggdesign.likelihood.moments.censored import censored_terms
from aggdesign.likelihood.moments.gaussian import Moments


def random_subject(seed):
    """Moments that are linear in two parameters, with values, limits and one missing sample."""
    rng = np.random.default_rng(seed)
    size = 6
    roots = rng.normal(size=(3, size, 2))
    products = roots @ roots.swapaxes(1, 2)
    variance = products[0] + np.diag(rng.uniform(0.2, 1, size))
    moments = Moments(np.zeros((1, size)), variance[None], rng.normal(size=(1, 2, size)), products[None, 1:])
    values = rng.multivariate_normal(np.zeros(size), variance)
    order = rng.permutation(size)
    is_below = np.isin(range(size), order[: 1 + seed % 3])
    values += is_below * rng.uniform(0, 1, size)
    values[order[-1]] = np.nan
    return moments, values, is_below


def terms_at(theta, moments, values, is_below):
    mean = theta @ moments.mean_slopes
    variance = moments.variance + np.tensordot(theta, moments.variance_slopes[0], 1)
    moved = moments._replace(mean=mean, variance=variance)
    return censored_terms(moved, np.zeros(1, np.int64), values - mean, is_below[None])


@pytest.mark.parametrize("seed", range(12))
def test_the_objective_is_the_density_times_the_chance_of_lying_below(seed):
    moments, values, below = random_subject(seed)
    variance = moments.variance[0]
    measured = ~below & ~np.isnan(values)
    of_measured = variance[np.ix_(measured, measured)]
    gain = variance[np.ix_(below, measured)] @ np.linalg.inv(of_measured)
    left = variance[np.ix_(below, below)] - gain @ variance[np.ix_(measured, below)]
    chance = multivariate_normal(gain @ values[measured], left, seed=0).cdf(values[below])
    log_density = multivariate_normal(cov=of_measured).logpdf(values[measured])
    exact = -2 * (log_density + np.log(chance)) - measured.sum() * np.log(2 * np.pi)
    tolerance = 1e-9 if below.sum() == 1 else 0.02
    assert terms_at(np.zeros(2), moments, values, below).ofv[0] == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_the_gradient_is_that_of_the_objective(seed):
    subject = random_subject(seed)
    differences = [
        (terms_at(step, *subject).ofv[0] - terms_at(-step, *subject).ofv[0]) / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    assert terms_at(np.zeros(2), *subject).gradient[0] == pytest.approx(differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("limit", "ofv"), [(0.1, 0.0), (np.inf, 0.0), (-0.1, np.inf)])
def test_a_prediction_without_variance_is_surely_below_or_surely_not(limit, ofv):
    moments = Moments(np.zeros((1, 1)), np.zeros((1, 1, 1)), np.ones((1, 1, 1)), np.zeros((1, 1, 1, 1)))
    terms = censored_terms(moments, np.zeros(1, np.int64), np.array([[limit]]), np.array([[True]]))
    assert terms.ofv[0] == ofv
