"""Means over subjects against closed forms, with derivatives in the variances too."""

from types import SimpleNamespace

import numpy as np
import pytest
from derived_support import BOLUS, IV, assert_follows, study_of, worked_out
from numpy import exp, log, sqrt
from scipy.integrate import quad
from scipy.special import ndtr
from support import ORAL, thorough

from aggdesign.population.derived import derived_values
from aggdesign.population.population import Population

AUC = "auc(cp, 0, inf)"


def check(cases, tolerance=3e-3, of_gradient=1e-2, **keys):
    names = [f"q{number} {text}" for number, text in enumerate(cases)]
    derived = {name: {"of": text, "over": "subjects"} for name, text in zip(names, cases, strict=True)}
    study = study_of(derived, **keys)
    return assert_follows(study, dict(zip(names, cases.values(), strict=True)), tolerance, of_gradient)


def share_above(median, variance, level):
    return ndtr(log(median / level) / sqrt(variance))


def test_means_and_shares_of_lognormal_quantities():
    def of_half_life(p):
        return p.iiv_var_CL + p.iiv_var_V - 2 * p.iiv_cov_CL_V

    def both(p):
        return share_above(100 / p.CL, p.iiv_var_CL, 40) - share_above(100 / p.CL, p.iiv_var_CL, 70)

    def upper_part(p):
        return (
            100 / p.CL * exp(p.iiv_var_CL / 2) * share_above(100 / p.CL * exp(p.iiv_var_CL), p.iiv_var_CL, 60)
        )

    cases = {
        AUC: lambda p: 100 / p.CL * exp(p.iiv_var_CL / 2),
        "V / CL": lambda p: p.V / p.CL * exp(of_half_life(p) / 2),
        "V / CL > 7": lambda p: share_above(p.V / p.CL, of_half_life(p), 7),
        "cmax(cp, 0, 12) <= 6": lambda p: 1 - share_above(100 / p.V, p.iiv_var_V, 6),
        f"({AUC} > 40) * ({AUC} < 70)": both,
        "abs(100 / CL - 55) < 15": both,
        "(CL < 2.5) + (CL < 2.5) * (100 / CL < 70) == 2": both,
        "ifelse(100 / CL > 60, 100 / CL, 0)": upper_part,
    }
    check(cases, model={"covariances": [{"between": ["CL", "V"], "corr": 0.4}]})


def share_of_troughs(p, level, time=12, amount=100):
    """Given V, the trough exceeds the level for every CL below a limit."""

    def given(z):
        volume = p.V * exp(sqrt(p.iiv_var_V) * z)
        limit = volume / time * log(amount / volume / level)
        return (
            exp(-z * z / 2) / sqrt(2 * np.pi) * share_above(limit, p.iiv_var_CL, p.CL) if limit > 0 else 0.0
        )

    return quad(given, -7, 7, epsabs=1e-10)[0]


def test_target_attainment_also_where_the_comparison_is_flat_on_one_side():
    cases = {
        "at(cp, 12) > 1": lambda p: share_of_troughs(p, 1),
        "time_above(cp, 1, 0, 12) >= 12": lambda p: share_of_troughs(p, 1),
        "time_above(cp, 1, 0, 12) / 12 > 0.75": lambda p: share_of_troughs(p, 1, time=9),
    }
    check(cases)


def test_a_typical_value_without_a_random_effect_moves_the_share():
    cases = {f"{AUC} > 40": lambda p: share_above(100 * p.F / p.CL, p.iiv_var_CL, 40)}
    check(cases, equations=IV + "f(central) = F", parameters={"F": 0.7})


@pytest.mark.thorough
def test_a_comparison_within_the_model_is_a_switch_too():
    equations = "cp = central / V\nd/dt(central) = -CL * ifelse(POOR > 1, 0.25, 1) * cp"

    def mean(p):
        return 100 / p.CL * exp(p.iiv_var_CL / 2) * (1 + 3 * share_above(p.POOR, p.iiv_var_POOR, 1))

    check({AUC: mean}, equations=equations, parameters={"POOR": {"value": 0.6, "iiv_var": 0.3}})


@pytest.mark.thorough
def test_covariates_and_the_doses_that_follow_them_are_averaged_over():
    equations = "cp = central / V\nd/dt(central) = -CL * (WT / 70)^B * (1 + SEX) * cp"
    covariates = {
        "WT": {"mean": 70, "cv": 0.3, "distribution": "lognormal"},
        "SEX": {"values": [0, 1], "shares": [0.7, 0.3]},
    }
    of_weight = log(1.09)

    def share(p):
        median = 140 / p.CL * exp(-(1 - p.B) * of_weight / 2)
        variance = p.iiv_var_CL + (1 - p.B) ** 2 * of_weight
        return 0.7 * share_above(median, variance, 55) + 0.3 * share_above(median / 2, variance, 55)

    keys = {"equations": equations, "parameters": {"B": 0.5}, "arms": [{"covariates": covariates}]}
    check({f"{AUC} > 55": share, "WT": lambda p: 70}, 5e-3, doses=[BOLUS | {"amount": "2 * WT"}], **keys)


@pytest.mark.thorough
def test_variability_between_occasions_counts():
    parameters = {"V": {"value": 10, "iiv_var": 0.04, "iov_var": 0.05}}
    arms = [{"occasions": [0, 500], "doses": [BOLUS | {"every": 500, "count": 2}]}]
    cases = {
        "cmax(cp, 500, 512) / cmax(cp, 0, 12) > 1.25": lambda p: share_above(1, 2 * p.iov_var_V, 1.25),
        "V > 12": lambda p: share_above(p.V, p.iiv_var_V + p.iov_var_V, 12),
    }
    check(cases, parameters=parameters, arms=arms)


def test_a_mean_may_be_used_within_another():
    derived = {
        "mean": {"of": "CL", "over": "subjects"},
        "above": {"of": "CL > mean", "over": "subjects"},
        "cv": "sqrt(exp(iiv_var.CL) - 1)",
    }
    formulas = {
        "mean": lambda p: p.CL * exp(p.iiv_var_CL / 2),
        "above": lambda p: ndtr(-sqrt(p.iiv_var_CL) / 2),
        "cv": lambda p: sqrt(exp(p.iiv_var_CL) - 1),
    }
    assert_follows(study_of(derived), formulas, 3e-3, 1e-2)


def test_many_estimates_share_fewer_subjects_and_stay_accurate():
    study = study_of({"pta": {"of": "at(cp, 12) > 1", "over": "subjects"}})
    population = Population(study.model)
    thetas = population.theta * np.exp(0.15 * np.random.default_rng(0).standard_normal((300, 5)))
    thetas[0, 2] = -1.0
    shares = derived_values(study, population, thetas)[:, 0]
    assert np.isnan(shares[0])
    for theta, share in zip(thetas[1:20], shares[1:], strict=False):
        named = SimpleNamespace(CL=theta[0], V=theta[1], iiv_var_CL=theta[2], iiv_var_V=theta[3])
        assert share == pytest.approx(share_of_troughs(named, 1), abs=3e-3)


@pytest.mark.thorough
def test_the_share_with_a_high_peak_after_a_random_lag_agrees_with_simulation():
    parameters = {"KA": {"value": 1, "iiv_var": 0.3}, "LAG": {"value": 0.5, "iiv_var": 0.1}}
    derived = {"high": {"of": "cmax(cp, 0, 24) > 7.5", "over": "subjects"}}
    study = study_of(derived, ORAL + "lag(depot) = LAG", parameters, [{"amount": 100, "to": "depot"}])
    normals = np.random.default_rng(0).standard_normal((3, 2_000_000))
    cl, v, ka = np.array([[2], [10], [1]]) * exp(sqrt([[0.09], [0.04], [0.3]]) * normals)
    peaks = 100 / v * (ka * v / cl) ** (-cl / v / (ka - cl / v))
    assert worked_out(study).values[0] == pytest.approx((peaks > 7.5).mean(), abs=1.5e-3)


@pytest.mark.parametrize("factor", [3, thorough(50)])
def test_every_step_of_a_floor_counts(factor):
    steps = np.arange(1, 20 * factor)
    check({f"floor({factor} * CL)": lambda p: share_above(factor * p.CL, p.iiv_var_CL, steps).sum()})
