"""Adaptive quadrature, against integrals on a fine grid, differences, and lme4."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import EXAMPLES, differences, expected, shared, thorough

import aggdesign as ad
from aggdesign.core.warnings import WarningKind
from aggdesign.errors import InputError
from aggdesign.likelihood.quadrature import rules

TIMES = np.array([0.0, 1, 2, 4])
# lme4 1.1.31: glmer(DV ~ TRT * TIME + (1 | ID), family = binomial, nAGQ = 25), as benchmarks/outcomes has it.
LME4_OFV = 1250.83157
LME4_ESTIMATES = [-1.6146427, -0.1600261, -0.3908327, -0.1367527, 4.0005**2]
LME4_ERRORS = [0.43279405, 0.58273908, 0.04435390, 0.06797649]


def normal(value, **keys):
    return {"value": value, "distribution": "normal", **keys}


def logistic(first=4.0, second=0.3, corr=0.5):
    """A random intercept and a random slope."""
    return ad.Model(
        equations="y = expit(A + B * t)",
        parameters={"A": normal(-1, iiv_var=first), "B": normal(0.4, iiv_var=second)},
        covariances=[{"between": ["A", "B"], "corr": corr}] if corr else [],
        outputs={"y": {"distribution": "bernoulli"}},
    )


def records(values):
    subjects, visits = values.shape
    ids = np.arange(subjects).repeat(visits) + 1
    return pd.DataFrame({"ID": ids, "TIME": np.tile(TIMES[:visits], subjects), "DV": values.ravel() * 1.0})


def responses(seed, subjects, omega):
    rng = np.random.default_rng(seed)
    a, b = rng.multivariate_normal([-1, 0.4], omega, subjects).T
    return rng.random((subjects, len(TIMES))) < special.expit(a[:, None] + b[:, None] * TIMES)


def grid_ofv(theta, values):
    """Of `logistic`, by the trapezoidal rule."""
    a, b, first, second, covariance = theta
    line = np.linspace(-7, 7, 71)
    points = np.stack(np.meshgrid(line, line)).reshape(2, -1)
    weights = np.exp(-0.5 * (points**2).sum(axis=0))
    etas = np.linalg.cholesky([[first, covariance], [covariance, second]]) @ points
    logits = a + etas[0] + (b + etas[1]) * TIMES[:, None]
    values, counts = np.unique(values, axis=0, return_counts=True)
    log_chances = values @ special.log_expit(logits) + ~values @ special.log_expit(-logits)
    return -2 * counts @ np.log(np.exp(log_chances) @ weights / weights.sum())


def kinds(result):
    return [warning.kind for warning in result.warnings]


def test_correlated_effects_reach_the_maximum_of_the_likelihood_on_a_grid():
    values = responses(3, 150, [[4, 0.5], [0.5, 0.3]])
    fit = ad.fit(logistic(), records(values), errors="r")
    theta = fit.uncertainty.values
    assert (fit.method, fit.converged, fit.warnings) == ("quadrature", True, ())
    assert fit.ofv == pytest.approx(grid_ofv(theta, values), abs=0.01)

    def gradient(point):
        return differences(lambda moved: grid_ofv(moved, values), point)

    hessian = differences(gradient, theta, 1e-3)
    errors = np.sqrt(2 * np.linalg.inv(hessian).diagonal())
    assert fit.uncertainty.errors == pytest.approx(errors, rel=0.01)
    assert np.abs(np.linalg.solve(hessian, gradient(theta)) / errors).max() < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_the_reported_error_is_the_true_one_and_the_gradient_is_that_of_the_rule(seed):
    rng = np.random.default_rng(seed)
    model = logistic(rng.uniform(4, 16), rng.uniform(0.1, 1), rng.uniform(-0.8, 0.8))
    values = responses(seed, 60, [[9, 0], [0, 0.3]])
    fit = ad.fit(model, records(values), nodes=(1, 2, 3, 5)[seed], no_estimate=True)
    theta = fit.uncertainty.values
    assert fit.quadrature.ofv == pytest.approx(abs(fit.ofv - grid_ofv(theta, values)), abs=0.005)
    slopes = differences(lambda point: fit.objective(point).ofv, theta)
    assert fit.objective(theta).gradient == pytest.approx(slopes, rel=1e-4, abs=1e-4)


def test_one_node_is_laplace_and_is_warned_of():
    data = records(responses(1, 60, [[9, 0], [0, 0.3]]))
    one = ad.fit(logistic(9.0), data, nodes=1, no_estimate=True)
    laplace = ad.fit(logistic(9.0), data, method="laplace", no_estimate=True)
    assert one.ofv == pytest.approx(laplace.ofv, abs=1e-3)
    assert one.fields()["quadrature"]["nodes"] == 1
    assert WarningKind.APPROXIMATION in kinds(one)


def test_reaching_the_limit_of_nodes_is_warned_of(monkeypatch):
    monkeypatch.setattr(rules, "MOST_POINTS", 50)
    fit = ad.fit(logistic(16.0), records(responses(1, 60, [[16, 0], [0, 0.3]])), no_estimate=True)
    assert fit.quadrature.nodes == 5
    assert any("reached its limit of 5 nodes" in warning for warning in fit.warnings)


def test_variances_that_go_to_zero_leave_the_logistic_regression():
    rng = np.random.default_rng(0)
    values = np.array([rng.permutation(4) < count for count in rng.choice([1, 2, 2, 2], 80)])
    fit = ad.fit(logistic(1.0, 0.1, corr=0), records(values))

    def plain_ofv(point):
        return -2 * special.log_expit(np.where(values, 1, -1) * (point[0] + point[1] * TIMES)).sum()

    plain = optimize.minimize(plain_ofv, [0.0, 0.0])
    assert fit.converged
    assert fit.at_bound == ("iiv_var.A", "iiv_var.B")
    assert fit.ofv == pytest.approx(plain.fun, abs=1e-4)

    fixed = logistic(corr=0).replace(parameters={"A": normal(-1), "B": normal(0.4)})
    without = ad.fit(fixed, records(values))
    assert (without.method, without.quadrature) == ("quadrature", None)
    assert without.uncertainty.values == pytest.approx(plain.x, abs=1e-4)


def test_one_series_of_responses_has_the_errors_of_its_hessian():
    model = logistic(corr=0).replace(equations="y = expit(A)", parameters={"A": normal(-1)})
    fit = ad.fit(model, records(np.array([[0, 1, 1, 1]])))
    assert fit.uncertainty.errors == pytest.approx([(4 * 0.75 * 0.25) ** -0.5], rel=1e-3)


def test_a_linear_normal_model_has_its_closed_form():
    model = logistic().replace(equations="y = A + B * t", outputs={"y": {"add_var": 0.2}})
    values = np.random.default_rng(2).normal(size=(12, 4))
    fit = ad.fit(model, records(values), method="quadrature", no_estimate=True)
    design = np.column_stack([np.ones(4), TIMES])
    covariance = 0.5 * np.sqrt(4 * 0.3)
    variance = design @ [[4, covariance], [covariance, 0.3]] @ design.T + 0.2 * np.eye(4)
    ofv = -2 * stats.multivariate_normal(design @ [-1, 0.4], variance).logpdf(values).sum()
    assert fit.ofv == pytest.approx(ofv - values.size * np.log(2 * np.pi), abs=1e-4)


def test_subjects_with_two_modes_get_their_whole_likelihood_or_a_warning():
    parameters = {"A": normal(0.3, iiv_var=1)}
    model = ad.Model(equations="y = A^2", parameters=parameters, outputs={"y": {"add_var": 0.01}})
    values = np.linspace(0.8, 3, 10)[:, None]
    line = np.linspace(-5, 5, 20001)
    densities = stats.norm(line**2, 0.1).pdf(values) @ stats.norm(0.3).pdf(line) * (line[1] - line[0])
    ofv = -2 * np.log(densities).sum() - values.size * np.log(2 * np.pi)
    usual = ad.fit(model, records(values), method="quadrature", no_estimate=True)
    assert usual.ofv == pytest.approx(ofv, abs=0.1)
    with_nodes = ad.fit(model, records(values), method="quadrature", nodes=5, no_estimate=True)
    assert with_nodes.ofv > ofv + 3
    assert any("several modes" in warning for warning in with_nodes.warnings)

    with_draws = ad.fit(model, records(values), method="quadrature", samples=64, seed=1, no_estimate=True)
    assert with_draws.ofv != usual.ofv
    assert WarningKind.UNUSED_SETTING not in kinds(with_draws)


def test_options_that_had_nothing_to_integrate_are_named():
    data = records(responses(1, 20, [[1, 0], [0, 0.3]]))
    fixed = logistic(corr=0).replace(parameters={"A": normal(-1), "B": normal(0.4)})
    (warning,) = ad.fit(fixed, data, nodes=5).warnings
    assert "`nodes` plays no part in `fit` without random effects" in warning
    warning = ad.fit(logistic(1.0), data, nodes=9, samples=64, no_estimate=True).warnings[-1]
    assert warning.startswith("`samples` plays no part")


def test_two_rules_that_agree_by_chance_are_not_believed():
    """With a random SD, 9 and 13 nodes agree, and both are too few."""
    model = ad.Model(
        equations="y = A",
        parameters={"A": normal(0, iiv_var=1), "S": {"value": 1, "iiv_var": 0.2}},
        outputs={"y": {"sd": "S"}},
    )
    rng = np.random.default_rng(4)
    values = rng.normal(size=(30, 1)) + rng.lognormal(0, 0.2**0.5, (30, 1)) * rng.normal(size=(30, 4))
    line = np.linspace(-7, 7, 141)
    variances = [1 + np.exp(2 * 0.2**0.5 * point) * np.eye(4) for point in line]
    densities = np.array([stats.multivariate_normal(cov=variance).pdf(values) for variance in variances])
    ofv = -2 * np.log(stats.norm.pdf(line) * 0.1 @ densities).sum() - values.size * np.log(2 * np.pi)
    assert ad.fit(model, records(values), no_estimate=True).ofv == pytest.approx(ofv, abs=0.008)


def test_a_start_with_far_too_large_counts_reaches_the_same_maximum():
    rng = np.random.default_rng(0)
    baselines = rng.lognormal(3, 0.8, 50).round()
    data = records(rng.poisson(0.25 * baselines[:, None] * rng.lognormal(0, 0.5, (50, 1)), (50, 4)))
    data["BASE"] = baselines.repeat(4)

    def fit_from(slope):
        parameters = {"A": normal(1, iiv_var=0.1), "B": normal(slope), "C": normal(slope)}
        outputs = {"y": {"distribution": "poisson"}}
        model = ad.Model(equations="y = exp(A + B * t + C * BASE)", parameters=parameters, outputs=outputs)
        return ad.fit(model, data, errors="none")

    far = fit_from(0.5)
    assert far.converged
    assert far.ofv == pytest.approx(fit_from(0.0).ofv, abs=0.01)


def test_subjects_who_all_agree_have_the_errors_of_the_logistic_regression():
    model = logistic(corr=0).replace(parameters={"A": normal(-1, iiv_var=1), "B": normal(0.4)})
    fit = ad.fit(model, records(np.tile([0, 1, 0, 1], (40, 1))))
    design = np.column_stack([np.ones(4), TIMES])
    chances = special.expit(design @ fit.uncertainty.values[:2])
    covariance = np.linalg.inv(40 * design.T * chances * (1 - chances) @ design)
    assert fit.uncertainty.errors[:2] == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-3)
    assert (fit.errors, kinds(fit)) == ("r", [WarningKind.AT_BOUND, WarningKind.STANDARD_ERRORS])


def test_one_response_a_subject_cannot_tell_a_variance():
    model = logistic(corr=0).replace(equations="y = expit(A)", parameters={"A": normal(-1, iiv_var=1)})
    fit = ad.fit(model, records(np.arange(60)[:, None] < 20))
    assert np.isnan(fit.uncertainty.errors).all()


def test_the_error_in_standard_errors_counts_the_move_of_the_estimates():
    model = logistic(corr=0).replace(parameters={"A": normal(-1, iiv_var=9), "B": normal(0.4)})
    data = records(responses(2, 200, [[9, 0], [0, 0]]))
    few, many = (ad.fit(model, data, nodes=nodes) for nodes in (7, 45))
    change = np.abs(few.uncertainty.errors / many.uncertainty.errors - 1).max()
    assert change / 2 < few.quadrature.standard_errors < 2 * change


def test_too_many_random_effects_are_refused():
    names = [f"A{number}" for number in range(8)]
    model = logistic(corr=0).replace(
        equations=f"y = expit({' + '.join(names)})", parameters=dict.fromkeys(names, normal(0.1, iiv_var=1))
    )
    data = records(np.eye(4))
    with pytest.raises(InputError, match="quadrature cannot take 8 random effects"):
        ad.fit(model, data, method="quadrature")
    with pytest.raises(InputError, match="3 nodes are too many for 8 random effects"):
        ad.fit(model, data, method="quadrature", nodes=3)


@pytest.mark.parametrize("name", ["toenail", thorough("epilepsy")])
def test_published_data_by_default_settings(name):
    fit = ad.fit(EXAMPLES / "outcomes" / f"{name}.toml", shared(f"outcomes/{name}.csv"))
    reference = expected(f"outcomes/{name}.expected")
    assert (fit.converged, fit.warnings) == (True, ())
    assert fit.ofv == pytest.approx(reference["ofv"], abs=0.02)
    estimates = dict(zip(fit.uncertainty.names, fit.uncertainty.values, strict=True))
    assert estimates == pytest.approx(reference["estimates"], rel=0.01)


def test_a_set_number_of_nodes_is_lme4s_fit():
    fit = ad.fit(EXAMPLES / "outcomes" / "toenail.toml", shared("outcomes/toenail.csv"), nodes=25, errors="r")
    assert fit.ofv == pytest.approx(LME4_OFV, abs=1e-3)
    assert fit.uncertainty.values == pytest.approx(LME4_ESTIMATES, rel=1e-3)
    assert fit.uncertainty.errors[:4] == pytest.approx(LME4_ERRORS, rel=1e-3)
