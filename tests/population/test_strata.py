"""The expectation over a population: against sums of arms, closed forms and brute-force integration."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from support import ORAL, example, expected, thorough

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.prediction.enrolment import is_mixed
from aggdesign.assess.trials import population_of
from aggdesign.core.warnings import WarningKind
from aggdesign.errors import AggdesignError
from aggdesign.likelihood.information.sharpening import sharpened
from aggdesign.likelihood.method import Information, InformationRequest, Integration
from aggdesign.likelihood.registry import method_named
from aggdesign.population.covariates.rule import COARSE, FINE, SHARPER, USUAL, Detail
from aggdesign.population.draws import normal_draws, rule_for, rule_warnings, strata
from aggdesign.population.strata import Strata
from aggdesign.search.criteria.ed import ED
from aggdesign.study.design.covariates.population_file import Rows

BY_WEIGHT = "\nV = TV * WT / 70"


def lognormal(mean, cv):
    return {"mean": mean, "cv": cv, "distribution": "lognormal"}


def binary(share):
    return {"values": [0, 1], "shares": [1 - share, share]}


def pair(first, second, corr):
    return {"between": [first, second], "corr": corr}


def study_of(equations, effects, covariates, dose=None, times=(0.5, 2, 6, 12, 24), **keys):
    parameters = {
        "TCL": {"value": 4, "iiv_var": 0.09},
        "TV": {"value": 40, "iiv_var": 0.06},
        "KA": {"value": 1.2},
    }
    parameters |= {name: {"value": value, "distribution": "normal"} for name, value in effects.items()}
    outputs = {"cp": {"prop_var": 0.03, "add_var": 0.01}}
    doses = [{"amount": 100, "to": "depot", **(dose or {})}]
    arm = {"subjects": 100, "doses": doses, "samples": {"cp": list(times)}, "covariates": covariates, **keys}
    return ad.Study(ad.Model(equations + ORAL, parameters=parameters, outputs=outputs), [arm])


def information(study, parts, method="fo", samples=None):
    """The weighted sum over these arms of one subject's information."""
    population = population_of(study)
    request = InformationRequest(population, population.theta, "block", Integration(samples=samples))
    by_arm = method_named(method).information(request, [arm for _, arm in parts])
    return sum(share * of_arm.matrix for (share, _), of_arm in zip(parts, by_arm, strict=True))


def brute_force(study, count):
    (arm,) = study.arms
    joint = arm.joint_covariates
    drawn = joint.rows.columns if joint.columns else joint.draw(normal_draws(count, joint.dimension, seed=5))
    rows = np.column_stack(list(drawn.values())).tolist()
    return information(
        study, [(1 / len(rows), arm.for_subject(dict(zip(drawn, row, strict=True)))) for row in rows]
    )


def errors(found, true):
    """The largest relative error of a standard error, and the error of log_det."""
    ratios = np.sqrt(np.linalg.inv(found).diagonal() / np.linalg.inv(true).diagonal())
    return np.abs(ratios - 1).max(), abs(np.linalg.slogdet(found)[1] - np.linalg.slogdet(true)[1])


POPULATIONS = {
    "a threshold and dose bands": lambda: study_of(
        "CL = TCL * (WT / 70)^B * ifelse(WT > 40, 1, R)" + BY_WEIGHT,
        {"B": 0.75, "R": 0.6},
        {"WT": {"mean": 50, "sd": 15, "range": [10, 120]}},
        {"amount": "ifelse(WT < 25, 50, ifelse(WT < 60, 100, 200))"},
    ),
    "a threshold in a plain normal": lambda: study_of(
        "CL = TCL * ifelse(WT > 80, R, 1)" + BY_WEIGHT, {"R": 1.5}, {"WT": {"mean": 70, "sd": 10}}
    ),
    "birth to 18": lambda: study_of(
        "PMA = 40 + 52 * AGE\nCL = TCL * (WT / 70)^0.75 * PMA^H / (PMA^H + TM^H)" + BY_WEIGHT,
        {"TM": 48, "H": 3.4},
        {"AGE": {"range": [0, 18]}, "WT": lognormal("3.5 + 4 * sqrt(AGE) + 2.2 * AGE", 0.17)},
        {"amount": "min(5 * WT, 200)", "round_to": 25},
    ),
    "a rare correlated category": lambda: study_of(
        "CL = TCL * (WT / 70)^0.75 * exp(B * PM) * (CR / 90)^G" + BY_WEIGHT,
        {"B": -1.5, "G": 0.5},
        {"WT": lognormal(70, 0.25), "CR": lognormal(90, 0.35), "PM": binary(0.02)},
        correlations=[pair("PM", "WT", 0.4), pair("CR", "WT", 0.5)],
    ),
    "kinks in a computed covariate": lambda: study_of(
        "CL = TCL * (1 + B * (min(CR, 120) - 100)) * (1 + G * max(AGE - 65, 0))\nV = TV",
        {"B": 0.008, "G": -0.01},
        {
            "AGE": {"mean": 55, "sd": 14, "range": [18, 90]},
            "WT": lognormal(75, 0.2),
            "SCR": lognormal(1, 0.3),
            "F": binary(0.5),
            "CR": "(140 - AGE) * WT / 72 / SCR * (1 - 0.15 * F)",
        },
    ),
    "eight covariates": lambda: study_of(
        "CL = TCL * (WT / 70)^B1 * (CR / 90)^B2 * (ALB / 4)^B3"
        " * exp(B4 * S + B5 * R + B6 * (AGE - 50) + B7 * D)"
        "\nV = TV * (WT / 70)^B8 * exp(B9 * K)",
        {
            "B1": 0.75,
            "B2": 0.5,
            "B3": -0.8,
            "B4": -0.2,
            "B5": 0.3,
            "B6": -0.01,
            "B7": -0.7,
            "B8": 1,
            "B9": 0.2,
        },
        {
            "WT": lognormal(75, 0.25),
            "CR": lognormal(90, 0.35),
            "ALB": {"mean": 4, "sd": 0.5},
            "AGE": {"range": [18, 85]},
            **{name: binary(share) for name, share in {"S": 0.5, "R": 0.15, "D": 0.05, "K": 0.3}.items()},
        },
        correlations=[pair("WT", "CR", 0.5), pair("AGE", "CR", -0.5)],
    ),
    "growth over time": lambda: study_of(
        "CL = TCL * (WT / 70)^B" + BY_WEIGHT,
        {"B": 0.75},
        {"WT0": {"range": [2, 5]}, "GAIN": {"times": [0, 240], "values": [0, 1.5]}, "WT": "WT0 + GAIN"},
        {"amount": "3 * WT", "round_to": 2, "every": 240, "count": 2},
        times=(1, 12, 241, 252),
    ),
}


@pytest.mark.parametrize(
    "name", ["a threshold and dose bands", "a threshold in a plain normal", "growth over time"]
)
def test_strata_match_brute_force(name):
    study = POPULATIONS[name]()
    of_se, of_log_det = errors(ad.evaluate(study).information / 100, brute_force(study, 2048))
    assert of_se < 0.003
    assert of_log_det < 0.008


@pytest.mark.thorough
@pytest.mark.parametrize("name", POPULATIONS)
def test_every_detail_matches_brute_force(name):
    study = POPULATIONS[name]()
    true = brute_force(study, 32_768)
    for detail, se_within, log_det_within in (
        (FINE, 0.005, 0.008),
        (USUAL, 0.007, 0.015),
        (COARSE, 0.03, 0.06),
    ):
        of_se, of_log_det = errors(information(study, strata(study.model, study.arms[0], detail)), true)
        assert of_se < se_within
        assert of_log_det < log_det_within


MATURING = "CL = TCL * A^H / (A^H + TM^H)\nV = TV"
POWER = "CL = TCL * (A / 70)^B\nV = TV"


@pytest.mark.parametrize(
    ("equations", "effects", "covariate", "times"),
    [
        (MATURING, {"H": 3.4, "TM": 48}, lognormal(100, 0.7), (0.5, 2, 8, 24)),
        (POWER, {"B": 1}, lognormal(70, 0.35), (1, 4, 48, 96)),
        pytest.param("CL = TCL * exp(B * A)\nV = TV", {"B": 0}, {"range": [1e4, 2e7]}, (0.5, 2, 8, 24)),
    ],
    ids=["too wide for five nodes", "samples too late for five nodes", "no effect of millions"],
)
def test_one_covariate_matches_the_trapezium_rule(equations, effects, covariate, times):
    study = study_of(equations, effects, {"A": covariate}, times=times)
    (arm,) = study.arms
    scores = np.linspace(-4, 4, 81)
    shares = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    subjects = [arm.for_subject({"A": value}) for value in arm.covariates["A"].at(scores, {}).tolist()]
    true = information(study, list(zip(shares, subjects, strict=True)))
    of_se, of_log_det = errors(information(study, [(1, arm)]), true)
    assert of_se < 0.003
    assert of_log_det < 0.008


@pytest.mark.parametrize("correlations", [[], [pair("WT", "A", 0.3)]])
def test_no_stratum_has_a_negative_volume(correlations):
    covariates = {"WT": {"mean": 70, "sd": 22}, "A": lognormal(70, 0.2)}
    study = study_of("CL = TCL * (A / 70)^B" + BY_WEIGHT, {"B": 1}, covariates, correlations=correlations)
    for detail in (FINE, SHARPER[0]):
        assert min(row["WT"] for row in rule_for(study.model, study.arms[0], detail).subjects) > 0


def test_the_draws_of_ed_share_their_strata():
    study = study_of(POWER, {"B": 1}, {"A": {"range": [40, 100]}})
    study = study.replace(optimize={"criterion": "ED", "uncertainty": {"B": {"rse": 30}}, "draws": 4})
    population = population_of(study)
    first, second, *_ = ED(study, population, population.theta).parameter_sets(seed=0)
    assert first.population.model.values["B"] != second.population.model.values["B"]
    assert Strata(first.population, study.arms).shares == Strata(second.population, study.arms).shares


def test_predict_takes_a_wide_covariate_for_a_mixed_population():
    narrow, wide = (study_of(POWER, {"B": 1}, {"A": lognormal(70, cv)}) for cv in (0.2, 0.8))
    assert is_mixed(wide)
    assert not is_mixed(narrow)


def test_a_fit_needs_no_population_file(tmp_path):
    (tmp_path / "people.csv").write_text("A\n50\n70\n95\n")
    study = study_of(POWER, {"B": 1}, {}, population={"file": str(tmp_path / "people.csv")})
    trial = ad.simulate(study, seed=1)
    with_file = ad.fit(study, trial, method="fo", estimate=False).ofv
    (tmp_path / "people.csv").unlink()
    assert ad.fit(study, trial, method="fo", estimate=False).ofv == with_file


def test_even_draws_from_a_file_cover_every_column():
    rng = np.random.default_rng(0)
    rows = Rows({name: rng.standard_normal(4096) for name in "ABC"})
    for values in rows.columns.values():
        within_neighbours = values.reshape(-1, 16).var(axis=1).mean()
        assert within_neighbours < 0.2


@pytest.mark.parametrize("name", ["paediatric", "phase-3"])
def test_the_cases_are_well_within_their_tolerance(name):
    known = expected(f"trials/{name}")
    found = ad.evaluate(example(name)).to_dict()
    assert found["log_det"] == pytest.approx(known["log_det"], abs=0.003)
    for parameter, se in known["se"].items():
        assert found["parameters"][parameter]["se"] == pytest.approx(se, rel=0.001)


def test_categories_are_a_sum_of_arms():
    covariates = {"S": binary(0.001), "G": {"values": [3, 1, 2], "shares": [0.2, 0.5, 0.3]}}
    study = study_of("CL = TCL * exp(B * S) * G^H\nV = TV", {"B": 0.3, "H": 0.5}, covariates)
    cells = itertools.product({0: 0.999, 1: 0.001}.items(), {3: 0.2, 1: 0.5, 2: 0.3}.items())
    arms = [(a * b, study.arms[0].replace(covariates={"S": s, "G": g})) for (s, a), (g, b) in cells]
    np.testing.assert_allclose(ad.evaluate(study).information, 100 * information(study, arms), rtol=1e-9)


def test_correlated_categories_have_the_shares_of_their_copula():
    covariates = {"A": binary(0.3), "B": binary(0.05)}
    study = study_of("CL = TCL * (1 + A + B)\nV = TV", {}, covariates, correlations=[pair("A", "B", 0.6)])
    rule = rule_for(study.model, study.arms[0])
    shares = {(row["A"], row["B"]): share for share, row in zip(rule.shares, rule.subjects, strict=True)}
    both = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf(stats.norm.ppf([0.3, 0.05]))
    assert shares[1, 1] == pytest.approx(both, abs=3e-4)
    assert shares[1, 1] + shares[0, 1] == pytest.approx(0.05, abs=1e-9)


@pytest.mark.parametrize("seed", [0, 1, *map(thorough, range(2, 20))])
def test_a_rule_keeps_the_shares_and_moments_of_a_random_population(seed):
    rng = np.random.default_rng(seed)
    rare, cv, corr = rng.uniform([0.002, 0.1, -0.8], [0.1, 0.5, 0.8]).tolist()
    covariates = {"R": binary(rare), "WT": lognormal(70, cv), "AGE": {"mean": 50, "sd": 10}}
    equations = "CL = TCL * (WT / 70)^B * exp(C * R + D * AGE)\nV = TV"
    study = study_of(
        equations, {"B": 0.7, "C": 0.3, "D": 0.01}, covariates, correlations=[pair("WT", "AGE", corr)]
    )
    for detail in (FINE, COARSE):
        rule = rule_for(study.model, study.arms[0], detail)
        shares = np.array(rule.shares)
        assert shares.min() > 0
        assert shares.sum() == pytest.approx(1)
        assert shares @ [row["R"] for row in rule.subjects] == pytest.approx(rare, rel=0.01)
        moments = np.cov(
            [[math.log(row["WT"]), row["AGE"]] for row in rule.subjects],
            rowvar=False,
            aweights=shares,
            ddof=0,
        )
        log_sd = math.sqrt(math.log1p(cv**2))
        np.testing.assert_allclose(
            moments / np.outer([log_sd, 10], [log_sd, 10]), [[1, corr], [corr, 1]], atol=0.01
        )


def test_plain_normals_keep_their_gauss_hermite_rule():
    study = study_of("CL = TCL" + BY_WEIGHT, {}, {"WT": {"mean": 70, "sd": 10}})
    rule = rule_for(study.model, study.arms[0], COARSE)
    points, weights = np.polynomial.hermite_e.hermegauss(5)
    np.testing.assert_allclose([row["WT"] for row in rule.subjects], 70 + 10 * points)
    np.testing.assert_allclose(rule.shares, weights / weights.sum())


def test_what_a_stratum_leaves_random_has_its_conditional_distribution():
    """The model uses only WT. Over all strata, the others must still be tied to it as they are in the arm."""
    covariates = {
        "WT": {"mean": 70, "sd": 10},
        "CR": {"mean": 90, "sd": 20},
        "HT": {"mean": "100 + WT", "sd": 5},
        "ALB": {"mean": 4, "sd": 0.5},
    }
    study = study_of("CL = TCL" + BY_WEIGHT, {}, covariates, correlations=[pair("WT", "CR", 0.6)])
    rows = []
    weights = []
    for share, arm in strata(study.model, study.arms[0]):
        joint = arm.joint_covariates
        values = joint.values(joint.draw(normal_draws(1024, joint.dimension, seed=1)))
        rows.append([np.broadcast_to(values[name], 1024) for name in covariates])
        weights += [share] * 1024
    true = np.array([[100, 120, 100, 0], [120, 400, 120, 0], [100, 120, 125, 0], [0, 0, 0, 0.25]])
    scale = np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    np.testing.assert_allclose(
        np.cov(np.hstack(rows), aweights=weights, ddof=0) / scale, true / scale, atol=0.01
    )


def people(path, count):
    rng = np.random.default_rng(count)
    sex = rng.integers(0, 2, count)
    weight = np.exp(rng.normal(4.3 - 0.15 * sex, 0.2))
    table = np.column_stack([sex, weight, weight * np.exp(rng.normal(0, 0.3, count))])
    np.savetxt(path, table, "%.1f", ",", header="SEX,WT,CR", comments="")
    equations = "CL = TCL * (WT / 70)^B1 * (CR / 90)^B2 * exp(B3 * SEX)" + BY_WEIGHT
    dose = {"amount": "2 * WT", "round_to": 50}
    return as_study(
        study_of(equations, {"B1": 0.75, "B2": 0.6, "B3": -0.2}, {}, dose, population={"file": path})
    )


@pytest.mark.parametrize(("count", "within"), [(150, 1e-9), (1500, 0.003), thorough(40_000, 0.003)])
def test_a_file_is_the_mean_of_its_rows(tmp_path, count, within):
    study = people(tmp_path / "people.csv", count)
    of_se, of_log_det = errors(ad.evaluate(study).information / 100, brute_force(study, count))
    assert of_se < within
    assert of_log_det < 3 * within


def test_a_row_for_which_the_model_fails_is_not_passed_over(tmp_path):
    path = tmp_path / "people.csv"
    np.savetxt(path, [*np.linspace(40, 120, 1500), -3], header="WT", comments="")
    study = study_of("CL = TCL * (WT / 70)^0.75" + BY_WEIGHT, {}, {}, population={"file": path})
    with pytest.raises(AggdesignError):
        ad.evaluate(study)


@pytest.mark.parametrize(
    ("method", "within"),
    [("focei", 0.015), ("aggregate-gh", 0.005), thorough("aggregate-mc", 0.01), thorough("exact", 0.05)],
)
def test_other_methods_average_over_the_population(method, within):
    """Against Gauss-Legendre quadrature of arms of one weight each."""
    study = study_of(
        "CL = TCL * (WT / 70)^B" + BY_WEIGHT, {"B": 0.75}, {"WT": {"range": [30, 110]}}, {"amount": "2 * WT"}
    )
    (arm,) = study.arms
    points, weights = np.polynomial.legendre.leggauss(6)
    arms = [
        (weight / 2, arm.replace(covariates={"WT": 70 + 40 * x}))
        for x, weight in zip(points, weights, strict=True)
    ]
    of_se, _ = errors(information(study, [(1, arm)], method), information(study, arms, method))
    assert of_se < within


def test_a_rough_rule_warns():
    study = POPULATIONS["a threshold and dose bands"]()
    (warning,) = rule_warnings(study.model, study.arms[0], Detail(exact_up_to=1, tolerance=0.1, most=3))
    assert warning.kind is WarningKind.APPROXIMATION
    assert not rule_warnings(study.model, study.arms[0])


def late_samples():
    """At 120 h, only subjects in a narrow band of clearances are near the additive error."""
    covariates = {"CR": {"range": [10, 180]}, "WT": lognormal(70, 0.3)}
    study = study_of("CL = TCL * (CR / 90)^B" + BY_WEIGHT, {"B": 1}, covariates, times=(1, 24, 72, 120))
    return study.replace(model=study.model.replace(outputs={"cp": {"prop_var": 0.03, "add_var": 1e-5}}))


def test_sharp_information_gets_sharper_strata():
    study = late_samples()
    true = brute_force(study, 2048)
    assert errors(information(study, strata(study.model, study.arms[0], FINE)), true)[0] > 0.01
    assert errors(ad.evaluate(study).information / 100, true)[0] < 0.005


def test_rules_that_never_agree_give_a_warning():
    study = late_samples()
    answers = iter([np.diag([1.0, 2.0]), np.diag([1.0, 3.0])])
    found = sharpened(
        Information(np.eye(2)), population_of(study), study.arms[0], lambda _: [Information(next(answers))]
    )
    assert found.matrix[1, 1] == 3
    assert [warning.parameters for warning in found.warnings] == [("TV",)]


def test_arms_that_share_a_rule_keep_their_own_doses():
    study = late_samples()
    (arm,) = study.arms
    for amount in (100, 50, 100):
        dosed = arm.replace(doses=[{"amount": amount, "to": "depot"}])
        assert {part.regimen.doses[0].amount for _, part in strata(study.model, dosed)} == {amount}


def test_strata_for_a_generator_follow_its_own_threshold():
    study = study_of("CL = TCL" + BY_WEIGHT, {}, {"WT": {"range": [10, 100]}})
    truth = {"equations": "CL = ifelse(BW > 37, 4, 2)" + ORAL, "parameters": {"V": 40, "KA": 1}}
    generator = ad.Generator(**truth, outputs={"cp": {"add_sd": 1}}, rename={"WT": "BW"})
    parts = strata(study.model, study.arms[0], generator=generator)
    assert sum(share for share, arm in parts if arm.covariates["WT"] > 37) == pytest.approx(0.7, abs=0.002)


def test_a_rule_is_kept_for_other_values_of_a_mere_factor():
    study = POPULATIONS["a threshold and dose bands"]()
    (arm,) = study.arms
    rule = rule_for(study.model, arm, COARSE)
    assert rule_for(study.with_values({"TCL": 9, "TV": 3}).model, arm, COARSE) is rule
    assert rule_for(study.with_values({"B": 2}).model, arm, COARSE) is not rule


def test_four_plain_covariates_are_reduced():
    covariates = {name: lognormal(1, 0.3) for name in "WXYZ"}
    effects = {"B1": 0.75, "B2": 0.5, "B3": -0.8, "B4": 0.2}
    study = study_of("CL = TCL * W^B1 * X^B2 * Y^B3 * Z^B4\nV = TV", effects, covariates)
    assert errors(ad.evaluate(study).information / 100, brute_force(study, 2048))[1] < 0.01
