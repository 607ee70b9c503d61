"""Fits of public data against NONMEM, nlmixr2 and admixr2."""

import numpy as np
import pytest
from support import EXAMPLES, column, expected, shared, warned

import aggdesign as ad


def fitted(model, data, **keys):
    return ad.fit(shared(f"data/{model}"), shared(f"data/{data}"), **keys)


def test_wang_2007():
    case = expected("data/wang2007")
    for model, values in case["ofv"].items():
        for method in ("FO", "FOCE", "FOCEI"):
            assert fitted(model, "wang2007.csv", method=method, no_estimate=True).ofv == pytest.approx(
                values[method], abs=0.002
            )
    found, table = (
        fitted("wang2007-proportional.toml", "wang2007.csv", no_estimate=True),
        case["proportional_focei_table"],
    )
    for place, name in enumerate(table["columns"][1:-2], 1):
        assert found.to_frame("residuals")[name].tolist() == pytest.approx(
            [row[place] for row in table["rows"]], abs=2e-4
        )
    assert found.to_frame("subjects").to_numpy() == pytest.approx(np.array(table["rows"])[::2, -2:], abs=2e-4)


def test_fo_on_a_summary_equals_fo_on_its_individuals():
    pandas = pytest.importorskip("pandas")
    wide = pandas.read_csv(shared("data/wang2007.csv")).pivot(index="ID", columns="TIME", values="DV")
    means = pandas.DataFrame(
        {
            "study": "wang",
            "n": 10,
            "time": wide.columns,
            "mean": wide.mean().to_numpy(),
            "sd": wide.std().to_numpy(),
        }
    )
    found = ad.fit(
        shared("data/wang2007-proportional.toml"),
        means,
        covariance=wide.cov().rename_axis("time").reset_index(),
        no_estimate=True,
    )
    assert found.ofv == pytest.approx(
        fitted("wang2007-proportional.toml", "wang2007.csv", method="fo", no_estimate=True).ofv
    )


@pytest.mark.parametrize(
    ("name", "run"), [("pheno", None), ("theophylline", 0), ("theophylline", 2), ("warfarin", 0)]
)
def test_estimates_and_sandwich_errors(name, run):
    case = expected(f"data/{name}")
    case = case if run is None else case | case["runs"][run]
    found = fitted(case["model"], case["data"], method=case["method"])
    assert found.converged and found.ofv < case["ofv"] + 0.01
    for key, value in case["estimates"].items():
        assert column(found, "value")[key] == pytest.approx(value, rel=0.03 if "." in key else 0.01)
    for key, value in case.get("standard_errors", {}).items():
        assert column(found, "se")[key] == pytest.approx(value, rel=0.05)
    for key, value in case.get("standard_errors_of_log", {}).items():
        assert column(found, "rse")[key] == pytest.approx(100 * value, rel=0.05)


def test_phenobarbital_residuals_and_shrinkage():
    case, found = expected("data/pheno"), fitted("pheno.toml", "pheno.dta")
    rows = np.array(case["predictions"]["rows"])
    assert found.to_frame("residuals")[["PRED", "IPRED", "CWRES"]].to_numpy()[: len(rows)] == pytest.approx(
        rows[:, 3:], abs=0.005
    )
    assert found.diagnostics.shrinkage == pytest.approx(case["shrinkage_sd_percent"], abs=0.2)


def test_warfarin_pkpd_reaches_nonmem():
    assert fitted("warfarin.toml", "warfarin.csv", errors="none").ofv < 1326.91


@pytest.mark.parametrize("seed", range(3))
def test_saem_agrees_with_focei_on_theophylline(seed):
    saem, focei = (
        fitted("theophylline.toml", "theophylline.csv", method=method, seed=seed)
        for method in ("saem", "focei")
    )
    assert (
        saem.converged
        and np.abs((saem.uncertainty.values - focei.uncertainty.values) / focei.uncertainty.errors).max()
        < 0.2
    )


def test_examplomycin():
    (first_order, sampled), model = (
        expected("data/examplomycin")["runs"],
        ad.load(shared("data/examplomycin.toml")),
    )
    data = ad.read_data(
        model, shared("data/examplomycin-aggregate.csv"), shared("data/examplomycin-covariance.csv")
    )
    at_theirs = model.with_values(first_order["estimates"])
    assert ad.fit(at_theirs, data, method="foi", no_estimate=True).ofv == pytest.approx(-3665.64, abs=0.01)
    assert ad.fit(model, data, method="foi").ofv <= -3665.64
    for method in ("aggregate-mc", "aggregate-gh", "aggregate-irmc"):
        found = ad.fit(model, data, method=method)
        assert found.ofv == pytest.approx(sampled["ofv"], abs=0.4)
        assert (
            np.abs(
                (found.uncertainty.values - [sampled["estimates"][x] for x in found.uncertainty.names])
                / found.uncertainty.errors
            ).max()
            < 0.25
        )


def test_the_midazolam_literature():
    found = ad.fit(
        EXAMPLES / "midazolam.toml", shared("data/midazolam-literature.csv"), method="aggregate-gh"
    )
    assert (
        found.converged
        and 15 < column(found, "value")["CL"] < 45
        and 0.15 < column(found, "value")["F"] < 0.6
    )
    assert warned(found, "near zero") and warned(found, "mean alone") and warned(found, "Without covariances")
