"""Simulated trials, and their prediction, against an independent calculation and against each other."""

import numpy as np
import pandas as pd
import pytest
from support import column, example, expected, oral, thorough, warned, with_times

import aggdesign as ad
from aggdesign.assess.prediction import predict

REFERENCE_TRIALS = 2000
NO_BOOTSTRAP = {"resamples": 100}
"""For tests that do not read the interval of the empirical criterion."""


@pytest.mark.parametrize(
    ("name", "replicates"), [("three-as-two", 600), ("transit", 100), thorough("transit", 600)]
)
def test_an_sse_reproduces_the_reference(name, replicates):
    case = expected(f"cases/{name}")
    simulated = ad.sse(example(name), replicates=replicates, **NO_BOOTSTRAP).to_dict()["parameters"]
    assert simulated.keys() == case["sse_sd"].keys()
    for key, sd in case["sse_sd"].items():
        found = simulated[key]
        error_of_mean = np.hypot(found["mean_mcse"], sd / REFERENCE_TRIALS**0.5)
        assert found["mean"] == pytest.approx(case["sse_mean"][key], abs=4 * error_of_mean + 1e-15)
        assert found["sd"] == pytest.approx(sd, abs=4 * 1.15 * found["sd_mcse"] + 1e-15)


@pytest.mark.parametrize("name", ["transit", "three-as-two"])
def test_predict_reproduces_the_reference(name):
    case = expected(f"cases/{name}")
    predicted = ad.predict(example(name)).to_dict()["parameters"]
    well_determined = {key: sd for key, sd in case["sse_sd"].items() if sd < 0.5 * case["sse_mean"][key]}
    assert len(well_determined) > 4
    for key, sd in well_determined.items():
        assert predicted[key]["sd"] == pytest.approx(sd, rel=0.15)
        assert predicted[key]["mean"] == pytest.approx(case["sse_mean"][key], abs=0.25 * sd)


@pytest.mark.thorough
def test_a_reference_value_that_a_rich_design_cannot_determine_is_named():
    study = example("transit")
    assert not warned(ad.sse(study, "fo", 4), "cannot determine")
    found = ad.sse(study, "aggregate-mc", 4, samples=512)  # the rich fit drives CL towards 0
    assert warned(found, "cannot determine CL")


@pytest.mark.thorough
def test_predict_notices_weak_identification(monkeypatch):
    monkeypatch.setattr(
        predict, "REFITS", 32
    )  # They follow the verdict, and their figures are not read here.
    found = ad.predict(example("transit-slow"))
    assert found.to_dict()["basis"] == "resampled"
    assert warned(found, "formula fails")


@pytest.mark.parametrize("method", ["fo", "focei"])
def test_predict_agrees_with_an_sse_of_the_true_model(method):
    predicted = ad.predict(oral(), method)
    simulated = ad.sse(oral(), method, 1500, **NO_BOOTSTRAP)
    assert column(predicted, "sd") == pytest.approx(column(simulated, "sd"), rel=0.15)
    for name, sd in column(simulated, "sd").items():
        assert column(predicted, "mean")[name] == pytest.approx(
            column(simulated, "mean")[name], abs=0.25 * sd
        )
    if method == "focei":
        assert predicted.to_dict()["basis"] == "asymptotic"
        assert 90 < column(simulated, "coverage")["CL"] < 97


@pytest.mark.parametrize("replicates", [16, thorough(600)])
def test_the_exact_information_agrees_with_a_saem_sse(replicates):
    """Within 10% for 600 trials, which is 3.5 Monte Carlo errors of an SD, and as many errors for fewer."""
    errors = column(ad.evaluate(oral(), "exact", "full"), "se")
    simulated = column(ad.sse(oral(), "saem", replicates, samples=64, **NO_BOOTSTRAP), "sd")
    for name in ("CL", "V", "KA"):
        assert errors[name] == pytest.approx(simulated[name], rel=0.1 * (600 / replicates) ** 0.5)


def test_a_saved_run_that_would_come_out_otherwise_today_is_warned_of(tmp_path):
    ad.sse(oral(), "focei", 4, tmp_path / "run", jobs=1)
    assert not warned(ad.sse(oral(), "focei", 6, tmp_path / "run", jobs=1), "saved replicates differ")
    ad.sse(oral(arm={"subjects": 20}), "focei", 4, tmp_path / "other", jobs=1)
    (tmp_path / "other" / "replicates.csv").replace(tmp_path / "run" / "replicates.csv")
    assert warned(ad.sse(oral(), "focei", 6, tmp_path / "run", jobs=1), "saved replicates differ")


def test_robustness_mode_draws_true_values_and_corrects_for_them():
    found = ad.sse(oral(), "focei", 200, robust=True, **NO_BOOTSTRAP)
    truths = found.to_frame("replicates")["start.CL"]
    assert 0.075 <= truths.min() < 0.09
    assert 0.28 < truths.max() <= 0.3
    assert column(found, "sd")["CL"] < 0.3 * truths.std()


def test_compare_finds_a_real_difference():
    designs = {"poor": with_times(oral(), [0.5, 6, 24, 36]), "good": oral()}
    found = ad.compare(designs, method="focei", replicates=200).to_dict()
    assert found["best"] == "good"
    assert found["differs"]


@pytest.mark.parametrize(("seeds", "most_alarms"), [(1, 0), thorough(12, 2)])
def test_compare_seldom_takes_monte_carlo_error_for_a_difference(seeds, most_alarms):
    """Each comparison has a 5% chance of a false alarm."""
    same = with_times(oral(), [120, 72, 36, 24, 6, 2, 1, 0.5])  # in another order, so with other errors
    runs = (ad.compare(oral(), same, method="focei", replicates=100, seed=seed) for seed in range(seeds))
    assert sum(run.to_dict()["differs"] for run in runs) <= most_alarms


def test_the_empirical_d_criterion_of_a_table():
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(400, 3)) * [1, 2, 3], columns=["CL", "V", "KA"]
    )
    value, low, high = ad.empirical_d(table).criterion
    assert value == pytest.approx(np.linalg.det(table.cov()) ** (-1 / 3))
    assert np.log(high / low) == pytest.approx(2 * 1.96 * (2 / 3 / 400) ** 0.5, rel=0.15)
    psn = pd.concat(
        [
            pd.DataFrame({"model": range(400), "minimization_successful": 1, "ofv": table.CL**2}),
            table,
            table.add_prefix("se") ** 2,
        ],
        axis=1,
    )
    assert ad.empirical_d(psn).criterion.value == pytest.approx(np.linalg.det(table[1:].cov()) ** (-1 / 3))


def test_the_interval_of_few_estimates_holds_their_criterion():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 19))).add_prefix("P")
    value, low, high = ad.empirical_d(table, resamples=500).criterion
    assert low < value < high
