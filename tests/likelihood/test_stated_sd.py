"""The linearised methods with an `sd` that is an expression, and with an upper limit of quantification."""

import numpy as np
import pytest
from scipy import stats
from support import thorough

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.moments.censored import censored_terms
from aggdesign.likelihood.moments.gaussian import Moments
from aggdesign.likelihood.registry import method_named
from aggdesign.population.population import Population

TIMES = [0, 0.5, 2, 6, 24]
A, P = 0.3, 0.2
DRAWS = Integration(samples=64)


def study_with(error, parameters=None, extra=""):
    model = {
        "equations": f"cp = 10 / V * (exp(-K * t) - exp(-2 * t))\nlevel = V * exp(-K * t)\n{extra}",
        "parameters": {
            "V": {"value": 2, "iiv_var": 0.1},
            "K": {"value": 0.1, "iiv_var": 0.2},
            **(parameters or {}),
        },
        "outputs": {"cp": error, "level": {"add_sd": 0.5, "fixed": ["add_sd"]}},
    }
    return ad.Study(model=model, arms=[{"subjects": 20, "samples": {"cp": TIMES, "level": [1]}}])


def information_of(study, method, fim="full"):
    population = Population(study.model)
    request = InformationRequest(population, population.theta, fim, DRAWS)
    return method_named(method).information(request, study.arms)[0].matrix


def same_error(form):
    """A study with `sd`, its twin with variances, and the slopes of the twin's theta in its own."""
    sd, extra, keys = form
    stated = study_with({"sd": sd}, {"A": {"value": A}, "P": {"value": P}}, extra)
    twin = study_with({"add_sd": A, "prop_sd": P, **keys})
    slopes = np.zeros((6, 6))
    slopes[range(6), [0, 1, 4, 5, 2, 3]] = [1, 1, 1, 1, 2 * A, 2 * P]
    return stated, twin, slopes


ROOT = ("sqrt(A^2 + (P*cp)^2)", "", {})
NAMED_ROOT = ("W", "R = A*A + P^2 * cp^2\nW = R^0.5", {})
SUM = ("A + P*cp", "", {"combine": "sd"})


@pytest.mark.parametrize("fim", ["block", "full"])
@pytest.mark.parametrize("method", ["fo", "foi", "foce", "focei"])
@pytest.mark.parametrize("form", [ROOT, thorough(SUM)])
def test_the_information_is_that_of_the_same_error_in_parts(form, method, fim):
    stated, twin, slopes = same_error(form)
    expected = slopes.T @ information_of(twin, method, fim) @ slopes
    assert information_of(stated, method, fim) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("method", ["fo", "foi", "foce", "focei"])
def test_so_is_the_information_over_times(method):
    stated, twin, slopes = same_error(ROOT)
    times = np.sort(np.random.default_rng(1).uniform(0, 24, (5, 4)))
    matrices = []
    for study in (stated, twin):
        population = Population(study.model)
        request = InformationRequest(population, population.theta, "block", Integration(samples=16))
        over_times = method_named(method).information_over_times(request, study.arms[0], (0, 24))
        matrices.append(over_times(np.array([0, 0, 1, 0]), times))
    assert matrices[0] == pytest.approx(slopes.T @ matrices[1] @ slopes, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("form", "method"), [(ROOT, "fo"), (NAMED_ROOT, "foi")])
def test_so_is_the_objective(form, method):
    stated, twin, slopes = same_error(form)
    trial = TrialSimulator(twin).draw(np.random.default_rng(2))
    evaluations = []
    for study in (stated, twin):
        population = Population(study.model)
        evaluations.append(method_named(method).objective(population, [trial], DRAWS)(population.theta))
    assert evaluations[0].ofv == pytest.approx(evaluations[1].ofv, rel=1e-10)
    assert evaluations[0].gradient == pytest.approx(evaluations[1].gradient @ slopes, rel=1e-8)


def test_an_sd_that_changes_with_time_has_its_closed_form():
    parameters = {"M": {"value": 3}, "S": {"value": 0.5}, "B": {"value": 0.1}}
    model = {"equations": "y = M", "parameters": parameters, "outputs": {"y": {"sd": "S * exp(B * t)"}}}
    study = ad.Study(model=model, arms=[{"subjects": 1, "samples": {"y": TIMES}}])
    times = np.array(TIMES)
    log_slopes = np.array([np.full(5, 1 / 0.5), times])
    expected = np.zeros((3, 3))
    expected[0, 0] = np.sum((0.5 * np.exp(0.1 * times)) ** -2)
    expected[1:, 1:] = 2 * log_slopes @ log_slopes.T
    assert information_of(study, "fo", "block") == pytest.approx(expected)


@pytest.mark.parametrize("method", ["fo", "focei"])
@pytest.mark.parametrize(
    ("error", "parameters", "message"),
    [
        ({"sd": "S"}, {"S": {"value": 1, "iiv_var": 0.1}}, "nothing of the variability of S.*exact"),
        ({"distribution": "t", "df": 4, "add_sd": 1}, {}, "the t distribution of cp.*exact"),
        ({"sd": "S - 0.1 * t"}, {"S": {"value": 1}}, "sd must be above 0, but at t = 24"),
    ],
)
def test_what_a_linearised_model_cannot_give_is_refused(error, parameters, message, method):
    with pytest.raises(InputError, match=message):
        information_of(study_with(error, parameters), method)


@pytest.mark.parametrize("error", [{"add_sd": 1, "fixed": ["add_sd"]}, {"sd": 1}])
def test_a_sample_counts_as_often_as_it_lies_between_its_limits(error):
    outputs = {"y": {**error, "lloq": 2, "uloq": 3.5}}
    model = {"equations": "y = M", "parameters": {"M": {"value": 3}}, "outputs": outputs}
    study = ad.Study(model=model, arms=[{"subjects": 1, "samples": {"y": [1]}}])
    assert information_of(study, "fo")[0, 0] == pytest.approx(stats.norm.cdf(0.5) - stats.norm.cdf(-1))


def test_jointly_normal_values_may_be_censored_on_either_side():
    variance = np.array([[2, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1.5]])
    residuals = np.array([[0.4, -0.3, 0.8]])
    sides = np.array([[0, 1, -1]])
    moments = Moments(np.zeros((1, 3)), variance[None], np.eye(3)[None], np.zeros((1, 3, 3, 3)))

    def terms_at(mean):
        return censored_terms(moments, np.zeros(1, np.int64), residuals - mean, sides)

    slopes = variance[1:, 0] / variance[0, 0]
    given = stats.multivariate_normal(slopes * 0.4, variance[1:, 1:] - np.outer(slopes, variance[0, 1:]))
    chance = given.cdf([-0.3, 30], lower_limit=[-30, 0.8])
    expected = 0.4**2 / 2 + np.log(2) - 2 * np.log(chance)
    assert terms_at(0).ofv[0] == pytest.approx(expected, abs=2e-3)
    differences = [(terms_at(step).ofv[0] - terms_at(-step).ofv[0]) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert terms_at(0).gradient[0] == pytest.approx(differences, rel=1e-4)


def test_fo_agrees_with_quadrature_on_a_linear_model_with_both_limits():
    parameters = {"M": {"value": 3, "iiv_var": 0.5, "distribution": "normal"}, "S": {"value": 0.5}}
    outputs = {"y": {"sd": "S * (1 + t)", "lloq": 2, "uloq": 4.5}}
    model = {"equations": "y = M + t", "parameters": parameters, "outputs": outputs}
    study = ad.Study(model=model, arms=[{"subjects": 30, "samples": {"y": [0, 1]}}])
    trial = TrialSimulator(study).draw(np.random.default_rng(3))
    is_twice_censored = trial.sides.all(axis=1)  # fo is exact for one censored value a subject
    trial.values[is_twice_censored, 0] = trial.limits[is_twice_censored, 0] = np.nan
    assert set(trial.sides.ravel().tolist()) == {-1, 0, 1}
    population = Population(study.model)
    evaluations = []
    for method in map(method_named, ("fo", "quadrature")):
        objective = method.objective(population, method.data_from(study.model, trial), Integration(nodes=15))
        evaluations.append(objective(population.theta))
    assert evaluations[0].ofv == pytest.approx(evaluations[1].ofv, abs=1e-4)
    assert evaluations[0].gradient == pytest.approx(evaluations[1].gradient, abs=1e-3)
