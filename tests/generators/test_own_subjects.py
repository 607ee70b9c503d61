"""Every kind of generator gives each subject their own covariates and doses, or says why it cannot."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ndtr
from support import warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.generators.cohort import Cohort
from aggdesign.generators.effort import population_normals
from aggdesign.generators.expected import expected_data
from aggdesign.generators.registry import source_for
from aggdesign.generators.stored import StoredSource
from aggdesign.generators.subjects import cohort_of, covariates_of, curves_at, simulate
from aggdesign.generators.trial import TrialSimulator

EQUATIONS = """
d/dt(central) = -K * 70 / SIZE * central
d/dt(urine) = K * 70 / SIZE * central
cp = central / SIZE
"""
PARAMETERS = {"K": {"value": 0.2, "iiv_var": 0.09}}
ERRORS = {"cp": {"prop_sd": 0.1}, "urine": {"add_sd": 0.1, "transform": "log"}}
SCALED = ERRORS | {"urine": ERRORS["urine"] | {"scale": 2}}
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
RATE = MATH.format("<apply><divide/><apply><times/><ci>K</ci><cn>70</cn></apply><ci>SIZE</ci></apply>")
FLOW = "<apply><times/><ci>k</ci><ci>central</ci></apply>"
AS_RULE = f'<assignmentRule variable="k">{RATE}</assignmentRule>'
SBML = f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfParameters>
<parameter id="K" value="0.2" constant="true"/><parameter id="SIZE" value="70" constant="true"/>
<parameter id="k" constant="false"/><parameter id="cp" constant="false"/>
<parameter id="central" value="0" constant="false"/><parameter id="urine" value="0" constant="false"/>
</listOfParameters><listOfRules>{AS_RULE}
<assignmentRule variable="cp">{MATH.format("<apply><divide/><ci>central</ci><ci>SIZE</ci></apply>")}
</assignmentRule>
<rateRule variable="central">{MATH.format(f"<apply><minus/>{FLOW}</apply>")}</rateRule>
<rateRule variable="urine">{MATH.format(FLOW)}</rateRule>
</listOfRules></model></sbml>"""
GROWING = {
    "subjects": 6,
    "covariates": {
        "WT": {"range": [10, 60]},
        "GROWTH": {"times": [0, 6], "values": [1, 1.5]},
        "SIZE": "WT * GROWTH",
    },
    "doses": [
        {"amount": "3 * SIZE", "round_to": 10, "to": "central", "every": 6, "count": 2},
        {"amount": 20, "to": "central", "time": 1, "duration": "WT / 20"},
    ],
    "samples": {"cp": [0.5, 2, 6, 9], "urine": [{"from": 0, "to": 4}, {"from": 5, "to": 12}]},
}


def integrated(k, size, doses, times):
    """cp and urine by SciPy, where `size` is a function of time and a dose is (time, amount, duration)."""
    stops = sorted({0, 6, *times, *(time + end for time, _, duration in doses for end in (0, duration))})
    state = np.zeros(2)
    seen = {}
    for start, end in zip(stops, [*stops[1:], stops[-1] + 1], strict=True):
        seen[start] = state[0] / size(start), state[1]
        state[0] += sum(amount for time, amount, duration in doses if time == start and not duration)
        inflow = sum(amount / length for time, amount, length in doses if time <= start < time + length)
        rate = k * 70 / size(start)

        def slopes(_, amounts, inflow=inflow, rate=rate):
            return [inflow - rate * amounts[0], rate * amounts[0]]

        state = solve_ivp(slopes, (start, end), state, rtol=1e-10, atol=1e-12).y[:, -1]
    return dict(zip(("cp", "urine"), np.array([seen[time] for time in times]).T, strict=True))


def by_function(subject, doses, times):
    given = [(dose.time, dose.amount, dose.value) for dose in doses]
    return integrated(subject["K"], subject["SIZE"], given, times.tolist())


@pytest.fixture
def study(tmp_path):
    def build(kind, arm=GROWING, sbml=SBML, **keys):
        (tmp_path / "model.xml").write_text(sbml)
        sources = {
            "equations": {"equations": EQUATIONS},
            "function": {"function": by_function},
            "sbml": {"sbml": tmp_path / "model.xml", "time_unit": "h"},
        }
        generator = sources[kind] | {"parameters": PARAMETERS, "outputs": SCALED} | keys
        model = ad.Model(EQUATIONS, parameters=PARAMETERS, outputs=ERRORS)
        return as_study(ad.Study(model, [arm], generator=generator))

    return build


def subjects_of(study, count=5):
    source = source_for(study)
    normals = population_normals(source, study.arms[0], count, seed=1)
    return source, normals, simulate(source, study.arms[0], normals)[0]


@pytest.mark.parametrize("kind", ["equations", "function", "sbml"])
def test_curves_follow_each_subjects_covariates_doses_and_collections(study, kind):
    source, normals, curves = subjects_of(study(kind))
    for (eta, score), curve in zip(normals, curves, strict=True):
        weight = 10 + 50 * ndtr(score)
        amounts = [10 * math.floor(0.3 * size + 0.5) for size in (weight, 1.5 * weight)]
        doses = [(0, amounts[0], 0), (6, amounts[1], 0), (1, 20, weight / 20)]
        times = [0.5, 2, 6, 9, 0, 4, 5, 12]
        own = integrated(
            0.2 * math.exp(0.3 * eta), lambda t, w=weight: w * (1.5 if t >= 6 else 1), doses, times
        )
        gains = 2 * (own["urine"][[5, 7]] - own["urine"][[4, 6]])
        assert curve == pytest.approx([*own["cp"][:4], *gains], rel=1e-5)
    assert source.warnings == ()


@pytest.mark.parametrize("kind", ["equations", "sbml"])
@pytest.mark.parametrize("with_tablets", [False, True])
def test_an_endless_infusion_at_each_subjects_rate(study, tmp_path, kind, with_tablets):
    (tmp_path / "people.csv").write_text("ID,SIZE\n1,20\n2,50\n3,90\n")
    doses = [{"rate": "SIZE / 10", "to": "central", "steady_state": True, "duration": 5}]
    doses += [{"amount": 30, "to": "central", "every": 8, "steady_state": True}] * with_tablets
    arm = {"subjects": 3, "population": {"file": tmp_path / "people.csv"}, "doses": doses}
    arm["samples"] = {"cp": [0, 3, 7], "urine": [{"from": 0, "to": 4}]}
    built = study(kind, arm)
    source, normals, curves = subjects_of(built)
    size = covariates_of(source, built.arms[0], normals)["SIZE"][:, None]
    k = 0.2 * np.exp(0.3 * normals[:, :1]) * 70 / size
    infused = size / 10 / k * np.exp(-k * [0, 0, 2])
    peak = with_tablets * 30 / (1 - np.exp(-8 * k))
    assert set(size.ravel()) == {20, 50, 90}
    assert curves[:, :3] == pytest.approx((infused + peak * np.exp(-k * [8, 3, 7])) / size, rel=1e-4)
    assert curves[:, 3:] == pytest.approx(2 * (4 * size / 10 + peak * (1 - np.exp(-4 * k))), rel=1e-4)


def test_an_sbml_output_that_is_never_sampled_needs_no_steady_state(study):
    doses = [{"rate": 7, "to": "central", "steady_state": True}]
    built = study("sbml", {"subjects": 3, "covariates": {"SIZE": 70}, "doses": doses, "samples": {"cp": [1]}})
    _, normals, curves = subjects_of(built)
    assert curves == pytest.approx(0.5 * np.exp(-0.3 * normals), rel=1e-4)


def test_what_sbml_cannot_follow_is_refused(study):
    once = f'<listOfInitialAssignments><initialAssignment symbol="k">{RATE}</initialAssignment>'
    at_start = SBML.replace(f"<listOfRules>{AS_RULE}", f"{once}</listOfInitialAssignments><listOfRules>")
    with pytest.raises(
        ad.InputError, match=r"'SIZE' changes over time, and .*model.xml computes 'k' from it"
    ):
        source_for(study("sbml", sbml=at_start))
    regimen = {"amount": 30, "to": "central", "every": 8, "steady_state": True}
    doses = [regimen, regimen | {"every": 12, "steady_state": "add"}]
    with pytest.raises(ad.InputError, match=r"added to another, and the amounts in .*model.xml"):
        source_for(study("sbml", GROWING | {"doses": doses}))


def test_a_function_cannot_take_a_changing_covariate_for_a_number(study):
    def careless(subject, doses, times):
        return {"cp": times / subject["SIZE"], "urine": times}

    with pytest.raises(ad.ComputationError, match="SIZE changes over time, so it is a function"):
        subjects_of(study("function", function=careless))


@pytest.mark.parametrize("seed", range(8))
def test_a_cohort_has_the_schedules_of_its_subjects_arms(study, seed):
    rng = np.random.default_rng(seed)
    kinds = [
        {"amount": "2 * SIZE", "every": 4, "count": 3, "round_to": 25},
        {"amount": "WT", "rate": "WT / 3"},
        {"amount": 40, "duration": "max(WT - 35, 0)"},
        {"amount": 15, "every": 2, "count": 2},
        {"amount": "ifelse(WT > 30, 50, 0)", "every": 6, "steady_state": "add"},
        {"rate": "WT / 9", "duration": "WT / 5", "steady_state": True},
    ]
    doses = [
        kinds[index] | {"to": "central", "time": int(rng.choice([0, 4, 6]))}
        for index in rng.permutation(6)[:4]
    ]
    built = study("equations", GROWING | {"doses": doses, "samples": {"cp": [1, 6, 20]}, "occasions": [0, 4]})
    (arm,) = built.arms
    source = source_for(built)
    normals = rng.standard_normal((6, 2))
    schedules, schedule_of = cohort_of(source, arm, normals).schedules(arm.covariates)
    for index, weight in zip(schedule_of, covariates_of(source, arm, normals)["WT"].tolist(), strict=True):
        assert schedules[index] == arm.for_subject({"WT": weight}).schedule


def test_a_trial_records_the_doses_that_its_curves_had(study):
    built = study("equations", outputs={name: {"add_sd": 1e-9} for name in ERRORS})
    simulator = TrialSimulator(built)
    normals = np.random.default_rng(0).standard_normal((6, 8))
    trial = simulator.trial([normals])
    for index, row, values in zip(trial.schedule_of, normals, trial.values, strict=True):
        as_recorded = Cohort(trial.schedules[index], 1, ({}, {}), (), built.arms[0])
        on_record = simulator.source.cohort_curves(as_recorded, row[None, :1])
        assert values == pytest.approx(on_record[0], abs=1e-6)
    assert len(trial.schedules) == 6


def test_stored_subjects_have_their_doses_and_exact_gains(study):
    late = {"samples": {"cp": [2], "urine": [{"from": 100, "to": 104}]}}
    built = study("equations", GROWING | late)
    stratum = built.arms[0].for_subject({"WT": 55.0})
    stored = StoredSource(built, (0, 104), seed=0, subjects=16, jobs=1)
    normals = population_normals(stored.source, stratum, 16, seed=0)
    curves = stored.at(stratum, np.array([0, 1]), np.array([2.0, 104.0]))
    assert curves == pytest.approx(simulate(stored.source, stratum, normals)[0], rel=1e-3, abs=0)


@pytest.mark.parametrize("points", [{}, {"cp": [2]}])
def test_stored_subjects_have_collections_at_a_steady_state(study, points):
    doses = [{"amount": 30, "to": "central", "every": 8, "steady_state": True}]
    samples = {"urine": [{"from": 0, "to": 8}]} | points
    built = study(
        "equations", {"subjects": 3, "covariates": {"SIZE": 70}, "doses": doses, "samples": samples}
    )
    stored = StoredSource(built, (0, 8), seed=0, subjects=16, jobs=1)
    assert stored.at(built.arms[0], np.array([1]), np.array([8.0])) == pytest.approx(2 * 30, rel=1e-4)


def test_strata_follow_a_threshold_that_only_the_generator_has():
    keys = {"parameters": {"A": 1}, "outputs": {"y": {"add_sd": 1}}}
    arm = {"subjects": 9, "covariates": {"WT": {"range": [10, 50]}}, "samples": {"y": [1]}}
    generator = {"equations": "y = A * ifelse(WT < 13, 10, 1)"} | keys
    built = as_study(ad.Study(ad.Model("y = A * WT", **keys), [arm], generator=generator))
    summaries = expected_data(built).data.summaries
    assert sum(part.subjects * part.mean[0] for part in summaries) / 9 == pytest.approx(1.675, rel=2e-3)
    parts = StoredSource(built, (0, 1), seed=0, subjects=16, jobs=1).strata(built.arms[0])
    assert sum(share for share, part in parts if part.covariates["WT"] < 13) == pytest.approx(0.075, rel=0.02)


def test_stored_strata_each_have_other_subjects(study):
    arm = {"subjects": 9, "doses": [{"amount": "SIZE", "to": "central"}], "samples": {"cp": [2]}}
    built = study("equations", arm | {"covariates": {"SIZE": {"values": [20, 40, 70, 90]}}})
    stored = StoredSource(built, (0, 4), seed=0, subjects=256, jobs=1)
    rates = []
    for _, stratum in stored.strata(built.arms[0]):
        curves = stored.at(stratum, np.array([0]), np.array([2.0]))
        rates += (-np.log(curves[:, 0]) / 2 * stratum.covariates["SIZE"] / 70).tolist()
    etas = 0.3 * population_normals(stored.source, stratum, 256, seed=0)[:, 0]
    assert rates == pytest.approx(0.2 * np.exp(etas), rel=1e-3)


def test_strata_share_the_subjects_and_still_give_the_moments(study):
    calls = []

    def bolus(subject, doses, times):
        calls.append(None)
        return doses[0].amount / subject["SIZE"] * np.exp(-subject["K"] * times)

    arm = {"subjects": 20, "doses": [{"amount": "SIZE^2", "to": "central"}], "samples": {"cp": [3]}}
    arm["covariates"] = {"AGE": {"range": [1, 12]}, "SIZE": {"mean": "8 + 3 * AGE", "cv": 0.1}}
    built = study("function", arm, function=bolus, outputs={"cp": ERRORS["cp"]})
    summaries = expected_data(built).data.summaries
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    decay = weights @ np.exp(-0.6 * np.exp(0.3 * nodes)) / weights.sum()
    assert len(summaries) > 8
    assert len(calls) <= 2 * source_for(built).affordable
    pooled = sum(summary.subjects * summary.mean[0] for summary in summaries) / 20
    assert pooled == pytest.approx((8 + 3 * 6.5) * decay, rel=3e-3)


@pytest.fixture
def exported(tmp_path):
    """Three subjects' curves after a bolus of 100, and a study on them."""
    times = np.arange(0, 200.5, 0.5)
    rates = np.array([[0.1], [0.2], [0.3]])
    rows = [
        f"{number},{time},{100 * math.exp(-k * time)},{-100 * math.expm1(-k * time)}"
        for number, (k,) in enumerate(rates)
        for time in times
    ]
    (tmp_path / "export.csv").write_text("\n".join(["id,time [h],cp,urine", *rows]))

    def build(doses, samples=None, /, **keys):
        arm = GROWING | {
            "doses": [{"to": "central"} | dose for dose in doses],
            "samples": samples or {"cp": [2, 9]},
        }
        generator = {
            "profiles": tmp_path / "export.csv",
            "dose": 100,
            "linear": True,
            "outputs": ERRORS,
        } | keys
        model = ad.Model(EQUATIONS, parameters=PARAMETERS, outputs=ERRORS)
        return as_study(ad.Study(model, [arm], generator=generator))

    return build, rates


def test_exported_curves_are_scaled_to_each_subjects_doses(exported):
    build, k = exported
    built = build(
        [{"amount": "2 * WT"}, {"amount": 30, "time": 6}], {"cp": [9], "urine": [{"from": 2, "to": 8}]}
    )
    source, normals, curves = subjects_of(built)
    first = 2 * (10 + 50 * ndtr(normals[:, 1:]))
    assert curves[:, :1] == pytest.approx(first * np.exp(-9 * k) + 30 * np.exp(-3 * k))
    assert curves[:, 1:] == pytest.approx(first * (np.exp(-2 * k) - np.exp(-8 * k)) - 30 * np.expm1(-2 * k))
    assert warned(source, "the dose of an unrelated WT")
    assert warned(source, "'SIZE' differs between subjects")


@pytest.mark.parametrize("repeats", [{"steady_state": True, "time": 240}, {"count": 21}])
def test_a_dose_that_outlasts_the_export_adds_nothing_to_a_collection(exported, repeats):
    build, k = exported
    built = build([{"amount": 50, "every": 12} | repeats], {"urine": [{"from": 240, "to": 250}]})
    assert subjects_of(built)[2] == pytest.approx(50 * np.expm1(-10 * k) / np.expm1(-12 * k))


def test_a_collection_is_refused_where_only_such_doses_add_to_it(exported):
    build, _ = exported
    built = build([{"amount": 50, "every": 12, "count": 2}], {"urine": [{"from": 240, "to": 250}]})
    with pytest.raises(ad.InputError, match="A sample at 250 h lies beyond the curves"):
        source_for(built)


def test_a_later_steady_state_replaces_exported_doses(exported):
    build, k = exported
    steady = {"every": 12, "steady_state": True}
    built = build([steady | {"amount": 100}, steady | {"amount": 10, "time": 8}])
    source = source_for(built)
    curves = curves_at(
        source, built.arms[0], population_normals(source, built.arms[0], 3, 0), ["cp"] * 2, [2, 9]
    )
    assert curves == pytest.approx(np.exp(-k * [2, 1]) * [100, 10] / (1 - np.exp(-12 * k)))


@pytest.mark.parametrize(
    ("doses", "keys", "message"),
    [
        (
            [{"amount": "100 * WT / 35"}],
            {"linear": False},
            "depends on 'WT', and the profiles were simulated",
        ),
        ([{"amount": 100, "duration": "WT"}], {}, "length depends on 'WT', and the profiles show only one"),
        ([{"amount": "WT", "rate": 5}], {}, "length depends on 'WT', and the profiles show only one"),
        ([{"rate": 5, "steady_state": True}], {}, "Profiles of a single dose cannot show an infusion"),
        ([{"amount": 9}], {"dose": None, "doses": [{"amount": "WT", "to": "central"}]}, "depends on 'WT'"),
        (
            [{"amount": "WT"}, {"amount": 35, "time": 4}],
            {"dose": None, "doses": [{"amount": 35, "to": "central", "every": 4, "count": 2}]},
            "not one multiple of those",
        ),
    ],
)
def test_what_exported_curves_cannot_show_is_refused(exported, doses, keys, message):
    with pytest.raises(ad.InputError, match=re.escape(message)):
        subjects_of(exported[0](doses, **keys))


def test_from_in_a_generator_of_equations_points_to_rename():
    with pytest.raises(ad.InputError, match="Use rename"):
        ad.Generator("c = 2 * t", outputs={"cp": {"from": "c", "add_sd": 1}})
