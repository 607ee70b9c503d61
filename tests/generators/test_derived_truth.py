"""The true AUC, Cmax and their kin under each kind of generator, against closed forms."""

import numpy as np
import pytest
from derived_support import BOLUS, IV, study_of
from numpy import exp, log, sqrt
from scipy.special import ndtr
from support import thorough

from aggdesign.generators.derived import true_derived

OWN = {"K": {"value": 0.25, "iiv_var": 0.16}, "VOL": {"value": 5, "iiv_var": 0.04}}
ERROR = {"prop_sd": 0.1}
DERIVED = {
    "AUC": "auc(cp, 0, inf)",
    "Cmax": "cmax(cp, 0, 24)",
    "above": "time_above(cp, 4, 0, 24)",
    "swing": "Cmax / at(cp, 12)",
    "mean": {"of": "Cmax", "over": "subjects"},
    "share": {"of": "at(cp, 2) / Cmax > 0.5", "over": "subjects"},
    "half_life": "log(2) * V / CL",
}
TYPICAL = {"AUC": 80, "Cmax": 20, "above": 4 * log(5), "swing": exp(3)}
MEANS = {"mean": 20 * exp(0.02), "share": ndtr(log(log(2) / 0.5) / 0.4)}
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model>
<listOfParameters><parameter id="K" value="0.25" constant="true"/>
<parameter id="VOL" value="5" constant="true"/>
<parameter id="body" value="0" constant="false"/><parameter id="plasma" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="body"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>-1</cn><ci>K</ci><ci>body</ci></apply></math></rateRule>
<assignmentRule variable="plasma"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><divide/><ci>body</ci><ci>VOL</ci></apply></math></assignmentRule></listOfRules></model></sbml>"""
BY_EQUATIONS = {
    "equations": "plasma = 1000 * body / VOL\nd/dt(body) = -K * body",
    "parameters": OWN,
    "outputs": {"plasma": ERROR | {"scale": 0.001}},
    "rename": {"cp": "plasma", "central": "body"},
}


def decay(subject, doses, times, lag=0.0):
    return np.where(times > lag, doses[0].amount / subject["VOL"] * exp(-subject["K"] * (times - lag)), 0.0)


@pytest.mark.parametrize("kind", ["equations", "function", thorough("sbml")])
def test_the_truth_is_the_generators_own(kind, tmp_path):
    (tmp_path / "model.xml").write_text(SBML, encoding="utf-8")
    generator = {
        "equations": BY_EQUATIONS,
        "function": {"function": decay, "parameters": OWN, "outputs": {"cp": ERROR}},
        "sbml": {
            "sbml": tmp_path / "model.xml",
            "time_unit": "h",
            "parameters": OWN,
            "outputs": {"cp": ERROR | {"from": "plasma"}},
            "rename": {"central": "body"},
        },
    }[kind]
    truth = true_derived(study_of(DERIVED, generator=generator), 1)
    assert {name: truth.pop(name) for name in TYPICAL} == pytest.approx(TYPICAL, rel=1e-5)
    assert truth == pytest.approx(MEANS, rel=5e-3)
    assert not truth.warnings


def test_a_lag_that_a_function_hides_is_found():
    def lagged(subject, doses, times):
        return decay(subject, doses, times, lag=0.8)

    derived = {"AUC": "auc(cp, 0, inf)", "Cmax": "cmax(cp, 0, 24)", "Tmax": "tmax(cp, 0, 24)"}
    study = study_of(derived, generator={"function": lagged, "parameters": OWN, "outputs": {"cp": ERROR}})
    assert true_derived(study, 1) == pytest.approx({"AUC": 80, "Cmax": 20, "Tmax": 0.8}, rel=1e-5)


VOLUMES = np.array([[4.0], [5], [8], [20], [4.5]])


def export_in(tmp_path, rate=0.25):
    times = np.array([0, 0.25, 0.5, 1, 2, 4, 6, 8, 12, 16, 24])
    table = np.column_stack([times, (50 / VOLUMES * exp(-rate * times)).T])
    np.savetxt(tmp_path / "export.csv", table, delimiter=",", header="time [h],a,b,c,d,e", comments="")
    return {"profiles": tmp_path / "export.csv", "dose": 50, "linear": True, "outputs": {"cp": ERROR}}


def test_an_export_gives_medians_and_means(tmp_path):
    truth = true_derived(study_of(DERIVED, generator=export_in(tmp_path)), 1)
    assert truth == pytest.approx({**TYPICAL, "mean": np.mean(100 / VOLUMES), "share": 1}, rel=1e-5)
    assert not truth.warnings


def test_an_area_is_extrapolated_past_an_export_but_not_far(tmp_path):
    derived = {
        "AUC": "auc(cp, 0, inf)",
        "late": "auc(cp, 12, inf)",
        "mean": {"of": "AUC", "over": "subjects"},
    }
    truth = true_derived(study_of(derived, generator=export_in(tmp_path, rate=0.1)), 1)
    assert truth == pytest.approx({"AUC": 200, "mean": np.mean(1000 / VOLUMES)}, rel=1e-4)
    assert "9% lies past the end" in truth.warnings[0]
    assert "over 20% of the area to come" in truth.warnings[1]


def test_an_export_has_no_curve_for_stated_covariates(tmp_path):
    derived = {name: {"of": "at(cp, 4)", "covariates": {name: 1}} for name in ("SIZE", "LEVEL")}
    study = study_of(
        derived,
        IV.replace("CL", "CL * SIZE"),
        doses=[BOLUS | {"amount": "50 * LEVEL"}],
        arms=[{"covariates": {"SIZE": 2, "LEVEL": 2}}],
        generator=export_in(tmp_path),
    )
    truth = true_derived(study, 1)
    assert truth == pytest.approx({"LEVEL": 10 / np.e}, rel=1e-5)
    assert "do not depend on 'SIZE'" in truth.warnings[0]


@pytest.mark.parametrize(
    "generator", [BY_EQUATIONS, {"function": decay, "parameters": OWN, "outputs": {"cp": ERROR}}]
)
def test_each_subject_gets_the_dose_of_their_covariates(generator):
    derived = {
        "typical": "cmax(cp, 0, 1)",
        "small": {"of": "typical / WT", "covariates": {"WT": 10}},
        "share": {"of": "typical > 40", "over": "subjects"},
    }
    arm = {"covariates": {"WT": {"values": [50, 100], "shares": [0.75, 0.25]}}}
    study = study_of(derived, doses=[BOLUS | {"amount": "3 * WT"}], arms=[arm], generator=generator)
    share = 0.75 * ndtr(log(30 / 40) / sqrt(0.04)) + 0.25 * ndtr(log(60 / 40) / sqrt(0.04))
    assert true_derived(study, 1) == pytest.approx({"typical": 30, "small": 0.6, "share": share}, rel=1e-2)


def test_what_only_the_model_has_comes_from_the_reference_or_is_left_out():
    equations = IV + "free = FU * cp\nloss = CL * cp\nd/dt(urine) = loss"
    derived = {
        "unbound": "auc(free, 0, inf)",
        "amount": "at(central, 4)",
        "mixed": "cmax(cp, 0, 1) * V",
        "excreted": "at(urine, 4)",
        "fastest": "cmax(loss, 0, 4)",
        "individual": {"of": "cmax(cp, 0, 1) * V", "over": "subjects"},
    }
    study = study_of(derived, equations, {"FU": {"value": 0.1, "fixed": ["value"]}}, generator=BY_EQUATIONS)
    assert list(true_derived(study, 1)) == ["unbound", "amount"]
    truth = true_derived(study, 1, study.model.values | {"V": 7})
    assert truth == pytest.approx({"unbound": 8, "amount": 100 / np.e, "mixed": 140})
    excreted, fastest, individual = truth.warnings
    assert "no curve for 'urine'" in excreted
    assert "no curve for 'loss'" in fastest
    assert "parameter 'V'" in individual
