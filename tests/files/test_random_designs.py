"""Whatever `simulate` writes for a random design, `fit` reads back with the objective of the trial itself."""

import numpy as np
import pytest

import aggdesign as ad

PK = """
cp = central / V
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - CL * (WT / 70) * cp
"""
EXTRAS = (
    "f(central) = F",
    "f(depot) = F * 70 / DOSE",
    "lag(depot) = 1",
    "lag(depot) = 16 * F",
    "lag(central) = 2",
    "dur(depot) = 2 * F",
    "rate(central) = 50 * F",
)
EFFECTS = (
    "effect = B * (1 + cp)",
    "d/dt(effect) = 0.2 * B - 0.2 * effect * (1 + cp / 5)\neffect(0) = B",
    "d/dt(effect) = 0.01 * (1 - cp) * effect\neffect(0) = B",
)
MAPPINGS = (
    {},
    {},
    {"dose_to": "depot", "observed": "cp"},
    {"dose_to": {"2": "depot", "1": "central"}, "observed": {"5": "cp"}},
    {"dose_to": {"po": "depot"}, "columns": {"DV": "conc", "TIME": "tad"}, "occasion": "period"},
    {"denominator": "n"},
)


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_doses(rng, may_be_steady):
    doses = []
    for time in rng.choice([-12, 0, 0, 12, 24, 48], rng.integers(1, 4), replace=False).tolist():
        dose = {"amount": pick(rng, (100, 100, 40, 0)), "to": pick(rng, ("depot", "central")), "time": time}
        dose |= pick(rng, ({}, {}, {"duration": 3}, {"duration": 0}, {"rate": 30}))
        repeats = [{}, {"every": 12, "count": 3}]
        if may_be_steady and not any(other["time"] == time for other in doses):
            repeats += [{"every": 12, "steady_state": True}, {"every": 24, "steady_state": True, "count": 2}]
        doses.append(dose | pick(rng, repeats))
    return doses


def random_study(seed, summarised):
    rng = np.random.default_rng(seed)
    statements = {text.partition("=")[0]: text for text in rng.choice(EXTRAS, 2).tolist()}
    effect = pick(rng, (None, *EFFECTS))
    text = "\n".join([PK, *statements.values(), effect or ""])
    parameters = {
        "CL": {"value": 2, "iiv_var": 0.09} | pick(rng, ({}, {"iov_var": 0.04})),
        "V": {"value": 20, "iiv_var": 0.04},
        "KA": {"value": 1.2},
        "F": {"value": 0.8},
        "B": {"value": 10, "iiv_var": 0.05},
    }
    errors = [{}, {"autocorrelation": 2.0}] if summarised else [{}, {"autocorrelation": 2.0}, {"lloq": 0.5}]
    outputs = {"cp": {"prop_var": 0.02, "add_var": 0.01} | pick(rng, errors)}
    if effect:
        outputs["effect"] = pick(rng, ({"add_var": 0.5}, {"add_var": 0.01, "transform": "log"}))
    times = [-7, -0.5, 0, 1, 2, 3, 11, 12, 13, 24, 26, 36, 47, 48, 49, 60]
    arms = [
        {
            "subjects": 30 if summarised else 3,
            "doses": random_doses(rng, may_be_steady=effect != EFFECTS[2]),
            "samples": {name: rng.choice(times, 5, replace=False).tolist() for name in outputs},
            "covariates": {"WT": 80 if summarised else pick(rng, (80, {"mean": 70, "sd": 9})), "DOSE": 60},
            "occasions": pick(rng, ([], [-12, 24], [-12, -3, 0, 20, 48])),
        }
        for _ in range(2)
    ]
    return ad.Study(ad.Model(text, parameters=parameters, outputs=outputs), arms, data=pick(rng, MAPPINGS))


def objective(study, data):
    method = "foce" if study.model.outputs["cp"].lloq else "fo"
    return ad.fit(study, data, method=method, no_estimate=True, errors="none", jobs=1).ofv


@pytest.mark.parametrize("seed", range(16))
def test_records_come_back(seed, tmp_path):
    study = random_study(seed, summarised=False)
    trial = ad.simulate(study, out=tmp_path / "trial.csv", seed=seed)
    assert objective(study, tmp_path / "trial.csv") == pytest.approx(objective(study, trial), abs=1e-3)
    for _, rows in trial.to_frame().groupby("ID"):
        assert ((rows["TIME"].diff().fillna(0) >= 0) | (rows["EVID"] == 4)).all()


@pytest.mark.parametrize("kind", ["aggregate", "expected"])
@pytest.mark.parametrize("seed", range(4))
def test_summaries_come_back(seed, kind, tmp_path):
    study = random_study(seed, summarised=True)
    trial = ad.simulate(study, out=tmp_path / "trial.csv", seed=seed, jobs=1, **{kind: True})
    assert objective(study, tmp_path / "trial.csv") == pytest.approx(objective(study, trial), rel=1e-8)
