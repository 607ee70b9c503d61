"""What is computed from a study depends on what it says and on its files, and on nothing else."""

import copy
import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.generators.trial import TrialSimulator
from aggdesign.study.paths import path_keys

MODEL = """
[model]
equations = '''
d/dt(central) = -CL / V * central
cp = central / V
'''
parameters.CL = { value = 4, iiv_var = 0.09, upper = 10 }
parameters.V = { value = 45, iiv_var = 0.04 }
outputs.cp = { prop_sd = 0.15 }
"""
ARM = """
[[arms]] # the design
subjects = 20
doses = [{ amount = 100, to = "central" }]
samples.cp = [1, 8, 48]
"""
PROFILES = (
    '[generator]\nprofiles = "curves.csv"\ndose = 100\ntime_unit = "h"\noutputs.cp = { prop_sd = 0.1 }\n'
)
PRIOR = '[optimize]\nprior = "prior.toml"\n'


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def earlier(subjects):
    return MODEL + ARM.replace("20", str(subjects))


def curves(volume):
    """Forty subjects of a one-compartment model."""
    rates = np.exp(np.random.default_rng(0).normal(np.log(0.08), 0.3, 40))
    volumes = volume * np.exp(np.random.default_rng(1).normal(0, 0.2, 40))
    rows = (
        f"{subject},{time},{100 / volumes[subject] * np.exp(-rates[subject] * time)}\n"
        for subject in range(40)
        for time in range(49)
    )
    return "ID,time,cp\n" + "".join(rows)


def expected_means(study):
    return ad.simulate(study, expected=True, jobs=1).data.summaries[0].mean


def prior_subjects(study):
    """How many subjects the prior is worth, since it has the study's own design."""
    found = ad.evaluate(study)
    return 20 * found.prior[0, 0] / (found.information - found.prior)[0, 0]


@pytest.fixture
def plain(tmp_path):
    return ad.load(write(tmp_path / "plain.toml", MODEL + ARM))


@pytest.fixture
def with_prior(tmp_path):
    write(tmp_path / "a/prior.toml", earlier(10))
    write(tmp_path / "a/large.toml", earlier(500))
    return ad.load(write(tmp_path / "a/study.toml", MODEL + ARM + PRIOR))


@pytest.fixture
def exported(tmp_path):
    write(tmp_path / "a/curves.csv", curves(45))
    write(tmp_path / "a/double.csv", curves(90))
    return ad.load(write(tmp_path / "a/export.toml", MODEL + ARM + PROFILES))


def test_a_copy_reads_the_files_that_it_names(with_prior, exported):
    renamed = with_prior.replace(optimize=with_prior.optimize.replace(prior="large.toml"))
    assert prior_subjects(with_prior) == pytest.approx(10)
    assert prior_subjects(renamed) == pytest.approx(500)
    doubled = exported.replace(generator=exported.generator.replace(profiles="double.csv"))
    assert expected_means(doubled) == pytest.approx(expected_means(exported) / 2)


def test_an_edited_file_is_read_again_also_by_the_study_of_a_result(with_prior, exported, tmp_path):
    evaluated = ad.evaluate(with_prior)
    simulated = ad.simulate(exported, expected=True)
    write(tmp_path / "a/prior.toml", earlier(70))
    write(tmp_path / "a/curves.csv", curves(90))
    assert type(evaluated.study) is ad.Study
    for study in (with_prior, evaluated.study, pickle.loads(pickle.dumps(evaluated)).study):
        assert prior_subjects(study) == pytest.approx(70)
    for study in (exported, simulated.study):
        assert expected_means(study) == pytest.approx(simulated.data.summaries[0].mean / 2)


def test_plots_and_workers_need_no_files(exported, tmp_path):
    result = ad.evaluate(exported, jobs=1)
    sent = pickle.dumps(as_study(exported))
    trial = TrialSimulator(as_study(exported)).draw(np.random.default_rng(1))
    drawn = result.plot().axes[0].lines[0].get_ydata()
    shutil.rmtree(tmp_path / "a")
    assert np.array_equal(
        TrialSimulator(pickle.loads(sent)).draw(np.random.default_rng(1)).values, trial.values
    )
    assert np.array_equal(result.plot().axes[0].lines[0].get_ydata(), drawn)


@pytest.mark.parametrize("table", [PRIOR, PROFILES])
def test_load_reports_a_missing_file_at_once(tmp_path, table):
    with pytest.raises(ad.InputError, match="no such file"):
        ad.load(write(tmp_path / "study.toml", MODEL + ARM + table))


def test_a_path_keeps_its_file_in_another_study_or_directory(with_prior, tmp_path, monkeypatch):
    write(tmp_path / "b/prior.toml", earlier(30))
    other = ad.load(write(tmp_path / "b/study.toml", MODEL + ARM + PRIOR))
    monkeypatch.chdir(tmp_path / "a")
    made = ad.Study(other.model, other.arms, optimize={"prior": "prior.toml"})
    monkeypatch.chdir(tmp_path / "b")
    borrowing = other.replace(optimize=with_prior.optimize)
    ad.save(borrowing, "saved.toml")
    assert borrowing != other
    for study in (made, made.replace(title="t"), pickle.loads(pickle.dumps(made)), borrowing, "saved.toml"):
        assert prior_subjects(study) == pytest.approx(10)


def test_replace_includes_a_model_from_the_folder_of_the_study(plain, tmp_path):
    other = write(tmp_path / "other.toml", MODEL.replace("45", "60"))
    assert plain.replace(model={"file": "other.toml"}).model.values["V"] == 60
    assert plain.model.replace(file=other).values["V"] == 60


def test_every_path_key_is_found():
    keys = {".".join(key) for key in path_keys(ad.Study)}
    of_generator = {"generator.file", "generator.profiles", "generator.sbml"}
    of_design = {"arms.population.file", "optimize.prior", "questions.power.reduced"}
    of_truth = {"model.file", "generator.uncertainty", *of_generator}
    of_scenarios = {f"optimize.scenarios.{key}" for key in ("file", *of_truth)}
    assert keys == {"optimize.uncertainty", *of_design, *of_truth, *of_scenarios}


@pytest.mark.parametrize("place", ["saved.toml", "a/deep/er/saved.toml", "link/saved.toml"])
def test_a_saved_study_finds_all_its_files(exported, tmp_path, place):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far/away")
    write(tmp_path / "a/models/inner/base.toml", MODEL)
    write(tmp_path / "a/models/outer.toml", '[model]\nfile = "inner/base.toml"\n')
    write(tmp_path / "a/prior.toml", earlier(10))
    write(tmp_path / "a/reduced.toml", MODEL.replace(", iiv_var = 0.04", ""))
    text = '[model]\nfile = "models/outer.toml"\n' + ARM + PROFILES + PRIOR
    study = ad.load(write(tmp_path / "a/all.toml", text + '[questions.power]\nreduced = "reduced.toml"\n'))
    saved = tmp_path / place
    ad.save(study, saved)
    assert "# the design" in saved.read_text()
    assert "outer.toml" in saved.read_text()
    assert ad.evaluate(saved, jobs=1).log_det == pytest.approx(ad.evaluate(study, jobs=1).log_det)
    powers = [ad.power(one, method="fo", jobs=1).to_dict()["power"] for one in (study, saved)]
    assert powers[0] == pytest.approx(powers[1])


def test_saving_over_an_included_file_writes_the_model_out(tmp_path):
    base = write(tmp_path / "base.toml", MODEL)
    write(tmp_path / "outer.toml", '[model]\nfile = "base.toml"\n')
    text = MODEL.replace("45", "60") + '[generator]\nfile = "outer.toml"\n' + ARM
    ad.save(ad.load(write(tmp_path / "study.toml", text)), base)
    assert ad.load(base).generator.model.values["V"] == 45


def test_a_study_is_not_saved_over_a_file_that_it_reads(with_prior, tmp_path):
    prior = tmp_path / "a/prior.toml"
    with pytest.raises(ad.InputError, match="reads this file"):
        ad.optimize(with_prior, out=prior)
    assert prior.read_text() == earlier(10)


def test_saving_keeps_the_order_of_parameters(plain, tmp_path):
    turned = plain.replace(
        model=plain.model.replace(parameters=dict(reversed(plain.model.parameters.items())))
    )
    ad.save(turned, tmp_path / "saved.toml")
    assert np.array_equal(ad.simulate(tmp_path / "saved.toml").data.values, ad.simulate(turned).data.values)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"CL": 50}, "The value 50 is above upper = 10"),
        ({"V": -1}, "must be above 0"),
        ({"V": True}, "finite number"),
        ({"iiv_var.CL": 1e200}, "at most"),
        ({"prop_var.cp": 1e200}, "at most"),
    ],
)
def test_with_values_obeys_the_rules_of_a_file(plain, values, cause):
    for whole in (plain, plain.model):
        with pytest.raises(ad.InputError, match=cause):
            whole.with_values(values)


def test_the_copies_of_pydantic_are_checked_and_forget_what_was_derived(plain):
    clearance = plain.model.parameters["CL"]
    assert clearance.iiv == 0.09
    assert clearance.model_copy(update={"iiv_var": 0.2}).iiv == 0.2
    assert copy.deepcopy(plain) == plain
    with pytest.raises(ad.InputError, match="upper"):
        clearance.model_copy(update={"value": 50})
    with pytest.raises(ad.InputError, match="upper"):
        ad.Parameter.model_construct(value=50, upper=10)


def test_what_a_study_was_made_from_may_change_afterwards(plain):
    times = np.array([1.0, 8.0])
    null = {"CL": 1.0}
    arm = {"subjects": 5, "samples": {"cp": times}}
    study = ad.Study(plain.model, [arm], questions={"power": {"null": null}})
    times[0] = 3
    null.clear()
    assert study.arms[0].samples["cp"] == (1, 8)
    assert study.questions.power.null == {"CL": 1}
    with pytest.raises(TypeError, match="cannot be changed"):
        plain.questions.power.null["CL"] = 0


def test_warnings_follow_the_copy(plain, tmp_path):
    assert not plain.warnings
    assert "no arm has two" in plain.with_values({"iov_var.CL": 0.1}).warnings[0]
    doubted = ad.load(write(tmp_path / "comma.toml", MODEL + ARM.replace("[1, 8", "[0,5, 8")))
    assert "0,5 is read as two numbers" in doubted.replace(title="Kept").warnings[0]
    assert not doubted.replace(arms=plain.arms).warnings


def test_a_fault_has_a_line_only_where_the_file_still_says_it(tmp_path):
    text = MODEL + ARM + '[optimize]\ncriterion = "Ds"\nparameters = ["Q"]\n'
    study = ad.load(write(tmp_path / "study.toml", text))
    with pytest.raises(ad.InputError, match=r"line 17, optimize\.parameters"):
        ad.optimize(study.with_values({"CL": 5}))
    with pytest.raises(ad.InputError, match=r"study\.toml[:,] optimize\.parameters"):
        ad.optimize(study.replace(optimize=study.optimize.replace(parameters=["KA"])))


def test_a_study_is_saved_with_the_included_model_that_it_was_loaded_with(tmp_path):
    write(tmp_path / "base.toml", MODEL)
    study = ad.load(write(tmp_path / "study.toml", '[model]\nfile = "base.toml"\n' + ARM))
    write(tmp_path / "base.toml", MODEL.replace("45", "60"))
    ad.save(study, tmp_path / "saved.toml")
    assert ad.load(tmp_path / "saved.toml").model.values["V"] == 45


def test_warnings_do_not_depend_on_earlier_calls(plain):
    """At 48 the curve is exp(-48 CL / 45) of its peak, which is 0.1% where CL is 6.48."""
    for clearance, faint in ((6.4, False), (6.6, True), (6.4, False)):
        warnings = ad.evaluate(plain.with_values({"CL": clearance})).warnings
        assert any("cp at 48 is near zero" in text for text in warnings) == faint


def function_generator(volume, **spread):
    def curve(subject, doses, times):
        return 100 / (volume * subject["F"]) * np.exp(-subject["K"] * times)

    parameters = {"K": {"value": 0.08, "iiv_var": 0.09, **spread}, "F": {"value": 1, "iiv_var": 0.04}}
    return ad.Generator(function=curve, parameters=parameters, outputs={"cp": {"prop_sd": 0.1}})


def compared_volumes(*studies):
    designs = ad.compare(*studies, resamples=100, jobs=1).designs
    return [design.predicted.reference.values["V"] for design in designs]


def test_compare_tells_functions_apart(plain):
    usual, doubled = compared_volumes(*(plain.replace(generator=function_generator(x)) for x in (45, 90)))
    assert doubled == pytest.approx(2 * usual, rel=0.01)


def test_compare_knows_files_by_their_contents(exported, tmp_path):
    write(tmp_path / "b/curves.csv", curves(90))
    same_name = write(tmp_path / "b/export.toml", MODEL + ARM + PROFILES)
    shorter = exported.replace(arms=[exported.arms[0].replace(samples={"cp": [1, 4, 12]})])
    ad.save(shorter, tmp_path / "c/moved.toml")
    usual, doubled, moved = compared_volumes(exported, same_name, tmp_path / "c/moved.toml")
    assert doubled == pytest.approx(2 * usual, rel=0.01)
    assert moved == usual


def test_a_comparison_reports_every_copy_of_one_file(plain):
    designs = {"usual": plain, "faster": plain.with_values({"CL": 5})}
    assert ad.compare(designs, resamples=100, jobs=1).studies() == designs


def test_compare_refuses_robust_without_replicates(plain):
    with pytest.raises(ad.InputError, match=r"robust.*replicates"):
        ad.compare(plain, plain, robust=True)


def test_a_saved_run_knows_its_study_wherever_that_is_saved(exported, tmp_path):
    run = tmp_path / "run"
    ad.sse(exported, replicates=4, out=run, resamples=100, jobs=1)
    ad.save(exported, tmp_path / "moved.toml")
    ad.sse(tmp_path / "moved.toml", replicates=4, out=run, resamples=100, jobs=1)
    write(tmp_path / "a/curves.csv", curves(90))
    with pytest.raises(ad.InputError, match="another study"):
        ad.sse(exported, replicates=4, out=run, resamples=100, jobs=1)


def test_the_fingerprint_is_that_of_released_runs(plain, tmp_path):
    ad.sse(plain, replicates=4, out=tmp_path / "run", resamples=100, jobs=1)
    saved = json.loads((tmp_path / "run/run.json").read_text())
    assert saved["study"] == "af5f4f0951d975b1df80b4d022eed55b5204e88451f4b8cd4b99c47789c7c58f"


@pytest.mark.parametrize("key", ["iov_var", "iov_sd"])
def test_a_function_cannot_vary_between_occasions(plain, key):
    study = plain.replace(generator=function_generator(45, **{key: 0.3}))
    for command in (ad.simulate, ad.evaluate, ad.predict, ad.optimize):
        with pytest.raises(ad.InputError, match=rf"generator\.parameters\.K\.{key}"):
            command(study)


def test_profiles_say_that_they_ignore_a_covariate(exported):
    model = exported.model.replace(equations=exported.model.equations.replace("-CL", "-CL * WT / 70"))
    arms = [exported.arms[0].replace(covariates={"WT": weight}) for weight in (50, 90)]
    assert any("'WT'" in text for text in ad.simulate(exported.replace(model=model, arms=arms)).warnings)
    one_weight = ad.simulate(exported.replace(model=model, arms=arms[:1]))
    assert not any("'WT'" in text for text in one_weight.warnings)


def test_threads_give_the_serial_numbers(with_prior, exported):
    data = ad.simulate(with_prior)
    calls = [
        lambda: ad.evaluate(with_prior, "foce", jobs=1),
        lambda: ad.evaluate(with_prior.with_values({"CL": 7})),
        lambda: ad.evaluate(exported, jobs=1),
        lambda: ad.fit(with_prior, data, jobs=1),
        lambda: ad.sse(with_prior, replicates=10, resamples=100, jobs=1),
    ]
    serial = [call().to_dict() for call in calls]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda call: call().to_dict(), calls * 4)) == serial * 4
