"""Collections, dose terms and steady states, from a study or a data file through to a likelihood."""

import math

import numpy as np
import pytest
from engine_support import solver_of
from support import thorough

import aggdesign as ad
from aggdesign.likelihood.conditional.edge_variables import edge_schedule, edge_variables

PARAMETERS = {"K": {"value": 0.2, "iiv_var": 0.09}, "FE": {"value": 0.5, "iiv_var": 0.04}}
URINE = "d/dt(central) = -K * central\nd/dt(urine) = FE * K * central"
AS_A_CURVE = "urine = 100 * FE * exp(-K * t) * (exp(4 * K) - 1) / (1 - exp(-12 * K))"
"""What is excreted in the four hours up to t, at steady state."""
ERRORS = {
    "log": {"add_var": 0.04, "transform": "log"},
    "lloq": {"add_var": 1, "prop_var": 0.02, "lloq": 6},
    "autocorrelation": {"prop_var": 0.04, "autocorrelation": 3},
}


def twins(error):
    """A study with collections, and one that observes their closed form at single times."""
    ends = [4, 8, 12]
    doses = [{"amount": 100, "to": "central", "every": 12, "steady_state": True}]
    collections = {"urine": [{"from": end - 4, "to": end} for end in ends]}
    arms = ad.Arm(subjects=8, doses=doses, samples=collections), ad.Arm(subjects=8, samples={"urine": ends})
    return [
        ad.Study(ad.Model(text, parameters=PARAMETERS, outputs={"urine": ERRORS[error]}), [arm])
        for text, arm in zip((URINE, AS_A_CURVE), arms, strict=True)
    ]


@pytest.mark.parametrize(
    ("error", "method"),
    [
        ("log", "focei"),
        ("lloq", "focei"),
        ("autocorrelation", "fo"),
        thorough("autocorrelation", "focei"),
        thorough("log", "saem"),
        thorough("lloq", "saem"),
    ],
)
def test_collections_have_the_likelihood_of_their_closed_form(error, method, tmp_path):
    objectives = []
    for number, study in enumerate(twins(error)):
        path = tmp_path / f"{number}.csv"
        ad.simulate(study, seed=3, out=path)
        objectives.append(ad.fit(study, path, method=method, no_estimate=True, errors="none").ofv)
    assert objectives[0] == pytest.approx(objectives[1], abs=1e-4)


@pytest.mark.parametrize("method", ["fo", "aggregate-gh", thorough("aggregate-foce"), thorough("exact")])
def test_collections_have_the_information_of_their_closed_form(method):
    collected, curve = (ad.evaluate(study, method=method).log_det for study in twins("log"))
    assert collected == pytest.approx(curve, abs=1e-6)


def test_a_lag_makes_an_edge_at_both_ends_of_a_collection_under_joint_steady_states():
    text = URINE + "\nlag(central) = FE / (1 + central)"
    doses = [
        {"amount": 100, "to": "central", "every": 12, "steady_state": True},
        {"amount": 10, "to": "central", "every": 12, "steady_state": "add"},
    ]
    schedule = ad.Arm(subjects=1, doses=doses, samples={"urine": [{"from": 1, "to": 3}]}).schedule
    solver, _ = solver_of(text, {"K": 0.2, "FE": 0.5}, [schedule], [("urine", None)])
    variables = edge_variables(solver.predictor.equations, solver.predictor.signature)
    read_on, levels = edge_schedule(variables, schedule)
    assert [sorted(of_dose) for of_dose in levels] == [[1, 3, 12, 13, 15]] * 2
    assert variables.predictor.bind([read_on]).columns == 2


def test_the_time_since_a_dose_makes_no_edge():
    text = URINE.replace("FE *", "FE * (since_dose(central) < 2) *")
    solver, _ = solver_of(text, {"K": 0.2, "FE": 0.5}, [], [("urine", None)])
    assert edge_variables(solver.predictor.equations, solver.predictor.signature) is None


def predicted(tmp_path, output, *rows):
    text = f"d/dt(central) = -K * central\ny = {output}"
    study = ad.Study(ad.Model(text, parameters={"K": PARAMETERS["K"]}, outputs={"y": {"add_var": 1}}), [])
    path = tmp_path / "data.csv"
    path.write_text("\n".join(["ID,TIME,EVID,AMT,RATE,II,ADDL,SS,DV", *rows]) + "\n")
    fit = ad.fit(study, path, method="fo", no_estimate=True, errors="none")
    return fit.to_frame("residuals")["PRED"].tolist()


def test_records_of_added_steady_states_and_constant_infusions_have_their_closed_forms(tmp_path):
    morning_and_evening = ("1,0,1,100,0,24,0,1,.", "1,12,1,50,0,24,0,2,.", "1,15,0,0,0,0,0,0,1")
    stopped_infusion = ("2,0,1,0,5,0,0,1,.", "2,3,0,0,0,0,0,0,1")
    both = ("3,0,1,100,0,24,0,1,.", "3,0,1,0,5,0,0,2,.", "3,0,1,50,5,0,0,0,.", "3,3,0,0,0,0,0,0,1")
    found = predicted(tmp_path, "central", *morning_and_evening, *stopped_infusion, *both)
    accumulation = 1 / -math.expm1(-0.2 * 24)
    left = np.exp(-0.2 * np.array([3, 15]))
    exact = [accumulation * left @ [50, 100], 25 * left[0], 25 + 100 * accumulation * left[0]]
    assert found == pytest.approx(exact, rel=1e-9)


def test_dose_terms_follow_additional_doses_and_resets_in_records(tmp_path):
    additional = ("1,0,1,100,0,12,29,0,.", "1,245,0,0,0,0,0,0,1", "1,400,0,0,0,0,0,0,1")
    after_reset = ("1,401,3,0,0,0,0,0,.", "1,402,0,0,0,0,0,0,1")
    steady = ("2,0,1,40,20,12,0,1,.", "2,1,0,0,0,0,0,0,1")
    output = "1000 * last_dose(central) + since_dose(central) + 0 * central"
    found = predicted(tmp_path, output, *additional, *after_reset, *steady)
    assert found == [100_005, 100_052, 0, 40_001]
