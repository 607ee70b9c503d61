"""Covariates and doses that make no population are refused with their place, or get a warning."""

import pytest
from support import ORAL

import aggdesign as ad
from aggdesign.assess.identity import fingerprint
from aggdesign.errors import InputError

NORMAL = {"mean": 70, "sd": 10}
THREE = {"WT": NORMAL, "A": NORMAL, "B": NORMAL}
STEPS = {"times": [0, 12], "values": [1, -1]}


def pair(first, second, corr=0.5):
    return {"between": [first, second], "corr": corr}


def study_of(covariates, dose=None, derived=None, **keys):
    parameters = {"CL": {"value": 4, "iiv_var": 0.09}, "V": {"value": 40}, "KA": 1.2}
    model = ad.Model(
        ORAL.replace("CL *", "CL * WT / 70 *"), parameters=parameters, outputs={"cp": {"add_sd": 1}}
    )
    doses = [{"amount": 100, "to": "depot", **(dose or {})}]
    arm = {"subjects": 10, "covariates": {"WT": 70} | covariates, "doses": doses, "samples": {"cp": [1, 24]}}
    return ad.Study(model, [arm | keys], derived=derived or {})


@pytest.mark.parametrize(
    ("covariates", "keys", "place", "words"),
    [
        ({"S": {"values": [0, 1], "shares": [0.6, 0.3]}}, {}, "covariates.S.shares", "sum to 0.9"),
        ({"WT": "A + 1", "A": {"mean": "WT", "sd": 1}}, {}, "covariates.WT", "circle"),
        ({"WT": {"mean": "2 * AEG", "sd": 1}, "AGE": 3}, {}, "covariates.WT", "Did you mean 'AGE'"),
        ({"T": {"by_occasion": [0, 1]}}, {}, "covariates.T.by_occasion", "lists none"),
        ({"T": {"by_occasion": [0, 1, 2]}}, {"occasions": [0, 12]}, "covariates.T.by_occasion", "3, is not"),
        ({"WT": {"mean": "70 + T", "sd": 1}, "T": STEPS}, {}, "covariates.WT.mean", "changes over time"),
        ({"WT": {**NORMAL, "range": [200, 300]}}, {}, "covariates.WT.range", "nobody"),
        ({"WT": {"mean": "A", "sd": 1, "range": [1, 2]}, "A": NORMAL}, {}, "covariates.WT.range", "nobody"),
        ({"WT": "sqrt(A - 50)", "A": NORMAL}, {}, "covariates.WT", "for a subject with A ="),
        ({"WT": "70 + log(T)", "T": STEPS}, {}, "covariates.WT", "T = -1"),
        (
            {"WT": {"mean": "A - 1", "cv": 0.1, "distribution": "lognormal"}, "A": {"range": [0.99, 18]}},
            {},
            "covariates.WT.mean",
            "above 0",
        ),
        (THREE, {"correlations": [pair("WT", "AA")]}, "correlations[1].between", "Did you mean 'A'"),
        ({"A": NORMAL}, {"correlations": [pair("WT", "A")]}, "correlations[1].between", "no spread"),
        (THREE, {"correlations": [pair("WT", "A"), pair("A", "WT")]}, "correlations[2].between", "twice"),
        (
            THREE,
            {"correlations": [pair("WT", "A", 0.9), pair("A", "B", 0.9), pair("B", "WT", -0.9)]},
            "correlations",
            "positive definite",
        ),
        ({}, {"dose": {"amount": "2 * WGT"}}, "doses[1].amount", "Did you mean 'WT'"),
        ({"WT": NORMAL}, {"dose": {"amount": "WT - 38"}}, "doses[1].amount", "for a subject with WT ="),
        (
            {"S": {"values": [0, 1], "shares": [0.999, 0.001]}},
            {"dose": {"rate": "1 - S"}},
            "doses[1].rate",
            "S = 1",
        ),
        ({"T": STEPS}, {"dose": {"amount": "T", "every": 12, "count": 2}}, "doses[1].amount", "T = -1"),
        ({}, {"visits": [{"at": 9, "samples": {"cq": [1]}}]}, "visits[1].samples.cq", "no output 'cq'"),
        (
            {},
            {
                "dose": {"time": 2, "every": 12, "steady_state": True},
                "samples": {"cp": [{"from": 0, "to": 4}]},
            },
            "samples.cp[1]",
            "steady-state dose at 2",
        ),
    ],
)
def test_a_fault_names_its_place_and_a_fix(covariates, keys, place, words):
    with pytest.raises(InputError) as caught:
        study_of(covariates, **keys)
    assert caught.value.place == f"arms[1].{place}"
    assert words in str(caught.value)
    assert caught.value.fix


def test_a_tail_that_no_trial_will_meet_is_no_fault():
    assert not study_of({"WT": {"mean": 70, "sd": 17}}, {"amount": "2 * WT"}).warnings


def test_a_covariate_is_used_by_a_dose_another_covariate_or_a_derived_quantity():
    covariates = {"WT": "2 * A", "A": 30, "B": 5, "C": 7, "IDLE": 1}
    study = study_of(covariates, {"amount": "B"}, {"scaled": "CL / C"})
    assert study.warnings == ("arms[1].covariates.IDLE: no equation uses this covariate.",)


@pytest.mark.parametrize(
    ("covariates", "dose", "words"),
    [
        ({"WT": {"mean": 70, "cv": 20, "distribution": "lognormal"}}, None, "write cv = 0.2"),
        ({"WT": {"mean": 70, "cv": 0.5}}, None, "negative value"),
        ({"WT": {"range": [2, 20]}}, {"amount": "WT", "round_to": 10}, "rounded to 0 for a subject with WT"),
    ],
)
def test_a_likely_slip_gets_a_warning(covariates, dose, words):
    (warning,) = study_of(covariates, dose).warnings
    assert words in warning


def test_populations_with_one_typical_subject_have_different_fingerprints():
    two = {"WT": NORMAL, "A": NORMAL}
    studies = [
        study_of(two),
        study_of(two, correlations=[pair("WT", "A")]),
        study_of(two, correlations=[pair("WT", "A", 0.4)]),
        study_of(two, {"amount": "WT + 30"}),
        study_of(two, {"amount": "WT + 30", "round_to": 5}),
        study_of(two, {"amount": "A + 30"}),
        study_of(two | {"WT": "A"}),
        study_of(two | {"WT": "140 - A"}),
        study_of(two | {"WT": {"range": [60, 80]}}),
        study_of(two | {"WT": {"values": [70, 80]}}),
        study_of(two | {"WT": NORMAL | {"range": [60, 80]}}),
        study_of(two | {"WT": {"mean": "A", "sd": 10}}),
    ]
    assert len(set(map(fingerprint, studies))) == len(studies)
    assert fingerprint(studies[1]) == fingerprint(study_of(two, correlations=[pair("A", "WT")]))


def test_a_constant_may_serve_only_a_derived_quantity():
    study = study_of({})
    study = study.replace(model=study.model.replace(parameters={**study.model.parameters, "MIC": 1}))
    assert study.warnings
    assert not study.replace(derived={"ratio": "cmax(cp, 0, 24) / MIC"}).warnings
