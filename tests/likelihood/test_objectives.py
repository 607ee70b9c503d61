"""Every objective's gradient against differences, and its value against an independent calculation."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import column, differences, oral

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named

BY_MOMENTS = ["fo", "foi", "aggregate-foce", "aggregate-mc", "aggregate-gh"]
BY_SUBJECT = ["foce", "focei", "saem"]
METHODS = [*BY_MOMENTS, "aggregate-irmc", *BY_SUBJECT]
ERRORS = {
    "combined": {"add_var": 0.05, "prop_var": 0.01},
    "sds and a power": {"add_sd": 0.1, "prop_sd": 0.1, "power": 0.8, "combine": "sd"},
    "log": {"add_var": 0.02, "transform": "log"},
    "autocorrelated": {"add_var": 0.05, "prop_var": 0.01, "autocorrelation": 1.5},
    "censored": {"add_var": 0.05, "prop_var": 0.01, "lloq": 2.5},
}


def busy_study(error):
    """Every kind of parameter: correlated, logit, between occasions, and without a random effect."""
    parameters = {
        "CL": {"value": 0.15, "iiv_var": 0.07, "iov_var": 0.02},
        "KA": {"value": 1},
        "F": {"value": 0.7, "distribution": "logit", "iiv_var": 0.2, "fixed": ["value"]},
    }
    study = oral("f(depot) = F", parameters, error, {"subjects": 12, "occasions": [0, 30]})
    return study.replace(model=study.model.replace(covariances=[{"between": ["CL", "V"], "corr": 0.4}]))


def objective_of(study, method, **keys):
    return method_named(method).objective(
        population_of(study), [ad.simulate(study, seed=3).data], Integration(**keys)
    )


@pytest.mark.parametrize(
    ("method", "error"), [(m, e) for m in METHODS for e in ERRORS if e != "censored" or m in BY_SUBJECT]
)
def test_gradients_and_scores(method, error):
    objective = objective_of(busy_study(ERRORS[error]), method, samples=128, nodes=3)
    objective(objective.population.theta)
    theta = objective.population.theta * np.linspace(0.97, 1.04, len(objective.population.theta))
    gradient = objective(theta).gradient
    assert gradient * theta == pytest.approx(
        differences(lambda x: objective(x).ofv, theta) * theta, abs=2e-3, rel=1e-4
    )
    assert objective.scores(theta).sum(axis=0) * theta == pytest.approx(gradient * theta, abs=1e-4, rel=1e-6)


def test_the_linearised_kappa_has_an_exact_gradient():
    objective = objective_of(
        busy_study(ERRORS["combined"]), "aggregate-irmc", samples=128, kappa="linearised"
    )
    theta = 1.03 * objective.population.theta
    assert objective(theta).gradient == pytest.approx(
        differences(lambda x: objective(x).ofv, theta), rel=1e-4, abs=1e-3
    )


@pytest.mark.parametrize("method", BY_MOMENTS)
@pytest.mark.parametrize("error", ["combined", "autocorrelated", "sds and a power"])
def test_the_information_is_half_the_hessian_of_the_public_likelihood(method, error):
    study = oral(error=ERRORS[error])
    likelihood = ad.aggregate_likelihood(study, method=method, samples=4096)
    found = ad.evaluate(study, method, "full", samples=4096)
    hessian = differences(likelihood.gradient, likelihood.values)
    scale = found.information.diagonal() ** -0.5
    sampled = method in ("aggregate-mc", "aggregate-foce")
    assert (hessian / 2 - found.information) * np.outer(scale, scale) == pytest.approx(
        0, abs=0.02 if sampled else 1e-5
    )


def linear_study(**error):
    parameters = {
        name: {"value": value, "distribution": "normal", "iiv_var": spread}
        for name, value, spread in (("A", 10, 2), ("B", -1, 0.3))
    }
    model = ad.Model("y = A + B * t", parameters=parameters, outputs={"y": {"add_var": 0.5} | error})
    return ad.Study(model, [ad.Arm(subjects=20, samples={"y": [0, 1, 2, 4]})])


def linear_moments(half_life=None):
    times = np.array([0, 1, 2, 4.0])
    x = np.column_stack([np.ones(4), times])
    gaps = np.abs(times - times[:, None])
    return x, x @ np.diag([2, 0.3]) @ x.T + 0.5 * (2 ** (-gaps / half_life) if half_life else np.eye(4))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("half_life", [None, 1.5])
def test_every_method_is_exact_on_a_linear_mixed_model(method, half_life):
    study = linear_study(autocorrelation=half_life)
    trial = ad.simulate(study)
    x, variance = linear_moments(half_life)
    log_densities = stats.multivariate_normal(x @ [10, -1], variance).logpdf(trial.data.values)
    exact = -2 * log_densities.sum() - trial.data.values.size * np.log(2 * np.pi)
    assert ad.fit(study, trial, method=method, no_estimate=True).ofv == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("fo", 1e-9), ("focei", 1e-9), ("aggregate-mc", 1e-6), ("exact", 0.04)]
)
def test_information_of_a_linear_mixed_model(method, tolerance):
    x, variance = linear_moments()
    w = np.linalg.inv(variance)
    slopes = [np.outer(x[:, 0], x[:, 0]), np.outer(x[:, 1], x[:, 1]), np.eye(4)]
    blocks = 20 * x.T @ w @ x, 10 * np.array([[np.trace(w @ a @ w @ b) for a in slopes] for b in slopes])
    errors = np.concatenate([np.sqrt(np.linalg.inv(block).diagonal()) for block in blocks])
    assert list(column(ad.evaluate(linear_study(), method, "full"), "se").values()) == pytest.approx(
        errors, rel=tolerance
    )


@pytest.mark.parametrize("lloq", [None, 4.0])
@pytest.mark.parametrize(("method", "spread"), [("saem", 0.4), ("focei", 0.002)])
def test_objectives_agree_with_quadrature(method, spread, lloq):
    """FOCEI's approximation becomes exact as the variance falls."""
    model = ad.Model(
        "y = 10 * exp(-K * t)",
        parameters={"K": {"value": 0.5, "iiv_var": spread}},
        outputs={"y": {"prop_var": 0.05, "add_var": 0.1, "lloq": lloq}},
    )
    study = ad.Study(model, [ad.Arm(subjects=15, samples={"y": [0.5, 2]})])
    trial = ad.simulate(study)
    etas = np.linspace(-5, 5, 4001)
    f = 10 * np.exp(-0.5 * np.exp(etas)[:, None, None] * [0.5, 2])
    errors = stats.norm(f, np.sqrt(0.1 + 0.05 * f**2))
    values = trial.data.values
    logs = np.where(
        values == lloq, errors.logcdf(values), errors.logpdf(values) + 0.5 * np.log(2 * np.pi)
    ).sum(axis=2)
    log_prior = stats.norm(0, spread**0.5).logpdf(etas)[:, None]
    exact = -2 * logsumexp(logs + log_prior, axis=0, b=etas[1] - etas[0]).sum()
    assert ad.fit(study, trial, method=method, no_estimate=True, samples=2**16).ofv == pytest.approx(
        exact, abs=0.03
    )


def test_sampled_moments_agree_with_simulation():
    study = oral(error=ERRORS["autocorrelated"], arm={"subjects": 200_000})
    values = ad.simulate(study, aggregate=True).data.summaries[0]
    for method in ("aggregate-mc", "aggregate-gh"):
        mean, variance = ad.aggregate_likelihood(study, method=method).moments()[0]
        assert mean == pytest.approx(values.mean, rel=0.004)
        assert variance == pytest.approx(values.covariance, abs=0.01 * variance.max())


@pytest.mark.parametrize("method", ["focei", "aggregate-mc", "saem"])
def test_a_variance_can_reach_zero(method):
    truth = oral(parameters={"V": {"value": 8}}, arm={"subjects": 40})
    fits = [ad.fit(oral(), ad.simulate(truth, seed=seed), method=method) for seed in range(5)]
    assert all(fit.converged and column(fit, "value")["iiv_var.V"] < 0.01 for fit in fits)
    assert any(fit.at_bound == ("iiv_var.V",) for fit in fits)
