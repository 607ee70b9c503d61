"""`sse` with alternative models, against closed forms and against runs without them."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support import run_cli, warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.simulation.alternatives import fitting
from aggdesign.assess.simulation.alternatives.special_case import SpecialCase, special_case
from aggdesign.assess.simulation.replicates import stream
from aggdesign.assess.simulation.trial_fits import Fitted, fit_trials
from aggdesign.errors import InputError
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import method_named

QUICK = {"resamples": 100, "jobs": 1}
TIMES = [1, 2, 3, 4]
SUBJECTS = 15


def normal(value, **keys):
    return {"value": value, "distribution": "normal", **keys}


def model(equation="A", error=None, **parameters):
    return ad.Model(
        f"y = {equation}", parameters={"A": normal(10)} | parameters, outputs={"y": error or {"add_var": 1}}
    )


def study_of(truth, arm=None, **keys):
    return ad.Study(truth, [{"subjects": SUBJECTS, "samples": {"y": TIMES}} | (arm or {})], **keys)


def trials_of(study, count, seed=0):
    simulator = TrialSimulator(as_study(study), every_covariate=True)
    return [simulator.draw(stream(seed, number)) for number in range(count)]


def deltas(result, number=1):
    return result.choice.models[number].delta_ofv


def regression_gain(values, regressor):
    """n ln(RSS with the regressor / RSS without)."""
    return values.size * math.log(1 - stats.pearsonr(regressor.ravel(), values.ravel()).statistic ** 2)


LEVEL = model()
LINE = model("A + B * t", B=normal(0.15))


@pytest.mark.parametrize("seed", [0, 1])
def test_objectives_and_shares_are_those_of_least_squares(seed):
    study = study_of(LINE)
    result = ad.sse(study, replicates=30, alternatives=[LEVEL], seed=seed, **QUICK)
    times = np.tile(TIMES, (SUBJECTS, 1))
    falls = -np.array([regression_gain(trial.values, times) for trial in trials_of(study, 30, seed)])
    assert deltas(result) == pytest.approx(falls, abs=1e-3)
    found = result.to_dict()
    (level,) = found["alternatives"]
    assert level["delta_ofv"]["median"] == pytest.approx(np.median(falls), abs=1e-3)
    assert level["chosen_by_aic"] == np.mean(falls < 2)
    assert level["chosen_by_bic"] == np.mean(falls < math.log(times.size))
    assert level["rejected"] == np.mean(falls > stats.chi2.isf(0.05, 1))
    assert found["chosen_by_aic"] + level["chosen_by_aic"] == pytest.approx(1)
    assert level["parameters"]["A"]["bias"] == pytest.approx(0.15 * np.mean(TIMES), abs=0.1)
    assert level["parameters"]["A"].keys() == found["parameters"]["A"].keys()
    alone = ad.sse(study, replicates=30, seed=seed, **QUICK).to_dict()
    assert all(found[key] == alone[key] for key in alone if key != "warnings")


@pytest.mark.parametrize("transform", ["log", "log10"])
def test_another_transform_is_compared_on_the_scale_of_the_observations(transform):
    logged = model(error={"add_var": 0.01, "transform": transform})
    for truth, other, sign in ((LEVEL, logged, 1), (logged, LEVEL, -1)):
        study = study_of(truth)
        result = ad.sse(study, replicates=3, alternatives=[other], **QUICK)
        for trial, delta in zip(trials_of(study, 3), deltas(result), strict=True):
            y = trial.values.ravel()
            of_normal = stats.norm.logpdf(y, *stats.norm.fit(y)).sum()
            of_lognormal = stats.lognorm.logpdf(y, *stats.lognorm.fit(y, floc=0)).sum()
            assert sign * delta == pytest.approx(2 * (of_normal - of_lognormal), abs=1e-3)
        (fields,) = result.to_dict()["alternatives"]
        assert "rejected" not in fields
        assert fields["parameters"]["add_var.y"]["bias"] is None


def test_censored_observations_take_no_jacobian_and_the_limit_is_shared():
    study = study_of(model(error={"add_var": 1, "lloq": 9.5}))
    logged = model(error={"add_var": 0.01, "transform": "log"})
    result = ad.sse(study, "focei", 2, alternatives=[logged], **QUICK)
    assert warned(result, "takes the study's lloq")
    trial = trials_of(study, 1)[0]
    measured = trial.values[np.isnan(trial.limits)]
    censored = trial.values.size - measured.size
    own, other = (fitted.outcome.estimates[0] for fitted in result.choice.models)
    laws = [stats.norm(own[0], own[1] ** 0.5), stats.lognorm(other[1] ** 0.5, scale=other[0])]
    ofvs = [-2 * (law.logpdf(measured).sum() + censored * law.logcdf(9.5)) for law in laws]
    assert censored > 5
    assert deltas(result)[0] == pytest.approx(ofvs[1] - ofvs[0], abs=1e-4)


def test_a_variance_on_its_bound_is_tested_at_the_stated_level():
    study = study_of(LEVEL, {"subjects": 100})
    result = ad.sse(study, replicates=400, alternatives=[model(A=normal(10, iiv_var=0.1))], **QUICK)
    (fields,) = result.to_dict()["alternatives"]
    assert fields["test"]["cutoff"] == pytest.approx(stats.chi2.isf(0.1, 1))
    assert fields["test"]["reduced"] == "the study"
    assert fields["rejected"] == pytest.approx(0.05, abs=0.025)
    assert fields["parameters"]["iiv_var.A"]["reference"] == 0
    assert SpecialCase(("variance", "covariance"), 1, True).cutoff(0.05) == pytest.approx(5.138, abs=1e-3)


def weights_from_file(tmp_path, last="55"):
    rows = [f"{20 + k},{50 + k * 7 % 40}" for k in range(30)]
    (tmp_path / "people.csv").write_text("\n".join(["AGE,WT", *rows, f"55,{last}"]))
    return {"population": {"file": str(tmp_path / "people.csv")}}


@pytest.mark.parametrize("from_file", [False, True])
def test_a_covariate_that_only_the_alternative_reads_is_each_subjects_own(tmp_path, from_file):
    arm = weights_from_file(tmp_path) if from_file else {"covariates": {"WT": {"range": [50, 90]}, "AGE": 30}}
    study = study_of(model("A + AGE / 10"), arm)
    by_weight = model("A + AGE / 10 + B * WT", B=normal(0.01))
    result = ad.sse(study, replicates=3, alternatives=[by_weight], **QUICK)
    for trial, delta in zip(trials_of(study, 3), deltas(result), strict=True):
        people = [dict(trial.schedules[index].covariates) for index in trial.schedule_of]
        ages = np.array([person["AGE"] for person in people])
        weights = 50 + (ages - 20) * 7 % 40 if from_file else [person["WT"] for person in people]
        gain = regression_gain(trial.values - ages[:, None] / 10, np.repeat(weights, 4))
        assert delta == pytest.approx(gain, abs=1e-3)
    (fields,) = result.to_dict()["alternatives"]
    assert fields["test"]["tested"] == ["B"]
    assert fields["parameters"]["B"]["reference"] is None
    assert fields["parameters"]["B"]["sd"] > 0


def test_a_column_that_would_change_the_subjects_is_refused(tmp_path):
    study = study_of(model("A + 0 * AGE"), weights_from_file(tmp_path, last="."))
    by_weight = model("A + B * WT", B=normal(0.01))
    with pytest.raises(InputError, match="some rows lack a value"):
        ad.sse(study, replicates=2, alternatives=[by_weight], **QUICK)
    mended = study.replace(derived={"mean_WT": {"of": "WT", "over": "subjects"}})
    assert ad.sse(mended, replicates=2, alternatives=[by_weight], **QUICK).to_dict()["compared"] == 2


def test_derived_quantities_have_the_true_models_value_as_their_reference():
    study = study_of(LINE, derived={"area": "auc(y, 0, 4)", "slope": "B", "end": "A + 4 * B"})
    other = ad.Study(model("C", A=1, C=normal(5)), derived={"end": "C", "A2": "2 * C"}, reference={"C": 11})
    result = ad.sse(study, replicates=4, alternatives=[other], **QUICK)
    (fields,) = result.to_dict()["alternatives"]
    level = np.mean([trial.values for trial in trials_of(study, 4)])
    assert fields["derived"]["area"]["bias"] == pytest.approx(4 * level - 41.2, abs=1e-2)
    assert fields["derived"]["end"]["bias"] == pytest.approx(level - 10.6, abs=1e-2)
    assert fields["derived"]["A2"]["bias"] is None
    assert fields["parameters"]["C"]["reference"] == 11
    assert warned(result, "lacks a name that the study uses for slope")


def test_under_a_generator_an_alternative_fares_as_it_would_as_the_studys_model():
    found = ad.sse(study_of(LEVEL, generator=LINE), replicates=5, alternatives=[LINE], **QUICK).to_dict()
    alone = ad.sse(study_of(LINE, generator=LINE), replicates=5, **QUICK).to_dict()
    for name, figures in found["alternatives"][0]["parameters"].items():
        for key in ("reference", "rmse"):
            assert figures[key] == pytest.approx(alone["parameters"][name][key], rel=1e-2)


def test_failed_fits_are_counted_and_left_out_of_the_shares():
    """A few trials have a value below 0, which a model of logs cannot be fitted to."""
    study = study_of(model(error={"add_var": 9}))
    logged = model(error={"add_var": 0.1, "transform": "log"})
    unfit = sum((trial.values <= 0).any() for trial in trials_of(study, 100))
    result = ad.sse(study, replicates=100, alternatives=[logged], **QUICK)
    found = result.to_dict()
    assert found["alternatives"][0]["failed"] == unfit > 0
    assert found["compared"] == 100 - unfit
    assert warned(result, f"In {unfit} of 100 trials")


DECAY = "d/dt(x) = -K * x\ny = x"
DOSED = study_of(
    ad.Model(DECAY, parameters={"K": {"value": 0.2}}, outputs={"y": {"prop_var": 0.01}}),
    {"doses": [{"amount": 10, "to": "x"}], "samples": {"y": [0, 1, 2]}},
)


@pytest.mark.parametrize(
    ("study", "other", "cause"),
    [
        (study_of(LEVEL), ad.Study(LINE, time_unit="day"), "time_unit is day"),
        (study_of(LEVEL), model(error={"add_var": 1, "lloq": 9}), "lloq of y is 9"),
        (study_of(LEVEL), ad.Model("z = A", parameters={"A": 1}, outputs={"z": {"add_sd": 1}}), "observes z"),
        (study_of(LEVEL), model("A * WT"), "'WT' is not defined"),
        (study_of(model(A=normal(0.5))), model(error={"add_var": 1, "transform": "log"}), "no logarithm"),
        (DOSED, LEVEL, "no state 'x'"),
        (DOSED, DOSED.model.replace(outputs={"y": {"add_var": 1}}), "exactly 0"),
    ],
)
def test_an_alternative_whose_objective_would_be_of_other_data_is_refused(study, other, cause):
    with pytest.raises(InputError, match=f"'alternative 1'.*{cause}"):
        ad.sse(study, replicates=2, alternatives=[other], **QUICK)


def test_what_an_alternative_cannot_have_of_its_own_is_named():
    other = study_of(LINE, {"subjects": 3}, generator=LINE, analysis={"method": "saem"})
    result = ad.sse(study_of(LEVEL), replicates=2, alternatives=[other], **QUICK)
    assert warned(result, "its own arms, generator and analysis.method played no part")
    with pytest.raises(InputError, match=r"'alternative 1'.*Robustness mode.*\[reference\]"):
        ad.sse(study_of(LEVEL), robust=True, alternatives=[ad.Study(LINE, reference={"B": 0})])


def test_in_robustness_mode_an_alternative_is_judged_by_each_trials_own_truth():
    """With so little noise, a level that is fitted to a line is off by the slope times the mean time."""
    truth = model("A + B * t", {"add_var": 1e-8, "fixed": ["add_var"]}, B=normal(0.5))
    study = study_of(truth, derived={"end": "at(y, 4)"})
    others = [LEVEL, model("C", A=1, C=normal(5))]
    result = ad.sse(study, replicates=6, alternatives=others, robust=True, **QUICK)
    levels, slopes = result.choice.models[0].outcome.replicates.starts.T
    level, renamed = result.to_dict()["alternatives"]
    assert level["parameters"]["A"]["rmse"] == pytest.approx(2.5 * np.sqrt(np.mean(slopes**2)), rel=1e-3)
    assert level["parameters"]["A"]["relative_bias"] == pytest.approx(
        np.mean(250 * slopes / levels), rel=1e-3
    )
    assert level["derived"]["end"]["bias"] == pytest.approx(-1.5 * slopes.mean(), rel=1e-3)
    assert renamed["parameters"]["C"]["mean"] == pytest.approx(np.mean(levels + 2.5 * slopes), rel=1e-3)
    assert renamed["parameters"]["C"]["bias"] is None


@pytest.mark.parametrize(
    ("full", "reduced", "tested"),
    [
        (LINE, model("A + B * t", B=0.3), ("B",)),
        (model("A * t^B", B=normal(1)), model("A * t^0.75"), ("B",)),
        (model("A + B * t", B=normal(1), A=normal(1, iiv_var=1)), LEVEL, ("B", "iiv_var.A")),
        (model("A / t + B * t", B=normal(1)), LEVEL, None),
        (model("A + B * t + C", B=normal(1), C=2), LEVEL, None),
        (model("A + B * t", B=normal(1), A=normal(1, iiv_var=1, fixed=["iiv_var"])), LEVEL, None),
        (model("A + B * t", B=normal(1), A={"value": 1, "iiv_var": 1}), model(A=normal(1, iiv_var=1)), None),
        (LEVEL, LINE, None),
    ],
)
def test_nesting_is_by_what_the_models_predict_and_not_by_their_names(full, reduced, tested):
    case = special_case(full, reduced, [study_of(LEVEL).arms[0].schedule])
    assert (case and case.tested) == tested


def test_a_saved_run_takes_alternatives_later_and_never_mixes_them(tmp_path, monkeypatch):
    study = study_of(LEVEL)
    run = tmp_path / "run"
    ad.sse(study, "fo", 3, run, **QUICK)
    description = (run / "run.json").read_text()
    for other in (LINE, model("A + B * t^2", B=normal(0.15))):  # They share their name and their columns.
        ad.sse(study, "fo", 4, run, alternatives=[other], **QUICK)
        resumed = ad.sse(study, "fo", 6, run, alternatives=[other], **QUICK)
        assert resumed.to_dict() == ad.sse(study, "fo", 6, alternatives=[other], **QUICK).to_dict()
    assert (run / "run.json").read_text() == description

    fitted = []
    fit = fitting._AlternativeRefitter.fit
    monkeypatch.setattr(fitting._AlternativeRefitter, "fit", lambda *given: fitted.append(1) or fit(*given))
    ad.sse(study, "fo", 7, run, alternatives=[LINE], **QUICK)
    assert len(fitted) == 1 + 2  # the new trial, and the two that are checked again


def test_the_command_line_saves_every_fit_and_empirical_d_keeps_them_apart(tmp_path):
    ad.save(study_of(LEVEL), tmp_path / "level.toml")
    ad.save(ad.Study(LINE), tmp_path / "line.toml")
    options = "--replicates 12 --resamples 100 --jobs 1 --json --csv tables"
    words = f"sse level.toml --alternative line.toml --alternative level.toml {options}".split()
    found = json.loads(run_cli(*words, cwd=tmp_path).stdout)
    line, same = found["alternatives"]
    assert (found["name"], line["name"], same["name"]) == ("level", "line", "level (2)")
    assert same["chosen_by_aic"] == 0
    read = ad.empirical_d(tmp_path / "tables" / "model_replicates.csv", resamples=100)
    values = [part.criterion.value for part in read.hypotheses]
    assert values == pytest.approx([one["empirical_d"]["value"] for one in (found, line, same)])


def test_fit_trials_gives_the_fits_of_an_sse_with_their_covariances():
    study = study_of(LINE, derived={"end": "A + 4 * B"})
    (fits,) = fit_trials(study, [Fitted(study)], method_named("fo"), Integration(), 2, jobs=1)
    design = np.column_stack([np.ones(4 * SUBJECTS), np.tile(TIMES, SUBJECTS)])
    slopes, squares, *_ = np.linalg.lstsq(design, trials_of(study, 2)[1].values.ravel(), rcond=None)
    covariance = np.linalg.inv(design.T @ design) * squares / len(design)
    assert fits.estimates[1, :2] == pytest.approx(slopes, abs=1e-3)
    assert fits.covariances[1, 1, 3] == pytest.approx(covariance[1] @ [1, 4], rel=1e-2)


@pytest.mark.thorough
def test_a_compartment_that_is_not_there_is_kept_within_reach():
    """Without bounds, the second start lies on a plateau, and the second trial misses its minimum."""
    one = ad.Model(
        "d/dt(central) = -CL * cp\ncp = central / V",
        parameters={"CL": {"value": 4, "iiv_var": 0.09}, "V": {"value": 30, "iiv_var": 0.09}},
        outputs={"cp": {"prop_var": 0.0225, "add_var": 0.0025, "fixed": ["add_var"]}},
    )
    two = one.replace(
        equations="""
        d/dt(central) = -CL * cp - Q * (cp - peripheral / VP)
        d/dt(peripheral) = Q * (cp - peripheral / VP)
        cp = central / V""",
        parameters={**one.parameters, "Q": {"value": 8}, "VP": {"value": 40}},
    ).with_values({"V": 15})
    arm = {"subjects": 40, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": [1, 4, 8, 12]}}
    result = ad.sse(ad.Study(one, [arm]), "focei", 2, alternatives=[two], **QUICK)
    assert deltas(result)[1] < -0.8
    assert warned(result, "test of Q and VP is on the edge")


def test_empirical_d_warns_that_a_robust_runs_scatter_includes_that_of_its_truths(tmp_path):
    for robust in (False, True):
        run = tmp_path / str(robust)
        result = ad.sse(study_of(LINE), "fo", 4, run, alternatives=[LEVEL], robust=robust, **QUICK)
        for source in (run, *run.glob("alternatives/*"), result.to_frame("model_replicates")):
            assert bool(warned(ad.empirical_d(source, resamples=100), "true values of their own")) == robust
