"""Residuals, predictive checks and shrinkage for responses, counts, scores and events."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit
from support import oral, thorough

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.estimate.predictive.continuous import predictive_checks
from aggdesign.estimate.predictive.outcomes import outcome_checks

TIMES = np.array([1.0, 2, 4])


def study_of(equations, output, variance=2.0, subjects=30, times=TIMES):
    parameters = {"A": {"value": -0.5, "distribution": "normal", "iiv_var": variance}}
    model = ad.Model(equations, parameters=parameters, outputs={"y": output})
    return ad.Study(model, [{"subjects": subjects, "samples": {"y": list(times)}}])


def at_own_values(study, method="laplace"):
    return ad.fit(study, ad.simulate(study, seed=1).data, method=method, estimate=False)


def test_successes_have_expected_counts_and_pearson_residuals():
    result = at_own_values(study_of("y = expit(A + t / 4)", {"distribution": "binomial", "trials": 9}))
    columns = result.diagnostics.columns
    chances = expit(-0.5 + result.diagnostics.etas["eta.A"][:, None] + TIMES / 4)
    assert columns["PRED"][0] == pytest.approx(9 * expit(-0.5 + TIMES / 4))
    assert columns["IPRED"] == pytest.approx(9 * chances)
    assert columns["IWRES"] == pytest.approx((columns["DV"] - 9 * chances) / stats.binom.std(9, chances))
    assert np.isnan(columns["CWRES"]).all()
    assert list(result.to_dict()["shrinkage"]) == ["eta.A"]


@pytest.mark.parametrize("repeated", [False, True])
def test_events_have_martingale_residuals_and_laplace_has_its_closed_form(repeated):
    output = {"distribution": "hazard", "repeated": repeated}
    result = at_own_values(study_of("y = exp(A) * t", output, 0.5, times=[2.0]))
    diagnostics = result.diagnostics
    data = diagnostics.observations
    times = np.where(np.isnan(data.values), 0.0, data.samples.times[data.schedule_of])
    events = np.nansum(data.values, axis=1)
    etas = diagnostics.etas["eta.A"]
    expected = np.exp(-0.5 + etas) * times.max(axis=1) ** 2 / 2
    assert diagnostics.martingales["martingale.y"] == pytest.approx(events - expected, abs=1e-5)
    assert events - expected == pytest.approx(etas / 0.5, abs=1e-3)  # So it is at the mode.
    assert np.isnan(diagnostics.columns["IWRES"]).all()

    log_hazards = events * (-0.5 + etas) + np.log(np.where(data.values == 1, times, 1.0)).sum(axis=1)
    by_subject = 2 * (expected - log_hazards) + etas**2 / 0.5 + np.log(1 + 0.5 * expected)
    assert result.ofv == pytest.approx(by_subject.sum(), abs=1e-3)


def test_a_stated_sd_has_the_residuals_and_shrinkage_of_the_equivalent_errors():
    usual = oral(error={"prop_sd": 0.15, "add_sd": 0.3}, arm={"subjects": 6})
    stated = oral(error={"sd": "sqrt(0.09 + 0.0225 * cp^2)"}, arm={"subjects": 6})
    found = at_own_values(stated, "focei").diagnostics.columns
    for name, column in at_own_values(usual, "focei").diagnostics.columns.items():
        assert found[name] == pytest.approx(column, abs=2e-3), name
    assert ad.shrinkage(stated).shrinkage == pytest.approx(ad.shrinkage(usual).shrinkage)


def test_a_score_leaves_the_residuals_of_a_concentration_alone():
    usual = oral(arm={"subjects": 6})
    outputs = {**usual.model.outputs, "y": {"distribution": "ordered", "cumulative": ["P1", "P2"]}}
    equations = f"{usual.model.equations}\nP1 = expit(cp)\nP2 = expit(cp - 5)"
    model = ad.Model(equations, parameters=usual.model.parameters, outputs=outputs)
    data = ad.simulate(usual, seed=1).data
    expected = ad.fit(usual, data, method="laplace", estimate=False).diagnostics.columns
    found = ad.fit(usual.replace(model=model), data, method="laplace", estimate=False).diagnostics.columns
    for name, column in expected.items():
        assert found[name] == pytest.approx(column, abs=2e-3), name


def test_the_predictive_check_of_scores():
    output = {"distribution": "ordered", "cumulative": ["P1", "P2"]}
    result = at_own_values(study_of("P1 = expit(A + t)\nP2 = expit(A + t - 2)", output, None, subjects=200))
    data = result.diagnostics.observations
    theta = result.uncertainty.values
    assert not list(predictive_checks(data, theta, 0))
    (check,) = outcome_checks(data, theta, 0)
    assert check.centres == pytest.approx(TIMES)
    assert check.means == pytest.approx(data.values.mean(axis=0))
    assert check.shares[:, 1] == pytest.approx((data.values == 1).mean(axis=0))
    ends = stats.binom.ppf([0.025, 0.975], 200, expit(TIMES - 2.5)[:, None]) / 200
    assert check.simulated_shares[:, 2] == pytest.approx(ends, abs=0.021)


def test_the_predictive_check_keeps_within_an_upper_limit():
    result = at_own_values(oral(error={"prop_var": 0.01, "uloq": 7}), "focei")
    (check,) = predictive_checks(result.diagnostics.observations, result.uncertainty.values, 0)
    assert check.simulated.max() == 7
    assert check.simulated.min() < 1


def test_the_shrinkage_of_responses_is_that_of_all_their_patterns():
    etas = np.linspace(-20, 20, 401)
    chances = []
    modes = []
    for pattern in itertools.product((0, 1), repeat=len(TIMES)):

        def log_density(eta, pattern=pattern):
            of_data = stats.bernoulli.logpmf(pattern, expit(-0.5 + np.add.outer(eta, TIMES / 4))).sum(axis=-1)
            return of_data + stats.norm.logpdf(eta, scale=3)

        chances.append(0.1 * np.exp(log_density(etas)).sum())
        modes.append(optimize.minimize_scalar(lambda eta, of=log_density: -of(eta)).x)
    expected = 1 - np.cov(modes, aweights=chances, bias=True) / 9
    answer = ad.shrinkage(study_of("y = expit(A + t / 4)", {"distribution": "bernoulli"}, 9.0))
    assert answer.shrinkage["iiv_var.A"] == pytest.approx(expected, abs=0.005)
    assert "simulated subjects" in answer.sentence


@pytest.mark.parametrize(
    "output", [{"distribution": "binomial", "trials": 5}, thorough({"distribution": "bernoulli"})]
)
def test_the_best_sample_of_a_response_is_at_even_odds(output):
    study = study_of("y = expit(A + t / 4)", output).replace(optimize={"times": [0, 10]})
    (best,) = ad.shrinkage(study, best=1).best
    assert best["samples"]["y"] == pytest.approx([2], abs=0.02)


def test_the_best_samples_are_refused_for_events():
    with pytest.raises(InputError, match="with the events of y"):
        ad.shrinkage(study_of("y = exp(A)", {"distribution": "hazard"}), best=1)
