"""A limit of quantification under a generator."""

import numpy as np
import pytest
from generator_support import oral_arm, oral_study
from scipy.stats import norm

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.checks.linearisation_bias import bad_biases
from aggdesign.assess.trials import population_of
from aggdesign.generators.expected import expected_data
from aggdesign.generators.quantified import by_quantified
from aggdesign.generators.trial import TrialSimulator
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.methods.first_order import FO
from aggdesign.study.datasets import Summary

ARMS = [oral_arm([0.5, 2, 8, 24, 36])]
LLOQ = 0.15


def relative_errors(study, **options):
    return ad.evaluate(study, jobs=1, **options).uncertainty.relative_errors


@pytest.mark.parametrize("fim", ["full", "block"])
@pytest.mark.parametrize("limits", [(LLOQ, None), (None, LLOQ), (LLOQ / 10, LLOQ), (LLOQ, LLOQ / 10)])
def test_a_generator_equal_to_the_model_gives_the_errors_of_the_model_alone(fim, limits):
    alone = relative_errors(oral_study(ARMS, LLOQ, has_generator=False), fim=fim)
    unlimited = relative_errors(oral_study(ARMS, has_generator=False), fim=fim)
    assert (alone / unlimited).max() > 1.4
    assert relative_errors(oral_study(ARMS, *limits), fim=fim) == pytest.approx(alone, rel=0.05)


def test_a_limit_far_below_the_data_changes_nothing():
    assert relative_errors(oral_study(ARMS, 1e-12)).tolist() == relative_errors(oral_study(ARMS)).tolist()


def test_a_design_wholly_below_the_limit_is_refused():
    with pytest.raises(ad.InputError, match="Every sample is expected to be below lloq"):
        ad.evaluate(oral_study(ARMS, None, 1000), jobs=1)


@pytest.mark.parametrize("seed", range(5))
def test_each_sample_keeps_its_share_of_the_subjects(seed):
    chances = np.random.default_rng(seed).choice([0, 0.2, 0.35, 0.9, 1], 7)
    summaries = by_quantified(Summary("", 50, None, np.ones(7), np.ones(7), np.eye(7)), chances)
    assert sum(part.subjects * ~np.isnan(part.mean) for part in summaries) == pytest.approx(50 * chances)


def linear_study(subjects):
    """Its observations are normal, with means 3, 2, 1 and 0 and a variance of 0.25 + 0.09."""
    model = {
        "equations": "y = A - B * t",
        "parameters": {"A": {"value": 3, "iiv_sd": 0.5, "distribution": "normal"}, "B": {"value": 1}},
        "outputs": {"y": {"add_sd": 0.3}},
    }
    generator = {**model, "outputs": {"y": {"add_sd": 0.3, "lloq": 1.0}}}
    return ad.Study(model, [{"subjects": subjects, "samples": {"y": [0, 1, 2, 3]}}], generator=generator)


def test_the_shares_quantified_are_those_of_the_normal_distribution():
    summaries = expected_data(as_study(linear_study(100)), censored=True).data.summaries
    quantified = sum(part.subjects * ~np.isnan(part.mean) for part in summaries)
    assert quantified == pytest.approx(100 * norm.sf(1.0, [3, 2, 1, 0], 0.34**0.5), abs=0.1)


@pytest.mark.parametrize("method", ["fo", "aggregate-gh"])
def test_trials_with_censored_values_are_fitted_without_bias(method):
    """Leaving those values out would lower B by several standard errors."""
    trials = 30
    found = ad.sse(linear_study(100), method=method, replicates=trials, jobs=1).to_dict()["parameters"]
    for name, true in {"A": 3, "B": 1, "iiv_var.A": 0.25, "add_var.y": 0.09}.items():
        assert abs(found[name]["mean"] - true) < 3.5 * found[name]["sd"] / trials**0.5


def test_the_scores_of_censored_subjects_add_up_to_the_gradient():
    study = as_study(oral_study([*ARMS, oral_arm([1, 20])], None, LLOQ))
    trial = TrialSimulator(study).draw(np.random.default_rng(0))
    population = population_of(study)
    objective = FO.objective(population, FO.data_from(study.model, trial), Integration())
    scores = objective.scores(population.theta, trial)
    assert scores.sum(axis=0) == pytest.approx(objective(population.theta).gradient)


@pytest.mark.thorough
def test_predict_agrees_with_simulated_trials():
    study = linear_study(100)
    predicted = ad.predict(study, method="fo", jobs=1).to_dict()["parameters"]
    simulated = ad.sse(study, method="fo", replicates=200, jobs=1).to_dict()["parameters"]
    for name in predicted:
        assert predicted[name]["sd"] == pytest.approx(simulated[name]["sd"], rel=0.15)
        assert predicted[name]["mean"] == pytest.approx(
            simulated[name]["mean"], abs=0.3 * simulated[name]["sd"]
        )


@pytest.mark.thorough
def test_the_search_keeps_above_the_generators_limit():
    """Without a limit the last sample is at 36 h, where it is almost never quantified."""
    settings = {"allowed_times": [0.25, 1, 4, 8, 16, 36], "starts": 1}
    arms = [oral_arm([1, 4, 8, 36])]
    alone = ad.optimize(oral_study(arms, LLOQ, has_generator=False, **settings), fim="full", jobs=1)
    optimum = ad.optimize(oral_study(arms, None, LLOQ, confirm=20, **settings), criterion="D", jobs=1)
    assert optimum.study.arms[0].sample_times == alone.study.arms[0].sample_times
    assert optimum.study.arms[0].sample_times["cp"][-1] == 16
    assert optimum.contenders[1].study.arms[0].sample_times["cp"][-1] == 16  # the two-step design


def two_compartments(model_lloq, generator_lloq=None):
    """Only the last sample, which is mostly below a limit of 0.06, shows the terminal phase."""
    values = {"CL": 10, "VC": 20, "VP": 60, "Q": 8}

    def table(lloq):
        return {
            "equations": """
                cp = central / VC
                d/dt(central) = -CL * cp - Q * (cp - peripheral / VP)
                d/dt(peripheral) = Q * (cp - peripheral / VP)
            """,
            "parameters": {name: {"value": value, "iiv_sd": 0.3} for name, value in values.items()},
            "outputs": {"cp": {"add_sd": 0.15, "transform": "log", **({"lloq": lloq} if lloq else {})}},
        }

    times = [0.283, 2.35, 2.35, 10.1, 30.8]
    arm = {"subjects": 60, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": times}}
    generator = {"generator": table(generator_lloq)} if generator_lloq else {}
    return as_study(ad.Study(table(model_lloq), [arm], **generator))


def biases_of_fo(study):
    return bad_biases(study, FO, population_of(study).theta)


def test_a_mostly_censored_sample_gives_no_false_alarm_of_bias():
    """In simulated trials of 2000 subjects, fo misses no typical value by more than 5%."""
    assert not {bias.name for bias in biases_of_fo(two_compartments(0.06))} & {"CL", "VC", "VP", "Q"}


def test_the_check_of_bias_heeds_the_generators_limit():
    assert biases_of_fo(two_compartments(0.3)) != biases_of_fo(two_compartments(None))
    assert biases_of_fo(two_compartments(None, 0.3)) == biases_of_fo(two_compartments(0.3))


def test_the_aggregate_likelihood_tells_that_it_ignores_the_generators_limit(capsys):
    ad.aggregate_likelihood(linear_study(100))
    assert "generator.outputs.lloq plays no part" in capsys.readouterr().err


def test_the_user_is_told_that_figures_under_a_limit_are_rough():
    (warning,) = (text for text in ad.evaluate(linear_study(100), jobs=1).warnings if "lloq" in text)
    assert "y at time 3 is below lloq in 96% of subjects" in warning
    assert "rough" in warning
