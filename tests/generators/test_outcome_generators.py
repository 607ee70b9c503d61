"""Responses, counts, scores and events from every kind of generator."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.identity import fingerprint
from aggdesign.errors import InputError

SUBJECTS = 4000
PK = "d/dt(central) = -CL * cp\ncp = central / 10\n"
RESPONSE = {"B0": {"value": -1, "distribution": "normal"}, "B1": {"value": 0.3}}
ORDERED = {"distribution": "ordered", "cumulative": ["P1", "P2"]}


def study_of(output, generator=None, equations="y = A", times=(1,), **arm):
    """One output, y, of a model with one parameter."""
    model = {"equations": equations, "parameters": {"A": {"value": 0.4}}, "outputs": {"y": output}}
    arms = [{"subjects": SUBJECTS, "samples": {"y": list(times)}, **arm}]
    return ad.Study(model, arms, generator=generator)


def drawn(study):
    return ad.simulate(study, seed=3).data.values


def assert_shares(values, chances):
    counts = [(values == value).sum() for value in range(len(chances))]
    counts.append(len(values) - sum(counts))
    expected = len(values) * np.append(chances, 1 - np.sum(chances))
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def exposure_response(generator, doses=(0, 100)):
    model = {
        "equations": PK + "y = expit(B0 + B1 * cp)",
        "parameters": {"CL": 1, **RESPONSE},
        "outputs": {"y": {"distribution": "bernoulli"}},
    }
    arms = [
        {
            "subjects": SUBJECTS,
            "doses": [{"amount": dose, "to": "central"}] if dose else [],
            "samples": {"y": [2]},
        }
        for dose in doses
    ]
    return ad.Study(model, arms, generator=generator)


@pytest.fixture
def export(tmp_path):
    """Two subjects, whose levels after a dose of 50 are 1000 and 3000 at all times."""
    rows = [
        f"{subject},{time},{level},0.25" for subject, level in ((1, 1000), (2, 3000)) for time in (0, 1, 2, 4)
    ]
    path = tmp_path / "export.csv"
    path.write_text("\n".join(["ID,time [h],Plasma,risk", *rows]))
    return {"profiles": path, "dose": 50, "linear": True}


def test_a_score_follows_its_cumulative_chances_under_a_renamed_generator():
    generator = {
        "equations": "Q1 = 0.9 - 0.1 * t\nQ2 = 0.2",
        "rename": {"y": "pain"},
        "outputs": {"pain": {"cumulative": ["Q1", "Q2"]}},
    }
    values = drawn(study_of(ORDERED, generator, "P1 = A\nP2 = A / 2", times=(1, 4)))
    assert_shares(values[:, 0], [0.2, 0.6])
    assert_shares(values[:, 1], [0.5, 0.3])


@pytest.mark.parametrize("dispersion", [0.5, "K", "spread / 4"])
def test_a_functions_counts_may_be_more_dispersed_than_the_models(dispersion):
    generator = {
        "function": lambda subject, doses, times: {"y": 0 * times + 3, "spread": 0 * times + 2},
        "parameters": {"K": 0.5},
        "outputs": {"y": {"distribution": "negative-binomial", "dispersion": dispersion}},
    }
    values = drawn(study_of({"distribution": "poisson"}, generator))
    assert_shares(values[:, 0], stats.nbinom.pmf(range(8), 2, 2 / 5))


def test_an_output_without_keys_takes_the_models_distribution():
    generator = ad.Generator("y = 0.25", outputs={"y": {}})
    values = drawn(study_of({"distribution": "binomial", "trials": "N"}, generator, covariates={"N": 6}))
    assert_shares(values[:, 0], stats.binom.pmf(range(4), 6, 0.25))


def test_t_data_for_a_normal_model_have_the_generators_sd_expression():
    generator = {"equations": "y = 2", "outputs": {"y": {"distribution": "t", "df": 3, "sd": "t / 4"}}}
    values = drawn(study_of({"add_sd": 1}, generator, times=(2,)))
    assert stats.kstest(values[:, 0], stats.t(3, 2, 0.5).cdf).pvalue > 1e-3


def test_a_response_on_top_of_an_exported_concentration(export):
    generator = {
        **export,
        "equations": "y = expit(B + cp / 2)",
        "parameters": {"B": {"value": -1, "distribution": "normal", "iiv_var": 4}},
        "outputs": {"cp": {"from": "Plasma", "scale": 1e-3}, "y": {}},
    }
    placebo, drug = np.split(drawn(exposure_response(generator))[:, 0], 2)
    for values, levels in ((placebo, [0]), (drug, [2, 6])):
        chances = [stats.norm(-1, 2).expect(lambda b, cp=cp: expit(b + cp / 2)) for cp in levels]
        assert_shares(values, [1 - np.mean(chances)])


def test_a_saved_run_tells_apart_the_equations_on_top_of_an_export(export):
    studies = [
        as_study(exposure_response({**export, "equations": text, "outputs": {"y": {}}}))
        for text in ("y = expit(Plasma)", "y = expit(-Plasma)")
    ]
    assert fingerprint(studies[0]) != fingerprint(studies[1])


def test_an_exported_probability_serves_only_its_own_dosing(export):
    generator = {**export, "outputs": {"y": {"from": "risk"}}}
    assert_shares(drawn(exposure_response(generator, doses=[50]))[:, 0], [0.75])
    for dose in (0, 100):
        with pytest.raises(InputError, match=r"exported probability \(y\) cannot be scaled"):
            exposure_response(generator, doses=[dose])


def test_a_response_on_top_of_an_sbml_model_follows_a_covariate_over_time(tmp_path):
    pytest.importorskip("roadrunner")
    path = tmp_path / "model.xml"
    path.write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>'
        '<listOfParameters><parameter id="level" value="2" constant="true"/></listOfParameters>'
        "</model></sbml>"
    )
    generator = {
        "sbml": path,
        "time_unit": "h",
        "equations": "y = level * (1 + GAIN * FED)",
        "parameters": {"GAIN": 2},
        "outputs": {"y": {}},
    }
    fed = {"FED": {"times": [0, 5], "values": [0, 1]}}
    study = study_of({"distribution": "poisson"}, generator, times=(1, 6), covariates=fed, subjects=300)
    result = ad.simulate(study)
    assert result.data.values.mean(axis=0) == pytest.approx([2, 6], rel=0.15)
    assert not warned(result, "FED")


def test_weibull_events_on_top_of_a_function_for_an_exponential_model():
    generator = {
        "function": lambda subject, doses, times: {"clock": times},
        "equations": "y = 2 * clock / 9",
        "outputs": {"y": {}},
    }
    study = study_of({"distribution": "hazard"}, generator, times=(30,), subjects=300)
    times = ad.simulate(study).to_frame()["TIME"]
    assert stats.kstest(times, stats.weibull_min(2, scale=3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("fitted", "generated", "message"),
    [
        ({"distribution": "bernoulli"}, {"add_sd": 1}, r"continuous number \(normal\).*0 to 1 \(bernoulli\)"),
        ({"distribution": "bernoulli"}, {"distribution": "poisson"}, "count without a limit"),
        ({"distribution": "binomial", "trials": 5}, {"trials": 4}, "0 to 4.*0 to 5"),
        ({"distribution": "poisson"}, {"distribution": "hazard"}, "first event seen exactly.*count"),
        ({"distribution": "hazard"}, {"repeated": True}, "repeated events.*first event"),
        ({"add_sd": 1, "transform": "log"}, {"distribution": "poisson"}, "no logarithm"),
    ],
)
def test_data_that_the_model_cannot_describe_are_refused(fitted, generated, message):
    with pytest.raises(InputError, match=message):
        study_of(fitted, {"equations": "y = 0.5", "outputs": {"y": generated}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outputs": {"cp": {"from": "Plasma"}}}, r"Add y = \{\}.*from its curves"),
        ({"equations": "d/dt(y) = Plasma", "outputs": {"y": {}}}, "can only define variables"),
        ({"equations": "y = expit(Plasm + Blood)", "outputs": {"y": {}}}, "no column 'Blood'"),
        ({"equations": "y = Plasma", "parameters": {"K": 1}, "outputs": {"y": {}}}, "'K'"),
        ({"equations": "y = Plasma / 5000", "outputs": {"y": {}}}, r"0 to 1, but at t = 2 .* y = 1\.2"),
    ],
)
def test_what_an_export_cannot_give_is_refused_by_name(export, keys, message):
    with pytest.raises(InputError, match=message):
        ad.simulate(exposure_response({**export, **keys}))
