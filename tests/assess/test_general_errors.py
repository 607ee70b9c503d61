"""The checks behind commands heed an upper limit and an `sd`, and cost a classical model nothing."""

import subprocess
import sys

import numpy as np
import pytest
from support import EXAMPLES

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.checks.linearisation_bias import bad_biases
from aggdesign.assess.so_far import SubjectsSoFar
from aggdesign.assess.trials import population_of
from aggdesign.errors import InputError
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.methods.first_order import FO
from aggdesign.study.datasets import IndividualData


def study_of(equation, parameters, output, times=(1, 2, 3)):
    model = {"equations": equation, "parameters": parameters, "outputs": {"y": output}}
    return as_study(ad.Study(model=model, arms=[{"subjects": 200, "samples": {"y": list(times)}}]))


@pytest.mark.parametrize(
    ("limits", "samples"), [({}, 1), ({"lloq": -90}, 2), ({"uloq": 90}, 2), ({"lloq": -90, "uloq": 90}, 3)]
)
def test_a_censored_sample_so_far_counts_only_if_the_model_has_that_limit(limits, samples):
    study = study_of("y = M", {"M": {"value": 1}}, {"add_sd": 1, **limits})
    values = np.array([[1.0, 0.0, 2.0]])
    records = IndividualData(
        (study.arms[0].schedule,), np.zeros(1, np.int64), values, np.array([[np.nan, 0.0, np.inf]])
    )
    information = SubjectsSoFar([records], study.model).information(study.model, FO, "block", Integration())
    assert information[0, 0] == pytest.approx(samples)


def biases_of_fo(output, times=(1, 2, 3)):
    parameters = {"A": {"value": 1, "iiv_var": 0.01}, "K": {"value": 0.5, "iiv_var": 0.09}}
    study = study_of("y = A * exp(K * t)", parameters, output, times)
    return {bias.name: bias.error for bias in bad_biases(study, FO, population_of(study).theta)}


def test_the_check_of_bias_passes_over_a_sample_that_is_always_above_its_limit():
    early = (0.1, 0.2, 0.3)
    assert biases_of_fo({"add_sd": 0.1}, (*early, 12))
    assert biases_of_fo({"add_sd": 0.1, "uloq": 2}, (*early, 12)) == biases_of_fo({"add_sd": 0.1}, early)


def test_the_check_of_bias_takes_an_sd():
    in_parts = biases_of_fo({"prop_sd": 0.1, "fixed": ["prop_sd"]}, (1, 4, 8))
    assert in_parts
    assert biases_of_fo({"sd": "0.1 * y"}, (1, 4, 8)) == pytest.approx(in_parts, rel=1e-4)


def test_t_with_autocorrelation_is_refused_by_both_names():
    output = {"distribution": "t", "df": 4, "add_sd": 1, "autocorrelation": 2}
    with pytest.raises(InputError, match=r"t distribution.*autocorrelation"):
        ad.evaluate(study_of("y = M", {"M": {"value": 1, "iiv_var": 0.1}}, output))


@pytest.mark.parametrize(
    ("sd", "is_proportional"),
    [
        ("0.1 * y", True),
        ("W", True),
        ("sqrt((0.1 * y)^2 + y / 100) * ifelse(t < 2, 2, 1)", True),
        ("ifelse(t < 2, 0.2 * abs(C), min(y^0.8, 1))", True),
        ("0.01 + W", False),
        ("max(W, 0.01)", False),
        ("ifelse(t < 2, W, 0.01)", False),
        ("0.1 / (1 + y)", False),
        ("0.1 * y^0", False),
        (0.1, False),
    ],
)
def test_an_sd_that_vanishes_with_the_prediction_has_no_additive_part(sd, is_proportional):
    study = study_of("C = exp(-K * t)\ny = C\nW = 0.1 * y", {"K": {"value": 1}}, {"sd": sd})
    assert study.model.has_additive_error("y") != is_proportional


def test_a_proportional_sd_is_warned_of_near_zero_and_gives_no_record_of_0():
    study = study_of("y = t * exp(-K * t)", {"K": {"value": 1}}, {"sd": "0.1 * y"}, (0, 1, 12))
    assert any("purely proportional" in text for text in ad.evaluate(study, "fo").warnings)
    assert ad.simulate(study).to_frame()["MDV"].tolist() == [1, 0, 0] * 200


@pytest.mark.thorough
def test_a_classical_evaluation_imports_no_other_likelihood():
    others = {"aggdesign.likelihood.exact", "aggdesign.likelihood.conditional"}
    code = f"import sys, aggdesign; aggdesign.evaluate(sys.argv[1]); print({others} & set(sys.modules))"
    command = [sys.executable, "-c", code, EXAMPLES / "warfarin.toml"]
    assert subprocess.check_output(command, text=True) == "set()\n"
