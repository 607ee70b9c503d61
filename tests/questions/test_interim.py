"""`interim`, against `evaluate` of both stages as two arms of one study."""

import json
import pickle

import numpy as np
import pytest
from support import column, example, run_cli, thorough, warned

import aggdesign as ad
from aggdesign.population.domains import domains_of
from aggdesign.population.uncertainty import drawn_values
from aggdesign.search.algorithms.searcher import Searcher

FIRST = 12
TWO_COMPARTMENTS = """
cp = central / V
d/dt(depot) = -KA * depot
d/dt(central) = KA * depot - CL * WT / 70 * cp - Q * (cp - peripheral / VP)
d/dt(peripheral) = Q * (cp - peripheral / VP)
"""


def quick(study=None, **keys):
    study = study or example("interim")
    return study.replace(optimize=study.optimize.replace(**{"draws": 4, "starts": 1} | keys))


def first_stage(study, **changes):
    return study.with_values({"CL": 6}).with_arm(subjects=FIRST, **changes)


def both_stages(first, rest):
    return ad.Study(rest.model, [first.arms[0], *rest.arms], derived=rest.derived)


@pytest.fixture(scope="module")
def data():
    return ad.simulate(first_stage(quick()), seed=1)


@pytest.fixture(scope="module")
def result(data):
    return ad.interim(quick(), data, jobs=1)


@pytest.mark.parametrize(("factor", "seed"), [(3, 0), thorough(1 / 3, 0)])
def test_a_threefold_wrong_guess_of_cl_is_mostly_made_good(factor, seed):
    planned = ad.optimize(example("interim"), jobs=1).study
    truth = planned.with_values({"CL": 2 * factor})
    first = truth.with_arm(subjects=FIRST)
    adapted = ad.interim(planned, ad.simulate(first, seed=seed), jobs=1).study
    ideal = ad.optimize(both_stages(first, truth), jobs=1).d_criterion
    unchanged = ad.evaluate(both_stages(first, truth)).d_criterion / ideal
    after = ad.evaluate(both_stages(first, truth.replace(arms=adapted.arms))).d_criterion / ideal
    assert unchanged < 0.85
    assert (after - unchanged) / (1 - unchanged) > 0.75


def test_the_result_is_the_fit_and_the_precision_of_both_stages(data, result):
    keys = result.to_dict()
    assert keys["so_far"] == ad.fit(quick().replace(optimize={}), data, jobs=1).to_dict() | {"notes": []}
    assert keys.keys() >= ad.optimize(quick(), jobs=1).to_dict().keys()
    assert keys["parameters"]["CL"]["value"] == keys["so_far"]["parameters"]["CL"]["value"]
    together = ad.evaluate(both_stages(first_stage(quick()), result.study))
    assert result.information == pytest.approx(together.information)
    assert (keys["subjects_so_far"], keys["subjects_to_come"]) == (12, 24)
    assert "24 subjects still to come, which makes 36 in all" in result.conclusion()
    assert "With all 36 subjects" in result.conclusion()
    assert pickle.loads(pickle.dumps(result)).to_dict() == keys


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_the_criterion_is_the_mean_over_draws_with_the_first_stage_at_each(data, criterion):
    study = quick().replace(derived={"half_life": "0.693 * V / CL"})
    study = quick(study, parameters=["KA", "half_life"] if criterion == "A" else [])
    found = ad.interim(study, data, criterion=criterion, jobs=1)
    whole = both_stages(first_stage(study), found.study)
    draws = drawn_values(found.study.optimize.uncertainty, domains_of(whole.model), 4, 0, "")
    at_draws = [ad.evaluate(whole.with_values(values)) for values in draws]
    if criterion == "D":
        expected = np.mean([precision.log_det for precision in at_draws])
    else:
        squares = [(each.rse["KA"] ** 2 + each.derived["rse"]["half_life"] ** 2) / 2 for each in at_draws]
        expected = np.exp(np.mean(np.log(squares)) / 2)
    assert found.measure[1] == pytest.approx(expected, rel=1e-6)


def test_the_draws_have_the_errors_of_the_first_stage_where_it_determines_everything():
    first = first_stage(quick(), samples=[0.3, 1, 3, 6, 12, 24, 48]).with_arm(subjects=40)
    found = ad.interim(quick(), ad.simulate(first), jobs=1)
    assert not found.knowledge.weak
    assert found.study.model.values == found.so_far.study.model.values
    expected = ad.evaluate(first.replace(model=found.study.model)).uncertainty.errors
    assert found.study.optimize.uncertainty.se == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("times", "seed", "gain"), [([8, 12, 24], 2, 1.1), thorough([48, 72, 96], 2, 1.2), thorough([4], 3, 1.0)]
)
def test_a_first_stage_that_misses_the_absorption_still_gives_a_better_design(times, seed, gain):
    """A design at these fits' own estimates is far worse than the one that is optimal for the guess."""
    planned = quick(draws=16).with_arm(samples=[0.345, 5.05, 12.6, 66.2])
    first = first_stage(planned, samples=times)
    found = ad.interim(planned, ad.simulate(first, seed=seed), jobs=1)
    assert "KA" in found.to_dict()["hardly_determined"]
    assert "hardly determine" in found.conclusion()
    assert 0.3 < found.study.model.values["KA"] < 3
    before, after = (both_stages(first, first.replace(arms=rest.arms)) for rest in (planned, found.study))
    assert ad.evaluate(after).d_criterion > gain * ad.evaluate(before).d_criterion


@pytest.mark.thorough
def test_missed_samples_give_no_information(data):
    records = data.to_frame().reset_index()
    found = ad.interim(quick(), records[records["TIME"] != 4], jobs=1)
    blanked = records.astype({"DV": object})
    blanked.loc[blanked["TIME"] == 4, "DV"] = None
    expected = ad.evaluate(
        found.study.replace(arms=first_stage(quick(), samples=[0.5, 24, 72]).arms, optimize={})
    )
    assert found.prior == pytest.approx(expected.information)
    assert ad.interim(quick(), blanked, jobs=1).prior == pytest.approx(found.prior, rel=1e-3)


@pytest.mark.thorough
def test_means_and_sds_count_as_their_fit_says():
    first = first_stage(quick(), samples=[0.3, 0.6, 1, 2, 3, 6, 9, 12, 24, 48]).with_arm(subjects=2000)
    table = ad.simulate(first, aggregate=True).data
    (summary,) = table.summaries
    marginal = type(table)((type(summary)(**vars(summary) | {"covariance": None}),))
    found = ad.interim(quick(), marginal, jobs=1)
    by_prior = np.sqrt(np.linalg.inv(found.prior).diagonal())
    assert by_prior[:3] == pytest.approx(found.so_far.uncertainty.errors[:3], rel=0.15)
    assert np.linalg.slogdet(found.prior)[1] < np.linalg.slogdet(ad.interim(quick(), table, jobs=1).prior)[1]


def test_the_saved_study_keeps_the_first_stage_and_the_next_interim_counts_it_once(data, result, tmp_path):
    path = tmp_path / "next.toml"
    ad.interim(quick(), data, out=path, jobs=1)
    assert column(ad.evaluate(path), "se") == pytest.approx(column(result, "se"), rel=1e-6)
    again = ad.interim(path, data, jobs=1)
    assert len(again.study.optimize.prior) == 1
    assert warned(again, "no subject counts twice")


def test_the_saved_first_stage_keeps_its_relative_errors_at_other_values(result):
    """Scaling CL, V and the dose together changes no concentration, and so no relative error."""
    values = result.study.model.values
    scaled = result.study.with_values({"CL": 3 * values["CL"], "V": 3 * values["V"]}).with_arm(amount=300)
    found = ad.evaluate(scaled)
    assert column(found, "rse") == pytest.approx(column(result, "rse"), rel=1e-6)
    assert warned(found, "relative errors are taken to hold")


def test_another_prior_adds_up_and_a_fit_of_the_same_data_is_suspected(data, result):
    found = ad.interim(quick(prior=result.so_far), data, jobs=1)
    assert found.prior == pytest.approx(result.prior + np.linalg.inv(result.so_far.uncertainty.covariance))
    assert warned(found, "count twice")


def test_a_stated_uncertainty_stays_for_a_constant_and_gives_way_for_an_estimate(data):
    study = quick(uncertainty={"KA": {"sd": 0.2}, "CL": {"rse": 80}})
    study = study.replace(model=study.model.replace(parameters={**study.model.parameters, "KA": 1}))
    found = ad.interim(study, data, jobs=1)
    drawn = found.study.optimize.uncertainty
    errors = dict(zip(drawn.names, drawn.se, strict=True))
    assert errors["KA"] == pytest.approx(0.2, rel=0.01)
    assert errors["CL"] < 0.2 * found.study.model.values["CL"]
    assert warned(found, "plays no part for CL")


def test_the_fit_takes_the_place_of_a_generator(data, result, tmp_path):
    study = quick().replace(generator=quick().model)
    found = ad.interim(study, data, jobs=1)
    assert found.study.arms == result.study.arms
    assert warned(found, "generator plays no part in `interim`")
    with pytest.raises(ad.InputError, match=r"scenarios\[1\]\.values.*generator.*interim"):
        ad.interim(quick(study, scenarios=[{"values": {"CL": 1}}]), data)
    ad.save(study, tmp_path / "own.toml")
    with pytest.raises(ad.InputError, match="would lose it"):
        ad.interim(tmp_path / "own.toml", data, out=tmp_path / "own.toml")


def test_the_uncertainty_of_a_generators_values_goes_with_it(data, result, tmp_path):
    model = quick().model
    generator = model.replace(
        equations=model.equations.replace("CL * cp", "CL * FU * cp"), parameters={**model.parameters, "FU": 1}
    )
    study = quick(criterion="ED", uncertainty={"FU": {"rse": 30}})
    found = ad.interim(study.replace(generator=generator, reference={"CL": 2}), data, jobs=1)
    assert found.study.arms == result.study.arms
    assert warned(found, "optimize.uncertainty is of the generator's values")
    ad.save(found.study, tmp_path / "next.toml")
    assert not ad.load(tmp_path / "next.toml").reference


@pytest.mark.thorough
def test_a_scenario_that_is_only_a_model_needs_no_generator(data):
    study = quick(scenarios=[quick().model.with_values({"KA": 2})])
    with_generator = ad.interim(study.replace(generator=study.model), data, jobs=1)
    assert with_generator.study.arms == ad.interim(study, data, jobs=1).study.arms


def test_an_unknown_estimator_is_named_by_its_own_option(data):
    with pytest.raises(ad.InputError, match=r"^fit_method: There is no method"):
        ad.interim(quick(), data, fit_method="focie")


@pytest.mark.thorough
def test_the_model_of_a_scenario_is_fitted_too_with_its_own_covariates():
    study = quick().with_arm(covariates={"WT": 70})
    other = study.model.replace(
        equations=TWO_COMPARTMENTS, parameters={**study.model.parameters, "Q": 0.2, "VP": 5}
    )
    records = ad.simulate(first_stage(study), seed=1).to_frame().reset_index().assign(WT=35)
    found = ad.interim(quick(study, scenarios=[other, {"values": {"KA": 3}}]), records, jobs=1)
    fitted, by_values = found.study.optimize.scenarios
    assert fitted.values["CL"] == pytest.approx(2 * found.study.model.values["CL"], rel=0.2)
    assert by_values.values == {"KA": 3}
    assert len(found.to_dict()["scenarios"]) == 3


def test_ctrl_c_gives_the_fit_and_the_best_design_so_far(data, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Searcher, "run", interrupt)
    found = ad.interim(quick(), data, jobs=1)
    assert found.interrupted
    assert found.so_far.converged


def test_the_command_line_saves_everything_but_never_over_the_data(tmp_path):
    ad.save(quick(), tmp_path / "study.toml")
    ad.simulate(first_stage(quick()), out=tmp_path / "so_far.csv")
    records = (tmp_path / "so_far.csv").read_text()
    for option in (["--out", "so_far.csv"], ["--csv", "."]):
        assert run_cli("interim", "study.toml", "so_far.csv", *option, cwd=tmp_path).returncode != 0
    assert (tmp_path / "so_far.csv").read_text() == records
    done = run_cli(
        "interim",
        "study.toml",
        "so_far.csv",
        "--json",
        "--csv",
        "tables",
        "--out",
        "study.toml",
        "--jobs",
        1,
        cwd=tmp_path,
    )
    assert json.loads(done.stdout)["so_far"]["subjects"] == FIRST
    assert (tmp_path / "tables" / "so_far.csv").exists()
    assert ad.load(tmp_path / "study.toml").optimize.criterion == "ED"


@pytest.mark.thorough
def test_the_report_shows_the_design_and_the_fit(result):
    page = result.to_html()
    assert "The data so far. Visual predictive check" in page
    assert "After the 12 subjects so far" in page
