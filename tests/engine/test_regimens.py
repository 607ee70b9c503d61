"""Endless infusions, added steady states and long series of doses, against closed forms and each other."""

import math

import numpy as np
import pytest
from engine_support import arm_solver, assert_derivatives, predictions, solver_of
from scipy.optimize import brentq

import aggdesign as ad
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.solvers.translation.translator import Translator
from aggdesign.study.design.schedule import DoseEvent, SampleEvent, Schedule

IV = "d/dt(central) = -K * central\ncp = central\n"
ORAL = "d/dt(depot) = -KA * depot\nd/dt(central) = KA * depot - K * central\ncp = central\n"
SATURABLE = ORAL.replace("K * central", "VM * central / (KM + central)")
SATURABLE_VALUES = {"KA": 1.3, "VM": 30.0, "KM": 40.0}
TIMES = np.array([0, 0.5, 3, 7, 11, 20])
SAMPLES = {"cp": TIMES.tolist()}
ENDLESS = {"rate": 5, "to": "central", "steady_state": True}


def steady_bolus(amount, interval, elapsed):
    return amount * np.exp(-0.2 * elapsed) / -np.expm1(-0.2 * interval)


@pytest.mark.parametrize("duration", [None, 0, 4])
@pytest.mark.parametrize("modifiers", ["", "f(central) = K\nlag(central) = 10 * K"])
def test_an_endless_infusion_runs_on_for_its_duration_whatever_f_and_lag_are(duration, modifiers):
    solver, phi = arm_solver(IV + modifiers, {"K": 0.2}, [ENDLESS | {"duration": duration}], SAMPLES)
    stopped_for = np.maximum(TIMES - (math.inf if duration is None else duration), 0)
    assert predictions(solver, phi) == pytest.approx(25 * np.exp(-0.2 * stopped_for), rel=1e-9)
    assert_derivatives(solver, phi)


def test_it_goes_on_beside_other_doses_until_a_later_steady_state():
    doses = [
        {"amount": 10, "to": "central"},
        {"amount": 6, "to": "central", "duration": 2},
        ENDLESS | {"rate": "WT / 14"},
        {"amount": 100, "to": "central", "time": 10, "every": 12, "steady_state": True},
    ]
    found = predictions(*arm_solver(IV, {"K": 0.2}, doses, SAMPLES, covariates={"WT": 70}))
    t = TIMES[1:4]
    short_infusion = 15 * (np.exp(-0.2 * np.maximum(t - 2, 0)) - np.exp(-0.2 * t))
    exact = [25, *(25 + 10 * np.exp(-0.2 * t) + short_infusion), *steady_bolus(100, 12, TIMES[4:] - 10)]
    assert found == pytest.approx(exact, rel=1e-9)


def test_endless_infusions_add_up_in_a_nonlinear_model():
    doses = [ENDLESS, ENDLESS | {"to": "depot", "rate": 7}, ENDLESS | {"rate": 3}]
    solver, phi = arm_solver(SATURABLE, SATURABLE_VALUES, doses, SAMPLES)
    level = brentq(lambda amount: 30 * amount / (40 + amount) - 15, 0, 1e3)
    assert predictions(solver, phi) == pytest.approx(np.full(len(TIMES), level), rel=1e-7)
    assert_derivatives(solver, phi)


def test_regimens_with_one_interval_reach_steady_state_together_in_a_nonlinear_model():
    tablets = {"amount": 80, "to": "depot", "every": 12}
    infusions = {"amount": 30, "to": "central", "every": 12, "duration": 2}
    steady = [tablets | {"steady_state": "add"}, infusions | {"steady_state": True}, ENDLESS]
    past = {"time": -360, "count": 31}
    one_by_one = [tablets | past, infusions | past, {"amount": 1e4, "rate": 5, "to": "central", "time": -360}]
    solver, phi = arm_solver(SATURABLE, SATURABLE_VALUES, steady, SAMPLES)
    reference, _ = arm_solver(SATURABLE, SATURABLE_VALUES, one_by_one, SAMPLES)
    assert solver.solve(phi, 2) == pytest.approx(reference.solve(phi, 2), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("time", [0, 7])
def test_a_steady_state_with_another_interval_adds_in_a_linear_model_alone(time):
    first = {"amount": 100, "to": "central", "every": 24, "steady_state": True}
    doses = [first, first | {"amount": 50, "every": 16, "time": time, "steady_state": "add"}]
    solver, phi = arm_solver(IV, {"K": 0.2}, doses, SAMPLES)
    second = steady_bolus(50, 16, np.where(time == TIMES, 16, TIMES - time)) * (time <= TIMES)
    exact = steady_bolus(100, 24, np.where(TIMES == 0, 24, TIMES)) + second
    assert predictions(solver, phi) == pytest.approx(exact, rel=1e-9)
    assert_derivatives(solver, phi)
    with pytest.raises(ad.InputError, match="do not add up"):
        arm_solver(SATURABLE, SATURABLE_VALUES, doses, SAMPLES)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "The key 'amount' is missing"),
        ({"rate": 5}, "The key 'amount' is missing"),
        ({"rate": 5, "steady_state": True, "every": 12}, "The key 'amount' is missing"),
        ({"rate": 5, "steady_state": True, "count": 3}, "and so no count"),
        ({"rate": 5, "steady_state": True, "round_to": 1}, "and so no round_to"),
        ({"rate": 5, "steady_state": True, "amount": 0}, "leave out amount"),
        ({"amount": 5, "steady_state": "yes", "every": 12}, "true or false"),
        ({"amount": 5, "steady_state": 2, "every": 12}, "Expected 'add', not 2"),
        ({"amount": 2, "round_to": 5}, "rounds to 0"),
        ({"amount": "100 mg"}, "If that is a unit, leave it out"),
    ],
)
def test_an_unclear_dose_is_refused(keys, message):
    with pytest.raises(ad.InputError, match=message):
        ad.Dose(to="central", **keys)


def test_halves_are_rounded_up_as_they_would_be_on_paper():
    dose = ad.Dose(amount="WT * 0.05", round_to=0.1, to="central")
    weights = np.array([0, 0.9, 1, 3, 5, 7, 6.99, 23])
    amounts = [0, 0, 0.1, 0.2, 0.3, 0.4, 0.3, 1.2]
    assert dose.numbers_for({"WT": weights})["amount"].tolist() == amounts
    assert [dose.for_subject({"WT": weight}).amount for weight in weights] == amounts
    assert np.flatnonzero(dose.rounds_to_zero({"WT": weights})).tolist() == [1]
    with pytest.raises(ad.InputError, match=r"The amount is -0\.01 for a subject with WT = -0\.2"):
        dose.for_subject({"WT": -0.2})


def is_doubled(solver):
    translator = Translator(solver.predictor.program(solver.routes, 0).system)
    return any(kind == layout.COPY for _, kind, *_ in translator.rows(solver.schedules[0]))


SERIES_LINES = {
    "": True,
    "lag(depot) = 4 * D\nf(depot) = D * last_dose(depot)": True,
    "dur(depot) = 3 * D\nlag(depot) = D\ncentral(0) = 500 * K": True,
    "d/dt(made) = D + central - 9 * made": True,
    "d/dt(made) = (t > 3 * D) * central - 9 * made": False,
    "f(depot) = 1 + t * D": False,
    "f(depot) = D / (1 + central)": False,
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("lines", SERIES_LINES)
def test_a_long_series_gives_what_its_doses_give_one_by_one(lines, seed):
    """A sample between each pair of doses makes the solver give them one by one."""
    text = ORAL + lines + ("\ny = cp + made" if "made" in lines else "\ny = cp + since_dose(depot)")
    rng = np.random.default_rng(seed)
    count = int(rng.integers(40, 90))
    series = {"amount": 10, "to": "depot", "time": 1, "every": 0.7, "count": count}
    doses = [{"amount": 50, "to": "depot", "rate": 1}, series | ({"duration": 1.4} if seed else {})]
    times = [15.2, 0.7 * count + 0.5, 0.7 * count + 9]
    between = (1.3 + 0.7 * np.arange(count)).tolist()
    values = {"KA": 1.3, "K": 0.02, "D": 0.6}
    solver, phi = arm_solver(text, values, doses, {"y": times})
    one_by_one, _ = arm_solver(text, values, doses, {"y": times + between})
    assert is_doubled(solver) is SERIES_LINES[lines]
    assert not is_doubled(one_by_one)
    subjects = phi + rng.normal(0, 0.5, (5, 3))
    assert solver.solve(subjects, 2) == pytest.approx(
        one_by_one.solve(subjects, 2)[:, :3], rel=1e-9, abs=1e-8
    )


def test_a_late_or_a_different_dose_interrupts_a_series():
    times = np.arange(60.0)
    times[20] += 1e-3
    amounts = np.where(np.arange(60) == 40, 11.0, 10.0)
    doses = [DoseEvent(time, "central", amount) for time, amount in zip(times, amounts, strict=True)]
    solver, phi = solver_of(IV, {"K": 0.02}, [Schedule((*doses, SampleEvent(60, "cp", 0)))])
    assert is_doubled(solver)
    assert predictions(solver, phi) == pytest.approx([amounts @ np.exp(-0.02 * (60 - times))], rel=1e-13)


def test_subjects_who_share_their_events_keep_their_own_covariates():
    events = ad.Arm(subjects=1, doses=[{"amount": 1, "to": "a"}], samples={"cp": [1]}).schedule.events
    early = (SampleEvent(-1, "cp", 1), *events)
    schedules = [Schedule(listed, (("WT", weight),)) for listed in (events, early) for weight in (1.0, 2.0)]
    solver, phi = solver_of("d/dt(a) = -K * WT * a\ncp = a + WT", {"K": 1.0}, schedules)
    found = solver.solve(np.repeat(phi, 4, axis=0), 0, np.arange(4))[:, :, 0]
    assert found[:, 0] == pytest.approx([1 + np.exp(-1), 2 + np.exp(-2)] * 2)
    assert found[:, 1].tolist() == [0, 0, 1, 2]
