"""Searches on the exact information, against the optima of the textbooks and against grids."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit
from support import example, expected

import aggdesign as ad
from aggdesign.api.commands.searches import problem_for
from aggdesign.api.studies import as_study
from aggdesign.likelihood.method import Integration
from aggdesign.search.scoring.efforts import efforts_of
from aggdesign.search.scoring.information import InformationScorer


def with_settings(study, **keys):
    return study.replace(optimize=study.optimize.replace(**keys))


def doses_of(optimum):
    """Each dose with its subjects, in order."""
    return sorted((*arm.sample_times["response"], arm.subjects) for arm in optimum.study.arms)


def test_two_doses_of_a_logistic_curve_are_at_logits_of_1_5434():
    optimum = ad.optimize(example("outcomes/dose-finding"), jobs=1)
    known = expected("outcomes/dose-finding.expected")
    assert (optimum.method, optimum.fim) == ("exact", "full")
    assert [dose for dose, _ in doses_of(optimum)] == pytest.approx(known["optimum"]["times"], abs=0.05)
    assert optimum.efficiency == pytest.approx(
        math.exp((known["optimum"]["log_det"] - known["log_det"]) / 2), 1e-4
    )


def test_one_arm_is_split_over_the_same_logits_wherever_the_curve_lies():
    rng = np.random.default_rng(0)
    centre = rng.uniform(35, 65)
    width = rng.uniform(3, 15)
    study = example("outcomes/dose-finding").with_values({"ED50": centre, "WIDTH": width})
    study = with_settings(study.replace(arms=study.arms[:1]), max_arms=4)
    optimum = ad.optimize(study, jobs=1)
    doses, subjects = zip(*doses_of(optimum), strict=True)
    assert doses == pytest.approx(centre + 1.5434 * width * np.array([-1, 1]), abs=0.05)
    assert subjects == (20, 20)
    assert optimum.bound.after > 0.999


def test_an_extreme_quantile_has_the_c_optimal_design_of_the_logistic_curve():
    """Logits of ±2.3994, with the share (z + 2.3994) / 2z above for the dose at logit z (Wu 1988)."""
    study = example("outcomes/dose-finding")
    study = study.replace(
        arms=[study.arms[0].replace(subjects=1000)], derived={"ED99": "ED50 + 4.595 * WIDTH"}
    )
    optimum = ad.optimize(with_settings(study, max_arms=3, criterion="Ds", parameters=["ED99"]), jobs=1)
    doses, subjects = zip(*doses_of(optimum), strict=True)
    assert doses == pytest.approx([50 - 23.994, 50 + 23.994], abs=0.1)
    assert subjects[1] == pytest.approx(1000 * (4.595 + 2.3994) / (2 * 4.595), abs=1.5)


def test_counts_without_random_effects_are_taken_at_0_and_at_two_over_the_slope():
    study = example("outcomes/counts")
    model = study.model.replace(parameters={"BASE": {"value": 2.5}, "SLOPE": {"value": 0.8}})
    study = with_settings(study.replace(model=model).with_arm(samples={"seizures": [1, 4]}), times=[0, 10])
    assert ad.optimize(study, jobs=1).study.arms[0].sample_times["seizures"] == pytest.approx(
        [0, 2.5], abs=0.01
    )


SHAPES = {
    "study": (lambda dose, e0, emax, ed50: e0 + emax * dose / (ed50 + dose), [-1.4, 2.2, 25]),
    "sigmoid": (
        lambda dose, e0, emax, ed50, hill: e0 + emax * dose**hill / (ed50**hill + dose**hill),
        [-1.4, 1.9, 40, 3],
    ),
    "linear": (lambda dose, e0, slope: e0 + slope * dose, [-1.4, 0.018]),
}


def rse_of_target(shape, design):
    """By differences, with the target dose found as a root and not by its formula."""
    curve, values = SHAPES[shape]
    doses, subjects = np.array(design).T

    def slopes(function):
        steps = 1e-5 * np.eye(len(values))
        return np.array([function(values + step) - function(values - step) for step in steps]) / 2e-5

    def target(theta):
        return brentq(lambda dose: curve(dose, *theta) - logit(expit(theta[0]) + 0.25), 0, 1000)

    chances = expit(curve(doses, *values))
    jacobian = slopes(lambda theta: curve(doses, *theta))
    information = jacobian * subjects * chances * (1 - chances) @ jacobian.T
    gradient = slopes(target)
    return 100 * math.sqrt(gradient @ np.linalg.solve(information, gradient)) / target(values)


def test_each_shape_is_judged_by_its_own_formula_for_the_target_dose():
    optimum = ad.optimize(example("outcomes/target-dose"), jobs=1)
    design = doses_of(optimum)
    for scenario in optimum.scenarios:
        assert scenario.criterion_value == pytest.approx(rse_of_target(scenario.name, design), 1e-4)

    def loss(design):
        return sum(math.log(rse_of_target(shape, design)) for shape in SHAPES)

    subjects = [count for _, count in design]
    others = itertools.combinations([10, 20, 30, 40, 50, 60, 80, 100], 3)
    assert loss(design) <= min(loss(list(zip((0, *doses), subjects, strict=True))) for doses in others) + 1e-6
    assert not [warning for warning in optimum.warnings if "formula" in warning]


def test_a_shape_that_takes_the_formula_of_another_gets_a_warning():
    study = example("outcomes/target-dose")
    sigmoid = study.optimize.scenarios[0].replace(derived={})
    optimum = ad.optimize(with_settings(study, scenarios=[sigmoid], subjects=[]), jobs=1)
    assert any("'sigmoid'" in warning and "formula for target" in warning for warning in optimum.warnings)


def test_a_method_that_cannot_take_a_scenario_is_refused():
    study = example("outcomes/dose-finding")
    normal = study.model.replace(outputs={"response": {"add_sd": 0.1}})
    study = with_settings(
        study.replace(model=normal), scenarios=[{"name": "yes or no", "model": study.model}]
    )
    with pytest.raises(ad.InputError, match=r"yes or no.*fo cannot take the bernoulli"):
        ad.optimize(study, jobs=1)


@pytest.mark.thorough
def test_only_the_last_sample_of_exactly_timed_events_moves():
    study = example("outcomes/survival")
    arms = [arm.replace(samples={"event": [100, 200]}) for arm in study.arms]
    optimum = ad.optimize(with_settings(study.replace(arms=arms), times=[0, 500], starts=1), jobs=1)
    assert [arm.sample_times["event"] for arm in optimum.study.arms] == [(100, 500)] * 2
    assert any("ends the follow-up" in note for note in optimum.notes)


@pytest.mark.thorough
def test_one_inspection_of_a_constant_hazard_is_at_1_594_mean_lives():
    model = ad.Model(
        equations="event = RATE",
        parameters={"RATE": {"value": 0.01}},
        outputs={"event": {"distribution": "hazard", "seen": "at-samples"}},
    )
    study = ad.Study(
        model, [ad.Arm(subjects=50, samples={"event": [30]})], optimize={"times": [0, 1000], "starts": 1}
    )
    assert ad.optimize(study, jobs=1).study.arms[0].sample_times["event"] == pytest.approx([159.36], abs=0.5)


@pytest.mark.thorough
def test_with_random_effects_no_design_on_a_grid_is_better():
    study = example("outcomes/counts")
    optimum = ad.optimize(study, jobs=1)
    for doses in itertools.combinations_with_replacement([0, 0.75, 1.5], 3):
        if len(set(doses)) > 1:
            assert ad.evaluate(study.with_arm(samples={"seizures": doses})).log_det < optimum.log_det + 1e-3
    assert optimum.efficiency == pytest.approx(math.exp((optimum.log_det - optimum.start.log_det) / 4), 1e-6)


def under_generator(model=None, **generator):
    """A symmetric curve is fitted to one that rises more steeply towards its top."""
    study = example("outcomes/dose-finding")
    truth = {
        "independent": "dose",
        "equations": "response = 1 - exp(-exp((dose - MID) / SCALE))",
        "parameters": {"MID": {"value": 40}, "SCALE": {"value": 12}},
        "outputs": {"response": {"distribution": "bernoulli"}},
    }
    return with_settings(study.replace(model=model or study.model, generator=truth | generator), confirm=20)


@pytest.mark.thorough
def test_under_a_generator_the_search_is_at_the_reference_values_and_says_so():
    study = under_generator().replace(reference={"ED50": 35, "WIDTH": 8})
    optimum = ad.optimize(study, criterion="D", jobs=1)
    assert [dose for dose, _ in doses_of(optimum)] == pytest.approx([35 - 12.347, 35 + 12.347], abs=0.05)
    assert [design["label"] for design in optimum.to_dict()["designs"]] == [
        "starting",
        "two-step",
        "one-step",
    ]
    assert math.isfinite(optimum.contenders[-1].rmse)
    assert any("did not aim at less bias" in warning for warning in optimum.warnings)


@pytest.mark.thorough
def test_resampling_keeps_a_start_that_has_far_less_bias():
    """Only doses near the generator's own ED50 estimate it well, as its curve levels off at 20% and 100%."""
    outputs = {"response": {"distribution": "binomial", "trials": 300}}
    study = under_generator(
        equations="response = 0.2 + 0.8 * expit((dose - MID) / SCALE)",
        parameters={"MID": {"value": 50}, "SCALE": {"value": 5}},
        outputs=outputs,
        model=example("outcomes/dose-finding").model.replace(outputs=outputs),
    )
    arms = [ad.Arm(subjects=10, samples={"response": [dose]}) for dose in (44, 51)]
    study = study.replace(arms=arms, reference={"ED50": 47.446, "WIDTH": 6.7})
    study = with_settings(study, times=[0, 100], parameters=["ED50", "WIDTH"])
    found = ad.optimize(study, jobs=1)
    assert found.contenders[-1].rmse == min(candidate.rmse for candidate in found.contenders)
    assert any("is kept" in warning for warning in found.warnings)


def test_an_uncertain_generator_is_refused_by_name():
    with pytest.raises(ad.InputError, match="uncertain generator cannot be combined with the bernoulli"):
        ad.optimize(under_generator(uncertainty={"MID": {"rse": 20}}), jobs=1)


def emax_study(emax, **settings):
    """The target is the dose that adds 1 to the logit."""
    study = example("outcomes/target-dose").with_values({"E0": -1, "EMAX": emax, "ED50": 20})
    arms = [ad.Arm(subjects=100, samples={"response": [dose]}) for dose in (0, 10, 150)]
    keys = {"criterion": "Ds", "parameters": ["target"], "times": [0, 150], "starts": 1} | settings
    return study.replace(arms=arms, derived={"target": "ED50 / (EMAX - 1)"}, optimize=keys)


@pytest.mark.parametrize(("emax", "is_reached"), [(0.8, False), (2.5, True)])
def test_a_target_that_the_curve_never_reaches_gets_a_warning(emax, is_reached):
    warnings = ad.evaluate(emax_study(emax)).warnings
    assert any("does not reach the target" in warning for warning in warnings) != is_reached


@pytest.mark.parametrize(("doses", "is_singular"), [((11.6, 11.7, 150), True), ((0, 11.6, 11.7, 150), False)])
def test_doses_that_are_almost_the_same_get_a_warning_if_the_others_are_too_few(doses, is_singular):
    arms = [ad.Arm(subjects=100, samples={"response": [{"time": dose, "fixed": True}]}) for dose in doses]
    warnings = ad.optimize(emax_study(2.5).replace(arms=arms), jobs=1).warnings
    assert any("all but singular" in warning for warning in warnings) == is_singular


@pytest.mark.thorough
def test_schedules_that_polishing_brings_together_are_merged():
    study = emax_study(0.8, max_arms=5, starts=None)
    study = study.replace(arms=[ad.Arm(subjects=400, samples={"response": [30]})])
    assert len(ad.optimize(study, jobs=1).study.arms) <= 3


def test_many_parameter_sets_are_searched_roughly_and_that_counts_as_approximate():
    """Thirteen responses are few enough to list when polishing, but not for each of many draws."""
    study = example("outcomes/binary")
    arms = [arm.replace(samples={"response": list(range(13))}) for arm in study.arms]
    study = study.replace(arms=arms, optimize={"times": [0, 12]})
    problem = problem_for(as_study(study), None, None, None, Integration())
    scorer = InformationScorer(problem)
    assert not scorer.is_approximate
    assert efforts_of(problem, scorer.method, list(scorer.parameter_sets) * 5).is_approximate
