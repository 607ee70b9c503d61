"""The exact information of models that are not classical, against sums that use nothing of the package."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import aggdesign as ad
from aggdesign.assess.so_far import SubjectsSoFar
from aggdesign.assess.trials import population_of
from aggdesign.core.warnings import WarningKind
from aggdesign.errors import InputError
from aggdesign.likelihood.exact import reported
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.methods.exact import EXACT
from aggdesign.study.datasets import IndividualData

ROOT = Path(__file__).resolve().parents[2]
NORMALS = np.linspace(-7, 7, 57)
CHANCES = stats.norm.pdf(NORMALS) * 0.25
BERNOULLI = {"distribution": "bernoulli"}


def normal(value, **keys):
    return {"value": value, "distribution": "normal", **keys}


def study_of(equation, parameters, output, times, subjects=1):
    model = {"equations": f"y = {equation}", "parameters": parameters, "outputs": {"y": output}}
    return ad.Study(model=model, arms=[{"subjects": subjects, "samples": {"y": list(times)}}])


def logistic(times, of_level, of_slope, subjects=1):
    parameters = {"B": normal(-1, iiv_var=of_level), "S": normal(0.3, iiv_var=of_slope)}
    return study_of("expit(B + S * t)", parameters, BERNOULLI, times, subjects)


def by_differences(chances, theta):
    """From a function that gives the chance of every outcome. Forward steps let a variance be 0."""
    theta = np.array(theta, float)
    at_theta = chances(theta).ravel()
    slopes = [(chances(theta + step).ravel() - at_theta) / 1e-7 for step in 1e-7 * np.eye(len(theta))]
    return np.einsum("ik,jk,k->ij", slopes, slopes, 1 / np.maximum(at_theta, 1e-300))


def of_logistic(times, of_level, of_slope):
    outcomes = np.array(list(itertools.product((0, 1), repeat=len(times))))

    def chances(theta):
        levels = theta[0] + np.sqrt(theta[2]) * NORMALS[:, None, None]
        logits = (levels + (theta[1] + np.sqrt(theta[3]) * NORMALS[:, None]) * times).reshape(-1, len(times))
        logs = outcomes @ logits.T - np.logaddexp(0, logits).sum(axis=1)
        return np.exp(logs) @ np.outer(CHANCES, CHANCES).ravel()

    return by_differences(chances, [-1, 0.3, of_level, of_slope])


def assert_near(result, expected, tolerance):
    assert result.log_det == pytest.approx(np.linalg.slogdet(expected)[1], abs=2 * tolerance)
    assert result.uncertainty.errors == pytest.approx(
        np.sqrt(np.linalg.inv(expected).diagonal()), rel=tolerance
    )


def assert_within_its_error(result, expected):
    assert result.monte_carlo.samples > 0
    assert abs(result.log_det - np.linalg.slogdet(expected)[1]) < 4 * result.monte_carlo.log_det < 0.4
    errors = np.sqrt(np.linalg.inv(expected).diagonal())
    assert result.uncertainty.errors == pytest.approx(errors, rel=4 * result.monte_carlo.relative)


def request_for(study, effort):
    population = population_of(study)
    return InformationRequest(population, population.theta, "full", Integration(effort=effort))


@pytest.mark.parametrize(
    "name", ["binary", "counts", "dose-finding", "exposure-response", "ordered", "survival"]
)
def test_the_cases_are_within_the_error_that_is_reported(name):
    expected = json.loads((ROOT / "tests/reference/outcomes" / f"{name}.expected.json").read_text())
    result = ad.evaluate(ROOT / "examples/outcomes" / f"{name}.toml")
    error = result.monte_carlo
    assert (error is None) == (name in ("dose-finding", "survival"))
    assert abs(result.log_det - expected["log_det"]) < (min(3 * error.log_det, 0.03) if error else 2e-5)
    errors = [expected["se"][name] for name in result.uncertainty.names]
    assert result.uncertainty.errors == pytest.approx(
        errors, rel=min(3 * error.relative, 0.02) if error else 1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_listed_responses_with_replicates_and_variances_from_0_to_16(seed):
    generator = np.random.default_rng(seed)
    times = np.sort(generator.uniform(0, 8, 4)).round(2)[[0, 1, 1, 1, 2, 3]]
    variances = [16, 1, 0, 1e-9][seed], generator.uniform(0.01, 0.1)
    assert_near(ad.evaluate(logistic(times, *variances)), of_logistic(times, *variances), 1e-3)


def test_counts_with_a_random_level_are_pooled_and_lose_nothing():
    times = np.array([0.0, 1, 4])
    parameters = {"B": {"value": 3, "iiv_var": 0.2}, "S": normal(0.3)}

    def chances(theta):
        means = theta[0] * np.exp(np.sqrt(theta[2]) * NORMALS[:, None] - theta[1] * times)
        tables = stats.poisson.pmf(np.arange(45)[:, None], means.T[:, None])
        return np.einsum("ak,bk,ck,k->abc", *tables, CHANCES, optimize=True)

    result = ad.evaluate(study_of("B * exp(-S * t)", parameters, {"distribution": "poisson"}, times))
    assert_near(result, by_differences(chances, [3, 0.3, 0.2]), 5e-4)


def test_a_dispersion_has_its_true_information_without_random_effects():
    output = {"distribution": "negative-binomial", "dispersion": "K"}
    result = ad.evaluate(study_of("M", {"M": {"value": 300}, "K": {"value": 0.8}}, output, [1]))
    expected = by_differences(
        lambda p: stats.nbinom.pmf(np.arange(12000), 1 / p[1], 1 / (1 + p[0] * p[1])), [300, 0.8]
    )
    assert result.monte_carlo is None
    assert_near(result, expected, 1e-4)


def test_a_t_error_between_two_limits_without_random_effects():
    output = {"distribution": "t", "df": "N", "sd": "S", "lloq": 1.0, "uloq": 4.0}
    parameters = {"M": {"value": 2}, "S": {"value": 0.7}, "N": {"value": 3}}
    edges = np.array([-np.inf, *np.linspace(1, 4, 1500), np.inf])
    expected = by_differences(lambda p: np.diff(stats.t.cdf(edges, p[2], p[0], p[1])), [2, 0.7, 3])
    assert_near(ad.evaluate(study_of("M", parameters, output, [1])), expected, 1e-3)


@pytest.mark.parametrize("own_draws", [False, True])
def test_drawn_responses_agree_with_listed_ones(monkeypatch, own_draws):
    monkeypatch.setattr(reported, "_LISTING_COST", 0.0)
    if own_draws:
        monkeypatch.setattr(reported, "_nodes_at", lambda *_: None)
    times = np.arange(8.0)
    assert_within_its_error(ad.evaluate(logistic(times, 2, 0.1), samples=8192), of_logistic(times, 2, 0.1))


def polynomial():
    """Four random effects, one with no variance, and narrow posteriors. It is a linear mixed model."""
    times = np.linspace(0, 2.1, 8)
    variances = np.array([1, 0.5, 0.2, 0])
    parameters = {name: normal(1, iiv_var=variance) for name, variance in zip("ABCE", variances, strict=True)}
    study = study_of(
        "A + B * t + C * t^2 + E * t^3", {**parameters, "SD": {"value": 0.3}}, {"sd": "SD"}, times
    )
    powers = times[:, None] ** np.arange(4)
    precision = np.linalg.inv(powers * variances @ powers.T + 0.09 * np.eye(8))
    slopes = precision @ np.array([0.6 * np.eye(8), *(np.outer(power, power) for power in powers.T)])
    expected = np.zeros((9, 9))
    expected[:4, :4] = powers.T @ precision @ powers
    expected[4:, 4:] = np.einsum("pij,qji->pq", slopes, slopes) / 2
    return study, expected


def test_narrow_posteriors_and_a_variance_of_0():
    study, expected = polynomial()
    assert_within_its_error(ad.evaluate(study, samples=4096), expected)


@pytest.mark.thorough
def test_an_sd_with_a_random_effect_gives_skewed_posteriors_and_no_bias(monkeypatch):
    """The mean of four replicates and their sum of squares tell all."""
    monkeypatch.setattr(reported, "_nodes_at", lambda *_: None)
    means = np.linspace(-12, 12, 121)[:, None]
    squares = np.exp(np.linspace(-12, 7, 96))[:, None]

    def chances(theta):
        variances = theta[1] ** 2 * np.exp(2 * np.sqrt(theta[3]) * NORMALS)
        of_means = 0.2 * stats.norm.pdf(means, theta[0], np.sqrt(theta[2] + variances / 4))
        return of_means * CHANCES @ (0.2 * stats.chi2.pdf(squares / variances, 3) * squares / variances).T

    parameters = {"A": normal(1, iiv_var=1), "SD": {"value": 0.8, "iiv_var": 0.25}}
    result = ad.evaluate(study_of("A", parameters, {"sd": "SD"}, range(4)), samples=8192)
    assert_within_its_error(result, by_differences(chances, [1, 0.8, 1, 0.25]))


@pytest.mark.parametrize(("level", "is_warned"), [(0.5, True), (9, False)])
def test_a_distant_second_mode_gets_a_warning(level, is_warned):
    parameters = {name: normal(level, iiv_var=1) for name in "ABE"} | {"SD": {"value": 0.03}}
    study = study_of("A^2 + B * t + E * t^2", parameters, {"sd": "SD"}, range(4), 1000)
    assert any("two distant sets" in own for own in ad.evaluate(study, samples=256).warnings) == is_warned


def test_samples_and_a_seed_are_said_to_play_no_part_where_outcomes_are_listed():
    warnings = ad.evaluate(logistic([0, 2, 5], 1, 0.05), samples=100, seed=3).warnings
    unused = " ".join(own for own in warnings if own.kind is WarningKind.UNUSED_SETTING)
    assert "samples" in unused
    assert "seed" in unused


def test_a_step_that_moves_with_a_random_effect_gets_a_warning():
    onset = {"value": 3, "iiv_var": 0.3, "fixed": ["value", "iiv_var"]}
    study = study_of("expit(B + (t > T0))", {"B": normal(-1), "T0": onset}, BERNOULLI, [1, 4], 100)
    assert "jumps at a point that differs between subjects with T0" in ad.evaluate(study).warnings[0]


@pytest.mark.thorough
def test_the_error_of_the_strata_is_small_and_reported_for_a_steep_response():
    parameters = {"B": normal(-12), "S": normal(0.4)}
    model = {"equations": "y = expit(B + S * X)", "parameters": parameters, "outputs": {"y": BERNOULLI}}
    arm = {"subjects": 1, "samples": {"y": [1]}, "covariates": {"X": {"range": [0, 100]}}}
    result = ad.evaluate(ad.Study(model=model, arms=[arm]))
    rows = np.vander(np.arange(0.05, 100, 0.1), 2, increasing=True)
    chances = special.expit(rows @ [-12, 0.4])
    expected = np.linalg.slogdet(rows.T * chances * (1 - chances) @ rows / len(rows))[1]
    assert abs(result.log_det - expected) < 2 * result.monte_carlo.log_det < 0.008


def test_common_random_numbers_give_the_exact_information_and_its_differences():
    study = logistic(np.arange(8.0), 2, 0.1)
    times = np.array([np.arange(8.0), [*range(7), 10]])
    over_times = EXACT.information_over_times(request_for(study, "drawn"), study.arms[0], (0, 10))
    over_times._plans[(0,) * 8] = over_times.plan._replace(depth=None)
    found = np.linalg.slogdet(over_times(np.zeros(8, np.int64), times))[1]
    expected = np.linalg.slogdet([of_logistic(own, 2, 0.1) for own in times])[1]
    assert found == pytest.approx(expected, abs=0.1)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.1)


def test_the_approximation_of_a_search_is_exact_for_a_linear_model():
    study, expected = polynomial()
    request = request_for(study, "rough")
    assert EXACT.is_approximate(request, study.arms[0])
    assert EXACT.information(request, study.arms)[0].matrix == pytest.approx(expected, rel=5e-3, abs=1e-4)


@pytest.mark.thorough
def test_the_reported_error_is_the_scatter_between_seeds():
    study, expected = polynomial()
    results = [ad.evaluate(study, samples=2048, seed=seed) for seed in range(16)]
    errors = [(own.log_det - np.linalg.slogdet(expected)[1]) / own.monte_carlo.log_det for own in results]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.7


def test_a_search_gets_the_same_information_and_its_slope_in_time():
    study = logistic([0, 2, 5], 1, 0.05)
    over_times = EXACT.information_over_times(request_for(study, "search"), study.arms[0], (0, 10))
    designs = np.array([[7.0, 0, 0, 3], [7.001, 0, 0, 3]])
    found = np.linalg.slogdet(over_times(np.zeros(4, np.int64), designs))[1]
    expected = np.linalg.slogdet([of_logistic(times, 1, 0.05) for times in designs])[1]
    assert found == pytest.approx(expected, abs=0.01)
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=0.05)


def test_a_probability_above_1_in_some_subjects_gives_no_number():
    study = study_of("P * t", {"P": {"value": 0.1, "iiv_var": 0.2}}, BERNOULLI, [1, 5])
    with pytest.raises(InputError, match=r"from 0 to 1, but at t = 5 a subject, one of about 6"):
        ad.evaluate(study)
    over_times = EXACT.information_over_times(request_for(study, "rough"), study.arms[0], (0, 5))
    matrices = over_times(np.zeros(2, np.int64), np.array([[0.5, 1], [1, 5]]))
    assert np.isfinite(matrices).all(axis=(1, 2)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("subjects", "words"), [(50, "in 8% of trials"), (120, "about 6 subjects"), (400, None)]
)
def test_few_responses_get_a_warning(subjects, words):
    study = study_of("expit(B)", {"B": normal(special.logit(0.05))}, BERNOULLI, [1], subjects)
    warnings = [own for own in ad.evaluate(study).warnings if own.kind is WarningKind.SEPARATION]
    assert [words in own for own in warnings] == ([True] if words else [])


def test_the_sample_that_helps_most_is_judged_by_the_exact_information():
    parameters = {"B": normal(-1), "S": normal(0.1)}
    result = ad.evaluate(study_of("expit(B + S * t)", parameters, BERNOULLI, [0, 2], 100))
    rows = np.array([[1, 0], [1, 2], [1, 4]])
    chances = special.expit(rows @ [-1, 0.1])
    error = np.sqrt(np.linalg.inv(100 * rows.T * chances * (1 - chances) @ rows)[1, 1])
    assert f"y at t = 4 h, which would leave about {1000 * error:.0f}%" in result.warnings[0]


@pytest.mark.parametrize("at_the_end", [0.0, 1.0])
def test_a_first_event_does_not_shorten_the_follow_up_of_subjects_so_far(at_the_end):
    study = study_of("H", {"H": {"value": 0.1}}, {"distribution": "hazard"}, [10])
    schedules = tuple(study.arms[0].schedule_at(["y"], [time]) for time in (10, 2))
    records = IndividualData(schedules, np.arange(2), np.array([[at_the_end], [1.0]]), None)
    found = SubjectsSoFar([records], study.model).information(study.model, EXACT, "full", Integration())
    assert found[0, 0] == pytest.approx(2 * (1 - np.exp(-1)) / 0.1**2, rel=1e-4)
