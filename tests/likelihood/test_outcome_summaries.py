"""Fits to published proportions, mean counts and mean scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import differences, example, thorough, warned

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.likelihood.method import InformationRequest, Integration
from aggdesign.likelihood.methods.aggregate_gh import AGGREGATE_GH
from aggdesign.likelihood.moments.outcomes.means import Reported, mean_terms
from aggdesign.population.population import Population

DOSES = [0, 5, 10, 20, 40]
SIZES = [12, 30, 25, 40, 9]
RESPONDERS = [0, 7, 11, 31, 9]
EVENTS = [41, 66, 37, 20, 0]

MIXED = """
level = B0 + SLOPE * t
response = expit(level)
doses = expit(level)
count = BASE * exp(0.3 * level)
burst = BASE * exp(0.3 * level)
P1 = expit(level + 1)
P2 = expit(level - 1)
marker = BASE + level
"""
OUTPUTS = {
    "response": {"distribution": "bernoulli"},
    "doses": {"distribution": "binomial", "trials": 5},
    "count": {"distribution": "poisson"},
    "burst": {"distribution": "negative-binomial", "dispersion": "K"},
    "score": {"distribution": "ordered", "cumulative": ["P1", "P2"]},
    "marker": {"sd": "K * BASE"},
}


def normal(value, **keys):
    return {"value": value, "distribution": "normal", **keys}


def mixed(subjects=60):
    parameters = {
        "B0": normal(-0.5, iiv_var=1.2),
        "SLOPE": normal(0.3),
        "BASE": {"value": 3, "iiv_var": 0.1},
        "K": {"value": 0.3},
    }
    model = ad.Model(equations=MIXED, parameters=parameters, outputs=OUTPUTS)
    return ad.Study(model, [ad.Arm(name="all", subjects=subjects, samples=dict.fromkeys(OUTPUTS, (0, 4)))])


def regression(equation, output, first=None, arms=()):
    parameters = {"A": first or normal(0.1), "B": normal(0.01)}
    model = ad.Model(equations=f"y = {equation}", parameters=parameters, outputs={"y": output})
    return ad.Study(model, arms)


# Estimates, standard errors and -2 log-likelihood from glm in R 4.2.2.
@pytest.mark.parametrize(
    ("equation", "output", "columns", "of_glm"),
    [
        (
            "expit(A + B * t)",
            {"distribution": "bernoulli"},
            {"mean": np.divide(RESPONDERS, SIZES)},
            (-2.252169375, 0.1813116513, 0.4598290405, 0.03387514888, 14.03481016),
        ),
        (
            "1 - exp(-exp(A + B * t))",
            {"distribution": "bernoulli"},
            {"responders": RESPONDERS},
            (-2.027487995, 0.1238507901, 0.3794385011, 0.02323715905, 14.8808767),
        ),
        (
            "exp(A + B * t)",
            {"distribution": "poisson"},
            {"events": EVENTS},
            (1.280052917, -0.09793055522, 0.1127521924, 0.01212641329, 23.58284024),
        ),
        (
            "expit(A + B * t)",
            {"distribution": "binomial", "trials": 4},
            {"events": EVENTS},
            (1.179828692, -0.163584026, 0.1961203845, 0.01756529634, 22.54865628),
        ),
    ],
)
def test_without_random_effects_a_fit_is_glm(equation, output, columns, of_glm):
    table = pd.DataFrame({"study": list("abcde"), "time": DOSES, "n": SIZES, **columns})
    fit = ad.fit(regression(equation, output), table)
    assert [*fit.uncertainty.values, *fit.uncertainty.errors, fit.ofv] == pytest.approx(of_glm, rel=2e-4)


def test_the_sd_of_a_poisson_count_changes_nothing_without_random_effects():
    table = pd.DataFrame({"time": DOSES, "n": SIZES, "events": EVENTS, "sd": [3, 1, 2, 0.5, 0]})
    fit = ad.fit(regression("exp(A + B * t)", {"distribution": "poisson"}), table, method="aggregate-mc")
    assert fit.uncertainty.values == pytest.approx([1.280052917, -0.09793055522], rel=2e-4)
    assert fit.uncertainty.errors == pytest.approx([0.1127521924, 0.01212641329], rel=2e-4)


def test_a_proportion_is_binomial_in_the_chance_over_random_effects_and_covariates():
    arm = ad.Arm(name="a", subjects=9, covariates={"X": {"mean": 1, "sd": 1}}, samples={"y": [1]})
    study = regression("expit(A + B * 100 * X)", {"distribution": "bernoulli"}, normal(1, iiv_var=16), [arm])
    table = pd.DataFrame({"study": ["a"], "time": [1], "responders": ["31/50"]})
    chance = integrate.quad(lambda z: special.expit(2 + 17**0.5 * z) * stats.norm.pdf(z), -9, 9)[0]
    fit = ad.fit(study, table, estimate=False)
    assert fit.ofv == pytest.approx(-2 * stats.binom.logpmf(31, 50, chance), abs=1e-3)
    assert warned(fit, "cannot tell iiv_var.A")
    assert not warned(fit, "pools subjects")


def test_a_total_count_is_negative_binomial_at_any_dispersion():
    rng = np.random.default_rng(1)
    mean = np.exp(rng.uniform(-2, 6, 200))
    dispersion = 10 ** rng.uniform(-5, 1, 200)
    sizes = rng.integers(1, 300, 200).astype(float)
    totals = rng.poisson(mean * sizes)
    reported = Reported(totals / sizes, sizes, mean, mean + dispersion * mean**2, np.full(200, np.inf))
    expected = -2 * stats.nbinom.logpmf(totals, sizes / dispersion, 1 / (1 + dispersion * mean))
    assert mean_terms(reported).loss == pytest.approx(expected, abs=1e-5)


def spreads_of(summary, kind):
    if kind == "covariances":
        return summary
    variance = summary.variance if kind == "sds" else np.full_like(summary.variance, np.nan)
    return replace(summary, covariance=None, variance=variance)


def with_spreads(data, kind):
    return replace(data, summaries=tuple(spreads_of(summary, kind) for summary in data.summaries))


@pytest.mark.parametrize("kind", ["means", "sds", "covariances"])
def test_the_gradient_is_that_of_the_objective(kind):
    study = mixed()
    data = with_spreads(ad.simulate(study, aggregate=True).data, kind)
    likelihood = ad.aggregate_likelihood(study, data, method="aggregate-gh", nodes=8)
    point = likelihood.values * 1.1
    assert likelihood.gradient(point) == pytest.approx(differences(likelihood, point), rel=1e-5)


def test_expected_summaries_are_written_and_give_back_the_model(tmp_path):
    study = mixed(400)
    ad.simulate(study, expected=True, out=tmp_path / "expected.csv", jobs=1)
    fit = ad.fit(study, tmp_path / "expected.csv", method="aggregate-gh", nodes=12)
    assert fit.uncertainty.values == pytest.approx([-0.5, 0.3, 3, 0.3, 1.2, 0.1], rel=0.01)
    assert not warned(fit, "cannot tell")


@pytest.mark.parametrize("kind", [thorough("means"), thorough("sds"), thorough("covariances")])
def test_the_sandwich_has_the_scatter_of_simulated_gradients(kind):
    """Without covariances, the second visit has half of the subjects."""
    study = mixed(200)
    data = ad.simulate(study, aggregate=True).data
    (layout,) = data.summaries
    is_late = np.array([sample.time > 0 for sample in layout.schedule.samples])
    counts = np.where(is_late & (kind != "covariances"), 100.0, 200.0)
    trials = ad.simulate(mixed(200 * 200)).data.values.reshape(200, 200, -1)
    objectives = []
    for values in trials:
        values = np.where(np.arange(200)[:, None] < counts, values, np.nan)
        moments = {"mean": np.nanmean(values, 0), "variance": np.nanvar(values, 0)}
        summary = replace(layout, **moments, covariance=np.cov(values.T, ddof=0), counts=counts)
        data = replace(data, summaries=(spreads_of(summary, kind),))
        if not objectives:
            first = ad.fit(study, data, method="aggregate-gh", nodes=7, estimate=False).objective
        objectives.append(first.with_data([data]))
    theta = first.population.theta
    gradients = np.array([objective(theta).gradient for objective in objectives])
    sds = np.sqrt(first.score_covariance(theta).diagonal())
    assert gradients.std(axis=0) == pytest.approx(sds, rel=0.15)
    assert np.abs(gradients.mean(axis=0) / sds).max() < 0.25


def test_a_stated_sd_is_the_proportional_error_that_it_spells_out():
    def study(output, **extra):
        parameters = {"A": {"value": 5, "iiv_var": 0.2}, "B": {"value": 0.2}, **extra}
        model = ad.Model(equations="y = A * exp(-B * t)", parameters=parameters, outputs={"y": output})
        return ad.Study(model, [ad.Arm(subjects=30, samples={"y": [0, 2, 7]})])

    stated = study({"sd": "sqrt(S) * y"}, S={"value": 0.04})
    classical = study({"prop_var": 0.04})
    data = ad.simulate(classical, aggregate=True)
    options = {"method": "aggregate-gh", "nodes": 9}
    assert ad.fit(stated, data, **options).ofv == pytest.approx(ad.fit(classical, data, **options).ofv)
    of_stated, of_classical = (ad.evaluate(each, fim="full", **options) for each in (stated, classical))
    assert of_stated.uncertainty.log_det == pytest.approx(of_classical.uncertainty.log_det)
    of_stated, of_classical = (ad.evaluate(each, fim="block", **options) for each in (stated, classical))
    assert of_stated.uncertainty.log_det == pytest.approx(of_classical.uncertainty.log_det)
    matrices = []
    for each in (stated, classical):
        population = Population(each.model)
        request = InformationRequest(population, population.theta, "full", Integration(nodes=9))
        over_times = AGGREGATE_GH.information_over_times(request, each.arms[0], (0, 8))
        matrices.append(over_times(np.zeros(3, np.int64), np.array([[0.5, 3.3, 6]]))[0])
    assert np.linalg.det(matrices[0]) == pytest.approx(np.linalg.det(matrices[1]), rel=1e-3)


@pytest.mark.parametrize(("sd", "is_untold"), [(np.nan, True), (0.9, False)])
def test_mean_scores_cannot_tell_the_steps_between_categories_without_sds(sd, is_untold):
    model = example("outcomes/ordered").model
    model = model.replace(parameters={**model.parameters, "A1": normal(3)})
    table = pd.DataFrame({"time": [0, 1, 4, 12], "n": 80, "mean": [2.1, 1.5, 0.9, 0.6], "sd": sd})
    assert bool(warned(ad.fit(model, table, estimate=False), "cannot tell")) == is_untold


def test_the_example_is_fitted_near_the_values_that_made_it():
    study = example("outcomes/published")
    fit = ad.fit(study, study.source.replace(".toml", ".csv"), nodes=10)
    misses = fit.uncertainty.values - [-1.5, 2.5, 20, 4, 0.8, 0.25]
    assert np.abs(misses / fit.uncertainty.errors).max() < 2.5


def test_what_cannot_be_done_is_refused_by_name():
    with pytest.raises(InputError, match="aggregate-mc gives no information for the bernoulli"):
        ad.evaluate(example("outcomes/binary"), method="aggregate-mc")
    with pytest.raises(InputError, match="aggregate-irmc cannot take the bernoulli"):
        ad.aggregate_likelihood(example("outcomes/binary"), method="aggregate-irmc")
    with pytest.raises(InputError, match="is a hazard"):
        ad.simulate(example("outcomes/survival"), expected=True)


def test_a_mean_that_the_model_cannot_give_is_refused_with_its_row():
    table = pd.DataFrame({"time": [1, 0], "n": 10, "mean": [0.2, 0.1]})
    with pytest.raises(InputError, match=r"row 3.*cannot give"):
        ad.fit(regression("(A + B) * t", {"distribution": "bernoulli"}), table, method="aggregate-mc")
    with pytest.raises(InputError, match="A probability must lie from 0 to 1"):
        ad.fit(regression("A + B + t", {"distribution": "bernoulli"}), table, method="aggregate-mc")
