"""`sample_size(within=...)`: the chance that the 95% interval lies within multiples of the estimate."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, example, expected, run_cli

import aggdesign as ad
from aggdesign.assess.truth import pseudo_true
from aggdesign.core.warnings import WarningKind
from aggdesign.errors import InputError
from aggdesign.questions.sample_size import ingredients, simulated, within

WITHIN = (0.6, 1.4)
HALF_WIDTH = math.log(1.4)
BOLUS = "d/dt(central) = -CL * cp\ncp = central / V"
RICH = [0.5, 1, 2, 4, 8, 12, 18, 24]


@pytest.fixture
def few_subjects(monkeypatch):
    """With rich data all subjects give the same information, so a few stand for them."""
    monkeypatch.setattr(ingredients, "_MOST_IN_AN_ARM", 16)


def rich(sd=0.5, subjects=6, **tables):
    study = example("precision").with_values({"iiv_var.CL": sd**2}).with_arms(subjects=subjects)
    return study.replace(**tables)


def closed_form(sd, subjects, half_width=HALF_WIDTH, df=None, divisor=None):
    """P(t S / √N ≤ half_width), where divisor × S² / sd² is chi-square. Wang et al. have N - 1 for both."""
    df = df or subjects - 1
    limit = (half_width / stats.t.ppf(0.975, df) / sd) ** 2 * subjects
    return stats.chi2.cdf(limit * (divisor or df), df)


def two_bands(sizes=(6, 6), shared=False, **tables):
    """Rich data. The bands share the variance of CL, and may share its typical value."""
    parameters = {"CLS": {"value": 4, "iiv_sd": 0.5}, "V": {"value": 30, "iiv_sd": 0.2}}
    if not shared:
        parameters["RATIO"] = {"value": 0.7}
    clearance = "CL = CLS * 0.7^YOUNG\n" if shared else "CL = CLS * RATIO^YOUNG\n"
    model = {"equations": clearance + BOLUS, "parameters": parameters, "outputs": {"cp": {"prop_sd": 0.02}}}
    arms = [
        {
            "name": name,
            "subjects": size,
            "covariates": {"YOUNG": young},
            "doses": [{"amount": 100, "to": "central"}],
            "samples": {"cp": RICH},
        }
        for name, young, size in zip(("Young", "Old"), (1, 0), sizes, strict=True)
    ]
    derived = {"CL_young": {"of": "CL", "arm": "Young"}, "CL_old": {"of": "CL", "arm": 2}}
    return ad.Study(model=model, arms=arms, derived=derived, **tables)


def band_chance(own, total):
    """A mean of `own` subjects, with a variance that maximum likelihood pools over two bands."""
    limit = (HALF_WIDTH / stats.t.ppf(0.975, total - 2) / 0.5) ** 2 * own
    return stats.chi2.cdf(limit * total, total - 2)


def counted_in_sse(study, name, df, trials):
    outcome = ad.sse(study, "focei", trials, jobs=1, resamples=100).outcome
    part = outcome.derived if name in study.derived else outcome
    column = part.names.index(name)
    errors = part.replicates.errors[:, column] / np.abs(part.replicates.estimates[:, column])
    return (stats.t.ppf(0.975, df) * errors <= HALF_WIDTH).mean()


def test_the_published_table(few_subjects):
    for sd, subjects in expected("trials/precision")["subjects_by_sd_of_log"].items():
        answer = ad.sample_size(rich(float(sd)), within=WITHIN, power=0.8)
        assert answer.intervals["unbiased"]["subjects_needed"] in (
            subjects,
            subjects + 1,
        )  # 0.6 is a near tie
        assert answer.subjects in (subjects - 1, subjects)


def test_rich_data_give_the_closed_forms_at_any_limits(few_subjects):
    rng = np.random.default_rng(3)
    for _ in range(5):
        sd, low, high, power = rng.uniform([0.25, 0.5, 1.15, 0.3], [0.7, 0.85, 1.6, 0.95]).tolist()
        half_width = min(-math.log(low), math.log(high))
        answer = ad.sample_size(rich(sd, 12), parameters=["CL"], within=(low, high), power=power)
        size = answer.subjects
        assert answer.parameters["CL"]["df"] == size - 1
        assert answer.power == pytest.approx(closed_form(sd, size, half_width, divisor=size), abs=0.003)
        assert answer.power_now == pytest.approx(closed_form(sd, 12, half_width, divisor=12), abs=0.003)
        assert closed_form(sd, size - 1, half_width, divisor=size - 1) < power <= answer.power
        by_interval = {name: row["power"] for name, row in answer.intervals.items()}
        assert by_interval["unbiased"] == pytest.approx(closed_form(sd, size, half_width), abs=0.003)
        normal = stats.chi2.cdf((half_width * size / 1.96 / sd) ** 2, size - 1)
        assert by_interval["normal"] == pytest.approx(normal, abs=0.003)


def test_independent_quantities_multiply_and_one_variance_does_not(few_subjects):
    study = rich(0.5, derived={"exposure": "100 / CL"}).with_values({"iiv_var.V": 0.25})
    apart = ad.sample_size(study, parameters=["CL", "V"], within=WITHIN)
    assert apart.power_together == pytest.approx(apart.power**2, abs=0.01)
    alike = ad.sample_size(study, parameters=["CL", "exposure"], within=WITHIN)
    assert alike.power_together == pytest.approx(alike.power, abs=0.005)


def test_bands_with_values_of_their_own_share_only_the_variance(few_subjects):
    answer = ad.sample_size(two_bands((4, 12)), within=WITHIN)
    assert answer.quantities == ["CL_young", "CL_old"]
    young, old = answer.bands
    assert (young["arm"], old["arm"]) == ("Young", "Old")
    assert young["power_now"] == pytest.approx(band_chance(4, 16), abs=0.005)
    assert old["power_now"] == pytest.approx(band_chance(12, 16), abs=0.005)
    least = next(size for size in range(3, 30) if band_chance(size, 2 * size) >= 0.8)
    assert [young["subjects"], old["subjects"]] == [least, least]
    assert young["own_share"] == pytest.approx(1, abs=0.01)
    assert answer.subjects > 2 * least  # The study's own proportions waste subjects on the old.


def test_bands_that_share_a_value_borrow_by_their_numbers(few_subjects):
    answer = ad.sample_size(two_bands(shared=True), within=WITHIN)
    sizes = [band["subjects"] for band in answer.bands]
    assert sorted(sizes) == [6, 7]  # as one arm needs 13
    assert [band["own_share"] for band in answer.bands] == pytest.approx(np.divide(sizes, 13), abs=0.01)
    assert "has only 46% of its precision from its own subjects" in answer.conclusion()


def test_a_prior_adds_its_information(few_subjects):
    study = rich(optimize={"prior": [str(EXAMPLES / "precision.toml")]})
    answer = ad.sample_size(study, parameters=["CL"], within=(0.7, 1.3))
    # The prior's 6 subjects give a fixed precision. The study's own variance is estimated, with their help.
    size = answer.subjects
    allowed = (stats.t.ppf(0.975, answer.parameters["CL"]["df"]) * 0.5 / math.log(1.3)) ** 2 - 6
    variances = (6 + stats.chi2.rvs(size, size=10**5, random_state=0) - size / (size + 6)) / (size + 6)
    assert answer.power == pytest.approx((size / variances >= allowed).mean(), abs=0.05)
    assert "together with the prior" in answer.conclusion()
    with pytest.raises(InputError, match=r"replicates cannot be used with optimize\.prior"):
        ad.sample_size(study, within=WITHIN, replicates=10)


def test_an_rse_and_an_interval_must_both_be_met(few_subjects):
    strict = ad.sample_size(rich(), rse=10, within=WITHIN)
    assert strict.subjects == ad.sample_size(rich(), rse=10).subjects == 26
    assert strict.power == pytest.approx(closed_form(0.5, 26, divisor=26), abs=1e-4)
    lax = ad.sample_size(rich(), targets={"CL": 30}, within=WITHIN)
    assert lax.subjects == lax.parameters["CL"]["subjects_needed"] == 13
    assert lax.parameters["CL"]["rse"] == pytest.approx(50 / math.sqrt(13), rel=0.002)


def test_clearances_and_volumes_count_by_default(few_subjects):
    assert ad.sample_size(example("warfarin"), within=WITHIN).quantities == ["CL", "V"]
    model = rich().model.replace(
        equations="d/dt(central) = -K * central\ncp = central / V",
        parameters={"K": {"value": 0.1, "iiv_sd": 0.3}, "V": {"value": 30, "iiv_sd": 0.2}},
    )
    assert ad.sample_size(rich(model=model), within=WITHIN).quantities == ["K", "V"]


def test_a_negative_normal_parameter_moves_its_own_relative_error(few_subjects):
    """Its estimate is a normal mean, so the chance is that of a noncentral t."""
    model = rich().model.replace(
        equations="CL = 20 * exp(B)\n" + BOLUS,
        parameters={
            "B": {"value": -1.6, "iiv_sd": 0.7, "distribution": "normal"},
            "V": {"value": 30, "iiv_sd": 0.2},
        },
    )
    answer = ad.sample_size(rich(model=model), parameters=["B"], within=WITHIN)
    size = answer.subjects
    least_t = stats.t.ppf(0.975, size - 1) / HALF_WIDTH * math.sqrt((size - 1) / size)
    assert answer.power == pytest.approx(stats.nct.sf(least_t, size - 1, 1.6 / 0.7 * size**0.5), abs=0.01)
    with pytest.raises(InputError, match="B is 0, so no interval"):
        ad.sample_size(rich(model=model).with_values({"B": 0}), parameters=["B"], within=WITHIN)


def test_simulated_trials_are_those_of_sse(few_subjects):
    answer = ad.sample_size(rich(), within=WITHIN, power=0.5, replicates=40, jobs=1)
    counted = counted_in_sse(rich(subjects=answer.subjects), "CL", answer.subjects - 1, 40)
    of_trials = answer.simulated
    assert 0.2 < counted < 0.8
    assert of_trials["power"] == of_trials["quantities"]["CL"]["power"] == counted
    interval = stats.binomtest(round(40 * counted), 40).proportion_ci()
    assert of_trials["power_interval"] == pytest.approx(tuple(interval))


def test_a_simulation_corrects_the_size_for_another_estimator(few_subjects):
    """On rich data the full information of `fo` reports far smaller errors than `focei` does."""
    answer = ad.sample_size(rich(), within=WITHIN, method="fo", replicates=20, jobs=1)
    assert answer.simulated["method"] == "fo"
    assert answer.simulated["subjects"] < answer.subjects
    warnings = ad.sample_size(rich(), within=WITHIN, method="fo").warnings
    assert any("One by fo reports other standard errors" in warning for warning in warnings)


def test_the_conclusion_gives_the_closed_forms_size(few_subjects):
    larger = ad.sample_size(rich(0.5), within=WITHIN).conclusion()
    assert f"regulators use, the chance is {closed_form(0.5, 13):.2f}: plan for 14 subjects" in larger
    assert "which is enough too" in ad.sample_size(rich(0.3), within=WITHIN).conclusion()


@pytest.mark.thorough
def test_a_poor_formula_gives_way_to_trials_of_the_sizes_that_are_stated(few_subjects, monkeypatch):
    monkeypatch.setattr(within, "_USUAL_REPLICATES", 60)
    for module in (within, simulated):
        monkeypatch.setattr(module, "FEWEST_TO_CORRECT", 30)
    study = rich(subjects=12).with_values({"prop_var.cp": 0.04}).with_arms(samples={"cp": [1, 12]})
    answer = ad.sample_size(study, parameters=["CL"], within=WITHIN, jobs=1)
    assert (answer.basis, answer.simulated["replicates"]) == ("simulated", 60)
    assert answer.simulated["simulated_arms"] == answer.arms
    assert answer.power == pytest.approx(answer.simulated["power"])
    assert answer.power_now == pytest.approx(counted_in_sse(study, "CL", 11, 60))
    assert "taken from simulated trials" in answer.conclusion()


def test_costly_trials_are_not_simulated_unasked(few_subjects, monkeypatch):
    monkeypatch.setattr(simulated, "fit_trials", None)
    doses = [{"amount": 100, "to": "central", "time": 24 * day} for day in range(800)]
    answer = ad.sample_size(rich().with_arms(doses=doses, samples={"cp": [1, 19190]}), within=WITHIN)
    assert answer.subjects < 50
    assert "Check the answer with --replicates" in answer.warnings[0]


def test_a_poor_formula_that_stands_is_warned_of(few_subjects):
    sparse = ad.sample_size(rich().with_arms(samples={"cp": [1, 12]}), within=(0.95, 1.05))
    assert sparse.subjects > 200
    assert [warning.kind for warning in sparse.warnings] == [WarningKind.APPROXIMATION]
    assert not ad.sample_size(rich(), within=WITHIN).warnings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"within": (60, 140)}, "write --within 0.6,1.4"),
        ({"within": (1.4, 0.6)}, "No interval can lie within 1.4 and 0.6"),
        ({"within": (0, 1.4)}, "0 times the estimate is no limit"),
        ({"within": (0.999999, 1.4)}, "Even 10,000,000 subjects"),
        ({"rse": 10, "power": 0.8}, "power is only for within"),
        ({"rse": 10, "replicates": 100}, "replicates is only for within"),
        ({"within": WITHIN, "fim": "full"}, "fim cannot be full"),
        ({"within": WITHIN, "parameters": ["Cl"]}, "Did you mean 'CL'"),
    ],
)
def test_refusals(arguments, message, few_subjects):
    with pytest.raises(InputError, match=message):
        ad.sample_size(rich(), **arguments)


def test_the_command_line_and_the_table_agree(few_subjects):
    done = run_cli(
        "sample-size", str(EXAMPLES / "precision.toml"), "--within=0.7,1.5", "--power=0.9", "--json"
    )
    by_table = ad.sample_size(rich(questions={"sample_size": {"within": [0.7, 1.5], "power": 0.9}}))
    least = next(size for size in range(3, 30) if closed_form(0.5, size, -math.log(0.7), divisor=size) >= 0.9)
    assert json.loads(done.stdout)["subjects"] == by_table.subjects == least


@pytest.mark.thorough
def test_a_sparse_paediatric_design_against_simulated_trials():
    study = example("paediatric")
    stated = ad.sample_size(study, within=WITHIN).to_dict()["derived"]["CL_infant"]["power_now"]
    assert 0.3 < stated < 0.9
    assert stated == pytest.approx(counted_in_sse(study, "CL_infant", 22, 600), abs=0.05)


@pytest.mark.thorough
def test_under_a_generator_the_variability_is_the_generators(few_subjects, monkeypatch):
    monkeypatch.setattr(pseudo_true, "STARTS", 1)
    model = rich(0.7).model
    generator = {"equations": BOLUS, "parameters": model.parameters, "outputs": model.outputs}
    answer = ad.sample_size(rich(0.2, generator=generator), within=WITHIN, jobs=1)
    assert answer.power == pytest.approx(closed_form(0.7, answer.subjects, divisor=answer.subjects), abs=0.02)
    assert "to the generator's data" in answer.conclusion()
