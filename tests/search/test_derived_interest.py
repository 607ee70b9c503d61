"""Searches that aim at derived quantities, with and without a generator."""

import numpy as np
import pytest
from derived_support import BOLUS, IV, study_of
from support import example, warned

import aggdesign as ad
from aggdesign.search.scoring.refitting import RefitScorer

SATURABLE = "cp = central / V\nd/dt(central) = -CL * KM * cp / (KM + cp)"
TWO_PHASES = {
    "equations": """
    cp = central / V
    d/dt(central) = -CL * cp - Q * (cp - deep / 15)
    d/dt(deep) = Q * (cp - deep / 15)
    """,
    "parameters": {"CL": {"value": 2, "iiv_var": 0.09}, "V": {"value": 10, "iiv_var": 0.04}, "Q": 1},
    "outputs": {"cp": {"prop_sd": 0.1}},
}


def relative_errors(result, names):
    derived = result.to_dict()["derived"]
    return np.array([derived[name]["rse"] for name in names])


def test_the_criterion_is_that_of_the_errors_that_evaluate_gives():
    study = example("exposure")
    best = ad.optimize(study, jobs=1)
    errors = relative_errors(best, study.optimize.parameters)
    assert best.measure[1] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)
    assert best.efficiency > 1.01


@pytest.mark.parametrize("criterion", ["A", "Ds", "rmse"])
def test_a_quantity_under_either_key_gives_the_same_design(criterion):
    settings = {"times": [0.5, 24], "criterion": criterion, "starts": 2}
    by_curve = study_of({"late": "at(cp, 20)"}, optimize=settings | {"parameters": ["late"]})
    released = study_of({}, optimize=settings | {"derived": {"late": "100 / V * exp(-20 * CL / V)"}})
    assert ad.optimize(by_curve, jobs=1).measure[1] == pytest.approx(
        ad.optimize(released, jobs=1).measure[1], rel=1e-5
    )


@pytest.mark.parametrize("criterion", ["A", "Ds"])
def test_a_chosen_dose_is_judged_by_its_own_quantity(criterion):
    doses = [20, 60, 150, 400, 1000]
    settings = {"criterion": criterion, "parameters": ["AUC"], "doses": {"allowed": doses}}
    arms = [{"samples": {"cp": [0.5, 3, 8, 16]}}]
    study = study_of({"AUC": "auc(cp, 0, inf)"}, SATURABLE, {"KM": 8}, arms=arms, optimize=settings)
    errors = [
        relative_errors(
            ad.evaluate(study.replace(arms=[study.arms[0].replace(doses=[BOLUS | {"amount": amount}])])),
            ["AUC"],
        )[0]
        for amount in doses
    ]
    best = ad.optimize(study, jobs=1)
    assert best.study.arms[0].doses[0].amount == doses[np.argmin(errors)]
    assert best.measure[1] == pytest.approx(
        min(errors) if criterion == "A" else -2 * np.log(min(errors) / 100), rel=1e-4
    )
    assert warned(best, "changes AUC too")


def test_a_dose_at_which_the_quantity_stands_still_does_not_win():
    settings = {"criterion": "A", "parameters": ["above"], "doses": {"allowed": [5, 60, 100, 9000]}}
    best = ad.optimize(study_of({"above": "time_above(cp, 2, 0, 12)"}, optimize=settings), jobs=1)
    assert best.study.arms[0].doses[0].amount in (60, 100)


def test_a_quantity_keeps_its_arm_when_arms_are_split(tmp_path):
    arms = [{"samples": {"cp": [4]}}, {"samples": {"cp": [4]}, "doses": [BOLUS | {"amount": 300}]}]
    derived = {"high": {"of": "auc(cp, 0, inf)", "arm": 2}}
    study = study_of(derived, arms=arms, optimize={"times": [0.5, 24], "max_arms": 2, "starts": 1})
    best = ad.optimize(study, jobs=1)
    assert best.origins[:2] == (0, 0)
    ad.save(best.study, tmp_path / "best.toml")
    for result in (best, ad.evaluate(tmp_path / "best.toml")):
        assert result.to_dict()["derived"]["high"]["value"] == pytest.approx(150)


@pytest.mark.parametrize(
    ("text", "criterion", "words"),
    [
        ("time_above(cp, 99, 0, 12)", "A", "no design can improve"),
        ("auc(cp + 1, 0, inf)", "A", "does not fall to 0"),
        ("auc(cp, 0, inf)", "Ds", "follow from the others"),
    ],
)
def test_what_no_design_can_improve_is_refused(text, criterion, words):
    study = study_of({"q": text}, optimize={"criterion": criterion, "parameters": ["CL", "q"]})
    with pytest.raises(ad.InputError, match=words):
        ad.optimize(study, jobs=1)


@pytest.mark.thorough
def test_one_step_removes_the_bias_against_the_generators_own_area():
    settings = {"parameters": ["AUC"], "allowed_times": [0.5, 2, 6, 12, 24, 48], "confirm": 0}
    arms = [{"subjects": 200, "samples": {"cp": [0.5, 2, 6]}}]
    study = study_of({"AUC": "auc(cp, 0, inf)"}, arms=arms, generator=TWO_PHASES, optimize=settings)
    best = ad.optimize(study, jobs=1)
    starting, _, chosen = (candidate.quantities["AUC"] for candidate in best.contenders)
    assert chosen[0] == pytest.approx(100 / 2)
    assert starting[1] < -20
    assert abs(chosen[1]) < 5
    assert ad.predict(best.study, jobs=1).to_dict()["derived"]["AUC"]["reference"] == pytest.approx(chosen[0])


@pytest.mark.thorough
def test_one_step_announces_long_work_and_a_truth_that_the_generator_lacks(monkeypatch, capsys):
    monkeypatch.setattr(RefitScorer, "seconds_a_score", lambda self, design: 0.08)
    settings = {"parameters": ["lost"], "allowed_times": [1, 4, 12], "confirm": 0, "starts": 1}
    study = study_of(
        {"lost": "at(urine, 4)"}, IV + "d/dt(urine) = CL * cp", generator=TWO_PHASES, optimize=settings
    )
    assert any("true value of lost" in text for text in ad.optimize(study, jobs=1).warnings)
    assert "about 3 minutes" in capsys.readouterr().err


def test_one_step_takes_the_truth_of_the_dose_that_it_chooses():
    settings = {"parameters": ["AUC"], "doses": {"allowed": [100, 400]}, "confirm": 0}
    generator = TWO_PHASES | {"equations": IV, "outputs": {"cp": {"add_sd": 2}}}
    model = {"outputs": {"cp": {"add_sd": 2}}}
    study = study_of({"AUC": "auc(cp, 0, inf)"}, model=model, generator=generator, optimize=settings)
    starting, _, chosen = ad.optimize(study, jobs=1).contenders
    assert [starting.quantities["AUC"][0], chosen.quantities["AUC"][0]] == pytest.approx([50, 200])
    with pytest.raises(ad.InputError, match="changes with the doses"):
        ad.optimize(study.replace(reference={"AUC": 50}), jobs=1)


@pytest.mark.thorough
def test_one_step_keeps_visits_collections_and_doses_by_weight():
    equations = IV + "d/dt(urine) = FE * CL * cp"
    model = {"outputs": {"cp": {"prop_sd": 0.1}, "urine": {"prop_sd": 0.1}}}
    arm = {
        "covariates": {"WT": {"values": [40, 80]}},
        "doses": [BOLUS | {"amount": "2 * WT", "every": 24, "count": 2}],
        "samples": {"urine": [{"from": 0, "to": 6}]},
        "visits": [{"at": 24, "samples": {"cp": [{"time": 0, "fixed": True}, {"time": 1, "range": [1, 8]}]}}],
    }
    settings = {"parameters": ["FE", "Cmax"], "confirm": 0, "starts": 1}
    study = study_of(
        {"Cmax": "cmax(cp, 0, 24)"}, equations, {"FE": 0.4}, arms=[arm], model=model, optimize=settings
    )
    best = ad.optimize(study.replace(generator=study.model), jobs=1)
    [chosen] = best.study.arms
    assert chosen.collections == {("urine", 6): 0}
    assert chosen.sample_times["cp"][0] == 24
    assert 25 <= chosen.sample_times["cp"][1] <= 32
    assert best.contenders[-1].quantities["Cmax"][0] == pytest.approx(8)
    assert abs(best.contenders[-1].quantities["FE"][1]) < 10
