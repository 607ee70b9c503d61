"""What the names in [derived] mean, and the faults that are refused when a study is made."""

import numpy as np
import pytest
from derived_support import BOLUS, assert_follows, study_of, values_in, worked_out
from numpy import exp

import aggdesign as ad

BY_WEIGHT = "CLI = CL * (WT / 70)^B\nk = CLI / V\ncp = central / V\nd/dt(central) = -k * central"
CHILDREN = {
    "name": "Children",
    "covariates": {"AGE": {"range": [2, 10]}, "WT": {"mean": "8 + 2 * AGE", "cv": 0.1}},
    "doses": [BOLUS | {"amount": "3 * WT", "round_to": 25}],
}
ADULTS = {"name": "Adults", "covariates": {"AGE": 40, "WT": 70}}
KEYS = {"equations": BY_WEIGHT, "parameters": {"B": 0.75}, "arms": [ADULTS, CHILDREN]}


def test_arms_and_covariates_carry_through_to_other_quantities_and_to_doses():
    def child(p, amount, weight):
        return amount / (p.CL * (weight / 70) ** p.B)

    cases = {
        "AUC": ("auc(cp, 0, inf)", lambda p: 100 / p.CL),
        "of children": ({"of": "AUC", "arm": "Children"}, lambda p: child(p, 50, 20)),
        "at_nine": ({"of": "AUC", "arm": 2, "covariates": {"AGE": 9}}, lambda p: child(p, 75, 26)),
        "adult": ({"of": "AUC", "arm": "Adults"}, lambda p: 100 / p.CL),
        "ratio": ("at_nine / adult", lambda p: child(p, 75, 26) * p.CL / 100),
        "at_35_kg": ({"of": "ratio", "covariates": {"WT": 35}}, lambda p: 1.0),
        "per_kg": ({"of": "CLI / WT", "arm": 2}, lambda p: 1 / child(p, 1, 20) / 20),
        "k": ("k", lambda p: p.CL / p.V),
        "left": ("exp(-k * TAU)", lambda p: exp(-12 * p.CL / p.V)),
    }
    keys = KEYS | {"parameters": {"B": 0.75, "TAU": {"value": 12, "fixed": ["value"]}}}
    study = study_of({name: text for name, (text, _) in cases.items()}, **keys)
    assert_follows(study, {name: formula for name, (_, formula) in cases.items()})


def test_a_study_without_arms_takes_its_covariates_from_the_quantity():
    parameters = {"B": 1, "V": {"value": 10, "iov_var": 0.1}}
    derived = {"rate": {"of": "k", "covariates": {"WT": 35}}}
    assert values_in(study_of(derived, BY_WEIGHT, parameters, arms=[])) == pytest.approx({"rate": 0.1})


def test_a_population_file_gives_the_subjects_of_a_mean(tmp_path):
    (tmp_path / "people.csv").write_text("WT,HT\n40,150\n60,160\n80,170\n100,200\n", encoding="utf-8")
    derived = {
        "height": {"of": "HT", "over": "subjects"},
        "AUC": {"of": "auc(cp, 0, inf)", "over": "subjects"},
    }
    arms = [{"population": {"file": tmp_path / "people.csv"}}]
    values = values_in(study_of(derived, BY_WEIGHT, {"B": 1}, arms=arms))
    area = np.mean(50 * 70 / np.array([40, 60, 80, 100])) * exp(0.045)
    assert values == pytest.approx({"height": 170, "AUC": area}, rel=2e-3)


def test_a_covariate_that_changes_is_read_at_the_start_with_a_warning():
    arms = [{"covariates": {"WT": {"times": [0, 5], "values": [35, 70]}}}]
    found = worked_out(study_of({"first": "CLI", "later": "at(CLI, 6)"}, BY_WEIGHT, {"B": 1}, arms=arms))
    assert found.values == pytest.approx([1, 2])
    assert [warning.parameters for warning in found.warnings] == [("first",)]


@pytest.mark.parametrize(
    ("derived", "place", "words"),
    [
        ({"a": "b", "b": "2 * a"}, "derived.b", "circle: a uses b uses a"),
        ({"CL": "V"}, "derived.CL", "already a parameter"),
        ({"a": "CLL"}, "derived.a", "Did you mean 'CL'"),
        ({"a": "iiv_var.B"}, "derived.a", "no parameter 'iiv_var.B'"),
        ({"a": "auc(cq, 0, 1)"}, "derived.a", "no parameter 'cq'"),
        ({"a": "auc(cp, 0)"}, "derived.a", "takes 3 arguments"),
        ({"a": "cp"}, "derived.a", "changes with t"),
        ({"a": "at(cp, t)"}, "derived.a", "changes with t"),
        ({"a": "cmax(cp, 12, 0)"}, "derived.a", "runs from 12 to 0"),
        ({"a": "at(cp, inf)"}, "derived.a", "cannot run to inf"),
        ({"a": "auc(cp, inf, 3)"}, "derived.a", "end of an interval"),
        ({"a": "auc(cp - at(cp, 1), 0, 3)"}, "derived.a", "first argument"),
        ({"a": "auc(0, 12, cp)"}, "derived.a", "first argument"),
        ({"a": {"of": "CL", "arm": "Child"}}, "derived.a.arm", "Did you mean 'Children'"),
        ({"a": {"of": "CL", "arm": 3}}, "derived.a.arm", "no arm 3"),
        ({"a": {"of": "k", "covariates": {"Wt": 3}}}, "derived.a.covariates.Wt", "Did you mean 'WT'"),
        ({"a": {"of": "k", "covariates": {"V": 3}}}, "derived.a.covariates.V", "not a covariate"),
        (
            {"a": {"of": "auc(cp, 0, 1)", "arm": 2, "covariates": {"WT": -3}}},
            "derived.a.covariates",
            "amount is -",
        ),
        ({"k": {"of": "k", "arm": 2}, "a": "1 / k"}, "derived.a", "may mean"),
        ({f"q{n}": f"q{n + 1}" for n in range(150)} | {"q150": "CL"}, "derived.q30", "The limit is 30"),
    ],
)
def test_a_fault_is_refused_with_its_place(derived, place, words):
    with pytest.raises(ad.InputError, match=words) as refusal:
        study_of(derived, **KEYS)
    assert refusal.value.place == place


@pytest.mark.parametrize(
    ("text", "words"), [("k", "needs the covariate 'WT'"), ("at(central, 1)", "needs doses")]
)
def test_what_needs_an_arm_is_refused_without_one(text, words):
    derived = {"a": {"of": text, "covariates": {} if text == "k" else {"WT": 3}}}
    with pytest.raises(ad.InputError, match=words):
        study_of(derived, BY_WEIGHT, {"B": 1}, arms=[])


def test_a_covariate_that_plays_no_part_is_named():
    derived = {
        "a": {"of": "k", "covariates": {"AGE": 3}},
        "b": {"of": "k", "arm": 2, "covariates": {"AGE": 3}},
    }
    assert [warning.parameters for warning in worked_out(study_of(derived, **KEYS)).warnings] == [("a",)]
