"""Records and summaries of arms with populations, doses by covariates, collections and endless infusions."""

import re

import numpy as np
import pytest
from support import EXAMPLES, column, thorough, warned

import aggdesign as ad

PK = """
cp = central / (V * SIZE / 70)
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - CL * exp(0.3 * TRT + 0.2 * SEX) * cp
d/dt(urine) = 0.5 * CL * cp
"""
PARAMETERS = {"CL": {"value": 2, "iiv_var": 0.09}, "V": {"value": 20, "iiv_var": 0.04}, "KA": 1.2}
OUTPUTS = {"cp": {"prop_var": 0.02, "add_var": 0.01}, "urine": {"prop_var": 0.02, "add_var": 0.1}}
EXTRAS = ("", "", "f(central) = 0.8", "lag(central) = 1", "f(depot) = 0.9 - 0.2 * TRT\nlag(depot) = SIZE / 5")


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_doses(rng):
    doses = []
    for time in rng.choice([0, 0, 12, 24], rng.integers(1, 4), replace=False).tolist():
        amounts = ({"amount": "2 * SIZE"}, {"amount": "1.5 * WT", "round_to": 25}, {"amount": "80 * SEX"})
        dose = {"to": pick(rng, ("depot", "central")), "time": time} | pick(rng, amounts)
        dose |= pick(rng, ({}, {}, {"duration": "3 * SEX"}, {"duration": "WT / 30"}, {"rate": "WT / 2"}))
        steady = "add" if any(other["time"] == time for other in doses) else pick(rng, (True, True, "add"))
        repeats = ({}, {"every": 12, "count": 3}, {"every": pick(rng, (12, 24)), "steady_state": steady})
        endless = {"to": "central", "time": time, "rate": "WT / 20", "steady_state": True}
        doses.append(
            pick(rng, (dose | pick(rng, repeats),) * 3 + (endless | pick(rng, ({}, {"duration": 7})),))
        )
    return doses


def random_arm(rng, summarised, people):
    covariates = {
        "WT": 80 if summarised else pick(rng, ({"range": [30, 90]}, {"mean": 70, "cv": 0.1})),
        "SEX": 1 if summarised else {"values": [0, 1]},
        "TRT": pick(rng, (0, {"by_occasion": [0, 1]}, {"times": [0, 2, 12, 30], "values": [0, 1, 0.5, 2]})),
        "SIZE": pick(rng, ("WT", "WT * (1 + TRT / 5)")),
    }
    arm = {"subjects": 30 if summarised else 4, "doses": random_doses(rng), "occasions": [0, 24]}
    if not summarised and rng.random() < 0.3:
        arm["population"] = {"file": people}
        del covariates["WT"], covariates["SEX"]
    times = rng.choice([0, 1, 2, 3, 11, 12, 13, 24, 26, 30, 36], 4, replace=False).tolist()
    urine = pick(rng, ([], [{"from": 0, "to": 6}], [{"from": 0, "to": 4}, {"from": 5, "to": 12}]))
    visit = {"at": 24, "samples": {"cp": [0.5], "urine": urine}}
    return arm | {"covariates": covariates, "samples": {"cp": times}, "visits": [visit]}


def random_study(seed, summarised, folder):
    rng = np.random.default_rng(seed)
    (folder / "people.csv").write_text("ID,WT,SEX\n1,48.5,1\n2,66,0\n3,91,0\n4,57,1\n")
    model = ad.Model(PK + pick(rng, EXTRAS), parameters=PARAMETERS, outputs=OUTPUTS)
    arms = [random_arm(rng, summarised, folder / "people.csv") for _ in range(2)]
    return ad.Study(model, arms, data=pick(rng, ({}, {"initial_values": "first-record"})))


def objective(study, data):
    return ad.fit(study, data, method="fo", no_estimate=True, errors="none", jobs=1).ofv


@pytest.mark.parametrize("seed", [*range(10), *(thorough(seed) for seed in range(10, 150))])
def test_records_come_back(seed, tmp_path):
    study = random_study(seed, False, tmp_path)
    try:
        trial = ad.simulate(study, out=tmp_path / "trial.csv", seed=seed)
    except ad.InputError as error:
        assert seed >= 10 and "Records cannot hold both" in str(error)
        return
    assert objective(study, tmp_path / "trial.csv") == pytest.approx(objective(study, trial), abs=1e-3)


@pytest.mark.parametrize("kind", ["aggregate", "expected"])
@pytest.mark.parametrize("seed", [*range(3), *(thorough(seed) for seed in range(3, 30))])
def test_summaries_come_back(seed, kind, tmp_path):
    study = random_study(seed, True, tmp_path)
    trial = ad.simulate(study, out=tmp_path / "trial.csv", seed=seed, jobs=1, **{kind: True})
    assert objective(study, tmp_path / "trial.csv") == pytest.approx(objective(study, trial), rel=1e-8)


@pytest.mark.parametrize("template", [False, True])
def test_children_get_the_rounded_doses_of_their_weights(template):
    rows = ad.simulate(EXAMPLES / "paediatric.toml", template=template).to_frame()
    doses = rows[rows["EVID"] == 1]
    assert doses["WT"].nunique() == doses["AGE"].nunique() == 24
    assert doses["AMT"].tolist() == (5 * np.round(np.minimum(15 * doses["WT"], 750) / 5)).tolist()
    assert doses["RATE"].tolist() == doses["AMT"].tolist()


def pooled_study():
    """cp is the dose times WT, and has no random effect. The second arm's subjects are alike."""
    model = ad.Model("d/dt(a) = -K * a\ncp = a * WT", parameters={"K": 0.1}, outputs={"cp": {"add_sd": 2}})
    arm = {"subjects": 9, "samples": {"cp": [1, 4]}, "doses": [{"amount": "WT", "to": "a"}]}
    arms = [arm | {"covariates": {"WT": weight}} for weight in ({"range": [5, 9]}, 6)]
    return ad.Study(model, arms)


def test_an_expected_summary_pools_the_subjects_of_an_arm():
    pooled, alike = ad.simulate(pooled_study(), expected=True, jobs=1).data.summaries
    decay = np.exp([-0.1, -0.4])
    square, fourth = ((9**power - 5**power) / (4 * power) for power in (3, 5))
    assert pooled.mean == pytest.approx(square * decay, rel=1e-3)
    covariance = (fourth - square**2) * np.outer(decay, decay) + 4 * np.eye(2)
    assert pooled.covariance == pytest.approx(covariance, rel=3e-3)
    assert alike.mean == pytest.approx(36 * decay)


def test_a_trials_summary_pools_the_records_of_an_arm():
    rows = ad.simulate(pooled_study(), seed=3).to_frame()
    values = rows["DV"][rows["EVID"] == 0].to_numpy().reshape(2, 9, 2)
    summaries = ad.simulate(pooled_study(), aggregate=True, seed=3).data.summaries
    for summary, of_arm in zip(summaries, values, strict=True):
        assert summary.subjects == 9
        assert summary.mean == pytest.approx(of_arm.mean(axis=0))
        assert summary.covariance == pytest.approx(np.cov(of_arm.T, ddof=0))


@pytest.mark.parametrize("kind", ["aggregate", "expected"])
def test_a_pooled_summary_and_its_fits_say_that_they_take_the_typical_subject(kind, tmp_path):
    study = pooled_study()
    trial = ad.simulate(study, out=tmp_path / "trial.csv", jobs=1, **{kind: True})
    keys = {"method": "fo", "no_estimate": True, "errors": "none"}
    fits = [ad.fit(study, data, **keys) for data in (trial, tmp_path / "trial.csv")]
    assert fits[0].ofv == pytest.approx(fits[1].ofv)
    for result in (trial, *fits):
        (text,) = (text for text in result.warnings if "pools subjects who differ in WT" in text)
        assert "'arm 1'" in text


def urine_study(arms=(), elimination="0.2 * central"):
    text = f"d/dt(central) = -K * {elimination}\nd/dt(urine) = K * {elimination}\ncp = central"
    outputs = {"cp": {"add_sd": 1}, "urine": {"add_sd": 1}}
    model = ad.Model(text, parameters={"K": 1}, outputs=outputs)
    return ad.Study(model, arms, time_unit="h")


def fitted(tmp_path, text, study=None):
    (tmp_path / "data.csv").write_text(text.replace(" | ", "\n"))
    return ad.fit(study or urine_study(), tmp_path / "data.csv", method="fo", no_estimate=True, errors="none")


GAIN = 100 * (np.exp(-0.2 * 2) - np.exp(-0.2 * 6))
HEAD = "ID,TIME,AMT,DV,CMT,COLLECTED_FROM"
COLLECTIONS = {
    "elapsed": f"{HEAD} | 1,0,100,.,central,0 | 1,6,0,{GAIN + 2},urine,2",
    "in words": f"ID,TIME,AMT,DV,CMT,Collected From | 1,0,100,.,central, | 1,6,0,{GAIN + 2},urine,2",
    "own unit": f"{HEAD} [min] | 1,0,100,.,central, | 1,6,0,{GAIN + 2},urine,120",
    "clock": f"{HEAD} | 1,08:00,100,.,central, | 1,14:00,0,{GAIN + 2},urine,10:00",
    "dates": f"{HEAD} | 1,2024-01-31 21:00,100,.,central, | "
    f"1,2024-02-01 03:00,0,{GAIN + 2},urine,2024-01-31 23:00",
    "emptied": "ID,TIME,AMT,DV,CMT,EVID | 1,0,100,.,central,1 | 1,2,0,.,-urine,2 | "
    f"1,2,0,.,urine,2 | 1,6,0,{GAIN + 2},urine,0",
    "summary": f"study,n,dose,route,output,collected_from,time,mean | a,1,100,central,urine,2,6,{GAIN + 2}",
}


@pytest.mark.parametrize("form", COLLECTIONS)
def test_a_collection_is_the_gain_since_its_start(tmp_path, form):
    assert fitted(tmp_path, COLLECTIONS[form]).ofv == pytest.approx(2**2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEAD} | 1,0,100,.,central, | 1,6,0,5,urine,6", "starts at 6, which is not before its TIME"),
        (f"{HEAD} | 1,08:00,100,.,central, | 1,14:00,0,5,urine,2", "is not written like the end"),
        (
            f"{HEAD},DATE | 1,22:00,100,.,central,,2024-01-30 | 1,14:00,0,5,urine,10:00,2024-01-31",
            "not written like",
        ),
        (
            f"{HEAD},DATE | 1,22,100,.,central,,2024-01-30 | 1,14,0,5,urine,10,2024-01-31",
            "on which day 10 lies",
        ),
        (
            f"{HEAD},EVID | 1,0,9,.,central,,1 | 1,3,9,.,central,,4 | 1,6,0,5,urine,2,0",
            "at 3 the states are reset",
        ),
        (f"{HEAD},SS,II | 1,3,9,.,central,,1,12 | 1,6,0,5,urine,2,0,0", "at 3 a steady state stands for"),
    ],
)
def test_an_impossible_collection_is_refused_at_its_cell(tmp_path, text, message):
    with pytest.raises(ad.InputError, match=f"COLLECTED_FROM.*{re.escape(message)}"):
        fitted(tmp_path, text)


def test_data_of_another_kind_than_the_arms_get_a_warning(tmp_path):
    study = urine_study([{"subjects": 1, "samples": {"cp": [1], "urine": [{"from": 0, "to": 6}]}}])
    result = fitted(tmp_path, f"{HEAD} | 1,0,100,.,central,0 | 1,1,0,80,cp,0 | 1,6,0,50,urine,", study)
    assert warned(result, "Row 3: the study samples 'cp' at single times")
    assert warned(result, "Row 4: the study collects 'urine'")
    assert not warned(fitted(tmp_path, COLLECTIONS["emptied"], study), "collects")


STEADY = "ID,TIME,AMT,RATE,SS,II,DUR,DV,CMT"


@pytest.mark.parametrize(
    ("doses", "amount"),
    [
        ("1,0,0,4,1,0,0,.,central", 20 * np.exp(-1)),
        ("1,0,0,4,1,0,3,.,central", 20 * np.exp(-0.4)),
        ("1,0,0,4,1,0,0,.,central | 1,0,9,0,2,12,0,.,central", np.exp(-1) * (20 + 9 / (1 - np.exp(-2.4)))),
    ],
)
def test_steady_state_infusions_and_added_steady_states(tmp_path, doses, amount):
    assert fitted(tmp_path, f"{STEADY} | {doses} | 1,5,0,0,0,0,0,{amount + 2},cp").ofv == pytest.approx(
        4, rel=1e-4
    )


def test_a_nonlinear_model_takes_ss_2_only_as_one_regimen(tmp_path):
    study = urine_study(elimination="9 * central / (20 + central)")
    sample = "1,5,0,0,0,0,0,10,cp"
    halves = f"{STEADY} | 1,0,9,0,1,12,0,.,central | 1,{{}},9,0,2,12,0,.,central | {sample}"
    whole = fitted(tmp_path, f"{STEADY} | 1,0,18,0,1,12,0,.,central | {sample}", study)
    assert fitted(tmp_path, halves.format(0), study).ofv == pytest.approx(whole.ofv, rel=1e-4)
    with pytest.raises(ad.InputError, match="SS 2 adds one steady state to another"):
        fitted(tmp_path, halves.format(1), study)


def test_an_endless_infusion_is_written_as_nonmem_has_it():
    doses = [{"rate": 4, "to": "central", "steady_state": True}]
    rows = ad.simulate(urine_study([{"subjects": 1, "doses": doses, "samples": {"cp": [0, 5]}}])).to_frame()
    assert rows[["AMT", "RATE", "SS", "II"]].to_numpy()[:2].tolist() == [[0, 4, 1, 0], [20, 4, 0, 0]]


def test_a_published_study_with_a_population_file_gives_back_its_values(tmp_path):
    (tmp_path / "people.csv").write_text("weight,AGE\n40,9\n60,30\n90,50\n")
    model = """
    [model]
    equations = "d/dt(central) = -CL * (WT / 70)^0.75 * cp\\ncp = central / V"
    parameters = {{ CL = {{ value = {}, iiv_var = 0.05 }}, V = {{ value = 30, iiv_var = 0.05 }} }}
    outputs.cp = {{ prop_sd = 0.1 }}
    """
    arm = """
    [[arms]]
    subjects = 40
    population = { file = "people.csv", where = "AGE > 18" }
    doses = [{ amount = "3 * WT", round_to = 50, to = "central" }]
    times = [0.5, 30]
    visits = [{ at = 1, samples.cp = [{ time = 0, fixed = true }, 4, 12] }]
    [data]
    columns = { WT = "weight" }
    """
    (tmp_path / "published.toml").write_text(model.format(3) + arm)
    (tmp_path / "model.toml").write_text(model.format(5))
    result = ad.fit(tmp_path / "model.toml", tmp_path / "published.toml", method="aggregate-gh", jobs=1)
    assert column(result, "value")["CL"] == pytest.approx(3, rel=2e-3)
