"""One design for several scenarios: against PopED, enumeration by `evaluate`, and SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize
from support import example, expected, thorough

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.search.algorithms.exchange import Climber
from aggdesign.search.scenarios import search as scenario_search
from aggdesign.search.scenarios.compromise import Found
from aggdesign.search.scoring.combined import Blend

TIMES = [0.25, 1, 3, 8, 24, 48]
FAST = {"values": {"CL": 20}}


@pytest.fixture(scope="module")
def one():
    return example("either-model").replace(optimize={})


@pytest.fixture(scope="module")
def two():
    return example("scenarios/two-compartments").model


def optimum(study, **settings):
    return ad.optimize(study.replace(optimize=settings), jobs=1)


def times_of(result):
    return sorted(result.study.arms[0].samples["cp"])


def efficiencies(result):
    return np.array([scenario.efficiency for scenario in result.scenarios])


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def log_d(study):
    return np.nan_to_num(math.log(ad.evaluate(study).d_criterion), nan=-np.inf)


def as_generator(model):
    return ad.Generator(**{key: getattr(model, key) for key in model.model_fields_set})


@pytest.mark.parametrize("over", ["mean", "worst"])
def test_either_model_agrees_with_poped(over):
    study = example("either-model")
    reference = expected("trials/either-model")
    found = ad.optimize(study.replace(optimize=study.optimize.replace(over_scenarios=over)), jobs=1)
    own, other = found.to_dict()["scenarios"]
    assert times_of(found) == reference["times"]
    assert [own["name"], other["name"]] == ["study", "two-compartments.toml"]
    assert [own["log_det"], other["log_det"]] == pytest.approx(reference["log_det"], abs=1e-3)
    assert [own["efficiency"], other["efficiency"]] == pytest.approx(reference["efficiency"], abs=1e-4)
    assert own["optimum"]["arms"][0]["samples"]["cp"] == [0.25, 0.5, 1, 12]
    assert own["optimum"]["efficiencies"]["two-compartments.toml"] == pytest.approx(0.256, abs=1e-3)
    assert "25.6% efficient for 'two-compartments.toml'" in found.conclusion()
    assert found.to_frame("scenario_optima").loc["this design", "under study"] == own["efficiency"]


@pytest.mark.parametrize("seed", [0, thorough(1)])
def test_the_mean_and_the_worst_are_those_of_enumeration(one, seed):
    rng = np.random.default_rng(seed)
    values = [{"CL": 4 * math.exp(rng.normal(0, 1.2)), "V": 30 * math.exp(rng.normal(0, 0.6))} for _ in "ab"]
    weights = np.array([1, *rng.uniform(0.2, 5, 2)])
    study = one.with_arm(samples=[1, 3, 8])
    truths = [study, *map(study.with_values, values)]
    schedules = list(itertools.combinations(TIMES, 3))
    scores = np.array([[log_d(truth.with_arm(samples=times)) for truth in truths] for times in schedules])
    scores -= scores.max(axis=0)
    scenarios = [{"values": of, "weight": weight} for of, weight in zip(values, weights[1:], strict=True)]
    at_start = scores[schedules.index((1, 3, 8))]
    for over, blend in (
        ("mean", lambda logs: logs @ weights / weights.sum()),
        ("worst", lambda logs: logs.min(-1)),
    ):
        found = optimum(study, allowed_times=TIMES, min_gap=0.1, scenarios=scenarios, over_scenarios=over)
        best = blend(scores).argmax()
        assert times_of(found) == list(schedules[best])
        assert efficiencies(found) == pytest.approx(np.exp(scores[best]), abs=1e-6)
        assert found.efficiency == pytest.approx(math.exp(blend(scores[best]) - blend(at_start)), rel=1e-6)
        assert warned(found, "the weights play no part") == (over == "worst")


def test_the_worst_case_on_continuous_times_is_that_of_scipy(one):
    study = one.with_arm(samples=[1, 3, 8])
    truths = [study, study.with_values(FAST["values"])]
    optima = [log_d(optimum(truth, times=[0.25, 48]).study) for truth in truths]
    found = optimum(study, times=[0.25, 48], scenarios=[FAST], over_scenarios="worst")

    def slack(point):
        return [
            log_d(truth.with_arm(samples=np.exp(point[:3]).tolist())) - point[3] for truth in truths
        ] - np.array(optima)

    by_scipy = minimize(
        lambda point: -point[3],
        [*np.log(times_of(found)) + np.array([0.2, 0.1, -0.2]), -0.5],
        method="SLSQP",
        bounds=[np.log([0.25, 48])] * 3 + [(None, None)],
        constraints={"type": "ineq", "fun": slack},
        options={"eps": 1e-5},
    )
    assert efficiencies(found) == pytest.approx([math.exp(by_scipy.x[3])] * 2, abs=2e-4)
    assert (
        efficiencies(found).min()
        > efficiencies(optimum(study, times=[0.25, 48], scenarios=[FAST])).min() + 1e-3
    )


def test_a_blend_runs_from_the_mean_to_the_least():
    scores = np.random.default_rng(0).normal(size=(50, 3))
    weights = (1.0, 2.0, 5.0)
    assert Blend(weights).of(scores) == pytest.approx(np.average(scores, axis=1, weights=weights))
    power_mean = np.average(np.exp(scores) ** -3, axis=1, weights=weights) ** (-1 / 3)
    assert Blend(weights, 3).of(scores) == pytest.approx(np.log(power_mean))
    differences = Blend(weights, 3).of(scores[0] + 1e-7 * np.eye(3)) - Blend(weights, 3).of(scores[0])
    assert Blend(weights, 3).slopes(scores[0]) == pytest.approx(differences / 1e-7, abs=1e-5)
    for sharpness in (0, 3, math.inf):
        assert Blend(weights, sharpness).of(np.array([0, -np.inf, 1])) == -np.inf


def test_a_badly_searched_own_optimum_gives_no_efficiency_above_1(one, monkeypatch):
    search = scenario_search.optima_of

    def stuck_when_alone(searcher, scorer):
        return search(searcher, scorer) if hasattr(scorer, "parts") else Found([searcher.start])

    settings = {"times": [0.25, 48], "scenarios": [{"values": {"CL": 5}}]}
    proper = optimum(one, **settings)
    monkeypatch.setattr(scenario_search, "optima_of", stuck_when_alone)
    found = optimum(one, **settings)
    assert efficiencies(found) == pytest.approx(efficiencies(proper), abs=1e-4)
    assert max(max(scenario.efficiencies_of_optimum) for scenario in found.scenarios) == 1


def test_outputs_in_another_order_mean_the_same(one):
    equations = one.model.equations + "effect = cp / (EC50 + cp)"
    parameters = {**one.model.parameters, "EC50": {"value": 0.2}}
    outputs = {**one.model.outputs, "effect": {"add_sd": 0.05}}
    model = ad.Model(equations, parameters=parameters, outputs=outputs)
    study = ad.Study(model, [one.arms[0].replace(samples={"cp": [1, 3, 8], "effect": [8, 24]})])
    reordered = model.with_values({"CL": 9}).replace(outputs=dict(reversed(outputs.items())))
    found = optimum(study, allowed_times=TIMES, scenarios=[reordered])
    by_values = optimum(study, allowed_times=TIMES, scenarios=[{"values": {"CL": 9}}])
    assert found.study.arms == by_values.study.arms
    assert efficiencies(found) == pytest.approx(efficiencies(by_values))


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "Ds", "parameters": ["CL"]},
        {"criterion": "ED", "uncertainty": {"CL": {"rse": 30}}, "draws": 2},
        thorough({"doses": {"allowed": [10, 100]}, "starts": 1, "over_scenarios": "worst"}),
        thorough({"budget": {"total": 900, "per_subject": 10, "per_sample": 3}, "sample_counts": [4, 5]}),
        thorough({"max_arms": 2, "starts": 1, "over_scenarios": "worst"}),
    ],
    ids=str,
)
def test_each_efficiency_is_against_the_optimum_of_that_scenario_alone(one, two, settings):
    settings = {"allowed_times": TIMES, **settings}
    found = optimum(one, scenarios=[two], **settings)
    other = found.scenarios[1]
    settings.pop("over_scenarios", None)
    alone = optimum(ad.Study(two, one.arms), **settings)
    is_by_determinant = "criterion" not in settings
    if is_by_determinant:
        assert other.efficiency == pytest.approx(other.precision.d_criterion / alone.d_criterion, abs=2e-3)
    else:
        from_found = optimum(ad.Study(two, found.study.arms), **settings)
        assert other.efficiency == pytest.approx(1 / from_found.efficiency, abs=1e-5)
    assert 0.5 < min(efficiencies(found)) < max(efficiencies(found)) <= 1


@pytest.mark.thorough
def test_a_costly_method_gives_the_efficiencies_itself(one):
    settings = {"allowed_times": TIMES, "starts": 1, "scenarios": [FAST]}
    study = one.with_arm(samples=[1, 3, 8]).replace(optimize=settings)
    found = ad.optimize(study, "exact", samples=64, jobs=1)
    for scenario in found.scenarios:
        best = ad.evaluate(scenario.optimum, "exact", samples=64, jobs=1)
        assert scenario.efficiency == pytest.approx(scenario.precision.d_criterion / best.d_criterion)
    assert efficiencies(found).min() < 0.99


def test_arms_are_split_for_a_scenario_that_one_schedule_cannot_estimate(one, two):
    sparse = one.with_arm(samples=[1, 3, 8])
    with pytest.raises(InputError, match=r"Scenario 'model 1'.*No design within the limits can estimate"):
        optimum(sparse, allowed_times=TIMES, scenarios=[two])
    found = optimum(sparse, allowed_times=TIMES, scenarios=[two], max_arms=3)
    assert len(found.study.arms) > 1
    assert found.bound.before > 0.999
    assert found.scenarios[1].efficiency > 0.9
    assert found.scenarios[1].efficiency_at_start == 0
    assert found.scenarios[1].log_det == pytest.approx(ad.evaluate(ad.Study(two, found.study.arms)).log_det)


def test_a_scenario_needs_only_the_derived_quantities_of_interest(one, two):
    study = ad.Study(two, one.arms, derived={"VSS": "V + VP", "K21": "Q / VP"})
    settings = {"allowed_times": TIMES, "criterion": "A", "parameters": ["VSS"]}
    with pytest.raises(InputError, match=r"Scenario 'model 1'.*derived.VSS.*no parameter 'VP'"):
        optimum(study, scenarios=[one.model], **settings)
    with pytest.raises(InputError, match=r"Scenario 'model 1'.*no parameter 'Q', which optimize.parameters"):
        optimum(study, scenarios=[one.model], criterion="A", parameters=["Q"])
    found = optimum(study, scenarios=[one.replace(derived={"VSS": "V"})], **settings)
    assert found.scenarios[1].criterion_value == pytest.approx(
        found.scenarios[1].precision.rse["V"], rel=1e-5
    )


def test_a_prior_and_an_uncertainty_are_matched_by_name(one, two):
    study = ad.Study(two, one.arms)
    earlier = ad.evaluate(study.with_arm(samples=TIMES))
    uncertainty = {"CL": {"rse": 20}, "Q": {"rse": 50}}
    found = optimum(
        study,
        allowed_times=TIMES,
        scenarios=[one.model],
        prior=earlier,
        criterion="ED",
        uncertainty=uncertainty,
        draws=2,
    )
    with_prior = ad.Study(one.model, found.study.arms, optimize={"prior": earlier})
    assert found.scenarios[1].log_det == pytest.approx(ad.evaluate(with_prior).log_det)
    assert warned(found, "parameters of the same names")
    assert warned(found, "It has no Q")
    with pytest.raises(InputError, match="Its value of CL would be lost"):
        optimum(one, scenarios=[FAST], criterion="ED", uncertainty={"CL": {"range": [2, 6]}})


def test_visits_and_a_population_column_that_only_a_scenario_uses(one, tmp_path):
    (tmp_path / "people.csv").write_text(
        "WT,AGE\n" + "".join(f"{30 + 20 * n},{80 - 9 * n}\n" for n in range(4))
    )
    visits = [
        {"at": 0, "samples": {"cp": [{"time": 1, "fixed": True}, 3]}},
        {"at": 8, "samples": {"cp": [0, 16]}},
    ]
    arm = one.arms[0].replace(samples={}, visits=visits, population={"file": tmp_path / "people.csv"})
    by_age = one.model.replace(equations=one.model.equations.replace("-CL", "-CL * (AGE / 40)"))
    by_weight = one.model.replace(equations=one.model.equations.replace("-CL", "-CL * (WT / 70)"))
    found = optimum(ad.Study(by_weight, [arm]), allowed_times=TIMES, scenarios=[by_age])
    assert len(found.study.arms[0].visits) == 2
    assert found.scenarios[1].log_det == pytest.approx(
        ad.evaluate(ad.Study(by_age, found.study.arms)).log_det
    )


@pytest.mark.thorough
def test_values_under_a_generator_are_the_generators(one, two):
    study = one.with_arm(samples=[1, 8, 24]).replace(generator=as_generator(two), reference={"CL": 4})
    found = optimum(study, allowed_times=TIMES, scenarios=[{"values": {"Q": 2}}], confirm=0, starts=1)
    other = found.scenarios[1]
    alone = found.study.replace(generator=as_generator(two.with_values({"Q": 2})), optimize={}, reference={})
    assert other.truth == "the study's generator with Q = 2, fitted by the study's model"
    assert other.log_det == pytest.approx(ad.evaluate(alone).log_det)
    assert other.log_det != pytest.approx(found.log_det, abs=0.05)
    assert found.contenders[-1].study.arms == found.study.arms
    assert found.to_dict()["scenarios"][0]["relative_rmse"] == found.contenders[-1].rmse
    assert warned(found, "[reference] is for the study's own truth")


@pytest.mark.thorough
def test_a_generator_as_the_scenario_of_a_study_without_one(one, two):
    found = optimum(
        one.with_arm(samples=[1, 8, 24]), allowed_times=TIMES, scenarios=[as_generator(two)], confirm=0
    )
    under_generator = found.study.replace(generator=as_generator(two), optimize={})
    assert found.scenarios[1].log_det == pytest.approx(ad.evaluate(under_generator).log_det)
    assert warned(found, "takes no account of the bias")
    assert any("full, not block" in note for note in found.notes)


@pytest.mark.thorough
def test_efficiencies_over_drawn_generators_are_from_draws_that_the_search_did_not_see(one):
    generator = as_generator(one.model).replace(uncertainty={"CL": {"rse": 50}})
    study = one.with_arm(samples=[1, 3, 8]).replace(generator=generator)
    found = optimum(
        study, allowed_times=[1, 3, 8, 24], scenarios=[{"values": {"CL": 2}}], draws=2, confirm=0, starts=1
    )
    own = found.scenarios[0]
    unseen = found.to_dict()["uncertain"]["designs"][-1]["efficiency"]
    assert unseen > 1.05
    assert own.efficiency / own.efficiency_at_start == pytest.approx(unseen)
    gains = [scenario.efficiency / scenario.efficiency_at_start for scenario in found.scenarios]
    assert found.efficiency == pytest.approx(math.sqrt(math.prod(gains)))
    words = found.conclusion()
    assert words.index("over the scenarios") < words.index("study's own scenario") < words.index("median")


@pytest.mark.parametrize("known", [0, 1])
def test_an_interrupted_search_gives_no_efficiency_against_an_unfinished_optimum(
    one, two, monkeypatch, known
):
    alone = scenario_search.ScenarioSearch._search_alone

    def interrupt(*_):
        raise KeyboardInterrupt

    def interrupting(search, scenario, scorer):
        if search.scenarios.index(scenario) == known:
            monkeypatch.setattr(Climber, "hop", interrupt)
        alone(search, scenario, scorer)

    monkeypatch.setattr(scenario_search.ScenarioSearch, "_search_alone", interrupting)
    found = optimum(one, times=[0.25, 48], scenarios=[two])
    assert found.interrupted
    assert found.efficiency >= 1
    assert np.isfinite(efficiencies(found)).sum() == known
    assert found.to_dict()["scenarios"][1]["optimum"] is None
    assert "interrupted" in str(found)


@pytest.mark.thorough
def test_the_number_of_jobs_does_not_change_the_design(one, two):
    study = one.replace(
        optimize={"times": [0.25, 48], "starts": 16, "scenarios": [two], "over_scenarios": "worst"}
    )
    assert ad.optimize(study, jobs=1).to_dict() == ad.optimize(study, jobs=2).to_dict()
