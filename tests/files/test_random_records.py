"""Random dosing records, read from a file and solved, against SciPy and against differences."""

import csv
import math

import numpy as np
import pytest
from event_by_event import predictions
from support import thorough

import aggdesign as ad
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for

VALUES = {"CL": 5.0, "V": 10.0, "KA": 1.3, "F": 0.8, "LAG": 3.0, "D": 1.5, "R": 40.0}
COMMON = """
cp = central / V
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - elimination - exchange
d/dt(urine) = elimination - 0.4 * urine
f(depot) = F / (1 + FORM)
f(central) = F + FORM / 4
lag(depot) = LAG * FORM / 2
lag(central) = LAG * FORM / 3
dur(depot) = D * (1 + FORM)
dur(central) = D * (2 + FORM)
rate(depot) = R / (1 + FORM)
rate(central) = R * (1 + FORM)
"""
TISSUES = np.array([0.6, 1.1, 2.3])
LINEAR = "elimination = CL * WT / 70 * cp\n"
EQUATIONS = {
    "closed form": LINEAR + "exchange = 0",
    "matrix exponential": LINEAR
    + "exchange = 0.3 * central - 0.6 * a - 1.1 * b - 2.3 * c\n"
    + "".join(f"d/dt({x}) = 0.1 * central - {k} * {x}\n" for x, k in zip("abc", TISSUES, strict=True)),
    "saturable": "elimination = CL * WT / 70 * cp * (1 + 1 / (1 + cp))\nexchange = -2\ncentral(0) = WT / 10",
    "rhythm": "elimination = CL * WT / 70 * cp * (1 + 0.5 * cos(t / 3))\nexchange = 0",
}


class Reference:
    """The same models in NumPy."""

    def __init__(self, kind):
        self.kind = kind
        self.size = 6 if kind == "matrix exponential" else 3

    def initial(self, row):
        return [0, row["WT"] / 10, 0] if self.kind == "saturable" else [0] * self.size

    def rates(self, t, y, row):
        cp = y[1] / 10
        elimination = 5 * row["WT"] / 70 * cp
        if self.kind == "saturable":
            elimination *= 1 + 1 / (1 + cp)
        if self.kind == "rhythm":
            elimination *= 1 + 0.5 * math.cos(t / 3)
        tissues = 0.1 * y[1] - TISSUES[: self.size - 3] * y[3:]
        exchange = -2 if self.kind == "saturable" else tissues.sum()
        return np.array(
            [-1.3 * y[0], 1.3 * y[0] - elimination - exchange, elimination - 0.4 * y[2], *tissues]
        )

    def outputs(self, y, row):
        return y[1] / 10, y[2]

    def dosing(self, row):
        form = row["FORM"]
        if row["CMT"] == 1:
            return 0.8 / (1 + form), 1.5 * form, 1.5 * (1 + form), 40 / (1 + form)
        return 0.8 + form / 4, 1.0 * form, 1.5 * (2 + form), 40 * (1 + form)


def study_of(kind):
    parameters = {name: {"value": value} for name, value in VALUES.items()}
    parameters["CL"]["iiv_var"] = 0.1
    outputs = {"cp": {"add_var": 1}, "urine": {"add_var": 1}}
    return ad.Study(ad.Model(COMMON + EQUATIONS[kind], parameters=parameters, outputs=outputs), [])


def random_dose(rng, adds_up):
    dose = {"EVID": 1, "CMT": int(rng.integers(1, 3)), "AMT": int(rng.integers(20, 200))}
    dose["RATE"] = int(rng.choice([0, 0, 0, 15, 70, -1, -2]))
    if rng.random() < 0.35:
        dose["SS"] = 2 if adds_up and rng.random() < 0.5 else 1
        if dose["RATE"] in (70, -1) and rng.random() < 0.5:
            return dose | {"AMT": 0}
    if "SS" in dose or rng.random() < 0.6:
        dose["II"] = int(rng.choice([4, 6, 12]))
        dose["ADDL"] = int(rng.integers(0 if "SS" in dose else 1, 5))
    return dose


def random_subject(rng, number, adds_up):
    """Times and lags are multiples of a half hour, so that many events fall together."""
    blank = dict.fromkeys(("AMT", "RATE", "II", "ADDL", "SS", "CMT", "DVID"), 0)
    covariates = {"WT": 70, "FORM": int(rng.integers(3))}
    time = float(rng.choice([0, 0, 2]))
    urine_is_on = True
    rows = []
    for place in range(24):
        chance = rng.random()
        if place == 0 or chance < 0.2:
            event = random_dose(rng, adds_up)
        elif chance < 0.26:
            event = random_dose(rng, adds_up) | {"EVID": 4} if rng.random() < 0.6 else {"EVID": 3}
            time = float(rng.choice([0, time, 5]))
            urine_is_on = True
        elif chance < 0.36:
            compartment = int(rng.choice([-1, -3, 0])) if urine_is_on else 3
            event = {"EVID": 2, "CMT": compartment}
            urine_is_on = compartment != -3
        elif chance < 0.5 and urine_is_on:
            event = {"EVID": 0, "DVID": 2, "CMT": int(rng.choice([3, -3]))}
            urine_is_on = event["CMT"] > 0
        else:
            event = {"EVID": 0, "DVID": 1, "CMT": 2}
        rows.append(
            {"ID": number, "TIME": time, "DV": 1 if event["EVID"] == 0 else "."} | blank | event | covariates
        )
        time += float(rng.choice([0, 0.5, 1, 1, 2, 2, 4]))
        if rng.random() < 0.3:
            covariates = {"WT": int(rng.integers(60, 100)), "FORM": int(rng.integers(3))}
    return [*rows, rows[-1] | blank | {"TIME": time + 1, "EVID": 0, "DVID": 1, "CMT": 2, "DV": 1}]


def random_file(kind, seed, folder, count=4):
    rng = np.random.default_rng([seed, list(EQUATIONS).index(kind)])
    subjects = [random_subject(rng, number, kind != "saturable") for number in range(1, count + 1)]
    path = folder / "records.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(subjects[0][0]))
        writer.writeheader()
        writer.writerows(row for rows in subjects for row in rows)
    return path, subjects


def solver_for(study, path):
    data = ad.read_data(study, path)
    inputs = tuple(Input(name, "log") for name in VALUES)
    signature = Signature(inputs, (("cp", None), ("urine", None)), len(inputs), 2)
    return predictor_for(study.model.system, signature).bind(data.schedules, 1e-10), data


@pytest.mark.parametrize("seed", [1, thorough(0), thorough(2)])
@pytest.mark.parametrize("kind", EQUATIONS)
def test_predictions_agree_with_scipy(kind, seed, tmp_path):
    path, subjects = random_file(kind, seed, tmp_path)
    fit = ad.fit(study_of(kind), path, method="fo", no_estimate=True, errors="none")
    expected = [value for rows in subjects for value in predictions(Reference(kind), rows)]
    tolerance = 2e-5 if kind in ("saturable", "rhythm") else 1e-7
    assert fit.to_frame("residuals")["PRED"].tolist() == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", EQUATIONS)
def test_sensitivities_agree_with_differences(kind, seed, tmp_path):
    """Away from the typical values, where doses meet samples and there is no derivative."""
    solver, data = solver_for(study_of(kind), random_file(kind, seed, tmp_path)[0])
    phi = np.log(list(VALUES.values())) - np.linspace(0.0137, 0.0291, len(VALUES))
    step = 1e-5
    moves = step * np.eye(len(phi))
    for schedule in range(len(data.schedules)):
        points = np.vstack([phi, phi + moves, phi - moves])
        solution = solver.solve(points, 2, np.full(len(points), schedule))
        above, below = np.split(solution[1:], 2)
        slopes = (above - below) / (2 * step)
        allowed = 1e-5 * np.abs(solution).max()
        assert solution[0, :, 1 : 1 + len(phi)] == pytest.approx(slopes[:, :, 0].T, abs=allowed)
        second = solution[0][:, solver.predictor.signature.second]
        assert second == pytest.approx(slopes[:2, :, 1 : 1 + len(phi)].transpose(1, 0, 2), abs=allowed)


@pytest.mark.parametrize("kind", EQUATIONS)
def test_each_model_takes_the_solver_that_it_stands_for(kind, tmp_path):
    solver, _ = solver_for(study_of(kind), random_file(kind, 0, tmp_path)[0])
    functions = solver.predictor.program(solver.routes, 0).addresses
    assert ("advance" in functions) == (kind == "closed form")
    assert ("jacobian" in functions) == (kind in ("saturable", "rhythm"))
