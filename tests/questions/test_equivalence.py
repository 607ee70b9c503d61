"""Two one-sided tests, against PopED, closed forms and SciPy."""

import json
import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm
from support import EXAMPLES, REFERENCE, example, run_cli, warned

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.questions.power.normal_box import chance_within

BIOEQUIVALENCE = {"ratio": (0.8, 1.25)}
Z = norm.isf(0.05)


def three_groups(first=0.05, second=-0.03):
    """Two contrasts with one control. Each has the variance 2 · 0.04 / 12, and they correlate by 1/2."""
    effects = {"B": first, "C": second}
    parameters = {name: {"value": value, "distribution": "normal"} for name, value in effects.items()}
    model = ad.Model(
        "y = A + B * G + C * H", parameters={"A": {"value": 1}, **parameters}, outputs={"y": {"add_sd": 0.2}}
    )
    groups = [{"G": 0, "H": 0}, {"G": 1, "H": 0}, {"G": 0, "H": 1}]
    arms = [{"subjects": 12, "samples": {"y": [1]}, "covariates": group} for group in groups]
    return ad.Study(model, arms, derived={"ratio": "exp(B)", "other": "exp(C)"})


SE = math.sqrt(2 * 0.04 / 12)


def test_the_crossover_agrees_with_poped_from_the_command_line():
    reference = json.loads((REFERENCE / "trials" / "crossover.json").read_text())["equivalence"]
    arguments = ("--equivalence", "ratio=0.8,1.25", "--target", "0.9", "--json")
    found = json.loads(run_cli("power", str(EXAMPLES / "crossover.toml"), *arguments).stdout)
    assert found["power"] == pytest.approx(reference["power"], abs=1e-4)
    assert found["arms"] == [math.ceil(reference["subjects_for_90_percent_unrounded"] / 2)] * 2


@pytest.mark.parametrize(
    ("name", "limits", "low", "high"),
    [
        ("B", (-0.2, 0.3), -0.25 / SE, 0.25 / SE),
        ("ratio", (0.8, 1.25), (math.log(0.8) - 0.05) / SE, (math.log(1.25) - 0.05) / SE),
        ("ratio", (0.8, math.inf), (math.log(0.8) - 0.05) / SE, math.inf),
        ("ratio", (-math.inf, 1.25), -math.inf, (1.25 / math.exp(0.05) - 1) / SE),
    ],
)
def test_one_quantity_has_the_power_of_the_closed_form(name, limits, low, high):
    found = ad.power(three_groups(), equivalence={name: limits})
    assert found.power == pytest.approx(norm.cdf(high - Z) - norm.cdf(low + Z), abs=1e-6)


def test_several_quantities_have_their_joint_chance():
    limits = np.log([0.8, 1.25])
    joint = multivariate_normal([0.05, -0.03], SE**2 * np.array([[1, 0.5], [0.5, 1]]))
    exact = joint.cdf([limits[1] - Z * SE] * 2, lower_limit=[limits[0] + Z * SE] * 2)
    found = ad.power(three_groups(), equivalence={"ratio": (0.8, 1.25), "other": (0.8, 1.25)})
    assert found.power == pytest.approx(exact, abs=2e-4)


def test_a_quantity_that_follows_from_another_adds_no_test():
    alone = ad.power(three_groups(), equivalence=BIOEQUIVALENCE)
    twice = ad.power(three_groups(), equivalence={"B": tuple(np.log([0.8, 1.25]).tolist()), **BIOEQUIVALENCE})
    assert twice.power == pytest.approx(alone.power, abs=2e-4)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_chance_of_a_box_agrees_with_draws(size):
    rng = np.random.default_rng(size)
    draws = rng.standard_normal((200_000, size)) @ rng.standard_normal((size, size))
    draws /= draws.std(axis=0)
    lows = rng.uniform(-2.5, 0, size)
    highs = np.append(rng.uniform(0.5, 2.5, size - 1), np.inf)
    share = ((lows < draws) & (draws < highs)).all(axis=1).mean()
    assert chance_within(lows, highs, np.corrcoef(draws.T)) == pytest.approx(share, abs=0.004)


def test_a_ratio_of_two_arms_areas_is_tested_as_its_effect_is():
    model = ad.Model(
        "cp = central / V\nd/dt(central) = -CL * exp(-B * TRT) * cp",
        parameters={
            "CL": {"value": 2, "iiv_sd": 0.25},
            "V": {"value": 20, "iiv_sd": 0.2},
            "B": {"value": 0.04, "distribution": "normal"},
        },
        outputs={"cp": {"prop_sd": 0.1}},
    )
    arm = {"subjects": 30, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": [1, 8, 24]}}
    arms = [arm | {"name": name, "covariates": {"TRT": number}} for number, name in enumerate("RT")]
    areas = {f"AUC_{name}": {"of": "auc(cp, 0, inf)", "arm": name} for name in "RT"}
    study = ad.Study(model, arms, derived=areas | {"ratio": "AUC_T / AUC_R"})
    found = ad.power(study, equivalence=BIOEQUIVALENCE, replicates=2, method="fo", jobs=1)
    of_effect = ad.power(study, equivalence={"B": (math.log(0.8), math.log(1.25))})
    assert found.power == pytest.approx(of_effect.power, abs=1e-4)
    assert not warned(found, "relative standard error")
    moved = [null["values"] for null in found.simulated["nulls"]]
    assert moved == [pytest.approx({"B": math.log(limit)}, abs=1e-4) for limit in (0.8, 1.25)]


@pytest.mark.parametrize(("effect", "where"), [(math.log(1.25), "on a limit"), (0.3, "outside its limits")])
def test_a_false_claim_has_no_sample_size(effect, where):
    found = ad.power(three_groups(effect), equivalence=BIOEQUIVALENCE)
    assert found.subjects is None
    assert found.power <= 0.05
    assert "wrongly concluding" in found.conclusion()
    assert warned(found, where)


def test_the_full_matrix_is_never_used_in_silence():
    study = example("crossover")
    assert not warned(ad.power(study, equivalence=BIOEQUIVALENCE), "this power is too high")
    for hypothesis in ({"equivalence": BIOEQUIVALENCE}, {"null": {"BETA": 0}}):
        assert warned(ad.power(study, fim="full", **hypothesis), "this power is too high")


def test_under_a_generator_equivalence_rests_on_the_block_matrix():
    study = example("crossover")
    study = study.replace(generator=study.model)
    found = ad.power(study, equivalence=BIOEQUIVALENCE, jobs=1)
    assert found.equivalence["ratio"]["se"] == pytest.approx(0.0341 * 1.1, rel=0.1)
    assert warned(ad.power(study, {"BETA": 0}, jobs=1), "this power is too high")


def test_limits_are_kept_in_a_study_file_and_give_way_to_an_argument(tmp_path):
    study = three_groups().replace(questions={"power": {"equivalence": {"ratio": [0.8, math.inf]}}})
    ad.save(study, tmp_path / "study.toml")
    given = ad.power(three_groups(), equivalence={"ratio": (0.8, math.inf)})
    assert ad.power(tmp_path / "study.toml").power == given.power
    assert ad.power(study, {"B": 0}).test == "wald"
    other = three_groups().replace(questions={"power": {"null": {"B": 0}, "sides": 1, "test": "lrt"}})
    assert ad.power(other, equivalence={"ratio": (0.8, math.inf)}).power == given.power


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"equivalence": {"ratio": (80, 125)}}, "ratio=0.8,1.25"),
        ({"equivalence": {"C": (0.8, 1.25)}}, "C=-0.2231,0.2231"),
        ({"equivalence": {"ratio": (1.25, 0.8)}}, "is not below"),
        ({"equivalence": {"ratio": (math.nan, 0.8)}}, "is not below"),
        ({"equivalence": {"ratio": (-math.inf, math.inf)}}, "nothing to test"),
        ({"equivalence": {"ration": (0.8, 1.25)}}, "not an estimated parameter"),
        ({"equivalence": BIOEQUIVALENCE, "null": {"B": 0}}, "equivalence and null"),
        ({"equivalence": BIOEQUIVALENCE, "reduced": "other.toml"}, "equivalence and reduced"),
        ({"equivalence": BIOEQUIVALENCE, "test": "lrt"}, "not by the lrt"),
        ({"equivalence": BIOEQUIVALENCE, "sides": 1}, "no choice of sides"),
        ({"equivalence": BIOEQUIVALENCE, "sides": 2}, "no choice of sides"),
    ],
)
def test_limits_that_cannot_be_meant_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        ad.power(three_groups(), **options)


def test_limits_that_may_be_percentages_get_a_warning():
    assert warned(ad.power(three_groups(), equivalence={"B": (-20, 25)}), "not in percent")
