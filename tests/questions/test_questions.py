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
    assert (
        best
        <= min(ad.shrinkage(with_times(study, [t])).shrinkage["iiv_var.CL"] for t in np.linspace(1, 120, 30))
        + 1e-6
    )


@pytest.mark.parametrize("test", ["wald", "lrt"])
def test_power_agrees_with_simulated_trials(test):
    study = oral(
        "f(depot) = exp(B * SEX)",
        {"B": {"value": 0.11, "distribution": "normal"}},
        arm={"covariates": {"SEX": 0}, "subjects": 20},
    )
    study = study.replace(arms=[study.arms[0], study.arms[0].replace(covariates={"SEX": 1})])
    reduced, rejected = (
        study.replace(model=study.model.replace(parameters={**study.model.parameters, "B": 0})),
        [],
    )
    for seed in range(600):
        trial = ad.simulate(study, seed=seed)
        full = ad.fit(study, trial, errors="r" if test == "wald" else "none")
        if test == "wald":
            rejected.append(full.uncertainty.relative_errors[3] < 100 / 1.96)
        else:
            rejected.append(
                ad.likelihood_ratio_test(full, ad.fit(reduced, trial, errors="none")).p_value < 0.05
            )
    found = ad.power(study, {"B": 0}, test=test)
    assert found.power == pytest.approx(np.mean(rejected), abs=0.05)
    larger = study.replace(
        arms=[arm.replace(subjects=n) for arm, n in zip(study.arms, found.arms, strict=True)]
    )
    assert 0.8 <= ad.power(larger, {"B": 0}, test=test).power < 0.83
    if test == "lrt":
        assert ad.power(study, reduced=reduced).power == pytest.approx(found.power)


def efficiency_of(study, schedules):
    arms = [
        study.arms[0].replace(subjects=1, samples={"cp": list(times)}) for times in schedules if len(times)
    ]
    return (
        ad.evaluate(study.replace(arms=arms)).d_criterion
        * 32
        / len(schedules)
        / ad.evaluate(study).d_criterion
    )


def test_windows_keep_their_efficiency_in_a_direct_simulation():
    study = ad.optimize(example("warfarin-stromberg")).study
    found = ad.windows(study, 0.97)
    low, high = (np.array([window[key] for window in found.windows]) for key in ("low", "high"))
    assert found.efficiency == pytest.approx(0.97, abs=1e-3)
    assert efficiency_of(study, np.random.default_rng(0).uniform(low, high, (900, 8))) == pytest.approx(
        0.97, abs=0.004
    )


def test_dropout_agrees_with_a_direct_simulation():
    study, rng = example("warfarin-stromberg"), np.random.default_rng(0)
    times = np.array(study.arms[0].samples["cp"])
    kept = (rng.random((1000, 8)) > 0.15) & (times < rng.exponential(-120 / np.log(0.7), (1000, 1)))
    assert ad.dropout(study, 0.15, 0.3).efficiency == pytest.approx(
        efficiency_of(study, [times[own] for own in kept]), abs=0.01
    )
