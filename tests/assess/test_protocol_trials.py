"""Predictions, references and dropout for arms with visits, collections and mixed populations."""

import numpy as np
import pytest
from scipy.stats import binom
from support import example, oral, thorough, warned

import aggdesign as ad
from aggdesign.assess.prediction.enrolment import enrolment_factors
from aggdesign.assess.truth.pseudo_true import pseudo_true_fit
from aggdesign.assess.truth.rich_design import rich_study, time_span
from aggdesign.likelihood.registry import method_named

DAILY = [{"amount": 70, "to": "depot", "every": 24, "count": 200}]


def rich_times(study):
    return np.array(rich_study(study, time_span(study)).arms[0].sample_times["cp"])


def test_the_rich_design_keeps_to_each_visit_wherever_its_samples_lie():
    study = example("phase-3")
    times = rich_times(study)
    assert time_span(study) == (672, 2024)
    assert ((times >= 672) & (times <= 676)).sum() == ((times >= 2016) & (times <= 2024)).sum() == 9
    assert len(times) == 18
    assert {672, 676, 2016, 2024} <= set(times)
    visits = []
    for visit in study.arms[0].visits:
        trough, free = visit.samples["cp"]
        visits.append(visit.replace(samples={"cp": [trough, free.replace(time=3)]}))
    moved = study.with_arm(visits=visits)
    assert rich_times(moved) == pytest.approx(times)


def test_many_troughs_give_a_rich_design_of_a_few_whole_intervals():
    visits = [{"at": 168 * week, "samples": {"cp": [0]}} for week in range(1, 26)]
    times = rich_times(oral(arm={"doses": DAILY, "samples": {}, "visits": visits}))
    assert set(168 * np.arange(1, 26)) <= set(times)
    assert ((times > 4200 - 24) & (times < 4200 - 20)).sum() > 3
    assert len(times) < 100


def test_the_span_takes_in_fixed_samples_and_the_limits_of_a_sample_or_an_arm():
    samples = {"cp": [2, {"time": 96, "fixed": True}, {"time": 1, "range": [0.1, 2]}]}
    assert time_span(oral(arm={"samples": samples}, optimize={"times": [1, 24]})) == (0.1, 96)
    study = oral(optimize={"times": [0.5, 120]})
    short = study.arms[0].replace(samples={"cp": [1, 4]}, times=[1, 8])
    both = study.replace(arms=[short, study.arms[0]])
    assert (rich_times(both).min(), rich_times(both).max()) == (1, 8)


def test_the_rich_design_keeps_collections_as_they_are():
    study = oral().with_values({f"iiv_var.{name}": 1e-3 for name in ("CL", "V", "KA")})  # so that fo is exact
    outputs = {**study.model.outputs, "urine": {"prop_sd": 0.2}}
    model = study.model.replace(equations=study.model.equations + "\nd/dt(urine) = 0.1 * cp", outputs=outputs)
    visit = {"at": 0, "samples": {"cp": [1, 24], "urine": [{"from": 0, "to": 4}, {"from": 4, "to": 24}]}}
    study = ad.Study(model, [study.arms[0].replace(samples={}, visits=[visit])], generator=model)
    rich = rich_study(study, time_span(study)).arms[0]
    assert rich.collections == study.arms[0].collections
    assert len(rich.sample_times["cp"]) == 16
    clearance = ad.sse(study, "fo", 2, resamples=100, jobs=1).to_dict()["parameters"]["CL"]
    assert clearance["reference"] == pytest.approx(0.15, rel=0.005)


def with_group(share, subjects):
    """A level that differs in a group, so its estimate has the variance of a difference of two means."""
    model = ad.Model(
        "y = BASE + EFFECT * GROUP",
        parameters={"BASE": {"value": 10}, "EFFECT": {"value": 3, "distribution": "normal"}},
        outputs={"y": {"add_sd": 1}},
    )
    covariates = {"GROUP": {"values": [0, 1], "shares": [1 - share, share]}}
    return ad.Study(model, [{"subjects": subjects, "samples": {"y": [1]}, "covariates": covariates}])


def test_the_enrolment_factor_is_that_of_a_binomial_group_size():
    study = with_group(0.1, 120)
    sizes = np.arange(1, 120)
    variance = binom.pmf(sizes, 120, 0.1) @ (1 / sizes + 1 / (120 - sizes))
    [factor] = enrolment_factors(study, pseudo_true_fit(study, method_named("fo")), np.eye(3)[1:2], 0)
    assert factor == pytest.approx(np.sqrt(variance / (1 / 12 + 1 / 108)), abs=0.015)


def test_predict_refits_where_the_precision_depends_on_whom_a_trial_enrols(monkeypatch):
    monkeypatch.setattr("aggdesign.assess.prediction.predict.REFITS", 20)
    found = ad.predict(with_group(0.1, 70), jobs=1)
    assert warned(found, "precision of EFFECT depends on whom a trial happens to enrol")
    assert found.to_dict()["refits"] == 80  # So few leave the SDs unsteady in every round.
    assert ad.predict(with_group(0.5, 70), jobs=1).to_dict()["basis"] == "asymptotic"


@pytest.mark.parametrize("name", [thorough("paediatric"), thorough("phase-3")])
def test_predict_agrees_with_an_sse_of_a_population(name):
    predicted = ad.predict(example(name), "focei").to_frame("statistics")
    simulated = ad.sse(example(name), "focei", 1000, resamples=100).to_frame("statistics")
    precise = simulated["sd"] < simulated["reference"].abs() / 2
    assert precise.sum() > 6
    for key in ("sd", "rmse"):
        assert predicted[key][precise].to_numpy() == pytest.approx(simulated[key][precise], rel=0.15)


def test_a_visit_is_missed_as_a_whole():
    def with_visits(*starts):
        visits = [{"at": start, "samples": {"cp": [1, 4, 24]}} for start in starts]
        return oral(arm={"doses": DAILY[:1], "samples": {}, "visits": visits})

    first, second, both = (ad.evaluate(with_visits(*starts)).information for starts in ([0], [96], [0, 96]))
    expected = 0.7**2 * both + 0.7 * 0.3 * (first + second)
    found = ad.dropout(with_visits(0, 96), missed=0.3)
    assert found.log_det == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-3)


def test_both_models_of_a_likelihood_ratio_test_see_the_same_subjects():
    study = example("phase-3")
    model = study.model
    parameters = {name: parameter for name, parameter in model.parameters.items() if name != "B_WT"}
    reduced = model.replace(equations=model.equations.replace(" * (WT / 70)^B_WT", ""), parameters=parameters)
    by_value = ad.power(study, {"B_WT": 0}, test="lrt", method="fo", jobs=1)
    by_model = ad.power(study, reduced=reduced, method="fo", jobs=1)
    assert by_value.noncentrality == pytest.approx(by_model.noncentrality, rel=1e-4)
