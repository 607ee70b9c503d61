"""The questions heed a prior, the limits on times, and all that they were asked."""

import numpy as np
import pytest
from scipy.stats import norm
from support import column, oral, run_cli, warned

import aggdesign as ad


def with_subjects(study, subjects):
    return study.replace(arms=[arm.replace(subjects=subjects) for arm in study.arms])


@pytest.fixture
def with_prior(tmp_path):
    ad.save(with_subjects(oral(), 200), tmp_path / "earlier.toml")
    return oral(optimize={"prior": str(tmp_path / "earlier.toml")})


def two_groups(effect):
    study = oral(
        "f(depot) = exp(B * SEX)",
        {"B": {"value": effect, "distribution": "normal"}},
        arm={"covariates": {"SEX": 0}},
    )
    return study.replace(arms=[study.arms[0], study.arms[0].replace(covariates={"SEX": 1})])


def test_the_subjects_that_make_up_for_dropout_do_not_scale_the_prior(with_prior):
    found = ad.dropout(with_prior, missed=0.3)
    fewer, enough = (
        ad.dropout(with_subjects(with_prior, subjects), missed=0.3).log_det
        for subjects in (found.subjects - 1, found.subjects)
    )
    assert fewer < ad.evaluate(with_prior).log_det <= enough
    assert "prior" in found.conclusion()
    assert warned(found, "earlier.toml")


def test_sample_size_and_power_do_not_scale_the_prior(with_prior):
    subjects = ad.sample_size(with_prior, targets={"KA": 4.5}).subjects
    fewer, enough = (
        column(ad.evaluate(with_subjects(with_prior, count)), "rse")["KA"]
        for count in (subjects - 1, subjects)
    )
    assert fewer > 4.5 >= enough
    subjects = ad.power(with_prior, {"KA": 0.89}, sides=1).subjects
    error = column(ad.evaluate(with_subjects(with_prior, subjects)), "se")["KA"]
    assert norm.cdf(0.11 / error - norm.isf(0.05)) == pytest.approx(0.8, abs=0.002)


@pytest.mark.parametrize(
    "arguments",
    [
        ("power", "--null", "B=-0.2", "--null", " B = 0.2"),
        ("sample-size", "--target", "B=10", "--target", "B=20"),
    ],
)
def test_a_name_given_twice_on_the_command_line_is_refused(arguments, tmp_path):
    ad.save(two_groups(0.1), tmp_path / "study.toml")
    done = run_cli(arguments[0], "study.toml", *arguments[1:], cwd=tmp_path)
    assert done.returncode == 2
    assert "'B' is given more than once" in done.stderr


def test_a_parameter_given_twice_is_refused(tmp_path):
    (tmp_path / "estimates.csv").write_text("CL,V\n1,2\n2,5\n3,3\n4,9\n")
    for ask in (
        lambda names: ad.sample_size(oral(), 10, names),
        lambda names: ad.shrinkage(oral(), 1, names),
        lambda names: ad.empirical_d(tmp_path / "estimates.csv", names),
    ):
        with pytest.raises(ad.InputError, match="'CL' is given more than once"):
            ask(["CL", "V", "CL"])


def test_the_power_sentence_names_the_null_the_sides_and_the_exact_target():
    sentence = ad.power(two_groups(0.0), {"B": 0.1}, sides=1, target=0.975).conclusion()
    assert "one-sided Wald test of B = 0.1 against B < 0.1 (when B is 0)" in sentence
    assert "give 97.5%" in sentence


def test_a_value_of_zero_has_no_sample_size():
    study = two_groups(0.0)
    found = ad.sample_size(study, 10)
    assert list(found.parameters) == ["CL", "V", "KA"]
    assert warned(found, "leaves out B")
    with pytest.raises(ad.InputError, match="B is 0, and so has no RSE"):
        ad.sample_size(study, 10, ["B"])


def bolus(equations, **parameters):
    model = ad.Model(equations, parameters=parameters, outputs={"cp": {"prop_sd": 0.15}})
    arm = {
        "subjects": 12,
        "doses": [{"amount": 100, "to": "central"}],
        "samples": {"cp": [0.5, 2, 6, 12, 24]},
    }
    return ad.Study(model, [arm])


def test_a_renamed_parameter_is_not_tested():
    varying = {"value": 5, "iiv_sd": 0.2}
    one = bolus("cp = central / V\nd/dt(central) = -CL * cp", CL=varying, V=varying | {"value": 40})
    two = bolus(
        "cp = central / V1\nflow = Q * (cp - far / V2)\nd/dt(central) = -CL * cp - flow\nd/dt(far) = flow",
        CL=varying,
        V2={"value": 8},
        V1=varying | {"value": 30},
        Q={"value": 1},
    )
    found = ad.power(two, reduced=one, method="fo")
    assert found.tested == ["V2", "Q"]
    assert "V is taken to be V1" in found.conclusion()
    assert not warned(found, "variance is tested")
    fewer = one.model.replace(parameters={"CL": varying, "V": {"value": 40}})
    found = ad.power(two, reduced=fewer, method="fo")
    assert found.tested == ["V2", "Q", "iiv_var.V1"]
    assert warned(found, "variance is tested")


def test_only_a_null_of_zero_puts_a_variance_at_its_bound():
    assert warned(ad.power(oral(), {"iiv_var.CL": 0}), "at its bound")
    assert not warned(ad.power(oral(), {"iiv_var.CL": 0.03}), "at its bound")


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_best_samples_keep_to_the_ranges_of_their_own_output(count):
    model = oral("effect = 100 / (1 + cp)").model
    model = model.replace(outputs={"cp": {"prop_var": 0.01}, "effect": {"add_var": 4}})
    arm = oral().arms[0].replace(samples={"cp": [2, 60], "effect": [100]})
    study = ad.Study(model, [arm], optimize={"times": [[2, 3], [50, 60], [90, 100]]})
    found = ad.shrinkage(study, best=count)
    samples = found.best[0]["samples"]
    assert all(2 <= time <= 3 or 50 <= time <= 60 for time in samples["cp"])
    assert all(90 <= time <= 100 for time in samples["effect"])
    assert "effect at" in found.conclusion()


def test_the_best_sample_in_several_ranges_beats_every_other_there():
    study = oral(arm={"samples": {"cp": [1, 30, 60]}}, optimize={"times": [[0.5, 1], [20, 30], [50, 60]]})
    best = ad.shrinkage(study, 1, ["V"]).best[0]
    others = {
        time: ad.shrinkage(oral(arm={"samples": {"cp": [time]}})).shrinkage["iiv_var.V"]
        for time in np.linspace([0.5, 20, 50], [1, 30, 60], 5).ravel().tolist()
    }
    assert best["shrinkage"]["iiv_var.V"] == pytest.approx(min(others.values()), rel=1e-4)


def test_the_best_samples_do_not_depend_on_other_design_variables():
    plain = oral(arm={"samples": {"cp": [24, 72, 120]}})
    found = [
        ad.shrinkage(study, 2, ["KA"]).best for study in (plain, plain.replace(optimize={"doses": [35, 70]}))
    ]
    assert found[0] == found[1]
    assert min(found[1][0]["samples"]["cp"]) < 24
