"""The information of a design, against PopED, independent calculations and what must hold of any."""

import numpy as np
import pytest
from scipy.special import ndtri
from support import ORAL, column, example, expected, oral, published_design, warned, with_times

import aggdesign as ad

CLASSICAL = [
    "emax",
    "hcv",
    "multiple-dose",
    "occasions",
    "pkpd-imax",
    "tmdd",
    "two-compartment",
    "warfarin",
    "warfarin-covariance",
    "warfarin-stromberg",
]


@pytest.mark.parametrize("name", CLASSICAL)
def test_information_agrees_with_poped(name):
    cases = expected(f"cases/{name}")["evaluate"]
    assert len(cases) == 4  # fo and foi, block and full
    for case in cases:
        found = ad.evaluate(example(name), case["method"], case["fim"])
        assert found.log_det == pytest.approx(case["log_det"], abs=2e-4)
        assert column(found, "rse") == pytest.approx(case["rse"], rel=1e-4)


@pytest.mark.parametrize("name", ["transit", "three-as-two"])
def test_a_wrong_model_converges_to_the_reference(name):
    case = expected(f"cases/{name}")
    found = ad.evaluate(example(name))
    assert sorted(found.at_bound) == sorted(case["at_bound"])
    for key, value in column(found, "value").items():
        allowed = 0.005 if key.startswith("iiv") else 0
        assert value == pytest.approx(case["converges_to"][key], rel=0.02, abs=allowed)
        if key not in found.at_bound:
            assert column(found, "se")[key] == pytest.approx(case["se_hessian"][key], rel=0.05)
    assert all(warned(found, key) for key in found.at_bound)


@pytest.mark.parametrize("name", ["warfarin-stromberg", "emax"])
def test_foce_information_of_the_published_designs(name):
    for design in (published_design(name, "foce", fim) for fim in ("block", "full")):
        found = ad.evaluate(with_times(example(name), design["times"]), "foce", design["fim"])
        assert found.log_det == pytest.approx(design["log_det_quadrature"], abs=0.05)
        assert 0 < found.monte_carlo.log_det < 0.05


def test_what_cannot_be_estimated_is_named():
    found = ad.evaluate(oral("f(depot) = F", {"F": {"value": 0.8}, "UNUSED": {"value": 2}}))
    assert warned(found, "CL, V and F cannot be told apart")
    assert warned(found, "no information about UNUSED")
    assert found.to_dict()["log_det"] is None
    assert column(found, "rse")["F"] is None
    assert column(found, "rse")["KA"] == pytest.approx(column(ad.evaluate(oral()), "rse")["KA"])


@pytest.mark.parametrize("fim", ["block", "full"])
@pytest.mark.parametrize("method", ["fo", "foi", "aggregate-gh"])
def test_a_further_sample_never_lowers_the_criterion(method, fim):
    study = oral()
    before = ad.evaluate(study, method, fim).log_det
    for time in (0, 1e-9, 1e-4, 6, 5000, 1e6):
        extended = with_times(study, [*study.arms[0].samples["cp"], time])
        assert ad.evaluate(extended, method, fim).log_det >= before - 1e-9


@pytest.mark.parametrize("error", [{"prop_var": 0.01}, {"add_var": 0.01, "transform": "log"}])
@pytest.mark.parametrize("method", ["fo", "foce", "aggregate-gh"])
def test_a_sample_without_variance_is_named_and_adds_nothing(method, error):
    study = oral(error=error)
    found = ad.evaluate(with_times(study, [0, *study.arms[0].samples["cp"]]), method)
    assert warned(found, "zero for cp at t = 0")
    assert found.log_det == pytest.approx(ad.evaluate(study, method).log_det)


def test_a_random_lag_agrees_with_its_closed_form():
    lag = {"TLAG": {"value": 0.3, "iiv_var": 0.1}}
    study = oral(
        "lag(depot) = TLAG",
        lag,
        {"prop_var": 0.01, "add_var": 0.01},
        {"samples": {"cp": [0, 0.2, 0.5, 1, 2, 6, 24, 72]}},
    )
    text = "s = max(t - TLAG, 0)\ncp = 70 * KA / (V * KA - CL) * (exp(-CL / V * s) - exp(-KA * s))"
    closed = ad.Study(study.model.replace(equations=text), [study.arms[0].replace(doses=[])])
    assert column(ad.evaluate(study, fim="full"), "rse") == pytest.approx(
        column(ad.evaluate(closed, fim="full"), "rse")
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "equations", [ORAL, ORAL.replace("CL * cp", "CL * cp / (1 + cp / KM)")], ids=["linear", "saturable"]
)
def test_units_and_the_order_of_arms_do_not_matter(equations, seed):
    def errors(clock, mass, order):
        values = {"CL": 0.15 / clock, "V": 8, "KA": 1 / clock}
        parameters = {name: {"value": value, "iiv_sd": 0.3} for name, value in values.items()}
        parameters["KM"] = 4 * mass
        model = ad.Model(
            equations, parameters=parameters, outputs={"cp": {"prop_sd": 0.1, "add_sd": 0.1 * mass}}
        )
        doses = [
            {"amount": amount * mass, "to": "depot", "every": 24 * clock, "count": 3} for amount in (30, 90)
        ]
        arms = [
            ad.Arm(
                subjects=10 + 9 * k, doses=[dose], samples={"cp": [clock * t for t in (1 + k, 5, 30, 100)]}
            )
            for k, dose in enumerate(doses)
        ]
        return column(ad.evaluate(ad.Study(model, arms[::order]), fim="full"), "rse")

    clock, mass = 10 ** np.random.default_rng(seed).uniform([-3, -9], [4, 9])
    assert errors(clock, mass, -1) == pytest.approx(errors(1, 1, 1), rel=1e-4)


def test_a_covariate_distribution_is_averaged_over():
    study = oral(
        "f(depot) = (WT / 70)^B", {"B": {"value": 0.75}}, arm={"covariates": {"WT": {"mean": 70, "sd": 10}}}
    )
    weights = 70 + 10 * ndtri(np.linspace(0, 1, 402)[1:-1])
    weights = 70 + (weights - 70) * 10 / weights.std()
    listed = study.replace(
        arms=[study.arms[0].replace(subjects=1, covariates={"WT": weight}) for weight in weights.tolist()]
    )
    assert ad.evaluate(study).information / 32 == pytest.approx(
        ad.evaluate(listed).information / 400, rel=0.03
    )


def test_a_limit_of_quantification_takes_information_away():
    limits = (None, 0.01, 1.0, 6.0)
    found = [
        ad.evaluate(oral(error={"prop_var": 0.01, "add_var": 0.01, "lloq": lloq})).log_det for lloq in limits
    ]
    assert found[0] == pytest.approx(found[1], abs=0.05)
    assert found[1] > found[2] > found[3] + 1


def test_times_in_the_wrong_unit_get_a_warning():
    assert not ad.evaluate(oral()).warnings
    assert warned(ad.evaluate(with_times(oral(), [30, 600, 1440, 2160, 4320, 7200])), "time scale")
    assert warned(ad.evaluate(with_times(oral(), [0.005, 0.01, 0.02, 0.1, 0.2])), "hardly begun to fall")


@pytest.mark.parametrize("error", [{"prop_var": 0.01}, {"add_var": 0.01, "transform": "log"}])
@pytest.mark.parametrize(
    ("rates", "solution"),
    [
        ("d/dt(x) = -K * x * (1 + 1e-30 * x)", "exp(-K * t)"),
        (
            "blocked = 1e20 / (1e20 + K)\nd/dt(x) = (1 - blocked) - K * x * (1 + 1e-30 * x)",
            "1e-20 + exp(-K * t)",
        ),
    ],
    ids=["decay", "inhibition"],
)
def test_tiny_values_keep_their_digits_where_the_error_is_relative(rates, solution, error):
    def information(equations):
        model = ad.Model(equations, parameters={"K": {"value": 1, "iiv_var": 0.1}}, outputs={"y": error})
        return ad.evaluate(
            ad.Study(model, [ad.Arm(subjects=10, samples={"y": [1, 44, 47, 120]})])
        ).information

    assert information(f"y = x\nx(0) = 1\n{rates}") == pytest.approx(information(f"y = {solution}"), rel=1e-3)
