"""Sample size, shrinkage, power, windows and dropout, against PopED and direct simulation."""

import numpy as np
import pytest
from support import column, example, expected, oral, with_times

import aggdesign as ad


def test_the_sample_size_is_the_smallest_that_meets_the_target():
    subjects = ad.sample_size(oral(), rse=10).subjects
    errors = [column(ad.evaluate(oral(arm={"subjects": n})), "rse")["KA"] for n in (subjects - 1, subjects)]
    assert errors[0] > 10 >= errors[1]


def test_shrinkage_agrees_with_poped():
    reference = expected("cases/warfarin")["shrinkage"]["values"]
    assert ad.shrinkage(example("warfarin")).shrinkage == pytest.approx(reference, rel=1e-4)


def test_the_best_sample_for_one_patient_beats_every_other_time():
    study = example("warfarin-stromberg")
    best = ad.shrinkage(study, best=1, parameters=["CL"]).best[0]["shrinkage"]["iiv_var.CL"]
    others = [ad.shrinkage(with_times(study, [t])).shrinkage["iiv_var.CL"] for t in np.linspace(1, 120, 30)]
    assert best <= min(others) + 1e-6


def two_groups():
    effect = {"B": {"value": 0.11, "distribution": "normal"}}
    study = oral("f(depot) = exp(B * SEX)", effect, arm={"covariates": {"SEX": 0}, "subjects": 20})
    return study.replace(arms=[study.arms[0], study.arms[0].replace(covariates={"SEX": 1})])


def without_the_effect(study):
    return study.replace(model=study.model.replace(parameters={**study.model.parameters, "B": 0}))


@pytest.mark.thorough
def test_power_agrees_with_simulated_trials():
    study = two_groups()
    reduced = without_the_effect(study)
    rejected = {"wald": [], "lrt": []}
    for seed in range(600):
        trial = ad.simulate(study, seed=seed)
        full = ad.fit(study, trial, errors="r")
        ratio_test = ad.likelihood_ratio_test(full, ad.fit(reduced, trial, errors="none"))
        rse = dict(zip(full.uncertainty.names, full.uncertainty.relative_errors, strict=True))
        rejected["wald"].append(rse["B"] < 100 / 1.96)
        rejected["lrt"].append(ratio_test.p_value < 0.05)
    for test, outcomes in rejected.items():
        power = ad.power(study, {"B": 0}, test=test).power
        assert power == pytest.approx(np.mean(outcomes), abs=0.05)


@pytest.mark.parametrize("test", ["wald", "lrt"])
def test_the_arms_that_power_names_just_reach_its_target(test):
    study = two_groups()
    found = ad.power(study, {"B": 0}, test=test)
    arms = [arm.replace(subjects=size) for arm, size in zip(study.arms, found.arms, strict=True)]
    assert 0.8 <= ad.power(study.replace(arms=arms), {"B": 0}, test=test).power < 0.83
    if test == "lrt":
        assert ad.power(study, reduced=without_the_effect(study)).power == pytest.approx(found.power)


def efficiency_of(study, schedules):
    arms = [
        study.arms[0].replace(subjects=1, samples={"cp": list(times)}) for times in schedules if len(times)
    ]
    per_subject = ad.evaluate(study.replace(arms=arms)).d_criterion / len(schedules)
    return per_subject * study.arms[0].subjects / ad.evaluate(study).d_criterion


def test_windows_keep_their_efficiency_in_a_direct_simulation():
    study = ad.optimize(example("warfarin-stromberg")).study
    found = ad.windows(study, 0.97)
    low, high = (np.array([window[key] for window in found.windows]) for key in ("low", "high"))
    assert found.efficiency == pytest.approx(0.97, abs=1e-3)
    assert efficiency_of(study, np.random.default_rng(0).uniform(low, high, (900, 8))) == pytest.approx(
        0.97, abs=0.004
    )


def test_dropout_agrees_with_a_direct_simulation():
    study = example("warfarin-stromberg")
    rng = np.random.default_rng(0)
    times = np.array(study.arms[0].samples["cp"])
    kept = (rng.random((1000, 8)) > 0.15) & (times < rng.exponential(-120 / np.log(0.7), (1000, 1)))
    assert ad.dropout(study, 0.15, 0.3).efficiency == pytest.approx(
        efficiency_of(study, [times[taken] for taken in kept]), abs=0.01
    )
