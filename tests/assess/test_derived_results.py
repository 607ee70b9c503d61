"""Derived quantities in every result, against a model that has the quantity as a parameter of its own."""

import math

import numpy as np
import pytest
from support import thorough, warned

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.estimate.uncertainty import Uncertainty

KINETICS = "d/dt(depot) = -KA * depot\nd/dt(central) = KA * depot - CL * cp\ncp = central / V\n"
QUICK = {"resamples": 100, "jobs": 1}


def study_of(equations="", parameters=None, times=(0.5, 1, 3, 8, 24), amount=100, **keys):
    usual = {"CL": {"value": 4, "iiv_var": 0.07}, "V": {"value": 30, "iiv_var": 0.04}}
    model = ad.Model(KINETICS + equations, parameters=usual | parameters, outputs={"cp": {"prop_var": 0.02}})
    arm = {"subjects": 24, "doses": [{"amount": amount, "to": "depot"}], "samples": {"cp": list(times)}}
    return ad.Study(model, [arm], **keys)


def by_rate(**keys):
    """The absorption half-life is derived."""
    return study_of(parameters={"KA": {"value": 1}}, **{"derived": {"HALF": "log(2) / KA"}} | keys)


def by_half_life():
    """It is a parameter."""
    return study_of("KA = log(2) / HALF", {"HALF": {"value": math.log(2)}})


def confounded():
    derived = {"CL_F": "CL / F", "AUC": "auc(cp, 0, inf)", "FLOW": "2 * CL"}
    return study_of("f(depot) = F", {"KA": {"value": 1}, "F": {"value": 0.5}}, derived=derived)


@pytest.mark.parametrize(
    "command",
    [
        ad.evaluate,
        lambda study: ad.fit(study, ad.simulate(by_rate(), seed=3)),
        lambda study: ad.fit(study, ad.simulate(by_rate(), seed=3), errors="s"),
        lambda study: ad.sample_size(study, targets={"HALF": 2}),
        lambda study: ad.dropout(study, missed=0.2, dropout=0.3),
    ],
)
def test_a_derived_quantity_gets_the_figures_that_it_would_as_a_parameter(command):
    result = command(by_rate())
    wanted = command(by_half_life()).to_dict()["parameters"]["HALF"]
    assert result.to_dict()["derived"]["HALF"] == pytest.approx(wanted, rel=2e-3)
    assert list(result.to_frame("derived").index) == ["HALF"]


def test_a_wald_test_of_a_derived_quantity_is_that_of_the_parameter():
    found = ad.power(by_rate(), {"HALF": 0.6, "CL": 3.8})
    wanted = ad.power(by_half_life(), {"HALF": 0.6, "CL": 3.8})
    assert 0.2 < wanted.power < 0.9
    assert (found.power, found.subjects) == (pytest.approx(wanted.power), wanted.subjects)


def test_a_ratio_that_is_tested_against_zero_gets_a_warning():
    study = by_rate(derived={"rate": "CL / V", "factor": "exp(KA)", "change": "(KA - 0.9) / KA"})
    found = ad.power(study, {"rate": 0, "factor": 0}).warnings
    assert [text.parameters for text in found if "against 0" in text] == [("rate",), ("factor",)]
    assert not any("against 0" in text for text in ad.power(study, {"change": 0, "rate": 1}).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"null": {"HALF": 0.6}, "test": "lrt"},
            "likelihood-ratio test fixes parameters, and 'HALF' is a derived",
        ),
        ({"null": {"HALF": 0.6, "KA": 1.1}}, "follows from the others"),
        ({"null": {"HALV": 0.6}}, "or a derived quantity. Did you mean 'HALF'"),
    ],
)
def test_a_test_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ad.power(by_rate(), **options)


@pytest.mark.parametrize(
    "options", [{}, {"intervals": "sandwich"}, {"robust": True}, thorough({"intervals": "hessian"})]
)
def test_an_sse_summarises_a_derived_quantity_as_it_would_a_parameter(options):
    found = ad.sse(by_rate(), "focei", 30, **options, **QUICK)
    fits = found.to_frame("replicates")
    assert fits["HALF"].to_numpy() == pytest.approx(math.log(2) / fits["KA"])
    assert fits["se.HALF"].to_numpy() == pytest.approx(fits["se.KA"] * fits["HALF"] / fits["KA"])
    figures = found.to_dict()["derived"]["HALF"]
    errors = fits["HALF"] - math.log(2) / fits["start.KA"]
    assert figures["bias"] == pytest.approx(errors.mean())
    assert figures["coverage"] == pytest.approx(100 * (errors.abs() <= 1.959964 * fits["se.HALF"]).mean())
    assert figures.keys() == found.to_dict()["parameters"]["KA"].keys()
    assert "HALF" not in ad.empirical_d(fits, resamples=100).names


@pytest.mark.parametrize("intervals", ["information", "sandwich"])
def test_a_saved_run_serves_a_derived_table_that_is_added_later(tmp_path, intervals):
    options = {"method": "focei", "intervals": intervals, **QUICK}
    ad.sse(by_rate(derived={}), replicates=6, out=tmp_path / "run", **options)
    saved = (tmp_path / "run" / "replicates.csv").read_text()
    resumed = ad.sse(by_rate(), replicates=8, out=tmp_path / "run", **options)
    assert (tmp_path / "run" / "replicates.csv").read_text().startswith(saved)
    at_once = ad.sse(by_rate(), replicates=8, **options)
    assert resumed.to_frame("replicates").to_numpy() == pytest.approx(
        at_once.to_frame("replicates").to_numpy(), rel=1e-4
    )


def test_predict_gives_a_derived_quantity_the_distribution_of_the_parameter():
    found = ad.predict(by_rate(), "focei", jobs=1).to_dict()
    wanted = ad.predict(by_half_life(), "focei", jobs=1).to_dict()["parameters"]["HALF"]
    assert found["basis"] == "asymptotic"
    half = found["derived"]["HALF"]
    assert half.keys() == wanted.keys()
    assert half["sd"] == pytest.approx(wanted["sd"], rel=0.03)
    assert half["mean"] == pytest.approx(wanted["mean"], abs=0.05 * wanted["sd"])
    assert half["se_hessian"] == pytest.approx(wanted["se_hessian"], rel=0.01)
    assert half["mean"] > half["median"]  # The reciprocal is convex.


def test_predict_refits_where_a_quantity_is_too_curved_for_the_formula(monkeypatch):
    monkeypatch.setattr("aggdesign.assess.prediction.predict.REFITS", 40)
    found = ad.predict(by_rate(derived={"POLE": "1 / (KA - 0.82)", "ONE": "KA / KA"}), "focei", jobs=1)
    [failure] = [warning for warning in found.warnings if "formula fails" in warning]
    assert failure.parameters == ("POLE",)


def test_a_fit_in_which_a_quantity_has_no_value_is_left_out_for_it_alone():
    study = by_rate(derived={"ROOT": "sqrt(KA - 0.99)", "HALF": "log(2) / KA", "NEVER": "log(-KA)"})
    found = ad.sse(study, "focei", 12, **QUICK)
    rates = found.to_frame("replicates")["KA"].to_numpy()
    derived = found.to_dict()["derived"]
    assert warned(found, f"ROOT in {(rates < 0.99).sum()}, NEVER in 12")
    assert derived["ROOT"]["mean"] == pytest.approx(np.sqrt(rates[rates > 0.99] - 0.99).mean())
    assert derived["HALF"]["mean"] == pytest.approx(np.mean(math.log(2) / rates))
    assert derived["NEVER"]["mean"] is None


@pytest.mark.parametrize(
    "command", [ad.evaluate, lambda study: ad.fit(study, ad.simulate(confounded(), seed=1))]
)
def test_a_quantity_can_be_estimable_where_its_parameters_are_not(command):
    found = command(confounded())
    identifiable = study_of("f(depot) = 0.5", {"KA": {"value": 1}})
    wanted = command(identifiable).to_dict()["parameters"]["CL"]["rse"]
    derived = found.to_dict()["derived"]
    assert found.to_dict()["parameters"]["CL"]["se"] is None
    assert [derived["CL_F"]["rse"], derived["AUC"]["rse"]] == pytest.approx([wanted, wanted], rel=2e-3)
    assert derived["FLOW"]["se"] is None
    assert warned(found, "no standard error for FLOW")


def test_the_other_commands_tell_estimable_quantities_from_the_rest():
    assert ad.sample_size(confounded(), 3, ["AUC"]).subjects > 24
    with pytest.raises(InputError, match="cannot estimate FLOW"):
        ad.sample_size(confounded(), 3, ["FLOW"])
    derived = ad.predict(confounded(), "focei", refits=20, jobs=1).to_dict()["derived"]
    assert derived["AUC"]["sd"] > 0
    assert derived["FLOW"]["sd"] is None


@pytest.mark.parametrize("seed", range(20))
def test_the_delta_method_agrees_with_least_squares_for_any_rank_and_units(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 8)
    units = 10 ** rng.uniform(-4, 4, size)
    design = rng.standard_normal((rng.integers(1, size - 1), size))
    free = np.arange(size) > 0
    weights = rng.standard_normal(len(design))  # of independent observations with unit variance
    gradients = np.array([weights @ design, rng.standard_normal(size), ~free]) / units
    gradients[0, 0] = rng.standard_normal()
    of_parameters = Uncertainty.of(
        tuple("abcdefgh"[:size]), units, design.T @ design / np.outer(units, units), free
    )
    found = of_parameters.propagated(("estimable", "confounded", "held"), np.ones(3), gradients)
    assert found.errors == pytest.approx([np.linalg.norm(weights), np.nan, np.nan], nan_ok=True)
    assert found.warnings[0].parameters == ("confounded",)


def test_compare_ranks_by_a_derived_quantity_and_gives_each_design_its_own_reference(monkeypatch):
    monkeypatch.setattr("aggdesign.assess.prediction.predict.REFITS", 40)
    keys = {
        "derived": {"AUC": "auc(cp, 0, inf)", "HALF": "log(2) / KA"},
        "optimize": {"parameters": ["HALF"]},
    }
    designs = {"early": by_rate(**keys), "late": by_rate(times=(2, 3, 4, 8, 24), amount=200, **keys)}
    found = ad.compare(designs, **QUICK)
    early, late = (design["predicted"]["derived"] for design in found.to_dict()["designs"])
    assert (early["AUC"]["reference"], late["AUC"]["reference"]) == pytest.approx((25, 50), rel=1e-5)
    ranking = found.rankings[1]
    assert (ranking.parameters, ranking.best) == (("HALF",), "early")
    assert ranking.values["late"].value == pytest.approx(late["HALF"]["relative_rmse"])
    with pytest.raises(InputError, match="by HALF, which plain lacks"):
        ad.compare({"early": designs["early"], "plain": by_rate(derived={})})


def test_the_reference_of_a_quantity_is_the_stated_one_or_else_follows_the_parameters():
    study = by_rate(derived={"HALF": "log(2) / KA", "K": "CL / V"}, reference={"KA": 2, "K": 0.2})
    derived = ad.sse(study, "focei", 3, **QUICK).to_dict()["derived"]
    assert (derived["K"]["reference"], derived["K"]["reference_from"]) == (0.2, "file")
    assert derived["HALF"]["reference"] == pytest.approx(math.log(2) / 2)
    assert derived["HALF"]["reference_from"] == "parameters"


def test_under_a_generator_the_bias_of_an_auc_is_against_the_generators_own():
    generator = ad.Model(
        "d/dt(depot) = -depot\nd/dt(central) = depot - (CL + 6) * cp + 0.02 * deep\n"
        "d/dt(deep) = 6 * cp - 0.02 * deep\ncp = central / 30",
        parameters={"CL": {"value": 4, "iiv_var": 0.07}},
        outputs={"cp": {"prop_var": 0.02}},
    )
    study = by_rate(
        generator=generator, times=(0.5, 1, 3, 6), derived={"AUC": "auc(cp, 0, inf)", "K": "CL / V"}
    )
    found = ad.predict(study, refits=20, jobs=1)
    parameters = found.to_dict()["parameters"]
    auc, rate = found.to_dict()["derived"].values()
    assert (auc["reference"], auc["reference_from"]) == (pytest.approx(100 / 4, rel=1e-3), "generator")
    assert auc["converges_to"] == pytest.approx(100 / parameters["CL"]["converges_to"], rel=1e-4)
    assert auc["relative_bias"] < -40  # The samples end before the deep compartment gives back.
    assert rate["reference"] == pytest.approx(parameters["CL"]["reference"] / parameters["V"]["reference"])
    assert "the generator's own curves for AUC" in found.table("derived").note


def test_tables_have_a_column_of_units_only_where_the_study_has_some():
    labelled = by_rate(units={"CL": "L/h", "HALF": "h"})
    for result in (ad.evaluate(labelled), ad.sse(labelled, replicates=3, **QUICK)):
        assert result.to_frame()["unit"].to_dict()["CL"] == "L/h"
        assert result.to_frame("derived")["unit"].to_dict() == {"HALF": "h"}
    assert "unit" not in ad.evaluate(by_rate()).to_frame()
    assert "derived" not in ad.evaluate(by_half_life()).to_dict()
