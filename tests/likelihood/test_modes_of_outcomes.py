"""Conditional modes and `laplace` for outputs of every kind, against SciPy's densities and a plain search."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp
from support import column, differences, oral, shared, thorough, warned

import aggdesign as ad
from aggdesign.assess.trials import population_of
from aggdesign.errors import ComputationError, InputError
from aggdesign.likelihood.conditional.objective import ConditionalObjective
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named

TIMES = np.array([1.0, 2, 4, 8])
LOG_2_PI = np.log(2 * np.pi)


def ordered_log_chance(y, x):
    reached = np.stack([np.ones_like(x), expit(x), expit(x - 1.5), np.zeros_like(x)])
    return np.log(sum((y == score) * (reached[score] - reached[score + 1]) for score in range(3)))


# Each kind's equations in x = A + B t, its keys, and the log-density of y that SciPy gives.
KINDS = {
    "bernoulli": ("y = expit(x)", {}, lambda y, x: stats.bernoulli.logpmf(y, expit(x))),
    "binomial": ("y = expit(x)", {"trials": 7}, lambda y, x: stats.binom.logpmf(y, 7, expit(x))),
    "poisson": ("y = 200 * exp(x)", {}, lambda y, x: stats.poisson.logpmf(y, 200 * np.exp(x))),
    "negative-binomial": (
        "y = 5 * exp(x)",
        {"dispersion": 0.5},
        lambda y, x: stats.nbinom.logpmf(y, 2, 2 / (2 + 5 * np.exp(x))),
    ),
    "ordered": ("P1 = expit(x)\nP2 = expit(x - 1.5)", {"cumulative": ["P1", "P2"]}, ordered_log_chance),
    "normal": (
        "y = x",
        {"sd": "exp(x / 5)"},
        lambda y, x: stats.norm.logpdf(y, x, np.exp(x / 5)) + LOG_2_PI / 2,
    ),
    "t": (
        "y = x",
        {"df": 8, "add_var": 4, "fixed": ["add_var"]},
        lambda y, x: stats.t.logpdf(y, 8, x, 2) + LOG_2_PI / 2,
    ),
}


def study_of(kind, variances=(2.0, 0.05), subjects=6, intercept=-0.5):
    """A line in time whose intercept and slope have these variances. None leaves out a random effect."""
    equations, keys, _ = KINDS[kind]
    parameters = {
        name: {"value": value, "distribution": "normal", "iiv_var": variance}
        for name, value, variance in zip("AB", (intercept, 0.1), variances, strict=True)
    }
    covariances = [{"between": ["A", "B"], "corr": -0.4}] if all(variances) else []
    model = ad.Model(
        f"x = A + B * t\n{equations}",
        parameters=parameters,
        outputs={"y": {"distribution": kind, **keys}},
        covariances=covariances,
    )
    return ad.Study(model, [{"subjects": subjects, "samples": {"y": TIMES.tolist()}}])


def objective_of(study, method, data, **keys):
    return method_named(method).objective(population_of(study), [data], Integration(**keys))


def plain_laplace(inner, omega, start):
    """-2 ln of Laplace's integral, for `inner`, the loss of one subject's data as a function of eta."""
    root = np.linalg.cholesky(omega)

    def total(z):
        return inner(root @ z) + z @ z

    mode = optimize.minimize(total, np.linalg.solve(root, start) + 0.01, jac="3-point", tol=1e-7).x
    steps = 2e-4 * np.eye(len(mode))
    hessian = [
        [total(mode + a + b) - total(mode + a - b) - total(mode - a + b) + total(mode - a - b) for a in steps]
        for b in steps
    ]
    return total(mode) + np.linalg.slogdet(np.array(hessian) / (8 * steps[0, 0] ** 2))[1]


def assert_gradient(objective, theta):
    gradient = objective(theta).gradient
    expected = differences(lambda x: objective(x).ofv, theta)
    assert gradient * theta == pytest.approx(expected * theta, abs=1e-4, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_laplace_and_its_gradient(kind):
    study = study_of(kind, subjects=3)
    data = ad.simulate(study, seed=1).data
    objective = objective_of(study, "laplace", data)
    theta = objective.population.theta
    modes = objective.best_modes(theta)
    for y, eta, ofv in zip(data.values, modes.etas, modes.ofv, strict=True):

        def inner(eta, y=y):
            return -2 * KINDS[kind][2](y, -0.5 + eta[0] + (0.1 + eta[1]) * TIMES).sum()

        assert ofv == pytest.approx(plain_laplace(inner, objective.population.omega(theta), eta), abs=1e-4)
    assert_gradient(objective, theta * 1.05)


@pytest.mark.parametrize("kind", KINDS)
def test_without_random_effects_it_is_the_likelihood(kind):
    study = study_of(kind, (None, None))
    data = ad.simulate(study, seed=2).data
    expected = -2 * KINDS[kind][2](data.values, -0.5 + 0.1 * TIMES).sum()
    for method in ("laplace", "saem"):
        objective = objective_of(study, method, data, samples=16)
        assert objective(objective.population.theta).ofv == pytest.approx(expected, abs=1e-8)
        assert_gradient(objective, objective.population.theta)


def test_the_curvature_without_random_effects_is_twice_the_information():
    study = study_of("binomial", (None, None))
    objective = objective_of(study, "laplace", ad.simulate(study, seed=2).data)
    chances = expit(-0.5 + 0.1 * TIMES)
    design = np.stack([np.ones(4), TIMES])
    information = 6 * (design * 7 * chances * (1 - chances)) @ design.T
    assert objective(objective.population.theta).curvature == pytest.approx(2 * information)


@pytest.mark.parametrize(
    "kind", ["bernoulli", "poisson", "ordered", *map(thorough, ["binomial", "negative-binomial"])]
)
def test_modes_are_found_from_far_starts(kind):
    """These losses are convex in the intercept, so a point below its neighbours is the mode."""
    rng = np.random.default_rng(5)
    data = ad.simulate(study_of(kind, (16.0, None), subjects=30), seed=3).data
    for _ in range(3):
        intercept = rng.uniform(-12, 12)
        variance = rng.uniform(8, 100)
        population = population_of(study_of(kind, (variance, None), intercept=intercept))
        objective = ConditionalObjective(population, [data], needs_gradient=False, true_hessian=True)
        modes = objective.best_modes(population.theta)
        etas = modes.etas + np.array([-1e-3, 0, 1e-3])
        x = intercept + etas[..., None] + 0.1 * TIMES
        inner = -2 * KINDS[kind][2](data.values[:, None], x).sum(axis=2) + etas**2 / variance
        assert (inner.argmin(axis=1) == 1).all()
        assert modes.inner == pytest.approx(inner[:, 1], abs=1e-6)


def test_a_typical_chance_that_rounds_to_1():
    data = ad.simulate(study_of("bernoulli", (1.0, None)), seed=3).data
    rescued = ad.fit(
        study_of("bernoulli", (100.0, None), intercept=40), data, method="laplace", estimate=False
    )
    assert np.isfinite(rescued.ofv)
    with pytest.raises(ComputationError, match=r"y is 0 at .*impossible with a typical probability of 1"):
        ad.fit(study_of("bernoulli", (None, None), intercept=40), data, method="laplace")


@pytest.mark.parametrize("kind", ["ordered", *map(thorough, ["bernoulli", "negative-binomial", "t"])])
def test_saem_reaches_the_maximum_within_its_stated_error(kind):
    study = study_of(kind, (2.0, None), subjects=40)
    data = ad.simulate(study, seed=4).data
    result = ad.fit(study, data, method="saem", samples=64)
    grid = np.linspace(-7, 7, 141)

    def exact(theta):
        x = theta[0] + np.sqrt(theta[2]) * grid[:, None] + theta[1] * TIMES
        logs = KINDS[kind][2](data.values[:, None], x).sum(axis=2) + stats.norm.logpdf(grid)
        return -2 * logsumexp(logs, axis=1, b=0.1).sum()

    theta = result.uncertainty.values
    assert abs(result.ofv - exact(theta)) < result.monte_carlo.ofv
    errors = np.array(list(column(result, "se").values()))
    assert np.abs(differences(exact, theta) * errors).max() < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("silent", [slice(0, 30), slice(30, 60)])
def test_saem_follows_a_flat_objective_where_an_arm_has_no_responses(silent):
    parameters = {
        "A": {"value": -1, "distribution": "normal", "iiv_var": 1},
        "C": {"value": 1, "distribution": "normal"},
    }
    model = ad.Model(
        "y = expit(A + C * TRT)", parameters=parameters, outputs={"y": {"distribution": "bernoulli"}}
    )
    arms = [{"subjects": 30, "samples": {"y": [1, 2, 3]}, "covariates": {"TRT": arm}} for arm in (0, 1)]
    study = ad.Study(model, arms)
    data = ad.simulate(study, seed=1).data
    data.values[silent] = 0
    result = ad.fit(study, data, method="saem")
    assert result.ofv == pytest.approx(ad.fit(study, data, method="quadrature").ofv, abs=0.005)
    assert np.abs(result.uncertainty.values).max() < 1000


PROPORTIONAL = {"prop_sd": 0.15, "add_sd": 0.3}
SD = {"sd": "sqrt(ADD + PROP * cp^2)"}
OF_SD = {"ADD": {"value": 0.09}, "PROP": {"value": 0.0225}}
LAG = {"TLAG": {"value": 0.4, "iiv_var": 0.3}}


@pytest.mark.parametrize(
    ("method", "limits", "lag"),
    [("foce", {}, {}), ("focei", {"lloq": 2, "uloq": 8}, {}), thorough("focei", {}, LAG)],
)
def test_a_stated_sd_gives_the_objective_of_the_equivalent_errors(method, limits, lag):
    extra = "lag(depot) = TLAG" if lag else ""
    usual = oral(extra, lag, PROPORTIONAL | limits, {"subjects": 10})
    stated = oral(extra, lag | OF_SD, SD | limits, {"subjects": 10})
    data = ad.simulate(usual, seed=1).data
    first = objective_of(usual, method, data)
    second = objective_of(stated, method, data)
    expected = first(first.population.theta)
    found = second(second.population.theta)
    names = [{"add_var.cp": "ADD", "prop_var.cp": "PROP"}.get(name, name) for name in first.population.names]
    order = [second.population.names.index(name) for name in names]
    assert found.ofv == pytest.approx(expected.ofv, abs=1e-4)
    theta = first.population.theta
    assert found.gradient[order] * theta == pytest.approx(expected.gradient * theta, abs=5e-3)


def test_foce_refuses_a_random_effect_that_only_an_sd_shows():
    study = oral("", {"W": {"value": 0.1, "iiv_var": 0.1}}, {"sd": "W * cp"})
    with pytest.raises(InputError, match="variability of W"):
        ad.fit(study, ad.simulate(study, seed=1).data, method="foce")


@pytest.mark.parametrize("half_life", [None, thorough(1.5)])
def test_laplace_with_interaction_and_autocorrelation(half_life):
    error = {"add_var": 0.3, "prop_var": 0.04, "autocorrelation": half_life}
    parameters = {"A": {"value": 10, "iiv_var": 0.3}, "B": {"value": 0.2, "iiv_var": 0.2}}
    model = ad.Model("y = A * exp(-B * t)", parameters=parameters, outputs={"y": error})
    study = ad.Study(model, [{"subjects": 3, "samples": {"y": TIMES.tolist()}}])
    data = ad.simulate(study, seed=1).data
    objective = objective_of(study, "laplace", data)
    modes = objective.best_modes(objective.population.theta)
    correlation = 0.5 ** (np.abs(TIMES - TIMES[:, None]) / half_life) if half_life else np.eye(4)
    for y, eta, ofv in zip(data.values, modes.etas, modes.ofv, strict=True):

        def inner(eta, y=y):
            f = 10 * np.exp(eta[0] - 0.2 * np.exp(eta[1]) * TIMES)
            sds = np.sqrt(0.3 + 0.04 * f**2)
            covariance = correlation * np.outer(sds, sds)
            return (y - f) @ np.linalg.solve(covariance, y - f) + np.linalg.slogdet(covariance)[1]

        assert ofv == pytest.approx(plain_laplace(inner, np.diag([0.3, 0.2]), eta), abs=1e-4)
    assert_gradient(objective, objective.population.theta * 1.05)


def test_laplace_warns_only_where_quadrature_disagrees():
    for kind, disagrees in (("bernoulli", True), ("poisson", False)):
        study = study_of(kind, (9.0, None), subjects=100)
        data = ad.simulate(study, seed=1).data
        result = ad.fit(study, data, method="laplace", estimate=False)
        gap = ad.fit(study, data, method="quadrature", estimate=False).ofv - result.ofv
        assert (
            warned(result, f"quadrature disagrees: at these values its objective is {abs(gap):.2f}")
            == disagrees
        )


def test_the_information_of_laplace_is_another_methods():
    study = study_of("bernoulli", (2.0, None), subjects=100)
    result = ad.evaluate(study, method="laplace")
    assert column(result, "se") == column(ad.evaluate(study, method="exact"), "se")
    assert warned(result, "that of exact")
    by_focei = ad.evaluate(oral(), method="focei", samples=64)
    assert column(ad.evaluate(oral(), method="laplace", samples=64), "se") == column(by_focei, "se")


@pytest.mark.parametrize(
    ("name", "ofv", "disagrees"), [("toenail", 1255.618, True), ("epilepsy", 1330.949, False)]
)
def test_laplace_agrees_with_lme4(name, ofv, disagrees):
    """The objectives are those of `glmer` with nAGQ = 1 and tolPwrss = 1e-13."""
    result = ad.fit(shared(f"outcomes/{name}.toml"), shared(f"outcomes/{name}.csv"), method="laplace")
    assert result.converged
    assert result.ofv == pytest.approx(ofv, abs=0.005)
    assert warned(result, "quadrature disagrees") == disagrees


@pytest.mark.parametrize(("kind", "method"), [("binomial", "laplace"), ("t", "focei")])
@pytest.mark.parametrize("variances", [(2.0, None), (2.0, 0.05)])
def test_the_gradient_at_a_variance_of_0_is_its_limit(kind, method, variances):
    study = study_of(kind, variances)
    objective = objective_of(study, method, ad.simulate(study, seed=1).data)
    names = objective.population.names
    theta = np.where([name.startswith("iiv_cov") for name in names], 0.0, objective.population.theta)
    is_of_a = np.array(names) == "iiv_var.A"
    limit = objective(np.where(is_of_a, 1e-6, theta)).gradient
    assert objective(np.where(is_of_a, 0.0, theta)).gradient == pytest.approx(limit, rel=1e-3)


def test_saem_has_no_cusp_at_a_variance_of_0():
    study = study_of("bernoulli", subjects=12)
    data = ad.simulate(study, seed=1).data
    sampled = objective_of(study, "saem", data)
    names = sampled.population.names
    at_0 = np.where(
        [name.startswith(("iiv_cov", "iiv_var.A")) for name in names], 0.0, sampled.population.theta
    )
    sampled(sampled.population.theta)
    assert sampled.refresh(at_0)
    place = names.index("iiv_var.A")
    expected = objective_of(study, "quadrature", data)(at_0).gradient[place]
    assert sampled(at_0).gradient[place] == pytest.approx(expected, abs=0.1)


def test_focei_takes_t_errors_with_their_expected_information():
    study = study_of("t", (2.0, None))
    data = ad.simulate(study, seed=1).data
    objective = objective_of(study, "focei", data)
    theta = objective.population.theta
    information = len(TIMES) * (8 + 1) / (8 + 3) / 4  # (df + 1) / (df + 3) over the squared scale

    def ofv_of(y):
        def inner(eta):
            return -2 * KINDS["t"][2](y, -0.5 + eta + 0.1 * TIMES).sum() + eta**2 / 2

        return optimize.minimize_scalar(inner).fun + np.log(1 + 2 * information)

    assert objective(theta).ofv == pytest.approx(sum(map(ofv_of, data.values)), abs=1e-4)
    assert_gradient(objective, theta * 1.05)
