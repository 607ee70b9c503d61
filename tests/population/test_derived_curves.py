"""Functions of a curve against closed forms and SciPy, with derivatives, at the edges that doses make."""

import numpy as np
import pytest
from derived_support import BOLUS, IV, assert_follows, study_of, values_in, worked_out
from numpy import exp, log
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar
from support import ORAL, thorough

from aggdesign.population.derived import derived_values
from aggdesign.population.population import Population

BY_MOUTH = {"amount": 100, "to": "depot"}


def check(cases, tolerance=1e-6, of_gradient=2e-5, **keys):
    """`cases` maps each quantity's text to its closed form."""
    names = [f"q{number} {text}" for number, text in enumerate(cases)]
    study = study_of(dict(zip(names, cases, strict=True)), **keys)
    return assert_follows(study, dict(zip(names, cases.values(), strict=True)), tolerance, of_gradient)


def bolus(p, t):
    return 100 / p.V * exp(-p.CL / p.V * t)


def infused(p, t, duration, amount=100):
    k = p.CL / p.V
    return amount / duration / p.CL * (1 - exp(-k * min(t, duration))) * exp(-k * max(t - duration, 0))


def bateman(p, t):
    k = p.CL / p.V
    return 100 * p.KA / (p.V * (p.KA - k)) * (exp(-k * t) - exp(-p.KA * t)) if t > 0 else 0.0


def peak_time(p):
    return log(p.KA * p.V / p.CL) / (p.KA - p.CL / p.V)


def test_a_bolus_counts_at_the_start_of_an_interval_and_not_at_its_end():
    def total(p, t, doses):
        return sum(bolus(p, t - 12 * number) for number in range(doses))

    check(
        {
            "cmax(cp, 0, 12)": lambda p: bolus(p, 0),
            "cmax(cp, 0, 36)": lambda p: total(p, 24, 3),
            "tmax(cp, 0, 36)": lambda p: 24,
            "cmin(cp, 12, 24)": lambda p: total(p, 24, 2),
            "at(cp, 12)": lambda p: bolus(p, 12),
            "at(cp, 0)": lambda p: 0,
            "at(central, 30)": lambda p: p.V * total(p, 30, 3),
            "auc(cp, 0, inf)": lambda p: 300 / p.CL,
            "auc(cp, -5, 12)": lambda p: 100 / p.CL * (1 - exp(-12 * p.CL / p.V)),
            "time_above(cp, 4, 0, 24)": lambda p: p.V / p.CL * log(bolus(p, 0) * total(p, 12, 2) / 16),
        },
        doses=[BOLUS | {"every": 12, "count": 3}],
    )


def test_arguments_may_be_expressions():
    check(
        {
            "at(cp, 3 * V / CL)": lambda p: 100 / p.V * exp(-3),
            "auc(cp, V / CL, inf)": lambda p: 100 / p.CL * exp(-1),
            "auc(cp, 1, 2 * MIC)": lambda p: p.V / p.CL * (bolus(p, 1) - bolus(p, 2 * p.MIC)),
            "cmin(cp, 0, MIC)": lambda p: bolus(p, p.MIC),
            "time_above(cp, MIC, 0, inf)": lambda p: p.V / p.CL * log(100 / p.V / p.MIC),
            "time_above(cp, cmax(cp, 0, 24) / 2, 0, 24)": lambda p: log(2) * p.V / p.CL,
            "auc(t * cp, 0, inf) / auc(cp, 0, inf)": lambda p: p.V / p.CL,
        },
        parameters={"MIC": 1.5},
    )


def test_the_scale_is_natural_whatever_the_transform():
    outputs = {"cp": {"add_sd": 0.1, "transform": "log"}}
    check({"auc(cp, 0, inf)": lambda p: 100 / p.CL}, model={"outputs": outputs})


def test_the_peak_at_the_end_of_an_infusion_moves_with_its_duration():
    check(
        {
            "cmax(cp, 0, 24)": lambda p: infused(p, p.D, p.D),
            "tmax(cp, 0, 24)": lambda p: p.D + p.LAG,
            "at(cp, tmax(cp, 0, 24))": lambda p: infused(p, p.D, p.D),
            "cmax(cp, 0, 2)": lambda p: infused(p, 2 - p.LAG, p.D),
        },
        equations=IV + "dur(central) = D\nlag(central) = LAG",
        parameters={"D": 3, "LAG": 0.7},
    )


def test_bioavailability_stretches_an_infusion_at_a_given_rate():
    check(
        {
            "cmax(cp, 0, 24)": lambda p: infused(p, 4 * p.F, 4 * p.F, 100 * p.F),
            "tmax(cp, 0, 24)": lambda p: 4 * p.F,
        },
        equations=IV + "f(central) = F",
        parameters={"F": 0.6},
        doses=[BOLUS | {"rate": 25}],
    )


@pytest.mark.parametrize("lag", [0.7, 13.0])
def test_a_lagged_bolus_at_steady_state_is_a_jump_that_moves(lag):
    def peak(p):
        return bolus(p, 0) / (1 - exp(-12 * p.CL / p.V))

    def after_peak(p, t):
        return peak(p) * exp(-p.CL / p.V * t)

    cases = {
        "cmax(cp, 0, 12)": peak,
        "cmin(cp, 0, 12)": lambda p: after_peak(p, 12),
        "tmax(cp, 0, 12)": lambda p: p.LAG % 12,
        "auc(cp, 0, 12)": lambda p: 100 / p.CL,
        "auc(cp, 3, 12)": lambda p: (
            p.V / p.CL * (after_peak(p, 3 - p.LAG % 12) - after_peak(p, 12 - p.LAG % 12))
        ),
        "time_above(cp, 3, 0, 4)": lambda p: 4 - p.LAG % 12,
    }
    doses = [BOLUS | {"every": 12, "steady_state": True}]
    check(cases, equations=IV + "lag(central) = LAG", parameters={"LAG": lag}, doses=doses)


def test_a_comparison_with_the_time_is_a_knot():
    check(
        {"cmax(cp, 0, 24)": lambda p: infused(p, p.T, p.T, 30 * p.T), "tmax(cp, 0, 24)": lambda p: p.T},
        equations="cp = central / V\nd/dt(central) = 30 * (t < T) - CL * cp",
        parameters={"T": 2.5},
        doses=[],
    )


def test_a_kink_that_a_state_decides_is_found_without_a_knot():
    def capped_area(p):
        return p.CAP * p.V / p.CL * (1 + log(100 / p.V / p.CAP))

    cases = {
        "auc(min(cp, CAP), 0, inf)": capped_area,
        "auc(cp > CAP, 0, 24)": lambda p: p.V / p.CL * log(100 / p.V / p.CAP),
        "cmax(min(cp, CAP * t), 0, 24)": lambda p: p.CAP * brentq(lambda t: bolus(p, t) - p.CAP * t, 0, 24),
    }
    check(cases, 1e-5, 2e-3, parameters={"CAP": 3})


@pytest.mark.parametrize("seed", [0, 1, 2, *map(thorough, range(3, 40))])
def test_random_oral_regimens_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    ka, lag, every = exp(rng.uniform([-1, -2, 1], [3, 0.5, 3])).tolist()
    count = int(rng.integers(1, 5))
    end = every * count + 5

    def curve(p, t):
        return sum(bateman(p, t - p.LAG - number * every) for number in range(count))

    def starts(p):
        return [p.LAG + number * every for number in range(count)]

    def peak(p):
        def slope(t):
            return curve(p, t + 1e-5) - curve(p, t - 1e-5)

        return brentq(slope, starts(p)[-1] + 1e-4, starts(p)[-1] + 20, xtol=1e-13)

    def above(p):
        grid = np.union1d(np.linspace(0, end, 400), starts(p))
        excess = [curve(p, t) - 3 for t in grid]
        changes = np.flatnonzero(np.diff(np.sign(excess)))
        cuts = [brentq(lambda t: curve(p, t) - 3, grid[i], grid[i + 1], xtol=1e-13) for i in changes]
        return np.diff([*cuts, end])[::2].sum()

    cases = {
        f"auc(cp, 0, {end})": lambda p: quad(lambda t: curve(p, t), 0, end, points=starts(p), epsabs=1e-11)[
            0
        ],
        "cmax(cp, 0, inf)": lambda p: curve(p, peak(p)),
        "tmax(cp, 0, inf)": peak,
        f"time_above(cp, 3, 0, {end})": above,
    }
    doses = [BY_MOUTH | {"every": every, "count": count}]
    equations = ORAL + "lag(depot) = LAG"
    check(cases, 1e-6, 1e-4, equations=equations, parameters={"KA": ka, "LAG": lag}, doses=doses)


def test_a_peak_that_barely_exceeds_a_level_is_seen():
    study = study_of(
        {"above": "time_above(cp, 0.99999 * cmax(cp, 0, 24), 0, 24)"}, ORAL, {"KA": 1}, [BY_MOUTH]
    )
    # Near its peak the curve is a parabola whose relative curvature is KA * k.
    assert values_in(study)["above"] == pytest.approx(2 * np.sqrt(2e-5 / 0.2), rel=1e-4)


def test_of_equal_peaks_the_first_counts_and_on_a_plateau_the_end():
    steady = [BY_MOUTH | {"every": 12, "count": 4, "steady_state": True}]
    derived = {"first": "tmax(cp, 0, 12)", "all": "tmax(cp, 0, 48)"}
    values = values_in(study_of(derived, ORAL, {"KA": 1}, steady))
    assert values["all"] == pytest.approx(values["first"])
    assert values_in(study_of({"T": "tmax(cp, 0, 900)"}, doses=[BOLUS | {"duration": 600}]))["T"] == 600


def test_eighty_five_doses():
    def trough(p):
        return sum(bolus(p, 24 * number) for number in range(1, 86))

    cases = {
        "auc(cp, 0, inf)": lambda p: 8500 / p.CL,
        "cmax(cp, 0, 2040)": lambda p: trough(p) * exp(24 * p.CL / p.V),
        "at(cp, 2040)": trough,
    }
    check(cases, doses=[BOLUS | {"every": 24, "count": 85}])


def test_a_fast_phase_is_not_missed_in_a_long_interval():
    cases = {
        "cmax(cp, 0, 5000)": lambda p: bateman(p, peak_time(p)),
        "tmax(cp, 0, 5000)": peak_time,
        "auc(cp, 0, 5000)": lambda p: 100 / p.CL,
    }
    check(cases, equations=ORAL, parameters={"KA": 900, "CL": 3000}, doses=[BY_MOUTH])


def test_a_trough_far_below_the_peak_keeps_its_digits():
    values = values_in(study_of({"low": "cmin(cp, 0, 2000)", "when": "time_above(cp, 1e-7, 0, 2000)"}))
    assert np.log(values["low"]) == pytest.approx(log(10) - 400)
    assert values["when"] == pytest.approx(5 * log(1e8), rel=1e-5)


def test_a_curve_that_rests_at_a_level_is_not_above_it():
    equations = IV + "d/dt(effect) = CL * (1 + cp) - V * effect\neffect(0) = CL / V"
    derived = {"raised": "time_above(effect, CL / V, 0, 24)"}
    values = values_in(study_of(derived, equations, {"CL": 0.7}, [BOLUS | {"time": 10}]))
    assert values["raised"] == pytest.approx(14)


def test_a_rate_that_a_state_switches_has_the_right_slopes():
    def late(p):
        return p.C0 * exp(-p.CL / p.V * 6) * np.sqrt(100 / p.V / p.C0)

    equations = "cp = central / V\nd/dt(central) = -CL * cp * ifelse(cp > C0, 2, 1)"
    check({"at(cp, 6)": late}, 1e-5, 1e-3, equations=equations, parameters={"C0": 4})


def test_a_curve_may_be_spent_long_before_its_last_knot():
    equations = "cp = central / V\nd/dt(central) = -CL * LATE * KM * cp / (KM + cp)"
    arms = [{"covariates": {"LATE": {"times": [0, 5000], "values": [1, 0]}}}]
    cases = {"auc(cp, 0, inf)": lambda p: 100 / (p.CL * p.KM) * (p.KM + 50 / p.V)}
    check(cases, equations=equations, parameters={"KM": 2}, arms=arms)


def test_saturable_elimination():
    equations = "cp = central / V\nd/dt(central) = -CL * KM * cp / (KM + cp)"

    def time_to(p, level):
        return p.V / (p.CL * p.KM) * (100 / p.V - level + p.KM * log(100 / p.V / level))

    cases = {
        "auc(cp, 0, inf)": lambda p: 100 / (p.CL * p.KM) * (p.KM + 50 / p.V),
        "time_above(cp, 0.01, 0, inf)": lambda p: time_to(p, 0.01),
    }
    check(cases, equations=equations, parameters={"KM": 0.2})


def test_a_stiff_model_and_a_variable_that_is_not_observed():
    equations = """
    cp = central / V
    d/dt(central) = -CL * cp - V * binding
    binding = 3000 * (cp * (1 - bound) - KD * bound)
    d/dt(bound) = binding
    d/dt(response) = 0.3 * (100 * (1 - 0.8 * bound) - response)
    response(0) = 100
    """

    def nadir(p):
        def rates(t, y):
            binding = 3000 * (y[0] * (1 - y[1]) - p.KD * y[1])
            return [-p.CL / p.V * y[0] - binding, binding, 0.3 * (100 * (1 - 0.8 * y[1]) - y[2])]

        solved = solve_ivp(
            rates, (0, 48), [100 / p.V, 0, 100], "LSODA", dense_output=True, rtol=1e-11, atol=1e-13
        )
        return minimize_scalar(lambda t: solved.sol(t)[2], bounds=(1, 40), method="bounded").fun

    check({"cmin(response, 0, 48)": nadir}, 1e-6, 1e-4, equations=equations, parameters={"KD": 2})


def test_a_changing_covariate_and_an_endless_infusion():
    equations = "cp = central / V\nd/dt(central) = -CL * (1 + B * INDUCED) * cp"

    def after(p, t):
        level = 10 / (p.CL * (1 + p.B))
        return level + (10 / p.CL - level) * exp(-p.CL * (1 + p.B) / p.V * t)

    check(
        {"auc(cp, 0, 6)": lambda p: 60 / p.CL, "cmin(cp, 0, 10)": lambda p: after(p, 4)},
        equations=equations,
        parameters={"B": 0.5},
        doses=[{"rate": 10, "to": "central", "steady_state": True}],
        arms=[{"covariates": {"INDUCED": {"times": [0, 6], "values": [0, 1]}}}],
    )


def test_a_dose_response_model_needs_no_arm():
    check(
        {
            "at(cp, 30)": lambda p: p.CL * 30 / (p.V + 30) - 0.03,
            "tmax(cp, 0, 500)": lambda p: np.sqrt(1000 * p.CL * p.V) - p.V,
        },
        equations="cp = CL * dose / (V + dose) - dose / 1000",
        model={"independent": "dose"},
        arms=[],
    )


def test_what_does_not_move_or_has_no_value_is_named():
    derived = {
        "never": "time_above(cp, 50, 0, 12)",
        "always": "time_above(cp, 0.01, 0.1, 12.3)",
        "endless": "auc(cp + 1, 0, inf)",
        "slow": "auc(1 / (1 + t), 0, inf)",
        "backwards": "auc(cp, V, CL)",
        "positive": "time_above(cp, -1, 0, inf)",
        "root": "sqrt(-CL)",
        "fine": "CL",
    }
    found = worked_out(study_of(derived))
    assert found.values[:2].tolist() == [0, 12.3 - 0.1]
    assert not found.gradients[:2].any()
    assert np.isnan(found.values[2:-1]).all()
    reasons = {warning.parameters[0]: warning for warning in found.warnings}
    assert list(reasons) == list(derived)[:-1]
    assert "says nothing" in reasons["never"]
    assert "does not fall to 0" in reasons["endless"]
    assert "ends before it starts" in reasons["backwards"]


def test_a_row_that_fails_spoils_no_other():
    study = study_of({"AUC": "auc(cp, 0, inf)", "late": "auc(cp, CL, 4)"})
    population = Population(study.model)
    thetas = np.tile(population.theta, (4, 1))
    thetas[:, 0] = [np.nan, -1, 5, 2]
    values = derived_values(study, population, thetas)
    assert np.isnan(values).tolist() == [[True, True], [True, True], [False, True], [False, False]]
    assert values[2:, 0] == pytest.approx([20, 50])
