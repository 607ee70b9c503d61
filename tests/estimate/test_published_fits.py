"""Fits of public data against NONMEM, nlmixr2 and admixr2."""

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, REFERENCE, column, expected, shared, warned

import aggdesign as ad

MODELS = REFERENCE / "published"


def fitted(model, data, **keys):
    return ad.fit(MODELS / model, shared(f"data/{data}"), **keys)


def frame_of(table):
    return pd.DataFrame(table["rows"], columns=table["columns"])


def largest_gap_in_errors(values, fit):
    """How many of the fit's standard errors these values lie from its estimates, at most."""
    return np.abs((values - fit.uncertainty.values) / fit.uncertainty.errors).max()


@pytest.mark.parametrize("error", ["additive", "proportional", "combined", "power", "lognormal"])
def test_wang_2007_objectives(error):
    model = f"wang2007-{error}.toml"
    objectives = expected("published/wang2007")["ofv"][model]
    for method in ("FO", "FOCE", "FOCEI"):
        fit = fitted(model, "wang2007.csv", method=method, no_estimate=True)
        assert fit.ofv == pytest.approx(objectives[method], abs=0.002)


def test_wang_2007_residuals_and_subjects():
    fit = fitted("wang2007-proportional.toml", "wang2007.csv", no_estimate=True)
    nonmem = frame_of(expected("published/wang2007")["proportional_focei_table"])
    nonmem["DV"] = pd.read_csv(shared("data/wang2007.csv"))["DV"]
    nonmem["RES"] = nonmem["DV"] - nonmem["PRED"]
    of_subjects = ["eta.KE", "subject_ofv"]
    for name in nonmem.columns.drop(["ID", *of_subjects]):
        assert fit.to_frame("residuals")[name].tolist() == pytest.approx(nonmem[name].tolist(), abs=2e-4)
    subjects = nonmem.groupby("ID")[of_subjects].first()
    assert fit.to_frame("subjects").to_numpy() == pytest.approx(subjects.to_numpy(), abs=2e-4)


def test_fo_on_a_summary_equals_fo_on_its_individuals():
    wide = pd.read_csv(shared("data/wang2007.csv")).pivot(index="ID", columns="TIME", values="DV")
    moments = {"time": wide.columns, "mean": wide.mean().to_numpy(), "sd": wide.std().to_numpy()}
    means = pd.DataFrame({"study": "wang", "n": 10, **moments})
    covariance = wide.cov().rename_axis("time").reset_index()
    summarised = ad.fit(MODELS / "wang2007-proportional.toml", means, covariance=covariance, no_estimate=True)
    individual = fitted("wang2007-proportional.toml", "wang2007.csv", method="fo", no_estimate=True)
    assert summarised.ofv == pytest.approx(individual.ofv)


@pytest.mark.parametrize(
    ("name", "run"), [("pheno", None), ("theophylline", 0), ("theophylline", 2), ("warfarin", 0)]
)
def test_estimates_and_sandwich_errors(name, run):
    case = expected(f"published/{name}")
    if run is not None:
        case |= case["runs"][run]
    fit = fitted(case["model"], case["data"], method=case["method"])
    assert fit.converged
    assert fit.ofv < case["ofv"] + 0.01
    for key, value in case["estimates"].items():
        is_spread = "." in key
        assert column(fit, "value")[key] == pytest.approx(value, rel=0.03 if is_spread else 0.01)
    if "standard_errors" in case:
        for key, value in case["standard_errors"].items():
            assert column(fit, "se")[key] == pytest.approx(value, rel=0.05)
    else:
        for key, value in case["standard_errors_of_log"].items():
            assert column(fit, "rse")[key] == pytest.approx(100 * value, rel=0.05)


def test_phenobarbital_residuals_and_shrinkage():
    case = expected("published/pheno")
    fit = fitted("pheno.toml", "pheno.dta")
    names = ["PRED", "IPRED", "CWRES"]
    nonmem = frame_of(case["predictions"])[names].to_numpy()
    assert fit.to_frame("residuals")[names].to_numpy()[: len(nonmem)] == pytest.approx(nonmem, abs=0.005)
    assert fit.diagnostics.shrinkage == pytest.approx(case["shrinkage_sd_percent"], abs=0.2)


def test_warfarin_pkpd_reaches_nonmem():
    nonmem = expected("published/warfarin")["runs"][1]
    assert fitted(nonmem["model"], nonmem["data"], errors="none").ofv < round(nonmem["ofv"], 2)


@pytest.mark.parametrize("seed", range(3))
def test_saem_agrees_with_focei_on_theophylline(seed):
    saem = fitted("theophylline.toml", "theophylline.csv", method="saem", seed=seed)
    focei = fitted("theophylline.toml", "theophylline.csv", method="focei", seed=seed)
    assert saem.converged
    assert largest_gap_in_errors(saem.uncertainty.values, focei) < 0.2


def test_examplomycin():
    first_order, sampled = expected("published/examplomycin")["runs"]
    model = ad.load(MODELS / "examplomycin.toml")
    data = ad.read_data(
        model, shared("data/examplomycin-aggregate.csv"), shared("data/examplomycin-covariance.csv")
    )
    at_theirs = ad.fit(model.with_values(first_order["estimates"]), data, method="foi", no_estimate=True)
    assert at_theirs.ofv == pytest.approx(first_order["ofv"], abs=0.01)
    assert ad.fit(model, data, method="foi").ofv <= first_order["ofv"]
    for method in ("aggregate-mc", "aggregate-gh", "aggregate-irmc"):
        fit = ad.fit(model, data, method=method)
        theirs = [sampled["estimates"][name] for name in fit.uncertainty.names]
        assert fit.ofv == pytest.approx(sampled["ofv"], abs=0.4)
        assert largest_gap_in_errors(theirs, fit) < 0.25


def test_the_midazolam_literature():
    fit = ad.fit(EXAMPLES / "midazolam.toml", shared("data/midazolam-literature.csv"), method="aggregate-gh")
    assert fit.converged
    assert 15 < column(fit, "value")["CL"] < 45
    assert 0.15 < column(fit, "value")["F"] < 0.6
    for text in ("near zero", "mean alone", "Without covariances"):
        assert warned(fit, text)
