"""Predictions against SciPy and closed forms, and their derivatives against differences."""

import math

import numpy as np
import pytest
from engine_support import assert_derivatives
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import ORAL

import aggdesign as ad
from aggdesign.engine.inputs import Input, Signature
from aggdesign.engine.predictor import predictor_for
from aggdesign.engine.solvers import implicit
from aggdesign.study.language.statements import parse_equations

TIMES = [0, 0.3, 1.1, 2.7, 6.4, 13, 25.5]
BOLUS = [{"amount": 100, "to": "depot"}]
PK = {"CL": 2.0, "V": 10.0, "KA": 1.3}


def bound(text, values, doses=BOLUS, times=TIMES, output="cp", tolerance=1e-9, **arm):
    """A solver of these equations for one schedule, and the logarithms of the values as its one subject."""
    signature = Signature(
        tuple(Input(name, "log") for name in values), ((output, None),), len(values), len(values)
    )
    schedule = ad.Arm(subjects=1, doses=doses, samples={output: times}, **arm).schedule
    solver = predictor_for(parse_equations(text), signature).bind([schedule], tolerance)
    return solver, np.log([list(values.values())])


def curve(*arguments, **keys):
    solver, phi = bound(*arguments, **keys)
    return solver.solve(phi, 2)[0, :, 0]


def bateman(times, amount=100, CL=2.0, V=10.0, KA=1.3):
    t = np.maximum(times, 0)
    return amount * KA / (V * KA - CL) * (np.exp(-CL / V * t) - np.exp(-KA * t))


def test_one_compartment_keeps_its_digits_very_early_and_very_late():
    assert curve(ORAL, PK, times=[1e-12, 1, 1000]) == pytest.approx(
        [13e-12, *bateman(np.array([1, 1000]))], rel=1e-10, abs=0
    )


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-4, 4e-3])
def test_equal_rate_constants(gap):
    values = PK | {"KA": 0.2 * (1 + gap)}
    t = np.array(TIMES)
    ka = values["KA"]
    exact = 10 * ka * t * np.exp(-0.2 * t) * special.exprel((0.2 - ka) * t)
    assert curve(ORAL, values) == pytest.approx(exact, rel=1e-10)
    assert_derivatives(*bound(ORAL, values))


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_models_agree_with_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    size = [2, 2, 3, 3, 3, 4, 5, 9][seed]
    flows = [(k, k + 1) for k in range(size - 1)]
    flows += [(k + 1, k) for k in range(size - 1) if rng.random() < 0.8]
    if seed == 4:
        flows.append((size - 1, 0))  # a cycle
    rates = np.exp(rng.uniform(-3, 2, len(flows))).tolist()
    names = ["depot", *(f"a{k}" for k in range(1, size))]
    labels = ["K0", *(repr(rate) for rate in rates[1:])]
    lines = [f"d/dt({name}) = 0" for name in names]
    matrix = np.zeros((size, size))
    for (source, sink), rate, label in zip(flows, rates, labels, strict=True):
        lines[source] += f" - {label} * {names[source]}"
        lines[sink] += f" + {label} * {names[source]}"
        matrix[source, source] -= rate
        matrix[sink, source] += rate
    lines[-1] += f" - KE * {names[-1]}"
    matrix[-1, -1] -= 0.37
    solver, phi = bound("\n".join([*lines, f"cp = {names[-1]}"]), {"K0": rates[0], "KE": 0.37})
    assert solver.solve(phi)[0, :, 0] == pytest.approx(
        [100 * expm(matrix * t)[-1, 0] for t in TIMES], rel=1e-8, abs=1e-12
    )
    assert_derivatives(solver, phi)


@pytest.mark.parametrize("seed", range(4))
def test_random_nonlinear_models_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    ka, vm, km, n = np.exp(rng.uniform([-1, 1, 1, -0.5], [1, 2, 3, 1.5])).tolist()
    values = {"KA": ka, "VM": vm, "KM": km, "N": n}
    text = """d/dt(depot) = -KA * depot
    d/dt(a) = KA * depot - VM * a / (KM + a)
    d/dt(cp) = 1 / (1 + (a / 20)^N) - 0.3 * cp
    cp(0) = KM / 5"""

    def rates(t, y):
        return [
            -ka * y[0],
            ka * y[0] - vm * y[1] / (km + y[1]),
            1 / (1 + (max(y[1], 0) / 20) ** n) - 0.3 * y[2],
        ]

    oracle = solve_ivp(rates, (0, TIMES[-1]), [100, 0, km / 5], "DOP853", TIMES, rtol=1e-11, atol=1e-13).y[2]
    assert curve(text, values, tolerance=1e-6) == pytest.approx(oracle, rel=1e-5)
    assert_derivatives(*bound(text, values))


def test_a_stiff_model_switches_to_the_implicit_solver():
    text = """binding = KON * cp * r - KOFF * b
    d/dt(cp) = -0.1 * cp - binding
    d/dt(r) = 1 - r - binding
    d/dt(b) = binding - 0.2 * b
    r(0) = 1"""

    def rates(t, y):
        binding = 1e5 * y[0] * y[1] - 1e3 * y[2]
        return [-0.1 * y[0] - binding, 1 - y[1] - binding, binding - 0.2 * y[2]]

    solver, phi = bound(
        text, {"KON": 1e5, "KOFF": 1e3}, [{"amount": 30, "to": "cp"}], TIMES[1:], tolerance=1e-7
    )
    oracle = solve_ivp(rates, (0, TIMES[-1]), [30, 1, 0], "Radau", TIMES[1:], rtol=1e-10, atol=1e-14).y[0]
    assert solver.solve(phi, 2)[0, :, 0] == pytest.approx(oracle, rel=1e-5)
    assert solver.ready(2).work.stiff
    assert_derivatives(solver, phi, 1e-3)


def test_the_implicit_tableau_has_its_orders():
    a = np.pad(implicit.BELOW, ((0, 0), (0, 1))) + implicit.DIAGONAL * np.diag([0, 1, 1, 1, 1, 1])
    c = a.sum(axis=1)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    values = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ a[-1] == pytest.approx(values)
    assert trees[:4] @ implicit.EMBEDDED == pytest.approx(values[:4])


SATURABLE = ORAL.replace("CL * cp", "CL * cp / (1 + cp / 5)")
DOSINGS = {
    "lag": ("lag(depot) = X", {}),
    "fraction and rate": ("f(depot) = X", {"rate": 40}),
    "lagged infusions that overlap": ("lag(depot) = X", {"duration": 5, "every": 2, "count": 3}),
    "modelled duration": ("dur(depot) = X\nlag(depot) = X / 3", {"every": 6, "count": 2}),
    "transits": ("mtt(depot) = X\ntransits(depot) = 3 * X", {"every": 1, "count": 3}),
    "steady state with a lag": ("lag(depot) = X", {"every": 24, "steady_state": True}),
}


@pytest.mark.parametrize("model", [ORAL, SATURABLE], ids=["linear", "saturable"])
@pytest.mark.parametrize("form", DOSINGS)
def test_derivatives_of_every_dosing_form(model, form):
    extra, keys = DOSINGS[form]
    assert_derivatives(*bound(model + extra, PK | {"X": 0.8}, [BOLUS[0] | keys]))


def test_lag_fraction_and_repeats_are_a_sum_of_shifted_curves():
    found = curve(
        ORAL + "lag(depot) = L\nf(depot) = 0.7", PK | {"L": 0.5}, [BOLUS[0] | {"every": 4, "count": 5}]
    )
    assert found == pytest.approx(sum(bateman(np.array(TIMES) - 0.5 - 4 * k, 70) for k in range(5)))


def test_infusions_and_a_sample_at_a_dose():
    text = "cp = a / V\nd/dt(a) = -CL * cp"
    times = np.array([0, 1, 2, 5.0])
    infused = 25 * (1 - np.exp(-0.2 * np.minimum(times, 2))) * np.exp(-0.2 * np.maximum(times - 2, 0))
    assert curve(text, PK, [{"amount": 100, "to": "a", "duration": 2}], times.tolist()) == pytest.approx(
        infused
    )
    assert curve(text, PK, [{"amount": 100, "to": "a", "every": 2, "count": 2}], [0, 2]) == pytest.approx(
        [0, 10 * math.exp(-0.4)]
    )


@pytest.mark.parametrize(
    "model", [ORAL + "lag(depot) = 15", SATURABLE, ORAL + "mtt(depot) = 9\ntransits(depot) = 1.5"]
)
def test_steady_state_is_what_many_doses_reach(model):
    dose = {"amount": 30, "to": "depot", "every": 12}
    steady = curve(model, PK, [dose | {"steady_state": True, "count": 2}])
    assert steady == pytest.approx(curve(model, PK, [dose | {"count": 62, "time": -720}]), rel=1e-6)


@pytest.mark.parametrize("transits", [0, 0.4, 2, 150])
def test_transit_doses_arrive_as_a_gamma_density(transits):
    text = f"d/dt(cp) = 0\nmtt(cp) = M\ntransits(cp) = {transits}"
    found = curve(text, {"M": 2.0}, [{"amount": 1, "to": "cp", "every": 1, "count": 9}], tolerance=1e-7)
    arrived = sum(
        stats.gamma.cdf(np.array(TIMES) - k, transits + 1, scale=2 / (transits + 1)) for k in range(9)
    )
    assert found == pytest.approx(arrived, abs=1e-5)


def test_a_switch_in_time_is_located_and_differentiated():
    text = "d/dt(cp) = ifelse((t > T) * (t < T + 0.001), 1000, 0) - K * cp"
    solver, phi = bound(text, {"T": 2.0, "K": 0.1}, [])
    exact = np.where(np.array(TIMES) > 2, np.exp(-0.1 * (np.array(TIMES) - 2.0005)), 0)
    assert solver.solve(phi)[0, :, 0] == pytest.approx(exact)
    assert_derivatives(solver, phi)
    assert not solver.caveats(phi[0])


def test_a_switch_that_derivatives_miss_is_reported():
    solver, phi = bound(ORAL.replace("CL * cp", "ifelse(cp > C, 3, 1) * CL * cp"), PK | {"C": 3.0})
    assert "derivatives miss" in solver.caveats(phi[0])[0]


@pytest.mark.parametrize(
    "effect",
    ["cp^N / (C^N + cp^N)", "1 / (1 + (C / cp)^N)", "exp(N * log(cp)) / (C^N + cp^N)", "sqrt(cp) * C * N"],
)
def test_singular_derivatives_at_zero_have_their_limits(effect):
    solver, phi = bound(f"{ORAL}e = {effect}", PK | {"N": 0.7, "C": 2.0}, output="e")
    assert not solver.solve(phi, 2)[0, 0].any()
    assert_derivatives(solver, phi)


FUNCTIONS = {
    "exp(X * t)": np.exp,
    "log(X * t)": np.log,
    "log10(X * t)": np.log10,
    "sin(X * t) * cos(X * t)": lambda x: np.sin(x) * np.cos(x),
    "lgamma(X * t)": special.gammaln,
    "abs(2 - X * t)^1.7 + floor(t)": lambda x: np.abs(2 - x) ** 1.7 + np.floor(x),
    "min(X * t, 3, 9) - max(X * t, 0.5)": lambda x: np.minimum(x, 3) - np.maximum(x, 0.5),
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_functions_agree_with_numpy(text):
    times = np.geomspace(1e-8, 600, 97)
    assert curve(f"cp = {text}", {"X": 1.0}, [], times.tolist()) == pytest.approx(
        FUNCTIONS[text](times), rel=1e-12, abs=1e-13
    )


@pytest.mark.parametrize(
    "text", [ORAL + "lag(depot) = 0.01 * V", SATURABLE, "cp = exp(-CL * t / V) * KA\nd/dt(depot) = 0"]
)
def test_a_subject_does_not_depend_on_the_others_in_its_batch(text):
    rng = np.random.default_rng(1)
    solver = bound(text, PK)[0]
    arms = [
        ad.Arm(
            subjects=1,
            doses=[BOLUS[0] | {"every": 3 + k, "count": 1 + k}],
            samples={"cp": rng.uniform(0, 20, 2 + k).tolist()},
        )
        for k in range(3)
    ]
    solver = solver.predictor.bind([arm.schedule for arm in arms])
    phi = np.log(list(PK.values())) + 0.3 * rng.standard_normal((1031, 3))
    rows = rng.integers(3, size=1031)
    together = solver.solve(phi, 1, rows)
    assert np.array_equal(together, solver.solve(phi, 1, rows, jobs=2))
    for k in (0, 1, 2, 3, 514, 1030):
        assert together[k] == pytest.approx(
            solver.solve(phi[k : k + 1], 1, rows[k : k + 1])[0], rel=1e-8, abs=1e-12
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ORAL.replace("central / V", "sqrt(5 - t) * central / V"), r"sqrt\(5 - t\).*is not a number"),
        (ORAL + "lag(depot) = 1 - V", r"lag\(depot\) = 1 - V' is negative"),
        ("d/dt(depot) = CL * depot^2\ncp = depot", r"could not get past t = 0\.005.*CL = 2"),
        ("d/dt(depot) = -50 * CL\ncp = depot^0.5", "'depot' is negative"),
    ],
)
def test_a_failure_names_its_cause(text, message):
    with pytest.raises(ad.AggdesignError, match=message):
        curve(text, PK)


def test_a_state_that_keeps_growing_has_no_steady_state():
    with pytest.raises(ad.ComputationError, match="no steady state"):
        curve(ORAL + "d/dt(auc) = cp", PK, [BOLUS[0] | {"every": 24, "steady_state": True}], output="auc")


def test_a_state_that_is_only_rounding_error_does_not_stall_the_solver():
    text = """excess = a - r - K
    free = (excess + sqrt(excess^2 + 4 * K * a)) / 2
    d/dt(a) = -0.1 * free
    d/dt(r) = 1 - r + r * free / (K + free)
    r(0) = R"""
    found = curve(text, {"K": 0.46, "R": 2.3}, [], output="r", tolerance=1e-6)
    assert found == pytest.approx(1 + 1.3 * np.exp(-np.array(TIMES)), rel=1e-5)


@pytest.mark.parametrize("length", [2, 5, 15])
def test_the_end_of_a_chain_keeps_its_digits_early_on(length):
    """Rates K, 2K, 3K, ... make a Yule process."""
    lines = [f"d/dt(x{n}) = K * ({n} * x{n - 1} - {n + 1} * x{n})" for n in range(1, length + 1)]
    equations = parse_equations("\n".join([f"y = x{length}", "d/dt(x0) = -K * x0", *lines]))
    times = np.geomspace(1e-6, 100, 17)
    schedule = ad.Arm(subjects=1, doses=[{"amount": 1, "to": "x0"}], samples={"y": times.tolist()}).schedule
    signature = Signature((Input("K", "log"),), (("y", "log"),), 1)
    value, slope = predictor_for(equations, signature).bind([schedule]).solve(np.zeros((1, 1)), 1)[0].T
    assert value == pytest.approx(length * np.log(-np.expm1(-times)) - times, abs=1e-7)
    assert slope == pytest.approx(length * times / np.expm1(times) - times, abs=1e-6)


def test_every_subject_of_a_population_reaches_its_steady_state():
    text = """
    cp = central / V
    d/dt(depot) = -KA * depot
    d/dt(central) = KA * depot - VM * cp / (10 + cp)
    """
    values = {"VM": 60, "V": 35, "KA": 2.5}
    dose = {"amount": 100, "to": "depot", "every": 12}
    steady, phi = bound(text, values, [dose | {"steady_state": True}], [1, 11], tolerance=1e-6)
    repeated, _ = bound(text, values, [dose | {"count": 60}], [709, 719], tolerance=1e-6)
    phi = phi + np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 3))
    assert steady.solve(phi) == pytest.approx(repeated.solve(phi), rel=1e-4)
