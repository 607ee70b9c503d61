"""The plots and the clinic's words for responses, counts, scores and events."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

import aggdesign as ad
from aggdesign.assess.outcome_bands import Outcomes
from aggdesign.estimate.predictive.events import event_checks
from aggdesign.estimate.predictive.groups import groups_of
from aggdesign.estimate.predictive.intervals import mean_interval
from aggdesign.estimate.predictive.outcomes import _bins, outcome_checks
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.conditional.observations import Observations
from aggdesign.population.population import Population
from aggdesign.report.clinic.summary import clinical_summary
from aggdesign.report.plots import plots_of
from aggdesign.report.plots.performance import _Box, _draw_box
from aggdesign.report.plots.style import new_figure
from aggdesign.study.datasets import IndividualData
from aggdesign.study.design.schedule import SampleEvent, Schedule

OUTCOMES = Path(__file__).parents[2] / "examples" / "outcomes"
FRAILTY = """
[model]
equations = "event = H"
parameters.H = {{ value = 0.1, iiv_var = 1 }}
outputs.event = {{ distribution = "hazard", {keys} }}
[[arms]]
subjects = 200
samples.event = [2, 5, 10]
"""


def followed(tmp_path, keys):
    path = tmp_path / "study.toml"
    path.write_text(FRAILTY.format(keys=keys))
    return ad.load(path)


def over_normal(function, variance):
    return integrate.quad(lambda z: function(z * variance**0.5) * stats.norm.pdf(z), -9, 9)[0]


def observations(study, data):
    population = Population(study.model)
    return Observations(population, [data]), population.theta


def histories(times, events):
    schedules = tuple(Schedule((SampleEvent(time, "event", 0),)) for time in times.tolist())
    return IndividualData(schedules, np.arange(len(times)), 1.0 * events[:, None])


def test_a_proportion_is_the_mean_over_subjects_and_its_interval_is_binomial():
    study = ad.load(OUTCOMES / "binary.toml")
    outcomes = Outcomes(study, study.arms[1], "response", np.array([6.0]))
    chance = over_normal(lambda eta: special.expit(-0.2 + eta), 0.5 + 0.03 * 15**2)
    assert outcomes.means() == pytest.approx([chance], abs=2e-3)
    assert 100 * outcomes.intervals([0], [100])[0] == pytest.approx(
        stats.binom.interval(0.95, 100, chance), abs=1.1
    )


def test_the_interval_of_a_mean_count_is_that_of_simulated_groups():
    study = ad.load(OUTCOMES / "counts.toml")
    outcomes = Outcomes(study, study.arms[0], "seizures", np.array([0.0]))
    rng = np.random.default_rng(1)
    for size in (5, 60):
        means = rng.poisson(rng.lognormal(np.log(2.5), 0.3, (20_000, size))).mean(axis=1)
        assert outcomes.intervals([0], [size])[0] == pytest.approx(
            np.quantile(means, [0.025, 0.975]), abs=1.5 / size
        )


def test_the_chances_of_categories_are_those_of_the_population():
    study = ad.load(OUTCOMES / "ordered.toml")
    at_least = [over_normal(lambda eta, cut=cut: special.expit(1 - cut + eta), 2) for cut in (0, 1.5, 3.5)]
    chances = Outcomes(study, study.arms[0], "pain", np.array([2.0])).chances(4)
    assert chances[0] == pytest.approx(-np.diff([1, *at_least, 0]), abs=2e-3)


def test_a_designs_survival_allows_for_frailty(tmp_path):
    study = followed(tmp_path, "repeated = false")
    outcomes = Outcomes(study, study.arms[0], "event", np.array([0.0, 10.0]))
    survival = over_normal(lambda eta: np.exp(-np.exp(eta)), 1)
    assert outcomes.means() == pytest.approx([1, survival], abs=2e-3)
    assert 200 * outcomes.intervals([1], [200])[0] == pytest.approx(
        stats.binom.interval(0.95, 200, survival), abs=1.1
    )


@pytest.mark.parametrize(("events", "size"), [(0, 20), (7, 20), (40, 40)])
def test_an_observed_proportion_has_wilsons_interval(events, size):
    share = events / size
    expected = stats.binomtest(events, size).proportion_ci(method="wilson")
    assert mean_interval(share, (share * (1 - share) / size) ** 0.5, size, 1) == pytest.approx(
        expected, abs=1e-6
    )


def test_kaplan_meier_and_its_band_heed_each_subjects_follow_up(tmp_path):
    rng = np.random.default_rng(3)
    ends = rng.uniform(1, 12, 300)

    def trial():
        times = rng.exponential(10 / rng.lognormal(0, 1, len(ends)))
        return np.minimum(times, ends), times < ends

    def estimate(times, events):
        return stats.ecdf(stats.CensoredData.right_censored(times, ~events)).sf

    real = trial()
    (check,) = event_checks(*observations(followed(tmp_path, "repeated = false"), histories(*real)), 0)
    assert check.observed == pytest.approx(estimate(*real).evaluate(check.times))
    assert check.censored.sum() == (~real[1]).sum()

    places = np.searchsorted(check.steps, [2, 6, 10])
    trials = [estimate(*trial()).evaluate(check.steps[places]) for _ in range(600)]
    assert check.expected[places] == pytest.approx(np.mean(trials, axis=0), abs=0.008)
    assert check.simulated[places] == pytest.approx(np.quantile(trials, [0.025, 0.975], axis=0).T, abs=0.025)


def test_events_seen_at_visits_have_a_band_at_each_visit(tmp_path):
    study = followed(tmp_path, 'seen = "at-samples"')
    data = TrialSimulator(study).draw(np.random.default_rng(0))
    (check,) = event_checks(*observations(study, data), 0)
    survival = np.array([over_normal(lambda eta, t=t: np.exp(-0.1 * t * np.exp(eta)), 1) for t in (2, 5, 10)])
    assert check.steps.tolist() == [0, 2, 5, 10]
    assert check.observed[1:] == pytest.approx(1 - np.nansum(data.values, axis=0).cumsum() / 200)
    assert check.expected[1:] == pytest.approx(survival, abs=0.008)
    assert (
        pytest.approx(np.array(stats.binom.interval(0.95, 200, survival)) / 200, abs=0.02)
        == check.simulated[1:].T
    )


@pytest.mark.parametrize("seen", [pytest.param("exactly", marks=pytest.mark.thorough), "at-samples"])
def test_repeated_events_are_summed_over_those_still_followed(tmp_path, seen):
    study = followed(tmp_path, f'repeated = true, seen = "{seen}"')
    short = study.arms[0].with_samples({"event": (2.0,)})
    study = study.unchecked(arms=(study.arms[0], short))
    data = TrialSimulator(study).draw(np.random.default_rng(0))
    own, theta = observations(study, data)
    (check,) = event_checks(own, theta, 0)
    is_early = own.samples.times[own.schedule_of] <= 2
    total = np.nansum(own.values[is_early]) / 400 + np.nansum(own.values[~is_early]) / 200
    assert check.observed[-1] == pytest.approx(total)

    rng = np.random.default_rng(1)
    rates = rng.lognormal(np.log(0.1), 1, (2000, 400))
    totals = rng.poisson(2 * rates.sum(axis=1)) / 400 + rng.poisson(8 * rates[:, :200].sum(axis=1)) / 200
    assert check.simulated[-1] == pytest.approx(np.quantile(totals, [0.025, 0.975]), abs=0.09)


def test_responses_are_checked_by_treatment():
    study = ad.load(OUTCOMES / "binary.toml")
    data = TrialSimulator(study).draw(np.random.default_rng(0))
    own, theta = observations(study, data)
    placebo, drug = outcome_checks(own, theta, 0, groups=groups_of(own))
    assert (placebo.group, drug.group) == ("TRT = 0", "TRT = 1")
    assert drug.means == pytest.approx(data.values[100:].mean(axis=0))
    chance = over_normal(lambda eta: special.expit(-2 + 1.44 + eta), 0.5 + 0.03 * 144)
    assert 100 * placebo.simulated_means[-1] == pytest.approx(
        stats.binom.interval(0.95, 100, chance), abs=2.1
    )


def test_the_main_plot_of_a_fit_suits_its_output():
    study = ad.load(OUTCOMES / "survival.toml")
    fit = ad.fit(study, ad.simulate(study), jobs=1)
    _, *others = plots_of(fit).values()
    assert not any(draw(fit) for draw in others)
    assert [axes.get_title() for axes in fit.plot().axes] == [
        "TRT = 0, 150 subjects",
        "TRT = 1, 150 subjects",
    ]


def test_dose_finding_has_one_curve_with_the_groups_on_it():
    result = ad.evaluate(OUTCOMES / "dose-finding.toml")
    (axes,) = result.plot().axes
    assert [text.get_text() for text in axes.texts] == ["20: n = 40", "70: n = 40"]
    doses, chances = axes.lines[0].get_data()
    assert chances == pytest.approx(special.expit((doses - 50) / 10))
    assert (
        clinical_summary(result)
        .groups[0]
        .text.startswith("40 subjects, each with 1 assessment of response, at dose 20.")
    )


def test_the_clinic_is_told_of_follow_up_and_not_of_samples():
    page = clinical_summary(ad.evaluate(OUTCOMES / "survival.toml"))
    assert "each with follow-up for event over 365 days." in page.headline
    assert page.schedule.rows[0][-1] == "event: end of follow-up"
    assert "sampl" not in repr(page).lower()


def test_the_interval_of_a_derived_probability_stays_below_one():
    study = ad.load(OUTCOMES / "dose-finding.toml").replace(derived={"high": "at(response, 90)"})
    high = clinical_summary(ad.evaluate(study)).estimates[0]
    assert float(high.value) < float(high.interval.split()[-1]) < 1


def test_a_few_wild_trials_do_not_stretch_the_axis_of_errors():
    axes = new_figure(1, 1)[1][0, 0]
    _draw_box(axes, _Box(-20, -5, 0, 5, 20, 7500), 0, 0.5, {"edgecolor": "black"})
    assert axes.dataLim.x1 == 20
    assert [text.get_text() for text in axes.texts] == ["mean 7,500"]


def test_visits_at_irregular_times_each_get_one_bin():
    planned = np.array([0, 1, 2, 3, 6, 9, 12])
    times = planned + np.random.default_rng(0).uniform(0, 0.4, (50, 7))
    bins = _bins(times.ravel(), np.arange(50).repeat(7))
    assert np.array_equal(bins, np.tile(np.eye(7, dtype=bool), 50))
