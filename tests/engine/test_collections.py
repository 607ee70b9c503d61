"""What an output gains over an interval, against closed forms, SciPy and samples at its two ends."""

from itertools import pairwise

import numpy as np
import pytest
from engine_support import arm_solver, assert_derivatives, predictions, solver_of
from scipy.integrate import solve_ivp

import aggdesign as ad
from aggdesign.study.design.schedule import DoseEvent, ResetEvent, SampleEvent, Schedule, SwitchEvent

URINE = "d/dt(central) = -K * central\nd/dt(urine) = FE * K * central\ncp = central / 10"
SATURABLE = "d/dt(central) = -VM * central / (KM + central) - K * central\nd/dt(urine) = K * central"
VALUES = {"K": 0.3, "FE": 0.6}
BOLUS = {"amount": 100, "to": "central"}
STEADY = BOLUS | {"every": 12, "steady_state": True}


def collected(*intervals, output="urine"):
    return {output: [{"from": start, "to": end} for start, end in intervals]}


def excreted(intervals, amount=100.0):
    start, end = np.maximum(intervals, 0).T
    return amount * 0.6 * np.exp(-0.3 * start) * -np.expm1(-0.3 * (end - start))


@pytest.mark.parametrize(("transform", "scale"), [(None, np.array), ("log", np.log), ("log10", np.log10)])
def test_a_gain_and_its_logarithm_keep_their_digits_however_late(transform, scale):
    intervals = [(-2, 1), (1, 4), (4, 12), (4, 12), (200, 224)]
    solver, phi = arm_solver(URINE, VALUES, [BOLUS], collected(*intervals), transform)
    assert predictions(solver, phi) == pytest.approx(scale(excreted(intervals)), rel=1e-11, abs=0)
    assert_derivatives(solver, phi)


def test_the_logarithm_of_no_gain_is_minus_infinity_and_of_a_loss_is_refused():
    solver, phi = arm_solver(URINE, VALUES, [BOLUS], collected((-4, 0), (0, 1)), "log")
    assert solver.solve(phi, 2)[0, 0].tolist() == [-np.inf, 0, 0, 0, 0, 0]
    solver, phi = arm_solver(URINE, VALUES, [BOLUS], collected((1, 2), output="cp"), "log")
    with pytest.raises(ad.InputError, match="'cp' falls from 1 to 2"):
        solver.solve(phi)


def test_an_interval_at_steady_state_collects_the_excreted_share_of_one_dose():
    samples = collected((0, 5), (5, 12)) | {"cp": [0]}
    solver, phi = arm_solver(URINE, VALUES, [STEADY], samples)
    accumulation = 1 / -np.expm1(-0.3 * 12)
    found = predictions(solver, phi)
    assert found[:2] == pytest.approx(excreted([(0, 5), (5, 12)], 100 * accumulation), rel=1e-9)
    assert found[:2].sum() == pytest.approx(60, rel=1e-9)
    assert found[2] == pytest.approx(10 * (accumulation - 1), rel=1e-9)
    assert_derivatives(solver, phi)


def test_a_cumulative_state_that_an_arm_does_not_sample_lets_it_reach_steady_state():
    schedule = ad.Arm(subjects=1, doses=[STEADY], samples={"cp": [0]}).schedule
    solver, phi = solver_of(URINE, VALUES, [schedule], [("cp", None), ("urine", None)])
    assert predictions(solver, phi) == pytest.approx([10 / np.expm1(0.3 * 12)], rel=1e-9)


def test_a_running_total_has_no_steady_state():
    with pytest.raises(ad.ComputationError, match=r"no steady state.*observed over an interval"):
        predictions(*arm_solver(URINE, VALUES, [STEADY], {"cp": [0], "urine": [4]}))


def test_an_endless_infusion_is_excreted_at_a_constant_rate():
    infusion = {"rate": 5, "to": "central", "steady_state": True}
    solver, phi = arm_solver(URINE, VALUES, [infusion], collected((0, 2), (3, 7)))
    assert predictions(solver, phi) == pytest.approx([6, 12], rel=1e-9)


def test_a_nonlinear_steady_state_agrees_with_scipy():
    def rates(_, y):
        return [-8 * y[0] / (20 + y[0]) - 0.1 * y[0], 0.1 * y[0]]

    trough = 0.0
    for _ in range(25):
        course = solve_ivp(rates, (0, 12), [trough + 100, 0], t_eval=[0, 3, 12], rtol=1e-10, atol=1e-12).y
        trough = course[0, -1]
    values = {"VM": 8.0, "KM": 20.0, "K": 0.1}
    solver, phi = arm_solver(SATURABLE, values, [STEADY], collected((0, 3), (3, 12)), "log")
    assert predictions(solver, phi) == pytest.approx(np.log(np.diff(course[1])), abs=1e-7)
    assert_derivatives(solver, phi)


@pytest.mark.parametrize("seed", range(12))
def test_a_gain_is_the_difference_of_samples_at_its_ends(seed):
    """With ends at doses and at changes of a covariate, before time 0, and in outputs that doses enter."""
    text = URINE + "\nscaled = urine / WT\nd/dt(size) = 0.05 * size\nsize(0) = WT\nmixed = urine + size + cp"
    rng = np.random.default_rng(seed)
    output = ["scaled", "mixed", "urine"][seed % 3]
    ends = np.sort(rng.choice(np.arange(-4.0, 9), 7, replace=False)).tolist()
    doses = [BOLUS | {"every": 2, "count": 4}, BOLUS | {"time": 1, "duration": 2.5}]
    covariates = {"WT": {"times": [0, 3, 6], "values": [70, 50, 90]}}
    intervals = list(pairwise(ends))
    solver, phi = arm_solver(text, VALUES, doses, collected(*intervals, output=output), covariates=covariates)
    at_points, _ = arm_solver(text, VALUES, doses, {output: ends}, covariates=covariates)
    assert solver.solve(phi, 2)[0] == pytest.approx(np.diff(at_points.solve(phi, 2)[0], axis=0), abs=1e-9)


def test_overlapping_collections_and_a_running_total_do_not_disturb_each_other():
    dose = DoseEvent(0, "central", 100)
    overlapping = (dose, SampleEvent(4, "urine", 0, since=1), SampleEvent(6, "urine", 1, since=2))
    with_total = (dose, SampleEvent(4, "urine", 0, since=1), SampleEvent(6, "urine", 1))
    solver, phi = solver_of(URINE, VALUES, [Schedule(overlapping), Schedule(with_total)], [("urine", None)])
    found = solver.solve(np.repeat(phi, 2, axis=0), 0, np.arange(2))[:, :, 0]
    assert found.ravel() == pytest.approx(excreted([(1, 4), (2, 6), (1, 4), (0, 6)]), rel=1e-11)


def test_a_collection_may_start_at_a_reset():
    events = (DoseEvent(0, "central", 100), ResetEvent(5), DoseEvent(5, "central", 50))
    schedule = Schedule((*events, SampleEvent(7, "urine", 0, since=5)))
    found = predictions(*solver_of(URINE, VALUES, [schedule], [("urine", None)]))
    assert found == pytest.approx(excreted([(0, 2)], 50), rel=1e-11)


@pytest.mark.parametrize(
    ("inside", "message"),
    [
        ([ResetEvent(3)], "from 1 to 6 spans the reset at 3"),
        ([DoseEvent(3, "central", 100, steady_interval=12)], "before the steady-state dose at 3"),
        ([SwitchEvent(3, "urine", False), SwitchEvent(3, "urine", True)], "'urine' is turned off at 3"),
    ],
)
def test_nothing_may_replace_the_amounts_within_a_collection(inside, message):
    schedule = Schedule((DoseEvent(0, "central", 100), *inside, SampleEvent(6, "urine", 0, since=1)))
    with pytest.raises(ad.InputError, match=message):
        predictions(*solver_of(URINE, VALUES, [schedule], [("urine", None)]))


def test_a_collection_may_not_end_at_a_steady_state_dose():
    with pytest.raises(ad.InputError, match="before the steady-state dose at 0"):
        predictions(*arm_solver(URINE, VALUES, [STEADY], collected((-12, 0))))
