"""A fit as the prior or the uncertainty of a study: as a result, as its JSON, or as a file."""

import json
import pickle

import numpy as np
import pytest
from support import oral, warned

import aggdesign as ad


@pytest.fixture(scope="module")
def fit():
    return ad.fit(oral(), ad.simulate(oral(), seed=2), jobs=1)


@pytest.fixture
def saved(fit, tmp_path):
    path = tmp_path / "fit.json"
    path.write_text(json.dumps(fit.to_dict()))
    return path


def test_a_fit_adds_the_inverse_of_its_covariance_in_every_form(fit, saved):
    once = np.linalg.inv(fit.uncertainty.covariance)
    for prior, times in ((fit, 1), (fit.to_dict(), 1), (saved, 1), ([fit, str(saved)], 2)):
        study = fit.study.replace(optimize=ad.Optimize(prior=prior))
        assert ad.evaluate(study).prior == pytest.approx(times * once, rel=1e-8)


def test_a_fit_at_other_values_is_used_as_it_is_with_a_warning():
    earlier = ad.evaluate(oral().with_values({"CL": 0.05, "V": 8 / 3}))
    found = ad.evaluate(oral(optimize={"prior": earlier}))
    assert found.prior == pytest.approx(earlier.information)
    assert warned(found, "CL is 0.15 against 0.05; V is 8 against 2.67")
    assert warned(found, "use `interim`")


def test_a_fit_that_agrees_with_the_study_is_used_as_it_is(fit):
    found = ad.evaluate(oral(optimize={"prior": fit}))
    assert found.prior == pytest.approx(np.linalg.inv(fit.uncertainty.covariance), rel=1e-8)
    assert not warned(found, "far from")


def test_ed_draws_alike_from_a_fit_and_from_its_file(fit, saved):
    keys = {"criterion": "ED", "draws": 4, "allowed_times": [1, 24, 120], "starts": 1}
    study = fit.study.with_arm(samples=[1, 24, 120])
    values = [
        ad.optimize(study.replace(optimize=keys | {"uncertainty": given}), jobs=1).measure[1]
        for given in (fit, str(saved), {"CL": {"rse": 1e-6}})
    ]
    assert values[0] == values[1] != pytest.approx(values[2], abs=1e-3)


def test_a_study_that_holds_fits_is_pickled_and_saved_whole(fit, saved, tmp_path):
    generator = ad.Generator(**oral().model.model_dump(exclude_unset=True), uncertainty=fit)
    study = oral(optimize={"prior": [fit, str(saved)]}, generator=generator)
    study = study.replace(optimize=study.optimize.replace(uncertainty=fit))
    assert pickle.loads(pickle.dumps(study)) == study
    ad.save(study, tmp_path / "study.toml")
    loaded = ad.load(tmp_path / "study.toml")
    assert loaded.optimize.prior[0] == loaded.optimize.uncertainty == loaded.generator.uncertainty
    assert loaded.optimize.uncertainty.se == tuple(fit.uncertainty.errors)
    assert loaded.optimize.uncertainty == study.optimize.uncertainty


@pytest.mark.parametrize(
    "typed",
    [
        "",
        "optimize = { starts = 1 }",
        "optimize.starts = 1",
        "[optimize]\nuncertainty.CL.rse = 9\nprior = []\nstarts = 1",
    ],
)
def test_a_fit_is_saved_with_a_line_for_each_row_and_the_comments_stay(fit, saved, tmp_path, typed):
    path = tmp_path / "study.toml"
    ad.save(oral(), path)
    path.write_text(f"# A comment.\n{typed}\n{path.read_text()}")
    study = ad.load(path)
    for prior in ([fit], [fit, str(saved)]):
        changed = study.replace(optimize=study.optimize.replace(prior=prior, uncertainty=fit))
        ad.save(changed, path)
        assert ad.load(path).optimize == changed.optimize
        text = path.read_text()
        assert "# A comment." in text
        assert max(line.count(".") for line in text.splitlines()) <= len(fit.uncertainty.names)


def test_the_file_of_an_uncertainty_follows_a_saved_study_and_is_not_replaced(saved, tmp_path):
    study = oral(optimize={"uncertainty": "fit.json"}, folder=tmp_path)
    (tmp_path / "other").mkdir()
    ad.save(study, tmp_path / "other" / "study.toml")
    assert ad.load(tmp_path / "other" / "study.toml").optimize.uncertainty == "../fit.json"
    with pytest.raises(ad.InputError, match="The study reads this file"):
        ad.save(study, saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_json_as_windows_saves_it(fit, saved, encoding):
    text = json.dumps(fit.to_dict(), indent=2).replace("\n", "\r\n")
    saved.write_bytes(("\ufeff" * encoding.endswith("be") + text).encode(encoding))
    by_file, by_result = (ad.evaluate(oral(optimize={"prior": prior})) for prior in (saved, fit))
    assert by_file.log_det == by_result.log_det


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "It is empty"),
        ('{"parameters": ', "not JSON"),
        ("[]", "not a result with standard errors"),
        ('{"parameters": {"CL": {"value": 1, "se": null}}}', "no standard errors"),
        ('{"parameters": {"CL": {"value": 1, "se": -1}}, "correlations": {}}', "not those of a covariance"),
        ('{"parameters": {"CL": {"value": NaN, "se": 1}}, "correlations": {}}', "not a result with"),
    ],
)
def test_a_bad_file_is_named_with_its_key(tmp_path, text, cause):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ad.InputError, match=rf"optimize\.uncertainty.*bad\.json.*{cause}"):
        ad.evaluate(oral(optimize={"uncertainty": "bad.json"}, folder=tmp_path))


def test_a_result_without_standard_errors_is_refused():
    unfitted = ad.fit(oral(), ad.simulate(oral()), no_estimate=True)
    with pytest.raises(ad.InputError, match="prior: It holds no standard errors"):
        ad.Optimize(prior=unfitted)
    with pytest.raises(ad.InputError, match="uncertainty: Expected a table of parameters, or a fit"):
        ad.Optimize(uncertainty=3)
