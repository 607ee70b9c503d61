"""last_dose() and since_dose(), against the dosing records, closed forms and the engine's own dose routes."""

import numpy as np
import pytest
from engine_support import arm_solver, assert_derivatives, predictions, solver_of
from scipy import special

import aggdesign as ad
from aggdesign.engine.compiler.traits import traits_of
from aggdesign.study.design.schedule import DoseEvent, ResetEvent, SampleEvent, Schedule
from aggdesign.study.language.statements import parse_equations

ORAL = "d/dt(depot) = -KA * depot\nd/dt(central) = KA * depot - K * central\ncp = central / 10\n"
TERMS = ORAL + "lag(depot) = 0.7\nf(depot) = 0.5\namount = last_dose(depot)\nelapsed = since_dose(depot)"
PK = {"KA": 1.3, "K": 0.2}
TIMES = {"cp": [0, 0.3, 1.1, 2.7, 6.4, 12, 13, 25.5]}
STEADY = {"amount": 100, "to": "depot", "every": 12, "steady_state": True, "count": 2}
TWO_DOSES = [{"amount": 100, "to": "depot", "time": 0.2}, {"amount": 40, "to": "depot", "time": 12}]


@pytest.mark.parametrize("seed", range(8))
def test_they_follow_the_latest_dose_before_each_sample(seed):
    rng = np.random.default_rng(seed)
    given = dict(
        zip(rng.choice(20, 5, replace=False).tolist(), rng.choice([0, 25, 50], 5).tolist(), strict=True)
    )
    doses = [{"amount": given[time], "to": "depot", "time": time, "duration": time % 3} for time in given]
    doses.append({"amount": 7, "to": "central", "time": 4})
    times = list(range(-2, 22))
    latest = [max((at for at in given if at < time and given[at]), default=None) for time in times]
    amounts = [given.get(at, 0) for at in latest]
    elapsed = [0 if at is None else time - at for time, at in zip(times, latest, strict=True)]
    found = predictions(*arm_solver(TERMS, PK, doses, {"amount": times, "elapsed": times, "cp": [1]}))
    assert found[:-1].tolist() == amounts + elapsed


def test_a_trough_sees_the_dose_before_and_a_reset_or_steady_state_forgets_the_rest():
    events = (
        SampleEvent(0, "elapsed", 0, at_trough=True),
        SampleEvent(0, "amount", 1, at_trough=True),
        DoseEvent(0, "depot", 100, steady_interval=12),
        SampleEvent(3, "elapsed", 2),
        ResetEvent(4),
        SampleEvent(5, "amount", 3),
        DoseEvent(6, "depot", 100),
        SampleEvent(7, "amount", 4),
        DoseEvent(8, "central", 10, steady_interval=12),
        SampleEvent(9, "elapsed", 5),
    )
    solver, phi = solver_of(
        TERMS, PK, [Schedule(events)], [("amount", None), ("elapsed", None), ("cp", None)]
    )
    assert solver.solve(np.repeat(phi, 9, axis=0))[:, :, 0].tolist() == [[12, 100, 3, 0, 100, 0]] * 9


@pytest.mark.parametrize("doses", [TWO_DOSES, [STEADY]])
def test_bioavailability_reads_the_dose_being_given_and_the_model_stays_linear(doses):
    text = ORAL + "f(depot) = 1 - last_dose(depot) / (D50 + last_dose(depot))"
    solver, phi = arm_solver(text, PK | {"D50": 60.0}, doses, TIMES)
    absorbed = [dose | {"amount": dose["amount"] * 60 / (60 + dose["amount"])} for dose in doses]
    assert predictions(solver, phi) == pytest.approx(predictions(*arm_solver(ORAL, PK, absorbed, TIMES)))
    assert solver.predictor.is_linear(solver.schedules[0])
    assert_derivatives(solver, phi)


@pytest.mark.parametrize("doses", [TWO_DOSES, [STEADY]])
@pytest.mark.parametrize("gate", ["ifelse(since_dose(a) < D, 1, 0)", "(D >= since_dose(a))"])
def test_a_gate_is_an_exact_infusion(doses, gate):
    doses = [dose | {"to": "a"} for dose in doses]
    values = {"K": 0.2, "D": 2.0}
    text = f"d/dt(a) = {gate} * last_dose(a) / D - K * a\nf(a) = 0\ncp = a"
    solver, phi = arm_solver(text, values, doses, TIMES)
    infusion, _ = arm_solver("d/dt(a) = -K * a\ndur(a) = D\ncp = a", values, doses, TIMES)
    assert solver.solve(phi, 2) == pytest.approx(infusion.solve(phi, 2), rel=1e-9, abs=1e-12)
    assert solver.predictor.is_linear(solver.schedules[0])


@pytest.mark.parametrize(
    ("comparison", "hours"),
    [("s < 2", 5), ("2 > s", 5), ("s > 2", 5), ("s > 0", 7), ("s >= 0", 10), ("0 >= s", 3), ("-s < -2", 5)],
)
def test_a_gate_sees_zero_before_the_first_dose(comparison, hours):
    text = f"d/dt(a) = -K * a\ns = since_dose(a)\nd/dt(cp) = {comparison}"
    doses = [{"amount": 1, "to": "a", "time": 3}]
    assert predictions(*arm_solver(text, {"K": 1.0}, doses, {"cp": [10]})) == pytest.approx([hours])


def test_weibull_absorption_has_its_closed_form_at_steady_state():
    text = "d/dt(depot) = -B / L * (since_dose(depot) / L)^(B - 1) * depot\nlag(depot) = T\ncp = depot"
    times = np.array([0, 1, 5, 12, 14])
    solver, phi = arm_solver(text, {"L": 8.0, "B": 1.6, "T": 0.5}, [STEADY], {"cp": times.tolist()})

    def left(elapsed):
        return np.exp(-((elapsed / 8) ** 1.6))

    trough = 100 * left(12) / left(0.5) / (1 - left(12))
    exact = (trough + 100 / left(0.5)) * left(np.array([12, 1, 5, 12, 2]))
    assert predictions(solver, phi) == pytest.approx(exact, rel=1e-7)
    assert_derivatives(solver, phi)


TRANSIT = """k = (N + 1) / MTT
density = exp(log(k) + N * log(k * since_dose(a)) - k * since_dose(a) - lgamma(N + 1))
d/dt(a) = last_dose(a) * density - K * a
f(a) = 0
cp = a"""


def test_a_brief_transit_input_is_not_stepped_over():
    doses = [{"amount": 100, "to": "a", "every": 1000, "count": 2}]
    solver, phi = arm_solver(TRANSIT, {"N": 40.0, "MTT": 0.5, "K": 1e-3}, doses, {"cp": [-1, 1000, 2000]})
    left = 100 * np.exp(-1) * (82 / (82 - 1e-3)) ** 41
    assert predictions(solver, phi) == pytest.approx([0, left, left * (1 + np.exp(-1))], rel=1e-7)
    assert_derivatives(solver, phi)
    assert not solver.clock_warnings


def test_only_a_doses_own_amount_leaves_superposition_intact():
    def adds_up(line):
        return traits_of(parse_equations(ORAL.replace("K * central", "k * central") + line), ("cp",)).adds_up

    assert adds_up("k = K\nf(depot) = 1 / last_dose(depot)")
    assert not adds_up("k = K * last_dose(depot)")
    assert not adds_up("k = K * since_dose(depot)")


def test_a_failure_quotes_the_statement():
    text = "d/dt(depot) = -K * since_dose(depot)^-0.5 * depot\ncp = depot"
    with pytest.raises(ad.InputError, match=r"since_dose\(depot\)\^-0.5 \* depot' is"):
        predictions(*arm_solver(text, {"K": 1.0}, [{"amount": 1, "to": "depot"}], {"cp": [1]}))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x = last_dose(dpot)", "no state 'dpot' for last_dose.*Did you mean 'depot'"),
        ("x = since_dose(cp)", "no state 'cp' for since_dose"),
        ("x = since_dose(2 * depot)", "takes the name of a state"),
        ("x = last_dose(last_dose(depot))", "no state"),
        ("central(0) = last_dose(depot)", "An initial value cannot use"),
        ("x = auc(cp, 0, 24)", r"belongs in \[derived\]"),
    ],
)
def test_misuse_in_equations_is_refused(line, message):
    with pytest.raises(ad.InputError, match=message):
        parse_equations(ORAL + line)


def test_a_dose_cannot_read_them():
    with pytest.raises(ad.InputError, match="belongs in a model's equations"):
        ad.Dose(amount="2 * last_dose(depot)", to="depot")


def test_the_new_words_may_still_name_variables():
    text = "last_dose = 2\nlogit = 3\nexpit = expit(logit)\nd/dt(a) = -K * a"
    text += "\ncp = last_dose * last_dose(a) * expit"
    found = predictions(*arm_solver(text, {"K": 1.0}, [{"amount": 5, "to": "a"}], {"cp": [1]}))
    assert found == pytest.approx([10 * special.expit(3)])


def test_expit_and_logit_keep_their_digits_and_derivatives_in_the_tails():
    x = np.array([-1000, -600, -30, 0, 1, 30, 600, 1000])
    solver, phi = arm_solver("cp = expit(K * t)", {"K": 1.0}, [], {"cp": x.tolist()})
    p = special.expit(x)
    slope = x * p * special.expit(-x)
    exact = np.column_stack([p, slope, slope * (1 + x * (1 - 2 * p))])
    assert solver.solve(phi, 2)[0] == pytest.approx(exact, rel=1e-11, abs=0)
    shares = [1e-100, 0.3, 0.9]
    solver, phi = arm_solver("cp = logit(K * t)", {"K": 1.0}, [], {"cp": shares})
    assert predictions(solver, phi) == pytest.approx(special.logit(shares), rel=1e-13)
    assert_derivatives(solver, phi)
