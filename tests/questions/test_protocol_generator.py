"""`protocol` under a generator and over scenarios, checked by `optimize`, `evaluate` and `predict`."""

import numpy as np
import pytest
from support import ORAL, example, oral, warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.estimate.optimiser.minimise import minimise
from aggdesign.likelihood.method import Integration
from aggdesign.questions.protocol.under_generator import _Penalised
from aggdesign.report.clinic.summary import clinical_summary
from aggdesign.report.page import render
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.competing_minima import WaryScorer

ERROR = {"cp": {"add_sd": 0.15, "transform": "log"}}
MODEL = ad.Model(
    "d/dt(central) = -CL * cp\ncp = central / V",
    parameters={"CL": {"value": 5, "iiv_sd": 0.3}, "V": {"value": 30}},
    outputs=ERROR,
)
TWO_COMPARTMENTS = ad.Model(
    library="two-compartment-bolus",
    parameters={
        "CL": {"value": 5, "iiv_sd": 0.3},
        "V1": {"value": 20},
        "Q": {"value": 8},
        "V2": {"value": 15},
    },
    outputs=ERROR,
)
BOLUS = {"amount": 100, "to": "central"}
ALLOWED = [0.5, 1, 2, 4, 8, 12]


def one_for_two(times, dose=BOLUS, settings=None, **keys):
    arm = {"subjects": 40, "doses": [dose], "samples": {"cp": times}}
    optimize = {"times": [0.25, 12], "starts": 1, "confirm": 20} | (settings or {})
    return ad.Study(MODEL, [arm], generator=TWO_COMPARTMENTS, optimize=optimize, **keys)


def spread_over_windows(result, groups=20):
    """With an arm for each subgroup, in a hypercube of its own."""
    low, high = np.array([(row.low, row.high) for row in result.rows]).T
    shares = np.random.default_rng(3).permuted(np.tile(np.arange(groups) + 0.5, (len(low), 1)), axis=1)
    [arm] = result.study.arms
    times = low + (high - low) * shares.T / groups
    arms = [arm.replace(subjects=arm.subjects // groups, samples={"cp": row.tolist()}) for row in times]
    return result.study.replace(arms=arms)


def predicted_squares(study, names):
    fields = ad.predict(study, "fo", jobs=1).to_dict()
    figures = fields["parameters"] | fields.get("derived", {})
    return sum((figures[name]["rmse"] / figures[name]["reference"]) ** 2 for name in names)


def test_efficiencies_are_ratios_of_the_squared_errors_that_predict_gives():
    """The last window opens one way only, which moves the bias of the pooled fit."""
    study = one_for_two([0.25, 1, 12], reference={"CL": 5, "V": 33})
    found = ad.protocol(study, keep=True, jobs=1)
    optimum = ad.optimize(study, jobs=1)
    assert found.contenders[0].study.arms == optimum.study.arms
    best, planned, spread = (
        predicted_squares(design, ["CL", "V"])
        for design in (optimum.study, study, spread_over_windows(found))
    )
    assert found.efficiency == pytest.approx(best / planned, rel=0.05)
    kept = found.efficiency_with_windows / found.efficiency
    assert kept == pytest.approx(planned / spread, abs=0.01)
    assert abs(kept - 1) > 0.01

    bias = found.to_dict()["designs"][-1]["quantities"]["V"]["relative_bias"]
    assert bias == pytest.approx(100 * (found.uncertainty.values[1] / 33 - 1), abs=1.5)
    assert f"The largest relative bias is {bias:+.1f}% (V)." in found.conclusion()
    assert found.to_dict()["parameters"]["V"]["reference"] == 33
    assert len(found.table("errors").rows) == 4


@pytest.mark.thorough
def test_round_times_for_the_generators_own_auc():
    study = one_for_two([0.5, 1, 2], settings={"parameters": ["AUC"]}, derived={"AUC": "auc(cp, 0, inf)"})
    found = ad.protocol(study, jobs=1)
    times = [row.time for row in found.rows]
    assert len(set(times)) == 3
    assert all(60 * time % 5 == 0 for time in times)
    assert all(row.low < row.high for row in found.rows)
    assert found.efficiency > 0.9
    assert found.contenders[-1].quantities["AUC"][0] == pytest.approx(100 / 5, rel=1e-3)
    assert predicted_squares(found.study, ["AUC"]) < 0.2 * predicted_squares(study, ["AUC"])


@pytest.mark.thorough
def test_a_steady_trough_has_a_window_and_d_is_that_of_evaluate():
    dose = BOLUS | {"every": 12, "steady_state": True}
    study = one_for_two([{"time": 0, "fixed": True}, 1, 6], dose, {"criterion": "D"})
    found = ad.protocol(study, keep=True, jobs=1)
    assert (found.rows[0].low, found.rows[0].high) == (-0.5, 0)
    optimum = ad.optimize(study, jobs=1)
    assert found.efficiency == pytest.approx(found.d_criterion / optimum.d_criterion, rel=0.01)


@pytest.mark.thorough
def test_windows_agree_with_the_information_when_the_generator_is_the_model():
    """With no random effects FO is exact, so the pooled fit must give what adding information gives."""
    fixed = {"CL": {"value": 0.15}, "V": {"value": 8}, "KA": {"value": 1}}
    model = ad.Model(ORAL, parameters=fixed, outputs={"cp": {"add_sd": 0.3}})
    arm = oral().arms[0].replace(samples={"cp": [1, 6, 48]})
    study = ad.Study(model, [arm], optimize={"times": [1, 48], "criterion": "D"})
    plain = ad.protocol(study, keep=True, fim="full", jobs=1)
    generated = ad.protocol(study.replace(generator=model), keep=True, jobs=1)
    assert generated.rows == plain.rows
    assert generated.efficiency_with_windows / generated.efficiency == pytest.approx(
        plain.efficiency_with_windows / plain.efficiency, abs=5e-4
    )


@pytest.mark.thorough
def test_a_costly_method_judges_the_schedule_that_its_stand_in_finds():
    found = ad.protocol(one_for_two([0.5, 2, 8]), method="focei", jobs=1)
    assert warned(found, "the bias and the RMSE are by focei")
    assert "For fits by method focei" in found.conclusion()


@pytest.mark.thorough
def test_a_whole_body_truth():
    study = example("pbpk/whole-body")
    found = ad.protocol(study.replace(generator=study.generator.replace(uncertainty={})), jobs=1)
    optimum, schedule = found.contenders
    assert len({row.time for row in found.rows}) == 6
    assert schedule.rmse < 1.1 * optimum.rmse
    assert found.efficiency_with_windows >= 0.98 * found.efficiency > 0.85


@pytest.mark.thorough
def test_a_runaway_minimum_is_told_of_and_does_not_spoil_the_schedule():
    """By FO, variances of 1e8 fit transit absorption better at any times, and some starts find them."""
    found = ad.protocol(example("transit"), jobs=1)
    optimum, schedule = found.contenders
    assert schedule.rmse < 1.2 * optimum.rmse
    assert warned(found, "with a lower objective, at the optimum's times too")


def test_a_competing_minimum_that_is_near_costs_a_design_some_score():
    """With flip-flop, only the variability tells KA from CL / V."""
    study = oral(error=ERROR["cp"], arm={"samples": {"cp": [0.5, 6, 72]}}, optimize={"times": [0.5, 72]})
    problem = Problem(as_study(study.replace(generator=study.model)), "fo", "full", "D", Integration())
    scorer = OneStep(Searcher(problem)).scorer
    design = problem.start
    flipped = np.array([0.15, 0.15, 0.019, 0.07, 0.3, 0.07, 0.0225])
    objective, fit = scorer.fit_to(design)
    other = minimise(objective, flipped, 1e-4, 200)
    assert other.theta[2] < 0.1 < fit.theta[2]
    assert WaryScorer(scorer, [other.theta]).lead(design) == pytest.approx(other.ofv - fit.ofv, abs=0.05)
    assert WaryScorer(scorer, [fit.theta]).score(design) == scorer.score(design)
    few = tuple(group._replace(subjects=1) for group in design)
    assert WaryScorer(scorer, [other.theta]).score(few) < scorer.score(few)
    assert WaryScorer(scorer, [], [design]).score(design) == -np.inf


def test_a_penalty_is_the_same_for_many_times_at_once():
    study = oral(error=ERROR["cp"], arm={"samples": {"cp": [0.5, 6, 72]}}, optimize={"times": [0.5, 72]})
    problem = Problem(as_study(study.replace(generator=study.model)), "fo", "full", "D", Integration())
    scorer = OneStep(Searcher(problem)).scorer
    few = tuple(group._replace(subjects=1) for group in problem.start)
    flipped = np.array([0.15, 0.15, 0.019, 0.07, 0.3, 0.07, 0.0225])
    wary = WaryScorer(scorer, [flipped], [few])
    times = [np.array([[0.5, 6, 72], [1, 8, 60]])]
    scores = _Penalised(scorer, wary).score_times(few, times)
    assert scores == pytest.approx(wary.score_times(few, times))
    assert scores[0] == -np.inf < scores[1] < scorer.score_times(few, times)[1]


def slow_or_fast(over="mean"):
    arm = {"subjects": 40, "doses": [BOLUS], "samples": {"cp": [1, 12]}}
    model = MODEL.replace(outputs={"cp": {"add_sd": 0.1}})
    scenarios = [{"name": "<fast>", "values": {"CL": 20}, "weight": 1 if over == "worst" else 3}]
    return ad.Study(
        model, [arm], optimize={"times": [0.25, 24], "scenarios": scenarios, "over_scenarios": over}
    )


def d_criteria(study):
    alone = study.replace(optimize={})
    return np.array([ad.evaluate(one).d_criterion for one in (alone, alone.with_values({"CL": 20}))])


@pytest.mark.parametrize("over", ["mean", "worst"])
def test_the_times_and_the_windows_serve_every_scenario(over):
    study = slow_or_fast(over)
    found = ad.protocol(study, jobs=1)
    best = np.array([d_criteria(one.optimum)[index] for index, one in enumerate(found.scenarios)])

    def overall(design):
        efficiencies = d_criteria(design) / best
        return efficiencies.min() if over == "worst" else np.prod(efficiencies ** np.array([0.25, 0.75]))

    stated = [entry["efficiency"] for entry in found.to_dict()["scenarios"]]
    assert stated == pytest.approx(d_criteria(found.study) / best, rel=1e-4)
    optimum = overall(ad.optimize(study, jobs=1).study)
    assert found.efficiency == pytest.approx(overall(found.study) / optimum, rel=1e-3)
    assert found.efficiency_with_windows == pytest.approx(
        overall(spread_over_windows(found)) / optimum, rel=1e-3
    )
    assert overall(found.study) > overall(
        ad.protocol(study.replace(optimize={"times": [0.25, 24]}), jobs=1).study
    )


@pytest.mark.thorough
def test_the_clinics_page_gives_each_scenario_as_text():
    found = ad.protocol(slow_or_fast(), keep=True, jobs=1)
    own, fast = clinical_summary(found).robustness.scenarios
    efficiency = found.scenarios[1].efficiency
    assert (own[0], *fast[:2]) == ("As assumed", "<fast>", f"{efficiency:.0%}")
    assert float(fast[2].split()[2].rstrip("%")) == pytest.approx(100 / efficiency - 100, rel=0.05)
    assert "<fast>" not in render(found)
    assert not clinical_summary(ad.evaluate(found.study)).robustness.paragraphs


@pytest.mark.thorough
def test_an_uncertain_generator_chooses_the_schedule_and_unseen_draws_judge_it():
    study = one_for_two([0.5, 1, 2], settings={"draws": 4, "times": [0.5, 12], "allowed_times": ALLOWED})
    generator = study.generator.replace(uncertainty={"Q": {"rse": 60}})
    study = study.replace(generator=generator, protocol={"grid": [0.5, 1, 4, 12]})
    found = ad.protocol(study, jobs=1)
    uncertain = found.to_dict()["uncertain"]
    predicted = ad.predict(found.study, "fo", jobs=1).to_dict()["uncertain"]
    assert uncertain["median"] == pytest.approx(predicted["median"], rel=0.05)
    start, optimum, schedule = uncertain["designs"]
    assert uncertain["high"] < start["low"]
    assert found.efficiency == pytest.approx(schedule["efficiency"] / optimum["efficiency"])
    assert "only if the generator is exact" in found.conclusion()
    summary = clinical_summary(found)
    assert f"is about {uncertain['median']:.2g}%" in summary.robustness.paragraphs[0]
    assert "95% confidence" not in summary.headline


@pytest.mark.thorough
@pytest.mark.parametrize("scenarios", [[], [{"values": {"V": 42}}]], ids=["alone", "with a scenario"])
def test_a_schedule_is_no_worse_than_an_optimum_that_lies_on_the_grid(scenarios):
    """The search's own score favours a sample at 36 h here, and true refits on other draws do not."""
    volume = {"V": {"value": 40, "iiv_sd": 0.25}}
    error = {"cp": {"prop_sd": 0.15, "add_sd": 0.05}}
    fitted = {"cp": error["cp"] | {"fixed": ["add_var"]}}
    model = MODEL.replace(parameters={"CL": {"value": 5, "iiv_sd": 0.35}} | volume, outputs=fitted)
    generator = ad.Generator(
        "d/dt(central) = -VMAX * cp / (KM + cp)\ncp = central / V",
        parameters={"VMAX": {"value": 70, "iiv_sd": 0.3}, "KM": {"value": 8}} | volume,
        outputs=error,
        uncertainty={"VMAX": {"rse": 40}, "KM": {"range": [3, 20]}},
    )
    infusion = {"amount": 500, "to": "central", "duration": 2}
    arm = {"subjects": 24, "doses": [infusion], "samples": {"cp": [2, 6, 12]}}
    settings = {"allowed_times": [0.75, 2, 6, 11, 12, 36], "draws": 4, "starts": 1, "confirm": 20}
    study = ad.Study(model, [arm], generator=generator, optimize=settings | {"scenarios": scenarios})
    found = ad.protocol(study, seed=1, jobs=1)
    _, optimum, schedule = found.to_dict()["uncertain"]["designs"]
    assert len(set(optimum["arms"][0]["samples"]["cp"])) == 3
    assert schedule["efficiency"] >= 0.99 * optimum["efficiency"]
    assert found.efficiency == pytest.approx(1, abs=0.01)


@pytest.mark.thorough
def test_arms_are_split_under_a_generator():
    """One sample a subject identifies nothing until the arm has several schedules."""
    model = MODEL.replace(parameters={"CL": {"value": 5}, "V": {"value": 30}})
    study = one_for_two([2], settings={"max_arms": 2, "allowed_times": ALLOWED}).replace(model=model)
    found = ad.protocol(study, jobs=1)
    assert len({(row.arm, row.time) for row in found.rows}) == 2
    assert all(row.low < row.high for row in found.rows)
    assert found.efficiency > 0.95


@pytest.mark.thorough
def test_ed_about_the_fit_and_lloq_under_a_generator():
    settings = {"criterion": "ED", "uncertainty": {"V": {"rse": 30}}, "draws": 4, "times": [0.25, 48]}
    study = one_for_two([0.5, 2, 8], settings=settings)
    censored = study.replace(generator=TWO_COMPARTMENTS.replace(outputs={"cp": ERROR["cp"] | {"lloq": 0.3}}))
    free, limited = (ad.protocol(one, jobs=1) for one in (study, censored))
    assert limited.rows[-1].time < free.rows[-1].time
    assert np.isfinite(limited.efficiency_with_windows)
    assert not warned(limited, "ignore lloq")
