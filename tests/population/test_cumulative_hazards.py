"""Cumulative hazards and their sensitivities, against closed forms and SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.population.arguments import FIRST_FURTHER, PREDICTION, ArgumentSolver
from aggdesign.population.population import Population
from aggdesign.study.design.schedule import DoseEvent, ResetEvent, SampleEvent, Schedule
from tests.support import thorough

WEIBULL = "SHAPE / SCALE * (t / SCALE)^(SHAPE - 1)"
BOLUS = "d/dt(central) = -K * central\n"


def solver_of(equations, parameters, *schedules):
    model = ad.Model(equations, parameters=parameters, outputs={"event": {"distribution": "hazard"}})
    population = Population(model)
    return population, ArgumentSolver(population, population.predictor.bind(schedules))


def schedule_of(times, **keys):
    return ad.Arm(subjects=1, samples={"event": times}, **keys).schedule


def estimated(**values):
    return {name: {"value": value} for name, value in values.items()}


def gains_of(equations, parameters, schedule, order=0):
    population, solver = solver_of(equations, parameters, schedule)
    return solver.solve(population.mu_start[None], order)[0, :, FIRST_FURTHER]


def integrals(hazard, times, breaks=()):
    """From each time to the next, starting at 0."""
    gains = []
    for start, end in pairwise([0, *times]):
        edges = [start, *(time for time in breaks if start < time < end), end]
        gains.append(sum(quad(hazard, *pair, epsabs=1e-13, epsrel=1e-11)[0] for pair in pairwise(edges)))
    return np.array(gains)


@pytest.mark.parametrize(
    ("equations", "doses", "error"),
    [
        (f"event = {WEIBULL}", [], 1e-7),
        (f"{BOLUS}event = {WEIBULL} * exp(1e-30 * central)", [{"amount": 1, "to": "central"}], 5e-6),
    ],
    ids=["by quadrature", "beside states"],
)
def test_a_weibull_hazard_of_any_usual_shape_has_its_closed_form(equations, doses, error):
    times = np.array([0, 0.01, 30, 30, 365])
    parameters = {**estimated(SHAPE=1, SCALE=1), **({"K": 0.1} if doses else {})}
    population, solver = solver_of(equations, parameters, schedule_of(times.tolist(), doses=doses))
    rng = np.random.default_rng(1)
    shapes = np.array([0.3, 1, 5, *np.exp(rng.uniform(np.log(0.3), np.log(5), 37))])[:, None]
    scales = np.exp(rng.uniform(np.log(30), np.log(2000), (40, 1)))
    phi = np.tile(population.mu_start, (40, 1))
    phi[:, :2] = np.log(np.hstack([shapes, scales]))

    solution = solver.solve(phi, order=1)

    assert np.isfinite(solution[:, 0, PREDICTION]).all()
    found = solution[:, :, FIRST_FURTHER].cumsum(axis=1)
    cumulative = (times / scales) ** shapes
    in_shape = cumulative * np.log(np.maximum(cumulative, 1e-300))
    expected = np.stack([cumulative, in_shape, -shapes * cumulative], axis=-1)
    sizes = np.maximum(np.abs(expected).max(axis=2, keepdims=True), 1e-4)
    assert (np.abs(found - expected) / sizes).max() < error


@pytest.mark.parametrize(
    ("text", "cumulative"),
    [
        ("A * exp(0.02 * t)", lambda t: 0.01 * np.expm1(0.02 * t) / 0.02),
        ("0.4 / t * (A * t)^0.4 / (1 + (A * t)^0.4)", lambda t: np.log1p((0.01 * t) ** 0.4)),
        thorough("A * (1 + 2 * (floor(t / 7) == 3))", lambda t: 0.01 * (t + 14 * (t > 28))),
        thorough("A * exp(-((t - 100) / 2)^2)", lambda t: 0.02 * np.sqrt(np.pi) * (t > 120)),
    ],
    ids=["Gompertz", "log-logistic", "fourth week", "brief peak"],
)
def test_other_hazards_have_their_closed_forms(text, cumulative):
    times = np.array([5.0, 365.0])
    gains = gains_of(f"event = {text}", estimated(A=0.01), schedule_of(times.tolist()))
    np.testing.assert_allclose(gains[:, 0].cumsum(), cumulative(times), rtol=1e-6, atol=1e-12)


def test_a_step_at_an_estimated_time_moves_the_gain():
    parameters = {"WHEN": {"value": 30, "iiv_var": 0.1, "distribution": "normal"}, "A": 1e-4}
    gains = gains_of("event = A * t * (1 + 2 * (t > WHEN))", parameters, schedule_of([20, 100]), order=2)
    late = 1e-4 * np.array([(100**2 - 20**2) / 2 + 100**2 - 30**2, -2 * 30, -2])
    np.testing.assert_allclose(gains, [[0.02, 0, 0], late], rtol=1e-9, atol=1e-14)


def test_a_covariate_that_changes_is_followed():
    schedule = schedule_of([10, 100], covariates={"X": {"times": [0, 40], "values": [1, 3]}})
    gains = gains_of("event = A * X / sqrt(t)", estimated(A=0.01), schedule)
    expected = integrals(lambda t: 0.01 * (3 if t > 40 else 1) / np.sqrt(t), [10, 100], [40])
    np.testing.assert_allclose(gains[:, 0], expected, rtol=1e-8)


def test_a_lag_moves_the_gain():
    equations = f"{BOLUS}lag(central) = LAG\nevent = 0.1 * central"
    schedule = schedule_of([1, 10], doses=[{"amount": 1, "to": "central"}])
    gains = gains_of(equations, {"LAG": {"value": 2, "distribution": "normal"}, "K": 0.1}, schedule, order=1)
    np.testing.assert_allclose(gains, [[0, 0], [-np.expm1(-0.8), -0.1 * np.exp(-0.8)]], rtol=2e-6)


def dose(time, interval=0.0):
    return DoseEvent(time, "central", 1.0, steady_interval=interval)


def sample(time, column, at_trough=False):
    return SampleEvent(time, "event", column, at_trough)


def after(t, *times):
    return sum(np.exp(-0.1 * (t - time)) for time in times if t >= time)


def daily(t):
    return STEADY * -np.expm1(-2.4 * (t // 24 + 1)) * np.exp(-0.1 * (t % 24))


STEADY = 1 / -np.expm1(-2.4)
DAILY = [24.0 * day for day in range(365)]
COURSES = {
    "a year of doses": ((*map(dose, DAILY), sample(8760, 0)), daily, DAILY),
    "a run-in": ((dose(-12), sample(0, 0), dose(12), sample(30, 1)), lambda t: after(t, -12, 12), [12]),
    "steady state": ((sample(0, 0, True), dose(0, 24), sample(20, 1)), lambda t: STEADY * after(t, 0), []),
    "a later steady state": (
        (dose(0), sample(5, 0), sample(48, 1, True), dose(48, 24), dose(60, 24), sample(70, 2)),
        lambda t: after(t, 0) if t < 48 else STEADY * after(t, 48 if t < 60 else 60),
        [60],
    ),
    "a reset": (
        (dose(0), sample(5, 0), ResetEvent(8), dose(10), sample(20, 1)),
        lambda t: after(t, 0) if t < 8 else after(t, 10),
        [8, 10],
    ),
}


@pytest.mark.parametrize("course", COURSES)
def test_a_hazard_follows_the_concentration(course):
    events, concentration, breaks = COURSES[course]
    schedule = Schedule(events)
    gains = gains_of(f"{BOLUS}event = 0.01 / sqrt(t) * exp(-central)", {"K": 0.1}, schedule)
    times = [sample.time for sample in schedule.samples]
    expected = integrals(lambda t: 0.01 / np.sqrt(t) * np.exp(-concentration(t)), times, breaks)
    np.testing.assert_allclose(gains[:, 0], expected, rtol=3e-6)


@pytest.mark.parametrize(
    ("text", "events", "message"),
    [
        ("A * (1 - t / 100)", [sample(99, 0), sample(365, 1)], r"negative hazard at t = 100 \(A = 0.01\)"),
        ("A * (1 - 2 * (t > 30) * (t < 50))", [sample(365, 0)], "negative hazard at t = 30"),
        ("-A / sqrt(t)", [sample(100, 0)], r"negative hazard at t = 0.0001 \(A = 0.01\)"),
        ("A / t", [sample(365, 0)], "infinite at t = 0, and the hazard cannot be integrated"),
        ("A", [sample(-1, 0)], "followed from time 0, but has a sample at -1"),
        ("A", [SampleEvent(4, "event", 0, since=1)], "cannot be observed as a collection"),
        ("A", [sample(9, 0), ResetEvent(0), sample(9, 1)], "a reset turns the clock back"),
    ],
)
def test_what_cannot_be_integrated_is_refused(text, events, message):
    with pytest.raises(InputError, match=message):
        gains_of(f"event = {text}", estimated(A=0.01), Schedule(tuple(events)))


def test_a_hazard_needs_time():
    with pytest.raises(InputError, match='independent = "dose"'):
        ad.Model("event = dose", independent="dose", outputs={"event": {"distribution": "hazard"}})


def test_a_window_that_is_no_straight_line_in_time_is_seen_wherever_it_lies():
    equations = "event = 0.001 + (abs(t - WHEN) < 1)"
    population, solver = solver_of(equations, estimated(WHEN=1), schedule_of([400]))
    phi = np.log(np.linspace(5, 395, 40))[:, None] + 0 * population.mu_start
    np.testing.assert_allclose(solver.solve(phi)[:, 0, FIRST_FURTHER, 0], 2.4, rtol=0.02)


def test_a_peak_beside_states_is_seen_wherever_it_lies():
    equations = f"{BOLUS}event = 0.001 + central * exp(-((t - WHEN) / 2)^2)"
    schedule = schedule_of([400], doses=[{"amount": 1, "to": "central"}])
    population, solver = solver_of(equations, {**estimated(WHEN=1), "K": 1e-12}, schedule)
    phi = np.tile(population.mu_start, (40, 1))
    phi[:, 0] = np.log(np.linspace(20, 380, 40))
    np.testing.assert_allclose(solver.solve(phi)[:, 0, FIRST_FURTHER, 0], 0.4 + 2 * np.pi**0.5, rtol=1e-4)
